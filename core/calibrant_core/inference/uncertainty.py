"""What is still unknown of the parameters after the data: their intervals, and draws to match.

A result's intervals are read from one of these, and so are the draws behind its bands and its
predictions. So to predict a parameter gives back its interval.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.inference.sandwich import t_quantile
from calibrant_core.numerics.truncation import projected
from calibrant_core.parameters.dimensions import Integer
from calibrant_core.parameters.space import Parameters, Space

_FEWEST_KEPT, _MOST_KEPT, _MOST_NUMBERS = 200, 1000, 40_000

Columns = dict[str, Any]
"""An array of values for each parameter."""


class Uncertainty(Protocol):
    @property
    def names(self) -> list[str]:
        """The parameters that it covers."""

    def intervals(self, level: float = 0.95) -> dict[str, Floats]:
        """The two ends for each number."""

    def draw(self, count: int, rng: Generator) -> Columns:
        """Within the bounds. They may break a constraint."""


@dataclass(frozen=True)
class Empirical:
    """A sample: a posterior's draws, or a bootstrap's estimates."""

    columns: Columns
    quantiles: Literal["linear", "weibull"] = "linear"
    """NumPy's method. The second has the right coverage in a small sample."""

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def intervals(self, level: float = 0.95) -> dict[str, Floats]:
        tails = [(1 - level) / 2, (1 + level) / 2]
        return {
            name: np.quantile(values, tails, method="nearest")
            if values.dtype.kind == "i"
            else np.quantile(values, tails, method=self.quantiles)
            for name, values in self.columns.items()
            if values.dtype != object
        }

    def stored(self, names: list[str]) -> dict[str, list[Any]]:
        """The draws that a result itself keeps, for its charts and for `predict`."""
        kept = min(_MOST_KEPT, max(_MOST_NUMBERS // len(self.columns), _FEWEST_KEPT))
        columns = {name: self.columns[name][:kept] for name in names}
        return {
            name: [float(f"{v:.10g}") for v in values]
            if values.dtype.kind == "f"
            else values.tolist()
            for name, values in columns.items()
        }

    def draw(self, count: int, rng: Generator) -> Columns:
        rows = np.resize(rng.permutation(min(map(len, self.columns.values()))), count)
        return {name: values[rows] for name, values in self.columns.items()}


@dataclass(frozen=True)
class Asymptotic:
    """Student's t about the estimates, on each parameter's own scale.

    Where a profile has given other ends, that margin is bent to pass through them. Along a ridge
    the margins bend together, so the draws follow its curve. A draw beyond a bound goes to the
    nearest allowed point in the metric of the covariance, as the estimator itself would.
    """

    space: Space
    estimates: Mapping[str, Any]
    names: list[str]
    covariance: Floats
    """Of the values of the `names`."""
    dof: float = math.inf
    stated_ends: Mapping[str, Any] | None = None
    """The 95% intervals of some of them, in place of those that the covariance gives."""

    @cached_property
    def _logs(self) -> Any:
        return np.array(
            [getattr(self.space.scalars[name], "log", False) for name in self.names], bool
        )

    def _places(self, values: Any) -> Floats:
        """On their own scales."""
        values = np.array(values, float)
        values[..., self._logs] = np.log(values[..., self._logs])
        return np.asarray(values)

    def _values(self, places: Floats) -> Floats:
        values = places.clip(*self._places(self._bounds))
        values[..., self._logs] = np.exp(values[..., self._logs])
        return np.asarray(values.clip(*self._bounds))

    @cached_property
    def _bounds(self) -> Floats:
        dimensions: list[Any] = [self.space.scalars[name] for name in self.names]
        return np.array(
            [[each.low for each in dimensions], [each.high for each in dimensions]], float
        )

    @cached_property
    def _centre(self) -> Floats:
        return self._places([self.estimates[name] for name in self.names])

    @cached_property
    def _reaches(self) -> Floats:
        """From the centre down to each low end, and up to each high one."""
        values = np.array([self.estimates[name] for name in self.names], float)
        se = np.sqrt(np.diag(self.covariance)) / np.where(self._logs, values, 1)
        reaches = np.tile(t_quantile(self.dof) * se, (2, 1))
        stated = [name in (self.stated_ends or {}) for name in self.names]
        ends = np.transpose(
            [
                (self.stated_ends or {}).get(n, (v, v))
                for n, v in zip(self.names, values, strict=True)
            ]
        )
        to_the_ends = np.abs(self._places(ends) - self._centre)
        # An end on a bound says only that the interval reaches at least so far.
        to_the_ends = np.where(ends == self._bounds, np.maximum(to_the_ends, reaches), to_the_ends)
        return np.where(stated & (to_the_ends > 0), to_the_ends, reaches)

    def _bent(self, scores: Floats) -> Floats:
        """Places, from scores that are ±1 at the 95% ends.

        Between those the curve is the exponential one through all three points. Beyond them it
        goes on as the straight line from the centre.
        """
        below, above = self._reaches + 1e-300
        skew = np.log(above / below)
        inner = above * scores * special.exprel(skew * scores.clip(-1, 1)) / special.exprel(skew)
        outer = scores * np.where(scores < 0, below, above)
        return np.asarray(self._centre + np.where(np.abs(scores) < 1, inner, outer))

    def intervals(self, level: float = 0.95) -> dict[str, Floats]:
        score = t_quantile(self.dof, level) / t_quantile(self.dof)
        ends = self._values(self._bent(np.outer([-score, score], np.ones(len(self.names)))))
        return dict(zip(self.names, ends.T, strict=True))

    def draw(self, count: int, rng: Generator) -> Columns:
        sd = np.sqrt(np.diag(self.covariance)) + 1e-300
        correlation = self.covariance / sd / sd[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        scores = (
            _balanced(count, len(sd), rng) * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T
        )
        if math.isfinite(self.dof):  # the errors' size was itself estimated
            scores *= _student_factors(scores, eigenvalues, eigenvectors, self.dof)[:, None]
        scores = self._within_bounds(scores / t_quantile(self.dof), correlation)
        return dict(zip(self.names, self._values(self._bent(scores)).T, strict=True))

    def _within_bounds(self, scores: Floats, correlation: Floats) -> Floats:
        room = np.abs(self._places(self._bounds) - self._centre) / (self._reaches + 1e-300)
        # Where the margin is bent, the bound is at an end or beyond it, so this is still exact.
        return projected(scores, -room[0], room[1], correlation)


def _balanced(count: int, size: int, rng: Generator) -> Floats:
    """Normal numbers whose mean and covariance are exact, so that few draws go far."""
    shares = np.array([(rng.permutation(count) + 0.5) / count for _ in range(size)]).T
    normal = special.ndtri(shares)
    if count < 2 * size or size == 1:
        return np.asarray(normal)
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    return np.asarray(left @ right * np.sqrt(count - 1))


def _student_factors(
    scores: Floats, eigenvalues: Floats, eigenvectors: Floats, dof: float
) -> Floats:
    """For each normal row, the factor that gives its length the same quantile under Student's t."""
    seen = eigenvalues > 1e-12
    squares = ((scores @ eigenvectors[:, seen]) ** 2 / eigenvalues[seen]).sum(axis=1) + 1e-300
    size = int(seen.sum())
    wanted = size * special.fdtri(size, dof, special.chdtr(size, squares))
    return np.asarray(np.sqrt(wanted / squares))


def uncertainty_in(
    inference: Mapping[str, Any], estimates: Mapping[str, Any], space: Space
) -> Uncertainty | None:
    """From a result's `inference`, as any release stored it. It covers only what `space` frees."""
    if sample := inference.get("sample"):
        return Empirical({n: np.fromiter(sample[n], object) for n in space.names if n in sample})
    known = (inference.get("covariance") or {}).get("parameters", [])
    if not (names := [name for name in known if name in space.names]):
        return None
    if (sample := inference.get("bootstrap")) and set(names) <= sample.keys():
        return Empirical({name: np.array(sample[name]) for name in names})
    places = [known.index(name) for name in names]
    matrix = np.array(inference["covariance"]["matrix"])[np.ix_(places, places)]
    ends = {n: e["ci95"] for n, e in inference.get("parameters", {}).items() if e.get("ci95")}
    return Asymptotic(space, estimates, names, matrix, inference.get("dof") or math.inf, ends)


def allowed_draws(
    uncertainty: Uncertainty, space: Space, estimates: Mapping[str, Any], count: int, rng: Generator
) -> tuple[list[Parameters], float]:
    """Whole points, and the share of them that broke a constraint.

    Such a draw is pulled towards the estimates as far as the constraint's edge, so that it still
    counts for its side of an interval. A parameter that is not covered keeps its estimate.
    """
    columns, centre = uncertainty.draw(count, rng), {name: estimates[name] for name in space.names}
    rows = zip(*(each.tolist() for each in columns.values()), strict=True)
    points = [centre | dict(zip(columns, row, strict=True)) for row in rows]
    xs = space.snap(np.reshape([space.encode(point) for point in points], (count, space.size)))
    broken = ~space.feasible(xs)
    if broken.any():
        xs[broken] = space.pulled_in(
            xs[broken], space.repair(space.encode(centre)[None], space.interior)
        )
    whole = [each.name for each in space.dimensions if isinstance(each, Integer)]
    for point, moved, is_broken in zip(points, space.decode(xs), broken, strict=True):
        point |= moved if is_broken else {name: moved[name] for name in whole}
    return points, float(broken.mean())
