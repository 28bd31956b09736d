"""Brings a table into the one shape that is compared: a row for each index value."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from calibrant_core import limits
from calibrant_core.errors import InputError, counted, listing
from calibrant_core.keys.parts import YEARS_FROM, folded, key_part, spelled
from calibrant_core.tables.cells import Kind, kind_of
from calibrant_core.tables.read_options import Wanted
from calibrant_core.tables.table import Table

_COMPOUND = re.compile(r"([^\\]+)\\[^\\]+")
_EUROSTAT_FLAGS = list("bcdefnprsuz")


def reshaped(table: Table, wanted: Wanted) -> Table:
    layout = table.layout
    coded = {table.find(name): table.column(name).unlabelled() for name in layout.codes}
    table = _split_compound(replace(table, columns={**table.columns, **coded}))
    table = _renamed(table, {table.find(old): new for old, new in layout.rename.items()})
    lacking = [name for name in wanted.index if table.name_of(name) is None]
    years_across = len(lacking) == 1 and len(_numbered(table, list(table.columns))) > 1
    years_across &= "npy" not in table.how  # whose columns are numbered for want of names
    if len(lacking) == 1 and not (layout.across or years_across) and _has_labels(table):
        table.how.append(f"{lacking[0]} in the first column, which has no name")
        table = _renamed(table, {"": lacking[0]})
    for name in map(table.find, layout.fill):
        filled: Iterable[Any] = accumulate(
            table.columns[name], lambda above, c: above if c in ("", None) else c
        )
        table = replace(table, columns={**table.columns, name: list(filled)})
    where, labels = dict(wanted.where), [*wanted.index, *wanted.others]
    if layout.across or years_across:
        table, where = _gathered(table, layout.across or lacking, wanted)
    elif table.row_word != "item" or table.delimiter:
        rest = set(filter(None, table.columns)).difference(map(table.name_of, labels))
        measures = [*(rest if wanted.takes_all else wanted.values), *wanted.measures]
        table = table.with_decimal(measures, labels)
    for name, changes in layout.recode.items():
        by_key = {key_part(old): new for old, new in changes.items()}
        cells = [by_key.get(key, key) for key in table.keys(name)]
        table = replace(table, columns={**table.columns, table.find(name): cells})
    named = {name: cells for name, cells in table.columns.items() if name}
    return replace(table, columns=named).where(where, wanted.index)


def _renamed(table: Table, names: Mapping[str, str]) -> Table:
    for old, new in names.items():
        if new in table.columns and new not in names:
            raise InputError(
                f"`{old}` cannot be called `{new}`, since another column is. Give that one "
                "another name under `rename`.",
                source=table.source,
            )
    columns = {names.get(name, name): cells for name, cells in table.columns.items()}
    headings = {names.get(name, name): cells for name, cells in table.headings.items()}
    return replace(table, columns=columns, headings=headings)


def _split_compound(table: Table) -> Table:
    """Eurostat's first column, such as `unit,geo\\time`, holds several."""
    first = next(iter(table.columns), "")
    if not (found := _COMPOUND.fullmatch(first)) or len(_numbered(table, list(table.columns))) < 2:
        return table
    names = [name.strip() for name in found[1].split(",")]
    rows = [str(cell).split(",") for cell in table.columns[first]]
    if any(len(row) != len(names) for row in rows):
        return table
    table.how.append(f"the first column holds {listing(names)}")
    table = replace(table, layout=table.layout.model_copy(update={"flags": _EUROSTAT_FLAGS}))
    parts = {name: [row[at].strip() for row in rows] for at, name in enumerate(names)}
    return replace(table, columns=parts | {n: c for n, c in table.columns.items() if n != first})


def _has_labels(table: Table) -> bool:
    """Mere row numbers are no index: they would join rows by position."""
    cells = [key_part(cell) for cell in table.columns.get("", [])]
    whole = [cell for cell in cells if isinstance(cell, int)]
    return len(whole) < len(cells) or min(whole, default=0) >= YEARS_FROM


def _numbered(table: Table, names: list[str]) -> list[str]:
    """Those whose names are years, dates, ages and the like."""
    return [n for n in names if re.match(r"[<>-]?\d", n) or kind_of(n) is Kind.PERIOD]


def _with_open_ends(table: Table, numbered: list[str], names: list[str]) -> list[str]:
    """With their neighbours such as `Under 1` and `Over 90`."""
    chosen = set(numbered)
    for order in (names, names[::-1]):
        for before, name in pairwise(order):
            beside = before in chosen and name not in chosen and re.search(r"\d", name)
            if beside and Kind.NUMBER in map(kind_of, table.columns[name]):
                chosen.add(name)
    return [name for name in names if name in chosen]


def _gathered(table: Table, across: Sequence[str], wanted: Wanted) -> tuple[Table, dict[str, Any]]:
    """A row for each cell under the columns whose names are values of `across`.

    Rows are chosen first. It also gives the conditions that are still to be met.
    """
    named = {table.name_of(name) for name in (*wanted.index, *wanted.others) if name not in across}
    rest = [name for name in table.columns if name and name not in named]
    spread = _with_open_ends(table, _numbered(table, rest), rest) or [
        name for name in rest if Kind.NUMBER in map(kind_of, table.columns[name])
    ]
    if not spread:
        problem = f"no columns are left to hold {listing(across)}. Correct `across`."
        raise InputError(problem, source=table.source)
    parts = [_parts(table, table.find(name), across) for name in spread]
    labels = [name for name in table.columns if name not in spread]
    if table.row_word != "item" or table.delimiter:
        table = table.with_decimal(spread, filter(None, named))
    table.how.append(f"{listing(across)} across {counted(len(spread), 'column')}")
    kept = [name for name in labels if name in named]
    columns: dict[str, list[Any]] = {name: [] for name in (*kept, *across)}
    lines: list[int] = []
    outputs = _outputs(table, [name for name in labels if name not in named], wanted)
    values: dict[str, dict[int, tuple[Any, tuple[int, str]]]] = {n: {} for n in outputs if n}
    recoded = set(map(folded, table.layout.recode))
    early = {
        name: condition
        for name, condition in wanted.where.items()
        if name not in across and table.name_of(name) in kept and folded(name) not in recoded
    }
    rows = np.flatnonzero([bool(output) for output in outputs])
    rows = rows[table.take(rows).rows_where(early, [n for n in wanted.index if n not in across])]
    limits.TABLE_ROWS.check(len(rows) * len(spread), table.source)
    table, outputs = table.take(rows), [outputs[row] for row in rows.tolist()]
    cells, own_lines = {n: list(table.columns[n]) for n in (*kept, *spread)}, table.lines.tolist()
    # Rows with the same labels and different outputs come to lie side by side.
    seen: Counter[tuple[Any, ...]] = Counter()
    starts: dict[tuple[Any, ...], int] = {}
    for row, output in enumerate(outputs):
        key = tuple(cells[name][row] for name in kept)
        seen[output, key] += 1
        start = starts.setdefault((seen[output, key], key), len(lines))
        if start == len(lines):
            lines += [own_lines[row]] * len(spread)
            for name, cell in zip(kept, key, strict=True):
                columns[name] += [cell] * len(spread)
            for at, name in enumerate(across):
                columns[name] += [each[at] for each in parts]
        for at, name in enumerate(spread, start):
            values[output or ""][at] = cells[name][row], (own_lines[row], name)
    limits.TABLE_CELLS.check(len(lines) * len(values), table.source)
    origins = {}
    for output, found in values.items():
        pairs = [found.get(at) or ("", (line, output)) for at, line in enumerate(lines)]
        columns[output], origins[output] = [cell for cell, _ in pairs], [at for _, at in pairs]
    table = replace(table, columns=columns, lines=np.array(lines, np.intp), origins=origins)
    later = {name: condition for name, condition in wanted.where.items() if name not in early}
    return replace(table, headings={}, repeated=()), later


def _parts(table: Table, name: str, across: Sequence[str]) -> list[str]:
    """One for each of `across`: from the rows of the header, or the words of the name."""
    heading = list(table.headings.get(name, ()))
    if len(across) == 1:
        return [name]
    parts = (
        heading
        if len(heading) == len(across)
        else re.split(r"[\s_]+", name, maxsplit=len(across) - 1)
    )
    if len(parts) != len(across):
        problem = f"the column `{name}` does not have a word for each of {listing(across)}."
        raise InputError(f"{problem} Correct `across`.", source=table.source)
    return parts


def _outputs(table: Table, labels: list[str], wanted: Wanted) -> list[str | None]:
    """What each row's values are called: by one of its labels, or all by the job's one name."""
    for name in labels:
        cells = [str(cell) for cell in table.columns[name]]
        present = dict.fromkeys(cells)
        found = {spelled(value, present) for value in wanted.values}
        if (found and None not in found) or (not found and len(labels) == 1):
            return [cell if cell in found or not found else None for cell in cells]
    if len(wanted.values) != 1:
        raise InputError(
            "its columns hold one kind of value. Name that, as in `columns: [births]`, and choose "
            "its rows with `where`.",
            source=table.source,
        )
    table.how.append(f"no row is labelled {wanted.values[0]}, so all values are called that")
    return [wanted.values[0]] * len(table)
