"""The two usual ways to make a method of a function, and the stages that each adds to it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator

from calibrant_core.diagnostics import Code
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.confirmation import (
    FINAL_STREAM,
    confirm,
    failure_doubts,
    runs_to_confirm,
)
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import TIME_AFTERWARDS, Outcome
from calibrant_core.evaluation.scores import Score
from calibrant_core.evaluation.trial import check_seeded, differ, nothing_works
from calibrant_core.inference.least_squares import infer, runs_to_check, runs_to_infer
from calibrant_core.inference.noise_collapse import PATH_RUNS, fits_a_path, path_warning
from calibrant_core.methods.base import Method, MethodFunction, OptionsT, Search
from calibrant_core.problem import Problem
from calibrant_core.result_types import Assessed
from calibrant_core.runs import SEARCH_STREAM, Request, seeds
from calibrant_core.traits import Need

_BUDGET_FOR_A_PATH = 20
"""With fewer runs, none are kept to check for a collapse of the noise."""

SearchT = TypeVar("SearchT", bound=Search)
_LATE_NOISE = Code.PLAN_CHANGED.says(
    "The model ignored its seed at the start but not at the best point, so the search went on as "
    "for a stochastic model. Set `model.stochastic: true` to save runs."
)


class Generators(NamedTuple):
    trial: Generator
    method: Generator
    afterwards: Generator


def generators(job_seed: int) -> Generators:
    """Independent, so that what one stage draws does not shift the next."""
    return Generators(*np.random.default_rng(job_seed).spawn(len(Generators._fields)))


def procedure(
    options: type[OptionsT],
    function: MethodFunction[OptionsT],
    needs: Need = Need.FIT,
    **traits: Any,
) -> Method[OptionsT]:
    """The function does everything itself, within the budget.

    If it fits targets, one of its runs is asked for once more, as a check of the cache.
    """

    def run(problem: Problem, evaluate: Evaluate, rng: Generator, given: OptionsT) -> Outcome:
        with evaluate.meter.holding_back(0):
            try:
                outcome = function(problem, evaluate, rng, given)
            except Stop as stop:
                outcome = Outcome(evaluate.board.best, stop.reason)
        if Need.FITTED_TARGETS not in needs:
            return outcome
        best = outcome.best or _start_alone(evaluate)
        evaluate.meter([[replace(_worth_verifying(best, evaluate), verify=True)]])
        return replace(outcome, best=best)

    return Method(options, run, function, needs=needs, **traits)


def _worth_verifying(best: Score, evaluate: Evaluate) -> Request:
    """The best point's run. A posterior's median may have none, and a new one would only make
    every slot wait."""
    meter, (request,) = evaluate.meter, evaluate.requests(best.parameters, evaluate.seeds[:1])
    return request if meter.has_served(request) else meter.latest_success or request


def point_estimate(
    options: type[SearchT],
    search: MethodFunction[SearchT],
    *details: type,
    afterwards: Callable[[Outcome, Evaluate, Generator, SearchT], Outcome] | None = None,
) -> Method[SearchT]:
    """The function only finds a point. Confirmation and standard errors follow it, and then
    `afterwards`, which may examine the final answer."""

    def run(problem: Problem, evaluate: Evaluate, rng: Generator, given: SearchT) -> Outcome:
        outcome = _searched(search, evaluate, rng, given)
        if outcome.best and _shows_noise_only_now(outcome.best, evaluate, given):
            problem = replace(problem, start=outcome.best.x, stochastic=True)
            evaluate.begin_again(problem, given.replications(problem))
            outcome = _searched(search, evaluate, rng, given)
            outcome = replace(outcome, diagnostics=[_LATE_NOISE, *outcome.diagnostics])
        outcome = _assessed(outcome, evaluate, given)
        if afterwards:
            return afterwards(outcome, evaluate, generators(problem.spec.seed).afterwards, given)
        return outcome

    return Method(options, run, search, details=(Assessed, *details))


def _runs_to_assess(problem: Problem, options: Search) -> int:
    """Those that follow the confirmation."""
    wanted = options.standard_errors and not options.confirmation(problem).pooled
    runs = runs_to_infer(problem, options.replications(problem), wanted)
    if options.standard_errors and options.confirmation(problem).pooled:
        runs += runs_to_check(problem)
    runs += PATH_RUNS * (
        fits_a_path(problem)
        and (problem.spec.budget.runs or _BUDGET_FOR_A_PATH) >= _BUDGET_FOR_A_PATH
    )
    return runs + options.runs_afterwards(problem)


def _searched(
    search: MethodFunction[SearchT], evaluate: Evaluate, rng: Generator, options: SearchT
) -> Outcome:
    problem, board = evaluate.problem, evaluate.board
    plan = options.confirmation(problem)
    if problem.stochastic:
        held = runs_to_confirm(plan, problem.spec.budget.runs, len(evaluate.seeds))
        time_share = plan.share / (2 if plan.pooled else 1)
    else:
        held, time_share = int(problem.spec.model.stochastic is None), 0
    if options.runs_afterwards(problem):
        time_share = max(time_share, TIME_AFTERWARDS)
    with evaluate.meter.holding_back(held + _runs_to_assess(problem, options), time_share):
        try:
            options.begin(evaluate)
            outcome = search(problem, evaluate, rng, options)
        except Stop as stop:
            outcome = Outcome(stop_reason=stop.reason)
    reason = "budget_loss" if board.goal_met else outcome.stop_reason
    best = outcome.best or board.best or _start_alone(evaluate)
    return replace(outcome, best=best, stop_reason=reason)


def _start_alone(evaluate: Evaluate) -> Score:
    """The answer when the search scored nothing: the trial's point, if it was never refuted."""
    problem, meter = evaluate.problem, evaluate.meter
    if not evaluate.board.points:
        with suppress(Stop):
            trial = evaluate.using(problem, evaluate.board, 1, SEARCH_STREAM)
            if (score := trial.one(problem.start)).ok:
                return score
    if meter.first_failure:
        raise nothing_works(problem, meter.first_failure, meter.used)
    raise JobFailedError(evaluate.board.why_no_loss or "The budget allows no point. Raise it.")


def _shows_noise_only_now(best: Score, evaluate: Evaluate, options: Search) -> bool:
    """Check the best point against the cache and, if need be, against another seed."""
    problem = evaluate.problem
    fresh = seeds(problem.spec.seed, FINAL_STREAM, 1)
    # A pooled answer has not been run yet. Its first run then counts as a confirmation's.
    own = fresh if options.confirmation(problem).pooled else evaluate.seeds[:1]
    requests = evaluate.requests(best.parameters, own, verify=True)
    if own is fresh:  # so that the others need not wait for it
        count = runs_to_confirm(options.confirmation(problem), problem.spec.budget.runs, 1)
        evaluate.expect(best.x[None], seeds(problem.spec.seed, FINAL_STREAM, count))
    if problem.spec.model.stochastic is None and not problem.stochastic:
        requests += evaluate.requests(best.parameters, fresh)
    runs = [run for (run,) in evaluate.meter([[request] for request in requests]).groups]
    if noisy := len(runs) == 2 and differ(*runs):
        check_seeded(evaluate.meter, requests, runs)
    return noisy


def _assessed(outcome: Outcome, evaluate: Evaluate, options: Search) -> Outcome:
    """Confirmed on fresh seeds, and with its standard errors."""
    problem, meter = evaluate.problem, evaluate.meter
    if problem.stochastic:
        budget = meter.used if outcome.stop_reason == "budget_time" else problem.spec.budget.runs
        plan = options.confirmation(problem)
        left = max(meter.left - _runs_to_assess(problem, options), 0) + plan.pooled
        runs = int(min(runs_to_confirm(plan, budget, len(evaluate.seeds)), left))
        outcome = confirm(outcome, evaluate, plan, runs)
    assert outcome.best is not None
    with meter.keeping(options.runs_afterwards(problem)):
        outcome = outcome.noting(path_warning(outcome.best, outcome.repetitions, evaluate))
        outcome = infer(outcome, evaluate, options.standard_errors)
    confirmed = outcome.details.get("confirmation", {"seeds": 0, "runs": 0})
    return outcome.doubted(outcome.doubts + failure_doubts(confirmed["runs"], confirmed["seeds"]))
