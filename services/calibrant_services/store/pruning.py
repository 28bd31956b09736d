"""Removes stored outputs and bundles, and never one that a job still needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from calibrant_services.store.bundles import BUNDLES_OF_A_JOB
from calibrant_services.store.database import Database
from calibrant_services.store.jobs import ACTIVE, Job
from calibrant_services.store.schema import bundles, caches, job_runs, jobs, runs

_RUNS_A_TRANSACTION = 500
_UPLOAD_SECONDS = 3600
"""How long an upload is kept for the job that is about to name it."""

Condition = sa.ColumnElement[bool]


class Amount(NamedTuple):
    number: int = 0
    bytes: int = 0


def _amount(sizes: Sequence[int]) -> Amount:
    return Amount(len(sizes), sum(sizes))


class Pruning:
    def __init__(self, database: Database):
        self._database = database

    def held(self) -> dict[str, Amount]:
        with self._database.reading() as connection:
            return {
                column.table.name: Amount(*(int(figure or 0) for figure in row))
                for column in (runs.c.outputs, bundles.c.data)
                for row in connection.execute(
                    sa.select(sa.func.count(), sa.func.sum(sa.func.length(column)))
                )
            }

    def prune(self, older_than: float | None, dry_run: bool) -> dict[str, Amount]:
        """What no job has, and the outputs that only jobs which ended long ago have."""
        aged = bundles.c.created < self._database.now - min(older_than or 1e99, _UPLOAD_SECONDS)
        removed = {
            "runs": self._remove_runs(sa.true(), older_than, dry_run),
            "bundles": self._remove_bundles(~bundles.c.uploaded | aged, dry_run),
        }
        if not dry_run:
            self._database.give_back_space(thoroughly=True)
        return removed

    def after_deleting(self, job: Job) -> None:
        """What it leaves that no other job has, or could ever be served."""
        query = sa.select(caches.c.id).where(caches.c.fingerprint == job["fingerprint"])
        with self._database.reading() as connection:
            private = connection.scalars(query.where(~caches.c.shared)).all()
        if private:
            self._remove_runs(runs.c.cache_id.in_(private), None, dry_run=False)
        own = bundles.c.digest.in_([job[column.name] for column in BUNDLES_OF_A_JOB])
        uploads = sa.select(jobs.c.upload).where(jobs.c.upload.is_not(None))
        self._remove_bundles(own & bundles.c.digest.not_in(uploads), dry_run=False)
        self._database.give_back_space(thoroughly=False)

    def _remove_runs(self, among: Condition, older_than: float | None, dry_run: bool) -> Amount:
        # The caches' own rows stay: a new cache's id depends on how many there have been.
        with self._database.reading() as connection:
            began = connection.scalar(sa.select(self._database.now)) or 0
            # A job may be served a run a moment before it records that.
            at_work = jobs.c.status.in_(ACTIVE) | (jobs.c.finished >= began)
            models = sa.select(jobs.c.fingerprint).where(at_work)
            idle = runs.c.cache_id.not_in(
                sa.select(caches.c.id).where(caches.c.fingerprint.in_(models))
            )
            query = sa.select(runs.c.key, sa.func.length(runs.c.outputs))
            query = query.where(among, idle, self._unused(older_than and began - older_than))
            unused: list[Any] = list(connection.execute(query))
        if dry_run:
            return _amount([size for _, size in unused])
        sizes: list[int] = []
        for at in range(0, len(unused), _RUNS_A_TRANSACTION):
            some = runs.c.key.in_([key for key, _ in unused[at : at + _RUNS_A_TRANSACTION]])
            query_sizes = sa.select(sa.func.length(runs.c.outputs)).where(some, idle)
            with self._database.intake() as connection:
                sizes += connection.scalars(query_sizes)
                connection.execute(sa.delete(runs).where(some, idle))
        return _amount(sizes)

    def _unused(self, ended_before: float | None) -> Condition:
        used = sa.select(job_runs.c.key)
        if ended_before is not None:
            recent = sa.select(jobs.c.id).where(
                jobs.c.finished.is_(None) | (jobs.c.finished >= ended_before)
            )
            used = used.where(job_runs.c.job_id.in_(recent))
        # `job_runs` has no index on keys, and each database is quick only with its own form.
        if self._database.is_sqlite:
            return runs.c.key.not_in(used)
        return ~used.where(job_runs.c.key == runs.c.key).exists()

    def _remove_bundles(self, among: Condition, dry_run: bool) -> Amount:
        named = sa.union(sa.select(jobs.c.model_bundle), sa.select(jobs.c.data_bundle))
        unused, size = among & bundles.c.digest.not_in(named), sa.func.length(bundles.c.data)
        with self._database.intake() as connection:
            amount = _amount(connection.scalars(sa.select(size).where(unused)).all())
            if not dry_run:
                connection.execute(sa.delete(bundles).where(unused))
        return amount
