"""The lowest point of a model of the residuals, within a trust region. It costs no runs.

Gauss-Newton steps are taken on the model, each damped just enough to stay within the region
[more1978].
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.numerics.damped_step import damped_step, damping_for
from calibrant_core.parameters.space import Space
from calibrant_core.parameters.step_sizes import whole_steps


@dataclass(frozen=True)
class Tuning:
    most_integers: int = 10
    """Each costs two more minimisations in every round."""
    iterations: int = 8
    """Of Gauss-Newton on the model."""
    dampings: int = 6
    """The most that are tried, where bounds lengthen a step."""
    least_damping: float = 1e-3
    """Of those, as a share of the Jacobian's norm."""
    overshoot: float = 1.2
    """A step may be so much longer than the radius."""
    undershoot: float = 0.5
    """A step of less than this share of the radius, as along a constraint, is damped less."""
    settled: float = 0.02
    """It ends when an iteration moves by less than this share of the whole step."""
    backtracking: int = 3
    """Of an iteration that gains nothing."""


TUNING = Tuning()


Surrogate = Callable[[Floats], tuple[Floats, Floats]]
"""From a point to its residuals and their Jacobian."""


def lowest_point(
    space: Space, model: Surrogate, centre: Floats, metric: Floats, radius: float, free: Mask
) -> Floats:
    """The region is |metric @ (x - centre)| <= radius. The result is an allowed point."""
    residuals, jacobian = model(centre)
    best, least = centre, float(residuals @ residuals)
    to_box = np.asarray(np.linalg.pinv(metric[:, free]), float)
    x, shorten = centre, 1.0
    for _ in range(TUNING.iterations):
        at_centre = residuals - jacobian @ (x - centre)
        goal = _linear_step(space, centre, at_centre, jacobian, metric, to_box, radius, free)
        tried = goal if shorten == 1 else space.repair((x + shorten * (goal - x))[None], x)[0]
        if np.linalg.norm(metric @ (tried - x)) <= 1e-9 * np.linalg.norm(metric @ (x - centre)):
            break
        new_residuals, new_jacobian = model(tried)
        loss = float(new_residuals @ new_residuals)
        if loss < least:
            moved = np.linalg.norm(metric @ (tried - x)) / np.linalg.norm(metric @ (tried - centre))
            best = x = tried
            least, residuals, jacobian = loss, new_residuals, new_jacobian
            if moved < TUNING.settled:
                break
        else:
            shorten /= TUNING.backtracking
    return best


def _linear_step(
    space: Space,
    x: Floats,
    residuals: Floats,
    jacobian: Floats,
    metric: Floats,
    to_box: Floats,
    radius: float,
    free: Mask,
) -> Floats:
    """A free step's damping is adjusted where bounds or constraints change the step's length."""
    scaled, padded = jacobian[:, free] @ to_box, np.concatenate([residuals, np.zeros(len(metric))])
    damping, size = damping_for(residuals, scaled, radius), float(np.linalg.norm(scaled))
    within, longest = None, 0.0
    for _ in range(TUNING.dampings):
        system = np.vstack([jacobian, damping * metric])
        floor = 1e-12 * np.linalg.norm(system, axis=0) + 1e-100
        goal = damped_step(space, x, padded, system, floor, free)
        share = float(np.linalg.norm((metric @ (goal - x))[space.real])) / radius
        if share > TUNING.overshoot:
            if within is not None:
                break
            damping = 2 * damping + TUNING.least_damping * size
            continue
        grows, within, longest = share > TUNING.overshoot * longest, goal, share
        if not grows or share > TUNING.undershoot or damping < 1e-9 * size:
            break
        damping *= share**0.5
    return goal if within is None else within


def with_best_integers(
    space: Space, model: Surrogate, x: Floats, metric: Floats, radius: float
) -> Floats:
    """`x`, or a point one whole step away with its reals fitted anew. Rounding can miss that."""
    steps, spread = whole_steps(space, x), np.linalg.inv(metric.T @ metric)
    whole = np.flatnonzero(steps)
    if not 0 < len(whole) <= TUNING.most_integers:
        return x
    along = np.linalg.solve(spread[np.ix_(whole, whole)], spread[whole]) * steps[whole, None]
    starts = space.repair(x + np.vstack([along, -along]), x)
    starts = starts[np.linalg.norm((starts - x) @ metric.T, axis=1) <= 2 * radius]
    if space.real.any():
        starts = np.array(
            [lowest_point(space, model, s, metric, radius / 2, space.real) for s in starts]
        )
    return min([x, *starts], key=lambda point: float((model(point)[0] ** 2).sum()))


def plane(x: Floats, residuals: Floats, jacobian: Floats) -> Surrogate:
    """Its few residuals have the same sum of squares as the linear model's, at every point."""
    triangle = np.asarray(np.linalg.qr(np.column_stack([jacobian, residuals]), mode="r"))
    return lambda at: (triangle[:, -1] + triangle[:, :-1] @ (at - x), triangle[:, :-1])
