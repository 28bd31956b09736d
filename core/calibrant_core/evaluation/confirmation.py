"""A stochastic model's best point is partly luck, so the leaders run again on fresh seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import counted
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.scores import LEADERS, Score
from calibrant_core.runs import MISLEADING_FAILURES, TOLERABLE_FAILURES, Run, seeds, successful
from calibrant_core.targets.objective import Objective


@dataclass(frozen=True)
class Tuning:
    runs_a_leader: int = 10
    """Twice a search's default replications, so that the rerun ranks better than the search did."""
    alone: int = 80
    """A point with no rivals gets their runs, up to this many in all."""
    fewest_final_runs: int = 8
    """With 8, their sd is known to about a quarter."""
    fewest_runs_a_leader: int = 4
    """With fewer, there are fewer leaders."""


TUNING = Tuning()


FINAL_STREAM = "final"


@dataclass(frozen=True)
class Confirmation:
    """How a stochastic model's answer is measured on fresh seeds."""

    final_runs: int = 30
    share: float = 0.2
    """The most of a budget that it may take."""
    pooled: bool = False
    """The answer comes from all the runs together: it has no rivals, and was never run itself."""


def runs_to_confirm(plan: Confirmation, budget: int | None, replications: int) -> int:
    wanted = max(plan.final_runs, replications)
    wanted += 0 if plan.pooled else LEADERS * max(TUNING.runs_a_leader, replications)
    return wanted if budget is None else min(wanted, max(2, int(plan.share * budget)))


def confirm(outcome: Outcome, evaluate: Evaluate, plan: Confirmation, runs: int) -> Outcome:
    """Pick the winner on one set of fresh seeds, and measure it on another.

    The seeds that pick a winner flatter it too, so they stay out of the reported loss.
    """
    assert outcome.best is not None
    objective, job_seed = evaluate.problem.objective, evaluate.problem.spec.seed
    wanted = max(plan.final_runs, len(evaluate.seeds))
    its_part = runs * wanted // runs_to_confirm(plan, None, len(evaluate.seeds))
    final_runs = min(runs, max(its_part, runs // 2, TUNING.fewest_final_runs), wanted)
    rivals = evaluate.board.leaders if outcome.rivals is None else outcome.rivals
    others = [s for s in rivals if s.parameters != outcome.best.parameters and not plan.pooled]
    leaders = [outcome.best, *others][: max((runs - final_runs) // TUNING.fewest_runs_a_leader, 1)]
    winner = leaders[0]
    if len(leaders) > 1:
        heat = seeds(job_seed, "confirm", (runs - final_runs) // len(leaders))
        served = evaluate.meter([evaluate.requests(s.parameters, heat) for s in leaders]).groups
        ranks = [_rank(objective, group) for group in served]
        winner = leaders[ranks.index(min(ranks))]
    else:
        final_runs = max(min(runs, max(wanted, TUNING.alone)), 1)
    requests = evaluate.requests(winner.parameters, seeds(job_seed, FINAL_STREAM, final_runs))
    final = [group[0] for group in evaluate.meter([[request] for request in requests]).groups]
    values = successful(final)
    # A few runs may all lack a value that many earlier ones had.
    if plan.pooled and len(values) and winner.simulated is not None:
        values = np.where(objective.lacking(values), winner.simulated, values)
    confirmed = measure(winner, values, objective) if len(values) else None
    summary = {
        "leaders": len(leaders),
        "seeds": len(final),
        "runs": len(values),
        "search_loss": winner.loss,
    }
    details = outcome.details | {"confirmation": summary}
    diagnostics = list(outcome.diagnostics)
    if confirmed is None or not confirmed.ok:
        confirmed = winner
        diagnostics.append(
            Code.BUDGET_CUT_CHECKS.says(
                "The best point could not be confirmed on fresh seeds, so its loss is that of the "
                "search, and probably too low. Give the job more runs, or mend the failed ones."
            )
        )
    elif (failed := len(final) - len(values)) and not failure_doubts(len(values), len(final)):
        diagnostics.append(
            Code.RUNS_FAILED.says(
                f"At the best point, {counted(failed, 'run')} of {len(final)} on fresh seeds "
                "failed. The loss and the fit come from the others."
            )
        )
    return replace(
        outcome, best=confirmed, repetitions=values, details=details, diagnostics=diagnostics
    )


def if_many_fail(failed: int, tried: int, text: str) -> list[Diagnostic]:
    """Where many runs at the answer fail, what is left are the survivors, which are not typical."""
    if failed > MISLEADING_FAILURES * tried:
        return [Code.FAILS_AT_ANSWER.withholds(text)]
    return [Code.FAILS_AT_ANSWER.says(text)] if failed > TOLERABLE_FAILURES * tried else []


def failure_doubts(worked: int, tried: int) -> list[Diagnostic]:
    return if_many_fail(
        tried - worked,
        tried,
        f"At the best point, {counted(tried - worked, 'run')} of {tried} on fresh seeds failed. "
        "Only the others were fitted, and they may not be typical, so the estimates may be biased. "
        "Mend the failures; if those runs only end early, give the target `after_end`.",
    )


def _rank(objective: Objective, runs: Sequence[Run]) -> tuple[int, float]:
    values = successful(runs)
    return len(runs) - len(values), objective.loss(values.mean(axis=0)) if len(values) else math.inf


def measure(point: Score, values: Floats, objective: Objective) -> Score:
    """The loss of the mean of `values`, with its jackknife standard error."""
    count, mean = len(values), values.mean(axis=0)
    error = None
    if count > 1:
        without_one = np.array(
            [objective.loss(mean + (mean - row) / (count - 1)) for row in values]
        )
        if np.isfinite(without_one).all():
            error = float(math.sqrt(count - 1) * without_one.std())
    return replace(point, loss=objective.loss(mean), simulated=mean, loss_se=error)
