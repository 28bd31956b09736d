"""The paper's demands on an answer: near the minimum, robust, and sound in the long run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NotRequired

import numpy as np
from numpy.random import Generator
from typing_extensions import TypedDict

from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.scores import Leaderboard, Score
from calibrant_core.exploration.optional import Analyses, LeftOutError
from calibrant_core.formats.documents import Document
from calibrant_core.inference.fit_by_output import with_indicators
from calibrant_core.methods.two_stage.linearity import responses
from calibrant_core.methods.two_stage.long_run import long_run
from calibrant_core.methods.two_stage.options import Robustness, TwoStage
from calibrant_core.optimise.moves import on_sphere
from calibrant_core.result_types import Number, Point
from calibrant_core.runs import seeds

_MOST_PROBLEMS = 3


@dataclass(frozen=True)
class Tuning:
    tolerance: float = 0.01
    """The default ε, as a share of what the answer gains over the sample's median loss."""


TUNING = Tuning()


class Attempt(Point):
    start: str
    start_loss: Number
    stable: bool | None


class Checks(TypedDict):
    long_run: Document | None
    robustness: Document | None
    response: list[Document] | None
    closeness: Document | None
    left_out: dict[str, str]


class Checked(TypedDict):
    checks: Checks
    """The checks of the answer: `closeness`, `robustness`, `response` and `long_run`."""
    climbs: NotRequired[list[Attempt]]
    """Where each climb began and ended."""


def examine(outcome: Outcome, evaluate: Evaluate, rng: Generator, options: TwoStage) -> Outcome:
    assert outcome.best is not None
    best, problem, analyses = outcome.best, evaluate.problem, Analyses()
    sample = outcome.details.get("sample", {})
    own = evaluate.using(problem, Leaderboard(), 1, stream=0)  # a check never changes the answer
    own.seeds = evaluate.seeds
    count = options.response_seeds(problem)
    more_seeds = [*evaluate.seeds, *seeds(problem.spec.seed, "slopes", count)][:count]

    def add(name: str, check: Callable[[], Any]) -> None:
        def within_budget() -> Any:
            try:
                return check()
            except Stop:
                raise LeftOutError("the budget left too few runs. Resume with more") from None

        analyses.add(name, within_budget)

    meter = evaluate.meter
    with meter.at_most(outcome.runs_to_spare(evaluate)):
        if plan := options.long_run:
            add("long_run", lambda: long_run(own, best, plan))
        add("robustness", lambda: _robustness(own, best, sample, options.robustness, rng))
        add("response", lambda: responses(own, best, options.response.step, more_seeds))
    checks = {"long_run": None} | analyses.found | {"left_out": analyses.left_out}
    checks["closeness"] = _closeness(outcome, sample)
    diagnostics = [*outcome.diagnostics, *analyses.diagnostics, *_doubts(checks)]
    outcome = replace(
        outcome, details=outcome.details | {"checks": checks}, diagnostics=diagnostics
    )
    return with_indicators(outcome, evaluate)


def _closeness(outcome: Outcome, sample: Document) -> Document | None:
    """On the search's own seeds, as the interval is."""
    assert outcome.best is not None
    if not (outcome.details.get("climbs") and (interval := sample.get("de_haan"))):
        return None
    loss = outcome.details.get("confirmation", {}).get("search_loss", outcome.best.loss)
    where = (
        "below" if loss < interval["lower"] else "above" if loss > interval["upper"] else "within"
    )
    return {"loss": loss, "position": where, "most_to_gain": max(loss - interval["lower"], 0)}


def _robustness(
    evaluate: Evaluate, best: Score, sample: Document, options: Robustness, rng: Generator
) -> Document:
    """The paper's |d(p) - d(p + δ)| ≤ ε, for moves of all parameters at once."""
    space = evaluate.problem.space
    xs = space.repair(on_sphere(space, best.x, options.step, options.moves, rng), best.x)
    if not len(xs := xs[(xs != best.x).any(axis=1)]):
        raise LeftOutError(f"a step of {options.step:g} changes no parameter")
    centre, *moved = evaluate(np.vstack([best.x, xs]))
    if not centre.ok:
        raise LeftOutError("the best point fails on one of the search's seeds")
    changes = np.sort([abs(score.loss - centre.loss) for score in moved])
    tolerance = options.tolerance
    if tolerance is None and sample.get("distribution"):
        typical = {row["share"]: row["loss"] for row in sample["distribution"]["quantiles"]}[0.5]
        tolerance = (
            TUNING.tolerance * (typical - centre.loss) if centre.loss < typical < np.inf else None
        )
    failed = sum(not score.ok for score in moved)
    return {
        "step": options.step,
        "moves": len(moved),
        "failed": failed,
        "loss": centre.loss,
        "median_change": changes[len(changes) // 2],
        "max_change": changes[-1],
        "tolerance": tolerance,
        "robust": False
        if failed
        else None
        if tolerance is None
        else bool(changes[-1] <= tolerance),
    }


def _doubts(checks: Document) -> list[Diagnostic]:
    doubts = []
    if (run := checks["long_run"]) and not run["stable"]:
        problems = " ".join(run["problems"][:_MOST_PROBLEMS])
        doubts.append(
            Code.NOT_ROBUST.says(
                f"The answer is not stable in the long run: {problems} Narrow "
                "the bounds, add a target, or raise `long_run.retries`."
            )
        )
    if (moves := checks["robustness"]) and moves["robust"] is False:
        what = f"changes the loss by up to {moves['max_change']:.3g}"
        if moves["failed"]:
            what = f"made the model fail {moves['failed']:,} times in {moves['moves']:,}"
        doubts.append(
            Code.NOT_ROBUST.says(
                f"The answer is not robust: a move of {moves['step']:g} of the box {what}."
            )
        )
    return doubts
