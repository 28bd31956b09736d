"""Everything that is kept, on SQLite or on Postgres."""

from typing import Self

import sqlalchemy as sa

from calibrant_services.store.bundles import Bundles
from calibrant_services.store.caches import Caches
from calibrant_services.store.database import Database, StoreUnavailableError
from calibrant_services.store.jobs import Jobs
from calibrant_services.store.leases import Leases
from calibrant_services.store.runs import Runs


class Store:
    """Opening one brings its schema up to date."""

    def __init__(self, url: str):
        self.database = database = Database(url)
        try:
            database.upgrade()
        except BaseException:
            self.close()
            raise
        self.bundles = Bundles(database)
        self.caches = Caches(database)
        self.jobs = Jobs(database)
        self.leases = Leases(database)
        self.runs = Runs(database)

    def healthy(self) -> bool:
        try:
            with self.database.reading() as connection:
                return connection.scalar(sa.select(1)) == 1
        except StoreUnavailableError:
            return False

    def close(self) -> None:
        self.database.engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
