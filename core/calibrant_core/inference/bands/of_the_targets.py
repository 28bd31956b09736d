"""The bands at a job's own targets, and what they say of its holdouts."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Diagnostic
from calibrant_core.inference.bands.holdouts import judged, not_judged
from calibrant_core.inference.bands.observation_error import (
    ObservationError,
    error_of,
    kept_positive,
)
from calibrant_core.inference.bands.spreads import ENDS, Spread
from calibrant_core.inference.residual_covariance import stated
from calibrant_core.problem import Problem


@dataclass(frozen=True)
class Bands:
    """Each has the low ends and the high ends, before any transform."""

    ci95: Floats
    pi95: Floats
    """NaN where the error of an observation is unknown."""
    errors: list[ObservationError]
    holdouts: list[dict[str, Any]]
    diagnostics: list[Diagnostic]

    def document(self, with_ci95: bool = True) -> dict[str, Any]:
        bands = {"ci95": self.ci95, "pi95": self.pi95} if with_ci95 else {"pi95": self.pi95}
        errors = list(map(asdict, self.errors))
        return {"bands": bands, "observation_errors": errors, "holdouts": self.holdouts}


def bands_of(
    problem: Problem,
    errors: dict[int, ObservationError],
    simulated: Floats,
    spreads: Sequence[tuple[Spread, Spread]],
    sd_includes_runs: bool,
    others: Sequence[ObservationError] = (),
) -> Bands:
    """`spreads` are of the mean and of one run, for each of the `observed_parts`.

    `errors` go by the number of the series. One that has none takes that of a series like it, or
    one of the `others`.
    """
    objective, cells = problem.objective, problem.objective.observed_cells
    errors = {at: each for at, each in errors.items() if at < len(spreads)}
    given = stated(objective, ~objective.restrictions).sd
    ci95, pi95 = np.full((2, 2, len(simulated)), np.nan)
    known = np.zeros(len(simulated), bool)
    for at, (series, part) in enumerate(objective.observed_parts):
        of_the_mean, of_a_run = spreads[at]
        error = errors.get(at) or error_of(series, [*errors.values(), *others])
        sd = given[part] if given[part].any() else None
        least = ObservationError.of(series).least
        ci95[:, part] = kept_positive(of_the_mean.at(ENDS), of_the_mean.means, least)
        if (error or sd is not None) and series.spec.role != "constraint":
            error = error or ObservationError.of(series, includes_runs=sd_includes_runs)
            pi95[:, part] = error.band(of_the_mean, of_a_run, series, sd=sd)
            known[part] = True
        elif problem.stochastic:
            pi95[:, part] = kept_positive(of_a_run.at(ENDS), of_a_run.means, least)
            known[part] = True
    judgeable = objective.holdouts & np.isfinite(pi95).all(axis=0)
    rows, missed = judged(objective, simulated, pi95, judgeable) if judgeable.any() else ([], [])
    diagnostics = missed + not_judged(objective, known)
    return Bands(ci95[:, cells], pi95[:, cells], list(errors.values()), rows, diagnostics)
