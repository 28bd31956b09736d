"""The keys of `two_stage`: those of `sample` and of `hill_climb`, and the checks'."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from calibrant_core.errors import InputError, suggestion
from calibrant_core.formats.validation import Count, Positive, Section, Whole
from calibrant_core.methods.hill_climb import HillClimb
from calibrant_core.methods.sample import Sampling
from calibrant_core.problem import Problem


@dataclass(frozen=True)
class Tuning:
    fewest_seeds: int = 4
    """For a response, so that its noise shows."""
    budget_share: float = 0.3
    """The most that the checks may take from the search."""


TUNING = Tuning()
_POINTS_A_RESPONSE = 4


class Robustness(Section):
    step: Annotated[float, Field(gt=0, le=0.5)] = 0.01
    """The size of a move, as a share of the ranges."""
    moves: Annotated[Count, Field(le=100_000)] = 20
    """The number of moves."""
    tolerance: Positive | None = None
    """The most that a move may change the loss. Left out, it is 1% of the way to the sample's
    median."""


class Response(Section):
    step: Annotated[float, Field(gt=0, le=0.25)] = 0.05
    """The change δ in a parameter, as a share of its range."""


class LongRun(Section):
    parameters: dict[str, Any] = Field(default_factory=dict)
    """The fixed values to change for a long run, such as `{years: 60}`."""
    ranges: dict[str, list[float | None]] = Field(default_factory=dict)
    """Where outputs must stay, as in `{inflation: [-5, 15]}`, with null for an open end. Every
    output must also be finite."""
    replications: Annotated[Count, Field(le=10_000)] = 3
    """The number of seeds for the long run."""
    retries: Whole = 2
    """How many further climbs are made when an answer is unstable."""

    @field_validator("ranges")
    @classmethod
    def _low_and_high(cls, ranges: dict[str, list[float | None]]) -> Any:
        for name, ends in ranges.items():
            given = [end for end in ends if end is not None]
            if len(ends) != 2 or not given or given != sorted(given):
                raise ValueError(f"give `{name}` as [lowest, highest], with null for an open end.")
        return ranges

    def runs(self, problem: Problem) -> int:
        return self.replications if problem.stochastic else 1


class TwoStage(Sampling, HillClimb):
    """For a large model with a fair start, when its structure is of interest as well as its fit."""

    restarts: Whole | None = 0
    """How many further climbs start from random points."""
    start: Literal["given", "sampled"] | None = None
    """Where the first climb begins. Left out, it is `given` if a parameter has a `start`, and else
    `sampled`."""
    robustness: Robustness = Robustness()
    """The check that small random moves from the answer change the loss little."""
    response: Response = Response()
    """The check of how each target responds to each parameter."""
    long_run: LongRun | None = None
    """The check that the model stays stable when it runs for longer. Left out, it is not made."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        for name in self.long_run.parameters if self.long_run else ():
            if name not in problem.spec.parameters:
                raise InputError(
                    f"`{name}` is not a parameter. {suggestion(name, problem.spec.parameters)} "
                    "A horizon needs to be one, as in years: {value: 10}.",
                    field="method.long_run.parameters",
                )
            if name in problem.space.names:
                raise InputError(
                    f"`{name}` is being fitted, so the long run would not be the answer's. Give "
                    "only fixed parameters here.",
                    field="method.long_run.parameters",
                )

    def typical_points(self, problem: Problem) -> int:
        return self.first_points + super().typical_points(problem)

    def response_seeds(self, problem: Problem) -> int:
        """Enough to tell a response from noise."""
        return max(self.replications(problem), TUNING.fewest_seeds) if problem.stochastic else 1

    def runs_afterwards(self, problem: Problem) -> int:
        """For as many of the checks as leave the search most of the budget."""
        numbers = int((~problem.space.categorical).sum())
        costs = (
            self.long_run.runs(problem) if self.long_run else 0,
            (self.robustness.moves + 1) * self.replications(problem),
            (_POINTS_A_RESPONSE * numbers + 1) * self.response_seeds(problem),
        )
        runs, budget = 0, problem.spec.budget.runs
        for cost in costs:
            runs += cost * (budget is None or runs + cost <= TUNING.budget_share * budget)
        return runs
