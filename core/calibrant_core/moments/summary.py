"""A set of moments, taken of one table, by group."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.errors import InputError
from calibrant_core.keys import Key, key_part
from calibrant_core.moments.moment import parsed_moment
from calibrant_core.moments.resampling import Resampler, numbered

Columns = Mapping[str, Any]
"""Arrays of floats with NaN for what is missing, or of objects with None."""

Groups = dict[Key, Ints]


def missing(column: Any) -> Mask:
    return np.asarray(
        np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)
    )


@dataclass(frozen=True)
class Summary:
    """All that a worker needs to reduce a simulated table. It is part of the fingerprint."""

    name: str
    moments: list[str]
    table: str | None = None
    by: list[str] = field(default_factory=list)
    weight: str | None = None
    where: dict[str, Any] = field(default_factory=dict)
    burn_in: int = 0
    gaps: list[str] = field(default_factory=list)
    """Columns whose missing values are skipped. In any other, one makes the moment NaN."""
    design: dict[str, str] | None = None
    """The columns for `cluster`, `strata` and `fpc`, where the simulated rows are a sample."""

    @property
    def measured(self) -> list[str]:
        names = (name for text in self.moments for name in parsed_moment(text).columns)
        return list(dict.fromkeys([*names, *filter(None, [self.weight])]))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.measured, *self.by, *(self.design or {}).values()]))

    def groups(self, columns: Columns, rows: Ints) -> Groups:
        if not self.by:
            return {(): rows} if len(rows) else {}
        codes = numbered(columns[self.by[0]][rows])
        for name in self.by[1:]:
            codes = numbered(codes * len(rows) + numbered(columns[name][rows]))
        order = np.argsort(codes, kind="stable")
        groups: Groups = {}
        for members in np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1):
            if len(members):
                key = tuple(key_part(columns[name][members[0]]) for name in self.by)
                # 0.3 and 0.1 + 0.2 are two codes, and one key.
                groups[key] = np.union1d(groups[key], members) if key in groups else members
        return groups

    def _present(self, text: str, columns: Columns, real: Mask) -> Mask:
        for name in parsed_moment(text).columns:
            if name in self.gaps:
                real = real & ~missing(columns[name])
        return real

    def _values(
        self, columns: Columns, rows: Ints, real: Mask, factors: Floats
    ) -> tuple[Floats, Floats]:
        """Each moment's values and its count of units, for each row of `factors`."""
        own = {name: columns[name][rows] for name in self.measured}
        if self.weight:
            factors = factors * self._sampling_weights(own[self.weight])
        values, counts = np.empty((2, len(factors), len(self.moments)))
        for at, text in enumerate(self.moments):
            moment, present = parsed_moment(text), self._present(text, own, real)
            values[:, at], counts[:, at] = moment.values(own, factors, present)
            for name in moment.columns:  # a comparison would turn a stray NaN into a plausible 0
                spoilt = (missing(own[name]) & present).any(axis=1)
                values[:, at] = np.where(spoilt, np.nan, values[:, at])
        return values, counts

    def values(self, columns: Columns, groups: Groups) -> tuple[Floats, Floats]:
        """The moments, and the rows behind each: a row for each group, a column for each moment."""
        members = list(groups.values())
        sizes = np.array([len(rows) for rows in members], np.intp)
        values, counts = np.empty((2, len(groups), len(self.moments)))
        orders = np.frexp(sizes)[1]
        for order in np.unique(orders):  # groups of about one size are padded, and done at once
            alike = np.flatnonzero(orders == order)
            real = np.arange(sizes[alike].max()) < sizes[alike, None]
            joined = np.concatenate([members[at] for at in alike])
            rows = np.full(real.shape, joined[0])
            rows[real] = joined
            values[alike], counts[alike] = self._values(columns, rows, real, np.ones(real.shape))
        return values, counts

    def _sampling_weights(self, weights: Any) -> Any:
        if weights.dtype == object or not (weights >= 0).all():
            raise InputError(f"the weights in `{self.weight}` must all be numbers, 0 or more.")
        return weights

    def replicates(
        self, columns: Columns, groups: Groups, resampler: Resampler, count: int, rng: Generator
    ) -> Floats:
        """Indexed by resample, group and moment."""
        parts = []
        for factors in resampler.factors(count, rng):
            part = np.empty((len(factors), len(groups), len(self.moments)))
            for at, rows in enumerate(groups.values()):
                real = np.ones((1, len(rows)), bool)
                part[:, at] = self._values(columns, rows[None], real, factors[:, rows])[0]
            parts.append(part)
        return np.concatenate(parts)
