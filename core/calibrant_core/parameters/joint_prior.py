"""The joint distribution of the free parameters before any data, which every method asks.

Each parameter has its `prior`, or else is uniform between its bounds on its own scale. Shares are
Dirichlet. Orderings and constraints cut that distribution off, and do not reshape it otherwise.

Three coordinates appear here, each as an array with a row for each point:

    xs        the unit box, in which searches move
    points    each parameter's own scale: its value, or the log of that. A model is often nearly
              linear there. Densities are in these.
    scores    independent standard normals under the prior, were there no constraints
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.parameters.derived import Derived
from calibrant_core.parameters.dimensions import Category, Dimension, Integer
from calibrant_core.parameters.priors import Prior
from calibrant_core.parameters.vectors import Vector

_TAIL = 1e-12
"""Quantiles stop this short of 0 and 1, where a normal score is infinite."""


@dataclass(frozen=True)
class Tuning:
    rejection_rounds: int = 50
    """Draws for each point that is wanted, before a region counts as too thin to hit by chance."""
    min_walkers: int = 40
    """Differences between so many show the shape of a thin region."""
    walk_steps: int = 200
    walk_steps_per_parameter: int = 30
    max_walk_steps: int = 1000
    """Together, enough for the walkers to forget their common start."""
    shortest_jitter: float = 1e-4
    """Of the prior's spread. Moves are of every length from this up, so that some fit anywhere."""


TUNING = Tuning()


@dataclass(frozen=True)
class Margin:
    """One parameter's distribution on its own scale. A place is a value on that scale."""

    name: str
    low: float
    high: float
    log: bool = False
    prior: Prior | None = None
    whole: bool = False
    """Each whole number, or each choice's position, owns the stretch that rounds to it."""

    @classmethod
    def of(cls, dimension: Dimension, prior: Prior | None) -> "Margin":
        name = dimension.name
        if isinstance(dimension, Category):
            return cls(name, -0.5, len(dimension.choices) - 0.5, whole=True)
        if isinstance(dimension, Integer):
            return cls(name, dimension.low - 0.5, dimension.high + 0.5, dimension.log, prior, True)
        log = dimension.log or bool(prior and prior.of_a_log)
        return cls(name, dimension.low, dimension.high, log, prior)

    def values(self, places: Floats) -> Floats:
        values = np.exp(places.clip(max=700)) if self.log else places
        return np.asarray(np.rint(values) if self.whole else values)

    def places(self, values: Any) -> Floats:
        return np.asarray(np.log(np.maximum(values, 1e-300)) if self.log else values, float)

    @property
    def ends(self) -> Floats:
        return self.places([self.low, self.high])

    def log_density(self, places: Floats) -> Floats:
        """But for a constant."""
        (low, high), density = self.ends, np.zeros(len(places))
        if self.prior:
            density = self.prior.log_density(self.values(places)) + (places if self.log else 0)
        return np.where((low < places) & (places < high) & (density < np.inf), density, -np.inf)

    def cdf(self, places: Floats) -> Floats:
        if self.prior:
            return np.asarray(self.prior.cdf(self.values(places)))
        low, high = self.ends
        return np.asarray((places - low) / (high - low))

    def ppf(self, quantiles: Floats) -> Floats:
        if self.prior:
            return self.places(self.prior.ppf(quantiles))
        low, high = self.ends
        return np.asarray(low + quantiles * (high - low))


class Region(Protocol):
    """What the prior needs of a `Space`."""

    dimensions: list[Dimension]
    names: list[str]
    vectors: list[Vector]
    derived: list[Derived]
    priors: dict[str, Prior]
    is_constrained: bool

    @property
    def interior(self) -> Floats: ...
    def feasible(self, xs: Floats) -> Mask: ...
    def snap(self, xs: Floats) -> Floats: ...
    def columns(self, xs: Floats) -> dict[str, Any]: ...


class JointPrior:
    def __init__(self, space: Region):
        self._space = space
        self.margins = [Margin.of(each, space.priors.get(each.name)) for each in space.dimensions]
        """The model's parameters, and then any that `including` has added."""
        self._free = len(self.margins)
        self._coupled = [
            (vector, [space.names.index(name) for name in vector.free_names])
            for vector in space.vectors
            if vector.is_coupled and set(vector.free_names) <= set(space.names)
        ]

    def including(self, margins: Sequence[Margin]) -> Self:
        """With further independent parameters that never reach the model, such as a noise's."""
        other = copy.copy(self)
        other.margins = [*self.margins, *margins]
        return other

    @property
    def size(self) -> int:
        return len(self.margins)

    def to_box(self, points: Floats) -> Floats:
        """The model's part of the points."""
        xs = np.empty((len(points), self._free))
        for at, dimension in enumerate(self._space.dimensions):
            margin = self.margins[at]
            values = margin.values(points[:, at].clip(*margin.ends))
            if isinstance(dimension, Category):
                xs[:, at] = (values + 0.5) / len(dimension.choices)
            else:
                xs[:, at] = dimension.to_unit(values)
        return xs.clip(0, 1)

    def from_box(self, xs: Floats) -> Floats:
        points = np.empty(xs.shape)
        for at, dimension in enumerate(self._space.dimensions):
            read = dimension.positions if isinstance(dimension, Category) else dimension.values
            points[:, at] = self.margins[at].places(read(xs[:, at]))
        return points

    def snapped(self, points: Floats) -> Floats:
        """As the model sees them, with whole numbers rounded."""
        points = points.copy()
        for at, margin in enumerate(self.margins[: points.shape[1]]):
            if margin.whole:
                points[:, at] = margin.places(margin.values(points[:, at]))
        return points

    def log_density(self, points: Floats) -> Floats:
        """But for a constant. It is -inf beyond the bounds and the constraints."""
        space, total = self._space, np.zeros(len(points))
        for margin, places in zip(self.margins, points.T, strict=False):
            total += margin.log_density(places)
        if space.is_constrained:
            xs = self.to_box(points)
            total[~space.feasible(xs)] = -np.inf
            for name in (each.name for each in space.derived if each.name in space.priors):
                with np.errstate(invalid="ignore"):
                    total += space.priors[name].log_density(space.columns(xs)[name])
        return np.where(total < np.inf, total, -np.inf)

    def penalties(self, values: Mapping[str, Any]) -> Floats:
        """For a point fit, a residual for each stated prior. All are 0 at the joint mode."""
        found = {name: each.residual(values[name]) for name, each in self._space.priors.items()}
        for vector, _ in self._coupled:
            if vector.spec.sum and vector.spec.prior and (vector.alphas >= 1).all():
                shares = np.array([values[name] for name in vector.names])
                found |= zip(vector.names, vector.dirichlet_residuals(shares), strict=True)
        return np.array(list(found.values()))

    def box_at_quantiles(self, quantiles: Floats) -> Floats:
        """A bijection that takes uniform `quantiles` to the prior, but for the constraints.

        Shares with bounds of their own may come out beyond the box.
        """
        space, xs, shares = self._space, quantiles.copy(), list[int]()
        for vector, columns in self._coupled:
            xs[:, columns] = vector.coupled(quantiles[:, columns])
            shares += columns if vector.spec.sum else []
        for at, dimension in enumerate(space.dimensions if space.priors or shares else ()):
            if at in shares:
                xs[:, at] = dimension.to_unit(xs[:, at])
            elif dimension.name in space.priors:
                xs[:, at] = dimension.to_unit(space.priors[dimension.name].ppf(xs[:, at]))
        return xs

    def from_normal(self, scores: Floats) -> Floats:
        """A row that falls beyond the box is NaN."""
        quantiles = special.ndtr(scores).clip(_TAIL, 1 - _TAIL)
        xs = self.box_at_quantiles(quantiles[:, : self._free])
        others = zip(self.margins[self._free :], quantiles.T[self._free :], strict=True)
        points = np.column_stack([self.from_box(xs), *(m.ppf(column) for m, column in others)])
        points[~_in_the_box(xs)] = np.nan
        return points

    def to_normal(self, points: Floats) -> Floats:
        pairs = zip(self.margins, points.T, strict=True)
        quantiles = np.column_stack([margin.cdf(places) for margin, places in pairs])
        for vector, columns in self._coupled:
            if vector.spec.sum:
                for at in columns:
                    quantiles[:, at] = self.margins[at].values(points[:, at])
            quantiles[:, columns] = vector.uncoupled(quantiles[:, columns])
        return np.asarray(special.ndtri(quantiles.clip(_TAIL, 1 - _TAIL)))

    def allowed_at_quantiles(self, quantiles: Floats) -> Floats:
        """Those points of the box that are allowed. Of uniform `quantiles`, they are a sample."""
        space, xs = self._space, self.box_at_quantiles(quantiles)
        for vector, columns in self._coupled:
            if vector.spec.sum and vector.spec.order and vector.exchangeable:
                dimension = space.dimensions[columns[0]]
                inside = _in_the_box(xs[:, columns])
                shares = np.column_stack([dimension.values(xs[:, at]) for at in columns])
                ordered = dimension.to_unit(vector.sorted_shares(shares))
                xs[:, columns] = np.where(inside[:, None], ordered, xs[:, columns])
        xs = space.snap(xs[_in_the_box(xs)])
        return np.asarray(xs[space.feasible(xs)])

    def sample_box(self, count: int, rng: Generator) -> Floats:
        kept = np.empty((0, self._free))
        for _ in range(TUNING.rejection_rounds):
            kept = np.vstack([kept, self.allowed_at_quantiles(rng.random((count, self._free)))])
            if len(kept) >= count:
                return kept[:count]
        return np.vstack([kept, self._walked(count - len(kept), rng)])

    def sample(self, count: int, rng: Generator) -> Floats:
        """A whole number lies anywhere in its stretch, so that the points have a density."""
        others = (margin.ppf(rng.random(count)) for margin in self.margins[self._free :])
        points = np.column_stack([self.from_box(self.sample_box(count, rng)), *others])
        for at, margin in enumerate(self.margins):
            if margin.whole:
                values = margin.values(points[:, at]) + rng.uniform(-0.5, 0.5, count)
                points[:, at] = margin.places(values)
        return points

    def _walked(self, count: int, rng: Generator) -> Floats:
        """Metropolis chains from the interior, for a region too thin to hit by chance.

        They move in turn by jitters of a few parameters, and by differences between two walkers
        [terbraak2006], which follow a slanting region.
        """
        walkers, size = max(count, TUNING.min_walkers), self._free
        points = self.from_box(np.tile(self._space.interior.clip(_TAIL, 1 - _TAIL), (walkers, 1)))
        densities = self.log_density(points)
        spreads = np.array([np.ptp(m.ppf(np.array([0.1, 0.9]))) for m in self.margins[:size]])
        moves: list[Callable[[Floats], Floats]] = [
            lambda now: (
                rng.normal(size=now.shape)
                * (rng.random(now.shape) < 2 / size)
                * (spreads + np.array([m.whole for m in self.margins[:size]]))
                * TUNING.shortest_jitter ** rng.random((walkers, 1))
            ),
            lambda now: (
                (now[rng.permutation(walkers)] - now[rng.permutation(walkers)])
                * rng.normal(size=(walkers, 1))
                * (2 / size**0.5)
            ),
        ]
        steps = TUNING.walk_steps + TUNING.walk_steps_per_parameter * size
        for step in range(min(steps, TUNING.max_walk_steps)):
            proposed = points + moves[step % 2](points)
            new = self.log_density(proposed)
            accepted = np.isfinite(new) & (np.log(rng.random(walkers)) + densities < new)
            points[accepted], densities[accepted] = proposed[accepted], new[accepted]
        xs = self._space.snap(self.to_box(points[:count]))
        return np.where(self._space.feasible(xs)[:, None], xs, self._space.interior)


def _in_the_box(xs: Floats) -> Mask:
    return np.asarray(((xs >= -1e-9) & (xs <= 1 + 1e-9)).all(axis=1))
