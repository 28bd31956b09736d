"""Caches: each holds one model's runs, under one state of what it loads from outside."""

import hashlib
import secrets
from dataclasses import dataclass

import sqlalchemy as sa

from calibrant_services.store.database import Database
from calibrant_services.store.schema import caches

_COLUMNS = (caches.c.id, caches.c.dependencies, caches.c.versions)


@dataclass(frozen=True)
class Cache:
    id: str
    dependencies: dict[str, str]
    versions: dict[str, str]


class Caches:
    def __init__(self, database: Database):
        self._database = database

    def get(self, cache_id: str) -> Cache:
        with self._database.reading() as connection:
            row = connection.execute(sa.select(*_COLUMNS).where(caches.c.id == cache_id)).one()
        return Cache(*row)

    def shared(self, fingerprint: str, most: int = 8) -> list[Cache]:
        """The model's caches that any job may use, the newest first."""
        query = sa.select(*_COLUMNS).where(caches.c.fingerprint == fingerprint, caches.c.shared)
        with self._database.reading() as connection:
            rows = connection.execute(query.order_by(caches.c.created.desc()).limit(most))
            return [Cache(*row) for row in rows]

    def create(self, fingerprint: str, shared: bool) -> Cache:
        """Jobs that start together with the same model get the same shared cache."""
        with self._database.writing() as connection:
            used = sa.or_(~caches.c.shared, sa.cast(caches.c.dependencies, sa.Text) != "{}")
            same_model = sa.select(sa.func.count()).where(caches.c.fingerprint == fingerprint, used)
            generation = connection.scalar(same_model) if shared else secrets.token_hex()
            cache_id = hashlib.sha256(f"{fingerprint}/{generation}".encode()).hexdigest()[:16]
            insert = self._database.insert(caches).values(
                id=cache_id,
                fingerprint=fingerprint,
                shared=shared,
                created=self._database.now,
                dependencies={},
                versions={},
            )
            connection.execute(insert.on_conflict_do_nothing())
        return self.get(cache_id)

    def retire(self, cache_id: str) -> None:
        """Keep its runs for the jobs that have them, and give them to no other."""
        with self._database.writing() as connection:
            connection.execute(
                sa.update(caches).where(caches.c.id == cache_id).values(shared=False)
            )

    def learn(self, cache_id: str, dependencies: dict[str, str], versions: dict[str, str]) -> Cache:
        """Add dependencies. One already known in another state retires the cache."""
        this = caches.c.id == cache_id
        with self._database.writing() as connection:
            row = connection.execute(sa.select(*_COLUMNS).where(this).with_for_update()).one()
            cache = Cache(cache_id, dependencies | row.dependencies, versions | row.versions)
            agrees = dependencies.items() <= cache.dependencies.items()
            changes = {"dependencies": cache.dependencies, "versions": cache.versions}
            update = sa.update(caches).where(this).values(changes)
            connection.execute(update if agrees else update.values(shared=False))
        return cache
