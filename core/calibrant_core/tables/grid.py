"""A file's cells as they lie, before any is known to be a title, a name or a value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

Row = list[Any]


@dataclass(frozen=True)
class Grid:
    rows: list[Row]
    """An empty cell is ""."""
    lines: Sequence[int]
    how: list[str]
    delimiter: str | None = None
    row_word: str = "line"


def extent(row: Row) -> int:
    """Up to its last cell that is not empty."""
    size = len(row)
    while size and row[size - 1] == "":
        size -= 1
    return size


def is_blank(row: Row) -> bool:
    return row.count("") == len(row)
