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
from calibrant_core.numerics.finite_differences import residuals
from calibrant_core.numerics.second_order import SecondOrder
from calibrant_core.optimise.deterministic.trust_region import ENOUGH, TrustRegion
from calibrant_core.optimise.levenberg_marquardt import LevenbergMarquardt, Stopping
from calibrant_core.runs import SEARCH_STREAM

SAME_LOSS, _NEAR = 1.005, 0.05
"""Two descents agree if their losses are within this ratio, since each stops a little short; and
one has reached a known minimum if it is also this near, as a share of each range."""
_NONLINEARITY = 0.5
"""If a minimum's Jacobian explains the way to a point but for this share, no other lies between."""
_HOPELESS = 0.03
"""A descent is near a worse minimum if its whole steps promise this share of its lag, or less."""
_FADING = (0.03, ENOUGH)
"""The shares of the loss that a descent's last two steps promise, at most, near its end."""
_BENT = 0.05
"""Past this `bending`, one Gauss-Newton step would leave more than a millionth of the loss."""
_ROUGH = Stopping(tolerance=1e-3)
"""Only the best minimum is worth a full polish."""


@dataclass(frozen=True, eq=False)
class Minimum:
    score: Score
    residuals: Floats
    jacobian: Floats | None = None
    second_order: Floats | None = None

    def __lt__(self, other: "Minimum") -> bool:
        return self.score < other.score

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.pinv(np.asarray(self.jacobian), 1e-9)

    def attracts(self, x: Floats, at_x: Floats) -> bool:
        if self.jacobian is None:
            return False
        step, change = x - self.score.x, at_x - self.residuals
        misses = (self._inverse @ change - step, step), (self.jacobian @ step - change, change)
        return all(np.linalg.norm(a) < _NONLINEARITY * np.linalg.norm(b) for a, b in misses)


class Minima:
    """Where the descents so far have ended."""

    def __init__(self, evaluate: Evaluate, start: Score):
        self.ends: list[Minimum] = []
        objective = evaluate.problem.objective
        size = objective.squares(objective.loss(objective.raw_observed * 1.001))
        self.negligible = 1e-12 * min(start.squares, size * 1e4 or np.inf)

    @property
    def lowest(self) -> float:
        return min((end.score.squares for end in self.ends), default=np.inf)

    def descend(self, start: Score, width: int, evaluate: Evaluate, rng: Generator) -> Minimum:
        def leads_nowhere(descent: TrustRegion) -> bool:
            here = descent.best
            return bool(
                here.squares <= self.negligible
                or max(descent.promises) < _HOPELESS * (here.squares - self.lowest)
                or self._is_ready_for_slopes(descent)
                or self._joined(here, evaluate)
                or self._crawls(descent.losses, len(here.x), width)
            )

        if joined := self._joined(start, evaluate):
            return joined
        descent = TrustRegion(evaluate, warmed_up(evaluate, start, rng, width), rng, width)
        end = descent.run(leads_nowhere).best
        if end.squares * SAME_LOSS >= self.lowest:
            return self._joined(end, evaluate) or Minimum(end, residuals(evaluate, end))
        # Exact slopes may find a way on, down a valley too narrow for the interpolation.
        second_order, real = SecondOrder(descent.second_order()), evaluate.problem.space.real
        polish = LevenbergMarquardt(evaluate, end, real, _ROUGH, second_order).run()
        return Minimum(
            polish.best, residuals(evaluate, polish.best), polish.jacobian, second_order.matrix
        )

    def _is_ready_for_slopes(self, descent: TrustRegion) -> bool:
        """A new lowest minimum gets exact slopes anyway, so stale ones are not worth renewing.

        That is so only if the residuals are small enough for slopes alone to finish quickly.
        """
        loss = descent.best.squares
        fading = all(p < share * loss for p, share in zip(descent.promises, _FADING, strict=True))
        return fading and loss * SAME_LOSS < self.lowest and descent.bending() < _BENT

    def _joined(self, here: Score, evaluate: Evaluate) -> Minimum | None:
        """The known minimum that a descent is bound for. The lowest must be hit more exactly."""
        lower = [end for end in dict.fromkeys(self.ends) if end.score.squares <= here.squares]
        for end in sorted(lower):
            leeway = SAME_LOSS if end.score.squares <= self.lowest * SAME_LOSS else 1.1
            near = np.abs(end.score.x - here.x).max() < _NEAR
            if (near and here.squares <= end.score.squares * leeway) or end.attracts(
                here.x, residuals(evaluate, here)
            ):
                return end
        return None

    def _crawls(self, losses: list[float], size: int, width: int) -> bool:
        """It gains little, or would still be behind the best after eight more such stretches."""
        window = max(2 * size + 10, 5 * width)
        if len(losses) <= window + size:
            return False
        pace = np.log(losses[-window] / losses[-1])
        lowest = max(self.lowest, self.negligible, 1e-300)
        return bool(pace < 0.01 or 8 * pace < np.log(losses[-1]) - np.log(lowest))


def warmed_up(evaluate: Evaluate, start: Score, rng: Generator, batch: int) -> Score:
    """Far from the data, a likelihood that can blame its noise is too flat to steer by.

    So plain squares lead, until the model explains half of the variation.
    """
    problem = evaluate.problem
    if not (problem.objective.likelihood and problem.objective.likelihood.is_flexible):
        return start
    plain = problem.objective.as_plain_squares()
    enough = plain.loss_of_a_constant / 2
    if start.simulated is None or plain.loss(start.simulated) < enough:
        return start
    own = evaluate.using(
        replace(problem, objective=plain), Leaderboard(), len(evaluate.seeds), SEARCH_STREAM
    )
    descent = TrustRegion(own, own.one(start.x), rng, batch)
    most = 10 * (problem.space.size + 2)
    descent.run(lambda _: descent.best.squares < enough or len(descent.losses) > most)
    return min(start, evaluate.one(descent.best.x))
