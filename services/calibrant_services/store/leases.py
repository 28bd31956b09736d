"""Who holds which job. Every write names the lease's epoch, so a former holder cannot write."""

import os
import secrets
import socket
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from calibrant_services.store.database import Database
from calibrant_services.store.jobs import ACTIVE, ended
from calibrant_services.store.schema import jobs

_UNCLAIMED_SECONDS = 60


class LeaseLostError(Exception):
    """The job was cancelled, or another coordinator has it now."""


@dataclass(frozen=True)
class Lease:
    job_id: str
    epoch: int

    @property
    def held(self) -> sa.ColumnElement[bool]:
        return sa.and_(jobs.c.id == self.job_id, jobs.c.lease_epoch == self.epoch)

    def write(self, connection: sa.Connection, changes: Mapping[str, Any]) -> None:
        changes = dict(changes) or {"lease_epoch": self.epoch}
        if not connection.execute(sa.update(jobs).where(self.held), changes).rowcount:
            raise LeaseLostError


def new_owner() -> str:
    return f"{_process_space()}/{os.getpid()}/{secrets.token_hex(4)}"


def _process_space() -> str:
    """The same only for processes that can see each other's ids."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()}:{os.stat(namespace).st_ino if os.path.exists(namespace) else 0}"


def _has_died(owner: str | None) -> bool:
    """Lets a restart on the same machine take its jobs back without waiting for the lease."""
    if not owner or os.name != "posix" or not owner.startswith(f"{_process_space()}/"):
        return False
    try:
        os.kill(int(owner.split("/")[-2]), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


class Leases:
    def __init__(self, database: Database):
        self._database = database

    def _unheld(self, *conditions: sa.ColumnElement[bool], queued_for: float) -> list[Lease]:
        now = self._database.now
        waited = now - sa.func.coalesce(jobs.c.lease_until, jobs.c.created)
        free = sa.case((jobs.c.lease_owner.is_(None), waited >= queued_for), else_=waited > 0)
        query = sa.select(jobs.c.id, jobs.c.lease_epoch, jobs.c.lease_owner, free)
        query = query.where(jobs.c.status.in_(ACTIVE), *conditions).order_by(jobs.c.created)
        with self._database.reading() as connection:
            rows = connection.execute(query).all()
        return [Lease(job, epoch) for job, epoch, owner, free in rows if free or _has_died(owner)]

    def claim(self, owner: str, seconds: float, most: int, only: str | None = None) -> list[Lease]:
        """Take up to `most` of the servers' jobs that nobody holds, or `only` one attached job."""
        now = self._database.now
        wanted = jobs.c.id == only if only else ~jobs.c.attached
        claimed = []
        for stale in self._unheld(wanted, queued_for=-1e9)[:most]:
            update = sa.update(jobs).where(stale.held)
            update = update.values(
                status="running",
                started=sa.func.coalesce(jobs.c.started, now),
                lease_owner=owner,
                lease_until=now + seconds,
                lease_epoch=stale.epoch + 1,
            )
            with self._database.writing() as connection:
                if connection.execute(update).rowcount:
                    claimed.append(Lease(stale.job_id, stale.epoch + 1))
        return claimed

    def renew(self, leases: Collection[Lease], seconds: float) -> set[Lease]:
        """Extend the leases, and return those that are still held."""
        if not leases:
            return set()
        update = sa.update(jobs).where(sa.or_(*(lease.held for lease in leases)))
        update = update.values(lease_until=self._database.now + seconds)
        with self._database.writing() as connection:
            rows = connection.execute(update.returning(jobs.c.id, jobs.c.lease_epoch))
            return {Lease(*row) for row in rows}

    def _change(self, lease: Lease, changes: Mapping[str, Any]) -> None:
        with self._database.writing() as connection:
            connection.execute(sa.update(jobs).where(lease.held).values(dict(changes)))

    def release(self, lease: Lease) -> None:
        """Hand the job back, for any coordinator to go on with."""
        changes = {"status": "queued", "lease_owner": None, "lease_epoch": lease.epoch + 1}
        self._change(lease, changes | {"note": None})

    def finish(self, lease: Lease, status: str, reason: str | None, **fields: Any) -> None:
        self._change(lease, ended(self._database, status, reason) | fields)

    def mark_interrupted(self) -> None:
        """End the attached jobs whose command was killed."""
        for lease in self._unheld(jobs.c.attached, queued_for=_UNCLAIMED_SECONDS):
            self.finish(lease, "cancelled", "interrupted")
