"""The region in which an emulator has runs to go by."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.numerics.mixtures import best_fitted


@dataclass(frozen=True)
class Tuning:
    margin: float = 1.1
    """The region reaches so many times as far as its farthest run."""


TUNING = Tuning()


class Support:
    """Ellipsoids around the clusters of the runs. The posterior may pass them only a little."""

    def __init__(self, points: Floats, rng: Generator):
        self._clusters = best_fitted(points, rng)
        self._radius = TUNING.margin * self._distances(points).max()

    def _distances(self, points: Floats) -> Floats:
        return np.asarray(np.sqrt(self._clusters.distances(points).min(axis=0)))

    def beyond(self, points: Floats) -> Floats:
        """In standard deviations of the runs."""
        return np.asarray(np.maximum(self._distances(points) - self._radius, 0))

    def limited(self, log_likelihoods: Floats, points: Floats, ceiling: float) -> Floats:
        """Outside, nothing counts as better than the `ceiling`, which is the best seen within."""
        beyond = self.beyond(points)
        return np.where(
            beyond > 0, np.minimum(log_likelihoods, ceiling) - 2 * beyond**2, log_likelihoods
        )
