"""Who holds which job. Every write names the lease's epoch, so a former holder cannot write."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from calibrant_services.store.database import Database
from calibrant_services.store.jobs import ACTIVE, ended
from calibrant_services.store.schema import artifacts, jobs
from calibrant_workers.process_names import has_died, lives_beside_us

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


class Leases:
    def __init__(self, database: Database):
        self._database = database

    def _active(self, wanted: sa.ColumnElement[bool], queued_for: float) -> list[Any]:
        """The oldest first. `free` is true of those whose lease has lapsed, or who have none."""
        waited = self._database.now - sa.func.coalesce(jobs.c.lease_until, jobs.c.created)
        free = sa.case((jobs.c.lease_owner.is_(None), waited >= queued_for), else_=waited > 0)
        names = ("id", "lease_epoch", "lease_owner", "owner", "priority")
        query = sa.select(*(jobs.c[name] for name in names), free.label("free"))
        query = query.where(jobs.c.status.in_(ACTIVE), wanted).order_by(jobs.c.created)
        with self._database.reading() as connection:
            return list(connection.execute(query))

    def claim(
        self,
        holder: str,
        seconds: float,
        most: int,
        only: str | None = None,
        peers: Mapping[str, int] | None = None,
        remote: bool = False,
    ) -> list[Lease]:
        """Take up to `most` of the servers' jobs that nobody holds, or `only` one attached job.

        `peers` are the other coordinators, with the most jobs that each runs. They are left
        their share. A holder whose workers are not `remote` gets no job that was meant for such.
        """
        served = ~jobs.c.attached if remote else ~(jobs.c.attached | jobs.c.remote)
        rows = self._active(jobs.c.id == only if only else served, queued_for=-1e9)
        dead = {name for name in {row.lease_owner for row in rows} if has_died(name)}
        free = [row for row in rows if row.free or row.lease_owner in dead]
        held = [row for row in rows if not (row.free or row.lease_owner in dead)]
        loads, running = Counter(r.lease_owner for r in held), Counter(r.owner for r in held)
        sharing = [holder, *(name for name, room in (peers or {}).items() if loads[name] < room)]
        share = -(-(len(free) + sum(loads[name] for name in sharing)) // len(sharing))
        if any(row.lease_owner for row in free):
            self._database.end_stalled_writers()
        claimed = []
        for _ in range(min(most, share - loads[holder], len(free))):
            row = min(free, key=lambda row: (-row.priority, running[row.owner]))
            free.remove(row)
            running[row.owner] += 1
            if lease := self._take(Lease(row.id, row.lease_epoch), holder, seconds):
                claimed.append(lease)
        return claimed

    def _take(self, stale: Lease, holder: str, seconds: float) -> Lease | None:
        now = self._database.now
        unlocked = sa.select(jobs.c.id).where(stale.held).with_for_update(skip_locked=True)
        update = sa.update(jobs).where(stale.held, jobs.c.id.in_(unlocked))
        update = update.values(
            status="running",
            started=sa.func.coalesce(jobs.c.started, now),
            lease_owner=holder,
            lease_until=now + seconds,
            lease_epoch=stale.epoch + 1,
        )
        with self._database.writing() as connection:
            taken = connection.execute(update).rowcount
        return Lease(stale.job_id, stale.epoch + 1) if taken else None

    def renew(self, leases: Collection[Lease], seconds: float) -> dict[Lease, int]:
        """Extend the leases. Returns those that are still held, with their jobs' priorities."""
        if not leases:
            return {}
        pairs = [(lease.job_id, lease.epoch) for lease in leases]
        held = sa.tuple_(jobs.c.id, jobs.c.lease_epoch).in_(pairs)
        update = sa.update(jobs).where(held).values(lease_until=self._database.now + seconds)
        query = sa.select(jobs.c.id, jobs.c.lease_epoch, jobs.c.priority).where(held)
        with self._database.writing() as connection:
            connection.execute(update)
            rows = connection.execute(query)
            return {Lease(job_id, epoch): priority for job_id, epoch, priority in rows}

    def _change(self, lease: Lease, changes: Mapping[str, Any]) -> bool:
        with self._database.writing() as connection:
            update = sa.update(jobs).where(lease.held).values(dict(changes))
            return bool(connection.execute(update).rowcount)

    def release(self, lease: Lease) -> bool:
        """Hand the job back, for any coordinator to go on with. False if it was not held."""
        changes = {"status": "queued", "lease_owner": None, "lease_epoch": lease.epoch + 1}
        return self._change(lease, changes | {"note": None, "lease_until": self._database.now})

    def finish(self, lease: Lease, status: str, reason: str | None, **fields: Any) -> bool:
        return self._change(lease, ended(self._database, status, reason) | fields)

    def succeed(
        self, lease: Lease, reason: str | None, tables: Mapping[str, bytes], **fields: Any
    ) -> None:
        """The result and its artifacts replace any earlier ones together. `tables` are packed."""
        changes = ended(self._database, "succeeded", reason) | fields | {"earlier": None}
        with self._database.writing() as connection:
            if not connection.execute(sa.update(jobs).where(lease.held).values(changes)).rowcount:
                raise LeaseLostError
            connection.execute(sa.delete(artifacts).where(artifacts.c.job_id == lease.job_id))
            for name, data in tables.items():
                connection.execute(sa.insert(artifacts).values((lease.job_id, name, data)))

    def mark_interrupted(self) -> None:
        """End the attached jobs whose command was killed."""
        for row in self._active(jobs.c.attached, queued_for=_UNCLAIMED_SECONDS):
            if has_died(row.lease_owner) or (row.free and not lives_beside_us(row.lease_owner)):
                self.finish(Lease(row.id, row.lease_epoch), "cancelled", "interrupted")
