"""A job that runs a model, from its trial to what its result says."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from calibrant_core.diagnostics import Code, Diagnostic, reported
from calibrant_core.errors import counted
from calibrant_core.evaluation.budget import BUDGET_STOPS, BudgetMeter
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome, with_reasons
from calibrant_core.evaluation.scores import History, Leaderboard, Score
from calibrant_core.evaluation.trial import describe_request
from calibrant_core.evaluation.witness import witness_of
from calibrant_core.formats.csv_text import csv_lines
from calibrant_core.formats.documents import Document, strict
from calibrant_core.inference.fit_by_output import efficiencies
from calibrant_core.methods.registry import chosen_method
from calibrant_core.methods.stages import generators
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem
from calibrant_core.runs import Backend
from calibrant_core.traits import Need


@dataclass(frozen=True)
class Restart:
    """Where a job goes on when its replay has diverged."""

    parameters: Parameters | None = None
    spent: int = 0
    history: History = field(default_factory=list)


def calibrate(problem: Problem, backend: Backend, restart: Restart | None = None) -> Document:
    """The parts of the result that depend on the job alone.

    Its `artifacts` are not yet names: they map each name to that table's CSV, in pieces.
    """
    restart, spec, notes = restart or Restart(), problem.spec, problem.notes
    if restart.parameters is not None:
        problem = replace(
            problem, start=problem.space.encode(problem.space.scattered(restart.parameters))
        )
    # A job that diverged with its budget spent still needs its best point scored.
    spent = min(restart.spent, max((spec.budget.runs or 2**62) - 2, 0))
    meter, rngs = BudgetMeter(backend, spec.budget, spent), generators(spec.seed)
    method, options = chosen_method(spec)
    if Need.TRIAL in method.needs:
        problem = options.tried(problem, meter, rngs.trial)

    meter.keep_for_runs_ahead(options.runs_ahead(problem) if spec.run_ahead else 0)
    meter.planned(options.width(problem))

    def announce(best: Score, history: History) -> None:
        backend.improved(
            best.summary(problem.space), history, partial(_fit, problem, Outcome(best))
        )

    board = Leaderboard(spec.budget.loss, announce, restart.history)
    evaluate = Evaluate(problem, meter, board, options.replications(problem))
    evaluate.batch = options.batch
    outcome = method.run(problem, evaluate, rngs.method, options)
    simulated = outcome.best.simulated if outcome.best else None
    fit = _fit(problem, outcome)
    stochastic = evaluate.problem.stochastic
    if (
        fit
        and stochastic
        and outcome.best
        and (undefined := evaluate.undefined_near(outcome.best.parameters))
    ):
        outcome = outcome.noting(undefined.diagnostics(problem.objective))
        for at in np.flatnonzero(undefined.shares[: len(fit)]):
            fit[at]["undefined"] = undefined.shares[at]
    settings = {"stochastic": stochastic, "replications": len(evaluate.seeds)}
    settings |= {"batch": options.batch} if "batch" in options.model_fields_set else {}
    document: Document = strict(
        {
            "stop_reason": outcome.stop_reason,
            "best": outcome.best.summary(problem.space) if outcome.best else None,
            "history": evaluate.board.history,
            "fit": fit,
            "scores": [] if simulated is None else efficiencies(problem.objective, simulated),
            "joins": problem.joins,
            "inference": with_reasons(
                outcome.inference, [d for d in outcome.diagnostics if d.withholds]
            ),
            "details": settings | outcome.details,
            "provenance": {"witness": witness_of(evaluate) if outcome.best else None},
        }
    )
    document["artifacts"] = {name: csv_lines(rows) for name, rows in outcome.artifacts.items()}
    return document | reported([*notes, *outcome.diagnostics, *_cautions(outcome, evaluate)])


def typical_runs(problem: Problem) -> int:
    runs = chosen_method(problem.spec)[1].typical_runs(problem)
    return min(runs, problem.spec.budget.runs or runs)


def _fit(problem: Problem, outcome: Outcome) -> list[Document]:
    if outcome.best is None or outcome.best.simulated is None:
        return []
    return problem.objective.fit_table(outcome.best.simulated, outcome.repetitions)


def _cautions(outcome: Outcome, evaluate: Evaluate) -> Iterator[Diagnostic]:
    problem, meter, board, best = evaluate.problem, evaluate.meter, evaluate.board, outcome.best
    yield from problem.join_cautions
    if meter.first_failure:
        request, failure = meter.first_failure
        yield Code.RUNS_FAILED.says(
            f"{len(meter.failed):,} of {counted(meter.used, 'run')} failed. The first, at "
            f"{describe_request(problem, request)}: {failure.message}"
        )
    if board.why_no_loss:
        points = counted(board.without_loss, "point")
        yield Code.RUNS_FAILED.says(
            f"{points} had no loss and ranked last. The first: {board.why_no_loss}"
        )
    if outcome.stop_reason in BUDGET_STOPS and not outcome.settled:
        yield Code.BUDGET_CUT_SEARCH.says(
            f"The budget ran out after {counted(board.points, 'point')}, before the search "
            "had settled, so a better fit may exist. Resume the job with more runs."
        )
    if not problem.stochastic and len(evaluate.seeds) > 1:
        yield Code.NO_EFFECT.says(
            "The model ignores its seed, so `replications` only repeats runs."
        )
    if best:
        inferred = (outcome.inference or {}).get("parameters", {})
        for name in problem.space.on_bounds(best.x):
            if inferred.get(name, {}).get("interval") == "range":  # it might have ended anywhere
                continue
            yield Code.AT_BOUND.says(
                f"{name} is at its bound ({best.parameters[name]:.6g}). A better fit may lie "
                "beyond it."
            )
