"""Which combinations the data determine, of parameters that they do not determine one by one."""

from dataclasses import dataclass

import numpy as np
import scipy  # its larger parts load on first use, which spares most commands
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats, Mask
from calibrant_core.parameters.space import Space
from calibrant_core.result_types import Number


@dataclass(frozen=True)
class Tuning:
    determined: float = 0.3
    """A combination's sd, as a share of the one that the ranges alone would give it."""
    digits: int = 3
    """Of a weight."""


TUNING = Tuning()


class Combination(TypedDict):
    weights: dict[str, Number]
    """Each parameter's factor in the sum, the largest effect first."""
    logs: list[str]
    """The parameters that enter by their natural logarithm."""
    estimate: Number
    se: Number
    ci95: list[Number]


def combinations(space: Space, points: Floats, scaled: Floats, among: Mask) -> list[Combination]:
    """The best determined first. Of draws: on their own scales, and in units of the priors' sd.

    The short axes of the draws span them. Elimination gives each a parameter that is in no other,
    so that separate groups come apart. Each then keeps as few of its largest terms as will do.
    """
    if among.sum() < 2:
        return []
    places = np.flatnonzero(among)
    scaled, points = scaled[:, places], points[:, places]
    covariance = np.cov(scaled, rowvar=False)
    variances, axes = np.linalg.eigh(covariance)
    if not len(short := axes[:, variances < TUNING.determined**2].T):
        return []
    leads = scipy.linalg.qr(short, mode="r", pivoting=True)[1][: len(short)]
    shortened = (_shortened(row, covariance) for row in np.linalg.solve(short[:, leads], short))
    rows = {tuple(np.flatnonzero(row)): row for row in shortened}.values()
    units = scaled.std(axis=0) / (points.std(axis=0) + 1e-300)
    found: list[Combination] = []
    for row in sorted(rows, key=lambda row: float(row @ covariance @ row)):
        terms = np.argsort(-np.abs(row), kind="stable")[: np.count_nonzero(row)]
        exact = (row * units)[terms] / (row * units)[terms[0]]
        weights = [float(f"{each:.{TUNING.digits}g}") for each in exact]
        margins, sums = (
            [space.prior.margins[at] for at in places[terms]],
            points[:, terms] @ weights,
        )
        found.append(
            {
                "weights": {
                    each.name: weight for each, weight in zip(margins, weights, strict=True)
                },
                "logs": [each.name for each in margins if each.log],
                "estimate": float(np.median(sums)),
                "se": float(sums.std()),
                "ci95": np.quantile(sums, [0.025, 0.975]).tolist(),
            }
        )
    return found


def _shortened(row: Floats, covariance: Floats) -> Floats:
    """The best determined combination of its fewest largest terms, with a length of 1."""
    order, found = np.argsort(-np.abs(row), kind="stable"), np.zeros(len(row))
    for count in range(2, len(row) + 1):
        variances, axes = np.linalg.eigh(covariance[np.ix_(order[:count], order[:count])])
        found[order[:count]] = axes[:, 0]
        if variances[0] < TUNING.determined**2:
            break
    return found
