"""One run's outputs, in the form in which they travel and are stored.

The form is a 4-byte length, a JSON list of columns, and then every number as a little-endian
float64. A column is `[table, name, length]`, or `[table, name, [words]]` for text.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats


@dataclass(frozen=True, slots=True)
class Column:
    offset: int
    length: int
    words: list[Any] | None


Layout = dict[str, dict[str, Column]]
"""Table name, then column name. Outputs outside any table are in the table named ""."""


@lru_cache(maxsize=8)
def _layout(header: bytes) -> Layout:
    tables: Layout = {}
    offset = 0
    for table, name, content in json.loads(header):
        if isinstance(content, list):
            column = Column(offset, len(content), content)
        else:
            column = Column(offset, content, None)
            offset += content
        tables.setdefault(table, {})[name] = column
    return tables


class Outputs:
    __slots__ = ("header", "numbers")

    def __init__(self, stored: bytes):
        end = 4 + int.from_bytes(stored[:4], "little")
        self.header = stored[4:end]
        self.numbers: Floats = np.frombuffer(stored, "<f8", offset=end)

    @property
    def layout(self) -> Layout:
        return _layout(self.header)

    def values(self, column: Column) -> Any:
        """An array of numbers, or a list of words."""
        if column.words is not None:
            return column.words
        return self.numbers[column.offset : column.offset + column.length]


def stored_form(columns: Iterable[tuple[str, str, Any]]) -> bytes:
    """From each column's table, name and values."""
    header, numbers = [], []
    for table, name, values in columns:
        words = isinstance(values, list) and any(isinstance(cell, str) for cell in values)
        header.append([table, name, values if words else len(values)])
        if not words:
            numbers.append(np.asarray(values, "<f8").tobytes())
    text = json.dumps(header, separators=(",", ":")).encode()
    return b"".join([len(text).to_bytes(4, "little"), text, *numbers])
