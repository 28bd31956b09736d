"""A job's tables that are too large for its result, such as weights."""

import codecs
import zlib
from collections.abc import Iterable, Iterator

import sqlalchemy as sa

from calibrant_services.store.database import Database
from calibrant_services.store.schema import artifacts

_BYTES_A_PIECE = 100_000


def packed(pieces: Iterable[str]) -> bytes:
    packer = zlib.compressobj(1)
    return b"".join(packer.compress(p.encode(errors="replace")) for p in pieces) + packer.flush()


class Artifacts:
    def __init__(self, database: Database):
        self._database = database

    def read(self, job_id: str, name: str) -> Iterator[str]:
        query = sa.select(artifacts.c.data).filter_by(job_id=job_id, name=name)
        with self._database.reading() as connection:
            data, unpacker = connection.execute(query).scalar_one(), zlib.decompressobj()
        pieces = (data[at : at + _BYTES_A_PIECE] for at in range(0, len(data), _BYTES_A_PIECE))
        return codecs.iterdecode(map(unpacker.decompress, pieces), "utf-8")
