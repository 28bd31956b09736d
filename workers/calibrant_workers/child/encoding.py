"""What a Python model returns, in the stored form that `calibrant_core.outputs` reads."""

import datetime
import json
import math
import struct
from collections.abc import Iterator, Mapping
from typing import Any

from .errors import ModelError

_FORMS = 'Return a mapping such as {"peak": 298, "in_bed": [3, 8, 26]}, or a data frame.'


class FormError(ModelError):
    """The model returned something that is not a set of outputs."""

    def __init__(self, message: str):
        super().__init__("form", message)


def encode(returned: Any) -> bytes:
    header: list[tuple[str, str, Any]] = []
    numbers = []
    for table, name, values in _columns(returned):
        content = _content(name, values)
        if isinstance(content, bytes):
            numbers.append(content)
        header.append((table, name, len(content) // 8 if isinstance(content, bytes) else content))
    text = json.dumps(header, separators=(",", ":")).encode()
    return b"".join([len(text).to_bytes(4, "little"), text, *numbers])


def check_size(stored: bytes, limit: int) -> None:
    if len(stored) > limit:
        raise FormError(
            f"The model's outputs take {len(stored):,} bytes, past the limit of {limit:,} a run. "
            "Return less, or raise CALIBRANT_MAX_OUTPUT_BYTES."
        )


def _columns(returned: Any) -> Iterator[tuple[str, str, Any]]:
    outputs = _as_table(returned)
    if outputs is None and hasattr(returned, "to_dict"):  # a pandas Series
        outputs = returned.to_dict()
    if not outputs:
        what = "nothing" if returned is None or outputs is not None else _kind(returned)
        raise FormError(f"The model returned {what}. {_FORMS}")
    for name, value in outputs.items():
        table = None if isinstance(value, int | float) else _as_table(value)
        if table is None:
            yield "", str(name), value
        else:
            yield from ((str(name), str(column), values) for column, values in table.items())


def _kind(value: Any) -> str:
    return f"a value of type {type(value).__name__}"


def _as_table(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if hasattr(value, "columns"):
        if hasattr(value, "reset_index"):
            named = [n for n in value.index.names if n is not None and n not in value.columns]
            value = value.reset_index(level=named) if named else value
        return {name: value[name] for name in value.columns}
    if names := getattr(getattr(value, "dtype", None), "names", None):
        return {name: value[name] for name in names}
    if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
        names = dict.fromkeys(name for row in value for name in row)
        return {name: [row.get(name) for row in value] for name in names}
    return None


def _content(name: str, values: Any) -> bytes | list[Any]:
    """Packed numbers, or a list if there is text among them."""
    if hasattr(values, "to_numpy"):
        values = values.to_numpy()
    if hasattr(values, "dtype"):
        if values.ndim > 1:
            raise FormError(
                f"The model's `{name}` has the shape {values.shape}. Return one-dimensional "
                "outputs: flatten it, and add an index column for each axis."
            )
        if hasattr(values, "mask"):
            values = values.astype(float).filled(math.nan)
        kind = getattr(values.dtype, "kind", "")
        if kind in ("f", "i", "u", "b"):
            return bytes(values.astype("<f8", copy=False).tobytes())
        if kind == "m":
            raise FormError(f"The model's `{name}` holds time spans. Return them as numbers.")
        values = (values.astype("datetime64[us]") if kind == "M" else values).tolist()
    if isinstance(values, set | frozenset):
        raise FormError(f"The model's `{name}` is a set, which has no order. Return a list.")
    cells = [values] if isinstance(values, str) or not hasattr(values, "__iter__") else [*values]
    if not all(type(cell) is float for cell in cells):
        cells = [_cell(name, cell) for cell in cells]
        if any(isinstance(cell, str) for cell in cells):
            return cells
    return struct.pack(f"<{len(cells)}d", *cells)


def _cell(name: str, cell: Any) -> float | str:
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return math.nan
    if isinstance(cell, str):
        return str(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    if type(cell).__name__ in ("Period", "Interval"):
        return str(cell)
    if isinstance(cell, complex):  # such as a root of a negative number
        return math.nan
    try:
        return float(cell)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        raise FormError(
            f"The model's `{name}` holds {_kind(cell)}. Return numbers or text, one by one or in "
            "flat lists."
        ) from None
