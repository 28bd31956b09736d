"""The error of an observation, which a prediction's `pi95` and its holdouts both include."""

from dataclasses import replace
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Diagnostic
from calibrant_core.inference.bands.observation_error import (
    ObservationError,
    error_of,
)
from calibrant_core.inference.bands.of_the_targets import bands_of
from calibrant_core.inference.bands.spreads import NormalSpread
from calibrant_core.inference.errors.error_model import as_implied
from calibrant_core.inference.residual_covariance import stated
from calibrant_core.inference.sandwich import Z95, t_quantile
from calibrant_core.keys.parts import folded
from calibrant_core.methods.predict.options import Fitted
from calibrant_core.methods.predict.variance_components import TotalError, total_error
from calibrant_core.problem import Problem
from calibrant_core.targets.transforms import Transform


def observation_errors(problem: Problem, fitted: Fitted) -> list[ObservationError]:
    """Those that the fit found. Where it kept none, the targets and its residuals' sd say them."""
    inference, objective = fitted.inference, problem.objective
    if inference and inference.observation_errors is not None:
        return [ObservationError(**each) for each in inference.observation_errors]
    sd, dof = (inference.residual_sd, inference.dof) if inference else (None, None)
    return list(
        as_implied(objective, objective.raw_observed, sd, t_quantile(dof or np.inf)).values()
    )


def observed(
    problem: Problem, errors: list[ObservationError], rows: list[dict[str, Any]], error: TotalError
) -> TotalError:
    """With the errors of observations, for the outputs whose single rows were observed."""
    pi95, variance = error.pi95.copy(), np.full(len(rows), np.nan)
    given = stated(problem.objective, np.isfinite(problem.objective.sd)).sd
    places: dict[str, dict[tuple[object, ...], int]] = {}
    for at, row in enumerate(rows):
        places.setdefault(folded(row["output"]), {})[row.get("table"), *row["key"].values()] = at
    for own in reversed([each for each in errors if not (each.shares or each.combined)]):
        if not (found := places.get(folded(own.output))):
            continue

        def widen(at: Any, trials: Any, own: ObservationError = own, **of_the_data: Any) -> None:
            mean, run = (each[at].scaled(trials) for each in (error.of_the_mean, error.of_a_run))
            run = run if problem.stochastic else mean
            pi95[:, at] = own.band(mean, run, **of_the_data) / trials
            exact = NormalSpread(mean.means, np.zeros(len(at)), Transform())
            alone = (np.ptp(own.band(exact, exact, **of_the_data), axis=0) / trials / 2 / Z95) ** 2
            variance[at] = np.maximum(alone - own.includes_runs * error.simulation[at], 0)

        widen(np.array(list(found.values())), own.options.get("trials", 1))
        for series, part in problem.objective.parts:
            keys = [(None, *series.key(at).values()) for at in range(len(series.observed))]
            cells = np.flatnonzero([key in found for key in keys])
            if len(cells) and error_of(series, errors) is own:
                trials = np.broadcast_to(series.noise_options.get("trials", 1), len(keys))[cells]
                sd = None if series.sd is None else given[part][cells]
                widen(
                    np.array([found[keys[cell]] for cell in cells]),
                    trials,
                    series=series,
                    cells=cells,
                    sd=sd,
                )
    return replace(error, pi95=pi95, observation=variance)


def judged_holdouts(
    problem: Problem, fitted: Fitted, errors: list[ObservationError], values: Floats
) -> tuple[list[dict[str, Any]], list[Diagnostic]]:
    """`values` are indexed by draw, seed and holdout."""
    objective, cells = problem.objective, problem.objective.holdouts
    whole = np.tile(objective.raw_observed, (values.shape[0] * values.shape[1], 1))
    whole[:, cells] = values.reshape(len(whole), -1) * objective.trials[cells]
    shares = np.array([objective.as_shares(row) for row in whole]).reshape(*values.shape[:2], -1)
    error, mean = total_error(shares, np.zeros(len(cells)), estimated=True), whole.mean(axis=0)
    spreads = [(error.of_the_mean[p], error.of_a_run[p]) for _, p in objective.observed_parts]
    of_a_posterior = bool(fitted.inference and fitted.inference.kind == "posterior")
    bands = bands_of(problem, {}, mean, spreads, not of_a_posterior, errors)
    return bands.holdouts, bands.diagnostics
