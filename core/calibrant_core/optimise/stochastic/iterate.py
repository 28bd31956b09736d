"""What one round of a stochastic search makes of the runs near its centre.

Let J be the fitted Jacobian of the residuals, σ² what one run's noise adds to its loss, and V the
covariance of a fitted gradient for unit noise. Noise inflates J'J, so the loss's Gauss-Newton
Hessian is estimated as

    H = J'J − σ² V + σ² U,

where U is what the slopes' prior leaves for the directions that no run has tried.

Along an eigenvector of H with eigenvalue λ, where one run's noise has variance ν, the next design
is √(n c² ν / λ) wide, for n parameters and c = `signal_to_noise`. So the design is wide where the
data say little.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.numerics.noisy_jacobian import noise_filter
from calibrant_core.numerics.truncation import UNIFORM_PRECISION
from calibrant_core.optimise.stochastic.design_region import DesignRegion
from calibrant_core.optimise.stochastic.response_surface import ResponseSurface
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    signal_to_noise: float = 0.55
    """How far a design point's expected output lies from the centre's, in noise sd. Larger gives a
    surer Jacobian, and more bias from curvature."""
    widening_for_misfit: float = heuristic(0.25, off=0)
    """An error in the Jacobian moves the minimum in proportion to the residuals, so a model that
    cannot fit needs a wider design. At 1 the answer is no better, and curvature biases
    it on a bound."""
    widening_for_few_runs: int = heuristic(10, off=0)
    """With many noisy outputs and few runs, σ² V would swamp J'J unless the design is wider."""
    few_runs: int = 200
    """That widening falls only past so many runs."""
    resolved: float = 0.4
    """The mean share of J'J that may be error."""
    many_runs: int = 400
    """The widening for a misfit falls past so many."""
    least_noise: float = 0.1
    """Along an axis, as a share of the typical variance."""
    mostly_noise: float = 0.8
    """A direction in which noise is more than this share of J'J counts as unseen."""
    widening_move: float = 1.5
    """After a longer move than this, a region does not narrow."""
    least_factors: tuple[float, float] = (0.4, 1.3)
    """The range of the least factor on an axis. It keeps a region that is still travelling from
    closing in too soon."""


TUNING = Tuning()


_ON_BOUND = 1e-9


class KnownSlopes(NamedTuple):
    """Beside those that the runs show."""

    raw: Floats
    of_residuals: Floats


@dataclass(frozen=True)
class Iterate:
    """The regression at the point `x`. Its Jacobian and widths are in the region's coordinates."""

    region: DesignRegion
    surface: ResponseSurface
    coefficients: Floats
    """Of the residuals."""
    deviations: Floats
    """Rows whose products add up to the covariance of one run's residuals."""
    points: Floats
    values: Floats
    """Of the runs: in the region's coordinates, and raw."""
    known_slopes: KnownSlopes | None
    x: Floats

    @cached_property
    def at(self) -> Floats:
        return self.region.z(self.x)

    @property
    def moved(self) -> float:
        return float(np.linalg.norm(self.at))

    @cached_property
    def loss(self) -> float:
        return float(((self.surface.basis(self.at[None])[0] @ self.coefficients) ** 2).sum())

    @cached_property
    def noise(self) -> float:
        """What one run's noise adds to its loss."""
        return float((self.deviations**2).sum())

    @property
    def prediction_variance(self) -> float:
        """What the regression's own noise may add to `loss`, or take from it."""
        return self.surface.variance(self.at) * self.noise

    @property
    def lack_of_fit(self) -> float:
        return max(self.loss - self.prediction_variance, 0)

    @cached_property
    def jacobian_t(self) -> Floats:
        return np.asarray(self.surface.basis.gradients(self.at) @ self.coefficients)

    @cached_property
    def _hessian_axes(self) -> tuple[Floats, Floats, Floats]:
        """The loss's curvature along each of its axes, the axes, and the noise that each sees."""
        return self._axes_within(np.eye(len(self.x)))

    def _axes_within(self, basis: Floats) -> tuple[Floats, Floats, Floats]:
        apparent = self.jacobian_t @ self.jacobian_t.T
        noise = self.noise * self.surface.gradient_noise(self.at)
        unseen = self.noise * self.surface.gradient_variance(self.at) - noise
        hessian = apparent - noise + unseen
        eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ hessian @ basis)
        eigenvectors = basis @ eigenvectors
        seen = self.jacobian_t.T @ eigenvectors
        seen /= np.linalg.norm(seen, axis=0) + 1e-300
        noise_variances = np.maximum(
            ((self.deviations @ seen) ** 2).sum(axis=0), TUNING.least_noise * self._typical_noise
        )
        return (
            np.maximum(eigenvalues, 1e-9 * np.trace(apparent) + 1e-300),
            eigenvectors,
            noise_variances,
        )

    @property
    def _typical_noise(self) -> float:
        return float(self.noise / self.deviations.shape[1])

    @property
    def noise_that_matters(self) -> float:
        """The part of `noise` that the parameters could chase."""
        return float(self._hessian_axes[2].sum())

    @property
    def is_resolved(self) -> bool:
        """Whether the Jacobian's error is small beside what it and the box say, on the whole."""
        error, to_box = self.noise * self.surface.gradient_variance(self.at), self._to_box
        box = UNIFORM_PRECISION * self._typical_noise * to_box.T @ to_box
        unseen = error - self.noise * self.surface.gradient_noise(self.at)
        shares = np.linalg.lstsq(self.jacobian_t @ self.jacobian_t.T + unseen + box, error)[0]
        return bool(np.trace(shares) < TUNING.resolved * len(self.x))

    @property
    def _to_box(self) -> Floats:
        return np.asarray(np.linalg.inv(self.region.metric))

    def expected_regret(self) -> float:
        """The loss that is expected to be lost through the error in `x`.

        The last move counts too, since a noisy Jacobian makes a step too short.
        """
        # A parameter that the misfit presses against a bound has no error.
        inside = (self.x > _ON_BOUND) & (self.x < 1 - _ON_BOUND)
        basis = np.linalg.qr(self.region.metric[:, inside])[0]
        eigenvalues, eigenvectors, _ = (
            self._hessian_axes if inside.all() else self._axes_within(basis)
        )
        variances = np.diag(eigenvectors.T @ self.surface.gradient_variance(self.at) @ eigenvectors)
        lengths = np.linalg.norm(self._to_box @ eigenvectors, axis=0)
        box = UNIFORM_PRECISION * lengths**2 * self.lack_of_fit / self.deviations.shape[1]
        shares = variances / (eigenvalues + self.noise * variances + box + 1e-300)
        return float(
            self.surface.variance(self.at) * self.noise_that_matters
            + self.lack_of_fit * self._typical_noise * shares.sum()
            + eigenvalues @ (self.at @ eigenvectors) ** 2
        )

    def wanted_axes(self, runs: int) -> Floats:
        """Each as long as it takes to stand out from the noise; longer if the model cannot fit,
        since an error in a slope then moves the minimum."""
        eigenvalues, eigenvectors, noise_variances = self._hessian_axes
        signal = (
            TUNING.signal_to_noise** 2 * noise_variances
            + TUNING.widening_for_few_runs * self.noise / max(runs, TUNING.few_runs)
        )
        signal += (
            TUNING.widening_for_misfit
            * min(1, TUNING.many_runs / runs)
            * self.lack_of_fit
            * self._typical_noise
            / (noise_variances + 1e-300)
        )
        half_widths = np.sqrt(signal * len(eigenvalues) / eigenvalues)
        return np.asarray(
            eigenvectors
            * np.clip(
                half_widths, np.clip(self.moved / TUNING.widening_move, *TUNING.least_factors), 2
            )
        )

    @cached_property
    def _raw_coefficients(self) -> Floats:
        coefficients = self.surface.coefficients(self.values)
        if self.known_slopes:
            coefficients[1 : 1 + len(self.x)] += self.known_slopes.raw
        return coefficients

    def scatter(self, most: int) -> Floats:
        """Of the latest runs that are no repeats, about the surface, in raw values."""
        _, first, counts = np.unique(self.points, axis=0, return_index=True, return_counts=True)
        rows = np.sort(first[counts == 1])[-most:]
        fitted = self.surface.basis(self.points[rows]) @ self.surface.coefficients(self.values)
        return np.asarray(self.values[rows] - fitted)

    @property
    def simulated(self) -> Floats:
        return np.asarray(self.surface.basis(self.at[None])[0] @ self._raw_coefficients)

    @property
    def unfiltered_jacobian_t(self) -> Floats:
        """Of the raw values, for a step across the box."""
        jacobian_t = self.surface.basis.gradients(self.at) @ np.nan_to_num(self._raw_coefficients)
        return np.asarray(self.region.metric.T @ jacobian_t)

    @property
    def jacobian_noise(self) -> Floats:
        """The covariance of one output's slopes across the box, in units of one run's variance."""
        metric = self.region.metric
        return np.asarray(metric.T @ self.surface.gradient_noise(self.at) @ metric)

    def raw_jacobian_t(self) -> Floats:
        """For a step across the box, with their noise taken out. That is judged without the priors,
        whose exact slopes would hide it."""
        gradients, known = self.surface.basis.gradients(self.at), self.known_slopes
        learnt = self.jacobian_t if known is None else self.jacobian_t - known.of_residuals
        noise = self.noise * self.surface.gradient_noise(self.at)
        shrink, _ = noise_filter(noise, learnt @ learnt.T, TUNING.mostly_noise)
        jacobian_t = shrink @ gradients @ np.nan_to_num(self.surface.coefficients(self.values))
        return np.asarray(self.region.metric.T @ (jacobian_t + (known.raw if known else 0)))
