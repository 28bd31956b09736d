"""Random moves, and those for integers and categories, which a shrinking step would never
change."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.parameters.dimensions import Category, Integer
from calibrant_core.parameters.space import Space


@dataclass(frozen=True)
class Tuning:
    single_step: float = 0.7
    """The chance that an integer moves by only one."""


TUNING = Tuning()


def hop(space: Space, xs: Floats, chosen: Mask, rng: Generator) -> Floats:
    """Move each chosen integer by a few whole steps, and each chosen category to another."""
    xs = xs.copy()
    for at, dimension in enumerate(space.dimensions):
        rows = np.flatnonzero(chosen[:, at])
        if isinstance(dimension, Integer):
            values = dimension.values(xs[rows, at])
            steps = rng.geometric(TUNING.single_step, len(rows)) * rng.choice([-1, 1], len(rows))
            leaves = (values + steps < dimension.low) | (values + steps > dimension.high)
            xs[rows, at] = dimension.to_unit(np.where(leaves, values - steps, values + steps))
        elif isinstance(dimension, Category) and (count := len(dimension.choices)) > 1:
            others = dimension.positions(xs[rows, at]) + rng.integers(1, count, len(rows))
            xs[rows, at] = dimension.centres[others % count]
    return xs


def neighbours(space: Space, x: Floats) -> Floats:
    """Every allowed point that differs from `x` by one in an integer, or in one category."""
    found = []
    for at, dimension in enumerate(space.dimensions):
        if isinstance(dimension, Integer):
            units = dimension.to_unit(dimension.values(x[at : at + 1]) + np.array([-1, 1]))
        elif isinstance(dimension, Category):
            units = dimension.centres
        else:
            continue
        found += [np.where(np.arange(space.size) == at, unit, x) for unit in units if unit != x[at]]
    repaired = space.repair(np.reshape(found, (-1, space.size)), x)
    return np.asarray(repaired[(repaired != x)[:, ~space.real].any(axis=1)])


def on_sphere(space: Space, x: Floats, radius: float, count: int, rng: Generator) -> Floats:
    directions = rng.normal(size=(count, space.size)) * ~space.categorical
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return np.asarray(x + radius * directions / np.maximum(lengths, 1e-300))
