"""Where a model's runs fail, as a function of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.numerics.regression import Whitener, log_chance
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    voters: int = heuristic(3, off=0)
    """The nearest runs that say whether a point would fail."""


TUNING = Tuning()


def neighbours_failed(worked: Floats, failed: Floats, points: Floats) -> Mask:
    """By the vote of the nearest runs. It needs no fitting, so a search can ask in every round."""
    known = np.vstack([worked, failed])
    distances = (known**2).sum(axis=1) - 2 * points @ known.T
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : TUNING.voters]
    return np.asarray(2 * (nearest >= len(worked)).sum(axis=1) > nearest.shape[1])


def chance_of_working(points: Floats, worked: Mask, rng: Generator) -> Callable[[Floats], Floats]:
    """From points to the log of that chance."""
    whitened = Whitener(points[worked])
    regression = log_chance(whitened(points), worked, rng)
    return lambda at: regression(whitened(at))
