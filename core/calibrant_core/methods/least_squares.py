"""Levenberg-Marquardt from the start, and from any further random points side by side."""

from dataclasses import dataclass
from typing import Annotated

from numpy.random import Generator
from pydantic import Field

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.formats.validation import Count, Fraction, Whole
from calibrant_core.methods.base import Search
from calibrant_core.optimise.differenced import Stopping, settle
from calibrant_core.optimise.multistart import Minimum, Multistart, Rule, random_starts
from calibrant_core.problem import Problem
from calibrant_core.tuning import PerParameter

__all__ = ["LeastSquares", "least_squares"]


@dataclass(frozen=True)
class Tuning:
    usual_points: PerParameter = PerParameter(15, 15)
    """Of one descent."""


TUNING = Tuning()


class LeastSquares(Search):
    """For a smooth model and a loss that is a sum of squares. It needs the fewest runs there."""

    restarts: Annotated[Whole, Field(le=1000)] = 0
    """How many further searches start from random points, side by side."""
    tolerance: Fraction = 1e-12
    """A search stops when a step lowers the loss by less than this share."""
    iterations: Count = 1000
    """The most steps of one search."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not problem.objective.sum_of_squares:
            raise InputError(
                f"`{problem.objective.loss_name}` is not a sum of squares, which least_squares "
                "needs. Use the loss squared, relative or poisson, or the method auto.",
                field="method",
            )

    def typical_points(self, problem: Problem) -> int:
        return TUNING.usual_points(problem.space.size) * (1 + self.restarts)


def least_squares(
    problem: Problem, evaluate: Evaluate, rng: Generator, options: LeastSquares
) -> Outcome:
    stopping, unfinished = Stopping(options.tolerance, options.iterations), list[Minimum]()

    def descend(x: Floats, own: Evaluate, own_rng: Generator) -> Minimum:
        descent = settle(own, own.one(x), own_rng, stopping)
        end = Minimum(descent.best)
        if not descent.converged:
            unfinished.append(end)
        return end

    count = 1 + options.restarts
    multistart = Multistart(random_starts(problem), descend, Rule(count), side_by_side=count)
    multistart.run(evaluate, rng)
    reason = "max_iterations" if min(multistart.minima.ends) in unfinished else "converged"
    return Outcome(stop_reason=reason).with_minima(multistart.minima.scores)
