"""Many outputs as a few: the regressions of the parameters on them [fearnhead2012]."""

from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.numerics.regression import Design, Regression, flat, linear
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    most_outputs: int = 300
    """More are averaged with their neighbours."""
    shortest_series: float = heuristic(5, off=1e9)
    """That gets statistics of its own."""
    least_explained: float = 0.03
    """The share of a parameter's variance that a summary must explain."""
    most_series: int = 12
    """That get statistics."""
    quantiles: tuple[float, ...] = (0.02, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.98)
    lags: tuple[int, ...] = (1, 2, 3)
    """Among those statistics."""
    soft_limit: int = 4
    """In mean deviations. Farther values count as their logarithm."""
    most_with_squares: int = heuristic(6, off=0)
    """Up to so many parameters, their squares are summarised too."""


TUNING = Tuning()
_LEAST_SPREAD = 1e-6
"""As a share of a series' sd, so that its log is finite."""


def _pooled(values: Floats) -> Floats:
    """What no weighted sum of a series shows: its spread, its shape and its roughness."""
    centred = values - values.mean(axis=1, keepdims=True)
    total = (centred**2).mean(axis=1) + 1e-300
    quantiles = np.quantile(values, TUNING.quantiles, axis=1)
    spreads = [
        total,
        *(np.abs(np.diff(values, order)).mean(axis=1) for order in (1, 2)),
        *np.diff(quantiles[::2], axis=0),
    ]
    logs = [np.log(each + _LEAST_SPREAD * np.sqrt(total)) for each in spreads]
    lags = [(centred[:, lag:] * centred[:, :-lag]).mean(axis=1) / total for lag in TUNING.lags]
    return np.column_stack([values.mean(axis=1), *quantiles, *logs, *lags, values.argmax(axis=1)])


def features_of(scaled: Floats, raw: Floats, series: Ints) -> Floats:
    """`scaled` are the outputs on their chosen scales. `series` numbers the columns of `raw`.

    They come first, and the statistics of whole series follow them.
    """
    if scaled.shape[1] > TUNING.most_outputs:
        starts = np.linspace(0, scaled.shape[1], TUNING.most_outputs, endpoint=False).astype(int)
        scaled = np.add.reduceat(scaled, starts, axis=1) / np.sqrt(
            scaled.shape[1] / TUNING.most_outputs
        )
    long = np.flatnonzero(np.bincount(series) >= TUNING.shortest_series)[: TUNING.most_series]
    pooled = np.hstack([scaled[:, :0], *(_pooled(raw[:, series == each]) for each in long)])
    middle = np.median(pooled, axis=0)
    spread = np.abs(pooled - middle).mean(axis=0) + 1e-9 * np.abs(middle) + 1e-300
    return np.hstack(
        [scaled, TUNING.soft_limit * np.arcsinh((pooled - middle) / (TUNING.soft_limit * spread))]
    )


class Summaries:
    def __init__(self, inputs: Floats, features: Floats, outputs: int):
        """`inputs` are whitened. Their squares are summarised too, for a mirrored posterior.

        The statistics of whole series are tried first, since hundreds of outputs would drown them.
        """
        wanted = (
            np.hstack([inputs, inputs**2 / 2**0.5])
            if inputs.shape[1] <= TUNING.most_with_squares
            else inputs
        )
        self._stages, misses = [], wanted
        for first in (min(outputs, TUNING.most_outputs), 0):
            regression = Regression(
                Design(features[:, first:], linear, free=flat), misses, rotated=False
            )
            gains = regression.held_out.var(axis=0) < (1 - TUNING.least_explained) * misses.var(
                axis=0
            )
            self._stages.append((first, regression, gains))
            misses = np.where(gains, regression.held_out, misses)
        self._useful = self._stages[0][2] | self._stages[1][2]
        self.held_out = (wanted - misses)[:, self._useful]
        """Of the runs that taught it, each as if it had not, and so like those of new data."""

    def __call__(self, features: Floats) -> Floats:
        parts = [
            gains * regression(features[:, first:]) for first, regression, gains in self._stages
        ]
        return np.asarray(np.sum(parts, axis=0)[:, self._useful])
