"""The covariance matrix adaptation evolution strategy [hansen2016], from the `cmaes` library.

Each generation is drawn from a normal distribution, whose mean and covariance then move towards its
best points. Every restart doubles the population [auger2005].
"""

import math
from dataclasses import dataclass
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
from calibrant_core.optimise.multistart import Minimum, Multistart, random_starts, restarts_of
from calibrant_core.problem import Problem
from calibrant_core.runs import Width

__all__ = ["CmaEs", "cma_es"]


@dataclass(frozen=True)
class Tuning:
    near_a_bound: float = 1e-3
    """As a share of a range. An answer so near a bound is tried on it."""
    least_population: int = 4
    population_growth: int = 3
    """With the log of the number of parameters [hansen2016]."""
    neighbour_sigma: float = 0.02
    """The first step from a neighbouring integer or category."""
    min_gain_if_noisy: float = 1e-3
    min_gain: float = 1e-6
    """The defaults of the option."""
    patience: int = 10
    patient_points: int = 30
    """Generations without a gain, and more for so many points a parameter [hansen2016]."""
    penalty: float = 0.2
    """On the ranks of points that break a constraint."""
    narrowest_if_noisy: float = 1e-4
    narrowest: float = 1e-8
    """A generation so narrow, as a share of the box, ends the search."""


TUNING = Tuning()


_LARGEST_POPULATION = 100_000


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
        usual = TUNING.least_population + int(
            TUNING.population_growth * math.log(problem.space.size)
        )
        # Whole steps hide small moves, so they need more tries to be seen.
        usual *= 1 if problem.space.real.all() else 2
        return self.population or max(usual, self.batch // self.replications(problem))

    def width(self, problem: Problem) -> Width:
        runs = self.population_for(problem) * self.replications(problem)
        return Width(runs, self.population is None)


def cma_es(problem: Problem, evaluate: Evaluate, rng: Generator, options: CmaEs) -> Outcome:
    def search(start: Floats, own: Evaluate, own_rng: Generator) -> Minimum:
        population = min(options.population_for(problem) * 2**multistart.begun, _LARGEST_POPULATION)
        return Minimum(_with_neighbours(start, population, own, own_rng, options))

    rule, reason = restarts_of(problem, options.restarts), "converged"
    multistart: Multistart[Minimum] = Multistart(random_starts(problem), search, rule)
    try:
        multistart.run(evaluate, rng)
    except Stop as stop:
        reason = stop.reason
    ends = multistart.minima.scores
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
        best = min(
            challenger,
            _evolve(challenger.x, TUNING.neighbour_sigma, population, evaluate, rng, options),
        )
    return best


def _evolve(
    start: Floats, sigma: float, population: int, evaluate: Evaluate, rng: Generator, options: CmaEs
) -> Score:
    from cmaes import CMA  # it loads SciPy's statistics, which no other job should wait for

    problem, space = evaluate.problem, evaluate.problem.space
    min_gain = (
        (TUNING.min_gain_if_noisy if problem.stochastic else TUNING.min_gain)
        if options.min_gain is None
        else options.min_gain
    )
    # A point outside the box is drawn again. Moved onto the bound, it would often be one at which
    # the model is flat, and a narrow valley beside that bound would be lost.
    box = np.tile([0.0, 1.0], (space.size, 1))
    strategy: Any = CMA(
        start.copy(), sigma, box, seed=int(rng.integers(2**31)), population_size=population
    )
    patience = TUNING.patience + math.ceil(TUNING.patient_points * space.size / population)
    best, record, stalled = evaluate.one(start), None, 0
    while stalled < patience and not strategy.should_stop():
        wanted = np.array([strategy.ask() for _ in range(population)])
        allowed = space.repair(wanted, best.x)
        scores = evaluate(allowed)
        outside = np.where(space.real, wanted - allowed, 0)  # of a constraint
        strayed = (outside**2).sum(axis=1) / (wanted.var(axis=0).mean() + 1e-300)
        ranks = np.argsort(np.argsort([score.loss for score in scores], kind="stable"))
        strategy.tell(
            list(
                zip(wanted, ranks + TUNING.penalty * population * strayed / space.size, strict=True)
            )
        )
        ordered = sorted(scores)
        best, middle = min(best, ordered[0]), ordered[population // 2]
        stalled += 1
        if record is None or beats(middle, record, min_gain):
            record, stalled = middle, 0
        if np.ptp(wanted, axis=0).max() < (
            TUNING.narrowest_if_noisy if problem.stochastic else TUNING.narrowest
        ):
            break
    # No draw lands on a bound, so a minimum that lies there is only neared.
    near = space.real & (np.minimum(best.x, 1 - best.x) < TUNING.near_a_bound)
    on_bounds = space.repair(np.where(near, best.x.round(), best.x)[None], best.x)[0]
    return min(best, evaluate.one(on_bounds))
