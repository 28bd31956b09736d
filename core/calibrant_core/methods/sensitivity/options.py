"""The options of `sensitivity`, and the size of its design."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

from numpy.random import Generator
from pydantic import Field, field_validator

from calibrant_core.errors import InputError, listing
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.exploration.factors import Factors
from calibrant_core.formats.validation import Count, Fraction, Names
from calibrant_core.methods.base import Options
from calibrant_core.methods.sensitivity.reading import Reading, trial_size, tried
from calibrant_core.problem import Problem
from calibrant_core.runs import Width
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    most_to_emulate: int = 100
    """Parameters. The emulator keeps a matrix over the points for each."""
    fewest_points: PerParameter = PerParameter(3, 20)
    fewest_base_points: int = 16
    fewest_trajectories: int = 4
    """For each design."""
    base_points: int = 1024
    trajectories: int = 20
    points: int = 500
    points_a_parameter: int = 30
    """The same without a budget."""


TUNING = Tuning()


Design = Literal["auto", "sobol", "morris"]
REPEATED = 3
"""To measure a model's noise, `auto` runs a third of its points on a second seed."""
_MOST_POINTS = {"auto": 2000, "sobol": 2**15, "morris": 1000}
_MOST_NUMBERS = 50_000_000


class Sensitivity(Options):
    """To learn which parameters matter, before a fit or for a reviewer. It fits nothing."""

    design: Design = "auto"
    """`auto` uses an emulator, and needs few runs. `sobol` samples directly. `morris` screens many
    parameters."""
    outputs: Annotated[Names, Field(min_length=1)] | None = None
    """The outputs to analyse. Left out, all are. If the job has `targets`, a single run's `loss` is
    one too."""
    index: Names | None = None
    """The outputs that label a series. Left out, they are the targets' own, and any that hold
    labels or times."""
    groups: dict[str, Annotated[Names, Field(min_length=1)]] = Field(default_factory=dict)
    """Vectors that count as one factor, as in `[coef]`, or named sets, as in `{costs: [wage,
    rent]}`."""
    points: Count | None = None
    """The number of points for `auto`, of base points for `sobol`, or of trajectories for `morris`.
    Left out, it follows from the budget."""
    levels: Annotated[Count, Field(ge=2, le=100, multiple_of=2)] = 4
    """For `morris`, the number of values that each parameter takes. It must be even."""
    threshold: Fraction = 0.05
    """The total index from which a parameter is said to matter."""

    @field_validator("groups", mode="before")
    @classmethod
    def _vectors_by_name(cls, given: object) -> object:
        names = [given] if isinstance(given, str) else given
        return {str(name): [name] for name in names} if isinstance(names, list) else given

    def factors(self, problem: Problem) -> Factors:
        return Factors(problem.space, self.groups)

    def tried(self, problem: Problem, meter: BudgetMeter, rng: Generator) -> Problem:
        problem, runs = tried(problem, meter)
        Reading(problem, runs, self.outputs, self.index)  # which checks their names
        return problem

    def replications(self, problem: Problem) -> int:
        return self.seeds_a_point(problem, self.design)

    def seeds_a_point(self, problem: Problem, design: Design) -> int:
        least = 1 if design == "auto" else 2
        return max(problem.spec.replications or 1, least) if problem.stochastic else 1

    def runs_a_row(self, problem: Problem, design: Design) -> float:
        """A row is a point for `auto`, a base sample for `sobol`, a trajectory for `morris`."""
        seeds = self.seeds_a_point(problem, design)
        if design == "auto":
            return 1 + 1 / REPEATED if problem.stochastic and seeds == 1 else seeds
        return seeds * (len(self.factors(problem)) + (2 if design == "sobol" else 1))

    def fewest_rows(self, problem: Problem, design: Design) -> int:
        return {
            "auto": TUNING.fewest_points(problem.space.size),
            "sobol": TUNING.fewest_base_points,
            "morris": TUNING.fewest_trajectories,
        }[design]

    def rows_within(self, runs: float, problem: Problem, design: Design) -> int:
        return int(min(runs / self.runs_a_row(problem, design), _MOST_POINTS[design]))

    def rows(self, problem: Problem) -> int:
        if self.points:
            return self.points
        runs = problem.spec.budget.runs
        if runs is None and self.design != "auto":
            return TUNING.base_points if self.design == "sobol" else TUNING.trajectories
        runs = runs or max(
            TUNING.points, TUNING.points_a_parameter * problem.space.size
        ) * self.replications(problem)
        return self.rows_within(runs - trial_size(problem), problem, self.design)

    def width(self, problem: Problem) -> Width:
        return Width(self.typical_runs(problem), False)

    def typical_runs(self, problem: Problem) -> int:
        return int(self.rows(problem) * self.runs_a_row(problem, self.design)) + trial_size(problem)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        spec, space, factors = problem.spec, problem.space, self.factors(problem)
        space.check_is_a_distribution("a sensitivity analysis")
        if spec.targets or spec.loss:
            problem.objective.check_fitted(0)
        if len(factors) == 1 and factors.linked:
            raise InputError(
                f"they link all of {listing(factors.linked[0].scalars)}, so none can vary by "
                "itself, and its share of the variance has no meaning. Choose parameters that are "
                "free of each other, such as one value and its gap to the next.",
                field="constraints" if spec.constraints else "parameters",
            )
        if spec.budget.loss is not None:
            raise InputError(
                "a sensitivity analysis has no loss to reach. Give `runs` or `time`.",
                field="budget.loss",
            )
        if "levels" in self.model_fields_set and self.design != "morris":
            raise InputError("it goes with `design: morris`. Remove it.", field="method.levels")
        if self.design == "auto" and space.size > TUNING.most_to_emulate:
            raise InputError(
                f"{space.size} parameters are too many to emulate. Screen them with `design: "
                "morris`, and fix those that do not matter.",
                field="method",
            )
        self._check_size(problem)

    def _check_size(self, problem: Problem) -> None:
        fewest, each = self.fewest_rows(problem, self.design), self.runs_a_row(problem, self.design)
        most = _MOST_POINTS["auto"] if self.design == "auto" else _MOST_NUMBERS
        most = min(most, int(_MOST_NUMBERS / each / problem.space.size))
        if not (fewest if self.points else 0) <= self.rows(problem) <= most:
            raise InputError(
                f"the design `{self.design}` takes {fewest:,} to {most:,} here.",
                field="method.points",
            )
        needed = math.ceil(round(fewest * each, 1)) + trial_size(problem)
        if (problem.spec.budget.runs or needed) < needed:
            raise InputError(
                f"the design `{self.design}` needs at least {needed:,} runs here. Raise it.",
                field="budget.runs",
            )
