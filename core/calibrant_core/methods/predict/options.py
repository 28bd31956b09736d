"""The options of `predict`, among them the result that it starts from."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import ConfigDict, Field, field_validator, model_validator

from calibrant_core.errors import InputError, counted, listing, suggestion
from calibrant_core.evaluation.witness import Witness
from calibrant_core.formats.validation import Count, Names, Section, Whole
from calibrant_core.methods.base import Options
from calibrant_core.problem import Problem
from calibrant_core.runs import Width
from calibrant_core.spec.parameter import scalars


@dataclass(frozen=True)
class Tuning:
    replications: int = 3
    """Seeds for each draw. They tell the model's noise from the parameters' doubt."""


TUNING = Tuning()


BASELINE = "baseline"
TRIAL_SEEDS = 30
"""Enough to show an event of one run in ten, 19 times in 20."""


class _Part(Section):
    model_config = ConfigDict(extra="ignore")


class _Best(_Part):
    parameters: dict[str, Any]
    elements: dict[str, Any] | None = Field(None, alias="scalars")

    @property
    def scalars(self) -> dict[str, Any]:
        return self.elements or self.parameters


class _Covariance(_Part):
    parameters: list[str]
    matrix: list[list[float]]


class _Estimate(_Part):
    ci95: list[float] | None = None


class _Inference(_Part):
    kind: str | None = None
    parameters: dict[str, _Estimate] = Field(default_factory=dict)
    curved_ridge: bool = False
    covariance: _Covariance | None = None
    bootstrap: dict[str, list[float]] | None = None
    sample: dict[str, list[Any]] | None = None
    reliable: bool = False
    unidentified: list[str] = Field(default_factory=list)
    unresolved: list[str] = Field(default_factory=list)
    observation_errors: list[dict[str, Any]] | None = None
    residual_sd: float | None = None
    dof: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_posterior_is_its_draws(cls, given: Any) -> Any:
        return (
            given | {"covariance": None}
            if isinstance(given, dict) and given.get("sample")
            else given
        )


class _Diagnostic(_Part):
    severity: str
    text: str


class _Provenance(_Part):
    model_files: str | None = None
    witness: Witness | None = None


class _Details(_Part):
    stochastic: bool = False


class Fitted(_Part):
    """The parts of a result that a prediction needs."""

    id: str | None = None
    best: _Best
    inference: _Inference | None = None
    diagnostics: list[_Diagnostic] = Field(default_factory=list)
    details: _Details = _Details()
    provenance: _Provenance = _Provenance()


class Predict(Options):
    """For what a fitted model says will happen, and how sure that is."""

    fitted: Fitted = Field(alias="from")
    """The fit to start from: a job's id, a `result.json`, or a result in Python. A job's name
    stands for the latest job of that name that succeeded."""
    scenarios: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """For each scenario's name, the parameters that it changes. The `baseline` changes none, and is
    always run."""
    draws: Annotated[Count, Field(ge=40, le=1_000_000)] = 200
    """How many sets of parameters are drawn from the fit's uncertainty."""
    outputs: Names | None = None
    """The outputs to predict. Left out, they are the job's `estimates`, or else all outputs."""
    index: Names | None = None
    """The outputs that label rows. Left out, they are those of the targets."""
    resample: str | None = None
    """The fixed parameter that tells the model to bootstrap its starting sample."""
    burn_in: Whole = 0
    """How many of the model's rows to drop before `estimates` are taken."""

    @field_validator("scenarios")
    @classmethod
    def _baseline_is_taken(cls, scenarios: dict[str, Any]) -> dict[str, Any]:
        if BASELINE in scenarios:
            raise ValueError(f"`{BASELINE}` is the model as it was fitted. Choose another name.")
        return scenarios

    def default_replications(self) -> int:
        return TUNING.replications

    def width(self, problem: Problem) -> Width:
        return Width(self.typical_runs(problem), False)

    def typical_runs(self, problem: Problem) -> int:
        each = self.replications(problem) * (2 if self.resample else 1)
        return (1 + len(self.scenarios)) * (self.draws * each + 2) + TRIAL_SEEDS

    def check(self, problem: Problem) -> None:
        space, estimates = problem.space, self.fitted.best.scalars
        if absent := [name for name in space.names if name not in estimates]:
            raise InputError(
                f"that job has no estimate of {listing(absent)}. Give it a `value`.",
                field="method.from",
            )
        for name, changes in self.scenarios.items():
            for changed in changes:
                if changed not in problem.spec.parameters and changed not in space.scalars:
                    advice = suggestion(changed, problem.spec.parameters)
                    raise InputError(
                        f"`{changed}` is not a parameter. {advice}",
                        field=f"method.scenarios.{name}",
                    )
        if self.resample is not None and space.fixed.get(self.resample) != 0:
            raise InputError(
                f"`{self.resample}` must be a fixed parameter with `value: 0`, at which the model "
                "uses its starting sample as it is.",
                field="method.resample",
            )
        if self.resample and problem.spec.sample:
            raise InputError("give `resample` or `sample`, not both.", field="method.resample")
        self._check_estimates(problem)
        budget, runs = problem.spec.budget.runs, self.typical_runs(problem)
        if problem.stochastic and self.replications(problem) < 2:
            raise InputError(
                "it takes 2 or more to tell the seed's effect from the estimates'.",
                field="replications",
            )
        if budget is not None and budget < runs:
            raise InputError(
                f"{counted(self.draws, 'draw')} in each scenario take {runs:,} runs. Raise the "
                "budget, or lower `draws`.",
                field="budget.runs",
            )

    def _check_estimates(self, problem: Problem) -> None:
        for name, spec in scalars(problem.spec.parameters).items():
            value = self.fitted.best.scalars.get(name)
            if spec.choices is not None:
                allowed = value in spec.choices
            else:
                number = value if isinstance(value, int | float) else float("nan")
                allowed = (spec.min is None or spec.min <= number) and (
                    spec.max is None or number <= spec.max
                )
            if not allowed:
                raise InputError(
                    f"that job's estimate, {value!r}, is not within this range or these choices.",
                    field=f"parameters.{name}",
                )
