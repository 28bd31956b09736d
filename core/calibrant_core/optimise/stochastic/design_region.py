"""Where a stochastic search draws its points: an ellipsoid in the unit box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.parameters.space import Space
from calibrant_core.parameters.step_sizes import whole_steps
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    on_a_bound: float = 0.15
    """A move with less than this share of its room is not shortened, and slides along the bound."""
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
        return self.space.repair(self._within_box(xs), self.centre)

    def _within_box(self, xs: Floats) -> Floats:
        """Shorten a move that leaves the box. Cutting one coordinate would leave the valley too."""
        moves = xs - self.centre
        room = np.where(moves > 0, 1 - self.centre, self.centre)
        shares = room / np.maximum(np.abs(moves), 1e-300)
        shares = np.where(shares < TUNING.on_a_bound, 1, shares)
        moves *= np.minimum(shares.min(axis=1), 1)[:, None]
        return np.asarray(np.clip(self.centre + moves, 0, 1))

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
