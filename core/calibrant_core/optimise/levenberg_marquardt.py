"""Levenberg-Marquardt on the vector of residuals r.

Each step s minimises |r + Js|² + λ |Ds|² within the bounds and constraints. D holds the norms of
the Jacobian's columns [more1978]. With ρ the actual gain over the predicted one, λ is multiplied by
max(0.1, 1 − (2ρ − 1)³) after a success, and by a factor that doubles after each failure
[nielsen1999].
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
from calibrant_core.optimise.moves import neighbours
from calibrant_core.parameters.step_sizes import magnitudes


class _Differences(NamedTuple):
    share: float
    """Of a parameter's size for a deterministic model, and of its range otherwise."""
    central: bool = False


# Each is taken when the one before has no more to give. 1e-4 survives a solver's rounding.
_SMOOTH: tuple[_Differences, ...] = (_Differences(1e-4), _Differences(1e-7))
_NOISY = tuple(_Differences(share, central=True) for share in (0.08, 0.02, 0.005))
_NEAR_A_MINIMUM = (_Differences(FINE_STEP), _Differences(FINE_STEP, True), _Differences(1e-4))
_FIRST_DAMPING, _NEAR_DAMPING = 1e-3, 1e-5
"""From afar, and near a minimum. There, damping only slows the directions that the data barely
see."""
_LIKELY_LAST_SLOPES, _LAST_STEP = 1e-4, 1e-7
"""Shares of the loss. After a step that promises less than the first, the next slopes are often
the last. One that gains less than the second, and as foretold, needs none after it."""
_ROUNDING_OF_A_LOSS = 1e-6
"""As a share of it, if the outputs are rounded. A smaller gain could not be seen."""
_ROUGH_TOLERANCE = 1e-4
"""For the fit at a neighbouring integer, which only has to show whether that is better."""
_LONGEST_MOVE = 0.3
"""As a share of a range. A longer step tends to land where the model is flat, or fails."""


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
) -> "LevenbergMarquardt":
    """Descend, then try each neighbouring integer and category with the reals fitted anew."""
    space = evaluate.problem.space

    def refit(x: Floats, own: Evaluate, _: Generator) -> LevenbergMarquardt:
        rough = replace(stopping, tolerance=max(stopping.tolerance, _ROUGH_TOLERANCE))
        return LevenbergMarquardt(own, own.one(x), space.real, rough).run()

    free = ~space.categorical
    descent = LevenbergMarquardt(evaluate, start, free, stopping, second_order).run()
    while descent.best.ok and len(others := neighbours(space, descent.best.x)):
        try:
            challenger = min(evaluate.all_in_lockstep([partial(refit, x) for x in others], rng))
        except Stop as stop:
            if stop.reason != "no_new_points":
                raise
            break
        if not beats(challenger.best, descent.best, stopping.tolerance):
            break
        descent = LevenbergMarquardt(evaluate, challenger.best, free, stopping).run()
    return descent


class LevenbergMarquardt:
    """One run downhill from one start, moving the `free` parameters."""

    def __init__(
        self,
        evaluate: Evaluate,
        start: Score,
        free: Mask,
        stopping: Stopping,
        second_order: SecondOrder | None = None,
    ):
        """With a `second_order`, it finishes a descent that is already near its minimum."""
        self.best = start
        self.jacobian: Floats | None = None
        self.slopes_at = start.x
        """Where the `jacobian` was measured."""
        self._second_order = second_order
        self._gain = 0.0
        self._differences = _SMOOTH[0]
        self._trusted = True
        """The last step gained about what the slopes foretold."""
        self.converged = False
        self._evaluate = evaluate
        self._space = evaluate.problem.space
        self._noisy = evaluate.problem.stochastic
        self._free = free
        self._stopping = stopping
        self._rounded = bool(
            second_order and start.simulated is not None and is_rounded(start.simulated)
        )
        self._scales = np.zeros(self._space.size)
        self._damping = _NEAR_DAMPING if second_order else _FIRST_DAMPING

    def __lt__(self, other: "LevenbergMarquardt") -> bool:
        return self.best < other.best

    def run(self) -> "LevenbergMarquardt":
        kinds = _NOISY if self._noisy else _NEAR_A_MINIMUM if self._second_order else _SMOOTH
        kinds = _SMOOTH[:1] if self._rounded else kinds
        for _ in range(self._stopping.iterations):
            if not (kinds and self.best.ok and self.best.squares > 0 and self._free.any()):
                self.converged = True
                break
            self._differences = kinds[0]
            self.slopes_at, steps = self.best.x, self._steps(self.best.x)
            self.jacobian = jacobian = difference_jacobian(
                self._evaluate, self.best, steps, self._free, kinds[0].central
            )
            if not self._advance(jacobian, steps / 10 if self._noisy else steps):
                kinds = () if self._second_order and self._trusted else kinds[1:]
                self._damping = min(self._damping, 1e-6)
        return self

    def _steps(self, x: Floats) -> Floats:
        sizes = np.ones(self._space.size) if self._noisy else magnitudes(self._space, x)
        return self._differences.share * sizes

    def _tried(self, x: Floats, promise: float) -> Score:
        """The differences that follow if it gains go with it, or else run ahead on idle slots."""
        evaluate, space = self._evaluate, self._space
        if not self._second_order:
            return evaluate.one(x)
        x = space.snap(x[None])[0]

        def with_differences(centre: Floats, central: bool) -> Floats:
            points = difference_points(space, centre, self._steps(centre), self._free, central)
            return np.array([x, *points])

        if promise < _LAST_STEP:  # the standard errors will want both sides
            needed, likely = x[None], with_differences(self.slopes_at, True)
        else:
            needed = with_differences(x, central := self._differences.central)
            likely = with_differences(x, central or promise < _LIKELY_LAST_SLOPES)
        with evaluate.ahead() as ahead:
            ahead.follow({"differences": lambda own: own(likely)})
            return evaluate(needed if evaluate.has_slots_for(len(needed)) else x[None])[0]

    def _advance(self, jacobian: Floats, resolution: Floats) -> bool:
        """Take one step downhill. False when these slopes have no more to give."""
        with np.errstate(over="ignore"):
            norms = np.linalg.norm(jacobian, axis=0)
        free = self._free & (norms > 0) & (norms < 1e150)
        jacobian = np.where(free, jacobian, 0)
        if self._second_order:  # a slope may vanish at the minimum, where the curvature does not
            norms = np.hypot(norms, np.sqrt(np.abs(self._second_order.matrix.diagonal())))
        # Moré's scaling. Its memory fades, or a wild start would pin a parameter for good.
        self._scales = np.maximum(self._scales / 2, np.where(free, norms, 0))
        here, x = residuals(self._evaluate, self.best), self.best.x
        unseen = _ROUNDING_OF_A_LOSS * self._rounded
        floor = max(self._stopping.tolerance, unseen) * self.best.squares
        growth, second_order, plain = 2.0, self._second_order, (here, jacobian)
        if second_order:
            second_order.learn(x, *plain)
        while self._damping < 1e16:
            here, jacobian = second_order.system(*plain) if second_order else plain
            damping = np.sqrt(self._damping) * self._scales
            move = damped_step(self._space, x, here, jacobian, damping, free) - x
            if np.abs(move[self._space.real]).max(initial=0) > _LONGEST_MOVE:
                self._damping *= 2
                continue
            change = jacobian @ move
            predicted = -float(change @ (2 * here + change))
            # Slopes that are paid for get one step, even in a rough descent.
            worth_a_run = predicted > max(_LAST_STEP, unseen) * self.best.squares
            is_owed = second_order and growth == 2 and worth_a_run
            if predicted <= floor and not is_owed:
                if (free & ~self._space.real).any():  # rounding may be what spoils the step
                    free &= self._space.real
                    continue
                return False
            challenger = self._tried(x + move, predicted / self.best.squares)
            gain = self.best.squares - challenger.squares
            self._trusted = gain > predicted / 4
            if second_order and challenger.ok:
                second_order.judge(move, *plain, gain)
            if gain > 0:
                self.best = challenger
                agreement = min(gain / predicted, 1)
                self._damping = max(self._damping * max(0.1, 1 - (2 * agreement - 1) ** 3), 1e-24)
                tiny = (np.abs(move) <= resolution * (1e-4 if agreement > 0.25 else 1)).all()
                # At the rate at which the gains fall, the next would not be worth its Jacobian.
                spent = second_order and gain**2 < floor * self._gain and agreement > 0.8
                if second_order and gain < _LAST_STEP * self.best.squares:
                    spent = spent or gain * (gain / predicted - 1) ** 2 < floor
                self._gain = gain
                return gain > floor and not (tiny or spent)
            if (np.abs(move) <= resolution).all():
                return False
            self._damping, growth = self._damping * growth, growth * 2
        return False
