"""Values of a stochastic model that hold no chance, such as those of its first step.

Such a value has no density. Were the data taken as exact, the posterior would shrink onto a surface
that their last digit has put in the wrong place. So the value is taken to be rounded.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Mask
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

    def paired(xs: Floats) -> Floats:
        """Indexed by seed and point. A value that a run lacks stays NaN."""
        runs = evaluate.each_on(np.repeat(xs, 2, axis=0), pair * len(xs))
        return np.stack([runs[::2], runs[1::2]])

    def agree(runs: Floats) -> Mask:
        return np.asarray(~(np.abs(runs[0] - runs[1]) > 0).any(axis=0))

    if not (problem.stochastic and study.unstated.any()):
        return steps
    with suppress(Stop):
        if (study.unstated & agree(runs := paired(problem.start[None]))).any():
            others = paired(problem.space.sample(TUNING.other_points, study.rng))
            first, second = runs = np.concatenate([runs, others], axis=1)
            # A count may well repeat by chance.
            steady = agree(runs) & ((first == second) & (first % 1 != 0)).any(axis=0)
            digits = objective.per_cell(lambda series: _last_digit(series.observed))
            ranges = np.fmax.reduce(first) - np.fmin.reduce(first)
            steady &= study.unstated & (ranges > 0)
            steps = np.where(steady, np.maximum(digits, TUNING.finest * ranges), 0)
    return steps
