"""A file's cells as they lie, before any is known to be a title, a name or a value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from calibrant_core.arrays import Ints
from calibrant_core.tables.column import Array, objects

Row = list[Any]
"""An empty cell is ""."""


class Rows(Protocol):
    filled: Ints
    """The rows that are not blank."""
    widths: Ints
    lines: Ints
    """Where in the file each row begins."""

    def __getitem__(self, at: int) -> Row: ...

    def cells(self, column: int, rows: Ints) -> Array:
        """A row that is too short has an empty one."""


@dataclass(frozen=True)
class Grid:
    rows: Rows
    how: list[str]
    delimiter: str | None = None
    row_word: str = "line"


class SheetRows:
    def __init__(self, rows: Sequence[Row]):
        self._rows, width = rows, max(map(extent, rows), default=0)
        self.filled = np.flatnonzero([extent(row) for row in rows])
        self.widths, self.lines = np.full(len(rows), width), np.arange(1, len(rows) + 1)

    def __getitem__(self, at: int) -> Row:
        row, width = self._rows[at], self.widths[at]
        return row[:width] + [""] * (width - len(row))

    def cells(self, column: int, rows: Ints) -> Array:
        chosen = (self._rows[at] for at in rows.tolist())
        return objects([row[column] if column < len(row) else "" for row in chosen])


def extent(row: Row) -> int:
    """Up to its last cell that is not empty."""
    size = len(row)
    while size and row[size - 1] == "":
        size -= 1
    return size


def after_gaps(rows: Ints) -> Ints:
    """The places of those that follow a blank row."""
    return np.flatnonzero(np.diff(rows) > 1) + 1
