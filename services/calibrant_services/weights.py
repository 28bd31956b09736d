"""weights.csv: a row for each of the sample's, as it is stored and handed out."""

import codecs
import csv
import io
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.reweighting.survey import Survey
from calibrant_services.views import csv_cell

_OWN = ("row", "weight", "weight_before")
_BYTES_A_PIECE, _ROWS_A_PIECE = 100_000, 5000


def _texts(values: Floats) -> Iterator[str]:
    """Many rows have the same weight, as a rule, and spelling one out is slow."""
    distinct, places = np.unique(values, return_inverse=True)
    return iter(np.array(list(map(repr, distinct.tolist())), object)[places])


def packed_weights(survey: Survey, weights: Floats) -> bytes:
    sample, ids = survey.sample, survey.spec.sample.id
    header = [_OWN[0], *(f"id.{name}" if name in _OWN else name for name in ids), *_OWN[1:]]
    labels = (map(csv_cell, sample.columns.texts(name)) for name in ids)
    rows = zip(
        range(1, sample.size + 1), *labels, _texts(weights), _texts(sample.given), strict=True
    )
    packer, pieces = zlib.compressobj(1), []
    batch: Sequence[Iterable[object]] = [map(csv_cell, header)]
    while batch:
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(batch)
        pieces.append(packer.compress(text.getvalue().encode(errors="replace")))
        batch = list(islice(rows, _ROWS_A_PIECE))
    return b"".join(pieces) + packer.flush()


def unpacked_weights(data: bytes) -> Iterator[str]:
    unpacker = zlib.decompressobj()
    pieces = (
        unpacker.decompress(data[at : at + _BYTES_A_PIECE])
        for at in range(0, len(data), _BYTES_A_PIECE)
    )
    return codecs.iterdecode(pieces, "utf-8")
