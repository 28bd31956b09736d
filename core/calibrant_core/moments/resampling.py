"""Bootstrap factors for a sample's rows, after Rao and Wu."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError

_NUMBERS_AT_ONCE = 2_000_000


def numbered(labels: Any) -> Ints:
    """Equal labels get equal numbers, from 0."""
    kind = str if labels.dtype == object else float
    return np.unique(labels.astype(kind), return_inverse=True)[1]


def blocks(rows: int) -> Ints:
    """Stretches of a series, to be drawn whole, so that each keeps its order in time."""
    return np.arange(rows) // max(1, math.isqrt(rows))


class Resampler:
    """Draws n - 1 of each stratum's n clusters, which makes the variance unbiased."""

    def __init__(self, rows: int, cluster: Any = None, strata: Any = None, fpc: Any = None):
        stratum = np.zeros(rows, np.intp) if strata is None else numbered(strata)
        within = np.arange(rows) if cluster is None else numbered(cluster)
        _, first, self._unit = np.unique(
            stratum * rows + within, return_index=True, return_inverse=True
        )
        self._sizes = np.bincount(stratum[first])
        self.degrees_of_freedom = int((self._sizes - 1).sum())
        if self._sizes.min() < 2:
            lonely = np.argmax(stratum == np.argmin(self._sizes))
            where = "the sample" if strata is None else f"the stratum {strata[lonely]}"
            raise InputError(
                f"{where} has only one {'row' if cluster is None else 'cluster'}, which shows "
                "nothing of its variance. Join it to another."
            )
        sizes = self._sizes[stratum]
        sampled = 0 if fpc is None else np.where(fpc <= 1, fpc, sizes / np.maximum(fpc, 1))
        if not np.all((sampled >= 0) & (sampled <= 1)):
            raise InputError("`fpc` must be the population's size, or the share of it sampled.")
        self._spread = np.sqrt(1 - sampled)

    def factors(self, count: int, rng: Generator) -> Iterator[Floats]:
        """`count` rows of factors in all, a few at a time."""
        at_once = max(1, _NUMBERS_AT_ONCE // len(self._unit))
        for first in range(0, count, at_once):
            some = min(at_once, count - first)
            drawn = np.hstack(
                [rng.multinomial(n - 1, np.full(n, 1 / n), some) * n / (n - 1) for n in self._sizes]
            )
            yield 1 + self._spread * (drawn[:, self._unit] - 1)
