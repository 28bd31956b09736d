"""The priors of a noise's own parameters, which a posterior draws beside the model's."""

import numpy as np

from calibrant_core.errors import InputError
from calibrant_core.parameters.joint_prior import Margin
from calibrant_core.parameters.priors import Prior
from calibrant_core.problem import Problem
from calibrant_core.targets.noise.observation_model import ObservationModel
from calibrant_core.targets.noise.series_noise import MOST_CORRELATION, SeriesNoise

_VAGUE = {"relative_sd": (1e-3, 3), "dispersion": (0.1, 1e4), "dof": (1, 100), "ar1": (-0.99, 0.99)}
"""An option of a noise that has no prior is uniform between these, all but `ar1` in its log."""
_VAGUE_SD, _VAGUE_SD_BESIDE_RUNS = (1e-9, 5), (1e-3, 5)
"""The same for an `sd`, in units of the data's own size. Beneath a stochastic model's own noise,
one tiny sd is as good as another."""
_TAIL = 1e-12


def errors_of(problem: Problem) -> ObservationModel:
    """Beside a `noise`, a deterministic model's other targets count as `normal`."""
    objective = problem.objective
    return objective.observation_model(bool(objective.likelihood) and not problem.stochastic)


def noise_margins(errors: ObservationModel, stochastic: bool) -> list[Margin]:
    return [_margin(noise, key, stochastic) for noise, key in errors.estimated]


def _margin(noise: SeriesNoise, key: str, stochastic: bool) -> Margin:
    name, spec, log = f"{noise.series.output}.{key}", noise.series.spec.noise, key != "ar1"
    if spec and key in spec.priors:
        low, high = (0, None) if log else (-MOST_CORRELATION, MOST_CORRELATION)
        try:
            prior = Prior(spec.priors[key], low, high)
        except InputError as error:
            error.field = f"the prior of {name}"
            raise
        first, last = prior.ppf([_TAIL, 1 - _TAIL])
        return Margin(name, first, last, log, prior)
    if key != "sd":
        return Margin(name, *_VAGUE[key], log)
    values = np.log(noise.observed) if noise.name == "lognormal" else noise.observed
    size = max(values.std(), 1 if noise.name == "lognormal" else np.abs(values).mean()) or 1
    size /= float(np.median(noise.options({"sd": 1})["sd"]))
    least, most = _VAGUE_SD_BESIDE_RUNS if stochastic else _VAGUE_SD
    return Margin(name, least * size, most * size, log)
