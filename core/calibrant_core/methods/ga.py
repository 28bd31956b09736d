"""A genetic algorithm with truncation selection [baqueiro2012].

The best share of each generation become parents, and survive. A child is a + β (b − a) of its
parents a and b, with β drawn for each gene or once for all, and is then mutated.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.confirmation import Confirmation
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.pipeline import Pipeline, lag_for
from calibrant_core.evaluation.scores import Score, beats
from calibrant_core.formats.validation import Count, Fraction
from calibrant_core.methods.base import Search
from calibrant_core.optimise.moves import hop
from calibrant_core.parameters.space import Space
from calibrant_core.problem import Problem
from calibrant_core.runs import Width
from calibrant_core.tuning import heuristic

__all__ = ["Ga", "ga"]


@dataclass(frozen=True)
class Tuning:
    runs_a_slot: int = 8
    """In a generation. Up to half of them overlap the next, since fast runs travel a few at a
    time."""
    usual_generations: int = 20
    """For each parameter, before the plateau."""
    settled_after: int = 10
    """Generations without a gain, after which a search that the budget ends is not called
    unfinished."""
    on_the_line: float = heuristic(0.5, off=0)
    """The share of the children that lie on the line through their parents."""
    line_blend: tuple[float, float] = (-1, 0.6)
    gene_blend: tuple[float, float] = (-0.5, 1.3)
    """The ranges of β."""
    most_mutation: float = 0.25
    """The default chance that a gene mutates is at most this."""
    log_jolts: tuple[float, float] = (-2.5, -0.3)
    """The range of a mutation's sd, as the decimal log of a share of the box."""


TUNING = Tuning()
_DECADE = 10


class Ga(Search):
    """For rough losses with many minima, and for categories. Its batches suit a cluster."""

    population: Annotated[Count, Field(ge=4, le=1_000_000)] = 50
    """The number of children in a generation."""
    generations: Count = 500
    """The most generations."""
    plateau: Count = 200
    """It stops after this many generations without a gain."""
    min_gain: Annotated[float, Field(ge=0)] = 1e-6
    """The share of the loss that counts as a gain."""
    truncation: Fraction = 0.4
    """The share of a generation that become parents."""
    mutation: Annotated[float, Field(ge=0, le=1)] | None = None
    """The chance that a gene mutates. Left out, it is 0.5 over the number of parameters, and at
    most 0.25."""
    repetitions: Annotated[Count, Field(ge=2, le=100_000)] = 100
    """How often a stochastic model's answer is run for its indicators. A small budget lowers it."""

    def confirmation(self, problem: Problem) -> Confirmation:
        asked_for = "repetitions" in self.model_fields_set
        return Confirmation(self.repetitions, 0.5 if asked_for else Confirmation.share)

    def population_for(self, problem: Problem) -> int:
        """A generation is long beside the part of it that the next overlaps."""
        wide = -(-TUNING.runs_a_slot * self.batch // self.replications(problem))
        return (
            self.population if "population" in self.model_fields_set else max(self.population, wide)
        )

    def width(self, problem: Problem) -> Width:
        runs = self.population_for(problem) * self.replications(problem)
        return Width(runs, "population" not in self.model_fields_set)

    def typical_points(self, problem: Problem) -> int:
        return self.population_for(problem) * min(
            self.generations, self.plateau + TUNING.usual_generations * problem.space.size
        )


def ga(problem: Problem, evaluate: Evaluate, rng: Generator, options: Ga) -> Outcome:
    space = problem.space
    options = options.model_copy(update={"population": options.population_for(problem)})
    survivors = max(2, math.ceil(options.truncation * options.population))
    founders = space.sample(options.population, rng)
    founders[0] = problem.start
    generations: list[dict[str, float]] = []
    reason, stalled = "max_generations", 0
    runs = options.population * len(evaluate.seeds)
    late = lag_for(options.batch, runs / 2, TUNING.runs_a_slot / 2) // len(evaluate.seeds)
    rounds = Pipeline[tuple[list[Score], str | None]](late * len(evaluate.seeds))

    def scored(xs: Floats) -> list[Score]:
        """The last `late` of them are scored with the next generation."""
        for part in filter(len, np.split(xs, [len(xs) - late])):
            rounds.add(evaluate.submit(part))
        return _scores(rounds.due())

    try:
        population = sorted(scored(founders))
        record = population[0]
        generations.append(_summary(population))
        while len(generations) < options.generations:
            parents = _fittest(population, survivors)
            children = _breed(space, np.array([parent.x for parent in parents]), options, rng)
            population = sorted(parents + scored(children))  # the parents are the elite
            generations.append(_summary(population))
            stalled += 1
            if beats(population[0], record, options.min_gain):
                record, stalled = population[0], 0
            if stalled >= options.plateau:
                reason = "plateau"
                break
        _scores(rounds.rest())
    except Stop as stop:
        reason = stop.reason
    details = {"generations": generations, "best_generation": len(generations) - stalled}
    return Outcome(stop_reason=reason, settled=stalled >= TUNING.settled_after, details=details)


def _scores(rounds: Iterable[tuple[list[Score], str | None]]) -> list[Score]:
    found = []
    for scores, stop in rounds:
        if stop:
            raise Stop(stop)
        found += scores
    return found


def _fittest(population: list[Score], count: int) -> list[Score]:
    """The best distinct points; clones would crowd out the variety that crossover needs."""
    distinct = list({score.x.tobytes(): score for score in population}.values())
    return ([score for score in distinct if score.ok] or distinct)[:count]


def _summary(population: list[Score]) -> dict[str, float]:
    return {"best": population[0].loss, "median": population[len(population) // 2].loss}


def _breed(space: Space, parents: Floats, options: Ga, rng: Generator) -> Floats:
    shape = (options.population, space.size)
    pairs = np.sort(rng.integers(len(parents), size=(2, options.population)), axis=0)
    fitter, other = parents[pairs]
    # Half the children blend gene by gene. The rest lie on the line through their parents,
    # often beyond the fitter one, which is how a population follows a slanting valley.
    on_line = rng.random((options.population, 1)) < TUNING.on_the_line
    blend = np.where(
        on_line,
        rng.uniform(*TUNING.line_blend, on_line.shape),
        rng.uniform(*TUNING.gene_blend, shape),
    )
    inherited = np.where(rng.random(shape) < 0.5, fitter, other)
    children = np.where(space.categorical, inherited, fitter + blend * (other - fitter))

    rate = (
        min(TUNING.most_mutation, 0.5 / space.size)
        if options.mutation is None
        else options.mutation
    )
    mutated = rng.random(shape) < rate
    mutated[pairs[0] == pairs[1], rng.integers(space.size)] |= rate > 0
    jolts = rng.normal(size=shape) * _DECADE ** rng.uniform(*TUNING.log_jolts, shape)
    children = hop(space, children + jolts * (mutated & ~space.categorical), mutated, rng)
    return space.repair(children, fitter)
