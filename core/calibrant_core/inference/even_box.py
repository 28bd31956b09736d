"""A unit box that is even in each parameter's own scale, as the searches' is only between bounds.

A model is often nearly linear there, and a normal prior is exactly normal.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.inference.laplace import BoxPrior, walls_of
from calibrant_core.parameters.space import Space


@dataclass(frozen=True)
class Tuning:
    prior_draws: int = 2000
    """For the prior's means, variances and reach."""
    reach: float = 2.0
    """The box goes so many times their span beyond those draws and the best fit, or to a bound."""


TUNING = Tuning()
_NUDGE = 1e-6


class EvenBox:
    """Whole numbers keep their places in the searches' box."""

    def __init__(self, space: Space, x: Floats, rng: Generator):
        self._space, prior = space, space.prior
        xs = space.sample(TUNING.prior_draws, rng)
        points = prior.from_box(np.vstack([xs, x]))
        beyond = TUNING.reach * np.ptp(points, axis=0)
        lows, highs = prior.from_box(np.outer([0, 1], np.ones(space.size)))
        with_priors = np.isin(space.names, list(space.priors))
        self._low = np.where(with_priors, np.maximum(lows, points.min(axis=0) - beyond), lows)
        highs = np.where(with_priors, np.minimum(highs, points.max(axis=0) + beyond), highs)
        self._width = np.where(space.real, highs - self._low, 1)
        sample = self.places(xs)
        precisions = with_priors / (sample.var(axis=0) + _NUDGE**2)
        walls = walls_of(lambda places: space.margins(self.xs(places)), space.size)
        self.prior_sd = sample.std(axis=0) + _NUDGE**2
        self.prior_ends = np.quantile(sample, [0.025, 0.975], axis=0)
        (interior,) = self.places(space.interior[None])
        self.prior = BoxPrior(
            space, sample.mean(axis=0), precisions, self._log_density, walls, interior
        )

    def places(self, xs: Floats) -> Floats:
        places = (self._space.prior.from_box(xs) - self._low) / self._width
        return np.where(self._space.real, places, xs)

    def points(self, places: Floats) -> Floats:
        """On the parameters' own scales."""
        real = self._space.real
        whole = 0 if real.all() else self._space.prior.from_box(places)
        return np.where(real, self._low + self._width * places.clip(1e-12, 1 - 1e-12), whole)

    def xs(self, places: Floats) -> Floats:
        """In the searches' box."""
        return self._space.prior.to_box(self.points(places))

    def stretches(self, x: Floats) -> Floats:
        """Of a step from `x` in the searches' box, over the same step in this one."""
        nudges = np.where(x > 0.5, -_NUDGE, _NUDGE)
        return np.asarray(nudges / np.diff(self.places(np.array([x, x + nudges])), axis=0)[0])

    def _log_density(self, places: Floats) -> Floats:
        return self._space.prior.log_density(self.points(places))
