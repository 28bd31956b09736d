"""One run's outputs, in the form in which they travel and are stored.

The form is a 4-byte length, a JSON header, and then every number as a little-endian float64:
first those of the header's `columns`, and then those of its `labels`.

- A column is `[table, name, length]`, or `[table, name, [words]]` for text. A fourth item may
  hold its `shape`, its `labels` as pairs of an axis and a place among the header's, and whether
  it was `complex` or a `nested` mapping.
- Labels are `[name, length]` or `[name, [words]]`. Their name may be null.

A number that the model marked as missing is the NaN `UNDEFINED`.

In the first form, which old stores still hold, the header is only the list of columns.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from calibrant_core.arrays import Floats, Mask

_UNDEFINED_BITS = np.uint64(0x7FF8_0000_0000_CA11)
UNDEFINED = float(_UNDEFINED_BITS.view(np.float64))
"""A quiet NaN with a payload of its own, which no arithmetic on numbers gives."""


def is_undefined(numbers: Floats) -> Mask:
    return np.asarray(numbers.view(np.uint64) == _UNDEFINED_BITS)


class MalformedOutputsError(Exception):
    """The bytes do not hold as many numbers as their header says."""


class AxisLabels(NamedTuple):
    """What an output carries along one axis, as a pandas index or an xarray coordinate."""

    name: str | None
    axis: int
    column: "Column"


@dataclass(frozen=True, slots=True, eq=False)
class Column:
    offset: int
    length: int
    words: list[Any] | None
    notes: dict[str, Any] = field(default_factory=dict)
    labels: list[AxisLabels] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.notes.get("shape", [self.length]))


Layout = dict[str, dict[str, Column]]
"""Table name, then column name. Outputs outside any table are in the table named ""."""


@lru_cache(maxsize=8)
def _parsed(text: bytes) -> tuple[Layout, int]:
    """The layout, and how many numbers it takes."""
    header, offset = json.loads(text), 0
    header = header if isinstance(header, dict) else {"columns": header, "labels": []}

    def placed(content: int | list[Any], notes: dict[str, Any] | None = None) -> Column:
        nonlocal offset
        if isinstance(content, list):
            return Column(offset, len(content), content, notes or {})
        offset += content
        return Column(offset - content, content, None, notes or {})

    tables: Layout = {}
    for table, name, *rest in header["columns"]:
        tables.setdefault(table, {})[name] = placed(*rest)
    labels = [(name, placed(content)) for name, content in header["labels"]]
    for column in (column for table in tables.values() for column in table.values()):
        for axis, place in column.notes.pop("labels", ()):
            column.labels.append(AxisLabels(labels[place][0], axis, labels[place][1]))
    return tables, offset


def is_first_form(stored: bytes) -> bool:
    return stored[4:5] == b"["


class Outputs:
    __slots__ = ("header", "layout", "numbers")

    def __init__(self, stored: bytes):
        end = 4 + int.from_bytes(stored[:4], "little")
        self.header = stored[4:end]
        self.layout, count = _parsed(self.header)
        if len(stored) - end != 8 * count:
            raise MalformedOutputsError(
                f"The model's outputs arrived as {len(stored) - end:,} bytes, where their "
                f"{count:,} numbers take {8 * count:,}. Return NumPy arrays or lists."
            )
        self.numbers: Floats = np.frombuffer(stored, "<f8", offset=end)

    def values(self, column: Column) -> Any:
        """An array of numbers, or a list of words; row after row, whatever its shape."""
        if column.words is not None:
            return column.words
        return self.numbers[column.offset : column.offset + column.length]

    def columns(self) -> Iterable[tuple[str, str, Column]]:
        return ((t, name, c) for t, table in self.layout.items() for name, c in table.items())

    def same_as(self, other: "Outputs") -> bool:
        """In every output, but for what the order of a sum could explain."""
        ours, theirs = (
            [(table, name, column.length, column.words) for table, name, column in each.columns()]
            for each in (self, other)
        )
        count = sum(length for _, _, length, words in ours if words is None)
        return json.dumps(ours) == json.dumps(theirs) and np.allclose(
            self.numbers[:count], other.numbers[:count], rtol=1e-12, atol=0, equal_nan=True
        )

    def stored_with(self, columns: Iterable[tuple[str, str, Any]]) -> bytes:
        """New outputs, from each one's table, name and values, which may be a `Column` of these."""
        numbers: list[bytes] = []
        places: dict[tuple[str | None, Column], int] = {}

        def entry(values: Any) -> int | list[Any]:
            if isinstance(values, list) and any(isinstance(cell, str) for cell in values):
                return values
            numbers.append(np.asarray(values, "<f8").tobytes())
            return len(values)

        def entries(given: Any) -> list[Any]:
            if not isinstance(given, Column):
                return [entry(given)]
            labels = [
                (axis, places.setdefault((name, column), len(places)))
                for name, axis, column in given.labels
            ]
            notes = given.notes | ({"labels": labels} if labels else {})
            return [entry(self.values(given)), *[notes] * bool(notes)]

        header = {"columns": [[table, name, *entries(given)] for table, name, given in columns]}
        header["labels"] = [[name, entry(self.values(column))] for name, column in places]
        text = json.dumps(header, separators=(",", ":")).encode()
        return b"".join([len(text).to_bytes(4, "little"), text, *numbers])
