"""The parameters as a unit box. Methods move rows of `x`; models get named values."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.errors import InputError, listing
from calibrant_core.parameters.constraints import Constraint
from calibrant_core.parameters.derived import solved
from calibrant_core.parameters.dimensions import Category, Dimension, Integer, Real, dimension_of
from calibrant_core.parameters.joint_prior import JointPrior
from calibrant_core.parameters.priors import Prior
from calibrant_core.parameters.vectors import Vector
from calibrant_core.spec.parameter import ParameterSpec, scalars

Parameters = dict[str, Any]


class Space:
    """A point names each free number. Elements of vectors have names such as `coef[0]`."""

    def __init__(self, parameters: Mapping[str, ParameterSpec], constraints: Sequence[str] = ()):
        self.fixed = {name: spec.value for name, spec in parameters.items() if spec.fixed}
        self.vectors = [Vector(name, spec) for name, spec in parameters.items() if spec.is_vector]
        self._whole_names = [name for name in parameters if name not in self.fixed]
        specs = scalars(dict(parameters))
        self.priors: dict[str, Prior] = {}
        self.scalars = {n: self._dimension(n, s) for n, s in specs.items() if not s.fixed}
        """With those that are `derived`, which are not among the `dimensions`."""
        self.derived = [last for vector in self.vectors if (last := vector.last_share)]
        self.constraints: list[Constraint] = []
        for at, text in enumerate(constraints):
            with _about(f"constraints[{at}]"):
                taken = {n for each in self.derived for n in (each.name, *each.weights)}
                if found := solved(text, specs, taken):
                    self.derived.append(found)
                else:
                    self.constraints.append(Constraint(text, specs))
        settled = {each.name: self.scalars[each.name] for each in self.derived}
        self.dimensions = [each for name, each in self.scalars.items() if name not in settled]
        self.names = [dimension.name for dimension in self.dimensions]
        self.size = len(self.dimensions)
        self.real: Mask = np.array([isinstance(d, Real) for d in self.dimensions], bool)
        self.categorical: Mask = np.array([isinstance(d, Category) for d in self.dimensions], bool)
        columns = self.columns(np.full((1, self.size), 0.5))
        for constraint in self.constraints:
            with _about(f"constraints[{list(constraints).index(constraint.text)}]"):
                constraint.holds(columns, 1)
        implied = [text for vector in self.vectors for text in vector.orderings]
        implied += [
            f"{d.low!r} <= `{n}` <= {d.high!r}" for n, d in settled.items() if isinstance(d, Real)
        ]
        self.constraints += [Constraint(text, specs) for text in implied]
        self.is_constrained = bool(self.constraints)
        self.prior = JointPrior(self)

    def _dimension(self, name: str, spec: ParameterSpec) -> Dimension:
        with _about(f"parameters.{name}.prior"):
            if spec.prior is not None:
                self.priors[name] = Prior(spec.prior, spec.min, spec.max)
            return dimension_of(name, spec, self.priors.get(name))

    def completed(self, point: Mapping[str, Any]) -> Parameters:
        """With the `derived` ones, unless it sets them itself."""
        values = dict(point)
        for each in self.derived:
            values.setdefault(each.name, each.value(values))
        return {name: values[name] for name in self.scalars} | values if self.derived else values

    def gathered(self, point: Mapping[str, Any]) -> Parameters:
        """The free parameters as the model gets them. `point` may also set a vector as a whole."""
        values = self.completed(point)
        if not self.vectors:
            return values
        for vector in self.vectors:
            values.setdefault(vector.name, vector.gathered(values))
        elements = {name for vector in self.vectors for name in vector.names}
        ordered = {name: values[name] for name in self._whole_names} | values
        return {name: value for name, value in ordered.items() if name not in elements}

    def arguments(self, point: Mapping[str, Any]) -> Parameters:
        """All that the model gets."""
        return self.fixed | self.gathered(point)

    def scattered(self, arguments: Mapping[str, Any]) -> Parameters:
        """With the elements of each vector beside it."""
        values = dict(arguments)
        for vector in self.vectors:
            values |= vector.scattered(values.get(vector.name))
        return values

    def penalties(self, arguments: Mapping[str, Any]) -> Floats:
        """A residual for each of the `priors`."""
        return self.prior.penalties(self.scattered(arguments))

    def check_is_a_distribution(self, purpose: str) -> None:
        for each in self.scalars.values():
            if isinstance(each, Real) and any(each.open_ends) and each.name not in self.priors:
                raise InputError(
                    f"for {purpose}, give it a `prior`, or both `min` and `max`.",
                    field=f"parameters.{each.name}",
                )

    def decode(self, xs: Floats) -> list[Parameters]:
        """The free parameters' values for each row."""
        columns = [d.values(xs[:, at]).tolist() for at, d in enumerate(self.dimensions)]
        rows = zip(*columns, strict=True) if columns else [()] * len(xs)
        return [dict(zip(self.names, row, strict=True)) for row in rows]

    def encode(self, parameters: Mapping[str, Any]) -> Floats:
        return np.array([d.to_unit(parameters[d.name]) for d in self.dimensions], float)

    def holds(self, parameters: Mapping[str, Any]) -> bool:
        """Whether every free parameter is there, with a value that it may take."""
        return all(d.name in parameters and d.holds(parameters[d.name]) for d in self.dimensions)

    def snap(self, xs: Floats) -> Floats:
        """Rows moved into the box, with integers and categories at the centres of their cells."""
        xs = np.clip(xs, 0, 1)
        for at, dimension in enumerate(self.dimensions):
            if isinstance(dimension, Integer):
                xs[:, at] = dimension.to_unit(dimension.values(xs[:, at]))
            elif isinstance(dimension, Category):
                xs[:, at] = dimension.centres[dimension.positions(xs[:, at])]
        return xs

    def columns(self, xs: Floats) -> dict[str, Any]:
        """The values of every parameter, over the rows."""
        columns = {n: np.float64(v) if _is_number(v) else v for n, v in self.fixed.items()}
        for at, dimension in enumerate(self.dimensions):
            words = isinstance(dimension, Category) and not all(map(_is_number, dimension.choices))
            columns[dimension.name] = dimension.values(xs[:, at]).astype(object if words else float)
        for each in self.derived:
            columns[each.name] = each.value(columns) + np.zeros(len(xs))
        return columns

    def feasible(self, xs: Floats) -> Mask:
        holds = np.ones(len(xs), bool)
        columns = self.columns(xs) if self.constraints else {}
        for constraint in self.constraints:
            holds &= constraint.holds(columns, len(xs))
        return holds

    def margins(self, xs: Floats) -> Floats:
        """A row for each point and a column for each part of a constraint; negative outside."""
        columns = self.columns(xs)
        parts = [part for c in self.constraints for part in c.margins(columns, len(xs))]
        return np.column_stack(parts) if parts else np.empty((len(xs), 0))

    @property
    def has_start(self) -> bool:
        return any(dimension.start is not None for dimension in self.dimensions)

    @cached_property
    def start(self) -> Floats:
        """The user's start, with the middle of the range or the prior for parameters that have
        none."""
        middle = np.full(self.size, 0.5)
        for vector in (each for each in self.vectors if each.spec.order and not each.spec.sum):
            places = np.isin(self.names, vector.names)
            even = np.linspace(0, 1, places.sum() + 2)[1:-1]
            even = even[::-1] if vector.spec.order == "decreasing" else even
            coupled = vector.is_coupled and places.sum() == len(vector.names)
            middle[places] = vector.uncoupled(even[None])[0] if coupled else even
        starts = {d.name: d.start for d in self.dimensions if d.start is not None}
        for vector in (each for each in self.vectors if each.spec.sum and not each.spec.order):
            means = vector.alphas * (vector.spec.sum or 1) / vector.alphas.sum()
            starts = dict(zip(vector.names, means, strict=True)) | starts
        pairs = zip(self.dimensions, self.prior.box_at_quantiles(middle[None])[0], strict=True)
        x = np.array([d.to_unit(starts[d.name]) if d.name in starts else own for d, own in pairs])
        x = self.snap(x[None])
        if self.feasible(x)[0]:
            return np.asarray(x[0])
        given = np.array([dimension.start is not None for dimension in self.dimensions], bool)
        found = self.find_feasible(x[0], ~given) if given.any() else self.interior
        if found is None:
            broken = [c.text for c in self.constraints if not c.holds(self.columns(x), 1)[0]]
            problem = f"the `start` values break `{broken[0]}`. Move them, or leave them out."
            raise InputError(problem, field="constraints")
        return found

    @cached_property
    def interior(self) -> Floats:
        """A point well inside the constraints. It depends on the space alone, not on the seed."""
        found = self.find_feasible(np.full(self.size, 0.5), np.ones(self.size, bool))
        if found is None:
            texts = listing(f"`{constraint.text}`" for constraint in self.constraints)
            problem = f"no point within the bounds was found that meets {texts}. Loosen them."
            raise InputError(problem, field="constraints")
        return found

    def find_feasible(self, base: Floats, free: Mask) -> Floats | None:
        """Narrow a cloud of points onto the constraints, changing only the `free` parameters."""
        rng = np.random.default_rng(0)
        cloud = self.prior.box_at_quantiles(rng.random((1000, self.size)))
        for _ in range(200):
            cloud = self.snap(np.where(free, cloud, base))
            inside = cloud[self.feasible(cloud)]
            if len(inside):
                middle = self.snap(np.where(free, inside.mean(axis=0), base)[None])
                return np.asarray(middle[0] if self.feasible(middle)[0] else inside[0])
            margins = self.margins(cloud)
            misses = np.maximum(-margins, 0) / (margins.std(axis=0) + 1e-100)
            nearest = cloud[np.argsort(misses.sum(axis=1), kind="stable")[:100]]
            a, b, c = nearest[rng.integers(len(nearest), size=(3, len(cloud)))]
            jolts = rng.normal(size=cloud.shape) * 10 ** rng.uniform(-5, -0.5, (len(cloud), 1))
            cloud = np.vstack([nearest, (a + 0.6 * (b - c) + jolts)[len(nearest) :]])
        return None

    def sample(self, count: int, rng: Generator) -> Floats:
        """Points of the box that follow the prior, within the constraints."""
        return self.prior.sample_box(count, rng)

    def repair(self, xs: Floats, parents: Floats) -> Floats:
        """Pull rows that break a constraint back to its edge. `parents` must meet them all."""
        xs = self.snap(xs)
        broken = ~self.feasible(xs)
        if not broken.any():
            return xs
        outside = xs[broken]
        # Pulling towards the interior, not the parent, lets a search slide along the edge.
        inside = np.where(self.real, self.interior, outside)
        fallback = np.broadcast_to(parents, xs.shape)[broken]
        inside = np.where(self.feasible(inside)[:, None], inside, fallback)
        xs[broken] = self.pulled_in(outside, inside)
        return xs

    def pulled_in(self, outside: Floats, inside: Floats) -> Floats:
        """On the line between each pair of rows, the last point that meets the constraints."""
        for _ in range(24):
            middle = (inside + outside) / 2
            holds = self.feasible(middle)[:, None]
            inside, outside = np.where(holds, middle, inside), np.where(holds, outside, middle)
        return self.snap(inside)

    def straightened(self, x: Floats, xs: Floats) -> Floats:
        """The rows, were the box as even everywhere as it is at `x`.

        Without a bound it is not, and a wide difference would take that for the model's slope.
        """
        xs = xs.copy()
        for at, dimension in enumerate(self.dimensions):
            if isinstance(dimension, Real) and dimension.bulk:
                here, values = dimension.values(x[at : at + 1])[0], dimension.values(xs[:, at])
                moves = here * np.log(values / here) if dimension.log else values - here
                xs[:, at] = x[at] + moves / dimension.slope(here)
        return xs

    def on_bounds(self, x: Floats) -> list[str]:
        """The real parameters whose value is, in effect, their min or max."""
        at_edge = []
        for dimension, value in zip(self.dimensions, self.decode(x[None])[0].values(), strict=True):
            if isinstance(dimension, Real):
                bound = min(dimension.low, dimension.high, key=lambda edge: abs(edge - value))
                width = dimension.slope(value)
                if abs(value - bound) <= max(1e-9 * min(width, 1), 1e-4 * min(width, abs(bound))):
                    at_edge.append(dimension.name)
        return at_edge


@contextmanager
def _about(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.field = field
        raise


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e308
