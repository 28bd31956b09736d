"""Packed folders, by digest. They are in the database so that no part needs a shared disk."""

import sqlalchemy as sa

from calibrant_core.errors import NotFoundError
from calibrant_core.formats.bundles import digest_of
from calibrant_services.store.database import Database
from calibrant_services.store.schema import bundles, jobs

BUNDLES_OF_A_JOB = (jobs.c.model_bundle, jobs.c.data_bundle, jobs.c.upload)


class Bundles:
    def __init__(self, database: Database):
        self._database = database

    def has(self, digest: str, owner: str | None = None) -> bool:
        """With `owner`, only if that token has uploaded it, or has a job that is made of it."""
        query = sa.select(1).where(bundles.c.digest == digest)
        if owner is not None:
            named = (column == digest for column in BUNDLES_OF_A_JOB)
            own_job = sa.exists().where(jobs.c.owner == owner, sa.or_(*named))
            query = query.where((bundles.c.owner == owner) | own_job)
        with self._database.reading() as connection:
            return bool(connection.scalar(query))

    def upload(self, data: bytes, owner: str | None = None) -> str:
        digest = digest_of(data)
        with self._database.writing() as connection:
            self.put_within(connection, digest, data)
            changes = {"created": self._database.now, "uploaded": True, "owner": owner}
            connection.execute(sa.update(bundles).where(bundles.c.digest == digest).values(changes))
        return digest

    def put_within(self, connection: sa.Connection, digest: str, data: bytes) -> None:
        if not connection.scalar(sa.select(1).where(bundles.c.digest == digest)):
            row = {"digest": digest, "data": data, "created": self._database.now, "uploaded": False}
            connection.execute(self._database.insert(bundles).values(row).on_conflict_do_nothing())

    def get(self, digest: str) -> bytes:
        with self._database.reading() as connection:
            data = connection.scalar(sa.select(bundles.c.data).where(bundles.c.digest == digest))
        if data is None:
            raise not_uploaded(digest)
        return bytes(data)


def not_uploaded(digest: str) -> NotFoundError:
    return NotFoundError(f"there is no bundle {digest}. Upload it first.", field="bundle")
