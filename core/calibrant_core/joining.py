"""Finds, in a run's outputs, the simulated value for each observed one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import counted, listing, suggestion
from calibrant_core.keys import Key, describe, key_part
from calibrant_core.outputs import Column, Outputs
from calibrant_core.runs import FailureKind, UnusableOutputError
from calibrant_core.targets import Series, Targets


@dataclass(frozen=True)
class _Plan:
    """Holds for every run with the same columns and the same index values."""

    header: bytes
    index_positions: Ints
    index_values: bytes
    positions: Ints
    starts: Ints | None
    """If some observations take several values: where those of each begin in `positions`."""
    divisors: Floats

    def fits(self, outputs: Outputs) -> bool:
        return (
            outputs.header == self.header
            and outputs.numbers[self.index_positions].tobytes() == self.index_values
        )


class Join:
    def __init__(self, targets: Targets):
        self._targets = targets
        self._plan: _Plan | None = None

    def __call__(self, outputs: Outputs) -> Floats:
        if self._plan is None or not self._plan.fits(outputs):
            self._plan = self._make_plan(outputs)
        values, starts = outputs.numbers[self._plan.positions], self._plan.starts
        if starts is None:
            return values
        with np.errstate(all="ignore"):
            return np.add.reduceat(values, starts) / self._plan.divisors

    def _make_plan(self, outputs: Outputs) -> _Plan:
        positions, counts, divisors = [], [], []
        rows_by_index: dict[tuple[int, ...], _Rows] = {}
        index_positions = [np.empty(0, np.intp)]
        for series in self._targets.series:
            table = find_table(outputs, series.output, series.spec.table, series.spec.index)
            column = _numeric_column(table, series)
            if series.spec.index:
                index = [_index_column(table, name, series, column) for name in series.spec.index]
                if (shared := tuple(map(id, index))) not in rows_by_index:
                    rows_by_index[shared] = _rows_by_key(outputs, index)
                    numeric = (c for c in index if not c.words)
                    index_positions += [c.offset + np.arange(c.length) for c in numeric]
                rows, each = _joined_rows(series, rows_by_index[shared])
            else:
                rows, each = _rows_in_order(series, column)
            positions.append(column.offset + rows)
            counts.append(each)
            divisors.append(each if series.spec.aggregate == "mean" else np.ones(len(each)))
        watched = np.concatenate(index_positions)
        sizes = np.concatenate([watched[:0], *counts])
        return _Plan(
            outputs.header,
            watched,
            outputs.numbers[watched].tobytes(),
            np.concatenate([watched[:0], *positions]),
            np.cumsum(sizes) - sizes if (sizes > 1).any() else None,
            np.concatenate([[], *divisors]),
        )


def _wrong_form(message: str) -> UnusableOutputError:
    return UnusableOutputError(FailureKind.FORM, message)


def _wrong_rows(message: str) -> UnusableOutputError:
    return UnusableOutputError(FailureKind.ROWS, message)


def spelled(name: str, table: dict[str, Column]) -> str | None:
    """`name` as the table spells it, whatever the letter case."""
    if name in table:
        return name
    matches = [column for column in table if column.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else None


def find_table(
    outputs: Outputs, output: str, wanted: str | None, index: list[str]
) -> dict[str, Column]:
    """The table that holds `output`: the `wanted` one, or else the only one that can."""
    tables = outputs.layout
    if wanted is not None:
        if wanted not in tables:
            advice = suggestion(wanted, filter(None, tables))
            raise _wrong_form(f"The model returns no table `{wanted}`. {advice}")
        tables = {wanted: tables[wanted]}
    holders = [name for name, table in tables.items() if spelled(output, table)]
    if not holders:
        advice = suggestion(output, (column for table in tables.values() for column in table))
        raise _wrong_form(f"The targets need `{output}`, which the model does not return. {advice}")
    holders = [n for n in holders if all(spelled(c, tables[n]) for c in index)] or holders
    if len(holders) > 1 and "" not in holders:
        raise _wrong_form(
            f"The model returns `{output}` in the tables {listing(holders)}. "
            "Give the target a `table`."
        )
    return tables[min(holders)]


def _numeric_column(table: dict[str, Column], series: Series) -> Column:
    column = table[spelled(series.output, table) or series.output]
    if column.words is not None:
        word = next((word for word in column.words if isinstance(word, str)), "")
        raise _wrong_rows(f"The model's `{series.output}` holds text ({word!r}). Return numbers.")
    return column


def _rows_in_order(series: Series, column: Column) -> tuple[Ints, Ints]:
    """The model's rows, and how many of them make each observation."""
    if series.spec.aggregate and series.length == 1 and column.length:
        return np.arange(column.length), np.array([column.length])
    if column.length != series.length:
        raise _wrong_rows(
            f"{series.source} has {counted(series.length, 'value')} of `{series.output}`, but the "
            f"model returns {column.length:,}. Make them equally long, or join them by `index`."
        )
    return series.rows, np.ones(len(series.rows), np.intp)


def _index_column(table: dict[str, Column], name: str, series: Series, values: Column) -> Column:
    found = spelled(name, table)
    if found is None:
        raise _wrong_form(
            f"{series.source} is joined by `{name}`, which the model does not return beside "
            f"`{series.output}`. It returns: {listing(table)}. Return `{name}` too."
        )
    if table[found].length != values.length:
        raise _wrong_rows(
            f"The model returns {counted(values.length, 'value')} of `{series.output}` and "
            f"{table[found].length:,} of its index `{name}`. Make them equally long."
        )
    return table[found]


class _Rows(NamedTuple):
    first: dict[Key, int]
    further: dict[Key, list[int]]


def _rows_by_key(outputs: Outputs, index: list[Column]) -> _Rows:
    cells = (c.words if c.words is not None else outputs.values(c).tolist() for c in index)
    rows = _Rows({}, {})
    for row, key in enumerate(zip(*(map(key_part, column) for column in cells), strict=True)):
        if rows.first.setdefault(key, row) != row:
            rows.further.setdefault(key, []).append(row)
    return rows


def _joined_rows(series: Series, rows: _Rows) -> tuple[Ints, Ints]:
    index, found, counts = series.spec.index, [], []
    for key in series.keys:
        if key not in rows.first:
            raise _wrong_rows(
                f"{series.source} has {describe(index, key)}, {_gap(index, key, rows.first)}"
            )
        further = rows.further.get(key, ())
        if further and not series.spec.aggregate:
            raise _wrong_rows(
                f"The model returns {describe(index, key)} more than once. Add to `index` the "
                "column that tells them apart, or combine them with `aggregate: sum` or `mean`."
            )
        found += [rows.first[key], *further]
        counts.append(1 + len(further))
    return np.array(found, np.intp), np.array(counts, np.intp)


def _gap(index: list[str], key: Key, rows: dict[Key, int]) -> str:
    numbers = [row[0] for row in rows if not isinstance(row[0], str)]
    if numbers and not isinstance(key[0], str):
        if key[0] > max(numbers):
            edge = f"ends at {index[0]} {max(numbers)}. Run the model longer"
            return f"but the model's output {edge}, or keep rows with `where`."
        if key[0] < min(numbers):
            edge = f"starts at {index[0]} {min(numbers)}. Start the model earlier"
            return f"but the model's output {edge}, or keep rows with `where`."
    has = listing(("/".join(map(str, row)) for row in rows), most=6)
    return f"but the model's output does not. It has: {has}. Return it, or keep rows with `where`."
