"""Picks a method from what the problem is like, and says why."""

from dataclasses import replace

from numpy.random import Generator

from calibrant_core.evaluation import Evaluate
from calibrant_core.ledger import Stop
from calibrant_core.methods.base import Outcome, Search
from calibrant_core.methods.ga import Ga, ga
from calibrant_core.methods.hill_climb import HillClimb, climb
from calibrant_core.methods.least_squares import Descent, LeastSquares, minima, settle
from calibrant_core.problem import Problem

_MOST_DESCENTS = 12
_AGREEING_DESCENTS = 3


class Auto(Search):
    """The default."""

    def typical_points(self, problem: Problem) -> int:
        if problem.objective.sum_of_squares and not problem.stochastic:
            return _AGREEING_DESCENTS * LeastSquares().typical_points(problem)
        return super().typical_points(problem)


def auto(problem: Problem, evaluate: Evaluate, rng: Generator, options: Auto) -> Outcome:
    if problem.space.categorical.any():
        why = "a parameter is a category, which has no slope"
    elif not problem.objective.sum_of_squares:
        why = f"`{problem.objective.loss_name}` is not a sum of squares"
    elif problem.stochastic:
        why = "the model is stochastic, so its slopes are noisy"
    else:
        why = "the model is deterministic and the loss is a sum of squares"
        return _explained(_descend_until_agreed(problem, evaluate, rng), "least_squares", why)
    return _explained(_evolve_then_climb(problem, evaluate, rng), "ga", why)


def _explained(outcome: Outcome, chosen: str, why: str) -> Outcome:
    return replace(outcome, details={"chosen": chosen, "why": why} | outcome.details)


def _descend_until_agreed(problem: Problem, evaluate: Evaluate, rng: Generator) -> Outcome:
    """Least squares from new starts, until several end at the lowest minimum found."""
    descents: list[Descent] = []
    reason, warnings = "converged", []
    try:
        start = evaluate.one(problem.start)
        negligible = 1e-12 * start.loss
        while True:
            descents = sorted([*descents, settle(evaluate, start, rng, LeastSquares())])
            lowest = descents[0].best.loss
            agreeing = sum(d.best.loss <= lowest * 1.0001 + negligible for d in descents)
            if agreeing >= _AGREEING_DESCENTS or lowest == 0:
                break
            if len(descents) >= _MOST_DESCENTS:
                warnings.append(
                    f"Only {agreeing} of {len(descents)} searches from different starts ended at "
                    "the best point, so a lower minimum may exist. Try `method: ga`."
                )
                break
            start = min(evaluate(problem.space.sample(4 + 2 * problem.space.size, rng)))
    except Stop as stop:
        reason = stop.reason
    details = {"minima": minima(descents)}
    return Outcome(stop_reason=reason, settled=bool(descents), details=details, warnings=warnings)


def _evolve_then_climb(problem: Problem, evaluate: Evaluate, rng: Generator) -> Outcome:
    size = problem.space.size
    min_gain = 0.01 if problem.stochastic else 1e-4
    options = Ga(population=min(10 + 3 * size, 100), plateau=10 + size, min_gain=min_gain)
    outcome = ga(problem, evaluate, rng, options)
    best = evaluate.board.best
    if outcome.stop_reason == "plateau" and best and not problem.stochastic:
        try:
            climb(problem.space, best, evaluate, rng, HillClimb(step=0.01, min_step=1e-6))
        except Stop as stop:
            return replace(outcome, stop_reason=stop.reason)
    return outcome
