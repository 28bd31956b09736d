"""The totals that a job states, inline or in files, as margins."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from calibrant_core import limits
from calibrant_core.documents import field_name
from calibrant_core.errors import InputError, listing
from calibrant_core.keys import Key, describe, folded, key_part
from calibrant_core.reweighting.spec import TotalsFile, names_a_file
from calibrant_core.schema import validated
from calibrant_core.tables import Table
from calibrant_core.tables.layout import Wanted
from calibrant_core.tables.reading import read_table

COUNT, HOUSEHOLDS = "count", "households"
_WORDS_FOR_A_COUNT = {COUNT, "n", "freq", "frequency", "total", "population", "people", "persons"}
_LONG_FORM = ("variable", "category")


class Total(NamedTuple):
    value: float
    sd: float
    """0 for one that is to be met exactly."""


@dataclass
class Margin:
    """The totals of one measure, for each combination of some columns' categories."""

    measure: str
    """`count`, `households`, or an expression in the sample's columns."""
    by: tuple[str, ...]
    totals: dict[Key, Total] = field(default_factory=dict)

    @property
    def is_count(self) -> bool:
        return self.measure in (COUNT, HOUSEHOLDS)

    @property
    def sum(self) -> float:
        return math.fsum(total.value for total in self.totals.values())

    @property
    def name(self) -> str:
        columns = ", ".join(self.by)
        return (
            columns
            if self.by and self.measure == COUNT
            else " by ".join(filter(None, [self.measure, columns]))
        )

    def label(self, key: Key) -> str:
        where = describe(self.by, key)
        return (
            where
            if key and self.measure == COUNT
            else ", ".join(filter(None, [self.measure, where]))
        )

    def add(self, key: Key, value: object, sd: object = None) -> None:
        """Raises `InputError` with no place, for the caller to give one."""
        label = self.label(key)
        for number in (value, 0 if sd is None else sd):
            if (
                isinstance(number, bool)
                or not isinstance(number, int | float)
                or not abs(number) < 1e150
            ):
                shown = "missing" if number is None or number != number else repr(number)[:60]
                raise InputError(f"the total of {label} must be a number, and is {shown}.")
        assert isinstance(value, int | float)
        spread = float(sd) if isinstance(sd, int | float) else 0.0
        if spread < 0 or (self.is_count and value < 0):
            raise InputError(
                f"the {'sd' if spread < 0 else 'count'} of {label} is below 0. Correct it."
            )
        if self.totals.setdefault(key, total := Total(float(value), spread)) != total:
            raise InputError(
                f"{label} has two totals, {self.totals[key].value:.12g} and {value:.12g}. Keep one."
            )


def _is_soft(given: object) -> bool:
    return isinstance(given, dict) and "value" in given and given.keys() <= {"value", "sd"}


def _margin_named(text: str, sample: Table, grouped: bool) -> Margin:
    """From `sex`, `sex, age`, `income` or `income by region`."""
    if not grouped:
        return Margin(_measure(text, sample), ())
    measure, by, columns = text.rpartition(" by ") if not sample.name_of(text) else ("", "", text)
    names = [columns] if sample.name_of(columns) else re.split(r"\s*[,*:×]\s*", columns.strip())
    return Margin(_measure(measure, sample) if by else COUNT, tuple(map(sample.find, names)))


def _measure(text: str, sample: Table) -> str:
    text = text.strip()
    name = None if text in (COUNT, HOUSEHOLDS) else sample.name_of(text)
    if name is None:
        return text
    return (
        name
        if re.fullmatch(r"[^\W\d][\w.]*", name) and name not in (COUNT, HOUSEHOLDS)
        else f"`{name}`"
    )


def _cells(given: Any, depth: int, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    if len(key) == depth:
        yield key, given
    elif not isinstance(given, dict) or not given or _is_soft(given):
        raise InputError(
            f"give the totals of {depth} columns as mappings within mappings, one for each."
        )
    else:
        for category, inner in given.items():
            yield from _cells(inner, depth, (*key, key_part(category)))


def _inline(entry: Mapping[str, Any], sample: Table, place: str) -> Iterator[Margin]:
    for text, given in entry.items():
        try:
            if (
                isinstance(given, dict)
                and "sd" in given
                and len(given) <= 2
                and not _is_soft(given)
            ):
                raise InputError("write a total that has an sd as {value: 100, sd: 5}.")
            margin = _margin_named(text, sample, isinstance(given, dict) and not _is_soft(given))
            if margin.by and not given:
                raise InputError("give a total for each category, as in {f: 510, m: 490}.")
            for key, total in _cells(given, len(margin.by)):
                margin.add(
                    key, *((total["value"], total.get("sd")) if _is_soft(total) else [total])
                )
        except InputError as error:
            problem = f"in {error.source}, {error.problem}" if error.source else error.problem
            raise InputError(problem, field=f"{place}.{text}") from None
        yield margin


def _measure_of_a_column(name: str, given: str, table: Table, sample: Table) -> str:
    if given != name or name in (COUNT, HOUSEHOLDS) or sample.name_of(name):
        return _measure(given, sample)
    if folded(name) in _WORDS_FOR_A_COUNT:
        return COUNT
    raise InputError(
        f"the sample has no column `{name}`. Say what it is the total of, as in `columns: "
        f"{{{name}: count}}`, or put it under `index` if it holds categories.",
        source=table.source,
    )


def _from_a_file(spec: TotalsFile, data: bytes, sample: Table) -> Iterator[Margin]:
    spread = [spec.sd] if isinstance(spec.sd, str) else []
    wanted = Wanted(spec.index, list(spec.columns or ()), [*spec.where, *spread])
    table = read_table(data, spec.file, spec, wanted).where(spec.where)
    limits.TOTALS.check(len(table), spec.file)
    if spec.sd is None and table.name_of("sd") and not sample.name_of("sd"):
        spread = ["sd"]
    long = not spec.index and all(map(table.name_of, _LONG_FORM))
    index = _LONG_FORM if long else spec.index
    taken = set(map(table.find, (*index, *spec.where, *spread)))
    columns = spec.columns or {name: name for name in table.columns if name not in taken}
    if not columns or (len(columns) > 1 and (spread or long)):
        raise InputError(
            f"one column must hold the totals, and {listing(columns)} could. Name it under "
            "`columns`.",
            source=spec.file,
        )
    keys = list(zip(*map(table.keys, index), strict=True)) if index else [()] * len(table)
    sds: list[Any] = (
        [None if math.isnan(s) else s for s in table.numbers(spread[0]).tolist()]
        if spread
        else [spec.sd] * len(table)
    )
    for name, given in columns.items():
        margins: dict[object, Margin] = {}
        measure = COUNT if long else _measure_of_a_column(name, given, table, sample)
        for row, (key, value, sd) in enumerate(
            zip(keys, table.numbers(name).tolist(), sds, strict=True)
        ):
            try:
                if long:
                    margin = _margin_named(str(key[0]), sample, grouped=key[1] != "")
                    parts = (
                        str(key[1]).split(",", len(margin.by) - 1)
                        if len(margin.by) > 1
                        else key[1:]
                    )
                    if len(key := tuple(map(key_part, parts))[: len(margin.by)]) < len(margin.by):
                        raise InputError(
                            f"give a category for each of {margin.name}, with commas between."
                        )
                else:
                    margin = Margin(measure, tuple(map(sample.find, index)))
                margins.setdefault((margin.measure, margin.by), margin).add(key, value, sd)
            except InputError as error:
                problem = f"in {error.source}, {error.problem}" if error.source else error.problem
                raise table.refusal(row, name, problem) from None
        yield from margins.values()


def margins_of(
    entries: list[dict[str, Any]], sample: Table, read: Callable[[str], bytes]
) -> list[Margin]:
    margins: list[Margin] = []
    for at, entry in enumerate(entries):
        path: tuple[str | int, ...] = ("totals", at) if len(entries) > 1 else ("totals",)
        if names_a_file(entry):
            margins += _from_a_file(
                validated(TotalsFile, entry, *path), read(entry["file"]), sample
            )
        else:
            margins += _inline(entry, sample, field_name(path))
    limits.TOTALS.check(sum(len(margin.totals) for margin in margins), "the number of totals")
    return margins
