"""The options of `msm`, and the jobs that it refuses."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from calibrant_core.arrays import Mask
from calibrant_core.errors import InputError, counted, listing
from calibrant_core.formats.validation import Count, Whole, validated
from calibrant_core.inference.residual_covariance import (
    ResidualCovariance,
    samples_of,
    states_errors,
)
from calibrant_core.methods.base import Options
from calibrant_core.methods.msm.bootstrap import ROUNDS
from calibrant_core.methods.msm.covariance_file import CovarianceFile, read_covariance
from calibrant_core.problem import Problem
from calibrant_core.runs import Width
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    replications: int = 10
    """The chapter's."""
    repeats: int = 400
    fewest_repeats: int = 50
    """Of the bootstrap."""
    covariance_runs: int = 1000
    runs_a_moment: int = 10
    """The default of `covariance_runs` is the larger of these two."""
    runs_for_the_level: int = 100
    """Where the data give S. For a run as large as the data, they add 1% to the variance."""
    fewest_for_the_level: int = 10
    least_budget: PerParameter = PerParameter(10, 150)
    """For a search of a few rounds, and the runs at its end."""
    early_divisor: int = 5
    """An early step has one of those runs in so many."""
    early_spare_runs: int = 30
    """And at least so many beyond the fewest."""
    spare_runs: int = 15
    """The fewest runs are two for each moment, and these."""
    fewest_jacobians: int = 4
    """That a budget must allow."""
    usual_points: PerParameter = PerParameter(2, 3)
    """In a step. This and the rest were seen in `benchmarks/coverage.py`, and are only for
    forecasts."""
    usual_first_runs: int = 50
    """For each search and parameter."""
    usual_jacobians: int = 10
    usual_jacobians_if_replicated: int = 16
    usual_jacobians_if_fixed: int = 1
    usual_first_steps: int = 8
    usual_first_seeds: int = 3
    usual_jacobians_if_exact: int = 12
    usual_covariances: float = 1.4
    rounds_a_used_one: int = 3
    """Most repeats of the bootstrap end early."""


TUNING = Tuning()


_MOST_MOMENTS = 2000
"""S takes ten runs for each, and time that grows with their cube."""


class Msm(Options):
    """For estimates with standard errors and a test of the model, from statistics of the data."""

    has_own_loss: ClassVar[bool] = True

    covariance: Literal["auto", "data", "model"] | CovarianceFile = "auto"
    """Where the errors of the observed moments come from. `data` is a bootstrap of their rows, or
    their `sd`. `model` takes them to vary as the model's runs do. `{file: NAME}` is a square table.
    `auto` is `data` where there are rows or every moment has an `sd`, and otherwise `model`."""
    weights: Literal["optimal", "diagonal", "relative", "identity", "user"] = "optimal"
    """How the moments are weighted. `optimal` goes by their covariance, `diagonal` by their
    variances alone, and `user` takes the targets' own weights. All get the sandwich covariance."""
    covariance_runs: Annotated[Count, Field(le=1_000_000)] | None = None
    """The runs for each measurement of how the model's moments vary. If the errors come from the
    model, the default is 1,000, or 10 for each moment if that is more. Otherwise it is as many as
    make the simulation error negligible, from 30 to 1,000."""
    steps: Annotated[Count, Field(ge=3, le=100)] = 10
    """The most steps. The last one measures the covariance on all its runs."""
    ridge: Annotated[float, Field(ge=0)] | None = None
    """A share that is added to the diagonal of the covariance, for the weights only. Left out, it
    is 1e-6 if the moments are all but redundant."""
    restarts: Annotated[Whole, Field(le=1000)] = 3
    """The number of distant starts in a round."""
    bootstrap: bool | Annotated[Whole, Field(le=100_000)] = False
    """Gives percentile intervals, for moments that are far from normal. It is a number of repeats,
    or `true` for 400."""
    burn_in: Whole = 0
    """The `burn_in` of every target that has none of its own."""
    observed_n: Count | None = None
    """The size of the sample behind ready-made moments. Left out, the rows are counted, or else the
    two sizes are taken as equal."""
    simulated_n: Count | None = None
    """The size of the sample that one run simulates. For a model that draws its shocks once, the
    two sizes give the simulation error."""

    @field_validator("covariance", mode="before")
    @classmethod
    def _a_word_or_a_file(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return validated(CovarianceFile, given, "method", "covariance")
        if given not in ("auto", "data", "model"):
            raise ValueError(
                f"`{given}` is not a choice here. Write auto, data, model or {{file: s.csv}}."
            )
        return given

    def filed_covariance(self, problem: Problem) -> ResidualCovariance | None:
        if not isinstance(given := self.covariance, CovarianceFile):
            return None
        assert problem.read
        return read_covariance(given, problem.read(given.file), problem.objective)

    def known_errors(self, problem: Problem) -> Mask:
        """The cells whose errors the data or a file give, if the model is stochastic."""
        objective = problem.objective
        has = states_errors(objective)
        if isinstance(self.covariance, CovarianceFile):
            return has | objective.fitted
        if self.covariance == "model":
            return np.zeros_like(has)
        return has if has[objective.fitted].all() else samples_of(objective) >= 0

    def has_fixed_weights(self, problem: Problem) -> bool:
        return bool(self.known_errors(problem)[problem.objective.fitted].all())

    def default_replications(self) -> int:
        return TUNING.replications

    @property
    def repeats(self) -> int:
        return TUNING.repeats if self.bootstrap is True else int(self.bootstrap)

    def runs_for_covariance(self, problem: Problem) -> int:
        """With fixed weights, the usual number."""
        if self.has_fixed_weights(problem):
            return self.covariance_runs or TUNING.runs_for_the_level
        return self.covariance_runs or max(
            TUNING.covariance_runs, TUNING.runs_a_moment * _moments(problem)
        )

    def early_runs_for_covariance(self, problem: Problem) -> int:
        runs = self.runs_for_covariance(problem)
        return max(
            runs // TUNING.early_divisor, min(runs, _fewest_runs(problem) + TUNING.early_spare_runs)
        )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        spec, space, objective = problem.spec, problem.space, problem.objective
        if objective.loss_name not in ("squared", "relative"):
            raise InputError(
                f"msm weights squared gaps between moments, so it cannot use "
                f"`{objective.loss_name}`. Give `targets`, and leave `loss` out.",
                field="method",
            )
        if spec.budget.loss is not None:
            raise InputError(
                "msm's loss changes from step to step. Remove it.", field="budget.loss"
            )
        if space.categorical.any():
            raise InputError(
                f"msm needs slopes, which {listing(np.array(space.names)[space.categorical])} "
                "cannot have. Fix each choice in a job of its own, and compare their J tests.",
                field="parameters",
            )
        moments = _moments(problem)
        if (known := moments + int(objective.restrictions.sum())) < space.size:
            raise InputError(
                f"{counted(known, 'moment')} cannot identify {counted(space.size, 'parameter')}: "
                "msm needs at least as many moments as parameters. Add moments, or fix parameters.",
                field="targets",
            )
        if moments > _MOST_MOMENTS:
            raise InputError(
                f"msm takes at most {_MOST_MOMENTS:,} moments, and there are {moments:,}. If these "
                "are rows of micro data, list statistics of them under `moments`.",
                field="targets",
            )
        if (self.observed_n is None) != (self.simulated_n is None):
            raise InputError(
                "give both `observed_n` and `simulated_n`, or neither.", field="method"
            )
        if 0 < self.repeats < TUNING.fewest_repeats:
            raise InputError("95% intervals need 50 repeats or more.", field="method.bootstrap")
        self.filed_covariance(problem)
        if self.covariance == "data" and not self.has_fixed_weights(problem):
            lacking = int(np.argmax(objective.fitted & ~states_errors(objective)))
            raise InputError(
                f"the data give no error for {objective.label(lacking)}. Give it an `sd`, or its "
                "rows with `moments`, or use `covariance: model`.",
                field="method.covariance",
            )
        if problem.stochastic and self.has_fixed_weights(problem):
            self._check_budget(problem)
        elif problem.stochastic:
            self._check_runs(problem)

    def _check_budget(self, problem: Problem) -> None:
        if self.runs_for_covariance(problem) < TUNING.fewest_for_the_level:
            raise InputError(
                f"so few runs cannot show the simulation error. Use {TUNING.fewest_for_the_level} "
                "or more.",
                field="method.covariance_runs",
            )
        least = TUNING.least_budget(problem.space.size) + (self.covariance_runs or 0)
        if problem.spec.replications:
            least += (
                TUNING.fewest_jacobians * (2 * problem.space.size + 1) * problem.spec.replications
            )
        if (budget := problem.spec.budget.runs) is not None and budget < least:
            raise InputError(
                f"{counted(budget, 'run')} are too few for msm. This job needs at least {least:,}, "
                f"and typically {self.typical_runs(problem):,}. Raise the budget.",
                field="budget.runs",
            )

    def _check_runs(self, problem: Problem) -> None:
        runs, budget = self.runs_for_covariance(problem), problem.spec.budget.runs
        if runs < _fewest_runs(problem):
            raise InputError(
                f"{counted(runs, 'run')} cannot give the covariance of "
                f"{counted(_moments(problem), 'moment')}. Use {_fewest_runs(problem):,} or more.",
                field="method.covariance_runs",
            )
        least = runs + self.early_runs_for_covariance(problem)
        least += TUNING.fewest_jacobians * (2 * problem.space.size + 1) * self.replications(problem)
        if budget is not None and budget < least:
            raise InputError(
                f"{counted(budget, 'run')} are too few for msm, whose covariance step alone takes "
                f"{runs:,}. This job needs at least {least:,}, and typically "
                f"{self.typical_runs(problem):,}. Raise the budget, or lower `covariance_runs`.",
                field="budget.runs",
            )

    def width(self, problem: Problem) -> Width:
        usual = (2 * problem.space.size + 1) * (1 + self.restarts)
        return Width(max(self.batch, usual), problem.stochastic)

    def typical_runs(self, problem: Problem) -> int:
        """The counts of rounds and Jacobians are those seen in `benchmarks/coverage.py`."""
        size, replications = problem.space.size, self.replications(problem)
        points, searches = TUNING.usual_points(size), 1 + self.restarts
        if problem.stochastic:
            first = TUNING.usual_first_runs * searches * (size + 2)
            jacobians = (
                TUNING.usual_jacobians
                if problem.spec.replications is None
                else TUNING.usual_jacobians_if_replicated
            )
            if self.has_fixed_weights(problem) and problem.spec.replications is None:
                jacobians = TUNING.usual_jacobians_if_fixed
        else:
            first, jacobians = (
                TUNING.usual_first_steps
                * searches
                * points
                * min(replications, TUNING.usual_first_seeds),
                TUNING.usual_jacobians_if_exact,
            )
        later = (
            jacobians * points + self.repeats * ROUNDS // TUNING.rounds_a_used_one
        ) * replications
        return (
            first
            + later
            + problem.stochastic * int(TUNING.usual_covariances * self.runs_for_covariance(problem))
        )


def _moments(problem: Problem) -> int:
    return int(problem.objective.fitted.sum())


def _fewest_runs(problem: Problem) -> int:
    return 2 * _moments(problem) + TUNING.spare_runs
