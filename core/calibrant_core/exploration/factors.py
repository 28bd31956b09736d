"""The parameters as factors that are independent of each other, which sensitivity indices need.

Parameters that a constraint links are not independent, so together they are one factor.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.errors import InputError, suggestion
from calibrant_core.formats.expressions import Expression
from calibrant_core.parameters.space import Space

_HALF_A_CELL = 2.0**-31
"""Of the Sobol' sequence's grid. It keeps a point off 0, where a prior may have no quantile."""
_BLOCK = 256
"""Points are drawn so many at a time, so that asking for more never changes the earlier ones."""


@dataclass(frozen=True)
class Factor:
    name: str
    scalars: list[str]
    """With any that an equation settles."""
    columns: list[int]
    """Its dimensions of the box."""


class Factors:
    def __init__(self, space: Space, groups: Mapping[str, Sequence[str]] | None = None):
        """`groups` names sets of parameters that are to count as one."""
        self.space = space
        links = [{each.name, *each.weights} for each in space.derived]
        links += [set(Expression(c.text).names) & space.scalars.keys() for c in space.constraints]
        self.constrained: Mask = np.isin(space.names, list(set().union(*links)))
        named = {vector.name: set(vector.names) for vector in space.vectors}
        chosen = {name: _members(name, own, space, named) for name, own in (groups or {}).items()}
        sets = [{name} for name in space.scalars]
        for joined in filter(None, (*links, *chosen.values())):
            whole = set().union(*(each for each in sets if each & joined))
            first = next(each for each in sets if each & joined)
            sets = [whole if e is first else e for e in sets if e is first or not e & joined]
        self.quantile_range = np.outer([0, 1], np.ones(space.size))
        """For each dimension, the part of its prior that designs cover."""
        self.each: list[Factor] = []
        self.linked: list[Factor] = []
        """Those that constraints made of several parameters."""
        for members in sets:
            scalars = [name for name in space.scalars if name in members]
            columns = [at for at, name in enumerate(space.names) if name in members]
            name = next((n for n, own in (chosen | named).items() if own == members), None)
            if columns:
                self.each.append(Factor(name or " & ".join(scalars), scalars, columns))
                if len(scalars) > 1 and members not in chosen.values():
                    self.linked.append(self.each[-1])

    def __len__(self) -> int:
        return len(self.each)

    def __iter__(self) -> Iterator[Factor]:
        return iter(self.each)

    def at_quantiles(self, quantiles: Floats, rng: Generator) -> Floats:
        """Where a row breaks a constraint, the parameters that have any are drawn afresh."""
        space, (low, high) = self.space, self.quantile_range
        xs = space.prior.box_at_quantiles(low + (high - low) * quantiles)
        outside = ((xs < -1e-9) | (xs > 1 + 1e-9)).any(axis=1)
        xs = space.snap(xs)
        if (broken := outside | ~space.feasible(xs)).any():
            xs[broken] = np.where(self.constrained, space.sample(broken.sum(), rng), xs[broken])
        return xs

    def spread(self, count: int, rng: Generator, copies: int = 1) -> Floats:
        """Independent copies of `count` points of a Sobol' sequence that follow the priors."""
        from scipy.stats import qmc  # slow to load

        sequence, blocks = qmc.Sobol(copies * self.space.size, rng=rng), []
        for _ in range(0, count, _BLOCK):
            # The sequence has 30 bits, and a quantile of 0 may be infinite.
            parts = np.split(sequence.random(_BLOCK) + _HALF_A_CELL, copies, axis=1)
            blocks.append([self.at_quantiles(part, rng) for part in parts])
        return np.concatenate(blocks, axis=1)[:, :count]


def _members(
    group: str, names: Sequence[str], space: Space, vectors: Mapping[str, set[str]]
) -> set[str]:
    field, members = f"method.groups.{group}", set()
    for name in names:
        if name in space.fixed:
            raise InputError(f"`{name}` is fixed. Leave it out, or give it a range.", field=field)
        if name not in vectors and name not in space.scalars:
            advice = suggestion(name, [*vectors, *space.scalars])
            raise InputError(f"`{name}` is not a parameter. {advice}", field=field)
        members |= vectors.get(name, {name})
    if group in (*vectors, *space.scalars) and vectors.get(group, {group}) != members:
        raise InputError("a parameter has that name. Give the group another.", field=field)
    return members
