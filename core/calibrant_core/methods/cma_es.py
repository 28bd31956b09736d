"""The covariance matrix adaptation evolution strategy [hansen2016], from the `cmaes` library.

Each generation is drawn from a normal distribution, whose mean and covariance then move towards its
best points. Every restart doubles the population [auger2005].
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.random import Generator
from pydantic import Field

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.scores import Score, beats
from calibrant_core.formats.validation import Count, Whole
from calibrant_core.methods.base import Search
from calibrant_core.optimise.moves import neighbours
from calibrant_core.problem import Problem
from calibrant_core.runs import Width

_LARGEST_POPULATION = 100_000
_NEAR_A_BOUND = 1e-3


class CmaEs(Search):
    """For any loss over real parameters, however badly they are scaled or tied together."""

    population: Annotated[Count, Field(ge=4, le=_LARGEST_POPULATION)] | None = None
    """The points in a generation, which double at each restart. Left out, it is 4 + 3
    ln(parameters), or twice that with integers or categories."""
    sigma: Annotated[float, Field(gt=0, le=1)] = 0.25
    """The first step, as a share of each parameter's range."""
    min_gain: Annotated[float, Field(ge=0)] | None = None
    """It stops when the median loss no longer gains this share. Left out, that is 1e-6, or 1e-3 for
    a stochastic model."""
    restarts: Whole | None = None
    """How many further searches start from random points. Left out, they go on while a given budget
    lasts."""

    def population_for(self, problem: Problem) -> int:
        usual = 4 + int(3 * math.log(problem.space.size))
        # Whole steps hide small moves, so they need more tries to be seen.
        usual *= 1 if problem.space.real.all() else 2
        return self.population or max(usual, self.batch // self.replications(problem))

    def width(self, problem: Problem) -> Width:
        runs = self.population_for(problem) * self.replications(problem)
        return Width(runs, self.population is None)


def cma_es(problem: Problem, evaluate: Evaluate, rng: Generator, options: CmaEs) -> Outcome:
    budget, restarts = problem.spec.budget, options.restarts
    if restarts is None and budget.runs is None and budget.time is None:
        restarts = 0
    ends: list[Score] = []
    start, population, reason = problem.start, options.population_for(problem), "converged"
    try:
        while restarts is None or len(ends) <= restarts:
            ends.append(_with_neighbours(start, population, evaluate, rng, options))
            start = problem.space.sample(1, rng)[0]
            population = min(2 * population, _LARGEST_POPULATION)
    except Stop as stop:
        reason = stop.reason
    return Outcome(stop_reason=reason, settled=bool(ends)).with_minima(ends)


def _with_neighbours(
    start: Floats, population: int, evaluate: Evaluate, rng: Generator, options: CmaEs
) -> Score:
    """A narrow search no longer changes an integer or a category, so those are tried by hand."""
    best = _evolve(start, options.sigma, population, evaluate, rng, options)
    while len(others := neighbours(evaluate.problem.space, best.x)):
        challenger = min(evaluate(others))
        if not challenger < best:
            break
        best = min(challenger, _evolve(challenger.x, 0.02, population, evaluate, rng, options))
    return best


def _evolve(
    start: Floats, sigma: float, population: int, evaluate: Evaluate, rng: Generator, options: CmaEs
) -> Score:
    from cmaes import CMA  # it loads SciPy's statistics, which no other job should wait for

    problem, space = evaluate.problem, evaluate.problem.space
    min_gain = (
        (1e-3 if problem.stochastic else 1e-6) if options.min_gain is None else options.min_gain
    )
    # A point outside the box is drawn again. Moved onto the bound, it would often be one at which
    # the model is flat, and a narrow valley beside that bound would be lost.
    box = np.tile([0.0, 1.0], (space.size, 1))
    strategy: Any = CMA(
        start.copy(), sigma, box, seed=int(rng.integers(2**31)), population_size=population
    )
    patience = 10 + math.ceil(30 * space.size / population)
    best, record, stalled = evaluate.one(start), None, 0
    while stalled < patience and not strategy.should_stop():
        wanted = np.array([strategy.ask() for _ in range(population)])
        allowed = space.repair(wanted, best.x)
        scores = evaluate(allowed)
        outside = np.where(space.real, wanted - allowed, 0)  # of a constraint
        strayed = (outside**2).sum(axis=1) / (wanted.var(axis=0).mean() + 1e-300)
        ranks = np.argsort(np.argsort([score.loss for score in scores], kind="stable"))
        strategy.tell(
            list(zip(wanted, ranks + 0.2 * population * strayed / space.size, strict=True))
        )
        ordered = sorted(scores)
        best, middle = min(best, ordered[0]), ordered[population // 2]
        stalled += 1
        if record is None or beats(middle, record, min_gain):
            record, stalled = middle, 0
        if np.ptp(wanted, axis=0).max() < (1e-4 if problem.stochastic else 1e-8):
            break
    # No draw lands on a bound, so a minimum that lies there is only neared.
    near = space.real & (np.minimum(best.x, 1 - best.x) < _NEAR_A_BOUND)
    on_bounds = space.repair(np.where(near, best.x.round(), best.x)[None], best.x)[0]
    return min(best, evaluate.one(on_bounds))
