"""Runs that idle slots make while `msm` waits for the slowest of a stage: those of the next.

On 32 slots, a job takes a tenth longer without them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.runs import seeds


@dataclass(frozen=True)
class Tuning:
    foreseen: int = 100
    """Enough to fill the slots until the slowest run has ended."""


TUNING = Tuning()


COVARIANCE_STREAM = "covariance"

Foreseen = Callable[[JacobianEstimator], object]


@contextmanager
def foreseeing(estimator: JacobianEstimator, likely: Foreseen) -> Iterator[None]:
    """`likely` gets an estimator of its own, with the same seeds."""

    def task(own: Evaluate) -> None:
        likely(JacobianEstimator(own, estimator.seeds))

    evaluate = estimator.evaluate
    with evaluate.ahead() as ahead:
        if evaluate.problem.stochastic and evaluate.has_slots_for(2):
            ahead.follow({"next": task})
        yield


def a_step_from(x: Floats) -> Foreseen:
    """It begins with the search's seeds and the covariance's, all at one point."""

    def first_runs(estimator: JacobianEstimator) -> None:
        evaluate = estimator.evaluate
        covariance = seeds(evaluate.problem.spec.seed, COVARIANCE_STREAM, TUNING.foreseen)
        estimator.runs(x[None], [*evaluate.seeds, *covariance])

    return first_runs
