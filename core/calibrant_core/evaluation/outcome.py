"""What a method returns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Diagnostic
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.formats.csv_text import Rows

_OF_THE_INTERVALS = (
    "bands",
    "bootstrap",
    "sample",
    "error_structure",
    "curved_ridge",
    "combinations",
)
TIME_AFTERWARDS = 0.15
"""The share of a budget of time that is kept for a method's `afterwards`."""


@dataclass(frozen=True)
class Linearisation:
    """What a search has learnt of the model at its best point, so that inference need not."""

    jacobian_t: Floats
    """The transposed Jacobian, in raw target values for a step across the box."""
    deviations: Floats
    """Of single runs from their mean."""
    is_resolved: bool
    """Whether the runs have told the parameters' effects from the noise, on the whole."""


def with_reasons(
    inference: dict[str, Any] | None, reasons: list[Diagnostic]
) -> dict[str, Any] | None:
    """A result's `inference`, with further reasons not to rely on it."""
    if not (inference and reasons):
        return inference
    if any(reason.withholds for reason in reasons):
        inference = _without_intervals(inference)
    texts = dict.fromkeys([*inference["reasons"], *(reason.text for reason in reasons)])
    return inference | {"reliable": False, "reasons": list(texts)}


def _without_intervals(inference: dict[str, Any]) -> dict[str, Any]:
    """And without the bands and draws that rest on them."""
    parameters = {
        name: {"estimate": each["estimate"], "se": None, "ci95": None}
        for name, each in inference["parameters"].items()
    }
    kept = {key: each for key, each in inference.items() if key not in _OF_THE_INTERVALS}
    return kept | {
        "parameters": parameters,
        "covariance": None,
        "strong_correlations": [],
        "holdouts": [],
    }


@dataclass(frozen=True)
class Outcome:
    best: Score | None = None
    """Left out, it is the best point that the method evaluated."""
    stop_reason: str = "converged"
    settled: bool = False
    """The search had converged at least once when the budget ended it."""
    linearisation: Linearisation | None = None
    rivals: list[Score] | None = None
    """The points that fresh seeds may prefer to `best`. Left out, they are the leaders."""
    minima: list[Score] = field(default_factory=list)
    """Where its searches from different starts ended."""
    repetitions: Floats | None = None
    """A row for each run that confirmed `best`."""
    inference: dict[str, Any] | None = None
    details: dict[str, Any] = field(default_factory=dict)
    """Of the types that the method declares."""
    diagnostics: list[Diagnostic] = field(default_factory=list)
    doubts: list[Diagnostic] = field(default_factory=list)
    """A search's reasons not to rely on the intervals that will be put around `best`."""
    artifacts: dict[str, Rows] = field(default_factory=dict)
    """Tables that are too large for the result. They are stored beside it."""
    jacobian_at: Floats | None = None
    """Where a deterministic search last took fine differences."""

    def with_minima(self, ends: Iterable[Score]) -> "Outcome":
        """For a method whose details list them, the lowest first."""
        minima = sorted(end for end in ends if end.ok)
        rows = [{"parameters": end.parameters, "loss": end.loss} for end in minima]
        return replace(self, minima=minima, details=self.details | {"minima": rows})

    def noting(self, diagnostics: list[Diagnostic]) -> "Outcome":
        return replace(self, diagnostics=self.diagnostics + diagnostics)

    def doubted(self, reasons: list[Diagnostic]) -> "Outcome":
        """With further reasons not to rely on it."""
        return replace(self, inference=with_reasons(self.inference, reasons)).noting(reasons)

    def runs_to_spare(self, evaluate: Evaluate) -> float:
        """What the budget leaves for examining the answer. Time is reckoned in runs."""
        meter, timed_out = evaluate.meter, self.stop_reason == "budget_time"
        return min(meter.left, TIME_AFTERWARDS * meter.used if timed_out else math.inf)
