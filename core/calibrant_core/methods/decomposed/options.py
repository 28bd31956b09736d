"""The keys of `decomposed`, and what it needs of a job."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from calibrant_core.errors import InputError, counted
from calibrant_core.formats.validation import Count, Fraction
from calibrant_core.methods.base import Options
from calibrant_core.methods.decomposed.inner_search import Inner, anywhere, nearby
from calibrant_core.methods.decomposed.validity import Comparison
from calibrant_core.methods.searches import SEARCHES, chosen
from calibrant_core.problem import Problem, about_component
from calibrant_core.spec.job import MethodSpec


@dataclass(frozen=True)
class Tuning:
    refit_tolerance: float = 1e-4
    test_tolerance: float = 1e-8
    """Of a deterministic fit in step 4, and of one for a test."""
    joint_points: int = 40
    joint_margin: float = 1.5
    """For each parameter, the least points of the joint fit; and the factor on those."""


TUNING = Tuning()


class Decomposed(Options):
    """For agents with data of their own, to learn whether they and their interaction are right."""

    alpha: Fraction = 0.1
    """The level of the paper's tests. An agent that is pure noise passes up to this often."""
    test: Literal["f", "bic"] = "f"
    """The test of each agent. An agent with one parameter always gets `bic`."""
    noncentrality: Annotated[float, Field(ge=0, le=1e4)] = 20
    """The non-centrality that the power of a test is computed for."""
    bic_margin: Annotated[float, Field(ge=0, le=1e4)] = 2
    """How much better than a constant an agent's BIC must be."""
    inner: MethodSpec | None = None
    """The search, with its options, that fits each part. Left out, it is `auto` and then local
    searches. The paper uses `nsga2`."""
    inner_runs: Count | None = None
    """The most runs of one such fit. An agent that then fails its test is fitted again by
    `auto`."""
    climbs: Annotated[Count, Field(le=1000)] = 2
    """The number of climbs that fit the components to the whole. The paper calls it nRuns."""
    patience: Count = 2
    """A climb ends when each component has failed to gain this many times. The paper calls it
    tolMax."""
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 0.01
    """The share of the loss that counts as a gain."""
    random_starts: bool = False
    """Whether all climbs but the first start at random points where the agents are valid."""
    answer: Literal["joint", "paper"] = "joint"
    """Whether the answer is the fit to all the data at once, or the best of the paper's climbs."""
    repetitions: Annotated[Count, Field(ge=2, le=100_000)] = 100
    """The number of fresh seeds for the tests of a stochastic model. More also make its fits
    finer."""
    standard_errors: bool = True
    """Whether to estimate standard errors and intervals."""

    @property
    def _precision(self) -> float:
        """That of the mean of the repetitions, by which a noisy fit will be tested."""
        return float(self.repetitions**-0.5)

    @property
    def wide_fits(self) -> Inner:
        return anywhere(self._precision)

    @property
    def first_fits(self) -> Inner:
        return chosen(SEARCHES, self.inner, "method", "inner") if self.inner else self.wide_fits

    def refits(self, problem: Problem) -> Inner:
        if self.inner:
            return self.first_fits
        return nearby(
            problem.stochastic, self._precision, TUNING.refit_tolerance, standardised=False
        )

    def test_fits(self, stochastic: bool, joint: bool = False) -> Inner:
        """For the tests beyond the paper, which a rough inner method would upset."""
        return nearby(stochastic, self._precision, TUNING.test_tolerance, standardised=joint)

    def most_joint_points(self, problem: Problem) -> int:
        """A noisy fit of a wrong model may wander for ever."""
        each = problem.spec.replications or 1
        return int(
            TUNING.joint_margin
            * max(self.repetitions, TUNING.joint_points * each)
            * (problem.space.size + 2)
        )

    def comparison(self, problem: Problem) -> Comparison:
        objective = problem.objective
        sizes = int(objective.fitted.sum()), problem.space.size, objective.loss_of_a_constant
        return Comparison(
            *sizes, self.alpha, self.noncentrality, self.bic_margin, self.test == "bic"
        )

    def check(self, problem: Problem) -> None:
        if not problem.components:
            raise InputError(
                "`decomposed` needs at least one component: an agent with its own `parameters`, "
                "`model` and `targets`.",
                field="components",
            )
        shares = sum(bool(vector.spec.sum) for vector in problem.space.vectors)
        if problem.space.priors or len(problem.space.derived) > shares:
            raise InputError(
                "the tests of `decomposed` have no place for a prior, or for an equation among the "
                "constraints. Remove that.",
                field="parameters",
            )
        if not problem.objective.sum_of_squares or any(
            each.objective.joint for each in problem.by_model.values()
        ):
            raise InputError(
                f"`decomposed` tests sums of squares, and `{problem.objective.loss_name}` is not "
                "one. Give targets, with the loss squared, relative or poisson.",
                field="loss",
            )
        for name, agent in problem.components.items():
            with about_component(name):
                self._check_data(agent, agent.space.size)
            self.first_fits[1].check(agent)
        # With every sd known, the whole needs no spare observations to estimate its errors from.
        objective = problem.objective
        known = objective.in_units_of_sd[objective.fitted].all()
        self._check_data(problem, len(environment_of(problem)) if known else problem.space.size)

    def _check_data(self, problem: Problem, parameters: int) -> None:
        comparison, whole = self.comparison(problem), bool(problem.components)
        trouble = None
        if comparison.n <= parameters:
            trouble = (
                f"{'the whole model' if whole else 'this component'} has "
                f"{counted(comparison.n, 'observation')} for {counted(parameters, 'parameter')}, "
                "and its test needs more observations than that. Add data, or fix a parameter."
            )
            if whole and comparison.n > len(environment_of(problem)):
                trouble += " With an `sd` for every target, only the environment's count."
        elif comparison.n > comparison.k and not comparison.ssr_constant > 0:
            trouble = "the observations are all equal, so no model can beat a constant. Add others."
        elif problem.objective.restrictions.any():
            trouble = (
                "`decomposed` takes no `role: constraint`. Fit that target, with a small `sd`."
            )
        if trouble:
            raise InputError(trouble, field="targets")

    def typical_runs(self, problem: Problem) -> int:
        parts = problem.by_model.values()
        first = sum(self.first_fits[1].typical_runs(each) for each in parts)
        together = self.test_fits(problem.stochastic)[1]
        again = self.refits(problem)[1].typical_runs(problem) * self.climbs * (self.patience + 1)
        return first + again + together.typical_runs(problem) * (1 + len(parts))


def environment_of(problem: Problem) -> list[str]:
    owned = {name for agent in problem.components.values() for name in agent.space.names}
    return [name for name in problem.space.names if name not in owned]
