"""Tables of data, from delimited text or from a job file's `values`."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError, listing, suggestion
from calibrant_core.keys import NUMBER, KeyPart, key_part
from calibrant_core.text import decode

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "..", "...", ":", "<na>"}
_NO_WORD = _MISSING - {"none"}  # which is a fair name for a category
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} \xa0\u202f']\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Table:
    source: str
    columns: Mapping[str, Sequence[Any]]
    lines: Sequence[int]
    decimal: str | None = "."
    """None when the file does not show whether 1,234 or 1.234 is a thousand or about one."""
    row_word: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str:
        """The column's name as the table spells it."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if _folded(column) == _folded(name)]
        if len(matches) != 1:
            advice = suggestion(name, self.columns)
            raise InputError(f"there is no column `{name}`. {advice}", source=self.source)
        return matches[0]

    def refusal(self, row: int, name: str, problem: str) -> InputError:
        where = f"{self.row_word} {self.lines[row]}, column `{name}`"
        return InputError(problem, source=self.source, field=where)

    def numbers(self, name: str) -> Floats:
        """A column as numbers, with NaN for those that are missing."""
        numbers = np.empty(len(self))
        for row, cell in enumerate(self.columns[self.find(name)]):
            number = self._number(cell, row, name)
            if number is None or math.isinf(number):
                problem = f"{cell!r} is not a number. Correct it, or leave the cell empty."
                raise self.refusal(row, name, problem)
            numbers[row] = number
        return numbers

    def _number(self, cell: Any, row: int, name: str) -> float | None:
        if isinstance(cell, int | float):
            return float(cell) if abs(cell) < 1e308 else None
        if cell is None or (isinstance(cell, str) and cell.casefold() in _MISSING):
            return math.nan
        if not isinstance(cell, str):
            return None
        if self.decimal is None and _COULD_BE_THOUSANDS.fullmatch(cell):
            raise self.refusal(
                row,
                name,
                f"{cell} could have a decimal mark or a thousands separator. "
                'Give the target `decimal: "."` or `decimal: ","`.',
            )
        return _parse_number(cell, self.decimal or ".")

    def keys(self, name: str) -> list[KeyPart]:
        cells = self.columns[self.find(name)]
        parts = []
        for row, cell in enumerate(cells):
            marked = isinstance(cell, str) and ("," in cell or "." in cell)
            number = self._number(cell, row, name) if marked else None
            known = number is not None and not math.isnan(number)
            parts.append(key_part(number if known else "" if cell is None else cell))
        return parts

    def cells(self, name: str) -> list[KeyPart | None]:
        """A column of numbers or words, with None for those that are missing."""
        return [
            None if isinstance(key, str) and key.casefold() in _NO_WORD else key
            for key in self.keys(name)
        ]

    def take(self, rows: Sequence[int]) -> "Table":
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def where(self, wanted: Mapping[str, Any]) -> "Table":
        table = self
        for name, values in wanted.items():
            keys = table.keys(name)
            kept = [key_part(value) for value in (values if isinstance(values, list) else [values])]
            present = dict.fromkeys(keys)
            if absent := [value for value in kept if value not in present]:
                problem = f"`where` finds no row with {name} {absent[0]}. There is: "
                raise InputError(f"{problem}{listing(present)}.", source=self.source)
            table = table.take([row for row, key in enumerate(keys) if key in kept])
        return table


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _parse_number(text: str, decimal: str) -> float | None:
    text = text.replace("−", "-")
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d{decimal}+-]", "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if NUMBER.fullmatch(text) else None


def _decimal_mark(rows: Sequence[Sequence[str]], delimiter: str) -> str | None:
    """The mark that the file's own numbers prove, if they do."""
    marked = {cell for row in rows for cell in row if "," in cell or "." in cell}
    commas_in_doubt = False
    proven = set()
    for cell in marked:
        readable = [mark for mark in ".," if _parse_number(cell, mark) is not None]
        if len(readable) == 1:
            proven.add(readable[0])
        commas_in_doubt |= len(readable) == 2 and "," in cell
    if len(proven) == 1:
        return proven.pop()
    return "." if delimiter == "," and not commas_in_doubt else None


def inline_table(values: Mapping[str, Any], source: str) -> Table:
    columns = {name: v if isinstance(v, list) else [v] for name, v in values.items()}
    lengths = {name: len(cells) for name, cells in columns.items()}
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the lists must be equally long, and {sizes}.", source=source)
    return Table(source, columns, range(1, max(lengths.values()) + 1), row_word="item")


def read_table(
    data: bytes, source: str, encoding: str | None = None, decimal: str | None = None
) -> Table:
    """A header line and rows, separated by commas, semicolons or tabs."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook. Save the sheet as CSV.", source=source)
    advice = "Save it as UTF-8, or give the target its `encoding`, such as cp1252."
    text = decode(data, source, advice, encoding)
    declared = re.match(r'"?sep=([,;\t|])"?(?=[\r\n])', text)
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    try:
        rows = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    except csv.Error as error:
        problem = f"line {reader.line_num} cannot be read: {error}. Check its quotes."
        raise InputError(problem, source=source) from None
    while rows and not any(rows[-1][0]):
        rows.pop()
    while rows and not any(rows[0][0]):
        rows.pop(0)
    if len(rows) < 2:
        raise InputError("there is no data. Give a header line, then the rows.", source=source)
    (header, _), *body = rows
    if len(header) > 1:  # in a single column, an empty line is a missing value
        body = [(cells, line) for cells, line in body if any(cells)]
    return Table(
        source,
        _columns(header, body, source),
        [line for _, line in body],
        decimal or _decimal_mark([cells for cells, _ in body], delimiter),
    )


def _delimiter(text: str) -> str:
    header = re.sub(r'"[^"]*"', "", re.split(r"[\r\n]", text.lstrip("\r\n "), maxsplit=1)[0])
    return next((mark for mark in "\t;" if mark in header), ",")


def _columns(
    header: list[str], body: list[tuple[list[str], int]], source: str
) -> dict[str, list[str]]:
    named = max(at for at, name in enumerate(header) if name) + 1
    for cells, line in body:
        if any(cells[named:]) or 0 < len(cells) < named:
            raise InputError(
                f"line {line} has {len(cells)} cells, and the header has {named}. The first line "
                "must name the columns, and every row needs one cell for each.",
                source=source,
            )
    columns: dict[str, list[str]] = {}
    for at, name in enumerate(header[:named]):
        if name in columns:
            raise InputError(f"two columns are named `{name}`. Rename one.", source=source)
        if name:  # R and pandas write row numbers under an empty name
            columns[name] = [cells[at] if cells else "" for cells, _ in body]
    return columns
