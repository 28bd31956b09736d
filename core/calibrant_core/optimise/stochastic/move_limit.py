"""How far a stochastic search trusts its surface, in the coordinates of its design region."""

import math
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.optimise.stochastic.iterate import Iterate
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    longest: float = 2.0
    least: float = 0.1
    """A typical run is 1 away."""
    turning: tuple[float, float] = heuristic((0.7, 1.5), off=(1e9, 1e9))
    """The radius after a move that turned back, in lengths of that move; and the factor on it after
    one that went on. A surface that is refitted each round would otherwise swing for ever."""
    distrust: float = heuristic(0.5, off=0)
    """The weight of the error that a move is expected to bring."""
    usual_move: float = 0.25
    """An error after a much shorter move than this is not all that move's."""
    memory: float = 0.6
    """The weight of the rounds before, in that expectation."""


TUNING = Tuning()


class MoveLimit:
    def __init__(self) -> None:
        self.longest = self.radius = TUNING.longest
        self._errors = self._squared_moves = 0.0
        self._move: Floats | None = None

    @property
    def damping(self) -> float:
        """What the surface's error has added to the loss, for a move's squared length."""
        return TUNING.distrust * max(self._errors, 0) / (self._squared_moves + TUNING.usual_move**2)

    def after_move(self, move: Floats, metric: Floats) -> None:
        """It shrinks when a move turns back, and grows when one goes on [kesten1958]."""
        (shrinking, growth), now = TUNING.turning, metric @ move
        turned = self._move is not None and now @ (metric @ self._move) < 0
        radius = shrinking * float(np.linalg.norm(now)) if turned else growth * self.radius
        self.radius, self._move = min(max(radius, TUNING.least), self.longest), move

    def after_repeats(self, foretold: Iterate, found: Floats, fitted: Floats, runs: int) -> None:
        """The last move of all is never run, so each allows for how wrong the earlier ones were.

        `found` are the residuals of so many runs at a move's end, and `fitted` the surface's there.
        """
        by_chance = foretold.noise / runs + foretold.prediction_variance
        error = float(((found - fitted) ** 2).sum()) - by_chance
        # With all its products, a surface errs too little to be told from chance.
        if math.isfinite(error) and not foretold.surface.basis.is_complete:
            # Errors from afar, which are larger than the whole loss here, say nothing of it.
            self._errors = min(TUNING.memory * self._errors + error, float(found @ found))
            self._squared_moves = TUNING.memory * self._squared_moves + foretold.moved**2
