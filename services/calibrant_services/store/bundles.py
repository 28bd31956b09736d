"""Packed folders, by digest. They are in the database so that no part needs a shared disk."""

import sqlalchemy as sa

from calibrant_core.archives import digest_of
from calibrant_core.errors import NotFoundError
from calibrant_services.store.database import Database
from calibrant_services.store.schema import bundles


class Bundles:
    def __init__(self, database: Database):
        self._database = database

    def has(self, digest: str) -> bool:
        with self._database.reading() as connection:
            return bool(connection.scalar(sa.select(1).where(bundles.c.digest == digest)))

    def put(self, data: bytes) -> str:
        digest = digest_of(data)
        if not self.has(digest):
            row = {"digest": digest, "data": data, "created": self._database.now}
            with self._database.writing() as connection:
                insert = self._database.insert(bundles).values(row)
                connection.execute(insert.on_conflict_do_nothing())
        return digest

    def get(self, digest: str) -> bytes:
        with self._database.reading() as connection:
            data = connection.scalar(sa.select(bundles.c.data).where(bundles.c.digest == digest))
        if data is None:
            raise NotFoundError(f"there is no bundle {digest}. Upload it first.", field="bundle")
        return bytes(data)
