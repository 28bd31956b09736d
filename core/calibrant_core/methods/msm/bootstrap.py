"""Intervals that do not take the moments to be normal: the estimate, repeated on made-up data.

Each repeat adds a resampled deviation to the fitted moments, and solves the estimating equations by
a secant method [broyden1965]. The intervals are the repeats' percentiles [efron1993].
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.inference.sandwich import LinearFit
from calibrant_core.numerics.finite_differences import secant_update
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator


@dataclass(frozen=True)
class Tuning:
    close: float = 0.05
    close_enough: float = 1.0
    longest: float = 0.3
    """In standard errors, a step that is not worth a run, and a miss that still counts as fitted;
    and the longest step, as a share of the box."""
    least_slope: float = 0.01
    """A secant that would flatten the Jacobian to this share of itself is not taken."""
    backtracking: int = 3
    """Of a step that does not help."""


TUNING = Tuning()


ROUNDS = 8
"""The most steps. Each starts within a few standard errors of its answer."""


def bootstrap(
    estimator: JacobianEstimator, x: Floats, fit: LinearFit, count: int, rng: Generator
) -> Floats:
    """A row for each repeat that could be fitted. All of them step together, in one batch.

    Each solves the estimating equations by Broyden's method, from the slopes at `x`.
    """
    space, objective = estimator.space, estimator.objective
    se = np.maximum(fit.se, 1e-13)
    moving = estimator.free & ~fit.unidentified

    def pull(simulated: Floats) -> Floats:
        compared = np.array([objective.compared(row) for row in simulated])
        compared[:, objective.holdouts] = 0
        return np.asarray(compared @ fit.response.T / se * moving)

    goals = (
        pull(estimator.means(x[None])) + fit.noise.draw(count, rng) @ fit.response.T / se * moving
    )
    xs = np.tile(x, (count, 1))
    misses = pull(estimator.means(x[None])) - goals
    jacobians = np.tile(np.eye(space.size), (count, 1, 1))
    lengths = np.ones(count)
    for _ in range(ROUNDS):
        wanted = -np.linalg.solve(jacobians, misses[..., None])[..., 0] * se
        wanted *= np.minimum(lengths, TUNING.longest / (np.abs(wanted).max(axis=1) + 1e-300))[
            :, None
        ]
        tried = space.repair(xs + wanted, xs)
        rows = np.flatnonzero((np.abs(tried - xs) / se).max(axis=1) > TUNING.close)
        if not len(rows):
            break
        with np.errstate(all="ignore"):
            new = pull(estimator.means(tried[rows])) - goals[rows]
        for row, miss in zip(rows, new, strict=True):
            if not np.linalg.norm(miss) < np.linalg.norm(misses[row]):
                lengths[row] /= TUNING.backtracking
                continue
            step, change = (tried[row] - xs[row]) / se, miss - misses[row]
            if step @ np.linalg.solve(jacobians[row], change) > TUNING.least_slope * (step @ step):
                jacobians[row] = secant_update(jacobians[row], step, change, np.ones(space.size))
            xs[row], misses[row], lengths[row] = tried[row], miss, 1
    at_edge = ((xs <= 0) | (xs >= 1) | ~space.real)[:, moving].any(axis=1)
    return np.asarray(xs[at_edge | (np.abs(misses).max(axis=1) < TUNING.close_enough)])
