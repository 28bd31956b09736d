"""The generations: tournaments, simulated binary crossover [deb1995], mutation, and survival."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.scores import Score
from calibrant_core.formats.validation import Count
from calibrant_core.methods.base import Search
from calibrant_core.methods.nsga2.groups import Groups
from calibrant_core.methods.nsga2.ranking import best_first, ranks
from calibrant_core.optimise.moves import hop
from calibrant_core.parameters.space import Space
from calibrant_core.problem import Problem
from calibrant_core.runs import Width


@dataclass(frozen=True)
class Tuning:
    front_share: float = 0.3
    front_seeds: int = 10
    points_to_finish: int = 40
    """For examining the front: the most of a budget, the fresh seeds for each of its points, and a
    local search's points for each parameter."""
    settled_generations: int = 5
    """If the budget ends a search that has not advanced for this many, it is not called
    unfinished."""
    matings: int = 10
    """The tries at filling a generation with new points. A small finite space may have none
    left."""
    population_a_parameter: int = 10
    least_population: int = 40
    largest_population: int = 1000
    """The default of the option."""
    usual_plateaus: int = 4
    """The usual generations, in plateaus."""
    min_gain_of_a_front: float = 1e-2
    min_gain: float = 1e-6
    """The defaults of the option."""
    weight_of_the_mean: int = 10
    """A front has advanced if its mean gain is this many times smaller than `min_gain`."""


TUNING = Tuning()


Chance = Annotated[float, Field(ge=0, le=1)]
Spread = Annotated[float, Field(ge=0, le=1000)]


class Nsga2(Search):
    """For groups of targets that may pull against each other."""

    population: Annotated[Count, Field(ge=4, le=10_000)] | None = None
    """The points in a generation. Left out, it is 10 for each parameter, from 40 to 1,000."""
    generations: Count = 250
    """The most generations."""
    plateau: Count = 30
    """It stops after this many generations without a gain."""
    min_gain: Annotated[float, Field(ge=0)] | None = None
    """The share that counts as a gain. Left out, it is 0.01 for a front, and 1e-6 for a single
    loss."""
    crossover: Chance = 0.9
    """The chance that two parents are crossed."""
    crossover_index: Spread = 15
    """The larger it is, the nearer children stay to their parents."""
    mutation: Chance | None = None
    """The chance that a gene mutates. Left out, it is 1 over the number of parameters."""
    mutation_index: Spread = 20
    """The larger it is, the smaller a mutation is."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.objective.joint and len(Groups(problem.objective).cells) > 1:
            raise InputError(
                "the test of whether groups conflict does not hold for "
                f"`{problem.objective.loss_name}`. Use another loss, or one group.",
                field="method",
            )

    def population_for(self, problem: Problem) -> int:
        return self.population or min(
            max(
                TUNING.population_a_parameter * problem.space.size,
                TUNING.least_population,
                self.batch,
            ),
            TUNING.largest_population,
        )

    def width(self, problem: Problem) -> Width:
        return Width(self.population_for(problem) * self.replications(problem), not self.population)

    def typical_points(self, problem: Problem) -> int:
        return self.population_for(problem) * min(
            self.generations, TUNING.usual_plateaus * self.plateau
        )

    def front_seeds(self, problem: Problem) -> int:
        return max(self.replications(problem), TUNING.front_seeds)

    def runs_afterwards(self, problem: Problem) -> int:
        if (groups := len(Groups(problem.objective).cells)) < 2:
            return 0
        searches = groups * (groups + 1) // 2 + 1
        runs = (
            searches
            * TUNING.points_to_finish
            * (problem.space.size + 1)
            * self.replications(problem)
        )
        runs += problem.stochastic * (self.population_for(problem) + 1) * self.front_seeds(problem)
        return int(min(runs, TUNING.front_share * (problem.spec.budget.runs or np.inf)))


@dataclass(frozen=True)
class _Population:
    scores: list[Score]
    losses: Floats
    violations: Floats

    def __add__(self, other: "_Population") -> "_Population":
        return _Population(
            self.scores + other.scores,
            np.vstack([self.losses, other.losses]),
            np.concatenate([self.violations, other.violations]),
        )

    def only(self, rows: Ints) -> "_Population":
        return _Population(
            [self.scores[at] for at in rows], self.losses[rows], self.violations[rows]
        )

    def fittest(self, count: int) -> "_Population":
        return self.only(best_first(self.losses, self.violations)[:count])

    def front(self) -> "_Population":
        first = ranks(self.losses, self.violations) == 0
        return self.only(np.flatnonzero(first & (self.violations <= 0)))


def nsga2(problem: Problem, evaluate: Evaluate, rng: Generator, options: Nsga2) -> Outcome:
    space, groups = problem.space, Groups(problem.objective)
    size, several = options.population_for(problem), len(groups.cells) > 1
    min_gain = (
        (TUNING.min_gain_of_a_front if several else TUNING.min_gain)
        if options.min_gain is None
        else options.min_gain
    )
    founders = np.vstack([problem.start, space.sample(size - 1, rng)])
    scores, reason = evaluate.as_many_as_allowed(founders)
    population = _assessed(space, groups, scores).fittest(size)
    finite = population.losses[population.violations <= 0]
    typical = np.median(finite, axis=0) if len(finite) else np.zeros(len(groups.cells))
    record, stalled, generations = population.front(), 0, [_summary(population, groups)]
    while not reason and len(generations) < options.generations:
        children = _offspring(space, np.array([s.x for s in population.scores]), size, options, rng)
        scores, reason = evaluate.as_many_as_allowed(children)
        population = (population + _assessed(space, groups, scores)).fittest(size)
        generations.append(_summary(population, groups))
        stalled += 1
        if _advanced(front := population.front(), record, min_gain):
            record, stalled = front, 0
        if stalled >= options.plateau:
            reason = reason or "plateau"
    details: dict[str, object] = {"generations": generations}
    if several:
        # The best compromise belongs on the front, even if crowding dropped it.
        lost = [s for s in evaluate.board.leaders[:1] if s not in population.scores]
        front = (population + _assessed(space, groups, lost)).front().fittest(size + 1)
        details["front"] = [
            {"parameters": score.parameters, "loss": score.loss, "losses": groups.named(losses)}
            for score, losses in zip(front.scores, front.losses, strict=True)
        ]
        details["groups"] = {
            name: {"typical": loss} for name, loss in groups.named(typical).items()
        }
    settled = stalled >= TUNING.settled_generations
    return Outcome(stop_reason=reason or "max_generations", settled=settled, details=details)


def _assessed(space: Space, groups: Groups, scores: list[Score]) -> _Population:
    """Points outside the constraints were not run. A failed point ranks below even those."""
    scores = list({score.x.tobytes(): score for score in scores}.values())
    xs = np.reshape([score.x for score in scores], (-1, space.size))
    losses = np.reshape([groups.losses(s.simulated) for s in scores], (-1, len(groups.cells)))
    shortfalls = np.maximum(-space.margins(xs), 0).sum(axis=1) + 1e-300
    violations = np.where(space.feasible(xs), [score.violation for score in scores], shortfalls)
    failed = (violations <= 0) & ~np.isfinite(losses[:, 0])
    return _Population(scores, losses, np.where(failed, np.inf, violations))


def _summary(population: _Population, groups: Groups) -> dict[str, object]:
    best = min((score.loss for score in population.scores), default=None)
    lowest = groups.named(population.losses.min(axis=0, initial=np.inf))
    return {"best": best} | ({"groups": lowest} if len(lowest) > 1 else {})


def _advanced(front: _Population, record: _Population, min_gain: float) -> bool:
    """Whether the record's points have fallen behind, or the front has grown at an end."""
    new, old = front.losses, record.losses
    if not (len(new) and len(old)):
        return bool(len(new))
    lowest = old.min(axis=0)
    scale = np.maximum(np.ptp(old, axis=0), np.abs(lowest) if len(old) == 1 else 0) + 1e-300
    with np.errstate(all="ignore"):
        gains = np.array([((point - new) / scale).min(axis=1).max() for point in old])
        longer = ((lowest - new.min(axis=0)) / scale).max()
    return bool(
        max(TUNING.weight_of_the_mean * gains.clip(0).mean() if len(old) > 1 else 0, longer)
        > min_gain
    )


def _offspring(space: Space, parents: Floats, count: int, options: Nsga2, rng: Generator) -> Floats:
    """New points, from `parents` in order of fitness. Copies would only waste places."""
    known = {x.tobytes() for x in parents}
    found: dict[bytes, Floats] = {}
    for _ in range(TUNING.matings):
        winners = rng.integers(len(parents), size=(2, 2, count // 2 + 1)).min(axis=0)
        children = _crossed(space, parents[winners[0]], parents[winners[1]], options, rng)
        children = space.snap(_mutated(space, children, options, rng))
        # Deb's rule alone stalls on a curved constraint, so some children are put on its edge.
        children[::2] = space.repair(children[::2], parents[0])
        for x in children:
            if x.tobytes() not in known:
                found[x.tobytes()] = x
        if len(found) >= count:
            break
    return np.reshape(list(found.values())[:count], (-1, space.size))


def _crossed(space: Space, one: Floats, other: Floats, options: Nsga2, rng: Generator) -> Floats:
    """Each gene of a crossed pair spreads with a chance of a half. Categories are only swapped."""
    draws = rng.random(one.shape)
    spread = np.where(draws <= 0.5, 2 * draws, 1 / (2 - 2 * draws)) ** (
        1 / (options.crossover_index + 1)
    )
    spread = np.where(space.categorical, 1, spread) * rng.choice([-1, 1], one.shape)
    crossed = (rng.random((len(one), 1)) < options.crossover) & (rng.random(one.shape) < 0.5)
    middle, half = (one + other) / 2, spread * (one - other) / 2
    return np.vstack(
        [np.where(crossed, middle + half, one), np.where(crossed, middle - half, other)]
    )


def _mutated(space: Space, xs: Floats, options: Nsga2, rng: Generator) -> Floats:
    rate = min(0.5, 1 / space.size) if options.mutation is None else options.mutation
    chosen = rng.random(xs.shape) < rate
    jolts = (1 - rng.random(xs.shape) ** (1 / (options.mutation_index + 1))) * rng.choice(
        [-1, 1], xs.shape
    )
    return hop(space, xs + jolts * (chosen & ~space.categorical), chosen, rng)
