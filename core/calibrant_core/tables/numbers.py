"""A column of cells as numbers: which decimal mark they have, and what each is worth."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.tables.cells import (
    COULD_BE_THOUSANDS,
    bare,
    decimal_readings,
    holds_dotted_months,
    in_brackets,
    is_missing,
    parse_number,
)
from calibrant_core.tables.column import Column, bytes_of
from calibrant_core.tables.read_options import Layout

_MOST_SHAPES = 2000


class UnreadableError(Exception):
    row = 0


class AmbiguousError(UnreadableError):
    def __init__(self, problem: str, **one_reading: str):
        """`one_reading` is an option of `Layout` that would settle it."""
        super().__init__(problem)
        self.one_reading = one_reading


def decimal_mark(
    values: Iterable[Column], keys: Iterable[Column], delimiter: str | None
) -> str | None:
    """The mark that the columns in use prove. `keys` may be codes, and so count only after."""
    of_values = _readings(values)
    doubtful = "".join(shape for shape, marks in of_values.items() if len(marks) == 2)
    proven = _proven(of_values)
    if not proven and not (delimiter == "," and "." in doubtful):
        proven = _proven(of_keys := _readings(keys))
        doubtful += "".join(shape for shape, marks in of_keys.items() if len(marks) == 2)
    if len(proven) == 1:
        return proven.pop()
    return "." if delimiter == "," and "," not in doubtful else None


def _readings(columns: Iterable[Column]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for column in columns:
        if column.has_any(".,") and not holds_dotted_months(shapes := column.shapes()[0]):
            found |= decimal_readings(shapes)
    return found


def _proven(readings: dict[str, list[str]]) -> set[str]:
    return {marks[0] for marks in readings.values() if len(marks) == 1}


@dataclass(frozen=True)
class NumberReader:
    decimal: str | None
    """None when the file does not show whether 1,234 or 1.234 is a thousand or about one."""
    layout: Layout

    def column(self, column: Column) -> tuple[Floats, int]:
        """With NaN for those that are missing; and how many had a flag or a sign beside them."""
        values = column.values
        numbers, flagged, left = np.full(len(values), np.nan), 0, np.arange(len(values))
        if values.dtype.kind in "fi":
            numbers = values.astype(float)
            left = np.flatnonzero(np.isinf(numbers))
        elif values.dtype.kind == "S":
            left, flagged = self._by_shape(column, numbers)
        cells, codes = Column.of(values[left]).distinct()
        found, flags = np.empty(len(cells)), np.zeros(len(cells), bool)
        for at, cell in enumerate(cells):
            try:
                found[at], flags[at] = self._cell(cell)
            except UnreadableError as error:
                error.row = int(left[np.argmax(codes == at)])
                raise
        numbers[left] = found[codes]
        return numbers, flagged + int(flags[codes].sum())

    def _by_shape(self, column: Column, numbers: Floats) -> tuple[Ints, int]:
        """Cells of one shape have their digits in the same places. Gives the rows that are left."""
        shapes, codes = column.shapes()
        texts, left, flagged = bytes_of(column.values), np.ones(len(codes), bool), 0
        order = np.argsort(codes.astype(np.uint16) if len(shapes) < 2**16 else codes, kind="stable")
        ends = np.cumsum(np.bincount(codes)).tolist()
        for shape, start, end in zip(shapes[:_MOST_SHAPES], [0, *ends], ends, strict=False):
            if places := self._places(shape):
                digits = np.ascontiguousarray(texts[(rows := order[start:end])][:, places])
                digits[digits == ord(",")] = ord(".")
                with np.errstate(over="ignore"):
                    numbers[rows] = digits.view(f"S{len(places)}").ravel().astype(float)
                left[rows] = np.isinf(numbers[rows])
                flagged += (end - start) * self._cell(shape.strip())[1]
        marks = [mark.encode() for mark in self.layout.missing if isinstance(mark, str)]
        return np.flatnonzero(left | np.isin(column.values, marks) if marks else left), flagged

    def _places(self, shape: str) -> list[int]:
        """Of the bytes that spell its number for a program, if they do spell the same."""
        text = shape.encode()
        places = [at for at, byte in enumerate(text) if chr(byte) in f"01+-eE{self.decimal or '.'}"]
        while places and text[places[-1]] in b"eE":  # a flag
            places.pop()
        try:
            plain = float(bytes(text[at] for at in places).replace(b",", b"."))
            return (
                places if plain == self._cell(shape.strip())[0] and (plain or text == b"0") else []
            )
        except (ValueError, UnreadableError):
            return []

    def _cell(self, cell: Any) -> tuple[float, bool]:
        if not isinstance(cell, str):
            number = math.nan if cell is None else None
            if isinstance(cell, int | float) and not abs(cell) >= 1e308:
                number = float(cell)
            return self._usable(number, cell), False
        if is_missing(text := bare(cell)) or cell in self.layout.missing:
            return math.nan, len(text) < len(cell)
        if inside := in_brackets(cell):
            if self.layout.brackets is None:
                raise AmbiguousError(
                    f"{cell} is not a number as it stands. Give `brackets: negative` if it is "
                    "below zero, or `brackets: plain` if the brackets are only a remark.",
                    brackets="plain",
                )
            return self._cell(inside)[0] * (-1 if self.layout.brackets == "negative" else 1), False
        digits = text.removesuffix("%").rstrip()
        number = self._usable(self.written(digits), cell)
        return number if digits == text else self._percentage(number, digits), len(text) < len(cell)

    def _usable(self, number: float | None, cell: Any) -> float:
        if number is None or math.isinf(number):
            raise UnreadableError(
                f"{str(cell)[:80]!r} is not a number. Correct it, leave the cell empty, or list it "
                "under `missing`."
            )
        return number

    def _percentage(self, number: float, digits: str) -> float:
        if self.layout.percent is None:
            raise AmbiguousError(
                f"{digits}% could be {number:g} or {number / 100:g}. Give `percent: number` or "
                "`percent: fraction`.",
                percent="number",
            )
        return number if self.layout.percent == "number" else float(f"{number / 100:.15g}")

    def written(self, text: str) -> float | None:
        if self.decimal is None and COULD_BE_THOUSANDS.fullmatch(text):
            raise AmbiguousError(
                f"{text} could have a decimal mark or a thousands separator. "
                'Beside `file`, give the decimal mark: `decimal: "."` or `decimal: ","`.',
                decimal=".",
            )
        return parse_number(text, self.decimal or ".")
