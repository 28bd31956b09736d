"""Everything that a set of points and their losses can say."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import field_validator
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.exploration.design_matrix import Term
from calibrant_core.exploration.influence import correlations, influence, meta_model
from calibrant_core.exploration.loss_distribution import de_haan, distribution
from calibrant_core.exploration.optional import Analyses, LeftOutError
from calibrant_core.exploration.screening import screening
from calibrant_core.formats.documents import Document
from calibrant_core.formats.validation import Fraction, Section
from calibrant_core.problem import Problem
from calibrant_core.result_types import Number

_LARGEST_ALPHA = 1e6

_MOST_NUMBERS = 2_000_000
"""Past this the regressions take a random subset, which bounds their time."""
_POINTS_A_PARAMETER = 10
"""The least that such a subset keeps."""


class Analysis(TypedDict):
    """An analysis is null where `left_out` says why."""

    points: int
    failed: int
    regressed: int
    distribution: Document | None
    de_haan: dict[str, float] | None
    influence: dict[str, Document] | None
    correlations: dict[str, dict[str, Number]] | None
    meta_model: Document | None
    screening: list[Document] | None
    left_out: dict[str, str]


class SampleAnalysis(Analysis):
    design: str
    fraction: Number
    probability: Number


class Sampled(TypedDict):
    sample: SampleAnalysis
    """The analyses of the sample: the distribution of its losses, de Haan's interval, and the
    influence of each parameter."""


class AnalysisOptions(Section):
    significance: Fraction = 0.1
    """The chance that de Haan's interval misses the global minimum."""
    tail_index: str | float = "dimension"
    """The α of de Haan's interval. `dimension` takes half the number of parameters, or all of it
    for the loss `absolute` or `max`. `estimate` is the paper's estimate. A number is used as it
    is."""

    @field_validator("tail_index", mode="before")
    @classmethod
    def _a_rule_or_a_number(cls, given: Any) -> Any:
        if given not in ("dimension", "estimate") and not (
            type(given) in (int, float) and 0 < given < _LARGEST_ALPHA
        ):
            raise ValueError(f"must be `dimension`, `estimate` or a number above 0, not {given!r}.")
        return given

    def index_for(self, problem: Problem) -> float | None:
        """How the share of the box below a loss grows with that loss, near the minimum."""
        if not isinstance(self.tail_index, str):
            return self.tail_index
        if self.tail_index == "estimate":
            return None
        if not (size := int((~problem.space.categorical).sum())):
            raise LeftOutError("every parameter is a category, so the loss has no tail")
        return size if problem.objective.loss_name in ("absolute", "max") else size / 2


@dataclass(frozen=True)
class Points:
    """In the order in which they were run. A failed one has an infinite loss."""

    xs: Floats
    losses: Floats
    given: bool = False
    """The job listed them, so they need not stand for the box."""


def analysed(
    problem: Problem, points: Points, options: AnalysisOptions, start_loss: float | None
) -> tuple[Document, list[Diagnostic]]:
    """The analyses, and the warnings that go with them."""
    space, losses, analyses = problem.space, points.losses, Analyses()
    worked = np.flatnonzero(np.isfinite(losses))
    most = max(_MOST_NUMBERS // max(space.size, 1), _POINTS_A_PARAMETER * space.size)
    used = worked
    if len(worked) > most:  # at random, since every second Sobol point lies in one half
        used = np.sort(np.random.default_rng(0).choice(worked, most, replace=False))
    dimensions = space.dimensions if len(used) else []
    terms = [Term(dimension, points.xs[used, at]) for at, dimension in enumerate(dimensions)]
    floor = -math.inf if problem.objective.loss_name in ("minimize", "maximize", "noise") else 0

    def interval() -> Document:
        if points.given:
            raise LeftOutError("the points were given, and not drawn at random")
        return de_haan(losses, options.significance, options.index_for(problem), floor)

    with np.errstate(all="ignore"):
        analyses.add("distribution", lambda: distribution(losses, start_loss))
        analyses.add("de_haan", interval)
        analyses.add("influence", lambda: influence(terms, losses[used]))
        analyses.add("correlations", lambda: correlations(terms, losses[used]))
        analyses.add("meta_model", lambda: meta_model(terms, losses[used]))
        analyses.add("screening", lambda: screening(terms, losses[used]))
    diagnostics = [] if points.given else analyses.diagnostics
    if analyses.found["de_haan"] and options.tail_index == "estimate":
        diagnostics.append(
            Code.ROUGH_ANALYSIS.says(
                "With an estimated tail index, de Haan's interval holds the minimum less often "
                "than it claims, the more so the more parameters there are."
            )
        )
    if 0 < len(worked) < len(losses):
        diagnostics.append(
            Code.ROUGH_ANALYSIS.says(
                f"{len(losses) - len(worked):,} of {len(losses):,} points have no loss. The "
                "regressions leave them out, so they miss what makes the model fail."
            )
        )
    counts = {"points": len(losses), "failed": len(losses) - len(worked), "regressed": len(used)}
    return counts | analyses.found | {"left_out": analyses.left_out}, diagnostics
