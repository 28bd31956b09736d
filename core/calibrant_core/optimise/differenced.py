"""Levenberg-Marquardt: the trust region on a Jacobian from finite differences [more1978].

D holds the norms of the Jacobian's columns. When one kind of difference has no more to give, the
model goes on with a finer or a central one.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score, beats
from calibrant_core.numerics.damped_step import damped_step
from calibrant_core.numerics.finite_differences import (
    FINE_STEP,
    difference_jacobian,
    difference_points,
    is_rounded,
    residuals,
)
from calibrant_core.numerics.second_order import SecondOrder
from calibrant_core.numerics.trust_region_step import Surrogate, plane
from calibrant_core.optimise.moves import neighbours
from calibrant_core.optimise.trust_region import LocalModel, Step, minimise
from calibrant_core.parameters.step_sizes import ASTRONOMICAL, magnitudes
from calibrant_core.tuning import heuristic


class Difference(NamedTuple):
    share: float
    """Of a parameter's size for a deterministic model, and of its range otherwise."""
    central: bool = False


@dataclass(frozen=True)
class Tuning:
    from_afar: tuple[Difference, ...] = (Difference(1e-4), Difference(1e-7))
    """The first survives a solver's rounding."""
    with_noise: tuple[Difference, ...] = tuple(Difference(s, True) for s in (0.08, 0.02, 0.005))
    near_a_minimum: tuple[Difference, ...] = (
        Difference(FINE_STEP),
        Difference(FINE_STEP, True),
        Difference(1e-4),
    )
    """The standard errors take the same steps, and so share these runs."""
    resolution_with_noise: float = 0.1
    """The share of a wide difference below which a move is lost in the noise."""
    resolution_if_foretold: float = 1e-4
    """The same for any difference, after a step that gained as the Jacobian foretold."""
    first_damping: float = 1e-3
    """It sets the first radius [nielsen1999]."""
    near_damping: float = 1e-6
    """Near a minimum, damping only slows the directions that the data barely see."""
    longest_move: float = heuristic(0.3, off=np.inf)
    """As a share of a range. A longer step tends to land where the model is flat, or fails."""
    trusted_ratio: float = 0.25
    """A Jacobian is not doubted if its last step gained this share of its promise."""
    last_step: float = 1e-7
    """A step that gains less than this share of the loss, and as foretold, needs none after it."""
    likely_last_jacobian: float = 1e-4
    """After a step that promises less than this share, the next Jacobian is often the last."""
    rounding_of_a_loss: float = 1e-6
    """As a share of it, if the outputs are rounded. A smaller gain could not be seen."""
    rough_tolerance: float = 1e-4
    """For the fit at a neighbouring integer, which only has to show whether that is better."""


TUNING = Tuning()


@dataclass(frozen=True)
class Stopping:
    tolerance: float = 1e-12
    """A descent stops when a step lowers the loss by less than this share."""
    iterations: int = 1000


def settle(
    evaluate: Evaluate,
    start: Score,
    rng: Generator,
    stopping: Stopping,
    second_order: SecondOrder | None = None,
) -> "Differenced":
    """Descend, then try each neighbouring integer and category with the reals fitted anew."""
    space = evaluate.problem.space

    def refit(x: Floats, own: Evaluate, _: Generator) -> Score:
        rough = replace(stopping, tolerance=max(stopping.tolerance, TUNING.rough_tolerance))
        return Differenced(own, own.one(x), space.real, rough).descended().best

    free = ~space.categorical
    descent = Differenced(evaluate, start, free, stopping, second_order).descended()
    while descent.best.ok and len(others := neighbours(space, descent.best.x)):
        try:
            challenger = min(evaluate.all_in_lockstep([partial(refit, x) for x in others], rng))
        except Stop as stop:
            if stop.reason != "no_new_points":
                raise
            break
        if not beats(challenger, descent.best, stopping.tolerance):
            break
        descent = Differenced(evaluate, challenger, free, stopping).descended()
    return descent


class Differenced(LocalModel[Score]):
    def __init__(
        self,
        evaluate: Evaluate,
        start: Score,
        free: Mask,
        stopping: Stopping,
        second_order: SecondOrder | None = None,
    ):
        """With a `second_order`, it finishes a descent that is already near its minimum."""
        super().__init__(evaluate.problem.space, start, free)
        self.scales = np.zeros(self.space.size)
        self.jacobian: Floats | None = None
        self.jacobian_at = start.x
        self.converged = True
        self._evaluate, self._stopping, self._second_order = evaluate, stopping, second_order
        self._wanted, self._noisy = free, evaluate.problem.stochastic
        rounded = second_order and start.simulated is not None and is_rounded(start.simulated)
        self._unseen = TUNING.rounding_of_a_loss if rounded else 0
        self._differences = TUNING.near_a_minimum if second_order else TUNING.from_afar
        if self._noisy or rounded:
            self._differences = TUNING.with_noise if self._noisy else TUNING.from_afar[:1]
        self._iterations = self._tries = 0
        self._trusted = True

    def descended(self) -> "Differenced":
        if self.best.ok and self.best.squares > 0 and self.free.any():
            minimise(self)
        return self

    def begin(self) -> float:
        return self._anew(TUNING.near_damping if self._second_order else TUNING.first_damping)

    def _anew(self, damping: float) -> float:
        """Measure the Jacobian, and give the radius of a step with this damping."""
        if not self._measure():
            return 0
        x, weights = self.best.x, damping**0.5 * self.scales
        goal = damped_step(self.space, x, *self._system(), weights, self.free)
        return float(np.linalg.norm((goal - x) * self.scales)) or float(self.best.squares**0.5)

    def _widths(self, x: Floats) -> Floats:
        sizes = np.ones(self.space.size) if self._noisy else magnitudes(self.space, x)
        return self._differences[0].share * sizes

    def _measure(self) -> bool:
        """False if the iterations are used up."""
        self._iterations, self._tries = self._iterations + 1, 0
        if self._iterations > self._stopping.iterations:
            self.converged = False
            return False
        evaluate, x, central = self._evaluate, self.best.x, self._differences[0].central
        self.jacobian_at, self._residuals = x, residuals(evaluate, self.best)
        jacobian = difference_jacobian(evaluate, self.best, self._widths(x), self._wanted, central)
        with np.errstate(over="ignore"):
            norms = np.linalg.norm(jacobian, axis=0)
        self.free = self._wanted & (norms > 0) & (norms < ASTRONOMICAL)
        self.jacobian = np.where(self.free, jacobian, 0)
        if self._second_order:  # a slope may vanish at the minimum, where the curvature does not
            norms = np.hypot(norms, np.sqrt(np.abs(self._second_order.matrix.diagonal())))
            self._second_order.learn(x, self._residuals, self.jacobian)
        self.scales = np.maximum(self.scales, np.where(self.free, norms, 0))
        return True

    def _system(self) -> tuple[Floats, Floats]:
        assert self.jacobian is not None
        plain = self._residuals, self.jacobian
        return self._second_order.system(*plain) if self._second_order else plain

    def surrogate(self) -> Surrogate | None:
        return plane(self.best.x, *self._system()) if self.free.any() else None

    @property
    def _tolerance(self) -> float:
        return max(self._stopping.tolerance, self._unseen) * self.best.squares

    @property
    def least_gain(self) -> float:
        """A Jacobian that is paid for gets one step, even in a rough descent."""
        if self._second_order and not self._tries:
            return min(self._tolerance, max(TUNING.last_step, self._unseen) * self.best.squares)
        return self._tolerance

    def steps(self, radii: Floats) -> list[Step]:
        while True:
            (step,) = super().steps(radii)
            move = np.abs(step.x - self.best.x)[self.space.real].max(initial=0)
            if move <= TUNING.longest_move:
                return [step]
            radii = np.minimum(radii, step.length) / 2**0.5

    def attempt(self, steps: list[Step]) -> Score:
        (step,), before = steps, self.best
        self._tries += 1
        near = self._second_order is not None
        score = self._with_next_differences(step) if near else self._evaluate.one(step.x)
        self._move = step.x - before.x
        if self._second_order and score.ok:
            assert self.jacobian is not None
            gain = before.squares - score.squares
            self._second_order.judge(self._move, self._residuals, self.jacobian, gain)
        self.best = score if score.squares < before.squares else before
        return score

    def _with_next_differences(self, step: Step) -> Score:
        """Those that follow if it gains go in the same round, or else run ahead on idle slots."""
        evaluate, x, promise = self._evaluate, step.x, step.gain / self.best.squares

        def with_differences(centre: Floats, central: bool) -> Floats:
            widths = self._widths(centre)
            return np.array([x, *difference_points(self.space, centre, widths, self.free, central)])

        if promise < TUNING.last_step:  # the standard errors will want both sides
            needed, likely = x[None], with_differences(self.jacobian_at, True)
        else:
            needed = with_differences(x, central := self._differences[0].central)
            likely = with_differences(x, central or promise < TUNING.likely_last_jacobian)
        with evaluate.ahead() as ahead:
            ahead.follow({"differences": lambda own: own(likely)})
            return evaluate(needed if evaluate.has_slots_for(len(needed)) else x[None])[0]

    def after_step(self, step: Step, ratio: float, radius: float) -> float:
        self._trusted, gain = ratio > TUNING.trusted_ratio, ratio * step.gain
        resolution = self._widths(self.jacobian_at)
        resolution *= TUNING.resolution_with_noise if self._noisy else 1
        resolution *= TUNING.resolution_if_foretold if self._trusted else 1
        if (np.abs(self._move) <= resolution).all() or max(gain, step.gain) <= self._tolerance:
            return self._finer()
        if gain <= 0:
            return radius
        # What a step missed of its promise is about what the next could gain.
        small = self._second_order and gain < TUNING.last_step * self.best.squares
        if gain <= self._tolerance or (small and gain * (ratio - 1) ** 2 < self._tolerance):
            return self._finer()
        return radius if self.best.squares > 0 and self._measure() else 0

    def sharpen(self, step: Step) -> float:
        if (self.free & ~self.space.real).any():  # rounding may be what spoils the step
            self.free = self.free & self.space.real
            return step.radius
        return self._finer()

    def _finer(self) -> float:
        if len(self._differences) == 1 or (self._second_order and self._trusted):
            return 0
        self._differences = self._differences[1:]
        return self._anew(TUNING.near_damping)
