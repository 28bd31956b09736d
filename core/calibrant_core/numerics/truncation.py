"""A normal distribution that is cut off at the unit box."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats, Mask


@dataclass(frozen=True)
class Tuning:
    sweeps: int = 10
    """Of expectation propagation. It settles in about five."""
    widest: float = 30.0
    """An sd past which the cut-off normal is uniform, and its formulas are mostly rounding."""


TUNING = Tuning()
UNIFORM_PRECISION = 12
_INSIDE, _FAR = 1e-15, 1e6


def box_precisions(information: Floats, bounded: Mask) -> Floats:
    """What the box adds to the `information` on each parameter that it alone has `bounded`.

    It is 12, a uniform's, where the data say nothing, and soon falls to 0 where they say more. This
    is expectation propagation [minka2001], for a normal that lies in the middle of the box.
    """
    precisions = UNIFORM_PRECISION * bounded.astype(float)
    guard = np.diag(1e-12 * np.diag(information) + TUNING.widest**-2)
    for _ in range(TUNING.sweeps):
        variances = np.diag(np.linalg.inv(information + guard + np.diag(precisions)))
        others = np.maximum(1 / variances - precisions, TUNING.widest**-2)
        edge = np.sqrt(others) / 2
        cut = 2 * edge * np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi) / special.erf(edge / 2**0.5)
        precisions = bounded * others * cut / (1 - cut)
    return np.asarray(precisions)


def projected(xs: Floats, low: Floats | float, high: Floats | float, covariance: Floats) -> Floats:
    """Rows moved onto one bound after another, each time by the shortest way in the metric of the
    `covariance`. To cut one coordinate alone would leave a valley."""
    rows, variances = np.arange(len(xs)), np.diag(covariance) + 1e-300
    for _ in range(len(covariance) + TUNING.sweeps):
        beyond = xs - xs.clip(low, high)
        if not beyond.any():
            break
        worst = (beyond**2 / variances).argmax(axis=1)
        xs = xs - (beyond[rows, worst] / variances[worst])[:, None] * covariance[worst]
    return xs


def _cut_normal(low: Floats, high: Floats, rng: Generator) -> Floats:
    """Standard normals between these, exact far into either tail."""
    signs = np.where(low + high > 0, -1, 1)
    inner = special.log_ndtr(np.maximum(signs * low, signs * high))
    outer = special.log_ndtr(np.minimum(signs * low, signs * high))
    shares = np.log1p(rng.random(len(low)) * np.expm1(outer - inner))
    return np.asarray((signs * special.ndtri_exp(inner + shares)).clip(low, high))


def gibbs(
    xs: Floats, precision: Floats, pull: Floats, walls: Floats, directions: Floats, rng: Generator
) -> Floats:
    """Each row moved along each direction in turn [geweke1991], for the density in the box whose
    log is pull'x − x' precision x / 2. Each of the `walls` w also demands w'(x, 1) ≥ 0."""
    size = xs.shape[1]
    rooms = np.vstack([xs.T, walls[:, :-1] @ xs.T + walls[:, -1:]])
    tops = np.r_[np.ones(size), np.full(len(walls), _FAR)]
    for direction in directions:
        bending, changes = precision @ direction, np.r_[direction, walls[:, :-1] @ direction]
        sd = max(float(direction @ bending), 1e-12) ** -0.5
        means = sd**2 * (pull @ direction - bending @ rooms[:size])
        rates = 1 / np.where(changes, changes, 1e-100)
        back = -rates[:, None] * rooms
        low = (back + np.minimum(rates * tops, 0)[:, None]).max(axis=0)
        high = (back + np.maximum(rates * tops, 0)[:, None]).min(axis=0)
        steps = means + sd * _cut_normal((low - means) / sd, (high - means) / sd, rng)
        rooms += changes[:, None] * steps.clip(low, high)
        rooms.clip(_INSIDE, tops[:, None] - _INSIDE, out=rooms)
    return np.asarray(rooms[:size].T)
