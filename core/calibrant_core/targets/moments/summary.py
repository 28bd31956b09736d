"""A set of moments, taken of one table, by group."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.errors import InputError
from calibrant_core.formats.run_outputs import is_undefined
from calibrant_core.keys.parts import Key, key_part, spelled
from calibrant_core.targets.moments.moment import Lag, Lagged, Units, missing, parsed_moment
from calibrant_core.targets.moments.ordering import (
    NO_ROW,
    check_order,
    earlier_rows,
    ranks,
    time_columns,
)
from calibrant_core.targets.moments.resampling import numbered

Columns = Mapping[str, Any]
"""Arrays of floats with NaN for what is missing, or of objects with None."""

Groups = dict[Key, Ints]
_PADDING = 2
"""All groups share one block if that multiplies their cells by no more than this."""
ORDER = "\0order"
"""Among the columns, each row's place in time, if `order_by` gives one."""


@dataclass(frozen=True)
class Arrangement:
    """Which rows belong together. Runs with the same labels and times have the same."""

    groups: Groups
    earlier: dict[str, Ints]
    """For each lagged column, the row that each row takes its value from, or `NO_ROW`."""

    @cached_property
    def blocks(self) -> list[tuple[Ints, Ints, Mask]]:
        """Groups of about one size are padded, and done at once. Each block has the groups'
        places, their rows, and which of those are real."""
        members, blocks = list(self.groups.values()), []
        sizes = np.array([len(rows) for rows in members], np.intp)
        orders = np.frexp(sizes.max(initial=1) / sizes.clip(1))[1]
        orders *= len(sizes) * sizes.max(initial=0) > _PADDING * sizes.sum()
        for order in np.unique(orders):
            alike = np.flatnonzero(orders == order)
            real = np.arange(sizes[alike].max()) < sizes[alike, None]
            joined = np.concatenate([members[at] for at in alike])
            rows = np.full(real.shape, joined[0] if len(joined) else 0)
            rows[real] = joined
            blocks.append((alike, rows, real))
        return blocks


def _codes(columns: Columns, by: Sequence[str], rows: Ints) -> Ints:
    codes = numbered(columns[by[0]][rows])
    for name in by[1:]:
        codes = numbered(codes * len(rows) + numbered(columns[name][rows]))
    return codes


def _grouped(columns: Columns, by: Sequence[str], rows: Ints) -> Groups:
    """The rows of each group, in the order of time."""
    groups: Groups = {(): rows} if len(rows) and not by else {}
    if by:
        codes = _codes(columns, by, rows)
        order = np.argsort(codes, kind="stable")
        for members in np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1):
            if len(members):
                key = tuple(key_part(columns[name][members[0]]) for name in by)
                # 0.3 and 0.1 + 0.2 are two codes, and one key.
                groups[key] = np.union1d(groups[key], members) if key in groups else members
    if ORDER not in columns:
        return groups
    return {key: own[np.argsort(columns[ORDER][own], kind="stable")] for key, own in groups.items()}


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
    order_by: list[str] = field(default_factory=list)

    @cached_property
    def measured(self) -> list[str]:
        names = (name for text in self.moments for name in parsed_moment(text).columns)
        return list(dict.fromkeys([*names, *filter(None, [self.weight])]))

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.measured, *self.by, *(self.design or {}).values()]))

    @cached_property
    def lagged(self) -> dict[str, Lagged]:
        return {n: each for text in self.moments for n, each in parsed_moment(text).lagged.items()}

    @cached_property
    def units(self) -> list[tuple[str, ...]]:
        """Each way in which `lag` and `diff` tell series apart."""
        return list(dict.fromkeys(lag.units for each in self.lagged.values() for lag in each.lags))

    def groups(self, columns: Columns, rows: Ints) -> Groups:
        return _grouped(columns, self.by, rows)

    def earlier(self, columns: Columns, groups: Groups, lag: Lag) -> Ints:
        """For each row, the one that the lag leads to. A unit's rows may be in several groups."""
        rows = np.concatenate([np.empty(0, np.intp), *groups.values()])
        series = np.repeat(
            np.arange(len(groups)), np.array(list(map(len, groups.values())), np.intp)
        )
        if lag.units and groups:
            series = _codes(columns, lag.units, rows := np.sort(rows))
            order = np.lexsort([columns[ORDER][rows], series] if ORDER in columns else [series])
            rows, series = rows[order], series[order]
        return earlier_rows(rows, series, len(columns[self.measured[0]]), lag.steps)

    def times_among(self, names: Iterable[str]) -> list[str]:
        """The columns that say when each row is, where the moments care."""
        if self.order_by or not self.lagged:
            return self.order_by
        return time_columns(name for name in names if not spelled(name, self.measured))

    def in_order(self, columns: Columns, times: Mapping[str, Floats]) -> Columns:
        """With `ORDER` among them, if `times` are those of `order_by`."""
        if not (self.order_by and times):
            return columns
        for name, each in times.items():
            if not np.isfinite(each).all():
                raise InputError(f"`order_by` needs a number or a date in every row of `{name}`.")
        return {**columns, ORDER: ranks(list(times.values()))}

    def order_doubts(
        self, columns: Columns, groups: Groups, times: Mapping[str, Floats]
    ) -> list[str]:
        """Raises `InputError` where a lag would go back in time."""
        steps = (self.earlier(columns, groups, Lag(1, units)) for units in self.units if times)
        doubts = (check_order(times, earlier, bool(self.order_by)) for earlier in steps)
        return list(dict.fromkeys(filter(None, doubts)))

    def arranged(self, columns: Columns, groups: Groups) -> Arrangement:
        lags = {lag for each in self.lagged.values() for lag in each.lags}
        steps, earlier = {lag: self.earlier(columns, groups, lag) for lag in lags}, {}
        for name, lagged in self.lagged.items():
            rows = np.arange(len(columns[lagged.column]))
            for lag in lagged.lags:
                rows = np.where(rows == NO_ROW, NO_ROW, steps[lag][rows])
            earlier[name] = rows
        return Arrangement(groups, earlier)

    def _values(
        self, columns: Columns, arrangement: Arrangement, rows: Ints, real: Mask, factors: Floats
    ) -> tuple[Floats, Floats]:
        """Each moment's values and its count of units, for each row of `factors`."""
        own = {name: columns[name].take(rows) for name in self.measured}
        absent, strays = dict[str, Mask](), dict[str, Mask]()
        for name, lagged in self.lagged.items():
            earlier = arrangement.earlier[name].take(rows)
            own[name], absent[name] = columns[lagged.column].take(earlier), earlier == NO_ROW
        for name, column in own.items():
            if (gaps := missing(column)).any():
                source = self.lagged[name].column if name in self.lagged else name
                skipped = source in self.gaps or _are_marks(column[gaps])
                found = absent if skipped else strays
                found[name] = gaps | found.get(name, False)
        if self.weight:
            factors = factors * self._sampling_weights(own[self.weight])
        values, counts = np.empty((2, len(factors), len(self.moments)))
        shared: dict[tuple[str, ...], Units] = {}
        for at, moment in enumerate(map(parsed_moment, self.moments)):
            names = (*moment.columns, *moment.lagged)
            if (limiting := tuple(sorted(absent.keys() & names))) not in shared:
                present = reduce(lambda so_far, name: so_far & ~absent[name], limiting, real)
                shared[limiting] = Units(own, factors, present)
            values[:, at], counts[:, at] = moment.values(units := shared[limiting])
            # A comparison would turn a stray NaN into a plausible 0.
            for name in strays.keys() & names:
                spoilt = (strays[name] & units.present).any(axis=1)
                values[:, at] = np.where(spoilt, np.nan, values[:, at])
        return values, counts

    def values(self, columns: Columns, arrangement: Arrangement) -> tuple[Floats, Floats]:
        """The moments, and the rows behind each: a row for each group, a column for each moment."""
        values, counts = np.empty((2, len(arrangement.groups), len(self.moments)))
        for alike, rows, real in arrangement.blocks:
            found = self._values(columns, arrangement, rows, real, np.ones(real.shape))
            values[alike], counts[alike] = found
        return values, counts

    def _sampling_weights(self, weights: Any) -> Any:
        if weights.dtype == object or not (weights >= 0).all():
            raise InputError(f"the weights in `{self.weight}` must all be numbers, 0 or more.")
        return weights

    def replicates(
        self, columns: Columns, arrangement: Arrangement, resamples: Iterable[Floats]
    ) -> Floats:
        """Indexed by resample, group and moment. `resamples` are rows of factors on the weights."""
        parts = []
        for factors in resamples:
            part = np.empty((len(factors), len(arrangement.groups), len(self.moments)))
            for at, rows in enumerate(arrangement.groups.values()):
                real, own = np.ones((1, len(rows)), bool), factors.take(rows, axis=1)
                part[:, at] = self._values(columns, arrangement, rows[None], real, own)[0]
            parts.append(part)
        return np.concatenate(parts)


def _are_marks(cells: Any) -> bool:
    """Whether the model marked them all as missing, in a way that the job lists."""
    return bool(cells.dtype != object and is_undefined(cells).all())
