"""Named columns of cells, which know where in their file they stood."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError, counted, listing, suggestion
from calibrant_core.formats.doubts import doubt
from calibrant_core.keys.matching import chosen_by
from calibrant_core.keys.parts import KeyPart, folded, key_part, spelled
from calibrant_core.keys.periods import DoubtfulKeyError
from calibrant_core.tables.cells import NO_WORD, Kind, holds_dotted_months, kind_of
from calibrant_core.tables.column import Column, objects
from calibrant_core.tables.numbers import (
    AmbiguousError,
    NumberReader,
    UnreadableError,
    decimal_mark,
)
from calibrant_core.tables.read_options import Layout
from calibrant_core.tables.suspect_values import missing_codes, unit_suffixes

_COMMAS = "decimal commas"
_FIRST_ROWS = 200
_NAME_OF_CODES = re.compile(
    r"\b(id|code|no|nr|version|section|item|class|site|date|month|period|icd|nace|isco)\b"
)


@dataclass(frozen=True)
class Table:
    source: str
    columns: Mapping[str, Sequence[Any]]
    lines: Ints
    decimal: str | None = "."
    """None when the file does not show whether 1,234 or 1.234 is a thousand or about one."""
    row_word: str = "line"
    layout: Layout = field(default_factory=Layout)
    headings: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Each column's cell in every row of the header."""
    repeated: Collection[str] = ()
    origins: Mapping[str, Sequence[tuple[int, str]]] = field(default_factory=dict)
    """The line and the column of each cell that has been moved."""
    how: list[str] = field(default_factory=list)
    """What reading it involved, in a few words each."""
    notes: list[str] = field(default_factory=list)
    """What was left out or assumed, where there is one sensible reading."""
    delimiter: str | None = None
    assumed_encoding: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def remarks(self) -> list[str]:
        return [f"{self.source}: {note}" for note in dict.fromkeys(self.notes)]

    def column(self, name: str) -> Column:
        return Column.of(self.columns[self.find(name)])

    def with_decimal(self, values: Iterable[str], keys: Iterable[str]) -> "Table":
        """With the mark that these columns prove, or else the other measurements beside them."""

        def columns(names: Iterable[str]) -> Iterable[Column]:
            found = (self.name_of(name) or "" for name in names)
            return (
                Column.of(self.columns[name]) for name in found if name and name in self.columns
            )

        decimal = self.layout.decimal or decimal_mark(
            columns(values), columns(keys), self.delimiter
        )
        if decimal is None and self.delimiter == "," and (name := self._with_points()):
            decimal = "."
            self.how.append(f"commas group thousands, since `{name}` has decimal points")
        self.how[:] = [each for each in self.how if each != _COMMAS] + [_COMMAS] * (decimal == ",")
        return replace(self, decimal=decimal)

    def _with_points(self) -> str | None:
        """A column of measurements that has decimal points. Those of codes show nothing."""
        first = np.arange(min(len(self), _FIRST_ROWS))
        for name, cells in self.columns.items():
            measured = not _NAME_OF_CODES.search(folded(name))
            if measured and decimal_mark([Column.of(cells).take(first)], [], None) == ".":
                return name
        return None

    def _headed(self, name: str) -> list[str]:
        """The columns that have this name in some row of the header."""
        wanted = folded(name)
        return [n for n, cells in self.headings.items() if wanted in map(folded, cells)]

    def name_of(self, name: str) -> str | None:
        """The column's name as the table spells it."""
        if found := spelled(name, self.columns):
            return found
        alike = self._headed(name)
        return alike[0] if len(alike) == 1 else None

    def find(self, name: str) -> str:
        found = self.name_of(name)
        if found in self.repeated:
            problem = f"two columns are named `{found}`. Rename one, or give all their `names`."
        elif found in self.columns:
            return str(found)
        elif len(alike := self._headed(name)) > 1:
            problem = f"`{name}` heads several columns. Choose from: {listing(alike, most=5)}."
        else:
            problem = f"there is no column `{name}`. {suggestion(name, self.columns)}"
            if "npy" in self.how:
                problem += " Name its columns in their order, as in `names: [year, cases]`."
            elif any("header" in each for each in self.how):
                problem += " If the header is elsewhere or absent, give `header: LINE` or `names`."
        raise InputError(problem, source=self.source)

    def place(self, row: int, name: str) -> str:
        moved = self.origins.get(self.name_of(name) or name)
        line, column = moved[row] if moved else (self.lines[row], name)
        return f"{self.row_word} {line}, column `{column}`"

    def refusal(self, row: int, name: str, problem: str) -> InputError:
        return InputError(problem, source=self.source, field=self.place(row, name))

    def numbers(self, name: str) -> Floats:
        """A column as numbers, with NaN for those that are missing."""
        column = self.column(name)
        try:
            numbers, flagged = NumberReader(self.decimal, self.layout).column(column)
        except AmbiguousError as error:
            doubt(self.refusal(error.row, name, str(error)))
            layout = self.layout.model_copy(update=error.one_reading)
            return replace(self, layout=layout, decimal=self.decimal or layout.decimal).numbers(
                name
            )
        except UnreadableError as error:
            raise self.refusal(error.row, name, str(error)) from None
        note = f"{name}: dropped {counted(flagged, 'flag')} or sign beside the values"
        if flagged and note not in self.how:
            self.how.append(note)
        codes = [mark for mark in map(key_part, self.layout.missing) if not isinstance(mark, str)]
        codes += [code for code, label in column.labels().items() if label in self.layout.missing]
        numbers[np.isin(numbers, codes)] = np.nan
        suspects = list(missing_codes(numbers, self.layout.not_missing))
        if flagged:
            suspects += unit_suffixes(column, numbers, self.layout.flags)
        for row, problem in suspects:
            doubt(self.refusal(row, name, problem))
        return numbers

    def distinct_keys(self, name: str) -> tuple[list[KeyPart], Ints, list[Any]]:
        """A key for each distinct cell, each row's place among them, and the cells as written."""
        cells, codes = self.column(name).distinct()
        texts = [str(c).replace(".", "/") for c in cells] if holds_dotted_months(cells) else cells
        reader, keys = NumberReader(self.decimal, self.layout), list[KeyPart]()
        for text in texts:
            try:
                marked = type(text) is str and ("," in text or "." in text)
                number = reader.written(text) if marked else None
            except UnreadableError as error:
                raise self.refusal(int(np.argmax(codes == len(keys))), name, str(error)) from None
            keys.append(key_part(number if number is not None else "" if text is None else text))
        return keys, codes, cells

    def keys(self, name: str) -> list[KeyPart]:
        keys, codes, _ = self.distinct_keys(name)
        return list(objects(keys)[codes])

    def without_missing(self, keys: Iterable[KeyPart]) -> list[KeyPart | None]:
        marks = set(map(key_part, self.layout.missing))
        return [
            None if key in marks or (isinstance(key, str) and key.casefold() in NO_WORD) else key
            for key in keys
        ]

    def cells(self, name: str) -> list[KeyPart | None]:
        """A column of numbers or words, with None for those that are missing."""
        keys, codes, _ = self.distinct_keys(name)
        return list(objects(self.without_missing(keys))[codes])

    def holds_words(self, name: str) -> bool:
        """Whether most cells do. Among fewer, a word is a fault, and not a category."""
        shapes, codes = self.column(name).shapes()
        keys = self.without_missing(key_part("" if each is None else each) for each in shapes)
        kinds = [0 if k is None else 1 if kind_of(k) is not Kind.NUMBER else -1 for k in keys]
        return bool(np.bincount(codes, minlength=len(shapes)) @ np.array(kinds, int) > 0)

    def take(self, rows: Ints) -> "Table":
        def taken(columns: Mapping[str, Sequence[Any]]) -> dict[str, Column]:
            return {name: Column.of(cells).take(rows) for name, cells in columns.items()}

        lines = self.lines[rows]
        return replace(self, columns=taken(self.columns), origins=taken(self.origins), lines=lines)

    def rows_where(self, conditions: Mapping[str, Any], index: Sequence[str] = ()) -> Ints:
        """`index` names the columns that tell one observation from another, if any do."""
        chosen = {}
        rows = np.arange(len(self))
        for name, condition in conditions.items():
            keys, codes, _ = self.distinct_keys(name)
            present = dict.fromkeys(keys[code] for code in np.unique(codes[rows]).tolist())
            try:
                kept, absent = chosen_by(condition, present, self.layout.dates)
            except DoubtfulKeyError as error:
                own = codes == keys.index(error.part) if error.part in present else False
                raise self.refusal(int(np.argmax(own)), name, str(error)) from None
            if absent:
                problem = f"`where` finds no row with {name} {absent[0]}. There is: "
                problem += f"{listing(present)}.{self.about_labels(name)}"
                raise InputError(problem, source=self.source)
            words = {folded(key): key for key in kept if isinstance(key, str)}
            chosen[name] = {
                key: words[folded(key)]
                for key in present
                if isinstance(key, str) and key not in kept and folded(key) in words
            }
            rows = rows[np.array([k in kept or k in chosen[name] for k in keys], bool)[codes[rows]]]
        for name, spellings in chosen.items():
            for other, named in spellings.items():
                rows = self._with_or_without(rows, name, named, other, index)
        return rows

    def _with_or_without(
        self, rows: Ints, name: str, named: str, other: str, index: Sequence[str]
    ) -> Ints:
        """North and north are one if their rows complement each other, and two if they match."""
        labels = objects(self.keys(name))[rows]
        columns = [self.keys(each) for each in index if folded(each) != folded(name)]
        ours, theirs = (
            {tuple(column[row] for column in columns) for row in rows[labels == label].tolist()}
            for label in (named, other)
        )
        if ours.isdisjoint(theirs):
            return rows
        if not columns or ours != theirs:
            problem = (
                f"{other} may be another spelling of {named}. If so, give `where: {{{name}: "
                f"[{named}, {other}]}}`. If not, give `recode: {{{name}: {{{other}: other}}}}`."
            )
            doubt(self.refusal(int(rows[np.argmax(labels == other)]), name, problem))
        return np.asarray(rows[labels != other])

    def about_labels(self, name: str) -> str:
        """Why a label that the job expects in this column may not be found."""
        if self.column(name).labels():
            return f" These are its labels. For its numbers, give `codes: [{name}]`."
        if self.assumed_encoding and not all(str(k).isascii() for k in self.distinct_keys(name)[0]):
            return (
                f" The file is not UTF-8, and was read as {self.assumed_encoding}. If its labels "
                "look wrong, give its `encoding`, such as cp1250."
            )
        return ""

    def where(self, conditions: Mapping[str, Any], index: Sequence[str] = ()) -> "Table":
        return self.take(self.rows_where(conditions, index)) if conditions else self


def inline_table(values: Mapping[str, Any], source: str) -> Table:
    columns = {name: v if isinstance(v, list) else [v] for name, v in values.items()}
    lengths = {name: len(cells) for name, cells in columns.items()}
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the lists must be equally long, and {sizes}.", source=source)
    return Table(source, columns, np.arange(max(lengths.values(), default=0)) + 1, row_word="item")
