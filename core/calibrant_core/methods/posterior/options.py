"""The options of `posterior`, and its choice of an engine."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from calibrant_core.errors import InputError
from calibrant_core.formats.validation import Count
from calibrant_core.methods.base import Options
from calibrant_core.methods.posterior.noise_priors import errors_of, noise_margins
from calibrant_core.problem import Problem
from calibrant_core.runs import Width
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    most_to_emulate: int = 12
    """Parameters. With 10, the emulator is far closer on sbibm's tasks. With 13, it begins to
    withhold its intervals."""
    most_values: int = 2000
    """Of a deterministic model. Each draw would emulate them all."""
    most_for_an_emulator: int = 50
    """A quadratic in so many has 1,300 terms."""
    runs_a_parameter_for_smc: int = 10_000
    """With so large a budget, nothing needs to be emulated."""
    rounds: int = 20
    """About how many the engines `smc` and `ensemble` make."""
    least_width: int = 40
    width_a_parameter: int = 4
    """The slots that the emulator of a stochastic model fills."""
    width_if_exact: PerParameter = PerParameter(2, 8)
    """And that of a deterministic one."""
    least_runs: int = 1000
    runs_a_parameter: int = 100
    runs_for_smc: PerParameter = PerParameter(5000, 10000)
    runs_for_an_ensemble: PerParameter = PerParameter(6, 100)
    runs_for_laplace: PerParameter = PerParameter(30, 1000)
    runs_for_exact_laplace: PerParameter = PerParameter(30, 200)
    """Without a budget."""
    fewest_for_laplace: PerParameter = PerParameter(3, 150)
    fewest_for_an_emulator: PerParameter = PerParameter(20, 60)
    fewest_for_smc: PerParameter = PerParameter(200, 1000)
    fewest_for_an_ensemble: PerParameter = PerParameter(3, 100)
    """That a budget must allow."""


TUNING = Tuning()


Engine = Literal["emulator", "smc", "ensemble", "laplace"]


class Posterior(Options):
    """For the whole distribution of the parameters, given their priors and the data."""

    engine: Literal["auto", "emulator", "smc", "ensemble", "laplace"] = "auto"
    """How the draws are made. With `auto`, the result says which engine was chosen, and why."""
    draws: Annotated[Count, Field(ge=100, le=100_000)] = 4000
    """The number of draws to return."""

    def default_replications(self) -> int:
        return 1

    def chosen(self, problem: Problem) -> tuple[Engine, str]:
        """The engine, and why."""
        size, runs = problem.space.size, problem.spec.budget.runs or 0
        if self.engine != "auto":
            return self.engine, "the job names it"
        if (
            runs >= TUNING.runs_a_parameter_for_smc * (size + 2)
            and not problem.stochastic
            and size <= TUNING.most_for_an_emulator / 2
        ):
            return "smc", "the model is deterministic, and the budget is enough to need no emulator"
        if size > TUNING.most_to_emulate and not problem.space.categorical.any():
            return "laplace", f"{size} parameters are too many to emulate from few runs"
        fitted = problem.objective.fitted
        long = fitted.sum() > TUNING.most_values and errors_of(problem).covered[fitted].all()
        if long and not (problem.stochastic or problem.space.categorical.any()):
            return "laplace", f"{fitted.sum():,} values with stated errors make it all but normal"
        learnt = "its likelihood" if problem.stochastic else "its outputs"
        return (
            "emulator",
            f"the model is {'stochastic' if problem.stochastic else 'deterministic'}, and "
            f"learning {learnt} takes the fewest runs",
        )

    def width(self, problem: Problem) -> Width:
        if self.chosen(problem)[0] == "laplace":
            return Width(max(self.batch, problem.space.size + 2), True)
        if self.chosen(problem)[0] != "emulator":
            return Width(max(self.batch, self.typical_runs(problem) // TUNING.rounds), False)
        usual = (
            max(TUNING.least_width, TUNING.width_a_parameter * problem.space.size)
            if problem.stochastic
            else TUNING.width_if_exact(problem.space.size)
        )
        return Width(max(self.batch, usual) if problem.stochastic else usual, problem.stochastic)

    def typical_runs(self, problem: Problem) -> int:
        size = problem.space.size
        usual = {
            "emulator": max(TUNING.least_runs, TUNING.runs_a_parameter * size),
            "smc": TUNING.runs_for_smc(size),
            "laplace": TUNING.runs_for_laplace(size)
            if problem.stochastic
            else max(TUNING.least_runs, TUNING.runs_for_exact_laplace(size)),
            "ensemble": max(TUNING.least_runs, TUNING.runs_for_an_ensemble(size)),
        }
        return problem.spec.budget.runs or usual[self.chosen(problem)[0]]

    def check(self, problem: Problem) -> None:
        super().check(problem)
        spec, space, objective = problem.spec, problem.space, problem.objective
        if objective.loss_name not in ("squared", "noise", "poisson", "relative"):
            raise InputError(
                f"a posterior needs a likelihood, and `{objective.loss_name}` is not one. Give "
                "targets, with a `noise` if you know it.",
                field="method",
            )
        if objective.restrictions.any():
            raise InputError(
                "`posterior` has no benchmarks. Give that target `role: fit` and an `sd`.",
                field="targets",
            )
        if (spec.replications or 1) > 1:
            raise InputError(
                "`posterior` learns the model's noise from single runs. Remove this.",
                field="replications",
            )
        if spec.budget.loss is not None:
            raise InputError(
                "a posterior has no loss to reach. Give `runs` or `time`.", field="budget.loss"
            )
        space.check_is_a_distribution("a posterior")
        engine, size = self.chosen(problem)[0], space.size
        if engine in ("ensemble", "laplace") and space.categorical.any():
            raise InputError(
                f"the engine `{engine}` cannot move a category. Fix it, or choose another.",
                field="method",
            )
        if engine == "emulator" and size > TUNING.most_for_an_emulator:
            raise InputError(
                f"{size} parameters are too many to emulate. Use `engine: laplace`.",
                field="method",
            )
        least = {
            "emulator": TUNING.fewest_for_an_emulator(size),
            "smc": TUNING.fewest_for_smc(size),
            "laplace": TUNING.fewest_for_laplace(size),
            "ensemble": TUNING.fewest_for_an_ensemble(size),
        }[engine]
        if self.typical_runs(problem) < least:
            raise InputError(
                f"the engine `{engine}` needs at least {least:,} runs here. Raise it.",
                field="budget.runs",
            )
        noise_margins(errors_of(problem), problem.stochastic)  # which checks their priors
