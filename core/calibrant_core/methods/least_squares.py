"""Levenberg-Marquardt from the start, and from any further random points side by side."""

from functools import partial
from typing import Annotated

from numpy.random import Generator
from pydantic import Field

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.formats.validation import Count, Fraction, Whole
from calibrant_core.methods.base import Search
from calibrant_core.optimise.levenberg_marquardt import LevenbergMarquardt, Stopping, settle
from calibrant_core.problem import Problem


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
        return 15 * (problem.space.size + 1) * (1 + self.restarts)


def least_squares(
    problem: Problem, evaluate: Evaluate, rng: Generator, options: LeastSquares
) -> Outcome:
    def descent(x: Floats, own: Evaluate, own_rng: Generator) -> LevenbergMarquardt:
        return settle(own, own.one(x), own_rng, Stopping(options.tolerance, options.iterations))

    starts = [problem.start, *problem.space.sample(options.restarts, rng)]
    descents = sorted(evaluate.all_in_lockstep([partial(descent, x) for x in starts], rng))
    reason = "converged" if descents[0].converged else "max_iterations"
    return Outcome(stop_reason=reason).with_minima(descent.best for descent in descents)
