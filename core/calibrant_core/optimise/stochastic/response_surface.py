"""A stochastic model's expected outputs near a point, by regression on single runs.

Each output is fitted by a locally weighted quadratic [cleveland1988]. For features X and bandwidth
h, a run at distance d has the weight w = 1 / (1 + (d / h)⁶), since the cubic term that is left out
adds a variance that grows as d⁶. The quadratic terms have a normal prior of sd τ, so

    coefficients = (X'WX + P)⁻¹ X'Wy,    with P = 1 / τ² for those terms.

h and τ are those with the greatest marginal likelihood [mackay1992].
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from calibrant_core.arrays import Floats


@dataclass(frozen=True)
class Tuning:
    most_for_cross_terms: int = 16
    """Past this many parameters, there are too many products to learn from a few rounds."""
    widest_bandwidth: float = 4.0
    """In the region's coordinates. At this, nearly every run in the region has its full weight."""
    outputs_to_judge_by: int = 40
    """More would cost time, and hardly change the choice of two numbers."""
    narrowest_bandwidth: float = 1e-3
    """The search for a bandwidth ends here."""
    bandwidth_step: float = 1.35
    """Between two bandwidths that are tried."""


TUNING = Tuning()


_CURVATURE_SDS = np.array([0.05, 0.3, 1.5, 8])
"""The τ that are tried, in noise sd: from a surface that is all but flat to one that is mostly
curvature."""


def features(z: Floats) -> Floats:
    """1, the coordinates, and their products; of many coordinates, only the squares."""
    rows, columns = _pairs(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])


def _pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size) if size <= TUNING.most_for_cross_terms else np.diag_indices(size)


@dataclass(frozen=True)
class ResponseSurface:
    """In the region's coordinates z, where a typical run lies about 1 from the centre."""

    size: int
    bandwidth: float
    """The distance beyond which the quadratic is more wrong than the runs are noisy."""
    design: Floats
    weights: Floats
    inverse: Floats
    """Of the regression's normal matrix, with the prior on curvature."""

    def coefficients(self, values: Floats) -> Floats:
        return np.asarray(self.inverse @ ((self.design.T * self.weights) @ values))

    def variance(self, z: Floats) -> float:
        """Of the fitted value at `z`, in units of one run's."""
        row = features(z[None])[0]
        return float(row @ self.inverse @ row)

    def gradient_variance(self, z: Floats) -> Floats:
        """The covariance of one output's gradient at `z`, in units of one run's variance."""
        return np.asarray(self.feature_gradients(z) @ self.inverse @ self.feature_gradients(z).T)

    def feature_gradients(self, z: Floats) -> Floats:
        """The features' derivatives: a row for each coordinate."""
        rows, columns = _pairs(self.size)
        eye = np.eye(self.size)
        products = eye[:, rows] * z[columns] + eye[:, columns] * z[rows]
        return np.column_stack([np.zeros(self.size), eye, products])


def fit_surface(z: Floats, values: Floats, sd: Floats) -> ResponseSurface:
    """The bandwidth, and how much curvature to expect, are those that make the runs most likely.

    `sd` is each output's noise, known from repeated runs. Left to the regression, its own error
    would pass for noise, and the region would never narrow.
    """
    size, design, distances = z.shape[1], features(z), np.linalg.norm(z, axis=1)
    values = values[:, sd > 0] / sd[sd > 0]
    values = values[:, :: max(1, values.shape[1] // TUNING.outputs_to_judge_by)]
    values = values - values[np.argmin(distances)]

    def weights_for(bandwidth: float) -> Floats:
        return np.asarray(1 / (1 + (distances / bandwidth) ** 6))

    def prior_for(curvature_sd: float) -> Floats:
        return np.where(np.arange(design.shape[1]) > size, curvature_sd**-2, 1e-14)

    def evidence(bandwidth: float) -> tuple[float, float, float]:
        weights = weights_for(bandwidth)
        weighted = design.T * weights
        normal, pulled, squares = weighted @ design, weighted @ values, weights @ values**2
        found = []
        for curvature_sd in _CURVATURE_SDS * max(1, 1 / bandwidth**3):
            lower = np.linalg.cholesky(
                normal + np.diag(prior_for(curvature_sd) + 1e-12 * np.diag(normal))
            )
            left = squares - (solve_triangular(lower, pulled, lower=True) ** 2).sum(axis=0)
            volume = np.log(prior_for(curvature_sd)).sum() - 2 * np.log(np.diag(lower)).sum()
            found.append(
                (
                    np.log(weights).sum() + volume - left.sum() / max(len(left), 1),
                    bandwidth,
                    curvature_sd,
                )
            )
        return max(found)

    best = evidence(TUNING.widest_bandwidth)
    while (
        best[1] > TUNING.narrowest_bandwidth
        and (narrower := evidence(best[1] / TUNING.bandwidth_step)) > best
    ):
        best = narrower
    _, bandwidth, curvature_sd = best
    # The quadratic's error is the same in runs that are alike, so it does not average out.
    alike = max(1, (distances < 2).sum() / design.shape[1])
    weights = weights_for(bandwidth / math.cbrt(alike**0.5))
    normal = (design.T * weights) @ design
    normal += np.diag(prior_for(curvature_sd) + 1e-12 * np.diag(normal))
    return ResponseSurface(
        size, bandwidth, design, weights, np.asarray(np.linalg.inv(normal), float)
    )
