"""What users can do with jobs. The REST API and the local commands both come here."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from calibrant_core.errors import ConflictError, InputError, NotFoundError
from calibrant_core.formats.bundles import digest_of
from calibrant_core.formats.csv_text import csv_lines
from calibrant_core.formats.documents import Document
from calibrant_core.formats.validation import validated
from calibrant_core.kinds import traits_of
from calibrant_services.operations import roles
from calibrant_services.operations.analyse import analysis_of
from calibrant_services.operations.prune import Prune, prune, space_used
from calibrant_services.results import documents
from calibrant_services.results.weight_files import WeightsFormat, weights_file
from calibrant_services.store import Store
from calibrant_services.store.database import StoreError
from calibrant_services.store.jobs import ACTIVE, Job, channel_name, finished
from calibrant_services.submission.job_names import job_called
from calibrant_services.submission.validation import Checked
from calibrant_services.views.tables import table_rows
from calibrant_workers.pool import Pool

if TYPE_CHECKING:
    from calibrant_services.report.job_data import JobData

_NO_COORDINATOR = (
    "Waiting for a coordinator. Start one with `calibrant coordinator`, and the server's own "
    "CALIBRANT_DATABASE_URL and CALIBRANT_BROKER_URL. If one is running, it cannot write to the "
    "database, and its log says why."
)
_NO_ROOM = "Waiting for another job to end. CALIBRANT_MAX_RUNNING_JOBS sets how many run at once."
_PROMPT_SECONDS = 5


class JobService:
    def __init__(
        self,
        store: Store,
        changed: Callable[[], None] = lambda: None,
        pool: Pool | None = None,
    ):
        self.store = store
        self._changed = changed
        self._remote_pool = pool if pool and pool.remote else None

    def submit(
        self,
        job: Checked,
        attached: bool = False,
        idempotency_key: str | None = None,
        owner: str | None = None,
        upload: str | None = None,
    ) -> Document:
        """`upload` is the bundle that the job was made from, which then goes when the job does."""
        if idempotency_key and owner not in (None, roles.SERVER_ADMIN.name):
            idempotency_key = f"{owner}\n{idempotency_key}"  # each token has its own keys
        fields = {"attached": attached, "idempotency_key": idempotency_key, "owner": owner}
        fields |= {"remote": bool(self._remote_pool), "upload": upload}
        files = {digest_of(data): data for data in (job.model_bundle, job.data_bundle)}
        return self._after_change(self.store.jobs.add(job.row() | fields, files))

    def _after_change(self, job_id: str) -> Document:
        status = self.status(job_id)
        self._changed()
        return status

    def status(self, job_id: str) -> Document:
        job = self.store.jobs.get(job_id)
        if job["attached"] and job["status"] in ACTIVE:
            self.store.leases.mark_interrupted()
            job = self.store.jobs.get(job_id)
        return self._statuses([job])[0]

    def _statuses(self, jobs: list[Job]) -> list[Document]:
        """A job that nobody holds cannot say itself why it waits."""
        statuses, coordinators = [], cache(self.store.coordinators.live)
        now = self.store.database.clock() if any(job["status"] in ACTIVE for job in jobs) else 0
        for job in jobs:
            status = documents.status_view(job)
            waited = now - (job["lease_until"] or job["created"])
            unheld = job["status"] == "queued" or (job["status"] == "running" and waited > 0)
            if unheld and not job["attached"]:
                if not any(each.remote or not job["remote"] for each in coordinators()):
                    status["note"] = _NO_COORDINATOR
                elif job["status"] == "queued" and waited > _PROMPT_SECONDS:
                    status["note"] = _NO_ROOM
            statuses.append(status | {"verdict": self._verdict(job, status)})
        return statuses

    def _verdict(self, job: Job, status: Document) -> Document:
        """That of a job which has ended is worked out once, since its result may be huge."""
        if job["verdict"]:
            return {"code": job["verdict"], "text": job["verdict_text"]}
        from calibrant_services.views.result_data import ResultData
        from calibrant_services.views.verdict import verdict_of

        if job["status"] not in ACTIVE:
            with suppress(NotFoundError):  # it has just been deleted
                whole = self.store.jobs.get(job["id"], whole=True)
                if whole["lease_epoch"] == job["lease_epoch"]:  # or else it has just been resumed
                    verdict = verdict_of(ResultData(documents.result_view(whole))).document()
                    with suppress(StoreError):  # a full disk must not hide a result
                        self.store.jobs.keep_verdict(job, verdict["code"], verdict["text"])
                    return verdict
        return verdict_of(ResultData(status)).document()

    def events(self, job_id: str) -> Iterator[Document]:
        """The job's status, a few times a second, until it ends."""
        while (status := self.status(job_id))["status"] in ACTIVE:
            yield status
            time.sleep(0.2)
        yield status

    def jobs(
        self, limit: int = 50, offset: int = 0, status: str | None = None, **filters: str | None
    ) -> Document:
        """`filters` are `owner`, `method`, `pool`, `verdict` and `search`."""
        self.store.leases.mark_interrupted()
        if filters.get("verdict"):
            self._statuses(self.store.jobs.without_a_verdict())
        jobs, total = self.store.jobs.page(limit, offset, status=status, **filters)
        return {"items": self._statuses(jobs), "total": total, "limit": limit, "offset": offset}

    def result(self, job_id: str) -> Document:
        self.status(job_id)
        job = self.store.jobs.get(job_id, whole=True)
        if job["status"] in ACTIVE:
            raise ConflictError(
                f"Job {job_id} is still {job['status']}, so it has no result yet. "
                f"`calibrant watch {job_id}` waits for it."
            )
        return documents.result_view(job) | {
            "verdict": self._verdict(job, documents.status_view(job))
        }

    def job_data(self, job_id: str) -> "JobData":
        from calibrant_services.report.job_data import JobData

        return JobData(self.store, self.status(job_id))

    def report(self, job_id: str, format: str = "html", table: str = "estimates") -> str:
        """The report, or in another format one table alone."""
        from calibrant_services.report import exports, rendering  # few commands need their imports

        data = self.job_data(job_id)
        if format != "html":
            return exports.exported(data, format, table)
        if table != exports.ESTIMATES:
            raise InputError("A single table needs a format: csv, markdown or latex.")
        return rendering.report_of(data)

    def runs(self, job_id: str, limit: int = 100, after: int = 0, failed: bool = False) -> Document:
        counters = self.status(job_id)["runs"]
        rows = self.store.runs.page(job_id, after, limit + 1, failed=failed)
        return {
            "items": [documents.run_view(row) for row in rows[:limit]],
            "total": counters["failed" if failed else "requested"],
            "next": rows[limit - 1]["number"] if len(rows) > limit else None,
        }

    def runs_csv(self, job_id: str) -> Iterator[str]:
        job = self.store.jobs.get(job_id, whole=True)
        return documents.runs_csv(job, map(documents.run_view, self.store.runs.each(job_id)))

    def table_csv(self, job_id: str, name: str) -> Iterator[str]:
        """One of the result's tables, or one of the job's artifacts."""
        if name in (result := self.result(job_id))["artifacts"]:
            return self.store.artifacts.read(job_id, name)
        return csv_lines(table_rows(result, name))

    def draws_csv(self, job_id: str) -> Iterator[str]:
        return self._artifact(job_id, "draws", "posterior")

    def weights_csv(self, job_id: str) -> Iterator[str]:
        return self._artifact(job_id, "weights", "reweight")

    def weights_file(self, job_id: str, format: WeightsFormat) -> bytes:
        return weights_file(self.weights_csv(job_id), format)

    def _artifact(self, job_id: str, name: str, method: str) -> Iterator[str]:
        status = self.status(job_id)
        done = finished(self.store.jobs.get(job_id, whole=True))
        if not done or name not in traits_of(status).artifacts:
            raise ConflictError(
                f"Job {job_id} ({status['method']}, {status['status']}) has no {name}. Only a "
                f"`{method}` job that has succeeded does."
            )
        return self.store.artifacts.read(job_id, name)

    def run(self, run_id: str) -> Document:
        """With all that repeating it takes. A job's id stands for its first failed run, and
        ID-best for a run at its answer."""
        job_id, numbered, number = run_id.partition("-")
        job = self.store.jobs.get(job_id, whole=True)
        needs = {key: job[key] for key in ("spec", "model_bundle", "data_bundle")}
        if number == documents.BEST:
            return documents.best_run_view(job) | needs
        if not numbered:
            rows = self.store.runs.page(job["id"], 0, 1, failed=True)
        elif re.fullmatch(r"[1-9][0-9]{0,15}", number):
            rows = self.store.runs.page(job["id"], int(number) - 1, 1)
        else:
            rows = []
        if not rows or (numbered and rows[0]["number"] != int(number)):
            raise NotFoundError(
                f"Job {job_id} has no {f'run {number[:20]}' if numbered else 'failed run'}. "
                f"A run's id is as in {job_id}-1, and --out's runs.csv lists them. "
                f"{job_id}-{documents.BEST} is a run at the answer."
            )
        return documents.run_view(rows[0]) | needs

    def bundle(self, digest: str) -> bytes:
        return self.store.bundles.get(digest)

    def analyse(self, job_id: str, **options: object) -> Document:
        """Takes a job's name too. An option that is None is the job's own, or the default."""
        given = {key: value for key, value in options.items() if value is not None}
        if isinstance(index := given.get("tail_index"), str):  # as a flag or a query gives it
            with suppress(ValueError):
                given["tail_index"] = float(index)
        return analysis_of(job_called(job_id, self.store), self.store, given)

    def cancel(self, job_id: str) -> Document:
        ended = self.store.jobs.cancel(job_id)
        if self._remote_pool:  # even if no coordinator is there to do it
            self._remote_pool.stop(channel_name(ended))
        return self._after_change(job_id)

    def set_priority(self, job_id: str, priority: int) -> Document:
        self.store.jobs.set_priority(job_id, priority)
        return self._after_change(job_id)

    def resume(
        self,
        job_id: str,
        runs: int | None = None,
        retry_failed: bool = False,
        attached: bool = False,
    ) -> Document:
        self.status(job_id)
        self.store.jobs.resume(job_id, attached, runs, retry_failed, bool(self._remote_pool))
        return self._after_change(job_id)

    def delete(self, job_id: str) -> None:
        self.status(job_id)
        self.store.pruning.after_deleting(self.store.jobs.delete(job_id))

    def cache(self) -> Document:
        return space_used(self.store)

    def prune(self, older_than: float | str | None = None, dry_run: bool = False) -> Document:
        options = validated(Prune, {"older_than": older_than, "dry_run": dry_run})
        self.store.leases.mark_interrupted()
        return prune(self.store, options.older_than, options.dry_run)

    def create_token(self, name: str, role: str = "submitter") -> Document:
        return roles.create_token(self.store, name, role)

    def tokens(self) -> Document:
        return {"items": list(map(documents.token_view, self.store.tokens.all()))}

    def revoke_token(self, name: str) -> Document:
        return documents.token_view(self.store.tokens.revoke(roles.checked_name(name)))
