"""One descent of a stochastic model, by sequential response surfaces [box1951].

Each round draws runs in an ellipsoid, regresses every residual on the parameters, moves to the
lowest sum of squares of the fitted residuals within a trust region, and reshapes the ellipsoid.
[chang2013] joins response surfaces to a trust region too, for a single output. Here no run is spent
on testing a step: the next round's runs do that.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.numerics.trust_region_step import lowest_point, with_best_integers
from calibrant_core.optimise.stochastic.archive import Archive
from calibrant_core.optimise.stochastic.design_region import DesignRegion
from calibrant_core.optimise.stochastic.iterate import Iterate, surrogate
from calibrant_core.optimise.stochastic.response_surface import fit_surface
from calibrant_core.problem import Problem

_FIRST_WIDTH, _WIDEST = 0.12, 0.25
"""The design's sd, as a share of the box: at first, and at most. At the widest, two sd each way
span the box."""
_STRIDE, _SHORT_MOVE, _KEPT = 2.0, 0.7, 8.0
"""In the region's coordinates: the longest move, a short one, and the farthest run that counts."""
_CENTRE_SHARES = (0.25, 0.5)
"""The share of a round that repeats the centre, while the Jacobian matters and once it does not.
Repeats measure the noise, and pin down the level."""
_BANDWIDTH = 2.0
"""The one to aim for, in the region's coordinates: the quadratic should hold to twice a typical
run's distance. The region narrows if the fitted one is less."""
_FEWEST_WORKING = 0.4
"""If less than this share of a round works, the region retreats to a run that did."""


class SumOfSquares(Protocol):
    """What the search needs of an `Objective`."""

    @property
    def linear(self) -> bool: ...

    @property
    def raw_observed(self) -> Floats: ...

    def residuals(self, simulated: Floats) -> Floats: ...


class _Round(NamedTuple):
    repeats: int
    size: int
    wait: Callable[[], Mask]


class ResponseSurfaceSearch:
    def __init__(
        self,
        problem: Problem,
        archive: Archive,
        start: Floats,
        objective: SumOfSquares | None = None,
    ):
        """`objective` takes the place of the problem's own."""
        self._space, self._archive = problem.space, archive
        self._objective: SumOfSquares = objective or problem.objective
        self._narrowing = max(1, problem.space.size / 4) ** -0.5
        self._widest = _WIDEST * self._narrowing
        spread = np.eye(problem.space.size) * (_FIRST_WIDTH * self._narrowing) ** 2
        self.region = DesignRegion(problem.space, start, spread).with_room_for_integers()
        self.iterate: Iterate | None = None
        self.runs = 0
        self.short_moves = 0
        """Rounds in a row that ended with the minimum well inside the region."""
        self._arrived = False
        self._rounds: list[_Round] = []
        self._repeats: list[Floats] = []
        """For each round, the runs at its centre."""

    @property
    def x(self) -> Floats:
        return self.region.centre

    @property
    def loss(self) -> float:
        return self.iterate.loss + self.iterate.prediction_variance if self.iterate else math.inf

    @property
    def _needs_jacobian(self) -> bool:
        """Once it has arrived and fits, only the level is left to learn."""
        return (
            not self.iterate
            or self.short_moves < 2
            or self.iterate.lack_of_fit > 0.2 * self.iterate.noise
        )

    def advance(self, count: int, rng: Generator, lag: int = 0) -> None:
        """Take in one round. `lag` runs of later rounds are begun first, so that no slot waits for
        its slowest run. They were drawn without it, whichever finishes first."""
        while not self._rounds or sum(each.size for each in self._rounds[1:]) < lag:
            self._rounds.append(self._begin(count, rng, lag > 0))
        self._take_in(self._rounds.pop(0), update=True)

    def finish(self) -> None:
        while self._rounds:
            self._take_in(self._rounds.pop(0), update=len(self._rounds) == 0)

    def _begin(self, count: int, rng: Generator, at_once: bool) -> _Round:
        archive = self._archive
        pairs = max(1, round(count * (1 - _CENTRE_SHARES[not self._needs_jacobian]) / 2))
        xs = self.region.draw(rng.uniform(0.7, 1.3, pairs), rng)
        for _ in range(2):
            doomed = archive.would_fail(self.region, xs)
            xs[doomed] = self._space.repair((xs[doomed] + self.x) / 2, self.x)
        repeats = max(count - len(xs), 3)
        xs = np.vstack([np.tile(self.x, (repeats, 1)), xs])
        wait = archive.begin(xs, repeats if self._needs_jacobian else None, at_once)
        return _Round(repeats, len(xs) * archive.replications, wait)

    def _take_in(self, drawn: _Round, update: bool) -> None:
        archive, repeats, known = self._archive, drawn.repeats, len(self._archive.xs)
        worked = drawn.wait()
        self.runs += len(worked)
        at_centre = archive.values[known : known + worked[:repeats].sum()]
        if len(at_centre) > 1:
            self._repeats.append(at_centre)
        if len(worked) and worked.mean() < _FEWEST_WORKING:
            self._retreat()
        elif self._repeats and (update or archive.stop):
            self._update()

    def _retreat(self) -> None:
        distances = np.linalg.norm(self.region.z(self._archive.xs), axis=1)
        nearest = self._archive.xs[np.argmin(distances)] if len(distances) else self.x
        self.region = DesignRegion(
            self._space, nearest, self.region.spread / 2
        ).with_room_for_integers()

    def _update(self) -> None:
        region, archive = self.region, self._archive
        z = region.z(archive.xs)
        distances = np.linalg.norm(z, axis=1)
        near = distances <= _KEPT
        if near.sum() < self._space.size + 3:
            return
        z, values = z[near], archive.values[near]
        residuals_of = self._residual_function(values)
        residuals, deviations = residuals_of(values), self._deviations(residuals_of)
        sd = np.linalg.norm(deviations, axis=0)
        scale = np.sqrt((sd**2).mean()) or 1e-6 * residuals.std() or 1
        # A few repeats may by chance show no noise in an output, so each leans on the others.
        surface = fit_surface(z, residuals, np.hypot(sd, 0.3 * scale))
        coefficients = surface.coefficients(residuals)
        model, free = surrogate(region, surface, coefficients), np.ones(len(self.x), bool)
        x = lowest_point(self._space, model, self.x, region.metric, _STRIDE, free)
        if self.short_moves:
            x = with_best_integers(self._space, model, x, region.metric, _STRIDE)
        for _ in range(3):
            if archive.would_fail(region, x[None])[0]:
                x = self._space.repair(((x + self.x) / 2)[None], self.x)[0]
        self.iterate = Iterate(region, surface, coefficients, deviations, values, x)
        self.short_moves = self.short_moves + 1 if self.iterate.moved < _SHORT_MOVE else 0
        self._reshape(self.iterate)

    def recent_repeats(self) -> list[Floats]:
        return self._repeats[-max(2, self.short_moves) :]

    def _deviations(self, residuals_of: Callable[[Floats], Floats]) -> Floats:
        """Rows whose products add up to one run's covariance, from the latest repeats."""
        groups = [residuals_of(runs) for runs in self.recent_repeats()]
        deviations = np.vstack([group - group.mean(axis=0) for group in groups])
        return np.asarray(deviations / math.sqrt(len(deviations) - len(groups)))

    def _residual_function(self, values: Floats) -> Callable[[Floats], Floats]:
        """Near the end it is linear in the outputs, since a log of the mean is not the mean log."""
        objective = self._objective
        if objective.linear:
            return objective.residuals

        def one_by_one(rows: Floats) -> Floats:
            return np.array([objective.residuals(row) for row in rows])

        self._arrived |= self.short_moves >= 2
        rows = np.vstack([values, *self.recent_repeats()])
        if not self._arrived and np.isfinite(one_by_one(rows)).all():
            return one_by_one
        means = [np.vstack(self.recent_repeats()).mean(axis=0), values.mean(axis=0)]
        if self.iterate:  # it pools more runs, but is not to be followed towards zero
            fitted = self.iterate.simulated
            means.insert(0, np.where(fitted * means[0] > 0.25 * means[0] ** 2, fitted, means[0]))
        usable = (mean for mean in means if np.isfinite(objective.residuals(mean)).all())
        return partial(_linearised, objective, next(usable, objective.raw_observed))

    def _reshape(self, iterate: Iterate) -> None:
        """The longest axes are held to where the quadratic is still right."""
        old = self.region
        axes = np.linalg.solve(old.metric, iterate.wanted_axes(self.runs)) / len(self.x) ** 0.5
        eigenvalues, eigenvectors = np.linalg.eigh(axes @ axes.T)
        widest = min(math.sqrt(np.linalg.eigvalsh(old.spread)[-1]), self._widest)
        widest *= float(np.clip(iterate.bandwidth / _BANDWIDTH, 0.6, 1.4))
        self._widest = float(np.clip(widest, 1e-9, _WIDEST * self._narrowing))
        spread = (
            eigenvectors
            * np.clip(eigenvalues, 1e-10 * self._widest**2, self._widest**2)
            @ eigenvectors.T
        )
        self.region = DesignRegion(self._space, iterate.x, spread).with_room_for_integers()


def _linearised(objective: SumOfSquares, mean: Floats, values: Floats) -> Floats:
    small = 1e-6
    moved = np.array([objective.residuals(mean + small * (row - mean)) for row in values])
    at_mean = objective.residuals(mean)
    with np.errstate(all="ignore"):
        return np.nan_to_num(at_mean + (moved - at_mean) / small, nan=0, posinf=0, neginf=0)
