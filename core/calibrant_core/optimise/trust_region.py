"""The local solver for a sum of squares: Gauss-Newton in a trust region [nocedal2006].

With m a local model of the residuals and D a diagonal scaling, each step solves

    minimise |m(s)|²    subject to    |Ds| ≤ radius,

and the radius follows the ratio of the actual gain to the predicted one. A poor ratio may be the
model's fault and not the radius's, so the model may then spend runs on improving itself. So it may
when it promises too little, before the descent ends [conn2009].

The searches differ only in their `LocalModel`: interpolation, differences, or a fixed Jacobian.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.scores import Score
from calibrant_core.numerics.trust_region_step import Surrogate, lowest_point
from calibrant_core.parameters.space import Space

S = TypeVar("S", bound=Score)


@dataclass(frozen=True)
class Tuning:
    good_ratio: float = 0.7
    """Of the actual gain to the predicted one. Above it the radius grows [nocedal2006]."""
    poor_ratio: float = 0.1
    """Below it the radius shrinks [nocedal2006]."""
    growth: float = 2.5
    """The radius after a good step, in lengths of that step."""
    most_slack: float = 4
    """After a poor step, the radius is at most this many times smaller for its being short."""
    held_back: float = 0.8
    """A step of this share of the radius might have gone further."""
    radii: tuple[float, ...] = (1, 0.4, 2.5, 0.15)
    """Multiples of the radius, for the steps that are tried at once where there are slots."""


TUNING = Tuning()
_ROUNDING = 1e-9


class Step(NamedTuple):
    x: Floats
    gain: float
    """In the sum of squares, as the model predicts it."""
    length: float
    """|Ds|."""
    radius: float


class LocalModel(ABC, Generic[S]):
    """The residuals about the best point so far. It makes all the runs of its descent."""

    width = 1
    """The number of steps that are tried at once."""

    def __init__(self, space: Space, start: S, free: Mask):
        self.space, self.best, self.free = space, start, free
        self.scales: Floats = np.ones(space.size)
        """The diagonal of D."""

    @abstractmethod
    def begin(self) -> float:
        """Gives the first radius."""

    def surrogate(self) -> Surrogate | None:
        """What `steps` minimises. None if no run says anything of the neighbourhood."""
        return None

    @property
    @abstractmethod
    def least_gain(self) -> float:
        """That a step must promise, to be worth a run."""

    @abstractmethod
    def attempt(self, steps: list[Step]) -> S:
        """Run them, and move `best` if one is better. Gives the first one's score."""

    @abstractmethod
    def after_step(self, step: Step, ratio: float, radius: float) -> float:
        """Gives the radius to go on with, or 0 to end. `radius` is the usual rule's."""

    def sharpen(self, step: Step) -> float:
        """No step is worth a run. Gives the radius to go on with if it can do better, or 0."""
        return 0

    def steps(self, radii: Floats) -> list[Step]:
        x, found = self.best.x, []
        if (model := self.surrogate()) is None:
            return [Step(x, 0, 0, radii[0])]
        here = model(x)[0]
        for radius in radii.tolist():
            goal = lowest_point(self.space, model, x, np.diag(self.scales), radius, self.free)
            there, length = model(goal)[0], np.linalg.norm((goal - x) * self.scales)
            found.append(Step(goal, float((here - there) @ (here + there)), float(length), radius))
        return found


def is_held_back(step: Step, squares: float) -> bool:
    return step.length > TUNING.held_back * step.radius and step.gain > _ROUNDING * squares


def minimise(model: LocalModel[S], give_up: Callable[[], bool] = lambda: False) -> S:
    radius = model.begin()
    while radius > 0 and model.best.squares > 0 and not give_up():
        before = model.best.squares
        steps = model.steps(radius * np.array(TUNING.radii[: model.width], float))
        step = steps[0]
        if step.gain <= model.least_gain and not is_held_back(step, before):
            radius = 0 if give_up() else model.sharpen(step)
            continue
        ratio = (before - model.attempt(steps).squares) / step.gain
        if ratio > TUNING.good_ratio:
            radius = max(step.radius / 2, TUNING.growth * step.length)
        elif ratio > TUNING.poor_ratio:
            radius = max(step.radius / 2, step.length)
        else:
            radius = min(step.radius, max(step.length, step.radius / TUNING.most_slack)) / 2
        radius = model.after_step(step, ratio, radius)
    return model.best
