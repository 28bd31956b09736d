"""Random hill climbing with an adaptive step: stage 2 of [taymaz1993].

It tries x + μu for random unit vectors u, and moves if the loss falls by a set share.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.scores import Score, beats
from calibrant_core.formats.validation import Count, Fraction, Whole
from calibrant_core.methods.base import Batch, Search
from calibrant_core.optimise.moves import hop, on_sphere
from calibrant_core.optimise.multistart import Minimum, Multistart, random_starts, restarts_of
from calibrant_core.parameters.space import Space
from calibrant_core.problem import Problem
from calibrant_core.result_types import Point
from calibrant_core.tuning import PerParameter

__all__ = ["Climb", "Climbs", "HillClimb", "hill_climb"]


@dataclass(frozen=True)
class Tuning:
    hop_chance: float = 0.3
    """That a try also moves an integer or a category. Most should not, or the reals could not
    settle."""
    failures: PerParameter = PerParameter(2, 8)
    """The default of the option."""


TUNING = Tuning()


class HillClimb(Search):
    """For any loss and any kind of parameter, when the start is already a fair guess."""

    batch: Batch = 4
    """How many directions are tried at once. With 1 it is the paper's algorithm."""
    step: Annotated[float, Field(gt=0, le=1)] = 0.2
    """The first step, as a share of each parameter's range."""
    min_step: Fraction = 1e-4
    """The step at which a climb ends."""
    failures: Count | None = None
    """The step shrinks after this many directions fail. Left out, it is 8, and 2 more for each
    parameter."""
    successes: Count = 2
    """The step grows after this many moves in a row succeed."""
    shrink: Fraction = 0.5
    """The factor by which the step shrinks."""
    grow: Annotated[float, Field(ge=1)] = 2.0
    """The factor by which the step grows."""
    min_gain: Annotated[float, Field(ge=0)] = 1e-4
    """The share of the loss that a move must gain. The paper has 0.01."""
    restarts: Whole | None = None
    """How many further climbs start from random points. Left out, they go on while a given budget
    lasts."""

    def typical_points(self, problem: Problem) -> int:
        budget = problem.spec.budget.runs if self.restarts is None else None
        return budget or super().typical_points(problem) * (1 + (self.restarts or 0))


class Climbs(TypedDict):
    climbs: list[Point]
    """Where each climb began and ended."""


class StepSize:
    """The paper's μ. It shrinks after mf directions fail, and grows after ms moves succeed."""

    def __init__(self, options: HillClimb, dimensions: int):
        self.size = options.step
        self._options = options
        self._patience = options.failures or TUNING.failures(dimensions)
        self._failures = self._successes = 0

    @property
    def exhausted(self) -> bool:
        return self.size < self._options.min_step

    def record(self, improved: bool) -> None:
        self._successes = self._successes + 1 if improved else 0
        self._failures = 0 if improved else self._failures + self._options.batch
        if self._successes >= self._options.successes:
            self.size, self._successes = min(self.size * self._options.grow, 1), 0
        if self._failures >= self._patience:
            self.size, self._failures = self.size * self._options.shrink, 0


def hill_climb(problem: Problem, evaluate: Evaluate, rng: Generator, options: HillClimb) -> Outcome:
    def climb(start: Floats, own: Evaluate, own_rng: Generator) -> Minimum:
        return Minimum(Climb(problem.space, own.one(start), options).run(own, own_rng))

    starts, reason = random_starts(problem, options.batch), "converged"
    multistart = Multistart(starts, climb, restarts_of(problem, options.restarts))
    try:
        multistart.run(evaluate, rng)
    except Stop as stop:
        reason = stop.reason
    peaks = [end.score for end in multistart.minima.ends]
    details = {"climbs": [{"parameters": peak.parameters, "loss": peak.loss} for peak in peaks]}
    minima = [peak for peak in peaks if peak.ok]
    return Outcome(stop_reason=reason, settled=bool(peaks), details=details, minima=minima)


class Climb:
    """One climb, which keeps its best point should the budget end it."""

    def __init__(self, space: Space, start: Score, options: HillClimb):
        self.best = start
        self._space, self._options = space, options
        self._step = StepSize(options, space.size)

    @property
    def settled(self) -> bool:
        return self._step.exhausted

    def run(self, evaluate: Evaluate, rng: Generator) -> Score:
        step, options = self._step, self._options
        while not step.exhausted:
            xs = _around(self._space, self.best.x, step.size, options.batch, rng)
            challenger = min(evaluate(xs))
            improved = beats(challenger, self.best, options.min_gain)
            self.best = challenger if improved else self.best
            step.record(improved)
        return self.best


def _around(space: Space, x: Floats, radius: float, count: int, rng: Generator) -> Floats:
    xs = on_sphere(space, x, radius, count, rng)
    if len(discrete := np.flatnonzero(~space.real)):
        hopping = rng.random(count) < (TUNING.hop_chance if space.real.any() else 1)
        chosen = np.arange(space.size) == rng.choice(discrete, count)[:, None]
        xs = hop(space, xs, chosen & hopping[:, None], rng)
    return space.repair(xs, x)
