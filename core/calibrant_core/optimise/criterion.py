"""A weighted sum of squares of the mean of common seeds, and its descent on wide differences."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.scores import Score
from calibrant_core.numerics.damped_step import damped_step, rank_guard
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.numerics.trust_region_step import Surrogate, plane
from calibrant_core.numerics.whitening import PENALTY, Whitening
from calibrant_core.optimise.trust_region import LocalModel, Step, minimise
from calibrant_core.parameters.step_sizes import ASTRONOMICAL


@dataclass(frozen=True)
class Tuning:
    first_radius: float = 0.2
    largest_radius: float = 0.3
    """As shares of the box."""
    widest_difference: float = 0.1
    """As a share of the box, while the point still moves."""
    steps_at_once: int = 3
    """A round of runs is slow, and slots are many."""
    retreat: float = 0.04
    """What is left of the radius if none of those steps gains."""
    most_retreats: int = 2
    """With one Jacobian."""
    signal_of_the_gain: float = 0.2
    signal_of_the_loss: float = 0.02
    """A difference moves the residuals by at least these shares of the roots of the last gain and
    of the loss, so that far from the data it sees past the seeds' bumps."""
    least_gain_of_the_noise: float = 0.003
    least_gain_of_the_loss: float = 1e-4
    """With wide differences, a step must promise these shares of a residual's variance and of the
    loss."""
    most_refits: int = 2
    """Of the differences' axes, before it is believed that no step gains."""
    most_jacobians: int = 30
    least_projection: float = 1e-3
    """In standard errors: a move onto the benchmarks that is not worth a run."""
    most_projections: int = 8


TUNING = Tuning()


@dataclass(frozen=True, slots=True, eq=False)
class Position(Score):
    """A score by a `Criterion`. It has values even if some runs failed: they are then NaN."""

    simulated: Floats = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Criterion:
    estimator: JacobianEstimator
    whitening: Whitening
    offset: Floats | float = 0.0
    """Added to the mean of the estimator's seeds, to make up for their luck."""

    def residuals(self, simulated: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.whitening(self.estimator.objective.raw_residuals(simulated))

    def position(self, x: Floats, simulated: Floats) -> Position:
        with np.errstate(all="ignore"):
            loss = float((self.residuals(simulated) ** 2).sum())
        usable = loss < ASTRONOMICAL and self.estimator.worked(simulated)
        loss, (parameters,) = loss if usable else math.inf, self.estimator.space.decode(x[None])
        return Position(x, parameters, loss, simulated, squares=loss)

    def at(self, xs: Floats) -> list[Position]:
        return list(map(self.position, xs, self.estimator.means(xs) + self.offset))

    def jacobian(self, here: Position, jacobian_t: Floats) -> Floats:
        return self.whitening(self.estimator.objective.changes(here.simulated, jacobian_t)).T

    def step(self, here: Position, jacobian: Floats, damping: Floats | float = 0) -> Floats:
        floor = rank_guard(jacobian, math.sqrt(here.loss))
        residuals, estimator = self.residuals(here.simulated), self.estimator
        return damped_step(
            estimator.space, here.x, residuals, jacobian, damping + floor, estimator.free
        )

    def noise(self, x: Floats) -> float:
        """The typical spread of a residual from seed to seed."""
        return self.spread(self.estimator.runs(x[None])[0])

    def spread(self, runs: Floats) -> float:
        mean = runs.mean(axis=0)
        deviations = self.whitening(self.estimator.objective.changes(mean, runs - mean))
        return math.sqrt((deviations**2).mean(axis=1).sum() / max(len(runs) - 1, 1))


class _Replicated(LocalModel[Position]):
    def __init__(
        self,
        criterion: Criterion,
        x: Floats,
        unit: float | None,
        improved: Callable[[Position], bool | None],
        jacobians: int,
    ):
        estimator = self._estimator = criterion.estimator
        super().__init__(estimator.space, criterion.at(x[None])[0], estimator.free)
        self.width = TUNING.steps_at_once
        self._criterion, self._unit, self._improved = criterion, unit, improved
        self._jacobians_left, self._refits = jacobians, 0
        self._gain = self.best.loss

    def begin(self) -> float:
        return self._measured(TUNING.first_radius) if 0 < self.best.loss < math.inf else 0

    def _measured(self, radius: float) -> float:
        """Gives the radius, or 0 if no Jacobian is left."""
        if not self._jacobians_left:
            return 0
        criterion, here = self._criterion, self.best
        self._jacobians_left, self._retreats, self._radius = self._jacobians_left - 1, 0, radius
        self._noise = criterion.noise(here.x) if self._unit is None else self._unit
        signal = max(
            self._noise,
            TUNING.signal_of_the_gain * math.sqrt(min(self._gain, here.loss)),
            TUNING.signal_of_the_loss * math.sqrt(here.loss),
        )
        widest = TUNING.widest_difference
        jacobian_t = self._estimator.estimate(here.x, criterion.whitening, signal, widest)
        jacobian = criterion.jacobian(here, jacobian_t)
        self._plane = plane(here.x, criterion.residuals(here.simulated), jacobian)
        return radius

    def surrogate(self) -> Surrogate:
        return self._plane

    @property
    def least_gain(self) -> float:
        if self._estimator.smooth:
            return 1e-12 * self.best.loss
        of_the_noise = TUNING.least_gain_of_the_noise * self._noise**2
        return max(of_the_noise, TUNING.least_gain_of_the_loss * self.best.loss)

    def steps(self, radii: Floats) -> list[Step]:
        return super().steps(np.minimum(radii, TUNING.largest_radius))

    def attempt(self, steps: list[Step]) -> Position:
        before, worthwhile = self.best, [s.x for s in steps[1:] if s.gain > self.least_gain]
        found = self._criterion.at(np.array([steps[0].x, *worthwhile]))
        self.best = min(before, *found)
        self._gain, self._length = (
            before.loss - self.best.loss,
            np.linalg.norm(self.best.x - before.x),
        )
        return found[0]

    def after_step(self, step: Step, ratio: float, radius: float) -> float:
        if (self._gain > 0 and self._improved(self.best)) or not self.best.loss:
            return 0
        if self._gain > self.least_gain:
            self._refits = 0
            return self._measured(max(radius, float(self._length)))
        self._retreats += 1
        if self._gain > 0 or self._retreats > TUNING.most_retreats:
            return self.sharpen(step)
        return TUNING.retreat * step.length

    def sharpen(self, step: Step) -> float:
        self._refits, self._gain = self._refits + 1, 0
        if self._estimator.axes_fit or self._refits > TUNING.most_refits:
            return 0
        return self._measured(self._radius)


def descend(
    criterion: Criterion,
    x: Floats,
    jacobians: int | None = None,
    unit: float | None = 1,
    improved: Callable[[Position], bool | None] = lambda _: False,
) -> Position:
    """`unit` is a residual's standard deviation; None measures it. `improved` may end it early."""
    return minimise(_Replicated(criterion, x, unit, improved, jacobians or TUNING.most_jacobians))


def project(criterion: Criterion, here: Position, jacobian_t: Floats) -> Position:
    """Linear steps onto the benchmarks: Klevmarken's equation 19, repeated."""
    penalised = replace(criterion, whitening=criterion.whitening.with_penalty(PENALTY))
    exact = np.append(np.zeros(len(penalised.whitening.fitted), bool), penalised.whitening.exact)
    estimator = criterion.estimator

    def stepped(start: Position, rows: Mask) -> Position:
        jacobian, residuals = (
            penalised.jacobian(start, jacobian_t),
            penalised.residuals(start.simulated) * rows,
        )
        floor = 1e-14 * np.linalg.norm(jacobian, axis=0) + TUNING.least_projection
        x = damped_step(estimator.space, start.x, residuals, jacobian, floor, estimator.free)
        return (
            penalised.at(x[None])[0]
            if np.linalg.norm(jacobian @ (x - start.x)) > TUNING.least_projection
            else start
        )

    def restored(start: Position) -> Position:
        """Back onto the benchmarks, which a step along their tangent leaves where they curve."""
        for _ in range(TUNING.most_projections if start.loss < math.inf else 0):
            if not (moved := stepped(start, exact)).loss < start.loss:
                break
            start = moved
        return start

    here = penalised.position(here.x, here.simulated)
    moved = restored(stepped(here, np.ones(len(exact), bool)))
    here = moved if moved.loss < here.loss else restored(here)
    return criterion.position(here.x, here.simulated)
