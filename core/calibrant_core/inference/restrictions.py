"""Targets with `role: constraint`: outside figures that the estimate must meet.

One with an error joins the residuals, weighted by that error: mixed estimation [theil1961]. An
exact one is the limit as its weight grows, and is met by a penalty and then a projection
[klevmarken1998]. The manual calls them benchmarks, as Klevmarken does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.inference.residual_covariance import ResidualCovariance
from calibrant_core.numerics.noisy_jacobian import WIDEST
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.optimise.criterion import Criterion, Position, descend, project
from calibrant_core.targets.objective import Objective


@dataclass(frozen=True)
class Tuning:
    first_error: float = 0.01
    """An exact benchmark is first weighted as if it erred by this share."""
    second_penalty: int = 15
    """The factor on that weight in the second descent."""
    projections: int = 3
    """The most Jacobians for the last steps onto the benchmarks."""


TUNING = Tuning()


def with_restrictions(
    whitening: Whitening, objective: Objective, own: ResidualCovariance, total: ResidualCovariance
) -> Whitening:
    """`own` is the benchmarks' error alone. An exact one's weight here is only a first guess."""
    cells = np.flatnonzero(objective.restrictions)
    exact = own.sd[cells] == 0
    guess = TUNING.first_error * np.abs(objective.observed[cells])
    sd = np.where(
        exact,
        np.maximum(total.sd[cells], np.where(guess > 0, guess, TUNING.first_error)),
        total.sd[cells],
    )
    return replace(whitening, restrictions=cells, restriction_root=1 / sd, exact=exact)


def constrained_descent(
    criterion: Criterion, x: Floats, improved: Callable[[Position], bool | None] = lambda _: False
) -> Position:
    """A descent under growing penalties, since a heavy one at once would make it crawl."""
    whitening = criterion.whitening
    here = descend(criterion, x, improved=improved)
    if not whitening.exact.any() or here.loss == np.inf:
        return here
    here = descend(
        replace(criterion, whitening=whitening.with_penalty(TUNING.second_penalty)), here.x
    )
    for _ in range(TUNING.projections):
        jacobian_t = criterion.estimator.estimate(here.x, whitening, 1, WIDEST)
        before, here = here, project(criterion, here, jacobian_t)
        if np.array_equal(before.x, here.x):
            break
    return here
