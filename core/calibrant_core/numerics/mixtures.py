"""Mixtures of normal distributions, fitted by EM [dempster1977].

Each covariance is drawn towards the whole sample's by a few imagined points. That keeps a component
of a handful of points in many dimensions proper, which a fixed ridge does not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Ints
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    iterations: int = 60
    """Of EM."""
    tolerance: float = 1e-3
    """EM ends when the mean log density gains less."""
    imagined_points: float = 0.05
    """For each dimension."""
    most_points: int = 1500
    """From which the number of components is chosen."""
    most_components: int = 8
    fewest_points: PerParameter = PerParameter(3, 6)
    """For each component."""
    few_dimensions: int = 3
    """Up to these, one doubling that does not help is forgiven."""
    rough_iterations: int = 15
    """For each number of components that is tried."""


TUNING = Tuning()


def log_sum_exp(values: Floats, axis: int = 0) -> Floats:
    """SciPy's takes several times as long."""
    most = np.nan_to_num(values.max(axis=axis, keepdims=True), neginf=0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(values - most).sum(axis=axis)) + most.squeeze(axis))


def covariance_of(points: Floats) -> Floats:
    """Never singular."""
    centred = points - points.mean(axis=0)
    covariance = centred.T @ centred / max(len(points) - 1, 1)
    floor = 1e-9 * np.diag(covariance) + (1e-13 * points.mean(axis=0)) ** 2 + 1e-200
    return np.asarray(covariance + np.diag(floor))


@dataclass(frozen=True)
class Mixture:
    weights: Floats
    means: Floats
    covariances: Floats

    @cached_property
    def _roots(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self.covariances), float)

    @cached_property
    def _whiteners(self) -> Floats:
        return np.asarray(np.linalg.inv(self._roots).transpose(0, 2, 1), float)

    def distances(self, points: Floats) -> Floats:
        """Squared Mahalanobis distances, a row for each component."""
        whitened = (points - self.means[:, None]) @ self._whiteners
        return np.asarray(np.einsum("kni,kni->kn", whitened, whitened))

    def joint(self, points: Floats) -> Floats:
        """The log density of each component and point."""
        sizes = np.log(np.diagonal(self._roots, axis1=1, axis2=2) * (2 * np.pi) ** 0.5).sum(axis=1)
        return np.asarray((np.log(self.weights) - sizes)[:, None] - self.distances(points) / 2)

    def log_density(self, points: Floats) -> Floats:
        return log_sum_exp(self.joint(points))

    def nearest(self, points: Floats) -> Ints:
        return np.asarray(self.joint(points).argmax(axis=0))

    def draw(self, count: int, rng: Generator) -> Floats:
        chosen = rng.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        normal = rng.normal(size=(count, self.means.shape[1]))
        return np.asarray(self.means[chosen] + np.einsum("nij,nj->ni", self._roots[chosen], normal))

    def with_tails(self, share: float, width: float) -> "Mixture":
        """With a `share` of its weight on copies of its components, `width` times as wide."""
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * self.weights]),
            np.vstack([self.means] * 2),
            np.vstack([self.covariances, width**2 * self.covariances]),
        )

    def marginal(self, size: int) -> "Mixture":
        """Of the first `size` coordinates."""
        return Mixture(self.weights, self.means[:, :size], self.covariances[:, :size, :size])


def _seeded(points: Floats, count: int, rng: Generator) -> Ints:
    """Labels from centres that lie far apart [arthur2007]."""
    scaled = points / (points.std(axis=0) + 1e-300)
    distances = [((scaled - scaled[rng.integers(len(points))]) ** 2).sum(axis=1)]
    for _ in range(count - 1):
        least = np.min(distances, axis=0)
        least = np.minimum(least, np.quantile(least, 0.95)) + 1e-300  # no centre for one outlier
        distances.append(
            ((scaled - scaled[rng.choice(len(points), p=least / least.sum())]) ** 2).sum(axis=1)
        )
    return np.asarray(np.argmin(distances, axis=0))


def fitted(
    points: Floats,
    count: int,
    rng: Generator,
    labels: Ints | None = None,
    iterations: int | None = None,
) -> Mixture:
    """With at most `count` components. `labels` are where EM starts."""
    size, whole = points.shape[1], covariance_of(points)
    if count == 1:
        return Mixture(np.ones(1), points.mean(axis=0)[None], whole[None])
    shares = np.eye(count)[_seeded(points, count, rng) if labels is None else labels].T
    before = -np.inf
    for _ in range(iterations or TUNING.iterations):
        shares = shares[shares.sum(axis=1) >= min(size + 2, shares.sum(axis=1).max())]
        counts = shares.sum(axis=1)
        means = shares @ points / counts[:, None]
        centred = points - means[:, None]
        scatter = (centred * shares[:, :, None]).transpose(0, 2, 1) @ centred
        # The imagined points have the whole's shape, at the component's own size.
        sizes = np.einsum("ij,kji->k", np.linalg.inv(whole), scatter) / counts / size
        imagined = TUNING.imagined_points * size * np.maximum(sizes, 1e-9)[:, None, None] * whole
        mixture = Mixture(
            counts / counts.sum(), means, (scatter + imagined) / counts[:, None, None]
        )
        joint = mixture.joint(points)
        totals = log_sum_exp(joint)
        shares = np.exp(joint - totals)
        if totals.mean() - before < TUNING.tolerance:
            break
        before = totals.mean()
    return mixture


def best_fitted(points: Floats, rng: Generator, most: int | None = None) -> Mixture:
    """The number of components doubles for as long as BIC falls."""
    points = points[rng.permutation(len(points))[: TUNING.most_points]]
    length, size = points.shape
    cost = (size + 1) * (size + 2) / 2 * np.log(length) / 2

    def bic(mixture: Mixture) -> float:
        return float(cost * len(mixture.weights) - mixture.log_density(points).sum())

    best, count, misses = fitted(points, 1, rng), 2, 0
    while count <= min(
        most or TUNING.most_components, length / (TUNING.fewest_points(size))
    ) and misses < (2 if size <= TUNING.few_dimensions else 1):
        other = fitted(points, count, rng, iterations=TUNING.rough_iterations)
        best, misses = (other, 0) if bic(other) < bic(best) else (best, misses + 1)
        count *= 2
    return best
