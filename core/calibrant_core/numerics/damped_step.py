"""The step that minimises a linear model of the residuals, within bounds and constraints.

Within the box it is a bounded least-squares problem [stark1995]. If that step breaks a constraint,
sequential quadratic programming solves it again [nocedal2006].
"""

import numpy as np
import scipy  # its larger parts load on first use, which spares most commands

from calibrant_core.arrays import Floats, Mask
from calibrant_core.parameters.space import Space

_NUDGE = 1e-7
"""For the gradient of a constraint, in the box."""
_MOST_ITERATIONS = 50
_ROUNDING = 1.0001
_DAMPINGS = 1.1 ** np.arange(-250.0, 1)
"""Those that are tried, as shares of one that is surely enough."""


def damped_step(
    space: Space, x: Floats, residuals: Floats, jacobian: Floats, damping: Floats, free: Mask
) -> Floats:
    """The allowed point that minimises |residuals + jacobian s|² + |damping s|²."""
    moved = space.snap(_within_box(x, residuals, jacobian, damping, free)[None])[0]
    reals = free & space.real
    if (free & ~reals).any():  # the reals make up for the rounding of the integers
        rounded = np.where(reals, x, moved)
        residuals = residuals + jacobian @ (rounded - x)
        moved = _within_box(rounded, residuals, jacobian, damping, reals)
    if reals.any() and not space.feasible(moved[None])[0]:
        base = np.where(reals, x, moved)
        moved = _within_constraints(space, base, residuals, jacobian, damping, reals)
    return np.asarray(space.repair(moved[None], x)[0])


def rank_guard(jacobian: Floats, size: float = 0) -> Floats:
    """A damping that only keeps a step finite. `size` is the norm of the residuals."""
    return np.asarray(1e-9 * np.linalg.norm(jacobian, axis=0) + 1e-12 * size + 1e-100)


def damping_for(residuals: Floats, jacobian: Floats, radius: float) -> float:
    """The least that keeps a step within `radius`, bounds aside."""
    left, singular_values, _ = np.linalg.svd(jacobian, full_matrices=False)
    scale = float(singular_values.max(initial=0)) or 1
    singular_values, radius = singular_values / scale, max(radius, 1e-15)
    projections = singular_values * (left.T @ residuals) / scale
    dampings = np.sqrt(np.linalg.norm(projections) / radius) * _DAMPINGS + 1e-100
    lengths = np.linalg.norm(projections / (singular_values**2 + dampings[:, None] ** 2), axis=1)
    return scale * float(dampings[np.argmax(lengths <= radius * _ROUNDING)])


def _system(
    residuals: Floats, jacobian: Floats, damping: Floats, free: Mask
) -> tuple[Floats, Floats]:
    """A square system with the same minimum, at unit scale."""
    q, r = np.linalg.qr(np.vstack([jacobian[:, free], np.diag(damping[free])]))
    size = np.linalg.norm(residuals) or 1
    return r / size, -q[: len(residuals)].T @ residuals / size


def _within_box(
    x: Floats, residuals: Floats, jacobian: Floats, damping: Floats, free: Mask
) -> Floats:
    moved = x.copy()
    if free.any():
        matrix, wanted = _system(residuals, jacobian, damping, free)
        norms = np.linalg.norm(matrix, axis=0)
        bounds = (-x[free] * norms, (1 - x[free]) * norms)
        matrix = matrix / norms
        step = np.linalg.lstsq(matrix, wanted, rcond=-1)[0]
        if not ((bounds[0] <= step) & (step <= bounds[1])).all():  # seldom, and slow to import
            step = scipy.optimize.lsq_linear(matrix, wanted, bounds, method="bvls", tol=1e-14).x
        moved[free] += step / norms
    return np.clip(moved, 0, 1)


def _within_constraints(
    space: Space, x: Floats, residuals: Floats, jacobian: Floats, damping: Floats, free: Mask
) -> Floats:
    """Constraints cost no runs, so they are solved exactly, where the loss is a round bowl."""
    matrix, wanted = _system(residuals, jacobian, damping, free)
    to_step = np.zeros((space.size, len(wanted)))
    to_step[free] = np.linalg.inv(matrix)

    def gradients(at: Floats) -> Floats:
        nudges = np.where(at > 0.5, -_NUDGE, _NUDGE)
        margins = space.margins(np.vstack([at, at + np.diag(nudges)]))
        return np.asarray(((margins[1:] - margins[0]) / nudges[:, None] * free[:, None]).T)

    sizes = np.linalg.norm(gradients(x), axis=1)
    sizes[sizes == 0] = 1

    def room(z: Floats) -> Floats:
        point = x + to_step @ z
        inside = np.clip(point, 0, 1)
        margins = space.margins(inside[None])[0] + gradients(inside) @ (point - inside)
        # A hair inside, so that rounding cannot carry the answer over the edge.
        return np.concatenate([margins / sizes - 1e-10, point[free], 1 - point[free]])

    def room_jacobian(z: Floats) -> Floats:
        margins = gradients(np.clip(x + to_step @ z, 0, 1)) / sizes[:, None]
        return np.vstack([margins @ to_step, to_step[free], -to_step[free]])

    solved = scipy.optimize.minimize(  # type: ignore[call-overload]
        lambda z: (float((z - wanted) @ (z - wanted)) / 2, z - wanted),
        np.zeros(len(wanted)),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": room, "jac": room_jacobian},
        options={"ftol": 1e-14, "maxiter": _MOST_ITERATIONS},
    )
    return np.clip(x + to_step @ solved.x, 0, 1) if np.isfinite(solved.x).all() else x
