"""The moments of an observed table."""

import math
import warnings
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError, counted
from calibrant_core.formats.doubts import doubt, doubts_set_aside
from calibrant_core.keys.parts import describe
from calibrant_core.spec.job import TargetSpec
from calibrant_core.tables import Table
from calibrant_core.tables.column import objects
from calibrant_core.tables.micro_data import doubt_a_partial_total, doubt_a_total_row
from calibrant_core.targets.moments.moment import parsed_moment
from calibrant_core.targets.moments.ordering import as_times, ranks
from calibrant_core.targets.moments.resampling import Resampler, blocks, numbered
from calibrant_core.targets.moments.summary import ORDER, Columns, Groups, Summary, missing

_REPLICATES = 1000
"""They give a standard error to about 2%, and cost no runs."""


@dataclass(frozen=True)
class MicroData:
    identity: int
    """The same for two targets on the same data."""
    summary: Summary
    columns: Columns
    groups: Groups
    design: dict[str, Any]
    size: int
    values: Floats
    """A row for each group, and a column for each moment."""
    counts: Floats

    @cached_property
    def resampler(self) -> Resampler:
        return Resampler(self.size, **self.design)

    def _replicates(self, resampler: Resampler) -> Floats:
        rng = np.random.default_rng(self.identity)  # so that the same data are resampled together
        return self.summary.replicates(self.columns, self.groups, resampler, _REPLICATES, rng)

    @cached_property
    def replicates(self) -> Floats:
        return self._replicates(self.resampler)

    @cached_property
    def design_effects(self) -> Floats:
        """How many times clusters raise each moment's variance."""
        with warnings.catch_warnings(action="ignore"):
            both = (self.replicates, self._replicates(Resampler(self.size)))
            clustered, simple = (np.nanvar(each, axis=0) for each in both)
            return np.asarray(np.fmax(clustered / np.where(simple > 0, simple, np.inf), 1))

    def notes(self, source: str) -> list[str]:
        rows = np.concatenate(list(self.groups.values()))
        gaps = {name: int(missing(self.columns[name][rows]).sum()) for name in self.summary.gaps}
        return [
            f"{source}: skipped {counted(count, 'missing observation')} of {name}."
            for name, count in gaps.items()
            if count
        ]


def read_micro_data(target: TargetSpec, summary: Summary, table: Table) -> MicroData:
    labels = {key: name for key in ("cluster", "strata") if (name := getattr(target, key))}
    columns = {name: _labels(table, name) for name in (*summary.by, *labels.values())}
    columns |= {name: numbers_or_words(table, name) for name in summary.measured}
    rows = table.rows_where(target.where)
    gaps = [name for name in summary.measured if missing(columns[name][rows]).any()]
    summary = replace(summary, gaps=gaps)
    if len(table) - 1 in rows[-1:]:
        doubt_a_total_row(table)
    for moment in filter(lambda each: each.is_a_total, map(parsed_moment, summary.moments)):
        for name in (n for n in moment.columns if n in gaps and n not in target.known_rows_only):
            doubt_a_partial_total(table, moment.text, name, missing(columns[name][rows]).sum())
    design = {key: columns[name] for key, name in labels.items()}
    clocks = {name: numbers_or_words(table, name) for name in summary.order_by}
    for name in () if clocks else summary.times_among(table.columns):
        with suppress(InputError), doubts_set_aside():  # the job has not asked for this column
            as_times(name, cells := numbers_or_words(table, name), target.dates)
            clocks[name] = cells
    identity = zlib.crc32((target.file or repr(target.values)).encode())
    try:
        times = {name: as_times(name, cells, target.dates) for name, cells in clocks.items()}
        ordered = summary.in_order(columns, times)
        groups = summary.groups(ordered, rows)
        for problem in summary.order_doubts(ordered, groups, times):
            if not target.uneven_lags:
                problem += " To take the row before all the same, give `uneven_lags: true`."
                doubt(InputError(problem, source=table.source))
        if summary.burn_in or any(parsed_moment(text).in_time for text in summary.moments):
            design.setdefault("cluster", _drawn_whole(summary, ordered, len(table)))
        values, counts = summary.values(ordered, groups)
        about = (identity, summary, ordered, groups, design, len(table))
        data = MicroData(*about, values, counts)
        if labels:
            _ = data.resampler
    except InputError as error:
        raise InputError(error.problem, source=table.source) from None
    for group, at in np.argwhere(~np.isfinite(values)):
        where = f" at {describe(summary.by, list(data.groups)[group])}" if summary.by else ""
        raise InputError(
            f"`{summary.moments[at]}`{where} is {data.values[group, at]}, from "
            f"{counted(round(data.counts[group, at]), 'row')}. Change the moment, or keep other "
            "rows with `where`.",
            source=table.source,
        )
    return data


def _drawn_whole(summary: Summary, columns: Columns, size: int) -> Any:
    """What a bootstrap of rows in time must keep together: a panel's units, or else stretches."""
    for units in filter(None, summary.units):
        codes = ranks([numbered(columns[name]).astype(float) for name in units])
        if codes.max() + 1 >= math.isqrt(size):
            return codes
    if ORDER not in columns:
        return blocks(size)
    return blocks(size)[np.argsort(np.argsort(columns[ORDER], kind="stable"))]


def _labels(table: Table, name: str) -> Any:
    keys = table.keys(name)
    if "" in keys:
        raise table.refusal(keys.index(""), name, "the group is empty. Fill it in.")
    return np.fromiter(keys, object, len(keys))


def numbers_or_words(table: Table, name: str) -> Any:
    """Numbers, unless most of the cells are words. Then a stray word is refused, not compared."""
    return objects(table.cells(name)) if table.holds_words(name) else table.numbers(name)
