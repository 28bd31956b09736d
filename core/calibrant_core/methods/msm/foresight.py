"""Runs that idle slots make while `msm` waits for a few at a point where it may well stay."""

from collections.abc import Iterator
from contextlib import contextmanager

from calibrant_core.arrays import Floats
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.runs import seeds

COVARIANCE_STREAM = "covariance"
_FORESEEN = 100
"""Enough to fill the slots until the few have ended."""


@contextmanager
def foreseeing_a_step(estimator: JacobianEstimator, x: Floats) -> Iterator[None]:
    """A step begins with the search's seeds and the covariance's, all at one point."""
    evaluate, problem = estimator.evaluate, estimator.evaluate.problem
    with evaluate.ahead() as ahead:
        if problem.stochastic and evaluate.batch > 1:
            likely = [*evaluate.seeds, *seeds(problem.spec.seed, COVARIANCE_STREAM, _FORESEEN)]
            ahead.follow({"step": lambda own: JacobianEstimator(own, likely).runs(x[None])})
        yield
