"""An emulator's variance split by factor, and what its errors may add to each part.

The emulator g is a sum of products over the factors, so its variances have closed forms
[oakley2004]. The model is g + e. The variance of any of its parts P is then

    Var Pg + 2 E[Pg · e] + Var Pe.

The middle term is a mean over runs that g was not fitted to [williamson2021]. The last is at least
0 and at most Var e, which those runs measure too. So the bounds allow for what g has missed.
How much of it may hide in a main effect is a rule of thumb, which the benchmarks check.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.emulate.anova_process import AnovaProcess, Features
from calibrant_core.exploration.factors import Factor, Factors
from calibrant_core.exploration.sobol import Variances, weighted_means
from calibrant_core.methods.sensitivity.indices import Missed
from calibrant_core.parameters.dimensions import Category
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    uneven_noise: float = 0.4
    """Points are weighted by their noise if its variance has a coefficient of variation above
    this."""
    hidden_share: int = 3
    hidden_variance: int = 4
    """A main effect may hide the first times the error's and the noise's variance over √n, and the
    second over n, for n points."""
    level_ridges: tuple[int, ...] = (0, 3, 6, 12)
    """On the polynomials of the output's level, in the model of the noise."""
    input_ridge: float = 3.0
    """On each input there, times their number."""
    least_square: float = 0.02
    """As a share of the mean square."""
    newton_steps: int = 30
    """For that model."""
    errors_below: int = 3
    """Standard errors, for the least that the emulator misses."""
    distrust: int = heuristic(5, off=0)
    """What is measured counts only once its gap from what the process expects passes the root of
    this, in standard errors."""


TUNING = Tuning()
_ONE_SIDED = 1.645
"""The normal's 95% point."""


@dataclass(frozen=True)
class Decomposition:
    variances: Variances
    missed: Missed
    nodes: Floats
    main_effect: Callable[[int, int], Floats]
    """Of a factor on a column, at the nodes."""


class _Marginal:
    """One factor's part of the kernel, between the nodes and the points: `left @ right`."""

    def __init__(self, process: AnovaProcess, factor: Factor, nodes: Floats):
        self._process, self._factor, self._nodes = process, factor, nodes
        left, right = self._sides()
        self.mean = left.mean(axis=0) if right is None else left.mean(axis=0) @ right
        left -= left.mean(axis=0)
        self._inner, self._right = (None if right is None else left.T @ left / len(left)), right
        self._covariance = left.T @ left / len(left) if right is None else None
        self.prior = float(np.prod([1 + self._own_variance(at) for at in factor.columns]))
        """The mean of its kernel's diagonal."""

    def _own_variance(self, at: int) -> float:
        return float((self._process.seen[at] ** 2).mean(axis=0) @ self._process.variances[at])

    def _sides(self) -> tuple[Floats, Floats | None]:
        process, columns = self._process, self._factor.columns
        at_nodes = {at: process.features[at](self._nodes[:, at]) for at in columns}
        if len(columns) > 1:
            terms = (process.term(at, own, process.seen[at]) for at, own in at_nodes.items())
            return reduce(np.multiply, terms), None
        (at,) = columns
        left = np.column_stack([np.ones(len(self._nodes)), at_nodes[at] * process.variances[at]])
        return left, np.vstack([np.ones(len(process.seen[at])), process.seen[at].T])

    def covariance(self) -> Floats:
        if self._right is None or self._inner is None:
            return np.asarray(self._covariance)
        return self._right.T @ (self._inner @ self._right)

    def between_points(self) -> Floats:
        process = self._process
        terms = (process.term(at, *[process.seen[at]] * 2) for at in self._factor.columns)
        return reduce(np.multiply, terms)

    def applied(self, coefficients: Floats) -> Floats:
        left, right = self._sides()
        return left @ (coefficients if right is None else right @ coefficients)


def _features(factors: Factors, nodes: Floats) -> list[Features]:
    return [
        Features(column, None if isinstance(each, Category) else each.values)  # type: ignore[arg-type]
        for each, column in zip(factors.space.dimensions, nodes.T, strict=True)
    ]


def decomposed(
    factors: Factors,
    nodes: Floats,
    xs: Floats,
    values: Floats,
    weights: Floats,
    tick: Callable[[], None],
) -> Decomposition:
    """`values` go by point, seed and column. A point lacks a seed where they are NaN."""
    counts = (~np.isnan(values[:, :, 0])).sum(axis=1)
    means = np.nanmean(values, axis=1)
    centre, scale = means.mean(axis=0), means.std(axis=0)
    scale = np.where(scale > 0, scale, 1)
    ys = (means - centre) / scale
    process = AnovaProcess(features := _features(factors, nodes), xs, ys, counts * 1.0, tick)
    if counts.max() > 1:  # or else a noisy corner would be taken for a parameter's effect
        noisiness = _noisiness(xs, ys, process.held_out, counts)
        if noisiness.std() > TUNING.uneven_noise:
            process = AnovaProcess(features, xs, ys, counts / noisiness, tick)
    marginals = [_Marginal(process, factor, nodes) for factor in factors]
    mean = process.scale * np.prod([each.mean for each in marginals], axis=0)
    parts, shares = _parts(process, marginals, mean, weights, tick)
    scatter = np.nansum((values - means[:, None]) ** 2, axis=1) / scale**2
    scatter /= np.where(counts > 1, counts - 1, np.nan if counts.max() > 1 else 1)[:, None]
    noise = weighted_means(weights, scatter)
    least, likely, most = _unexplained(process, scatter / counts[:, None], counts, weights)
    # A main effect is a curve in one input. No more of it can hide than the points resolve.
    hidden = np.minimum(
        most,
        TUNING.hidden_share * (most + noise[0]) / len(xs) ** 0.5 + TUNING.hidden_variance / len(xs),
    )
    curve = np.array([len(factor.columns) == 1 for factor in factors])[:, None]
    most_first = np.where(curve, hidden, most)
    first, total = np.minimum(shares[0] * likely, most_first), shares[1] * likely

    def main_effect(factor: int, column: int) -> Floats:
        own = marginals[factor]
        effect = own.applied(process.coefficients[:, column] * mean / own.mean)
        return np.asarray(centre[column] + scale[column] * effect)

    return Decomposition(
        Variances(*(each * scale**2 for each in (*parts, noise))),
        Missed(*(each * scale**2 for each in (least, likely, most, first, total, most_first))),
        nodes,
        main_effect,
    )


def _noisiness(xs: Floats, ys: Floats, residuals: Floats, counts: Ints) -> Floats:
    """Each point's noise variance against the average, from the output's level and the inputs.

    This is a gamma regression of the squared residuals, with a log link and a ridge.
    """
    squares = (residuals**2).mean(axis=1) * counts
    levels = (ys - residuals).mean(axis=1)
    from scipy.stats import rankdata  # importing it would slow every command by a quarter

    ranks = 2 * rankdata(np.column_stack([levels, xs]), axis=0) / (len(xs) + 1) - 1
    by_level = np.polynomial.legendre.legvander(ranks[:, 0], len(TUNING.level_ridges) - 1)
    design = np.column_stack([by_level, ranks[:, 1:]])
    ridge = np.diag(
        np.r_[TUNING.level_ridges, np.full(xs.shape[1], TUNING.input_ridge * xs.shape[1])]
    )
    squares, coefficients = (
        squares / (squares.mean() or 1) + TUNING.least_square,
        np.zeros(design.shape[1]),
    )
    for _ in range(TUNING.newton_steps):
        ratios = squares / np.exp(design @ coefficients)
        hessian = design.T @ (design * np.maximum(ratios, 1)[:, None]) + ridge
        coefficients += np.linalg.solve(hessian, design.T @ (ratios - 1) - ridge @ coefficients)
    noisiness = np.exp(design @ coefficients)
    return np.asarray(noisiness / noisiness.mean())


def _parts(
    process: AnovaProcess,
    marginals: Sequence[_Marginal],
    mean: Floats,
    weights: Floats,
    tick: Callable[[], None],
) -> tuple[tuple[Floats, Floats, Floats], Floats]:
    """The first two terms for the main effects, the total effects and the whole. Then the shares of
    its own error that the process expects in the first two of those."""
    coefficients, precision, residuals = process.coefficients, process.precision, process.held_out

    def part(second_moments: Floats, kernel: Floats, prior: float) -> tuple[Floats, float]:
        own = np.einsum("ij,ij->j", coefficients, second_moments @ coefficients)
        leverage = np.einsum("ij,ij->i", kernel, precision)
        unseen = kernel @ coefficients - leverage[:, None] * residuals
        expected_error = prior - float(np.vdot(precision, second_moments))
        return own + 2 * weighted_means(weights, unseen * residuals), max(expected_error, 0)

    moments = np.full(precision.shape, process.scale**2)
    for each in marginals:
        moments *= each.covariance() + np.outer(each.mean, each.mean)
    prior = process.scale * float(np.prod([each.prior for each in marginals]))
    whole, error = part(
        moments - np.outer(mean, mean), process.signal - mean, prior - process.scale
    )
    found = []
    for each in marginals:
        tick()
        covariance, kernel, rest = each.covariance(), each.between_points(), mean / each.mean
        alone = part(
            covariance * np.outer(rest, rest),
            (kernel - each.mean) * rest,
            process.scale * (each.prior - 1),
        )
        in_all = part(
            covariance / (covariance + np.outer(each.mean, each.mean)) * moments,
            (1 - each.mean / kernel) * process.signal,
            prior * (1 - 1 / each.prior),
        )
        found.append((alone, in_all))
    first, total = (np.stack([pair[at][0] for pair in found], 1) for at in (0, 1))
    shares = np.array([[pair[at][1] for pair in found] for at in (0, 1)]) / (error or 1)
    return (first, total, whole), np.clip(shares, 0, 1)[..., None]


def _unexplained(
    process: AnovaProcess, noise: Floats, counts: Ints, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Var e: the least, the likely and the most. `noise` is that of each point's mean.

    Beside much noise it is measured roughly, so the estimate leans on what the process expects.
    """
    squares = process.held_out**2
    measured, ceiling = weighted_means(weights, squares - noise), weighted_means(weights, squares)
    se = np.nanstd(measured[1:], axis=0)
    most = np.minimum(
        measured[0] + _ONE_SIDED * se, ceiling[0] + _ONE_SIDED * ceiling[1:].std(axis=0)
    )
    least = measured[0] - TUNING.errors_below * se
    if counts.max() == 1:
        return least, measured[0], most
    spreads = 1 / process.precision.diagonal()
    expected = ceiling[0] * (1 - process.noise.mean() / spreads.mean())
    gap = measured[0] - expected
    trust = np.maximum(1 - TUNING.distrust * se**2 / (gap**2 + 1e-300), 0)
    likely = np.clip(expected + trust * gap, 0, ceiling[0])
    return least, likely, np.maximum(most, likely + se / 2)
