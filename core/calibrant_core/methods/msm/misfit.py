"""The covariance of the best approximation, where the model cannot match the moments [hall2003].

The estimate solves J'b = 0, for the weighted gaps b = Wg. The ordinary sandwich lets only g vary,
which is enough while b is near 0. Otherwise all that multiplies b counts too:

    the weights   They are estimated from the same rows, or from the same few runs [windmeijer2005].
    the slopes    Noise in J moves the point at which J'b is 0.
    curvature     J changes as the estimate moves, so the loss's Hessian is J'WJ + Σ bᵢ∇²mᵢ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.inference.residual_covariance import ResidualCovariance, laid_out, samples_of
from calibrant_core.inference.sandwich import LinearFit, without
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.numerics.regression import Design, Regression, flat, quadratic
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    reach: float = heuristic(3.0, off=0)
    """Of a second difference, in standard errors. A shorter one is lost in a run's noise."""
    pairs_a_term: int = 3
    fewest_noisy_pairs: int = 40
    most_pairs: int = 1000
    """Of mirrored runs. A smooth model needs only one for each term of the Hessian, and these:"""
    spare_pairs: int = 4
    clear: float = 1.5
    """Curvature within so many of its standard errors is taken for noise."""
    flattest: float = 0.25
    """The least share of J'WJ that the Hessian keeps. Any flatter, and higher terms take over."""


TUNING = Tuning()
_MOST_DRAWS = 1000
_SHARES = 0.5 ** np.arange(4)
"""Of the reach, tried in turn where a bound or a constraint is in the way."""


def pairs_for_curvature(parameters: int, smooth: bool) -> int:
    terms = parameters * (parameters + 1) // 2
    wanted = terms if smooth else max(TUNING.pairs_a_term * terms, TUNING.fewest_noisy_pairs)
    return min(wanted + TUNING.spare_pairs, TUNING.most_pairs)


@dataclass(frozen=True)
class Misfit:
    """All is in box units."""

    estimator: JacobianEstimator
    x: Floats
    simulated: Floats
    fit: LinearFit

    @cached_property
    def _pulls(self) -> Floats:
        """b, for the gaps that the fit leaves."""
        gaps = self.fit.post_fit_residuals(self.estimator.objective.raw_residuals(self.simulated))
        whitening = self.fit.whitening.without_restrictions
        return np.asarray(whitening.on_raw_residuals(whitening(gaps)[None], len(gaps))[0])

    def _of(self, rows: Floats) -> Floats:
        """The covariance that independent changes in the observed moments give the estimate."""
        moves = (rows - rows.mean(axis=0)) @ self.fit.response.T
        return np.asarray(moves.T @ moves)

    def _through_the_weights(self, rows: Floats, diagonal: bool) -> Floats:
        """Each row d adds dd' to S, which acts as a change of dd'b in the observed moments."""
        return rows**2 * self._pulls if diagonal else rows * (rows @ self._pulls)[:, None]

    def of_the_rows(self, cells: Mask, diagonal: bool) -> Floats:
        """What it adds that the weights of these `cells` come from the data's own rows."""
        objective, added = self.estimator.objective, np.zeros((len(self.x),) * 2)
        samples = samples_of(objective)
        for sample in np.unique(samples[cells]):
            rows = laid_out(objective, cells & (samples == sample), lambda micro: micro.influences)
            added += self._of(rows + self._through_the_weights(rows, diagonal)) - self._of(rows)
        return added

    def of_the_draws(self, noise: ResidualCovariance, diagonal: bool) -> Floats:
        """What it adds that S is measured on so many resamples or runs, and no more."""
        added = np.zeros((len(self.x),) * 2)
        for sample, factors in noise.samples:
            rows = sample[:_MOST_DRAWS] * factors
            added += self._of(self._through_the_weights(rows, diagonal)) / len(rows) / len(sample)
        return added

    def of_the_slopes(self, error: Callable[[Floats], Floats], movable: Mask) -> Floats:
        """`error` gives the covariance of J'b, for a fixed b on the raw values."""
        bread = without(self.fit, ~movable).inverse_hessian * movable * movable[:, None]
        return np.asarray(bread @ error(self._raw_pulls) @ bread)

    @cached_property
    def _raw_pulls(self) -> Floats:
        changes = self.estimator.objective.changes(self.simulated, np.eye(len(self._pulls)))
        return np.asarray(changes @ self._pulls)

    def bending(
        self, movable: Mask, known_seeds: list[int], run_noise: float, rng: Generator
    ) -> Floats | None:
        """(J'WJ + Σ bᵢ∇²mᵢ)⁻¹ J'WJ, from mirrored runs. None if too few can be had.

        `known_seeds` have been run at `x` already. `run_noise` is a run's sd over the data's.
        """
        estimator, size = self.estimator, int(movable.sum())
        bending = np.eye(len(self.x))
        if not (size and TUNING.reach):
            return bending
        fit = without(self.fit, ~movable)
        among = np.ix_(movable, movable)
        root = np.linalg.cholesky(fit.inverse_hessian[among])
        se = np.sqrt(
            np.trace(np.linalg.solve(fit.inverse_hessian[among], fit.covariance[among])) / size
        )
        count = pairs_for_curvature(size, estimator.smooth)
        count = int(min(count, (estimator.evaluate.meter.left - len(known_seeds)) // 2))
        fewest = min(pairs_for_curvature(size, smooth=True), TUNING.most_pairs)
        if count < fewest:
            return None
        directions = rng.normal(size=(count, size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        moves = np.zeros((count, len(self.x)))
        moves[:, movable] = directions @ root.T
        reach = TUNING.reach * se * max(run_noise, 1)
        lengths = reach * self._room(reach * moves)
        found = self._second_differences(moves * lengths[:, None], known_seeds)
        if (usable := np.isfinite(found) & (lengths > 0)).sum() < fewest - TUNING.spare_pairs:
            return None
        design = Design(directions[usable], quadratic, lengths[usable] ** 4, free=flat)
        regression = Regression(design, (found / (lengths**2 + 1e-300))[usable, None])
        # Its level is not shrunk, and noise in that would widen every interval.
        by_chance = (regression.held_out**2).mean() / min(usable.sum(), len(known_seeds))
        seen = (regression(directions) ** 2).mean() + 1e-300
        real = max(1 - TUNING.clear**2 * by_chance / seen, 0) if len(known_seeds) > 1 else 1
        values, axes = np.linalg.eigh(np.eye(size) + real * _matrix_of(regression, size))
        inverse = axes / values.clip(TUNING.flattest) @ axes.T
        bending[among] = root @ inverse @ np.linalg.inv(root)
        return bending

    def _room(self, moves: Floats) -> Floats:
        """The share of each that can be taken both ways."""
        space = self.estimator.space
        ends = self.x + np.multiply.outer(np.outer([1, -1], _SHARES), moves)
        inside = ((ends >= 0) & (ends <= 1)).all(axis=-1)
        inside &= space.feasible(ends.reshape(-1, space.size).clip(0, 1)).reshape(inside.shape)
        return np.asarray((inside.all(axis=0) * _SHARES[:, None]).max(axis=0))

    def _second_differences(self, moves: Floats, run_seeds: list[int]) -> Floats:
        """Of b'm, each on one seed. NaN where a run failed."""
        estimator, objective = self.estimator, self.estimator.objective
        own = np.resize(np.arange(len(run_seeds)), len(moves))
        centres = estimator.runs(self.x[None], run_seeds)[0][own]
        xs = np.vstack([self.x + moves, self.x - moves])
        sides = estimator.evaluate.each_on(xs, [run_seeds[at] for at in np.tile(own, 2)])
        # A run alone may be a zero, which has no logarithm. So its change is added to the mean.
        changes = sides - np.tile(centres, (2, 1))
        failed = np.isnan(changes).all(axis=1)
        ends, cells = self.simulated + np.nan_to_num(changes), self._pulls != 0
        with np.errstate(all="ignore"):
            found = (objective.compared_rows(ends) - objective.compared(self.simulated))[:, cells]
            return np.asarray(
                np.where(failed, np.nan, found @ self._pulls[cells]).reshape(2, -1).sum(axis=0)
            )


def _matrix_of(form: Callable[[Floats], Floats], size: int) -> Floats:
    """Of a quadratic form that is known for unit vectors."""
    sums = (np.eye(size) + np.eye(size)[:, None]).reshape(-1, size)
    values = form(sums / np.linalg.norm(sums, axis=1, keepdims=True)).reshape(size, size)
    own = np.diag(values)
    return np.asarray(values - (own + own[:, None]) / 2 + np.diag(own))
