"""Runs: their outputs, which jobs share, and each job's own record of them."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import sqlalchemy as sa

from calibrant_services.store.database import Database
from calibrant_services.store.database.bulk import insert_rows, rows_with_keys, within_bytes
from calibrant_services.store.leases import Lease, LeaseLostError
from calibrant_services.store.schema import batches, job_runs, runs

_PLAIN_COLUMNS = itemgetter(*job_runs.c.keys()[2:-1])
_ROWS_A_PAGE = 5000


class StoredRun(NamedTuple):
    cache_id: str
    seconds: float
    outputs: bytes
    worker: str | None = None
    """Formats before 0004 did not record it."""


@dataclass
class Entries:
    """What a job has to write, all in one transaction."""

    outputs: dict[bytes, StoredRun] = field(default_factory=dict)
    runs: dict[int, dict[str, Any]] = field(default_factory=dict)
    digests: dict[int, bytes] = field(default_factory=dict)
    job: dict[str, Any] = field(default_factory=dict)


def _job_run(job_id: str, number: int, run: Mapping[str, Any]) -> tuple[Any, ...]:
    return job_id, number, *_PLAIN_COLUMNS(run), run["failure"] and json.dumps(run["failure"])


class Runs:
    def __init__(self, database: Database):
        self._database = database

    def sizes(self, keys: Sequence[bytes]) -> dict[bytes, int]:
        """Of the outputs of those that are stored."""
        return dict(self._with_keys(keys, "length(outputs)"))

    def lookup(self, keys: Sequence[bytes]) -> dict[bytes, StoredRun]:
        """All at once. `read_each` is for many."""
        rows = self._with_keys(keys, "cache_id, seconds, outputs, worker")
        return {key: StoredRun(*rest) for key, *rest in rows}

    def _with_keys(self, keys: Sequence[bytes], columns: str) -> list[Any]:
        if not keys:
            return []
        with self._database.reading() as connection:
            return rows_with_keys(connection, runs, keys, columns)

    def write(self, lease: Lease, entries: Entries) -> None:
        """Outputs are kept even when the lease is lost: they are right whoever holds the job."""
        lost = None
        with self._database.writing() as connection:
            if entries.outputs:  # in key order, so that two jobs cannot deadlock
                insert_rows(
                    connection, runs, [(k, *entries.outputs[k]) for k in sorted(entries.outputs)]
                )
            try:
                lease.write(connection, entries.job)
            except LeaseLostError as error:
                lost = error
            if entries.runs and not lost:
                rows = [_job_run(lease.job_id, number, run) for number, run in entries.runs.items()]
                insert_rows(connection, job_runs, rows, replace=True)
            if entries.digests and not lost:
                insert_rows(
                    connection, batches, [(lease.job_id, *d) for d in entries.digests.items()]
                )
        if lost:
            raise lost

    def forget(self, lease: Lease, runs_after: int, digests: bool, job: Mapping[str, Any]) -> None:
        """Drop the end of a job's record, which its search no longer leads to."""
        with self._database.writing() as connection:
            lease.write(connection, job)
            later = (job_runs.c.job_id == lease.job_id, job_runs.c.number > runs_after)
            connection.execute(sa.delete(job_runs).where(*later))
            if digests:
                connection.execute(sa.delete(batches).where(batches.c.job_id == lease.job_id))

    def digests(self, job_id: str) -> dict[int, bytes]:
        query = sa.select(batches.c.number, batches.c.digest).where(batches.c.job_id == job_id)
        with self._database.reading() as connection:
            return {number: digest for number, digest in connection.execute(query)}  # noqa: C416

    def page(
        self, job_id: str, after: int, limit: int, columns: Sequence[str] = (), failed: bool = False
    ) -> list[Mapping[Any, Any]]:
        """The job's runs whose numbers follow `after`."""
        query = sa.select(*(job_runs.c[name] for name in columns or job_runs.c.keys()))
        query = query.where(job_runs.c.job_id == job_id, job_runs.c.number > after)
        if failed:
            query = query.where(job_runs.c.failure.is_not(None))
        with self._database.reading() as connection:
            return list(
                connection.execute(query.order_by(job_runs.c.number).limit(limit)).mappings()
            )

    def numbered(self, job_id: str, numbers: Collection[int]) -> list[Mapping[Any, Any]]:
        query = sa.select(job_runs).where(
            job_runs.c.job_id == job_id, job_runs.c.number.in_(numbers)
        )
        with self._database.reading() as connection:
            return list(connection.execute(query.order_by(job_runs.c.number)).mappings())

    def first_and_last_failed(self, job_id: str, each: int) -> list[Mapping[Any, Any]]:
        failed = (job_runs.c.job_id == job_id, job_runs.c.failure.is_not(None))
        found: dict[int, Mapping[Any, Any]] = {}
        with self._database.reading() as connection:
            for order in (job_runs.c.number.asc(), job_runs.c.number.desc()):
                rows = connection.execute(
                    sa.select(job_runs).where(*failed).order_by(order).limit(each)
                )
                found |= {row["number"]: row for row in rows.mappings()}
                if len(found) < each:
                    break
        return [found[number] for number in sorted(found)]

    def each(self, job_id: str, columns: Sequence[str] = ()) -> Iterator[Mapping[Any, Any]]:
        after = 0
        while rows := self.page(job_id, after, _ROWS_A_PAGE, columns):
            yield from rows
            after = rows[-1]["number"]


def read_each(stored: Runs, keys: Sequence[bytes]) -> Iterator[StoredRun | None]:
    """In the order of the keys, with only a few megabytes in memory at a time."""
    sizes = stored.sizes(keys)
    for some in within_bytes(keys, lambda key: sizes.get(key, 0)):
        yield from map(stored.lookup([key for key in some if key in sizes]).get, some)
