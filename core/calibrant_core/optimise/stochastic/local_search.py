"""One descent of a stochastic model, by sequential response surfaces [box1951].

Each round draws runs in an ellipsoid, regresses every residual on the parameters, moves to the
lowest sum of squares of the fitted residuals within a trust region, and reshapes the ellipsoid.
[chang2013] joins response surfaces to a trust region too, for a single output. Here no run is spent
on testing a step: the next round's runs do that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.pipeline import Pending, Pipeline
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.numerics.trust_region_step import lowest_point, with_best_integers
from calibrant_core.optimise.stochastic.archive import Archive
from calibrant_core.optimise.stochastic.design_region import DesignRegion
from calibrant_core.optimise.stochastic.iterate import Iterate, surrogate
from calibrant_core.optimise.stochastic.response_surface import fit_surface
from calibrant_core.problem import Problem
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    """Lengths without a unit are in the region's coordinates, where a typical run is 1 away."""

    first_width: float = 0.12
    widest: float = 0.25
    """The design's sd, as a share of the box. At the widest, two sd each way span the box."""
    parameters_at_full_width: float = heuristic(4, off=np.inf)
    """With more, both widths fall with the root of their number."""
    longest_move: float = 2.0
    short_move: float = 0.7
    short_moves_to_arrive: int = 3
    """In a row. One or two may be luck."""
    farthest_run: float = 8.0
    """That counts in a regression."""
    bandwidth: float = 2.0
    """The quadratic should hold this far. The region narrows if the fitted bandwidth is less."""
    resizing: tuple[float, float] = (0.6, 1.4)
    """The least and the greatest factor on the region's width in one round."""
    repeats_while_travelling: float = 0.25
    repeats_at_the_end: float = heuristic(0.5, off=0.25)
    """The share of a round that repeats the centre, to measure the noise and the level."""
    fewest_repeats: int = 3
    misfit_that_needs_a_jacobian: float = 0.2
    """As a share of one run's noise. With less, only the level is left to learn."""
    growing_round: float = 0.125
    """While it refines, a round has this share of the runs so far. That saves regressions."""
    fewest_working: float = 0.4
    """If less than this share of a round works, the region retreats to a run that did."""
    retreats_from_failure: int = 3
    """A point that is likely to fail is moved halfway to the centre, up to so many times."""
    spare_runs: int = 3
    """Beyond one for each parameter, before there is a regression."""
    shared_noise: float = heuristic(0.3, off=1e-3)
    """A few repeats may by chance show no noise in an output, so each is given this share of the
    typical one."""
    least_fitted_share: float = 0.25
    """A fitted mean pools more runs than the repeats do, but is not followed below this share of
    theirs, towards zero."""


TUNING = Tuning()
_NUDGE = 1e-6


class SumOfSquares(Protocol):
    """What the search needs of an `Objective`."""

    @property
    def linear(self) -> bool: ...

    @property
    def raw_observed(self) -> Floats: ...

    def residuals(self, simulated: Floats) -> Floats: ...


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
        self._narrowing = max(1, problem.space.size / TUNING.parameters_at_full_width) ** -0.5
        self._widest = TUNING.widest * self._narrowing
        spread = np.eye(problem.space.size) * (TUNING.first_width * self._narrowing) ** 2
        self.region = DesignRegion(problem.space, start, spread).with_room_for_integers()
        self.iterate: Iterate | None = None
        self.runs = 0
        self.short_moves = 0
        """Rounds in a row that ended with the minimum well inside the region."""
        self._arrived = False
        self._rounds = Pipeline[tuple[int, RunTable]]()
        self._repeats: list[Floats] = []
        """For each round, the runs at its centre."""

    @property
    def x(self) -> Floats:
        return self.region.centre

    @property
    def loss(self) -> float:
        return self.iterate.loss + self.iterate.prediction_variance if self.iterate else math.inf

    @property
    def has_arrived(self) -> bool:
        return self.short_moves >= TUNING.short_moves_to_arrive

    def covers(self, x: Floats) -> bool:
        """Whether its quadratic is meant to hold so far out."""
        return bool(np.linalg.norm(self.region.z(x)) < TUNING.bandwidth)

    def round_size(self, refining: bool = False) -> int:
        """About a mirrored pair for each parameter, and some repeats of the centre."""
        return max(2 * (len(self.x) + 2), int(TUNING.growing_round * self.runs) if refining else 0)

    @property
    def _needs_jacobian(self) -> bool:
        """Once it has arrived and fits, only the level is left to learn."""
        return (
            not self.iterate
            or self.short_moves < 2
            or self.iterate.lack_of_fit > TUNING.misfit_that_needs_a_jacobian * self.iterate.noise
        )

    def advance(self, count: int, rng: Generator, lag: int = 0) -> None:
        """Take in one round. `lag` runs of later rounds are begun first, so that no slot waits for
        its slowest run. They were drawn without it, whichever finishes first."""
        self._rounds.lag = lag
        while not self._rounds.is_full:
            self._rounds.add(self._submit(count, rng))
        self._take_in(*self._rounds.take(), update=True)

    def finish(self) -> None:
        for repeats, runs in self._rounds.rest():
            self._take_in(repeats, runs, update=not self._rounds)

    def _submit(self, count: int, rng: Generator) -> Pending[tuple[int, RunTable]]:
        """It gives the number of its first runs that repeat the centre, and all of them."""
        archive = self._archive
        needed = self._needs_jacobian
        share = TUNING.repeats_while_travelling if needed else TUNING.repeats_at_the_end
        pairs = max(1, round(count * (1 - share) / 2))
        xs = self.region.draw(pairs, rng)
        xs = self._away_from_failure(xs)
        repeats = max(count - len(xs), TUNING.fewest_repeats)
        xs = np.vstack([np.tile(self.x, (repeats, 1)), xs])
        pending = archive.submit(xs, repeats if needed else None)
        return pending.then(lambda runs: (repeats, runs))

    def _away_from_failure(self, xs: Floats) -> Floats:
        for _ in range(TUNING.retreats_from_failure):
            if (doomed := self._archive.would_fail(self.region, xs)).any():
                xs[doomed] = self._space.repair((xs[doomed] + self.x) / 2, self.x)
        return xs

    def _take_in(self, repeats: int, runs: RunTable, update: bool) -> None:
        archive, worked = self._archive, runs.has_values
        self.runs += len(runs)
        at_centre = runs.values[:repeats][worked[:repeats]]
        if len(at_centre) > 1:
            self._repeats.append(at_centre)
        if len(worked) and worked.mean() < TUNING.fewest_working:
            self._retreat()
        elif self._repeats and (update or archive.stop):
            self._update()

    def _retreat(self) -> None:
        distances = np.linalg.norm(self.region.z(self._archive.runs.points), axis=1)
        nearest = self._archive.runs.points[np.argmin(distances)] if len(distances) else self.x
        self.region = DesignRegion(
            self._space, nearest, self.region.spread / 2
        ).with_room_for_integers()

    def _update(self) -> None:
        region, archive = self.region, self._archive
        z = region.z(archive.runs.points)
        distances = np.linalg.norm(z, axis=1)
        near = distances <= TUNING.farthest_run
        if near.sum() < self._space.size + TUNING.spare_runs:
            return
        z, values = z[near], archive.runs.values[near]
        residuals_of = self._residual_function(values)
        residuals, deviations = residuals_of(values), self._deviations(residuals_of)
        sd = np.linalg.norm(deviations, axis=0)
        scale = np.sqrt((sd**2).mean()) or _NUDGE * residuals.std() or 1
        surface = fit_surface(z, residuals, np.hypot(sd, TUNING.shared_noise * scale))
        coefficients = surface.coefficients(residuals)
        model, free = surrogate(region, surface, coefficients), np.ones(len(self.x), bool)
        x = lowest_point(self._space, model, self.x, region.metric, TUNING.longest_move, free)
        if self.short_moves:
            x = with_best_integers(self._space, model, x, region.metric, TUNING.longest_move)
        (x,) = self._away_from_failure(x[None].copy())
        self.iterate = Iterate(region, surface, coefficients, deviations, values, x)
        self.short_moves = self.short_moves + 1 if self.iterate.moved < TUNING.short_move else 0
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
        if self.iterate:
            fitted = self.iterate.simulated
            means.insert(
                0,
                np.where(
                    fitted * means[0] > TUNING.least_fitted_share * means[0] ** 2, fitted, means[0]
                ),
            )
        usable = (mean for mean in means if np.isfinite(objective.residuals(mean)).all())
        return partial(_linearised, objective, next(usable, objective.raw_observed))

    def _reshape(self, iterate: Iterate) -> None:
        """The longest axes are held to where the quadratic is still right."""
        old = self.region
        axes = np.linalg.solve(old.metric, iterate.wanted_axes(self.runs)) / len(self.x) ** 0.5
        eigenvalues, eigenvectors = np.linalg.eigh(axes @ axes.T)
        widest = min(math.sqrt(np.linalg.eigvalsh(old.spread)[-1]), self._widest)
        widest *= float(np.clip(iterate.surface.bandwidth / TUNING.bandwidth, *TUNING.resizing))
        self._widest = float(np.clip(widest, 1e-9, TUNING.widest * self._narrowing))
        spread = (
            eigenvectors
            * np.clip(eigenvalues, 1e-10 * self._widest**2, self._widest**2)
            @ eigenvectors.T
        )
        self.region = DesignRegion(self._space, iterate.x, spread).with_room_for_integers()


def _linearised(objective: SumOfSquares, mean: Floats, values: Floats) -> Floats:
    moved = np.array([objective.residuals(mean + _NUDGE * (row - mean)) for row in values])
    at_mean = objective.residuals(mean)
    with np.errstate(all="ignore"):
        return np.nan_to_num(at_mean + (moved - at_mean) / _NUDGE, nan=0, posinf=0, neginf=0)
