"""Connections and transactions, and all that differs between SQLite and Postgres."""

import contextlib
import sqlite3
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

import calibrant_migrations
from calibrant_core.addresses import without_password
from calibrant_core.errors import InputError, ServiceError

_SETTING = "CALIBRANT_DATABASE_URL"
_MIGRATION_LOCK = 0x63616C69
_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "lustre", "gpfs", "beegfs", "ceph", "afs", "fuse.")


class StoreUnavailableError(ServiceError):
    """The database did not answer. Trying again later may work."""


class Database:
    def __init__(self, url: str):
        self._shown = without_password(url)
        try:
            parsed = sa.make_url(url)
        except (sa.exc.ArgumentError, ValueError):
            parsed = sa.make_url("unknown://")
        self.is_sqlite = parsed.get_backend_name() == "sqlite"
        self._one_writer: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()
        if self.is_sqlite and parsed.database not in (None, "", ":memory:"):
            self.engine = _sqlite_engine(Path(url.partition(":///")[2]))
            self._one_writer = threading.Lock()  # fairer than SQLite's sleep and retry
            self.now = sa.literal_column("((julianday('now') - 2440587.5) * 86400)", sa.Double)
        elif parsed.get_backend_name() in ("postgres", "postgresql"):
            self.engine = sa.create_engine(
                parsed.set(drivername="postgresql+psycopg"),
                pool_pre_ping=True,
                pool_size=10,
                max_overflow=10,
                connect_args={"connect_timeout": 10},
            )
            self.now = sa.literal_column("date_part('epoch', clock_timestamp())", sa.Double)
        else:
            problem = "must begin with postgresql://, or with sqlite:/// and a file's path."
            raise InputError(problem, source=_SETTING)

    @contextlib.contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        try:
            with self.engine.connect() as connection:
                yield connection
        except (sa.exc.DatabaseError, sa.exc.InterfaceError, sa.exc.TimeoutError) as error:
            if isinstance(error, sa.exc.IntegrityError | sa.exc.DataError):
                raise
            cause = str(getattr(error, "orig", error)).strip().splitlines()[0]
            raise StoreUnavailableError(
                f"The database at {self._shown} cannot be used: {cause}. Check that it is "
                f"running and has room, or correct {_SETTING} or CALIBRANT_HOME."
            ) from None

    @contextlib.contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        with self._one_writer, self.reading() as connection:
            if self.is_sqlite:  # a read that turns into a write would fail at once, not wait
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    def insert(self, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def upgrade(self) -> None:
        known = calibrant_migrations.revisions()
        with self.reading() as connection:
            revision = _revision(connection)
        if revision and revision not in known:
            raise ServiceError(
                f"The database at {self._shown} has format {revision}, from a later release of "
                "Calibrant. Upgrade Calibrant to open it."
            )
        if revision != known[-1]:
            with self.writing() as connection:
                if not self.is_sqlite:
                    connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
                calibrant_migrations.upgrade(connection)


def _revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("calibrant_version"):
        return None
    revision: str | None = connection.scalar(sa.text("SELECT version_num FROM calibrant_version"))
    return revision


def _sqlite_engine(path: Path) -> sa.Engine:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        problem = f"the folder {path.parent} cannot be made ({error.strerror}). Choose another."
        raise InputError(problem, source="CALIBRANT_HOME") from None
    # The write-ahead log needs shared memory, which network file systems lack.
    journal, sync = ("DELETE", "FULL") if on_network_disk(path) else ("WAL", "NORMAL")

    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(path, 60, isolation_level=None, check_same_thread=False)
        for tries_left in reversed(range(100)):
            try:
                connection.execute(f"PRAGMA journal_mode = {journal}")
                break
            except sqlite3.DatabaseError as error:  # this one pragma does not wait for locks
                if not (tries_left and "locked" in str(error)):
                    connection.close()
                    raise
                time.sleep(0.05)
        connection.execute(f"PRAGMA synchronous = {sync}")
        return connection

    return sa.create_engine("sqlite://", creator=connect, poolclass=sa.QueuePool, max_overflow=-1)


def on_network_disk(path: Path, mounts: Path = Path("/proc/mounts")) -> bool:
    try:
        table = [line.split()[1:3] for line in mounts.read_text().splitlines()]
    except (OSError, ValueError):
        return False
    above = [(len(at), kind) for at, kind in table if path.resolve().is_relative_to(at)]
    return bool(above) and max(above)[1].startswith(_NETWORK_FILE_SYSTEMS)
