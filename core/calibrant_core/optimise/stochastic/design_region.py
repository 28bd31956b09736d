"""Where a stochastic search draws its points: an ellipsoid in the unit box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.numerics.truncation import projected
from calibrant_core.parameters.space import Space
from calibrant_core.parameters.step_sizes import whole_steps
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    towards_an_open_end: float = 0.4
    """The most of the way that a point goes where there is no bound. The end is a vast value."""
    least_integer_sd: float = 0.55
    """In whole steps, so that a design has more than one value."""
    longest_follow: float = heuristic(0.25, off=0)
    """As a share of the box. The reals follow an integer's step only if that moves them less."""


TUNING = Tuning()


@dataclass(frozen=True)
class DesignRegion:
    space: Space
    centre: Floats
    spread: Floats
    """The covariance of its points."""

    @cached_property
    def _axes(self) -> Floats:
        eigenvalues, eigenvectors = np.linalg.eigh(self.spread)
        return np.asarray(eigenvectors * np.sqrt(np.maximum(eigenvalues, 1e-24)))

    @cached_property
    def metric(self) -> Floats:
        """To the coordinates in which a typical point lies 1 from the centre."""
        return np.asarray(np.linalg.inv(self._axes) / np.sqrt(self.space.size))

    def z(self, xs: Floats) -> Floats:
        return (xs - self.centre) @ self.metric.T

    def draw(self, pairs: int, rng: Generator) -> Floats:
        """Pairs of opposite points, in directions at right angles."""
        size = self.space.size
        turns = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(0, pairs, size))
        moves = np.vstack(list(turns))[:pairs] @ self._axes.T * size**0.5
        xs = self.centre + np.stack([moves, -moves], axis=1).reshape(-1, size)
        whole = ~self.space.real
        if whole.any():  # the reals follow the rounding, to stay in the valley
            rounding = (self.space.snap(xs) - xs)[:, whole]
            xs = xs + rounding @ np.linalg.solve(
                self.spread[np.ix_(whole, whole)], self.spread[whole]
            )
        open_ends = np.transpose([getattr(d, "open_ends", (0, 0)) for d in self.space.dimensions])
        bounds = np.array([[0], [1]])
        low, high = bounds + (self.centre - bounds) * open_ends * (1 - TUNING.towards_an_open_end)
        return self.space.repair(projected(xs, low, high, self.spread), self.centre)

    def with_room_for_integers(self) -> "DesignRegion":
        spread = self.spread
        for at, step in enumerate(whole_steps(self.space, self.centre)):
            if (lacking := (TUNING.least_integer_sd * step) ** 2 - spread[at, at]) > 0:
                direction = spread[at] / spread[at, at]
                direction = (
                    direction
                    if np.abs(direction).max() * step < TUNING.longest_follow
                    else np.eye(len(direction))[at]
                )
                spread = spread + lacking * np.outer(direction, direction)
        return DesignRegion(self.space, self.centre, spread)
