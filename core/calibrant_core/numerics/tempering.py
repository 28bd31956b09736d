"""Sequential Monte Carlo from an easy distribution to a hard one [delmoral2006].

The particles follow base × ratio^λ as λ goes from 0 to 1, in steps that keep half of the effective
sample. Between steps they move by Metropolis-Hastings: in turn by proposals from a mixture fitted
to them, which cross between modes, and by differences of two others [terbraak2006], which follow
ridges.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats, Ints
from calibrant_core.numerics.mixtures import Mixture, best_fitted


@dataclass(frozen=True)
class Tuning:
    kept: float = 0.5
    """The share of the effective sample that a step keeps."""
    most_steps: int = 1000
    """Far more than any posterior needs."""
    backtracking: float = 0.8
    """Of a step that keeps too little."""
    first_reach: float = 1.7
    """Over the root of the dimension, it is the best length of a move by differences
    [terbraak2006]."""
    acceptance: float = 0.3
    """At which that length aims."""
    cycle: int = 3
    """One move in so many is by differences."""
    tails: tuple[float, float] = (0.15, 2)
    """The share and the width of the proposal's wider copy."""
    thorough_mixing: tuple[float, int] = (0.97, 18)
    mixing: tuple[float, int] = (0.8, 9)
    """The share of the particles that must have moved, and the most moves: for draws, and between
    steps."""


TUNING = Tuning()


LogDensity = Callable[[Floats], Floats]


class NothingPossibleError(Exception):
    """No particle has any weight."""


class NotArrivedError(Exception):
    """The particles have not reached the hard distribution, and are too widely spread."""


def effective_size(log_weights: Floats) -> float:
    return float(1 / (special.softmax(log_weights) ** 2).sum())


def resampled(log_weights: Floats, count: int, rng: Generator) -> Ints:
    """Systematically, in a random order."""
    edges = np.cumsum(special.softmax(log_weights))
    return rng.permutation(
        np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])
    )


class Tempering:
    """`points` are draws of the base. `log_ratio` is never asked where the base rules a point
    out."""

    def __init__(self, points: Floats, log_base: LogDensity, log_ratio: LogDensity, rng: Generator):
        self.points, self.power = points, 0.0
        self._log_base, self._log_ratio, self._rng = log_base, log_ratio, rng
        self._bases, self.ratios = self._densities(points)
        self._proposal: Mixture | None = None
        self._moves, self._reach = 0, TUNING.first_reach / points.shape[1] ** 0.5
        if not np.isfinite(self.ratios).any():
            raise NothingPossibleError

    def _densities(self, points: Floats) -> tuple[Floats, Floats]:
        bases, ratios = self._log_base(points), np.full(len(points), -np.inf)
        if (possible := np.isfinite(bases)).any():
            ratios[possible] = np.nan_to_num(
                self._log_ratio(points[possible]), nan=-np.inf, neginf=-np.inf
            )
        return bases, ratios

    def step(self) -> None:
        wanted, step = TUNING.kept * np.isfinite(self.ratios).sum(), 1 - self.power
        while effective_size(step * self.ratios) < wanted and step > 1e-300:
            step *= TUNING.backtracking
        self.power = 1.0 if step == 1 - self.power else self.power + step
        chosen = resampled(step * self.ratios, len(self.points), self._rng)
        self.points, self._bases, self.ratios = (
            self.points[chosen],
            self._bases[chosen],
            self.ratios[chosen],
        )
        self._proposal = None

    def _move(self) -> np.ndarray:
        points, rng = self.points, self._rng
        self._proposal = proposal = self._proposal or best_fitted(points, rng).with_tails(
            *TUNING.tails
        )
        self._moves += 1
        if jumps := self._moves % TUNING.cycle:
            proposed = proposal.draw(len(points), rng)
            correction = proposal.log_density(points) - proposal.log_density(proposed)
        else:
            one, other = rng.integers(len(points), size=(2, len(points)))
            lengths = self._reach * np.exp(rng.normal(size=(len(points), 1)))
            proposed, correction = points + lengths * (points[one] - points[other]), np.zeros(1)
        bases, ratios = self._densities(proposed)
        gains = bases - self._bases + self.power * (ratios - self.ratios) + correction
        moved = np.log(rng.random(len(points))) < gains
        if not jumps:
            self._reach *= np.exp(2 * (moved.mean() - TUNING.acceptance))
        self.points = np.where(moved[:, None], proposed, points)
        self._bases, self.ratios = (
            np.where(moved, bases, self._bases),
            np.where(moved, ratios, self.ratios),
        )
        return moved

    def mix(self, thoroughly: bool = False) -> None:
        """Until most of the particles have moved."""
        share, most = TUNING.thorough_mixing if thoroughly else TUNING.mixing
        moved = np.zeros(len(self.points), bool)
        for _ in range(most):
            moved |= self._move()
            if moved.mean() >= share:
                break

    def run(self, pulse: Callable[[], None] = lambda: None) -> "Tempering":
        for _ in range(TUNING.most_steps):
            pulse()
            self.step()
            self.mix()
            if self.power == 1:
                return self
        raise NotArrivedError

    def draws(self, count: int) -> Floats:
        """Once `power` is 1. The particles are moved on until they have given so many."""
        found = []
        for _ in range(-(-count // len(self.points))):
            self._proposal = None
            self.mix(thoroughly=True)
            found.append(self.points)
        return np.vstack(found)[:count]
