"""What every method takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError
from calibrant_core.evaluation import Evaluate
from calibrant_core.problem import Problem
from calibrant_core.schema import Section
from calibrant_core.scores import Score


@dataclass(frozen=True)
class Surveyed:
    """What a search has learnt of the model at its best point, so that inference need not."""

    slopes: Floats
    deviations: Floats
    """Of single runs from their mean."""


@dataclass(frozen=True)
class Outcome:
    best: Score | None = None
    """Left out, it is the best point that the method evaluated."""
    stop_reason: str = "converged"
    settled: bool = False
    """The search had converged at least once when the budget ended it."""
    surveyed: Surveyed | None = None
    inference: dict[str, Any] | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Options(Section):
    """A method's keys in the job file."""

    def runs_alone(self) -> bool:
        """Whether the method does without the trial, and without a best point."""
        return False

    def default_replications(self) -> int:
        return 5

    def check(self, problem: Problem) -> None:
        """Refuse, before any run, a problem that the method cannot handle."""
        if not problem.space.size:
            raise InputError(
                "every parameter is fixed, so there is nothing to search. "
                "Give one a `min` and `max`, or `choices`.",
                field="parameters",
            )

    def replications(self, problem: Problem) -> int:
        return problem.spec.replications or (
            self.default_replications() if problem.stochastic else 1
        )

    def typical_runs(self, problem: Problem) -> int:
        """A rough guess at what the method takes, when no budget ends it."""
        return self.typical_points(problem) * self.replications(problem)

    def typical_points(self, problem: Problem) -> int:
        return 150 * (problem.space.size + 1)


class Search(Options):
    """A method that only finds a point. Confirmation and standard errors follow it."""

    standard_errors: bool = True

    def pools_runs(self, problem: Problem) -> bool:
        """Whether it answers from all its runs together, so that no lucky seed is behind it."""
        return False


OptionsT = TypeVar("OptionsT", bound=Options)


@dataclass(frozen=True)
class Method(Generic[OptionsT]):
    options: type[OptionsT]
    search: Callable[[Problem, Evaluate, Generator, OptionsT], Outcome]
