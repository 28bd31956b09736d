"""A covariance of many values from few rows, without any matrix of all the values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant_core.arrays import Floats


@dataclass(frozen=True)
class Covariance:
    """diag(own) + shared' shared."""

    own: Floats
    shared: Floats

    @classmethod
    def sampled(cls, deviations: Floats) -> "Covariance":
        shared = np.linalg.qr(deviations, mode="r") / len(deviations) ** 0.5
        return cls(np.zeros(deviations.shape[1]), np.asarray(shared, float))

    @property
    def variances(self) -> Floats:
        return np.asarray(self.own + (self.shared**2).sum(axis=0))

    def shrunk(self, share: float) -> "Covariance":
        """With its correlations drawn towards none by this share [ledoit2004]."""
        own = share * self.variances + (1 - share) * self.own
        return Covariance(own, self.shared * (1 - share) ** 0.5)

    def plus(self, variances: Floats) -> "Covariance":
        return Covariance(self.own + variances, self.shared)

    @cached_property
    def _root(self) -> tuple[Floats, Floats, Floats]:
        scales = np.where(self.own > 0, self.own, np.inf) ** -0.5
        _, sizes, axes = np.linalg.svd(self.shared * scales, full_matrices=False)
        return scales, axes, 1 - (1 + sizes**2) ** -0.5

    def whiten(self, rows: Floats) -> Floats:
        """A value that does not vary at all is left out, as 0."""
        scales, axes, taken = self._root
        rows = rows * scales
        return np.asarray(rows - (rows @ axes.T * taken) @ axes)

    def weigh(self, rows: Floats) -> Floats:
        """The rows times the inverse."""
        scales, axes, taken = self._root
        rows = self.whiten(rows)
        return np.asarray((rows - (rows @ axes.T * taken) @ axes) * scales)
