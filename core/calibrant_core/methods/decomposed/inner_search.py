"""The search that the procedure uses unless the job names an `inner` one."""

from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.methods.auto import Auto, auto
from calibrant_core.methods.base import Method, Search
from calibrant_core.methods.searches import SEARCHES
from calibrant_core.methods.stages import point_estimate
from calibrant_core.optimise.stochastic.search import response_surface_search
from calibrant_core.problem import Problem


@dataclass(frozen=True)
class Tuning:
    slack: float = 0.25
    """Of one residual's variance, which is the unit of every test."""
    of_the_misfit: float = 0.05
    """A model that misses by far fails its test anyway, so this share of the excess is not worth
    runs."""


TUNING = Tuning()


Inner = tuple[Method[Any], Search]


class _GoodEnough(Auto):
    nearby: bool = False
    standardised: bool = False
    """A right model's loss is then below the number of observations."""


def _search(problem: Problem, evaluate: Evaluate, rng: Generator, options: _GoodEnough) -> Outcome:
    if not options.uses_response_surfaces(problem):
        return auto(problem, evaluate, rng, options)
    count = int(problem.objective.fitted.sum())

    def slack(loss: float) -> float:
        return max(
            TUNING.slack * loss / count,
            TUNING.of_the_misfit * (loss - count) * options.standardised,
        )

    return response_surface_search(
        problem, evaluate, rng, 1, options.precision, slack, options.nearby
    )


_METHOD = point_estimate(_GoodEnough, _search)


def anywhere(precision: float) -> Inner:
    """`auto`, but with noise it stops at what the tests could tell apart."""
    return _METHOD, _GoodEnough(precision=precision)


def nearby(stochastic: bool, precision: float, tolerance: float, standardised: bool) -> Inner:
    """For a fit that starts close to its answer."""
    if stochastic:
        options = _GoodEnough(precision=precision, nearby=True, standardised=standardised)
        return _METHOD, options
    return SEARCHES["least_squares"], SEARCHES["least_squares"].options(tolerance=tolerance)
