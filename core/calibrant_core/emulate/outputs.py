"""A deterministic model's outputs as a smooth function of its parameters."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.numerics.regression import (
    Design,
    Features,
    Regression,
    Whitener,
    best_regression,
    curved_features,
    flat,
)


@dataclass(frozen=True)
class Tuning:
    max_centres: int = 200
    """Of the kernel's features. The cost of a fit grows with their square."""
    spare_runs: int = 4
    """With no more than these beyond two for each parameter, only a plane is fitted."""
    floor: float = 0.01
    """An output that was never negative stays above this share of its least value."""


TUNING = Tuning()
_LARGEST_LOG, _ROUNDING = 200, 1e-9


class OutputEmulator:
    """A regression of each output, or of its log where that predicts better."""

    def __init__(self, points: Floats, outputs: Floats, rng: Generator):
        self._whitened = Whitener(points)
        inputs, positive = self._whitened(points), (outputs > 0).all(axis=0)
        logs, choices = np.log(np.where(positive, outputs, 1)), list[Features]([flat])
        if len(points) > 2 * points.shape[1] + TUNING.spare_runs:
            choices += curved_features(inputs, rng, TUNING.max_centres)
        design = Design(inputs, choices[min(1, len(choices) - 1)])
        plain, logged = (Regression(design, y, rotated=False).held_out for y in (outputs, logs))
        self._logged = positive & (np.abs(logged * outputs).sum(axis=0) < np.abs(plain).sum(axis=0))
        scaled = np.where(self._logged, logs, outputs)
        sizes = np.maximum(scaled.std(axis=0), _ROUNDING * np.abs(scaled).max(axis=0))
        self._sd = np.where(sizes > 0, sizes, 1)
        self._regression = best_regression(inputs, scaled / self._sd, choices, exact=True)
        never_negative = (outputs >= 0).all(axis=0)
        self._floor = np.where(never_negative, TUNING.floor * outputs.min(axis=0), -np.inf)
        self.held_out = outputs - self._restored(scaled - self._regression.held_out * self._sd)
        """Each run's residual, had it been left out."""

    def _restored(self, scaled: Floats) -> Floats:
        scaled[:, self._logged] = np.exp(scaled[:, self._logged].clip(max=_LARGEST_LOG))
        return np.asarray(np.maximum(scaled, self._floor))

    def __call__(self, points: Floats) -> Floats:
        return self._restored(self._regression(self._whitened(points)) * self._sd)

    def with_own_error(self, points: Floats, rng: Generator) -> Floats:
        """Each row errs as one of the runs did when it was left out."""
        errors = rng.choice(self._regression.held_out, len(points))
        errors *= rng.choice([-1, 1], (len(points), 1))
        return self._restored((self._regression(self._whitened(points)) + errors) * self._sd)
