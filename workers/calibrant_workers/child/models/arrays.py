"""One output's values, from whatever holds them: a list, or an array of any library.

Only NumPy's and Python's own arrays are read as bytes. Any other is first converted through the
standard protocols, since a library may copy NumPy's methods and not their meaning: JAX's
`astype("<f8")` gives float32.
"""

import importlib
import itertools
import math
import struct
import sys
from array import array as StandardArray
from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

from ..errors import FormError

_ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")
_ARROW_PROTOCOLS = ("__arrow_c_array__", "__arrow_c_stream__")
_ARROW_NUMBERS = ("int", "uint", "float", "double")
_PLAIN = (list, tuple, str, int, float, date)  # a pandas Timestamp's `to_numpy` drops its zone
_DEEPEST = 32


class Values(NamedTuple):
    content: bytes | list[Any]
    """Little-endian float64s, row after row; or a list if there is text among them."""
    shape: tuple[int, ...]
    complex: str | None = None
    """Whether the whole `array` or some `cells` had an imaginary part. Those cells are NaN."""

    @property
    def size(self) -> int:
        return len(self.content) // 8 if isinstance(self.content, bytes) else len(self.content)


def kind_of(value: Any) -> str:
    return f"a value of type {type(value).__name__}"


def values_of(name: str, given: Any) -> Values:
    if isinstance(given, float):
        return Values(struct.pack("<d", given), ())
    if type(given) is StandardArray and given.typecode == "d" and sys.byteorder == "little":
        return Values(given.tobytes(), (len(given),))
    plain = _plain(given)
    values = _of_ndarray(name, plain) if _is_numpy(plain) else _of_cells(name, plain)
    shape = getattr(given, "shape", None)
    known = isinstance(shape, tuple) and all(isinstance(size, int) for size in shape)
    if known and values.shape[: len(shape or ())] != tuple(shape or ()) and values.size:
        raise FormError(
            f"The model's `{name}`, {kind_of(given)}, has the shape {shape} but gives "
            f"{values.size:,} values. Return it as a NumPy array or a list."
        )
    return values


def _is_numpy(value: Any) -> bool:
    numpy = sys.modules.get("numpy")
    return numpy is not None and isinstance(value, numpy.ndarray | numpy.generic)


def _plain(value: Any) -> Any:
    """A NumPy array, a list or a scalar, where the value offers to become one."""
    if value is None or isinstance(value, _PLAIN) or _is_numpy(value):
        return value
    if hasattr(value, "as_py"):  # an Arrow scalar
        return value.as_py()
    if hasattr(value, "to_pylist") and not str(getattr(value, "type", "")).startswith(
        _ARROW_NUMBERS
    ):
        return value.to_pylist()
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "time_zone", None) or getattr(dtype, "tz", None):  # NumPy has no time zones
        return list(value.data if hasattr(value, "dims") else value)
    if hasattr(value, "requires_grad"):  # PyTorch: it may be on a GPU, or of a type NumPy lacks
        return value.detach().tolist()
    if hasattr(value, "toarray"):  # sparse
        return value.toarray()
    if hasattr(value, "to_numpy") and not hasattr(value, "to_pylist"):
        return value.to_numpy()
    if any(hasattr(value, protocol) for protocol in _ARRAY_PROTOCOLS):
        if hasattr(value, "filled") and hasattr(value, "mask"):
            return importlib.import_module("numpy.ma").masked_array(value, value.mask)
        if hasattr(value, "__cuda_array_interface__") and hasattr(value, "tolist"):
            return value.tolist()
        return importlib.import_module("numpy").asarray(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "__dlpack__"):
        return importlib.import_module("numpy").from_dlpack(value)
    if any(hasattr(value, protocol) for protocol in _ARROW_PROTOCOLS):
        pyarrow = importlib.import_module("pyarrow")
        whole = hasattr(value, "__arrow_c_array__")
        return (pyarrow.array if whole else pyarrow.chunked_array)(value).to_pylist()
    return value


def _of_ndarray(name: str, given: Any) -> Values:
    numpy = sys.modules["numpy"]
    array, mask = numpy.asarray(given), getattr(given, "mask", False)
    kind, imaginary = array.dtype.kind, None
    if kind == "m":
        raise FormError(f"The model's `{name}` holds time spans. Return them as numbers.")
    if kind == "c":
        imaginary = "array" if array.imag.any() else None
        array = numpy.where(array.imag == 0, array.real, math.nan)
    if kind in "fiubc":
        numbers = array.astype("<f8", copy=False)
        if mask is not False:
            numbers = numpy.where(mask, math.nan, numbers).astype("<f8", copy=False)
        return Values(numbers.tobytes(), array.shape, imaginary)
    cells = (array.astype("datetime64[us]") if kind == "M" else array).astype(object)
    return _of_cells(name, (cells if mask is False else numpy.where(mask, None, cells)).tolist())


def _is_sequence(value: Any) -> bool:
    if _is_numpy(value):
        return bool(value.ndim)
    listed = hasattr(value, "__iter__") or all(
        hasattr(value, n) for n in ("__len__", "__getitem__")
    )
    return listed and not isinstance(value, str | bytes | Mapping)


def _of_cells(name: str, given: Any) -> Values:
    cells, shape = _flattened(name, given)
    imaginary = None
    if not all(isinstance(cell, float) for cell in cells):
        cells = [_cell(name, cell) for cell in cells]
        if any(isinstance(cell, complex) for cell in cells):
            imaginary = "cells"
            cells = [math.nan if isinstance(cell, complex) else cell for cell in cells]
        if any(isinstance(cell, str) for cell in cells):
            return Values(cells, shape, imaginary)
    return Values(struct.pack(f"<{len(cells)}d", *cells), shape, imaginary)


def _flattened(name: str, given: Any) -> tuple[list[Any], tuple[int, ...]]:
    """The cells of nested sequences, row after row, and their shape."""
    cells, shape = [list(given) if isinstance(given, bytes) else given], list[int]()
    while len(shape) < _DEEPEST and not all(isinstance(cell, float | int | str) for cell in cells):
        if any(isinstance(cell, set | frozenset) for cell in cells):
            raise FormError(f"The model's `{name}` is a set, which has no order. Return a list.")
        cells = list(map(_plain, cells))
        if not any(map(_is_sequence, cells)):
            break
        rows = [[*cell] if _is_sequence(cell) else [cell] for cell in cells]
        if len(sizes := sorted({len(row) for row in rows})) > 1:
            raise FormError(
                f"The model's `{name}` holds lists of {sizes[0]:,} to {sizes[-1]:,} values. Make "
                "them equally long, or return flat lists, with an index column for each axis."
            )
        cells = list(itertools.chain.from_iterable(rows))
        shape += sizes
    return cells, tuple(shape)


def _cell(name: str, cell: Any) -> float | str | complex:
    if _is_numpy(cell):
        if cell.dtype.kind in "mM":
            content = _of_ndarray(name, cell).content
            return content[0] if isinstance(content, list) else math.nan
        cell = None if getattr(cell, "mask", False) else cell.item()
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return math.nan
    if isinstance(cell, str) or type(cell).__name__ in ("Period", "Interval"):
        return str(cell)
    if isinstance(cell, complex):  # such as a root of a negative number
        return cell if cell.imag else cell.real
    if hasattr(cell, "isoformat") and hasattr(cell, "year"):
        return str(cell.isoformat()).removesuffix("T00:00:00")
    try:
        return float(cell)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        if isinstance(cell, bytes):
            return cell.decode(errors="replace")
        raise FormError(
            f"The model's `{name}` holds {kind_of(cell)}. Return numbers or text, one by one or in "
            "lists."
        ) from None
