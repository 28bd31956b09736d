"""What every method takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, Generic, TypeVar

from numpy.random import Generator
from pydantic import BeforeValidator, Field

from calibrant_core.errors import InputError
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.evaluation.confirmation import Confirmation
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.trial import try_models, working_seeds
from calibrant_core.formats.validation import Count, Section
from calibrant_core.problem import Problem
from calibrant_core.runs import Width
from calibrant_core.spec.job import ALL_SLOTS
from calibrant_core.traits import Traits
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    replications: int = 5
    """Of each point of a stochastic model."""
    many_parameters: int = 10
    points_a_parameter: int = 20
    """From so many parameters on, a search's replications leave it at least so many points."""
    usual_points: PerParameter = PerParameter(150, 150)
    """Of a search that has no better forecast."""


TUNING = Tuning()


def _slots_are_counted_later(given: object) -> object:
    if isinstance(given, str) and given != ALL_SLOTS:
        raise ValueError(f"must be a whole number or `{ALL_SLOTS}`, and is {given!r}.")
    return 1 if given == ALL_SLOTS else given


Batch = Annotated[Count, Field(le=100_000), BeforeValidator(_slots_are_counted_later)]


class Options(Section):
    """A method's keys in the job file."""

    has_own_loss: ClassVar[bool] = False
    """It weights the targets in its own way, so a run's listed loss is not what it minimises."""

    batch: Batch = 1
    """The number of slots that the method's rounds are sized for, or `slots` for as many as there
    are."""

    def width(self, problem: Problem) -> Width:
        return Width(max(self.batch, problem.space.size) * self.replications(problem), False)

    def runs_ahead(self, problem: Problem) -> int:
        """The part of a budget of runs that may go to runs which are made ahead in vain."""
        return 0

    def default_replications(self) -> int:
        return TUNING.replications

    def check(self, problem: Problem) -> None:
        """Refuse, before any run, a problem that the method cannot handle."""
        if not problem.space.size:
            raise InputError(
                "every parameter is fixed, so there is nothing to search. "
                "Give one a `min` and `max`, or `choices`.",
                field="parameters",
            )

    def tried(self, problem: Problem, meter: BudgetMeter, rng: Generator) -> Problem:
        """After the few runs that show whether the model works, and uses its seed."""
        return try_models(problem, meter, rng)

    def replications(self, problem: Problem) -> int:
        return problem.spec.replications or (
            self.default_replications() if problem.stochastic else 1
        )

    def typical_runs(self, problem: Problem) -> int:
        """A rough guess at what the method takes, when no budget ends it."""
        return self.typical_points(problem) * self.replications(problem)

    def typical_points(self, problem: Problem) -> int:
        return TUNING.usual_points(problem.space.size)


class Search(Options):
    """A method that only finds a point. Confirmation and standard errors follow it."""

    standard_errors: bool = True
    """Whether to estimate standard errors and intervals after the search."""

    def replications(self, problem: Problem) -> int:
        """Many parameters need many points, so a small budget leaves each fewer runs."""
        usual, size, runs = (
            super().replications(problem),
            problem.space.size,
            problem.spec.budget.runs,
        )
        if problem.spec.replications or size < TUNING.many_parameters or not runs:
            return usual
        return min(usual, max(runs // (TUNING.points_a_parameter * size), 1))

    def begin(self, evaluate: Evaluate) -> None:
        """Settle the search's seeds, and score the start."""
        problem = evaluate.problem
        if self.replications(problem) < super().replications(problem):
            evaluate.meter.depends_on_the_budget()
        if problem.stochastic:
            evaluate.seeds = working_seeds(evaluate)
        evaluate.one(problem.start)

    def confirmation(self, problem: Problem) -> Confirmation:
        return Confirmation()

    def runs_afterwards(self, problem: Problem) -> int:
        """The runs to keep back for the method's `afterwards`."""
        return 0


OptionsT = TypeVar("OptionsT", bound=Options)


MethodFunction = Callable[[Problem, Evaluate, Generator, OptionsT], Outcome]


@dataclass(frozen=True)
class Method(Traits, Generic[OptionsT]):
    """`stages.point_estimate` and `stages.procedure` make one."""

    options: type[OptionsT]
    run: MethodFunction[OptionsT]
    """With all its stages."""
    search: MethodFunction[OptionsT]
    """Without them, for use within another method."""
