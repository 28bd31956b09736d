"""The default method. It picks a way to search from what the problem is like, and says why.

docs/explanation/auto.md explains its searches.
"""

from dataclasses import dataclass, replace
from typing import Literal

from numpy.random import Generator
from typing_extensions import TypedDict

from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.confirmation import Confirmation
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.formats.validation import Fraction
from calibrant_core.methods.base import Search
from calibrant_core.methods.cma_es import CmaEs, cma_es
from calibrant_core.methods.ga import Ga, ga
from calibrant_core.methods.hill_climb import HillClimb, hill_climb
from calibrant_core.optimise.deterministic.search import descend_until_agreed, widest
from calibrant_core.optimise.differenced import Stopping, settle
from calibrant_core.optimise.stochastic.search import response_surface_search
from calibrant_core.problem import Problem
from calibrant_core.runs import Width
from calibrant_core.tuning import PerParameter

__all__ = ["Auto", "Choice", "auto"]


@dataclass(frozen=True)
class Tuning:
    population: PerParameter = PerParameter(3, 10)
    """Of the genetic algorithm, for categories."""
    largest_population: int = 100
    plateau: PerParameter = PerParameter(1, 10)
    """Its generations without a gain."""
    min_gain_if_noisy: float = 0.01
    min_gain: float = 1e-4
    """The share of the loss that counts as one."""
    spare_for_a_run_ahead: int = 12
    """One spare run of the budget in so many may be made ahead."""
    most_ahead: int = 4
    """In typical searches."""
    confirming_runs: int = 20
    confirming_share: float = 0.05
    """For a pooled answer, and the most of the budget that they take."""
    usual_for_precision: float = 1.6
    """Over the precision squared: the usual runs of a stochastic search."""
    usual_for_travel: int = 30
    """And so many more for each parameter."""
    usual_runs: PerParameter = PerParameter(25, 50)
    """Of a deterministic search."""


TUNING = Tuning()
_ANY_CLUSTER = 100_000
"""Slots."""

_FINAL_CLIMB = HillClimb(step=0.01, min_step=1e-6, restarts=0)


class Choice(TypedDict):
    chosen: Literal["gauss_newton", "regression", "cma_es", "ga"]
    """The search that `auto` chose."""
    why: str
    """Its reason."""


def _has_jacobian(problem: Problem) -> bool:
    return problem.objective.sum_of_squares and not problem.space.categorical.any()


class Auto(Search):
    """The default. It needs no tuning and no start."""

    precision: Fraction = 0.04
    """For a stochastic model, the search stops when the answer's error is this share of one run's
    noise, or of the data's scatter about the fit if that is larger. Halving it
    takes four times the runs."""

    @staticmethod
    def uses_response_surfaces(problem: Problem) -> bool:
        return problem.stochastic and _has_jacobian(problem)

    def begin(self, evaluate: Evaluate) -> None:
        if self.uses_response_surfaces(evaluate.problem):
            evaluate.seeds = evaluate.seeds[: evaluate.problem.spec.replications or 1]
        else:
            super().begin(evaluate)

    def width(self, problem: Problem) -> Width:
        size = problem.space.size
        if self.uses_response_surfaces(problem):
            return Width(max(self.batch, size + 2), True)
        if _has_jacobian(problem):
            slots = widest(
                problem, self.batch, bool(self.runs_ahead(problem) and problem.spec.run_ahead)
            )
            return Width(slots, slots < widest(problem, _ANY_CLUSTER, True))
        usual = (
            TUNING.population(size)
            if problem.space.categorical.any()
            else CmaEs().population_for(problem)
        )
        return Width(max(self.batch, usual) * self.replications(problem), True)

    def runs_ahead(self, problem: Problem) -> int:
        """Only from a budget that the search is unlikely to use up."""
        if problem.stochastic or not _has_jacobian(problem):
            return 0
        typical = self.typical_runs(problem)
        spare = (problem.spec.budget.runs or 2**31) - 2 * typical
        return max(min(spare // TUNING.spare_for_a_run_ahead, TUNING.most_ahead * typical), 0)

    def confirmation(self, problem: Problem) -> Confirmation:
        return (
            Confirmation(TUNING.confirming_runs, TUNING.confirming_share, pooled=True)
            if self.uses_response_surfaces(problem)
            else Confirmation()
        )

    def typical_runs(self, problem: Problem) -> int:
        if self.uses_response_surfaces(problem):
            return (
                int(TUNING.usual_for_precision / self.precision**2)
                + TUNING.usual_for_travel * problem.space.size
            )
        return (
            TUNING.usual_runs(problem.space.size)
            if _has_jacobian(problem)
            else super().typical_runs(problem)
        )


def auto(problem: Problem, evaluate: Evaluate, rng: Generator, options: Auto) -> Outcome:
    form = "can be written as" if problem.objective.joint else "is"
    if problem.space.categorical.any():
        chosen, why = "ga", "a parameter is a category, which has no slope"
    elif not problem.objective.sum_of_squares:
        chosen, why = "cma_es", f"`{problem.objective.loss_name}` is not a sum of squares"
    elif problem.stochastic:
        chosen, why = "regression", f"the model is stochastic and the loss {form} a sum of squares"
    else:
        chosen, why = (
            "gauss_newton",
            f"the model is deterministic and the loss {form} a sum of squares",
        )
    searches = {"ga": _evolve, "cma_es": _adapt, "regression": _regress, "gauss_newton": _descend}
    try:
        outcome = searches[chosen](problem, evaluate, rng, options)
    except Stop as stop:
        outcome = Outcome(stop_reason=stop.reason, settled=True)
    return replace(outcome, details={"chosen": chosen, "why": why} | outcome.details)


def _regress(problem: Problem, evaluate: Evaluate, rng: Generator, options: Auto) -> Outcome:
    return response_surface_search(problem, evaluate, rng, options.batch, options.precision)


def _descend(problem: Problem, evaluate: Evaluate, rng: Generator, options: Auto) -> Outcome:
    return descend_until_agreed(problem, evaluate, rng, options.batch)


def _adapt(problem: Problem, evaluate: Evaluate, rng: Generator, options: Auto) -> Outcome:
    return cma_es(problem, evaluate, rng, CmaEs(batch=options.batch, restarts=1))


def _evolve(problem: Problem, evaluate: Evaluate, rng: Generator, options: Auto) -> Outcome:
    size = problem.space.size
    population = max(min(TUNING.population(size), TUNING.largest_population), options.batch)
    min_gain = TUNING.min_gain_if_noisy if problem.stochastic else TUNING.min_gain
    outcome = ga(
        problem,
        evaluate,
        rng,
        Ga(population=population, plateau=TUNING.plateau(size), min_gain=min_gain),
    )
    best = evaluate.board.best
    if outcome.stop_reason == "plateau" and best and not problem.stochastic:
        if problem.objective.sum_of_squares:
            settle(evaluate, best, rng, Stopping())
        else:
            hill_climb(replace(problem, start=best.x), evaluate, rng, _FINAL_CLIMB)
    return outcome
