"""Where in the parameters' ranges the runs fail: beyond which values, or with which choices."""

import math
import operator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import xlogy
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats, Mask
from calibrant_core.parameters.dimensions import Category
from calibrant_core.parameters.space import Space


@dataclass(frozen=True)
class Tuning:
    most_regions: int = 4
    """That are reported."""
    hopeless: float = 0.9
    """A region in which this share of the points fail is left out of the analysis as a whole."""
    least_statistic: int = 3
    """Beyond what the number of cuts that were tried explains."""


TUNING = Tuning()


Side = Literal["at least", "at most", "exactly"]


class FailingRegion(TypedDict):
    parameter: str
    side: Side
    value: Any
    points: int
    failed: int


@dataclass(frozen=True)
class _Cut:
    column: int
    side: Side
    place: float

    def holds(self, xs: Floats) -> Mask:
        compare = {"at least": operator.ge, "at most": operator.le, "exactly": operator.eq}[
            self.side
        ]
        return np.asarray(compare(xs[:, self.column], self.place))


@dataclass(frozen=True)
class Failures:
    regions: list[FailingRegion]
    """Each is counted without the earlier ones."""
    hopeless: list[_Cut]
    failed: int
    points: int

    def avoided(self, xs: Floats) -> Mask:
        inside = np.zeros(len(xs), bool)
        for cut in self.hopeless:
            inside |= cut.holds(xs)
        return ~inside


def located(space: Space, xs: Floats, failed: Mask) -> Failures:
    """Takes off the worst region, one after another, while chance could not have made it."""
    found = Failures([], [], int(failed.sum()), len(failed))
    while failed.any() and len(found.regions) < TUNING.most_regions:
        statistic, cut = max(
            (_best_cut(space, at, xs[:, at], failed) for at in range(space.size)),
            key=lambda pair: pair[0],
        )
        if (
            statistic < 2 * math.log(xs.size) + TUNING.least_statistic
        ):  # allows for the number of cuts that were tried
            break
        inside, dimension = cut.holds(xs), space.dimensions[cut.column]
        (value,) = dimension.values(np.array([cut.place])).tolist()
        counts = int(inside.sum()), int(failed[inside].sum())
        found.regions.append(
            FailingRegion(
                parameter=dimension.name,
                side=cut.side,
                value=value,
                points=counts[0],
                failed=counts[1],
            )
        )
        if counts[1] >= TUNING.hopeless * counts[0]:
            found.hopeless.append(cut)
        xs, failed = xs[~inside], failed[~inside]
    return found


def _best_cut(space: Space, column: int, xs: Floats, failed: Mask) -> tuple[float, _Cut]:
    """By the likelihood ratio of two rates of failure against one."""
    places, positions = np.unique(xs, return_inverse=True)
    counts = np.array([np.bincount(positions, failed), np.bincount(positions)], float)
    sides: dict[Side, Floats] = (
        {"exactly": counts}
        if isinstance(space.dimensions[column], Category)
        else {"at most": counts.cumsum(axis=1), "at least": counts[:, ::-1].cumsum(axis=1)[:, ::-1]}
    )
    whole, candidates = counts.sum(axis=1, keepdims=True), []
    for side, own in sides.items():
        gains = _log_likelihood(own) + _log_likelihood(whole - own) - _log_likelihood(whole)
        gains[own[0] / own[1] <= failed.mean()] = 0
        candidates.append((2 * gains.max(), _Cut(column, side, places[gains.argmax()])))
    return max(candidates, key=lambda pair: pair[0])


def _log_likelihood(counts: Floats) -> Floats:
    failed, points = counts
    worked = points - failed
    return np.asarray(xlogy(failed, failed) + xlogy(worked, worked) - xlogy(points, points))
