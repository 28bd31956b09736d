"""Totals from a file: a table by categories, a cross-table, or a list of several margins."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from calibrant_core import limits
from calibrant_core.errors import InputError, listing
from calibrant_core.formats.doubts import doubts_set_aside
from calibrant_core.keys.parts import Key, folded, key_part
from calibrant_core.reweighting.inputs.margin import (
    COUNT,
    HOUSEHOLDS,
    Margin,
    margin_named,
    measure_named,
)
from calibrant_core.reweighting.inputs.spec import TotalsFile
from calibrant_core.tables import Table
from calibrant_core.tables.read_options import Wanted
from calibrant_core.tables.reading import read_table

_WORDS_FOR_A_COUNT = {COUNT, "n", "freq", "frequency", "total", "population", "people", "persons"}
_WORDS_FOR_A_SHARE = {"share", "percent", "percentage", "proportion", "prop", "pct", "%"}
_WORDS_FOR_A_REMARK = {"note", "notes", "remark", "remarks", "comment", "comments", "source", ""}
_LONG_FORM = ("variable", "category")


def _read(spec: TotalsFile, data: bytes) -> Table:
    others = [*spec.where, *[spec.sd] * isinstance(spec.sd, str)]
    wanted = Wanted(spec.index, list(spec.columns or ()), list(map(str, others)), where=spec.where)
    return read_table(data, spec.file, spec, wanted)


def _heads_columns(name: str, table: Table, sample: Table) -> bool:
    """Whether the file has that column's categories across, in place of the column."""
    if table.name_of(name) or not sample.name_of(name):
        return False
    categories = {folded(str(key)) for key in sample.distinct_keys(name)[0]}
    return sum(folded(str(key_part(heading))) in categories for heading in table.columns) > 1


def _completed(spec: TotalsFile, data: bytes, sample: Table) -> TotalsFile:
    """With what the file and the sample show of its layout."""
    index, across = list(spec.index), list(spec.across)
    with suppress(InputError), doubts_set_aside():
        plain = read_table(data, spec.file, spec.model_copy(update={"across": []}), Wanted())
        across = across or [name for name in index if _heads_columns(name, plain, sample)][:1]
        if not index and not all(map(plain.name_of, _LONG_FORM)):
            stated = set(map(plain.name_of, [*spec.where, *(spec.columns or ())]))
            shared = (name for name in plain.columns if sample.name_of(name) and name not in stated)
            index = [name for name in shared if plain.holds_words(name)]
    columns = spec.columns or ({COUNT: COUNT} if across else None)
    found = {"index": list(dict.fromkeys([*index, *across])), "across": across, "columns": columns}
    return spec.model_copy(update={k: v for k, v in found.items() if v and v != getattr(spec, k)})


def _measure_of_a_column(name: str, given: str, spec: TotalsFile, sample: Table) -> str:
    if given != name or name in (COUNT, HOUSEHOLDS) or sample.name_of(name):
        return measure_named(given, sample)
    if folded(name) in _WORDS_FOR_A_COUNT or (spec.shares and folded(name) in _WORDS_FOR_A_SHARE):
        return COUNT
    advice = (
        "If it holds the totals, give `shares: true`. If not, name the column that does under "
        "`columns`."
        if folded(name) in _WORDS_FOR_A_SHARE
        else f"If it counts rows, give `columns: {{{name}: count}}`. If it is a category, add its "
        "column to `index`. Else name the totals' column under `columns`, and pick rows with "
        "`where`."
    )
    raise InputError(f"the sample has no column `{name}`. {advice}", source=spec.file)


def _listed(variable: object, category: Any, sample: Table) -> tuple[Margin, Key]:
    if variable == "":
        raise InputError("the `variable` is blank. Fill it in, or give `fill: [variable]`.")
    margin = margin_named(str(variable), sample, grouped=category != "")
    if len(margin.by) < 2:
        return margin, (category,) * len(margin.by)
    if len(parts := str(category).split(",", len(margin.by) - 1)) < len(margin.by):
        raise InputError(f"give a category for each of {margin.name}, with commas between.")
    return margin, tuple(map(key_part, parts))


def _sds(spec: TotalsFile, table: Table, sample: Table) -> tuple[list[str], list[Any]]:
    """The column that they are in, if any, and each row's."""
    by_itself = spec.sd is None and table.name_of("sd") and not sample.name_of("sd")
    if not isinstance(name := "sd" if by_itself else spec.sd, str):
        return [], [name] * len(table)
    return [name], [None if math.isnan(sd) else sd for sd in table.numbers(name).tolist()]


def margins_in_file(spec: TotalsFile, data: bytes, sample: Table) -> Iterator[Margin]:
    table = _read(spec := _completed(spec, data, sample), data)
    try:
        limits.TOTALS.check(len(table), spec.file)
    except InputError as error:
        error.problem += " If its rows are a population's members, count them by category first."
        raise
    spread, sds = _sds(spec, table, sample)
    long = not spec.index and all(map(table.name_of, _LONG_FORM))
    index = _LONG_FORM if long else spec.index
    taken = set(map(table.find, (*index, *spec.where, *spread)))
    rest = [name for name in table.columns if name not in taken]
    remarks = [n for n in rest if not sample.name_of(n) and folded(n) in _WORDS_FOR_A_REMARK]
    columns = spec.columns or {name: name for name in rest if name not in remarks}
    if not columns or (len(columns) > 1 and (spread or long)):
        problem = f"one column must hold the totals, and {listing(columns) or 'none'} could."
        raise InputError(f"{problem} Name it under `columns`.", source=spec.file)
    keys = list(zip(*map(table.keys, index), strict=True)) if index else [()] * len(table)
    for name, given in columns.items():
        margins: dict[object, Margin] = {}
        measure = COUNT if long else _measure_of_a_column(name, given, spec, sample)
        for row, value in enumerate(table.numbers(name).tolist()):
            try:
                if long:
                    margin, key = _listed(keys[row][0], keys[row][1], sample)
                else:
                    margin, key = Margin(measure, tuple(map(sample.find, index))), keys[row]
                margin.shares = spec.shares and bool(margin.by)
                margins.setdefault((margin.measure, margin.by), margin).add(key, value, sds[row])
            except InputError as error:
                raise table.refusal(row, name, error.problem_with_source) from None
        yield from margins.values()
    sample.notes.extend(f"in its totals, {remark}" for remark in table.remarks)
