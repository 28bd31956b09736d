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
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.pipeline import Pending, Pipeline
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.numerics.trust_region_step import lowest_point, with_best_integers
from calibrant_core.optimise.stochastic.archive import Archive
from calibrant_core.optimise.stochastic.design_region import DesignRegion
from calibrant_core.optimise.stochastic.exact_priors import take_out_priors
from calibrant_core.optimise.stochastic.iterate import Iterate, KnownSlopes
from calibrant_core.optimise.stochastic.move_limit import MoveLimit
from calibrant_core.optimise.stochastic.response_surface import fit_surface
from calibrant_core.optimise.stochastic.step import surrogate
from calibrant_core.problem import Problem
from calibrant_core.targets.objective import Objective
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    """Lengths without a unit are in the region's coordinates, where a typical run is 1 away."""

    first_width: float = 0.12
    widest: float = 0.25
    """The design's sd, as a share of the box. At the widest, two sd each way span the box."""
    parameters_at_full_width: float = heuristic(4, off=np.inf)
    narrowing: tuple[float, float] = (0.15, 0.5)
    """With more, the widest falls with their number to this power: if the model misfits, or its
    Jacobian is still mostly noise; and if not, when bias matters more than that noise."""
    misfit_at_full_width: float = 0.3
    """As a share of one run's noise."""
    short_move: float = 0.7
    short_moves_to_arrive: int = 3
    """In a row. One or two may be luck."""
    farthest_run: float = 8.0
    """That counts in a regression."""
    bandwidth: float = 2.0
    """The quadratic should hold this far. The region narrows if the fitted bandwidth is less."""
    resizing: tuple[float, float] = (0.6, 1.4)
    """The least and the greatest factor on the region's width in one round."""
    round_sizes: tuple[int, int] = (30, 100)
    repeats_while_travelling: tuple[float, float] = (0.25, 0.15)
    repeats_at_the_end: float = heuristic(0.5, off=0.25)
    """The share of a round that repeats the centre, to measure the noise and the level. While the
    Jacobian is needed, it falls between those two sizes of a round."""
    fewest_repeats: int = 3
    misfit_that_needs_a_jacobian: float = 0.2
    """As a share of one run's noise. With less, only the level is left to learn."""
    first_round: int = 20
    travel_growth: float = 0.2
    """Of many parameters, the first rounds have so few runs, or this share of the runs so far. The
    search then has a good answer whenever its budget ends."""
    unmirrored: float = heuristic(1, off=0)
    """So many first runs for each parameter are single, and so try twice as many directions."""
    growing_round: float = 0.125
    """While it refines, a round has this share of the runs so far. That saves regressions."""
    fewest_working: float = 0.4
    """If less than this share of a round works, the region retreats to a run that did."""
    retreats_from_failure: int = 3
    """A point that is likely to fail is moved halfway to the centre, up to so many times."""
    spare_runs: int = 3
    """Beyond one for each parameter, or half of a first round, before there is a regression."""
    shared_noise: float = heuristic(0.3, off=1e-3)
    """A few repeats may by chance show no noise in an output, so each is given this share of the
    typical one."""
    cliff: float = heuristic(1e3, off=np.inf)
    """A run that is so many times steeper than most is left out. No weight could tame it."""
    most_outputs: int = 400
    """By which a surface's weights and priors are chosen."""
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


class _Round(NamedTuple):
    repeats: int
    """So many of its first runs repeat the centre."""
    foretold: Iterate | None
    """What the surface said of that centre."""
    runs: RunTable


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
        self._has_priors = bool(problem.objective.penalties and problem.space.priors)
        self._widest = TUNING.widest
        spread = np.eye(problem.space.size) * TUNING.first_width**2
        self.region = DesignRegion(problem.space, start, spread).with_room_for_integers()
        self.iterate: Iterate | None = None
        self.runs = 0
        self.short_moves = 0
        """Rounds in a row that ended with the minimum well inside the region."""
        self._arrived, self._move_limit = False, MoveLimit()
        self._rounds = Pipeline[_Round]()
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
        """Up to a mirrored pair for each parameter, and some repeats of the centre."""
        usual = min(
            2 * (len(self.x) + 2), max(TUNING.first_round, TUNING.travel_growth * self.runs)
        )
        return int(max(usual, TUNING.growing_round * self.runs if refining else 0))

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
        self._take_in(self._rounds.take(), update=True)

    def finish(self) -> None:
        for done in self._rounds.rest():
            self._take_in(done, update=not self._rounds)

    def _submit(self, count: int, rng: Generator) -> Pending[_Round]:
        archive = self._archive
        needed = self._needs_jacobian
        share = TUNING.repeats_at_the_end
        if needed:
            share = float(np.interp(count, TUNING.round_sizes, TUNING.repeats_while_travelling))
        pairs = max(1, round(count * (1 - share) / 2))
        mirrored = self.runs + count > TUNING.unmirrored * len(self.x)
        xs = self.region.draw(pairs, rng) if mirrored else self.region.draw(2 * pairs, rng)[::2]
        xs = self._away_from_failure(xs)
        repeats = max(count - len(xs), TUNING.fewest_repeats)
        xs = np.vstack([np.tile(self.x, (repeats, 1)), xs])
        pending = archive.submit(xs, repeats if mirrored else None, share_seeds=needed)
        return pending.then(partial(_Round, repeats, self.iterate))

    def _away_from_failure(self, xs: Floats) -> Floats:
        for _ in range(TUNING.retreats_from_failure):
            if (doomed := self._archive.would_fail(self.region, xs)).any():
                xs[doomed] = self._space.repair((xs[doomed] + self.x) / 2, self.x)
        return xs

    def _take_in(self, done: _Round, update: bool) -> None:
        repeats, foretold, runs = done
        archive, worked = self._archive, runs.has_values
        self.runs += len(runs)
        at_centre = runs.values[:repeats][worked[:repeats]]
        if len(at_centre) > 1:
            self._repeats.append(at_centre)
            if foretold:
                found, fitted = map(
                    self._objective.residuals, (at_centre.mean(axis=0), foretold.simulated)
                )
                self._move_limit.after_repeats(foretold, found, fitted, len(at_centre))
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
        near = np.flatnonzero(distances <= TUNING.farthest_run)
        if len(near) < min(self._space.size + TUNING.spare_runs, TUNING.first_round // 2):
            return
        near = near[~_beyond_a_cliff(np.nan_to_num(archive.runs.values[near]), distances[near])]
        z, values = z[near], archive.runs.values[near]
        exact = take_out_priors(region, values) if self._has_priors else None
        residuals_of = self._residual_function(values)
        residuals, deviations = residuals_of(values), self._deviations(residuals_of)
        sd = np.linalg.norm(deviations, axis=0)
        scale = np.sqrt((sd**2).mean()) or _NUDGE * residuals.std() or 1
        some = slice(None, None, 1 + len(sd) // TUNING.most_outputs)
        scaled = residuals[:, some] / np.hypot(sd[some], TUNING.shared_noise * scale)
        before = self.iterate.surface if self.iterate else None
        surface = fit_surface(z, archive.pairs_among(near), region.metric, scaled, before)
        coefficients = surface.coefficients(residuals)
        known = None
        if exact is not None:
            nudged = residuals_of(values.mean(axis=0) + _NUDGE * np.vstack([0 * exact[0], exact]))
            known = KnownSlopes(exact, (nudged[1:] - nudged[0]) / _NUDGE)
            coefficients[1 : 1 + len(exact)] += known.of_residuals
        free, limit, noise = np.ones(len(self.x), bool), self._move_limit, float(sd @ sd)
        model = surrogate(region, surface, coefficients, noise, limit.damping, self._has_priors)
        x = lowest_point(self._space, model, self.x, region.metric, limit.radius, free)
        if self.short_moves:
            x = with_best_integers(self._space, model, x, region.metric, limit.longest)
        (x,) = self._away_from_failure(x[None].copy())
        self.iterate = Iterate(region, surface, coefficients, deviations, z, values, known, x)
        self.short_moves = self.short_moves + 1 if self.iterate.moved < TUNING.short_move else 0
        limit.after_move(x - region.centre, region.metric)
        self._reshape(self.iterate)

    def reweight(self, objective: SumOfSquares) -> None:
        """It goes on from where it is, with the same runs."""
        self._objective, self._move_limit = objective, MoveLimit()
        self._update()

    def repeat_deviations(self) -> Floats:
        """Of the latest repeats from their means, in raw values, as if of single runs."""
        groups = [
            (g - g.mean(axis=0)) * (len(g) / (len(g) - 1)) ** 0.5 for g in self.recent_repeats()
        ]
        return np.asarray(np.vstack(groups) * self._archive.replications**0.5)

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
        fits = max(
            1 - iterate.lack_of_fit / (TUNING.misfit_at_full_width * iterate.noise + 1e-300), 0
        )
        power = np.interp(fits * iterate.is_resolved, (0, 1), TUNING.narrowing)
        narrowing = max(1, len(self.x) / TUNING.parameters_at_full_width) ** -power
        self._widest = float(np.clip(widest, 1e-9, TUNING.widest * narrowing))
        spread = (
            eigenvectors
            * np.clip(eigenvalues, 1e-10 * self._widest**2, self._widest**2)
            @ eigenvectors.T
        )
        self.region = DesignRegion(self._space, iterate.x, spread).with_room_for_integers()


def _beyond_a_cliff(values: Floats, distances: Floats) -> Mask:
    """Runs that differ from the nearest by far more than any smooth surface through most would."""
    values -= values[np.argmin(distances)].copy()
    slopes = np.abs(values, out=values).max(axis=1) / np.maximum(distances, 1)
    usual = np.median(slopes[slopes > 0]) if slopes.any() else np.inf
    return np.asarray(slopes > TUNING.cliff * usual)


def _linearised(objective: SumOfSquares, mean: Floats, values: Floats) -> Floats:
    at_mean, moves = objective.residuals(mean), _NUDGE * (values - mean)
    with np.errstate(all="ignore"):
        if isinstance(objective, Objective) and objective.likelihood:
            moves = objective.changes(mean, moves)
            changes = objective.likelihood.changes(objective.compared(mean), moves)
        else:
            changes = np.array([objective.residuals(mean + move) for move in moves]) - at_mean
        return np.nan_to_num(at_mean + changes / _NUDGE, nan=0, posinf=0, neginf=0)
