"""One descent from one start, and the tests that end it early.

Its path depends on its start and its generator alone. The known minima only say where it stops, so
it can be run ahead of its turn.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Leaderboard, Score
from calibrant_core.numerics.second_order import SecondOrder
from calibrant_core.optimise.deterministic.interpolated import Interpolated
from calibrant_core.optimise.differenced import Differenced, Stopping
from calibrant_core.optimise.multistart import Minima, Minimum
from calibrant_core.optimise.trust_region import minimise
from calibrant_core.runs import SEARCH_STREAM
from calibrant_core.targets.objective import Objective
from calibrant_core.tuning import PerParameter, heuristic


@dataclass(frozen=True)
class Tuning:
    nonlinearity: float = heuristic(0.5, off=0)
    """If a minimum's Jacobian explains the way to a point but for this share, no other minimum
    lies between them."""
    hopeless: float = heuristic(0.03, off=0)
    """A descent ends if its steps promise less than this share of what it lacks to the best."""
    fading: tuple[float, float] = heuristic((0.03, 2e-4), off=(0, 0))
    """The shares of the loss that a descent's last two steps promise, at most, near its end."""
    most_bending: float = 0.05
    """Past this, one Gauss-Newton step would leave more than a millionth of the loss."""
    rough_tolerance: float = 1e-3
    """Only the best minimum is worth a full polish."""
    stretch: int = 10
    stretch_in_rounds: int = 5
    """A descent's pace is judged over these runs and two for each parameter, or these rounds."""
    slowest_pace: float = heuristic(0.01, off=0)
    """It ends if the log of its loss falls by less in one such stretch."""
    negligible_miss: float = 1e-7
    """A fit is exact if it misses every target by about this share."""
    warm_up: PerParameter = heuristic(PerParameter(10, 20), off=PerParameter(0, 0))
    """The most runs for which plain squares lead, in place of a flexible likelihood."""


TUNING = Tuning()
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Basin(Minimum):
    """A minimum, with the Jacobian there if it was worth measuring."""

    objective: Objective
    jacobian: Floats | None = None
    second_order: Floats | None = None

    @cached_property
    def residuals(self) -> Floats:
        assert self.score.simulated is not None
        return self.objective.residuals(self.score.simulated)

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.pinv(np.asarray(self.jacobian), 1e-9)

    def attracts(self, here: Score) -> bool:
        if self.jacobian is None or here.simulated is None:
            return False
        step = here.x - self.score.x
        change = self.objective.residuals(here.simulated) - self.residuals
        misses = (self._inverse @ change - step, step), (self.jacobian @ step - change, change)
        return all(np.linalg.norm(a) < TUNING.nonlinearity * np.linalg.norm(b) for a, b in misses)


def no_basins(objective: Objective, start: Score) -> Minima[Basin]:
    nudged = objective.squares(objective.loss(objective.raw_observed * (1 + _NUDGE)))
    exact = nudged * (TUNING.negligible_miss / _NUDGE) ** 2
    return Minima(min(1e-12 * start.squares, exact or np.inf))


def descend(
    minima: Minima[Basin], width: int, x: Floats, evaluate: Evaluate, rng: Generator
) -> Basin:
    """`width` is the number of runs in one of its rounds."""
    objective, start = evaluate.problem.objective, evaluate.one(x)
    if joined := minima.joined(start):
        return joined
    descent = Interpolated(evaluate, _warmed_up(evaluate, start, rng, width), rng, width)

    def leads_nowhere() -> bool:
        here = descent.best
        return bool(
            here.squares <= minima.negligible
            or max(descent.promises) < TUNING.hopeless * (here.squares - minima.least_squares)
            or _is_ready_for_differences(descent, minima)
            or minima.joined(here)
            or _crawls(descent.losses, len(x), width)
        )

    end = minimise(descent, leads_nowhere)
    if not minima.is_record(end):
        return minima.joined(end) or Basin(end, objective)
    # An exact Jacobian may find a way on, down a valley too narrow for the interpolation.
    second_order, real = SecondOrder(descent.second_order()), evaluate.problem.space.real
    rough = Stopping(TUNING.rough_tolerance)
    polish = Differenced(evaluate, end, real, rough, second_order).descended()
    return Basin(polish.best, objective, polish.jacobian, second_order.matrix)


def _warmed_up(evaluate: Evaluate, start: Score, rng: Generator, width: int) -> Score:
    """Far from the data, a likelihood that can blame its noise is a poor guide. So plain squares
    lead, until the model explains half of the variation."""
    problem, most = evaluate.problem, TUNING.warm_up(len(start.x))
    if not (most and problem.objective.likelihood and problem.objective.likelihood.is_flexible):
        return start
    plain = problem.objective.as_plain_squares()
    enough = plain.loss_of_a_constant / 2
    if start.simulated is None or plain.loss(start.simulated) < enough:
        return start
    own = evaluate.using(
        replace(problem, objective=plain), Leaderboard(), len(evaluate.seeds), SEARCH_STREAM
    )
    descent = Interpolated(own, own.one(start.x), rng, width)
    minimise(descent, lambda: descent.best.squares < enough or len(descent.losses) > most)
    return min(start, evaluate.one(descent.best.x))


def _is_ready_for_differences(descent: Interpolated, minima: Minima[Basin]) -> bool:
    """A new lowest minimum gets an exact Jacobian anyway, so a stale one is not worth renewing.

    That is so only if the residuals are small enough for Gauss-Newton to finish quickly.
    """
    loss, promises = descent.best.squares, zip(descent.promises, TUNING.fading, strict=True)
    fading = all(promise < share * loss for promise, share in promises)
    return fading and minima.is_record(descent.best) and descent.bending() < TUNING.most_bending


def _crawls(losses: list[float], size: int, width: int) -> bool:
    stretch = max(2 * size + TUNING.stretch, TUNING.stretch_in_rounds * width)
    if len(losses) <= stretch + size:
        return False
    return bool(np.log(losses[-stretch] / losses[-1]) < TUNING.slowest_pace)
