"""A stochastic model's expected outputs near a point, by regression on single runs.

Each output is fitted by a locally weighted quadratic [cleveland1988], with a normal prior on its
coefficients. For features X, weights W and the prior's precision P,

    coefficients = (X'WX + P)⁻¹ X'Wy.

A row's weight is 1 over its variance, in units of one run's. That has three parts.

    Noise         1. Two mirrored runs count as their sum and their difference. If they share a
                  seed, the difference has only a share κ, and the sum has 2 − κ.
    Cubic terms   (d / h)⁶ at a distance d, for the bandwidth h.
    Products      Of many parameters, only the products of a few combinations are fitted. The others
                  have a prior of sd ρ. They cancel in a mirrored difference.

The fitted products have a prior of sd τ. Each parameter's slopes have a prior variance of their
own, its relevance [wipf2007]. So there is a Jacobian from fewer runs than parameters, and the runs
go to the parameters that matter. All these have the greatest marginal likelihood [mackay1992].
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    most_curved: int = 12
    """The combinations of parameters whose products are fitted. More are too many to learn."""
    widest_bandwidth: float = 4.0
    """In the region's coordinates. At this, nearly every run in the region has its full weight."""
    outputs_to_judge_by: int = 40
    """More would cost time, and hardly change the choice of four numbers."""
    bandwidth_step: float = 1.35
    """Between two bandwidths that are tried."""
    least_relevance: float = heuristic(0.1, off=1e6)
    """As a share of the mean. A few runs may miss an effect, and it must not be lost for good."""
    relevance_steps: int = 3
    """In each round. They go on from the last round's."""
    noise_in_a_difference: tuple[float, ...] = heuristic((1, 0.5, 0.2, 0.05, 0.01), off=(1,))
    """The κ that are tried."""


TUNING = Tuning()

_CURVATURE_SDS = (0.05, 0.3, 1.5, 8)
"""The τ that are tried, in noise sd: from a surface that is all but flat to one that is mostly
curvature."""
_OTHER_CURVATURE_SDS = 0.1 * 2.0 ** np.arange(20)
_BANDWIDTHS = 28
"""So many are tried, which end near a thousandth of the region."""
_FLAT = 1e-14


class Pairs(NamedTuple):
    """Of mirrored runs, by their rows."""

    first: Ints
    second: Ints
    share_a_seed: Mask


@dataclass(frozen=True)
class Basis:
    """1, the coordinates, the products of the `curved` combinations, and the rest's square."""

    curved: Floats
    """Orthonormal columns."""

    @property
    def is_complete(self) -> bool:
        return len(self.curved) == len(self.curved.T)

    def __call__(self, z: Floats) -> Floats:
        along, (rows, columns) = z @ self.curved, _products(self.curved.shape[1])
        rest = [] if self.is_complete else [(z**2).sum(axis=1) - (along**2).sum(axis=1)]
        return np.column_stack([np.ones(len(z)), z, along[:, rows] * along[:, columns], *rest])

    def gradients(self, z: Floats) -> Floats:
        """At one point, with a row for each coordinate."""
        along, (rows, columns) = z @ self.curved, _products(self.curved.shape[1])
        products = self.curved[:, rows] * along[columns] + self.curved[:, columns] * along[rows]
        rest = [] if self.is_complete else [2 * (z - self.curved @ along)]
        return np.column_stack([np.zeros(len(z)), np.eye(len(z)), products, *rest])

    def left_out(self, one: Floats, other: Floats) -> Floats:
        """The covariance of the other products between pairs of points, for ρ = 1."""
        curved = ((one @ self.curved) * (other @ self.curved)).sum(axis=1)
        return np.asarray((one * other).sum(axis=1) ** 2 - curved**2)


@cache
def _products(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size)


class Rungs(NamedTuple):
    """The places of h, τ, ρ and κ among those that are tried."""

    bandwidth: int = 0
    curvature: int = 1
    other_curvature: int = 3
    difference: int = 0


@dataclass(frozen=True)
class ResponseSurface:
    """In the region's coordinates z, where a typical run lies about 1 from the centre."""

    basis: Basis
    rungs: Rungs
    relevances: Floats
    """For a step across the box, in units of one run's variance."""
    solver: Floats
    """From the runs' values to the coefficients."""
    covariance: Floats
    """Of one output's coefficients, in units of one run's variance."""
    noise: Floats
    """The part of `covariance` that is in the estimates, and not left to the slopes' prior."""

    @property
    def bandwidth(self) -> float:
        """The distance beyond which the quadratic is more wrong than the runs are noisy."""
        return _bandwidth(self.rungs)

    def coefficients(self, values: Floats) -> Floats:
        return np.asarray(self.solver @ values)

    def variance(self, z: Floats) -> float:
        """Of the fitted value at `z`."""
        row = self.basis(z[None])[0]
        return float(row @ self.covariance @ row)

    def gradient_variance(self, z: Floats) -> Floats:
        gradients = self.basis.gradients(z)
        return np.asarray(gradients @ self.covariance @ gradients.T)

    def gradient_noise(self, z: Floats) -> Floats:
        gradients = self.basis.gradients(z)
        return np.asarray(gradients @ self.noise @ gradients.T)


def _bandwidth(rungs: Rungs) -> float:
    return float(TUNING.widest_bandwidth / TUNING.bandwidth_step**rungs.bandwidth)


class _Rows:
    """The runs, with each mirrored pair turned into its sum and its difference."""

    def __init__(self, z: Floats, pairs: Pairs, basis: Basis, metric: Floats):
        first, second, count = pairs.first, pairs.second, len(z)
        self.basis, self._metric = basis, metric
        partner, signs = np.arange(count), np.zeros(count)
        partner[first], partner[second], signs[first], signs[second] = second, first, 1, -1
        own = np.where(signs, signs * 0.5**0.5, 0.5)
        places = (np.tile(np.arange(count), 2), np.r_[np.arange(count), partner])
        self.turn = sparse.csr_array((np.r_[own, np.abs(own)], places), (count, count))
        self.design = self.turn @ basis(z)
        self.distances = np.linalg.norm(z, axis=1)
        self._cubic = (self.distances**6 + self.distances[partner] ** 6) / 2
        squares = basis.left_out(z, z)
        left_out = (squares + squares[partner]) / 2 + signs * basis.left_out(z, z[partner])
        self._left_out = np.maximum(left_out, 0)
        self._correlations = np.zeros(count)
        self._correlations[first[pairs.share_a_seed]] = 1
        self._correlations[second[pairs.share_a_seed]] = -1

    def weights(self, rungs: Rungs, alike: float = 1) -> Floats:
        noise = 1 + self._correlations * (1 - TUNING.noise_in_a_difference[rungs.difference])
        products = self._left_out * _OTHER_CURVATURE_SDS[rungs.other_curvature] ** 2
        return np.asarray(1 / (noise + products + alike * self._cubic / _bandwidth(rungs) ** 6))

    def of_the_slopes(self, relevances: Floats) -> Floats:
        """Their prior's precision, among all the coefficients."""
        precision, slopes = np.zeros((self.design.shape[1],) * 2), slice(1, 1 + len(relevances))
        precision[slopes, slopes] = self._metric / relevances @ self._metric.T
        return precision

    def of_the_rest(self, rungs: Rungs) -> Floats:
        """The diagonal of their prior's precision."""
        sd = _CURVATURE_SDS[rungs.curvature] * max(1, 1 / _bandwidth(rungs) ** 3)
        precision = np.full(self.design.shape[1], sd**-2.0)
        precision[: 1 + len(self._metric)] = _FLAT
        if not self.basis.is_complete:
            precision[-1] = _OTHER_CURVATURE_SDS[rungs.other_curvature] ** -2
        return precision

    def normal(self, weights: Floats, rungs: Rungs) -> Floats:
        """X'WX + P, without the slopes' prior."""
        rooted = self.design * np.sqrt(weights)[:, None]
        normal = rooted.T @ rooted
        return np.asarray(normal + np.diag(self.of_the_rest(rungs) + 1e-12 * np.diag(normal)))


def _likeliest(rows: _Rows, values: Floats, relevances: Floats, rungs: Rungs) -> Rungs:
    """By steps along each ladder in turn."""
    of_the_slopes = rows.of_the_slopes(relevances)

    @cache
    def evidence(rungs: Rungs) -> float:
        weights = rows.weights(rungs)
        lower = np.linalg.cholesky(rows.normal(weights, rungs) + of_the_slopes)
        pulled = rows.design.T @ (weights[:, None] * values)
        left = weights @ values**2 - (solve_triangular(lower, pulled, lower=True) ** 2).sum(axis=0)
        volume = np.log(rows.of_the_rest(rungs)).sum() - 2 * np.log(np.diag(lower)).sum()
        return float(np.log(weights).sum() + volume - left.sum() / max(len(left), 1))

    lengths = {
        "other_curvature": 0 if rows.basis.is_complete else len(_OTHER_CURVATURE_SDS),
        "curvature": len(_CURVATURE_SDS),
        "bandwidth": _BANDWIDTHS,
        "difference": len(TUNING.noise_in_a_difference),
    }
    before = None
    while rungs != before:
        before = rungs
        for name, length in lengths.items():
            for step in (1, -1):
                while 0 <= (place := getattr(rungs, name) + step) < length and evidence(
                    other := rungs._replace(**{name: place})
                ) > evidence(rungs):
                    rungs = other
    return rungs


def _relevances(
    rows: _Rows, values: Floats, relevances: Floats, rungs: Rungs, metric: Floats
) -> Floats:
    """Each is its slopes' mean square, over the share of them that the runs have determined."""
    weights, slopes = rows.weights(rungs), slice(1, 1 + len(metric))
    normal, pulled = rows.normal(weights, rungs), rows.design.T @ (weights[:, None] * values)
    pulls = pulled @ pulled.T / max(values.shape[1], 1)
    least = (metric**2).sum(axis=0).min() * _CURVATURE_SDS[1] ** 2
    for _ in range(TUNING.relevance_steps):
        to_slopes = metric.T @ np.linalg.inv(normal + rows.of_the_slopes(relevances))[slopes]
        squares = ((to_slopes @ pulls) * to_slopes).sum(axis=1).clip(0)
        determined = 1 - (to_slopes[:, slopes] * metric.T).sum(axis=1) / relevances
        found = squares / np.maximum(determined, 1e-9)
        relevances = np.maximum(found, max(TUNING.least_relevance * found.mean(), least))
    return relevances


def _curved(metric: Floats, relevances: Floats) -> Floats:
    """The region's directions that move the parameters most, each weighted by its relevance. A
    parameter that matters much for its range usually bends over a short distance too."""
    if len(metric) <= TUNING.most_curved:
        return np.eye(len(metric))
    moves = np.sqrt(relevances)[:, None] * np.linalg.inv(metric)
    return np.asarray(np.linalg.svd(moves)[2][: TUNING.most_curved].T)


def fit_surface(
    z: Floats, pairs: Pairs, metric: Floats, values: Floats, before: ResponseSurface | None
) -> ResponseSurface:
    """`metric` leads from the box to z. `values` are in units of their noise.

    That is known from repeated runs. Left to the regression, its own error would pass for noise,
    and the region would never narrow.
    """
    values = values - values[np.argmin(np.linalg.norm(z, axis=1))]
    if before:
        rungs, relevances = before.rungs, before.relevances
    else:
        moves = np.linalg.solve(metric, z.T)
        rungs = Rungs()
        relevances = np.full(
            len(metric), (1 + (values**2).mean()) / ((moves**2).sum(0).mean() or 1)
        )
    rows = _Rows(z, pairs, Basis(_curved(metric, relevances)), metric)
    values = rows.turn @ values
    judged = values[:, :: max(1, values.shape[1] // TUNING.outputs_to_judge_by)]
    rungs = _likeliest(rows, judged, relevances, rungs)
    relevances = _relevances(rows, values, relevances, rungs, metric)

    # The quadratic's error is the same in runs that are alike, so it does not average out.
    alike = max(1, (rows.distances < 2).sum() / rows.design.shape[1])
    weights, of_the_slopes = rows.weights(rungs, alike), rows.of_the_slopes(relevances)
    covariance = np.asarray(np.linalg.inv(rows.normal(weights, rungs) + of_the_slopes), float)
    solver = covariance @ (rows.turn.T @ (rows.design * weights[:, None])).T
    noise = covariance - covariance @ of_the_slopes @ covariance
    return ResponseSurface(rows.basis, rungs, relevances, solver, covariance, noise)
