"""Uniform, Latin hypercube [mckay1979] and Sobol [sobol1967] points.

Asking for more never changes the earlier ones, so a larger budget reuses every run.
"""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.parameters.space import Space

DesignName = Literal["uniform", "latin_hypercube", "sobol"]
_DRAWS_A_POINT = 64
"""If the constraints reject more than this for each point, little of a design's evenness is
left."""


def points_needed(probability: float, fraction: float) -> int:
    """For one of them to lie in the best `fraction` of the box, with this `probability`."""
    return max(math.ceil(math.log1p(-probability) / math.log1p(-fraction) - 1e-9), 1)


def _hypercubes(count: int, size: int, rng: Generator) -> Iterator[Floats]:
    """Each block fills the empty half of every stratum, so all together are a hypercube too."""
    cells = np.tile(np.arange(count)[:, None], size)
    xs = np.empty((0, size))
    while True:
        block = (rng.permuted(cells, axis=0) + rng.random(cells.shape)) / (len(xs) + len(cells))
        yield block
        xs = np.vstack([xs, block])
        cells = (xs * 2 * len(xs)).astype(np.int64) ^ 1


def _sobol(count: int, size: int, rng: Generator) -> Iterator[Floats]:
    from scipy.stats import qmc  # slow to load

    sequence = qmc.Sobol(size, rng=rng)
    yield sequence.random_base2((count - 1).bit_length())
    while True:
        yield sequence.random(sequence.num_generated)


class Design:
    """Points that meet the constraints. `first` is how many are asked for first."""

    def __init__(self, name: DesignName, space: Space, first: int, rng: Generator):
        self.name = name
        self._space, self._rng = space, rng
        self._blocks = (_sobol if name == "sobol" else _hypercubes)(first, space.size, rng)
        self._ready = np.empty((0, space.size))
        self._drawn = self._taken = 0

    def take(self, count: int) -> Floats:
        self._taken += count
        while self.name != "uniform" and len(self._ready) < count:
            if self._drawn > _DRAWS_A_POINT * self._taken:
                self.name = "uniform"  # the constraints leave too little of the box
                break
            self._drawn += len(block := next(self._blocks))
            self._ready = np.vstack([self._ready, self._space.prior.allowed_at_quantiles(block)])
        xs, self._ready = self._ready[:count], self._ready[count:]
        lacking = count - len(xs)
        return np.vstack([xs, self._space.sample(lacking, self._rng)]) if lacking else xs
