"""A model of a deterministic model's residuals, through the runs that are already paid for.

For a step s from the best point, each residual is modelled as

    m(s) = r + g's + Σᵢ bᵢ (uᵢ's)²,

where uᵢ is the direction of run i. A Hessian of that form is the one of least Frobenius norm among
those that pass through the runs [powell2004]. Here the runs are met only nearly: with dᵢ the length
of run i's step, and yᵢ its change in the residual over dᵢ²,

    yᵢ = g'uᵢ / dᵢ + (Kb)ᵢ,    Kᵢⱼ = (uᵢ'uⱼ)² + δᵢⱼ (dᵢ² / L² + ε),

and g is the generalised least-squares solution with covariance K. The diagonal stands for the
third-order terms that the model leaves out.
"""

from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.numerics.second_order import convex_rows
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    curvature_length: float = 2.0
    """L: the distance over which curvature itself is taken to change."""
    nugget: float = 1e-3
    """ε. It keeps K positive definite when two runs lie in the same direction."""
    cliff: float = heuristic(10, off=1e9)
    """A run that is so many times steeper than most would bend the model, so it counts little."""
    least_information: float = 1e-3
    """Of a direction without runs, whose gradient is then 0."""


TUNING = Tuning()


class Interpolation:
    """Linear, plus the least curvature that the nearby runs call for.

    Curvature has a prior, and what is beyond it acts as noise that grows with the cube of the
    distance. So a far run informs the Jacobian without spoiling it, and the Jacobian's posterior
    shows in which directions it is stale.
    """

    def __init__(
        self, centre: Floats, at_centre: Floats, xs: Floats, residuals: Floats, scales: Floats
    ):
        self._centre, self._scales = centre, scales
        steps = (xs - centre) * scales
        lengths = np.linalg.norm(steps, axis=1)
        self._units = units = steps / lengths[:, None]
        # Only the span of these matters, so that a million targets cost no more than a few.
        spanning = np.vstack([at_centre, residuals - at_centre]).T
        basis = np.asarray(np.linalg.qr(spanning, mode="r")).T
        self._at_centre, changes = basis[0], basis[1:] / lengths[:, None] ** 2
        with np.errstate(over="ignore"):
            steepness = np.linalg.norm(basis[1:], axis=1) / lengths
            outlying = (
                np.minimum(steepness / (TUNING.cliff * np.median(steepness) + 1e-300), 1e30) ** 4
            )
        kernel = (units @ units.T) ** 2 + np.diag(
            (lengths / TUNING.curvature_length) ** 2 + TUNING.nugget + outlying
        )
        lower = np.linalg.cholesky(kernel)
        design, changes = (
            np.linalg.solve(lower, units / lengths[:, None]),
            np.linalg.solve(lower, changes),
        )
        left, singular_values, self.directions = np.linalg.svd(
            np.vstack([design, TUNING.least_information * np.eye(len(centre))]), full_matrices=False
        )
        self.staleness: Floats = 1 / singular_values
        """For each of `directions`, the distance of one run that would give as good a slope."""
        self._jacobian_t = self.directions.T @ (
            left[: len(design)].T @ changes / singular_values[:, None]
        )
        self._curvatures = np.linalg.solve(lower.T, changes - design @ self._jacobian_t)

    @property
    def sensitivities(self) -> Floats:
        """The roots of the Hessian's diagonal."""
        bending = np.maximum(self._second_order(self._at_centre).diagonal(), 0)
        return np.asarray(np.sqrt((self._jacobian_t**2).sum(axis=1) + bending) * self._scales)

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        step = (x - self._centre) * self._scales
        along = self._units @ step
        residuals = self._at_centre + step @ self._jacobian_t + along**2 @ self._curvatures
        jacobian_t = self._jacobian_t + 2 * (self._units.T * along) @ self._curvatures
        # With these rows, a Gauss-Newton step on the model allows for large residuals too.
        rows = convex_rows(self._second_order(residuals))
        return np.r_[residuals, np.zeros(len(x))], np.vstack([jacobian_t.T, rows]) * self._scales

    def _second_order(self, residuals: Floats) -> Floats:
        return np.asarray(2 * (self._units.T * (self._curvatures @ residuals)) @ self._units)

    @property
    def second_order(self) -> Floats:
        """Σ rᵢ ∇²rᵢ at the centre."""
        return self._second_order(self._at_centre) * np.outer(self._scales, self._scales)

    @property
    def bending(self) -> float:
        """The share of its error that a Gauss-Newton step would leave, for want of that term."""
        inverse = np.linalg.pinv(self._jacobian_t @ self._jacobian_t.T, hermitian=True)
        return float(np.abs(np.linalg.eigvals(inverse @ self._second_order(self._at_centre))).max())
