"""What a result says about itself. Programs go by the code; the text is for people."""

from collections.abc import Iterable, Mapping
from enum import StrEnum, auto
from typing import Any, Literal, NamedTuple

Severity = Literal["note", "caution", "bad"]


class Code(StrEnum):
    """The services' report/explanations.toml explains each. A released code keeps its name."""

    BUDGET_CUT_SEARCH = auto()
    BUDGET_CUT_SAMPLE = auto()
    BUDGET_CUT_CHECKS = auto()
    RUNS_FAILED = auto()
    UNDEFINED_VALUES = auto()
    RARELY_DEFINED = auto()
    FAILS_AT_ANSWER = auto()
    AT_BOUND = auto()
    NOT_IDENTIFIED = auto()
    NOISY_JACOBIAN = auto()
    NOT_CONVERGED = auto()
    RIVAL_MINIMUM = auto()
    MODEL_REJECTED = auto()
    CONSTRAINTS_REJECTED = auto()
    CONSTRAINTS_DOUBTED = auto()
    HOLDOUTS_MISSED = auto()
    CORRELATED_ERRORS = auto()
    UNEVEN_ERRORS = auto()
    NONLINEAR = auto()
    NOISE_COLLAPSED = auto()
    EMULATOR_WRONG = auto()
    PRIOR_CONFLICT = auto()
    UNINFORMED = auto()
    POSTERIOR_UNSETTLED = auto()
    NO_INTERVALS = auto()
    ROUGH_INTERVALS = auto()
    MOMENTS_LEFT_OUT = auto()
    LEFT_OUT = auto()
    ROUGH_ANALYSIS = auto()
    TARGETS_CONFLICT = auto()
    NOT_ROBUST = auto()
    DOUBTFUL_PARENT = auto()
    EXTREME_WEIGHTS = auto()
    TOTALS_MISSED = auto()
    HOW_READ = auto()
    DOUBTFUL_DATA = auto()
    DOUBTFUL_JOIN = auto()
    DOUBTFUL_TEMPLATE = auto()
    NO_EFFECT = auto()
    UNSEEDED = auto()
    PRIOR_AS_PENALTY = auto()
    PLAN_CHANGED = auto()
    CACHE_RENEWED = auto()
    STALE_CACHE = auto()
    REPLAY_DIVERGED = auto()
    EARLIER_RESULT = auto()
    UNCODED = auto()

    @classmethod
    def _missing_(cls, value: object) -> "Code":
        """A later server may have more."""
        return cls.UNCODED

    def says(self, text: str) -> "Diagnostic":
        bad = self in (Code.MODEL_REJECTED, Code.CONSTRAINTS_REJECTED)
        return Diagnostic(self, "bad" if bad else "note" if self in _NOTES else "caution", text)

    def withholds(self, text: str) -> "Diagnostic":
        """For a fault that makes the intervals wrong, and not merely doubtful."""
        return self.says(f"{text} No intervals are given.")._replace(withholds=True)


_NOTES = (
    Code.HOW_READ,
    Code.PRIOR_AS_PENALTY,
    Code.PLAN_CHANGED,
    Code.CACHE_RENEWED,
    Code.UNDEFINED_VALUES,
)
UNFINISHED = (Code.BUDGET_CUT_SEARCH, Code.BUDGET_CUT_SAMPLE)
"""With one of these a job has not done what it was asked, though its status is `succeeded`."""


class Diagnostic(NamedTuple):
    code: Code
    severity: Severity
    text: str
    withholds: bool = False

    def document(self) -> dict[str, str]:
        return {"code": self.code.value, "severity": self.severity, "text": self.text}


def reported(diagnostics: Iterable[Diagnostic]) -> dict[str, Any]:
    """The two keys in which a document gives them."""
    rows = [each.document() for each in diagnostics]
    return {"warnings": [row["text"] for row in rows], "diagnostics": rows}


def diagnostics_in(document: Mapping[str, Any]) -> list[Diagnostic]:
    """Before format 0003 there were only warnings. Those that decide a headline get their code."""
    rows = document.get("diagnostics", ())
    coded = [Diagnostic(Code(row["code"]), row["severity"], row["text"]) for row in rows]
    starts = {
        "The budget ran out": Code.BUDGET_CUT_SEARCH,
        "The budget allowed": Code.BUDGET_CUT_SAMPLE,
    }
    return [
        starts.get(text[:18], Code.UNCODED).says(text)
        for text in document.get("warnings", ())
        if text not in (each.text for each in coded)
    ] + coded


def cautions_in(document: Mapping[str, Any]) -> list[Diagnostic]:
    """Its diagnostics, without the notes."""
    return [each for each in diagnostics_in(document) if each.severity != "note"]
