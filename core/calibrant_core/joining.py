"""Finds, in a run's outputs, the simulated value for each observed one."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.errors import counted, listing, suggestion
from calibrant_core.keys import Key, KeyPart, describe, key_part, spelled
from calibrant_core.matching import DoubtfulOutputError, chosen_by, translation
from calibrant_core.outputs import Column, Outputs
from calibrant_core.periods import DoubtfulKeyError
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
        read: dict[int, Column] = {}
        for series in self._targets.series:
            table = find_table(outputs, series.output, series.spec.table, series.spec.index)
            column = _numeric_column(table, series)
            index = [_index_column(table, name, series, column) for name in series.spec.index]
            if (shared := tuple(map(id, index))) not in rows_by_index:
                rows_by_index[shared] = _rows_by_key(_key_columns(outputs, index))
                read |= dict(zip(shared, index, strict=True))
            by_key, kept = rows_by_index[shared], None
            if series.spec.aggregate or by_key.further:
                kept = _kept_rows(outputs, table, series, column, read)
            if not index:
                rows, each = _rows_in_order(series, column, kept)
            else:
                if kept is not None or not all(key in by_key.first for key in series.keys):
                    by_key = _rows_by_key(
                        _as_the_data_spell(_key_columns(outputs, index), series), kept
                    )
                rows, each = _joined_rows(series, by_key)
            positions.append(column.offset + rows)
            counts.append(each)
            divisors.append(each if series.spec.aggregate == "mean" else np.ones(len(each)))
        numeric = (c.offset + np.arange(c.length) for c in read.values() if not c.words)
        watched = np.concatenate([np.empty(0, np.intp), *numeric])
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


def _kept_rows(
    outputs: Outputs,
    table: dict[str, Column],
    series: Series,
    values: Column,
    read: dict[int, Column],
) -> Mask | None:
    """Where the model has several rows for an observation, `where` chooses among them too."""
    kept = None
    for name, condition in series.spec.where.items():
        column = table.get(spelled(name, table) or "")
        if column and column.length == values.length and not spelled(name, series.spec.index):
            read[id(column)] = column
            (keys,) = _key_columns(outputs, [column])
            try:
                wanted, absent = chosen_by(condition, dict.fromkeys(keys))
            except DoubtfulKeyError as error:
                raise _unclear_dates(name, error) from None
            if absent:
                raise _wrong_rows(
                    f"`where` keeps {name} {absent[0]}, and the model's output has no such row. "
                    f"It has: {listing(dict.fromkeys(keys), most=6)}."
                )
            kept = np.array([key in wanted for key in keys]) & (True if kept is None else kept)
    return kept


def _unclear_dates(name: str, error: DoubtfulKeyError) -> UnusableOutputError:
    return _wrong_form(
        f"The model's `{name}` has {error.part}, which could be one of several dates. "
        "Return dates as in 2020-12-31."
    )


def _rows_in_order(series: Series, column: Column, kept: Mask | None) -> tuple[Ints, Ints]:
    """The model's rows, and how many of them make each observation."""
    if series.spec.aggregate and series.length == 1 and column.length:
        rows = np.arange(column.length) if kept is None else np.flatnonzero(kept)
        if not len(rows):
            raise _wrong_rows(f"`where` leaves no row of the model's `{series.output}`.")
        return rows, np.array([len(rows)])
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


def _key_columns(outputs: Outputs, index: list[Column]) -> list[list[KeyPart]]:
    cells = (c.words if c.words is not None else outputs.values(c).tolist() for c in index)
    return [list(map(key_part, column)) for column in cells]


def _as_the_data_spell(columns: list[list[KeyPart]], series: Series) -> list[list[KeyPart]]:
    respelled = []
    for at, (name, column) in enumerate(zip(series.spec.index, columns, strict=True)):
        observed = [key[at] for key in series.keys]
        try:
            ours = translation(dict.fromkeys(observed), dict.fromkeys(column), series.spec.dates)
        except DoubtfulOutputError as error:
            raise _unclear_dates(name, error) from None
        except DoubtfulKeyError as error:
            place = series.place(int(series.rows[observed.index(error.part)]), name)
            raise _wrong_form(f"{series.source}, {place}: {error}") from None
        counts = Counter(ours.values())
        for theirs, own in ours.items():
            if counts[own] == 1 and own != theirs:
                series.spellings.setdefault((name, own), theirs)
        respelled.append([ours.get(part, part) for part in column])
    return respelled


def _rows_by_key(columns: list[list[KeyPart]], kept: Mask | None = None) -> _Rows:
    rows = _Rows({}, {})
    for row, key in enumerate(zip(*columns, strict=True)):
        if (kept is None or kept[row]) and rows.first.setdefault(key, row) != row:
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
    if numbers and isinstance(key[0], str):
        ends = f"{{from: {min(numbers)}, to: {max(numbers)}}}"
        return f"but the model's {index[0]} is a number. Give `where: {{{index[0]}: {ends}}}`."
    has = listing(("/".join(map(str, row)) for row in rows), most=6)
    return f"but the model's output does not. It has: {has}. Return it, or keep rows with `where`."
