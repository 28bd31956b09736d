"""Points spread over the box: the global stage of [taymaz1993], and the screening of
[baqueiro2012].

Of n uniform points, one lies in the best share f of the box with probability 1 − (1 − f)ⁿ.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.random import Generator
from pydantic import Field, field_validator
from typing_extensions import TypedDict

from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import InputError, listing
from calibrant_core.evaluation.budget import BUDGET_STOPS
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.pipeline import Pipeline, lag_for
from calibrant_core.evaluation.scores import Score
from calibrant_core.exploration.analysis import AnalysisOptions, Points, analysed
from calibrant_core.exploration.designs import Design, DesignName, points_needed
from calibrant_core.exploration.loss_distribution import shift
from calibrant_core.formats.documents import Document
from calibrant_core.formats.doubts import doubt
from calibrant_core.formats.validation import Count, Fraction, validated
from calibrant_core.methods.base import Search
from calibrant_core.parameters.given_points import listed_points, tabled_points
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem
from calibrant_core.result_types import Point
from calibrant_core.runs import Width
from calibrant_core.tables.read_options import Layout, Wanted
from calibrant_core.tables.reading import read_table

__all__ = ["Ranked", "Sample", "Sampling", "draw", "sample"]

_WIDEST_BATCH = 8192
"""Bounds the memory that one batch's runs take."""
_MOST_NUMBERS = 50_000_000
"""The points are all kept, and this is 400 MB of them."""
_MOST_RANKED = 10_000


class Sampling(Search, AnalysisOptions):
    design: DesignName = "uniform"
    """How the points are spread over the ranges. `lhs` is short for `latin_hypercube`."""
    points: Count | None = None
    """The number of points. Left out, `probability` and `fraction` decide it, or else the sample
    fills the budget."""
    probability: Fraction = 0.99
    """There are enough points for one of them to lie in the best `fraction` of the ranges with this
    probability."""
    fraction: Annotated[float, Field(ge=1e-9, lt=1)] = 0.05
    """The share of the ranges that counts as best. The two defaults give 90 points, or 128 for
    `sobol`."""
    max_shift: Fraction | None = None
    """The sample is doubled until the distribution of its losses moves by no more than this."""

    @field_validator("design", mode="before")
    @classmethod
    def _short_name(cls, given: Any) -> Any:
        return "latin_hypercube" if given == "lhs" else given

    @property
    def first_points(self) -> int:
        needed = points_needed(self.probability, self.fraction)
        return self.points or (2 ** (needed - 1).bit_length() if self.design == "sobol" else needed)

    @property
    def sized(self) -> bool:
        return bool(self.model_fields_set & {"points", "probability", "fraction", "max_shift"})

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.points and self.model_fields_set & {"probability", "fraction"}:
            raise InputError(
                "`points` sets the size of the sample, and so do `probability` and `fraction`. "
                "Give one or the other.",
                field="method",
            )
        if self.first_points > (most := _MOST_NUMBERS // problem.space.size):
            raise InputError(
                f"that makes {self.first_points:,} points, and a sample of these parameters holds "
                f"at most {most:,}. Ask for fewer.",
                field="method",
            )


class PointsFile(Layout):
    file: str
    """A table with a row for each point and a column for each parameter."""


class RankedPoint(Point):
    point: int
    """Its place among those that were given, from 1."""


class Ranked(TypedDict):
    ranking: list[RankedPoint]
    """The points that you gave, with the best first."""


class Sample(Sampling):
    """To see how the loss lies over the box, or to score given points. It refines nothing."""

    standard_errors: bool = False
    """Whether to estimate standard errors at the best point."""
    points: Count | PointsFile | list[dict[str, Any]] | None = None  # type: ignore[assignment]
    """The number of points, or your own: a list of mappings, or a table with a column for each
    parameter."""

    @field_validator("points", mode="plain")
    @classmethod
    def _a_number_a_file_or_a_list(cls, given: Any) -> Any:
        given = {"file": given} if isinstance(given, str) and not given.isdigit() else given
        if isinstance(given, list):
            if not given or not all(isinstance(each, dict) for each in given):
                raise ValueError("list the points as in [{a: 1, b: 2}, {a: 3, b: 4}].")
            return given
        if isinstance(given, dict):
            return validated(PointsFile, given, "method", "points")
        return validated(Sampling, {"points": given}, "method").points

    def given_points(self, problem: Problem) -> tuple[list[Parameters], list[Diagnostic]]:
        """None, if the job gives only their number."""
        points: Any = self.points
        if not isinstance(points, PointsFile):
            return listed_points(problem.space, points) if isinstance(points, list) else [], []
        assert problem.read
        wanted = Wanted(values=problem.space.names)
        table = read_table(problem.read(points.file), points.file, points, wanted)
        found, others = tabled_points(problem.space, table)
        text = f"The columns {listing(others, 8)} of {points.file} name no parameter."
        lacking = [name for name in problem.space.names if not table.name_of(name)]
        if others and lacking:
            advice = (
                f"If one is meant for {lacking[0]}, give `rename: {{{others[0]}: {lacking[0]}}}`. "
                f"If not, give {listing(lacking)} a column, or a fixed `value`."
            )
            doubt(InputError(f"{text} And no column is named {listing(lacking)}. {advice}"))
        notes = [text, *table.remarks] if others else table.remarks
        return found, list(map(Code.HOW_READ.says, notes))

    def check(self, problem: Problem) -> None:
        if self.points is None or isinstance(self.points, int):
            super().check(problem)
            return
        Search.check(self, problem)
        if drawing := self.model_fields_set & {"design", "probability", "fraction", "max_shift"}:
            raise InputError("the `points` are given. Remove this.", field=f"method.{min(drawing)}")
        self.given_points(problem)

    def width(self, problem: Problem) -> Width:
        return Width(self.typical_runs(problem), False)

    def fills_the_budget(self, problem: Problem) -> bool:
        return not self.sized and bool(problem.spec.budget.runs or problem.spec.budget.time)

    def typical_points(self, problem: Problem) -> int:
        filled = self.fills_the_budget(problem) and problem.spec.budget.runs
        return len(self.given_points(problem)[0]) or filled or self.first_points


@dataclass(frozen=True)
class Drawn:
    points: Points
    stop: str | None
    details: Document
    diagnostics: list[Diagnostic]


def sample(problem: Problem, evaluate: Evaluate, rng: Generator, options: Sample) -> Outcome:
    points, notes = options.given_points(problem)
    if points:
        return _ranked(problem, evaluate, options, points).noting(notes)
    drawn = draw(problem, evaluate, rng, options, options.fills_the_budget(problem))
    reason, details = drawn.stop or "completed", {"sample": drawn.details}
    return Outcome(stop_reason=reason, settled=True, details=details, diagnostics=drawn.diagnostics)


def _ranked(
    problem: Problem, evaluate: Evaluate, options: Sample, points: list[Parameters]
) -> Outcome:
    """The answer is the best of these, even if the start is better."""
    space, start = problem.space, evaluate.one(problem.start)
    evaluate.board.begin_again()
    evaluate.board.record([start] * (start.parameters in points), evaluate.meter.used)
    xs = np.array([space.encode(point) for point in points])
    scores, stop = list[Score](), None
    while len(scores) < len(points) and not stop:
        part = slice(len(scores), len(scores) + _WIDEST_BATCH)
        more, stop = evaluate.as_many_as_allowed(xs[part], points[part])
        scores += more
    losses = np.array([score.loss for score in scores])
    scored = Points(xs[: len(scores)], losses, given=True)
    found, diagnostics = analysed(problem, scored, options, start.loss if start.ok else None)
    if len(scores) < len(points):
        text = f"The budget allowed {len(scores):,} of the {len(points):,} given points. Raise it."
        code = Code.BUDGET_CUT_SAMPLE if stop in BUDGET_STOPS else Code.ROUGH_ANALYSIS
        diagnostics.insert(0, code.says(text))
    ranking = [
        {"point": at + 1, "parameters": space.completed(points[at]), "loss": losses[at]}
        for at in np.argsort(losses, kind="stable")[:_MOST_RANKED].tolist()
    ]
    head = {"design": "given", "fraction": None, "probability": None}
    details = {"sample": head | found, "ranking": ranking}
    return Outcome(None, stop or "completed", True, details=details, diagnostics=diagnostics)


def draw(
    problem: Problem, evaluate: Evaluate, rng: Generator, options: Sampling, endless: bool = False
) -> Drawn:
    """The sample doubles while it is `endless`, or while its distribution still shifts."""
    start, space = evaluate.one(problem.start), problem.space
    design = Design(options.design, space, options.first_points, rng)
    blocks, stop = [np.empty((0, space.size))], None
    losses: list[float] = []
    wanted, most = options.first_points, _MOST_NUMBERS // space.size
    rounds = Pipeline[tuple[list[Score], str | None]](lag_for(options.batch))
    while len(losses) < wanted and not stop:
        while not rounds.is_full and (rest := wanted - sum(map(len, blocks))):
            blocks.append(design.take(min(rest, _WIDEST_BATCH)))
            rounds.add(evaluate.submit(blocks[-1]))
        scores, stop = rounds.take()
        losses += [score.loss for score in scores]
        if len(losses) == wanted and (endless or _unsettled(losses, options.max_shift)):
            wanted = min(2 * wanted, most)
    points = Points(np.vstack(blocks)[: len(losses)], np.array(losses))
    found, diagnostics = analysed(problem, points, options, start.loss if start.ok else None)
    if stop and len(losses) < (options.first_points if endless else wanted):
        code = Code.BUDGET_CUT_SAMPLE if stop in BUDGET_STOPS else Code.ROUGH_ANALYSIS
        text = f"The budget allowed {len(losses):,} of the sample's {wanted:,} points. Raise it."
        diagnostics.insert(0, code.says(text))
    if design.name != options.design:
        diagnostics.append(
            Code.PLAN_CHANGED.says(
                f"The constraints leave too little of the box for the design `{options.design}`, "
                "so points were drawn at random within them."
            )
        )
    chance = -math.expm1(len(losses) * math.log1p(-options.fraction))
    head = {"design": design.name, "fraction": options.fraction, "probability": chance}
    return Drawn(points, stop, head | found, diagnostics)


def _unsettled(losses: list[float], max_shift: float | None) -> bool:
    return max_shift is not None and (len(losses) < 2 or shift(np.array(losses)) > max_shift)
