"""Transactions, and the upkeep that each database needs."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

import calibrant_migrations
from calibrant_core.errors import InputError, ServiceError
from calibrant_core.redaction import without_password
from calibrant_services.store.database.errors import SETTING, store_error
from calibrant_services.store.database.postgres import postgres_engine
from calibrant_services.store.database.sqlite import (
    copy_before_migrating,
    make_private,
    sqlite_engine,
)

_MIGRATION_LOCK, _INTAKE_LOCK = 0x63616C69, 0x63616C6A
_STALLED = "10s"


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
            self._file = Path(url.partition(":///")[2])
            self.engine = sqlite_engine(self._file)
            self._one_writer = threading.Lock()  # fairer than SQLite's sleep and retry
            self.now = sa.literal_column("((julianday('now') - 2440587.5) * 86400)", sa.Double)
        elif parsed.get_backend_name() in ("postgres", "postgresql"):
            self.engine = postgres_engine(parsed)
            self.now = sa.literal_column("date_part('epoch', clock_timestamp())", sa.Double)
        else:
            problem = "must begin with postgresql://, or with sqlite:/// and a file's path."
            raise InputError(problem, source=SETTING)

    @contextlib.contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        try:
            with self.engine.connect() as connection:
                yield connection
        except (sa.exc.DatabaseError, sa.exc.InterfaceError, sa.exc.TimeoutError) as error:
            if isinstance(error, sa.exc.IntegrityError):
                raise
            raise store_error(getattr(error, "orig", error), self._shown) from None

    @contextlib.contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        with self._one_writer, self.reading() as connection:
            if self.is_sqlite:  # a read that turns into a write would fail at once, not wait
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:  # so that a process which freezes does not keep its locks
                connection.exec_driver_sql(
                    f"SET LOCAL idle_in_transaction_session_timeout = '{_STALLED}'"
                )
            yield connection
            connection.commit()

    @contextlib.contextmanager
    def intake(self) -> Iterator[sa.Connection]:
        """A transaction that queues a job or removes what one could need. They take turns."""
        with self.writing() as connection:
            self._lock(connection, _INTAKE_LOCK)
            yield connection

    def _lock(self, connection: sa.Connection, number: int) -> None:
        if not self.is_sqlite:  # which has one writer anyway
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(number)))

    def clock(self) -> float:
        """Stored times are the database's, and may be compared with no other machine's."""
        with self.reading() as connection:
            return float(connection.scalar(sa.select(self.now)) or 0)

    def insert(self, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def end_stalled_writers(self) -> None:
        """Free the locks of a process that froze within a statement, which no timeout covers."""
        if not self.is_sqlite:
            with self.reading() as connection:
                connection.exec_driver_sql(
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
                    "WHERE datname = current_database() AND usename = current_user "
                    "AND application_name = current_setting('application_name') "
                    "AND backend_xid IS NOT NULL AND wait_event = 'ClientRead' "
                    f"AND state_change < now() - interval '{_STALLED}'"
                )

    def give_back_space(self, thoroughly: bool) -> None:
        """SQLite's file shrinks. Postgres makes the room free for new rows."""
        with self._one_writer, self.reading() as connection:
            if self.is_sqlite:
                raw: Any = connection.connection.driver_connection
                # A file from before auto_vacuum was set must be written anew, once.
                rewrite = thoroughly and not raw.execute("PRAGMA auto_vacuum").fetchone()[0]
                with contextlib.suppress(sqlite3.OperationalError):  # the pages are reused anyway
                    raw.executescript(
                        "PRAGMA auto_vacuum = INCREMENTAL; VACUUM"
                        if rewrite
                        else "PRAGMA incremental_vacuum"
                    )
                    raw.execute(f"PRAGMA wal_checkpoint({'TRUNCATE' if thoroughly else 'PASSIVE'})")
            elif thoroughly:
                connection.execution_options(isolation_level="AUTOCOMMIT")
                connection.exec_driver_sql("VACUUM runs, job_runs, batches, bundles")

    def upgrade(self) -> str | None:
        """The format that it had before, or None if it was empty."""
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
                self._lock(connection, _MIGRATION_LOCK)
                if self.is_sqlite:
                    self._protect_file(_revision(connection), known[-1])
                calibrant_migrations.upgrade(connection)
        return revision

    def _protect_file(self, revision: str | None, latest: str) -> None:
        """While no other process can write. One may have migrated it a moment ago."""
        make_private(self._file)
        if revision and revision != latest:
            with self.reading() as connection:
                raw: Any = connection.connection.driver_connection
                copy_before_migrating(raw, self._file, revision)


def _revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("calibrant_version"):
        return None
    revision: str | None = connection.scalar(sa.text("SELECT version_num FROM calibrant_version"))
    return revision
