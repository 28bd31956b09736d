"""Regression of many outputs on a few inputs: a plane, plus as much curvature as the data support.

The curvature is a ridge regression on further features, whose penalty has the highest marginal
likelihood [mackay1992]. With the kernel's features that is a Gaussian process of low rank
[rasmussen2006].
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse, special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.numerics.mixtures import covariance_of


@dataclass(frozen=True)
class Tuning:
    farthest: float = 8.0
    """In standard deviations of the inputs. Curvature is not carried further than this."""
    centres: int = 120
    """Of the kernel's features. The cost of a fit grows with their square."""
    lengths: tuple[float, ...] = (2, 0.9, 0.4)
    """Of the kernels that are tried, in roots of the number of inputs."""
    few_inputs: int = 4
    """With more, the shortest length is not tried."""
    most_leverage: float = 0.98
    """It keeps a held-out residual finite."""
    centres_for_chances: int = 50
    """The same as `centres`, for a logistic regression."""
    most_inputs_for_chances: int = 20
    """With more, its boundary is a plane. Their products would be more than the runs."""
    intercept_scale: int = 3
    """So that the penalty on the intercept is light."""
    penalties_for_chances: tuple[float, ...] = (10, 0.3, 0.01, 3e-4)
    """Each fit starts from the one before."""
    newton_steps: int = 8
    """For each of those."""


TUNING = Tuning()


Features = Callable[[Floats], Floats]
_PENALTIES = 10.0 ** np.arange(-12, 2.1, 0.5)
"""Relative to the largest eigenvalue of the features."""


class Whitener:
    def __init__(self, points: Floats):
        self._mean = points.mean(axis=0)
        self._matrix = np.linalg.inv(np.linalg.cholesky(covariance_of(points))).T

    def __call__(self, points: Floats) -> Floats:
        return np.asarray((points - self._mean) @ self._matrix)


def flat(inputs: Floats) -> Floats:
    return inputs[:, :0]


def linear(inputs: Floats) -> Floats:
    return inputs


def quadratic(inputs: Floats) -> Floats:
    inputs, (first, second) = (
        inputs.clip(-TUNING.farthest, TUNING.farthest),
        np.triu_indices(inputs.shape[1]),
    )
    return np.asarray(inputs[:, first] * inputs[:, second])


def remembered(features: Features) -> Features:
    """Several regressions ask for the features of the same inputs, one after the other."""
    latest: list[tuple[Floats, Floats]] = []

    def of(inputs: Floats) -> Floats:
        if not (latest and np.array_equal(latest[0][0], inputs)):
            latest[:] = [(inputs.copy(), features(inputs))]
        return latest[0][1]

    return of


def kernel(centres: Floats, length: float) -> Features:
    """Features whose products approach a squared-exponential kernel, beside the quadratic ones."""

    def similarities(inputs: Floats) -> Floats:
        squares = (
            (inputs**2).sum(axis=1)[:, None] - 2 * inputs @ centres.T + (centres**2).sum(axis=1)
        )
        return np.asarray(np.exp(-squares / (2 * length**2)))

    values, vectors = np.linalg.eigh(similarities(centres))
    kept = values > 1e-10 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept])
    return remembered(
        lambda inputs: np.hstack([quadratic(inputs) / length**2, similarities(inputs) @ root])
    )


def curved_features(inputs: Floats, rng: Generator, most: int | None = None) -> list[Features]:
    """From the smoothest. `inputs` are whitened."""
    centres = inputs[rng.permutation(len(inputs))[: min(most or TUNING.centres, len(inputs) // 2)]]
    lengths = np.sqrt(size := inputs.shape[1]) * np.array(
        TUNING.lengths[: None if size <= TUNING.few_inputs else -1]
    )
    return [quadratic, *(kernel(centres, length) for length in lengths)]


class Design:
    """The part of a regression that does not depend on the outputs, which is most of its cost.

    `free` gives the features that are not shrunk, and `shrunk` the others.
    """

    def __init__(
        self,
        inputs: Floats,
        shrunk: Features,
        weights: Floats | None = None,
        free: Features = linear,
    ):
        self.free, self.shrunk = free, shrunk
        self.root = np.ones((len(inputs), 1)) if weights is None else np.sqrt(weights)[:, None]
        self.plane, self.curves = _plane(free, inputs) * self.root, shrunk(inputs) * self.root
        self.solver = np.linalg.pinv(self.plane, rcond=1e-9)
        across = self.curves - self.plane @ (self.solver @ self.curves)
        self.svd = np.linalg.svd(across, full_matrices=False)


def _plane(free: Features, inputs: Floats) -> Floats:
    return np.column_stack([np.ones(len(inputs)), free(inputs)])


class Regression:
    def __init__(self, design: Design, outputs: Floats, rotated: bool = True):
        self._free, self._shrunk = design.free, design.shrunk
        plane, curves, solver, root = design.plane, design.curves, design.solver, design.root
        wanted = outputs * root
        rest = wanted - plane @ (solver @ wanted)
        # Each principal axis gets a penalty of its own, so that a quiet one is not swamped.
        axes: Any = sparse.eye_array(rest.shape[1], format="csr")
        axes = np.linalg.svd(rest, full_matrices=False)[2] if rotated else axes
        rest = rest @ axes.T
        left, singular_values, right = design.svd
        projections, squares = left.T @ rest, singular_values**2
        kept = squares / (squares + _PENALTIES[:, None] * (squares.max(initial=0) + 1e-300))
        totals = (rest**2).sum(axis=0)
        unexplained = np.maximum(totals - kept @ projections**2, 1e-14 * totals + 1e-300)
        costs = (
            max(len(plane) - plane.shape[1], 1) * np.log(unexplained)
            - np.log1p(-kept).sum(axis=1)[:, None]
        )
        kept = kept[costs.argmin(axis=0)].T
        self._of_the_curves = (
            right.T @ (kept * projections / np.maximum(singular_values, 1e-300)[:, None]) @ axes
        )
        self._of_the_plane = solver @ (wanted - curves @ self._of_the_curves)
        self.leverages = ((plane * solver.T).sum(axis=1)[:, None] + left**2 @ kept).clip(
            max=TUNING.most_leverage
        )
        self.held_out = ((rest - left @ (kept * projections)) / (1 - self.leverages)) @ axes / root
        """Each row's residual, had it been left out."""

    def __call__(self, inputs: Floats) -> Floats:
        plane, curves = _plane(self._free, inputs), self._shrunk(inputs)
        return np.asarray(plane @ self._of_the_plane + curves @ self._of_the_curves)

    @property
    def features(self) -> Features:
        return self._shrunk


def best_regression(
    inputs: Floats, outputs: Floats, choices: Iterable[Features], exact: bool = False
) -> Regression:
    """By the held-out residuals: each output's alike, or if the outputs are `exact`, their sum."""

    def miss(regression: Regression) -> float:
        squares = (regression.held_out**2).mean(axis=0) + 1e-300
        return float(squares.sum() if exact else np.log(squares).sum())

    return min((Regression(Design(inputs, features), outputs) for features in choices), key=miss)


def log_chance(
    inputs: Floats, happened: Mask | Floats, rng: Generator, simplest: Features = flat
) -> Callable[[Floats], Floats]:
    """Logistic regression, with the features and the penalty of the best Laplace evidence.

    `happened` may be a share between 0 and 1.
    """
    found = []
    few = inputs.shape[1] <= TUNING.most_inputs_for_chances
    kernels = curved_features(inputs, rng, TUNING.centres_for_chances)[1:] if few else []
    for curves in (simplest, *kernels):

        def features(at: Floats, curves: Features = curves) -> Floats:
            return np.column_stack([np.full(len(at), TUNING.intercept_scale), at, curves(at)])

        design, slopes = features(inputs), np.zeros(features(inputs[:1]).shape[1])
        for penalty in TUNING.penalties_for_chances:
            for _ in range(TUNING.newton_steps):
                chances = special.expit(design @ slopes)
                curvature = (design.T * (chances * (1 - chances))) @ design + penalty * np.eye(
                    len(slopes)
                )
                slopes = slopes + np.linalg.solve(
                    curvature, design.T @ (happened - chances) - penalty * slopes
                )
            logits = design @ slopes
            evidence = (special.log_expit(logits) - (1 - happened) * logits).sum()
            evidence -= (penalty * slopes @ slopes + np.linalg.slogdet(curvature / penalty)[1]) / 2
            found.append((np.nan_to_num(evidence, nan=-np.inf), features, slopes))
    _, best, slopes = max(found, key=lambda each: each[0])
    return lambda at: np.asarray(special.log_expit(best(at) @ slopes))
