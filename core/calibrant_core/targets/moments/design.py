"""Which rows of micro data a bootstrap keeps together, where the job names no `cluster`."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from calibrant_core.arrays import Ints
from calibrant_core.errors import InputError
from calibrant_core.formats.doubts import doubts_set_aside
from calibrant_core.keys.parts import folded
from calibrant_core.tables import Table
from calibrant_core.tables.column import objects
from calibrant_core.targets.moments.ordering import as_times, ranks, time_columns
from calibrant_core.targets.moments.resampling import blocks, numbered
from calibrant_core.targets.moments.summary import ORDER, Columns, Summary

_UNITS = re.compile(
    r"(p|hh)?id|(person|individual|respondent|subject|patient|household|hh|family|firm) ?(id|no)?"
)
_SHORTEST_SERIES, _UNEVEN_STEPS = 30, 4
"""Steps may differ by this factor, as a long weekend makes them."""


def drawn_whole(summary: Summary, columns: Columns, size: int) -> tuple[Ints, str]:
    """What a bootstrap of rows in time must keep together: a panel's units, or else stretches."""
    for units in filter(None, summary.units):
        codes = ranks([numbered(columns[name]).astype(float) for name in units])
        if codes.max() + 1 >= math.isqrt(size):
            return codes, f"the rows of each `{', '.join(units)}`"
    return _stretches(columns.get(ORDER, np.arange(size)))


def _stretches(times: Any) -> tuple[Ints, str]:
    return blocks(len(times))[np.argsort(np.argsort(times, kind="stable"))], "stretches of time"


def evident_design(table: Table, summary: Summary) -> tuple[Ints, str] | None:
    """A panel's rows, or those of one series, are not independent, though no moment has a lag."""
    size, found = len(table), []
    with suppress(InputError), doubts_set_aside():  # the job has not asked for these columns
        for name in (name for name in table.columns if _UNITS.fullmatch(folded(name))):
            codes = numbered(labels_in(table, name))
            if math.isqrt(size) <= (count := codes.max() + 1) < size:
                found.append((count, name, codes))
        if found:
            _, name, codes = min(found, key=lambda each: each[:2])
            return codes, f"the rows of each `{name}`"
        for name in time_columns(set(table.columns) - set(summary.columns))[-1:]:
            gaps = np.diff(np.sort(times := as_times(name, numbers_or_words(table, name))))
            if size >= _SHORTEST_SERIES and 0 < gaps.max() <= _UNEVEN_STEPS * gaps.min():
                return _stretches(times)
    return None


def labels_in(table: Table, name: str) -> Any:
    keys = table.keys(name)
    if "" in keys:
        raise table.refusal(keys.index(""), name, "the group is empty. Fill it in.")
    return np.fromiter(keys, object, len(keys))


def numbers_or_words(table: Table, name: str) -> Any:
    """Numbers, unless most of the cells are words. Then a stray word is refused, not compared."""
    return objects(table.cells(name)) if table.holds_words(name) else table.numbers(name)
