"""Jobs, and the changes that users make to them."""

import re
import secrets
from collections.abc import Collection, Mapping
from typing import Any

import sqlalchemy as sa

from calibrant_core import limits
from calibrant_core.errors import ConflictError, NotFoundError, QueueFullError
from calibrant_services.store.bundles import Bundles
from calibrant_services.store.database import Database
from calibrant_services.store.schema import artifacts, batches, job_runs, jobs

Job = Mapping[Any, Any]
ACTIVE = ("queued", "running")
_LARGE = ("spec", "history", "findings", "earlier")
_OF_A_RESULT = ("best", "history", "findings", "state", "executed", "cached", "failed")
_MOST_NAMESAKES = 1000
_SUMMARY = [column for column in jobs.c if column.name not in _LARGE]
_UNLEASED = {"lease_owner": None, "lease_until": None, "lease_epoch": jobs.c.lease_epoch + 1}


def ended(database: Database, status: str, stop_reason: str | None) -> dict[str, Any]:
    """The changes that end a job. The new epoch shuts out whoever held it."""
    changes = {"status": status, "stop_reason": stop_reason, "finished": database.now}
    return changes | _UNLEASED | {"note": None}


def finished(job: Job) -> Job | None:
    """A whole job as it was when it last succeeded. Resuming it does not take that away."""
    if job["status"] == "succeeded":
        return job
    return {**job, **job["earlier"]} if job["earlier"] else None


def channel_name(job: Job) -> str:
    """New with every `resume`, so that no run from before it is taken for a fresh one."""
    return f"{job['id']}.{job['resumes']}"


class Jobs:
    def __init__(self, database: Database):
        self._database = database

    def add(self, fields: Mapping[str, Any], files: Mapping[str, bytes] | None = None) -> str:
        """The new job's id, or that of the job that already has the idempotency key.

        `files` are its bundles, by digest.
        """
        row = {"id": secrets.token_hex(6), "status": "queued", "created": self._database.now}
        with self._database.intake() as connection:
            if key := fields.get("idempotency_key"):
                same = sa.select(jobs.c.id, jobs.c.identity).where(jobs.c.idempotency_key == key)
                if first := connection.execute(same).first():
                    if first.identity == fields["identity"]:
                        return str(first.id)
                    problem = f"this key was used for a different job, {first.id}. Use a new key."
                    raise ConflictError(problem, field="Idempotency-Key")
            _check_room(connection, fields.get("owner"))
            for digest, data in (files or {}).items():
                Bundles(self._database).put_within(connection, digest, data)
            connection.execute(sa.insert(jobs).values(row | dict(fields)))
        return str(row["id"])

    def among(self, ids: Collection[str]) -> list[Job]:
        with self._database.reading() as connection:
            query = sa.select(*_SUMMARY).where(jobs.c.id.in_(ids))
            return list(connection.execute(query).mappings())

    def totals(self) -> list[Job]:
        """For each pool and status: jobs, their runs, and the age of the oldest."""
        figures: list[Any] = [
            sa.func.sum(jobs.c[n]).label(n) for n in ("executed", "cached", "failed")
        ]
        oldest = (self._database.now - sa.func.min(jobs.c.created)).label("oldest")
        query = sa.select(jobs.c.pool, jobs.c.status, sa.func.count().label("jobs"), oldest)
        figures.append(sa.func.count(jobs.c.note).label("waiting"))
        with self._database.reading() as connection:
            query = query.add_columns(*figures).group_by(jobs.c.pool, jobs.c.status)
            return list(connection.execute(query).mappings())

    def get(self, job_id: str, whole: bool = False) -> Job:
        with self._database.reading() as connection:
            return _find(connection, sa.select(*(jobs.c if whole else _SUMMARY)), job_id)

    def keep_verdict(self, job: Job, code: str, text: str) -> None:
        """Unless the job has been resumed since."""
        same = (jobs.c.id == job["id"], jobs.c.lease_epoch == job["lease_epoch"])
        with self._database.writing() as connection:
            connection.execute(sa.update(jobs).where(*same).values(verdict=code, verdict_text=text))

    def without_a_verdict(self) -> list[Job]:
        """Of those that have ended."""
        query = sa.select(*_SUMMARY).where(jobs.c.verdict.is_(None), jobs.c.status.not_in(ACTIVE))
        with self._database.reading() as connection:
            return list(connection.execute(query).mappings())

    def page(
        self,
        limit: int,
        offset: int = 0,
        search: str | None = None,
        verdict: str | None = None,
        **equal: str | None,
    ) -> tuple[list[Job], int]:
        """The newest first, and how many there are in all. `search` is in the name or the id."""
        wanted = sa.and_(
            sa.true(), *(jobs.c[key] == value for key, value in equal.items() if value)
        )
        if verdict:
            wanted &= sa.func.coalesce(jobs.c.verdict, "not_done") == verdict
        if search:
            wanted &= jobs.c.name.icontains(search, autoescape=True) | (jobs.c.id == search)
        query = sa.select(*_SUMMARY).where(wanted).order_by(jobs.c.created.desc(), jobs.c.id)
        with self._database.reading() as connection:
            total = connection.scalar(sa.select(sa.func.count()).select_from(jobs).where(wanted))
            rows = connection.execute(query.limit(limit).offset(offset)).mappings()
            return list(rows), total or 0

    def distinct(self, column: str) -> list[str]:
        query = sa.select(jobs.c[column]).distinct().where(jobs.c[column].is_not(None))
        with self._database.reading() as connection:
            return sorted(connection.scalars(query.limit(500)))

    def interrupted(self, identity: str) -> str | None:
        """The id of a job with this spec and these files that its command left unfinished."""
        same = sa.select(jobs.c.id).where(jobs.c.identity == identity, jobs.c.attached)
        query = same.where(jobs.c.status == "cancelled", jobs.c.stop_reason == "interrupted")
        with self._database.reading() as connection:
            job_id: str | None = connection.scalar(query.order_by(jobs.c.created.desc()).limit(1))
        return job_id

    def namesake(self, job: Job) -> Job | None:
        """The latest earlier job with the same name and folder that ran its model."""
        same = (jobs.c[key].is_not_distinct_from(job[key]) for key in ("name", "origin", "owner"))
        earlier = (*same, jobs.c.created < job["created"], jobs.c.executed > 0)
        query = sa.select(*_SUMMARY).where(*earlier).order_by(jobs.c.created.desc()).limit(1)
        with self._database.reading() as connection:
            return connection.execute(query).mappings().first()

    def fits_named(self, name: str) -> list[Job]:
        """The jobs of this name that succeeded in estimating something, the latest first."""
        fitted = (jobs.c.status == "succeeded") & jobs.c.best.is_not(None)
        query = sa.select(*_SUMMARY, jobs.c.spec).where(jobs.c.name == name)
        query = query.where(fitted | jobs.c.earlier.is_not(None)).limit(_MOST_NAMESAKES)
        latest = sa.func.coalesce(jobs.c.finished, jobs.c.created).desc()
        with self._database.reading() as connection:
            return list(connection.execute(query.order_by(latest)).mappings())

    def cancel(self, job_id: str, reason: str = "cancelled") -> Job:
        with self._database.writing() as connection:
            job = _find(connection, sa.select(*_SUMMARY).with_for_update(), job_id)
            if job["status"] in ACTIVE:
                _change(connection, job_id, ended(self._database, "cancelled", reason))
            elif job["status"] != "cancelled":
                raise ConflictError(f"Job {job_id} has already {job['status']}.")
        return job

    def resume(
        self,
        job_id: str,
        attached: bool,
        runs: int | None = None,
        retry_failed: bool = False,
        remote: bool = False,
    ) -> None:
        with self._database.intake() as connection:
            job = _find(connection, sa.select(jobs).with_for_update(), job_id)
            if job["status"] in ACTIVE:
                raise ConflictError(f"Job {job_id} is still {job['status']}. Cancel it, or wait.")
            if not attached:
                _check_room(connection, job["owner"])
            changes: dict[str, Any] = {"status": "queued", "attached": attached}
            changes |= {"resumes": job["resumes"] + 1, "remote": remote}
            changes |= dict.fromkeys(
                ("finished", "stop_reason", "error", "verdict", "verdict_text")
            )
            if job["status"] == "succeeded":
                changes["earlier"] = {key: job[key] for key in _OF_A_RESULT}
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

    def set_priority(self, job_id: str, priority: int) -> None:
        with self._database.writing() as connection:
            _find(connection, sa.select(jobs.c.id), job_id)
            _change(connection, job_id, {"priority": priority})

    def delete(self, job_id: str) -> Job:
        """Remove a job's own record, and return what it was."""
        with self._database.writing() as connection:
            job = _find(connection, sa.select(*_SUMMARY).with_for_update(), job_id)
            if job["status"] in ACTIVE:
                raise ConflictError(f"Job {job_id} is still {job['status']}. Cancel it first.")
            for table in (job_runs, batches, artifacts):
                connection.execute(sa.delete(table).where(table.c.job_id == job_id))
            connection.execute(sa.delete(jobs).where(jobs.c.id == job_id))
        return job


def _check_room(connection: sa.Connection, owner: str | None) -> None:
    if owner is None:
        return
    unfinished = sa.select(sa.func.count()).where(jobs.c.owner == owner, jobs.c.status.in_(ACTIVE))
    if (connection.scalar(unfinished) or 0) >= (limit := limits.QUEUED_JOBS).value:
        raise QueueFullError(
            f"The token {owner} is at the limit of {limit.value:,} {limit.unit}. "
            f"Wait for one to end, cancel one, or raise {limit.setting}."
        )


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
