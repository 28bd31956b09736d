"""How far a method's rounds overlap, so that its slots do not wait for each round's slowest run.

A round is drawn before the results of the last few are used. How many those are depends on the job
alone, and never on which runs have finished.
"""

import math

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score

_RUNS_A_SLOT = 2.2
"""Begun beyond the round that is awaited. With run times that vary by a factor of 1.6 either way,
this keeps the slots about nine tenths busy."""


def lag_for(batch: int, most: float = math.inf) -> int:
    """In runs."""
    return int(max(min(_RUNS_A_SLOT * batch, most), 0)) if batch > 1 else 0


class Overlapping:
    """Rounds of feasible points, whose last `late` ones are scored with the next round."""

    def __init__(self, evaluate: Evaluate, late: int):
        self._evaluate, self._late = evaluate, late
        self._under_way = np.empty((0, evaluate.problem.space.size))

    def scores(self, xs: Floats) -> list[Score]:
        if self._late:
            self._evaluate.begin(xs)
        every = np.vstack([self._under_way, xs])
        due, self._under_way = np.split(every, [len(every) - self._late])
        return self._evaluate(due)

    def finish(self) -> None:
        if self._late:
            self._evaluate(self._under_way)
