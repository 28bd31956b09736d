"""A sample's design: the variance of a total, and the rescaled bootstrap of [rao1988]."""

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
    """Stretches of a series, to be drawn whole, so that each keeps its order [kunsch1989]."""
    return np.arange(rows) // max(1, math.isqrt(rows))


class LonelyStratumError(InputError):
    row: int


class Resampler:
    """Draws n - 1 of each stratum's n clusters, which makes the variance unbiased."""

    def __init__(self, rows: int, cluster: Any = None, strata: Any = None, fpc: Any = None):
        stratum = np.zeros(rows, np.intp) if strata is None else numbered(strata)
        within = np.arange(rows) if cluster is None else numbered(cluster)
        _, self._first, self._unit = np.unique(
            stratum * rows + within, return_index=True, return_inverse=True
        )
        self._stratum = stratum[self._first]
        self._sizes = np.bincount(self._stratum)
        self.clusters, self.strata = len(self._first), len(self._sizes)
        self.degrees_of_freedom = int((self._sizes - 1).sum())
        sizes = self._sizes[stratum]
        self.sampled: Floats = (
            np.zeros(rows) if fpc is None else np.where(fpc <= 1, fpc, sizes / np.maximum(fpc, 1))
        )
        """For each row, the share of its stratum's clusters that were drawn."""
        if (lonely := (sizes < 2) & (self.sampled != 1)).any():
            row = int(np.argmax(lonely))
            where = "the sample" if strata is None else f"the stratum {strata[row]}"
            error = LonelyStratumError(
                f"{where} has only one {'row' if cluster is None else 'cluster'}, which shows "
                "nothing of its variance. Join it to another."
            )
            error.row = row
            raise error
        if (wrong := ~((self.sampled >= 0) & (self.sampled <= 1))).any():
            raise InputError(
                "`fpc` must be the population's size, or the share of it sampled. It is "
                f"{fpc[np.argmax(wrong)]:g} where {sizes[np.argmax(wrong)]:,} were drawn."
            )
        self._spread = np.sqrt(1 - self.sampled)

    def degrees_of_freedom_of(self, rows: Ints) -> int:
        """For a group: the clusters that it is in, less the strata, but for those taken whole."""
        clusters = np.unique(self._unit[rows])
        drawn = clusters[self._spread[self._first[clusters]] > 0]
        return len(drawn) - len(np.unique(self._stratum[drawn]))

    def effective_degrees_of_freedom(self, rows: Ints, weights: Floats) -> int:
        """After [satterthwaite1946], as if a cluster's variance went by its weight squared.
        A variance that rests on a few heavy clusters is no surer than one of a few clusters."""
        most, spread = self.degrees_of_freedom_of(rows), self._spread[self._first]
        parts = np.bincount(self._unit[rows], np.abs(weights), self.clusters) * spread
        if not parts.any():
            return most
        variances, sizes = (parts / parts.max()) ** 2, self._sizes[self._stratum]
        found = variances.sum() ** 2 / (variances**2 @ (sizes / np.maximum(sizes - 1, 1)))
        return min(most, max(1, round(float(found))))

    def variance(self, scores: Floats) -> float:
        """Of the sum of the rows' scores."""
        totals, sizes = np.bincount(self._unit, scores), self._sizes[self._stratum]
        deviations = totals - np.bincount(self._stratum, totals)[self._stratum] / sizes
        return float(
            (self._spread[self._first] * deviations) ** 2 @ (sizes / np.maximum(sizes - 1, 1))
        )

    def factors(self, count: int, rng: Generator) -> Iterator[Floats]:
        """`count` rows of factors in all, a few at a time."""
        at_once = max(1, _NUMBERS_AT_ONCE // len(self._unit))
        for first in range(0, count, at_once):
            some = min(at_once, count - first)
            drawn = np.hstack(
                [
                    rng.multinomial(n - 1, np.full(n, 1 / n), some) * n / max(n - 1, 1)
                    for n in self._sizes
                ]
            )
            yield 1 + self._spread * (drawn[:, self._unit] - 1)

    def deletions(self, most: int, rng: Generator) -> Iterator[Floats]:
        """A jackknife's factors. Each row leaves out a cluster, or a set of them if there are more
        than `most`. The rest of a stratum makes up for it."""
        count = min(most, self.clusters)
        sets = np.empty(self.clusters, np.intp)
        sets[np.lexsort([rng.random(self.clusters), self._stratum])] = np.arange(len(sets)) % count
        at_once = max(1, _NUMBERS_AT_ONCE // len(self._unit))
        for first in range(0, count, at_once):
            kept = sets != np.arange(first, min(first + at_once, count))[:, None]
            left = np.array([np.bincount(self._stratum, row) for row in kept])
            yield (kept * (self._sizes / left.clip(1))[:, self._stratum])[:, self._unit]
