"""Where a stochastic search moves, on its fitted residuals m(x). It minimises

    |m(x)|² + s'Vs + σ² (x − a)'P(x − a)

within a trust region. The second term is what the Jacobian's own error is expected to add for the
step s. The third holds the parameters near the job's start a, where the data say little. P is the
precision of a uniform distribution, and σ² a residual's variance as the fit leaves it. That term
fades if the data determine nearly every direction, or if the model can match them exactly.
"""

from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.numerics.truncation import UNIFORM_PRECISION
from calibrant_core.numerics.trust_region_step import Surrogate
from calibrant_core.optimise.stochastic.design_region import DesignRegion
from calibrant_core.optimise.stochastic.response_surface import ResponseSurface
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    caution: float = heuristic(1.0, off=0)
    """The weight of the Jacobian's error."""
    few_runs: float = 2.5
    """For each parameter. With more, noise in the Jacobian already shortens a step enough, and only
    what no run has seen counts as its error."""
    anchoring: tuple[float, ...] = heuristic((0.8, 0.4, 0.2, 0.1), off=(1e-9,))
    cost_of_anchoring: float = 0.04
    """The box has the first of those weights that raises the loss by no more than this share."""
    few_weak: float = 2
    """With so many directions that the data hardly see, the box has half of its weight. Shrinkage
    pays only from three directions on [james1961]."""
    mostly_noise: float = heuristic(0.8, off=0)
    """The largest share of J'J that is discounted as noise."""
    variance_steps: int = 5
    """For σ²."""


TUNING = Tuning()


def surrogate(
    region: DesignRegion,
    surface: ResponseSurface,
    coefficients: Floats,
    noise: float,
    damping: float,
    with_priors: bool,
) -> Surrogate:
    """`noise` is what one run's adds to its loss. Priors may be among the residuals."""
    start, size, count = region.space.start, region.space.size, coefficients.shape[1]
    # Only their span matters, so a long series costs no more than a short one.
    coefficients = np.asarray(np.linalg.qr(coefficients.T, mode="r")).T
    error, in_the_estimate = (
        noise * region.metric.T @ of(np.zeros(size)) @ region.metric
        for of in (surface.gradient_variance, surface.gradient_noise)
    )
    settled = max(1 - (TUNING.few_runs * size / surface.solver.shape[1]) ** 2, 0)
    errors, axes = np.linalg.eigh(
        error - settled * in_the_estimate + damping * region.metric.T @ region.metric
    )
    caution = (axes * np.sqrt(TUNING.caution * errors.clip(0))).T
    jacobian = coefficients[1 : 1 + size].T @ region.metric
    variance, weight = _anchoring(jacobian, coefficients[0], start - region.centre, count)
    anchors = weight**0.5 * _anchors(jacobian.T @ jacobian, in_the_estimate, variance)
    anchors[:, np.isin(region.space.names, list(region.space.priors)) & with_priors] = 0

    def model(x: Floats) -> tuple[Floats, Floats]:
        at = region.z(x)
        fitted = surface.basis(at[None])[0] @ coefficients
        jacobian = (surface.basis.gradients(at) @ coefficients).T @ region.metric
        residuals = np.r_[fitted, caution @ (x - region.centre), anchors @ (x - start)]
        return residuals, np.vstack([jacobian, caution, anchors])

    return model


def _anchors(apparent: Floats, noise: Floats, variance: float) -> Floats:
    """The root of σ²P. It holds more firmly where J'J is mostly `noise`, and pulls by chance."""
    sizes, axes = np.linalg.eigh(apparent)
    errors = (axes * (noise @ axes)).sum(axis=0)
    shares = errors / np.maximum(sizes, np.abs(errors) + 1e-300)
    real, box = 1 - shares.clip(0, TUNING.mostly_noise), variance * UNIFORM_PRECISION
    weak = float((box / (box + real * sizes.clip(0))).sum())
    real[sizes < 1e-12 * sizes[-1]] = 1
    return np.asarray((axes * np.sqrt(box * weak / (weak + TUNING.few_weak) / real)).T)


def _anchoring(
    jacobian: Floats, residuals: Floats, to_start: Floats, count: int
) -> tuple[float, float]:
    """σ², and the box's weight. σ² is what a linear fit would leave, over its degrees of freedom
    [mackay1992]."""
    left, singular_values, _ = np.linalg.svd(jacobian, full_matrices=False)
    total = float(residuals @ residuals)
    outside = max(total - float(((left.T @ residuals) ** 2).sum()), 0)
    at_start = left.T @ (residuals + jacobian @ to_start)

    def fit(variance: float) -> tuple[float, float]:
        kept = variance / (variance + singular_values**2 / UNIFORM_PRECISION)
        return outside + float(((kept * at_start) ** 2).sum()), count - (1 - kept).sum() + 1e-9

    least = 1e-20 * singular_values[0] ** 2 + 1e-100
    variance = max(total / count, least)
    for _ in range(TUNING.variance_steps):
        variance = float(np.clip(np.divide(*fit(variance)), least, variance))
    losses = [fit(weight * variance)[0] for weight in TUNING.anchoring]
    affordable = np.array(losses) <= (1 + TUNING.cost_of_anchoring) * losses[-1]
    return variance, TUNING.anchoring[int(np.argmax(affordable))]
