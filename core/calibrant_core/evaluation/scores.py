"""A point with its loss, and the best points of a search."""

import math
from bisect import insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from calibrant_core.arrays import Floats
from calibrant_core.parameters.space import Parameters, Space

LEADERS = 5
"""The points that fresh seeds choose among. More would leave each too few runs."""


@dataclass(frozen=True, slots=True, eq=False)
class Score:
    """Sorts by loss. A point that failed or breaks a constraint has an infinite one."""

    x: Floats
    parameters: Parameters
    loss: float = math.inf
    simulated: Floats | None = None
    """The mean over the replications of each simulated value."""
    loss_se: float | None = None
    violation: float = 0
    """By how much it breaks a condition that only a run can show."""
    squares: float = math.inf
    """What its residuals' squares add up to: the loss, or a rising function of it."""

    @property
    def ok(self) -> bool:
        return self.loss < math.inf

    def __lt__(self, other: "Score") -> bool:
        return self.loss < other.loss

    def summary(self, space: Space) -> dict[str, Any]:
        point = {"parameters": space.gathered(self.parameters)}
        point |= {"scalars": space.completed(self.parameters)} if space.vectors else {}
        return point | {"loss": self.loss, "loss_se": self.loss_se}


def beats(challenger: Score, holder: Score, min_gain: float) -> bool:
    """Whether it gains at least this share of the loss, which may be negative."""
    if not (challenger.ok and holder.ok):
        return challenger.ok
    return challenger.loss + min_gain * abs(challenger.loss) < holder.loss


History = list[dict[str, Any]]


class Leaderboard:
    def __init__(
        self,
        goal: float | None = None,
        announce: Callable[[Score, History], None] | None = None,
        history: History | None = None,
    ):
        self.leaders: list[Score] = []
        self._earlier = history or []
        self.history = list(self._earlier)
        self.points = 0
        self.without_loss = 0
        self.why_no_loss: str | None = None
        self._goal = goal
        self._announce = announce

    @property
    def best(self) -> Score | None:
        return self.leaders[0] if self.leaders else None

    @property
    def goal_met(self) -> bool:
        return self._goal is not None and self.best is not None and self.best.loss <= self._goal

    def anew(self) -> "Leaderboard":
        return Leaderboard(self._goal, self._announce, self._earlier)

    def begin_again(self) -> None:
        """For a method whose loss changes its meaning."""
        self.leaders, self.history = [], []

    def record(self, scores: Sequence[Score], runs: int) -> None:
        self.points += len(scores)
        for score in scores:
            leads = score.ok and (len(self.leaders) < LEADERS or score < self.leaders[-1])
            if leads and all(score.parameters != other.parameters for other in self.leaders):
                insort(self.leaders, score)
                del self.leaders[LEADERS:]
        if self.best and (not self.history or self.best.loss < self.history[-1]["loss"]):
            self.history.append({"runs": runs, "loss": self.best.loss})
            if self._announce:
                self._announce(self.best, self.history)
