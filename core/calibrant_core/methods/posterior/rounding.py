"""Values of a stochastic model that hold no chance, such as those of its first step.

Such a value has no density. Were the data taken as exact, the posterior would shrink onto a surface
that their last digit has put in the wrong place. So the value is taken to be rounded.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.budget import Stop
from calibrant_core.methods.posterior.study import Study
from calibrant_core.runs import SEARCH_STREAM, seeds


@dataclass(frozen=True)
class Tuning:
    other_points: int = 3
    """At which a value must be the same on two seeds too, since at the start that may be
    special."""
    finest: float = 1e-3
    """As a share of a value's range over those points. No emulator could draw on a finer step."""


TUNING = Tuning()


_MOST_DECIMALS = 15


def _last_digit(observed: Floats) -> float:
    """The place of the last digit that any of these numbers has, and at most 1."""
    places = (float(f"1e-{decimals}") for decimals in range(_MOST_DECIMALS))
    return next(
        (p for p in places if np.allclose(observed, (observed / p).round() * p, 1e-12, 0)), 0
    )


def rounding_of(study: Study) -> Floats:
    """For each target, the step to which it was rounded; or 0 if it has some error anyway."""
    problem, objective, evaluate = study.problem, study.objective, study.evaluate
    steps, pair = np.zeros(len(objective.observed)), seeds(problem.spec.seed, SEARCH_STREAM, 2)

    def steady(runs: Floats) -> Floats:
        """And not a count, which may well repeat by chance."""
        first, second = runs[:, 0], runs[:, 1]
        return np.asarray((first == second).all(axis=0) & (first % 1 != 0).any(axis=0))

    if not (problem.stochastic and study.unstated.any()):
        return steps
    with suppress(Stop):
        runs = evaluate.replicates(problem.start[None], pair)
        alike = study.unstated & (runs[0, 0] == runs[0, 1])
        if alike.any():
            others = evaluate.replicates(problem.space.sample(TUNING.other_points, study.rng), pair)
            runs = np.vstack(
                [runs, others[~np.isnan(others[..., study.unstated]).any(axis=(1, 2))]]
            )
            digits = objective.per_cell(lambda series: _last_digit(series.observed))
            ranges = np.ptp(runs[:, 0], axis=0)
            steps = np.where(
                alike & steady(runs) & (ranges > 0), np.maximum(digits, TUNING.finest * ranges), 0
            )
    return steps
