"""Finds where a stochastic model stops responding to a parameter, as beyond a cap.

A Jacobian says nothing of that. On a plateau it allows the whole range, and beside one it rules out
values that fit as well as the best. So each parameter is tried far out on both sides, with one run.
If that run belies the Jacobian, the ends of its profile are found by bisection.

Noise hides a small rise in a sum of many squares. So a point is judged by how far its mean outputs
lie from the best point's, in standard errors, once the other parameters are fitted again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.inference.sandwich import Z95, LinearFit, without
from calibrant_core.numerics.truncation import UNIFORM_PRECISION
from calibrant_core.runs import seeds


@dataclass(frozen=True)
class Tuning:
    far: float = 8.0
    """Standard errors to the first trial. One run tells half of that from the whole."""
    off_the_bound: float = 0.01
    """The share of the box that is not tried, since models often fail on a bound."""
    steeper: float = 3.0
    by_chance: float = 20.0
    """A run has left a plateau if it moves the outputs so many times as far as the Jacobian says,
    and its χ² passes that by so many times the noise's own spread."""
    run_counts: tuple[int, ...] = (4, 8, 16)
    """At one point, until it is clear on which side it lies. With 16 an end errs by about 18%."""
    clear: float = 2.5
    """In standard errors of a distance."""
    beyond_refitting: float = 10.0
    """A distance that is left after a refit, at which the Jacobian no longer holds."""
    bisections: int = 5
    like_the_jacobian: float = 2.5
    """Ends within this factor of the Jacobian's are those of a mere bend, and change nothing."""
    negligible: float = 0.001
    """A distance to an end, as a share of the box."""
    held: float = 0.15
    """A standard error, as a share of the box. A refit would move such a parameter by noise."""


TUNING = Tuning()
_STREAM = "plateaus"

Ends = dict[int, tuple[float, float]]
"""By a parameter's place, the ends of its interval in the searches' box. 0 and 1 are open ends."""


@dataclass(frozen=True)
class Plateaus:
    evaluate: Evaluate
    fit: LinearFit
    """Of the data alone."""
    x: Floats
    simulated: Floats

    def suspects(self) -> list[int]:
        """The parameters for which a run far out belies the Jacobian. On a small budget, only the
        least determined are tried."""
        space, fit, x = self.evaluate.problem.space, self.fit, self.x
        covariance = fit.covariance
        spread = np.linalg.solve(np.eye(len(x)) + UNIFORM_PRECISION * covariance, covariance)
        widest = np.argsort(-fit.se, kind="stable")
        # The data see such a one, and a linear refit could not follow its ridge far.
        on_a_ridge = (fit.se > TUNING.held) & fit.has_slopes
        tried = np.repeat(widest[(space.real & ~on_a_ridge)[widest]], 2)
        signs = np.resize([-1, 1], len(tried))
        goals = x[tried] + signs * TUNING.far * fit.se[tried]
        goals = goals.clip(TUNING.off_the_bound, 1 - TUNING.off_the_bound)
        along = spread[tried] / (spread[tried, tried][:, None] + 1e-300)
        xs = space.repair(x + (goals - x[tried])[:, None] * along, x)
        if not (count := int(min(len(xs), self.evaluate.meter.left))):
            return []
        tried, signs, xs = tried[:count], signs[:count], xs[:count]
        own_seeds = seeds(self.evaluate.problem.spec.seed, _STREAM, count)
        runs = self.evaluate.each_on(xs, own_seeds)
        # A value that a run lacks says nothing against the Jacobian.
        changes = self._changes(runs - self.simulated)
        changes = np.where(np.isnan(runs), (xs - x) @ fit.jacobian_t * self._cells, changes)
        moves, sd = (xs - x)[np.arange(len(xs)), tried], self._sd
        expected = signs * moves / fit.se[tried]
        found = signs * (changes * fit.response[tried]).sum(axis=1) / fit.se[tried]
        flat = (expected > Z95) & (found < expected / 2)
        own = ((moves[:, None] * fit.jacobian_t[tried] / sd) ** 2).sum(axis=1)
        steep = ((changes / sd) ** 2).sum(axis=1) > TUNING.steeper**2 * own + self._most_by_chance
        return list(map(int, np.unique(tried[flat | steep])))

    def ends(self, suspects: list[int]) -> Ends:
        """Of those whose profiles do differ from the Jacobian's."""
        found = {}
        for at in suspects:
            ends = np.array([self._end(at, bound) for bound in (0, 1)])
            linear = (self.x[at] + np.array([-Z95, Z95]) * self.fit.se[at]).clip(0, 1)
            lengths = np.abs(np.array([ends, linear]) - self.x[at]) + TUNING.negligible
            if (lengths.max(axis=0) > TUNING.like_the_jacobian * lengths.min(axis=0)).any() or (
                self.fit.se[at] > TUNING.held and np.ptp(ends) < 1
            ):
                found[at] = (float(ends[0]), float(ends[1]))
        return found

    @cached_property
    def _cells(self) -> Mask:
        objective = self.evaluate.problem.objective
        observed = np.arange(len(objective.fitted)) < objective.observed_cells.stop
        return np.asarray(objective.fitted & observed)

    @cached_property
    def _sd(self) -> Floats:
        """No value counts for more than it does in the fit, even one that hardly varies."""
        sd, whitening = self.fit.noise.sd, self.fit.whitening
        squares = whitening.root * whitening.root
        weights = squares if squares.ndim == 1 else squares.sum(axis=0)
        sd[whitening.fitted] = np.maximum(sd[whitening.fitted], (weights + 1e-300) ** -0.5)
        return np.where(self._cells, sd, np.inf)

    @cached_property
    def _most_by_chance(self) -> float:
        """Of one run's χ². Its variance is twice the sum of the squared correlations."""
        shared, count = self.fit.noise.shared / self._sd, self._cells.sum()
        squares = count + ((shared @ shared.T) ** 2).sum() - ((shared**2).sum(axis=0) ** 2).sum()
        return float(count + TUNING.by_chance * np.sqrt(squares))

    def _changes(self, raw: Floats) -> Floats:
        objective = self.evaluate.problem.objective
        return np.where(self._cells, objective.changes(self.simulated, np.nan_to_num(raw)), 0)

    def _end(self, at: int, bound: int) -> float:
        start, sign = self.x[at], 2 * bound - 1
        inner, outer = 0.0, sign * (bound - start) - TUNING.off_the_bound
        if outer <= 0 or not self._is_outside(at, start + sign * outer):
            return bound
        trial = Z95 * self.fit.se[at]
        while 2 * trial < outer:
            if self._is_outside(at, start + sign * trial):
                outer = trial
            else:
                inner, trial = trial, 2 * trial
        for _ in range(TUNING.bisections):
            middle = (inner + outer) / 2
            is_outside = self._is_outside(at, start + sign * middle)
            inner, outer = (inner, middle) if is_outside else (middle, outer)
        return float(start + sign * outer)

    def _is_outside(self, at: int, value: float) -> bool:
        """In doubt it is inside, so that noise never narrows an interval."""
        space, fit = self.evaluate.problem.space, self.fit
        alone = np.arange(space.size) == at
        others, movable = without(fit, alone), without(fit, alone | (fit.se > TUNING.held))
        moved = np.where(alone, value, self.x)
        if not space.feasible(moved[None])[0]:
            return False
        first = self._differences(moved, 2)
        if len(first):
            (moved,) = space.repair((moved - movable.response @ first.mean(axis=0))[None], moved)
        for count in TUNING.run_counts:
            if len(differences := self._differences(moved, count)) < 2:
                if count == TUNING.run_counts[-1] or not self.evaluate.meter.gaps:
                    return not self.evaluate.meter.gaps
                continue  # these few seeds may all lack a value
            left = differences - differences @ others.response.T @ others.jacobian_t
            linear = differences @ fit.response[at] / fit.se[at]
            scores = np.array(
                [
                    linear * np.sign(linear.mean()),
                    self._distances(left, others),
                    self._distances(differences, None) * Z95 / TUNING.beyond_refitting,
                ]
            )
            means = scores.mean(axis=1)
            errors = TUNING.clear * scores.std(axis=1, ddof=1) / np.sqrt(len(differences))
            if (means - errors > Z95).any() or (means + errors < Z95).all():
                break
        return bool((means > np.maximum(Z95, errors)).any())

    def _differences(self, x: Floats, count: int) -> Floats:
        """From the best point's runs on the same seeds, for the pairs that worked."""
        run_seeds = seeds(self.evaluate.problem.spec.seed, _STREAM, count)
        here, there = self.evaluate.replicates(np.array([self.x, x]), run_seeds)
        return self._changes((there - here)[np.isfinite((there - here)[:, self._cells]).all(1)])

    def _distances(self, differences: Floats, refit: LinearFit | None) -> Floats:
        """Each row along the mean of the others, so that noise adds nothing on average."""
        rows = (differences.sum(axis=0) - differences) / self._sd**2
        if refit:
            rows = rows - rows @ refit.jacobian_t.T @ refit.response
        sd = np.sqrt(np.diag(self.fit.noise.through(rows)))
        return np.asarray((rows * differences).sum(axis=1) / (sd + 1e-300))
