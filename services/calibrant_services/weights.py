"""weights.csv: a row for each of the sample's, as it is stored and handed out."""

import codecs
import zlib
from collections.abc import Iterator
from itertools import chain

from calibrant_core.arrays import Floats
from calibrant_core.reweighting.survey import Survey
from calibrant_services.views import csv_lines

_OWN = ("row", "weight", "weight_before")
_BYTES_A_PIECE = 100_000


def packed_weights(survey: Survey, weights: Floats) -> bytes:
    sample, ids = survey.sample, survey.spec.sample.id
    header = [_OWN[0], *(f"id.{name}" if name in _OWN else name for name in ids), *_OWN[1:]]
    columns = (
        range(1, sample.size + 1),
        *map(sample.columns.texts, ids),
        weights.tolist(),
        sample.given.tolist(),
    )
    packer = zlib.compressobj(1)
    pieces = chain(csv_lines([header]), csv_lines(zip(*columns, strict=True)))
    return (
        b"".join(packer.compress(piece.encode(errors="replace")) for piece in pieces)
        + packer.flush()
    )


def unpacked_weights(data: bytes) -> Iterator[str]:
    unpacker = zlib.decompressobj()
    pieces = (
        unpacker.decompress(data[at : at + _BYTES_A_PIECE])
        for at in range(0, len(data), _BYTES_A_PIECE)
    )
    return codecs.iterdecode(pieces, "utf-8")
