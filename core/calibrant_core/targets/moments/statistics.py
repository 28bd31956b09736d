"""Weighted statistics. Arrays have a row for each set of weights, and a column for each unit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Mask


def _sum(values: Floats) -> Floats:
    return np.asarray(values.sum(axis=1, keepdims=True))


def total(w: Floats, x: Floats) -> Floats:
    return np.asarray(np.vecdot(w, x)[:, None])


def mean(w: Floats, x: Floats) -> Floats:
    return total(w, x) / _sum(w)


def cov(w: Floats, x: Floats, y: Floats) -> Floats:
    """Unbiased, so that samples of different sizes agree. Equal weights give the divisor n - 1."""
    size = _sum(w)
    first = x - total(w, x) / size
    second = first if y is x else y - total(w, y) / size
    return total(w * first, second) / (size - total(w, w) / size)


def var(w: Floats, x: Floats) -> Floats:
    return cov(w, x, x)


def corr(w: Floats, x: Floats, y: Floats) -> Floats:
    return np.asarray(cov(w, x, y) / np.sqrt(var(w, x) * var(w, y)))


def _standardised(w: Floats, x: Floats, power: int) -> Floats:
    centred = x - mean(w, x)
    return np.asarray(mean(w, centred**power) / mean(w, centred**2) ** (power / 2))


def autocorr(w: Floats, x: Floats, lag: float, present: Mask) -> Floats:
    centred, k = x - mean(w, x), int(lag)
    products = total(w[:, k:] * present[:, :-k], centred[:, k:] * centred[:, :-k])
    return np.where(k < present.sum(axis=1, keepdims=True), products / total(w, centred**2), np.nan)


def quantile(w: Floats, x: Floats, share: float) -> Floats:
    """The mean over a stretch as wide as one unit: R's and NumPy's, at equal weights."""
    found = np.full((len(w), 1), np.nan)
    for at, (weights, values) in enumerate(zip(*_sorted(w, x), strict=True)):
        values, weights = values[weights != 0], weights[weights != 0]
        if len(values) and np.isfinite(values).all() and weights.sum() > 0:
            edges = np.append(0, np.cumsum(weights))
            if weights.min() < 0:  # as linear calibration can give
                edges = np.minimum(np.maximum.accumulate(edges), edges[-1])
                weights = np.abs(weights)
            whole = not (weights % 1).any() and edges[-1] < 2**53  # as in a frequency table
            width = np.gcd.reduce(weights.astype(np.int64)) if whole else weights.min()
            width = max(width, 1e-9 * edges[-1])
            low = share * (edges[-1] - width)
            found[at] = np.diff(np.clip(edges - low, 0, width)) @ values / width
    return found


def gini(w: Floats, x: Floats) -> Floats:
    w, x = _sorted(w, x)
    ranks = 2 * np.cumsum(w, axis=1) - w - _sum(w)
    return total(w, x * ranks) / (_sum(w) * total(w, x))


def _sorted(w: Floats, x: Floats) -> tuple[Floats, Floats]:
    same_rows = x.strides[0] == 0
    order = np.argsort(x[:1] if same_rows else x, axis=1, kind="stable")
    return np.take_along_axis(w, order, axis=1), np.take_along_axis(x, order, axis=1)


@dataclass(frozen=True)
class Statistic:
    call: Callable[..., Floats]
    columns: int = 1
    setting: bool = False
    """A number follows the columns: a quantile's share, or a lag."""


STATISTICS = {
    "mean": Statistic(mean),
    "total": Statistic(total),
    "count": Statistic(_sum, columns=0),
    "var": Statistic(var),
    "sd": Statistic(lambda w, x: np.sqrt(var(w, x))),
    "skewness": Statistic(lambda w, x: _standardised(w, x, 3)),
    "kurtosis": Statistic(lambda w, x: _standardised(w, x, 4)),
    "median": Statistic(lambda w, x: quantile(w, x, 0.5)),
    "quantile": Statistic(quantile, setting=True),
    "gini": Statistic(gini),
    "cov": Statistic(cov, columns=2),
    "corr": Statistic(corr, columns=2),
    "autocorr": Statistic(autocorr, setting=True),
}
