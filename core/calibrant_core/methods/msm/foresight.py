"""Runs that idle slots make while `msm` waits for a few at a point where it may well stay."""

from contextlib import AbstractContextManager

from calibrant_core.arrays import Floats
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.runs import seeds

COVARIANCE_STREAM = "covariance"
_FORESEEN = 100
"""Enough to fill the slots until the few have ended."""


def foreseeing_a_step(estimator: JacobianEstimator, x: Floats) -> AbstractContextManager[None]:
    """A step begins with the search's seeds and the covariance's, all at one point."""
    evaluate = estimator.evaluate
    covariance = seeds(evaluate.problem.spec.seed, COVARIANCE_STREAM, _FORESEEN)
    return estimator.foreseeing(x[None], [*evaluate.seeds, *covariance])
