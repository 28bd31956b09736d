"""A reweighting's sample from a data frame, and its weights as an array."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from calibrant_core.errors import InputError

if TYPE_CHECKING:
    from calibrant_core.arrays import Floats

SAMPLE_FILE = "calibrant-sample.csv"


def as_csv(data: Any) -> bytes:
    """Of a data frame, or a mapping from names to columns."""
    if not hasattr(data, "items") or isinstance(data, str):
        raise InputError(
            "must be a data frame, or a mapping from names to columns.", field="sample.data"
        )
    columns = {name: _cells(name, column) for name, column in data.items()}
    if len({len(cells) for cells in columns.values()}) != 1:
        raise InputError("the columns must be equally long.", field="sample.data")
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        [columns, *zip(*columns.values(), strict=True)]
    )
    return text.getvalue().encode(errors="replace")


def _cells(name: object, column: Any) -> list[Any]:
    if isinstance(column, str | Mapping) or not isinstance(column, Iterable):
        raise InputError(f"`{name}` is not a column of values.", field="sample.data")
    return list(column.tolist() if hasattr(column, "tolist") else column)


def weights_in(pieces: Iterable[str]) -> "Floats":
    """From the text of weights.csv."""
    import numpy as np

    rows = csv.reader(io.StringIO("".join(pieces)))
    at = next(rows).index("weight")
    return np.array([float(row[at]) for row in rows])
