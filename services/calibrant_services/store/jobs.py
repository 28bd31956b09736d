"""Jobs, and the changes that users make to them."""

import re
import secrets
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from calibrant_core.errors import ConflictError, NotFoundError
from calibrant_services.store.database import Database
from calibrant_services.store.schema import batches, job_runs, jobs

Job = Mapping[Any, Any]
ACTIVE = ("queued", "running")
_LARGE = ("spec", "state", "history", "findings")
_SUMMARY = [column for column in jobs.c if column.name not in _LARGE]
_UNLEASED = {"lease_owner": None, "lease_until": None, "lease_epoch": jobs.c.lease_epoch + 1}


def ended(database: Database, status: str, stop_reason: str | None) -> dict[str, Any]:
    """The changes that end a job. The new epoch shuts out whoever held it."""
    changes = {"status": status, "stop_reason": stop_reason, "finished": database.now}
    return changes | _UNLEASED | {"note": None}


class Jobs:
    def __init__(self, database: Database):
        self._database = database

    def add(self, fields: Mapping[str, Any]) -> str:
        """The new job's id, or that of the job that already has the idempotency key."""
        row = {"id": secrets.token_hex(6), "status": "queued", "created": self._database.now}
        insert = self._database.insert(jobs).values(row | dict(fields))
        once = insert.on_conflict_do_nothing(index_elements=["idempotency_key"])
        with self._database.writing() as connection:
            if job_id := connection.scalar(once.returning(jobs.c.id)):
                return str(job_id)
            same_key = jobs.c.idempotency_key == fields["idempotency_key"]
            first = connection.execute(sa.select(jobs.c.id, jobs.c.identity).where(same_key)).one()
        if first.identity != fields["identity"]:
            problem = f"this key was used for a different job, {first.id}. Use a new key."
            raise ConflictError(problem, field="Idempotency-Key")
        return str(first.id)

    def get(self, job_id: str, whole: bool = False) -> Job:
        with self._database.reading() as connection:
            return _find(connection, sa.select(*(jobs.c if whole else _SUMMARY)), job_id)

    def page(self, limit: int, offset: int = 0, status: str | None = None) -> tuple[list[Job], int]:
        """The newest first, and how many there are in all."""
        wanted = jobs.c.status == status if status else sa.true()
        query = sa.select(*_SUMMARY).where(wanted).order_by(jobs.c.created.desc(), jobs.c.id)
        with self._database.reading() as connection:
            total = connection.scalar(sa.select(sa.func.count()).select_from(jobs).where(wanted))
            rows = connection.execute(query.limit(limit).offset(offset)).mappings()
            return list(rows), total or 0

    def interrupted(self, identity: str) -> str | None:
        """The id of a job with this spec and these files that its command left unfinished."""
        same = sa.select(jobs.c.id).where(jobs.c.identity == identity, jobs.c.attached)
        query = same.where(jobs.c.status == "cancelled", jobs.c.stop_reason == "interrupted")
        with self._database.reading() as connection:
            job_id: str | None = connection.scalar(query.order_by(jobs.c.created.desc()).limit(1))
        return job_id

    def namesake(self, job: Job) -> Job | None:
        """The latest earlier job with the same name that ran its model."""
        earlier = (jobs.c.name == job["name"], jobs.c.created < job["created"], jobs.c.executed > 0)
        query = sa.select(*_SUMMARY).where(*earlier).order_by(jobs.c.created.desc()).limit(1)
        with self._database.reading() as connection:
            return connection.execute(query).mappings().first()

    def latest_fit(self, name: str) -> str | None:
        """The id of the latest job of this name that succeeded in estimating something."""
        fits = (jobs.c.name == name, jobs.c.status == "succeeded", jobs.c.method != "predict")
        query = sa.select(jobs.c.id).where(*fits).order_by(jobs.c.finished.desc()).limit(1)
        with self._database.reading() as connection:
            job_id: str | None = connection.scalar(query)
        return job_id

    def cancel(self, job_id: str, reason: str = "cancelled") -> None:
        with self._database.writing() as connection:
            job = _find(connection, sa.select(*_SUMMARY).with_for_update(), job_id)
            if job["status"] in ACTIVE:
                _change(connection, job_id, ended(self._database, "cancelled", reason))
            elif job["status"] != "cancelled":
                raise ConflictError(f"Job {job_id} has already {job['status']}.")

    def resume(
        self, job_id: str, attached: bool, runs: int | None = None, retry_failed: bool = False
    ) -> None:
        with self._database.writing() as connection:
            job = _find(connection, sa.select(jobs).with_for_update(), job_id)
            if job["status"] in ACTIVE:
                raise ConflictError(f"Job {job_id} is still {job['status']}. Cancel it, or wait.")
            changes: dict[str, Any] = {"status": "queued", "attached": attached}
            changes |= dict.fromkeys(("finished", "stop_reason", "error"))
            if job["stop_reason"] == "budget_time":
                changes["seconds"] = 0
            if runs is not None:
                changes |= _with_budget(job, runs)
            if retry_failed or (job["status"] == "failed" and job["best"] is None):
                failed = (job_runs.c.job_id == job_id, job_runs.c.failure.is_not(None))
                connection.execute(sa.delete(job_runs).where(*failed))
                # Without its failures the search may take another path.
                connection.execute(sa.delete(batches).where(batches.c.job_id == job_id))
            _change(connection, job_id, changes | _UNLEASED | {"lease_until": self._database.now})

    def delete(self, job_id: str) -> None:
        """Remove a job. Its successful runs stay in the cache, for other jobs."""
        with self._database.writing() as connection:
            job = _find(connection, sa.select(*_SUMMARY).with_for_update(), job_id)
            if job["status"] in ACTIVE:
                raise ConflictError(f"Job {job_id} is still {job['status']}. Cancel it first.")
            for table in (job_runs, batches):
                connection.execute(sa.delete(table).where(table.c.job_id == job_id))
            connection.execute(sa.delete(jobs).where(jobs.c.id == job_id))


def _find(connection: sa.Connection, query: sa.Select[*tuple[Any, ...]], job_id: str) -> Job:
    job = None
    if re.fullmatch(r"[0-9a-f]+", job_id):
        job = connection.execute(query.where(jobs.c.id == job_id)).mappings().first()
    if job is None:
        raise NotFoundError(f"There is no job {job_id[:40]!r}. `calibrant jobs` lists them.")
    return job


def _change(connection: sa.Connection, job_id: str, changes: Mapping[str, Any]) -> None:
    connection.execute(sa.update(jobs).where(jobs.c.id == job_id).values(dict(changes)))


def _with_budget(job: Job, runs: int) -> dict[str, Any]:
    used = job["executed"] + job["cached"]
    if runs < used:
        raise ConflictError(
            f"the job has already used {used:,} runs, and {runs:,} would be its whole new "
            f"budget. For {runs:,} more, ask for {used + runs}.",
            field="runs",
        )
    budget = (job["spec"].get("budget") or {}) | {"runs": runs}
    return {"spec": job["spec"] | {"budget": budget}, "budget_runs": runs}
