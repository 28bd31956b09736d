"""One coordinator's attempt at one job: run its method from the top, and store how it ends."""

import logging
import math
import platform
import threading
import time
from contextlib import closing, suppress
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from typing import Any

from calibrant_core.calibration import Restart, calibrate
from calibrant_core.diagnostics import Code, reported
from calibrant_core.errors import CalibrantError, InputError
from calibrant_core.evaluation.outcome import with_reasons
from calibrant_core.formats.bundles import unpack
from calibrant_core.formats.documents import Document
from calibrant_core.kinds import data_kind
from calibrant_core.problem import Problem
from calibrant_core.traits import DataKind
from calibrant_services.coordinator.cache_validation import choose_cache
from calibrant_services.coordinator.cached_backend import (
    CachedBackend,
    MisreadCacheError,
    StaleCacheError,
)
from calibrant_services.coordinator.consistency import InconsistentModelError
from calibrant_services.coordinator.journal import Journal, ReplayDivergedError
from calibrant_services.scheduler.dispatcher import Dispatcher
from calibrant_services.scheduler.executor import Execution, HaltedError
from calibrant_services.scheduler.fair_share import FairShare
from calibrant_services.store import Store
from calibrant_services.store.artifacts import packed
from calibrant_services.store.database import StoreError, StoreUnavailableError
from calibrant_services.store.jobs import channel_name
from calibrant_services.store.leases import Lease, LeaseLostError
from calibrant_services.submission.from_parent_job import parent_doubts
from calibrant_services.submission.validation import problem_of, reader
from calibrant_workers.messages import Channel
from calibrant_workers.templates import check_placeholders, rounding_doubts

log = logging.getLogger(__name__)
_RETRY_SECONDS, _LEAST_PATIENCE_SECONDS = 1.0, 10.0

_STALE = Code.STALE_CACHE.says(
    "A stored run gave other outputs when it was repeated, so no earlier run is used. Either the "
    "model depends on something outside its files that has changed, or it draws random numbers "
    "that do not come from its seed."
)
_MISREAD = Code.STALE_CACHE.says(
    "An earlier release stored this model's outputs wrongly, or without their labels, so no "
    "earlier run is used. Check any result that it gave for this model against this one."
)
_TAKEN_FOR_DETERMINISTIC = Code.NO_INTERVALS.withholds(
    "The model is random, but was fitted as if it were not. Set `model.stochastic: true`."
)
_DIVERGED = Code.REPLAY_DIVERGED.says(
    "On resuming, the search asked for other points than before, as can happen on another "
    "processor or release. It went on from the best stored point, so the answer may differ from "
    "that of an unbroken job."
)


def provenance(fingerprint: str, seed: int) -> Document:
    versions = {name: version(name) for name in ("calibrant", "numpy", "scipy")}
    versions["python"] = platform.python_version()
    return {"fingerprint": fingerprint, "seed": seed, "versions": versions}


def _with_packed_artifacts(findings: Document) -> Document:
    return findings | {"artifacts": {n: packed(text) for n, text in findings["artifacts"].items()}}


class Attempt:
    def __init__(self, store: Store, dispatcher: Dispatcher, lease: Lease, attached: bool):
        """An attached job is run by its own command, which must not wait for ever."""
        self.halt = threading.Event()
        self.fair_share = FairShare()
        self.channel: Channel | None = None
        self.unavailable: StoreError | None = None
        self._store = store.patient(self._wait_for_the_store)
        self._dispatcher = dispatcher
        self._lease = lease
        self._attached = attached
        self._about = {"job": lease.job_id}
        self._began = self._outage_began = time.monotonic()
        self._last_refusal = -math.inf

    def _wait_for_the_store(self, error: StoreUnavailableError) -> None:
        """Runs go on meanwhile. A command waits for as long as the work that is at stake took."""
        now = time.monotonic()
        if now - self._last_refusal > 2 * _LEAST_PATIENCE_SECONDS:
            self._outage_began = now
            log.warning("The job waits, and keeps its runs. %s", error, extra=self._about)
        self._last_refusal = now
        patience = max(self._outage_began - self._began, _LEAST_PATIENCE_SECONDS)
        if (self._attached and now - self._outage_began > patience) or self.halt.wait(
            _RETRY_SECONDS
        ):
            raise error

    def run(self) -> None:
        log.info("Job taken up", extra=self._about | {"epoch": self._lease.epoch})
        try:
            self._run_to_its_end()
        except LeaseLostError:
            log.info("Job was cancelled, or taken over", extra=self._about)
        except StoreError as error:  # the lease will lapse, and the job be taken up
            self.unavailable = error
            log.info("Job put down: %s", error, extra=self._about)

    def _run_to_its_end(self) -> None:
        try:
            findings = self._findings()
        except (LeaseLostError, StoreUnavailableError):
            raise
        except HaltedError:
            if not self._store.leases.release(self._lease):
                raise LeaseLostError from None
            log.info("Job handed back", extra=self._about)
        except CalibrantError as error:
            ours = "internal" if isinstance(error, StoreError) else "model"
            kind = "input" if isinstance(error, InputError) else ours
            self._fail(kind, str(error))
        except Exception as error:
            log.exception("The job met a fault in Calibrant", extra=self._about)
            self._fail(
                "internal", f"A fault in Calibrant ended the job ({error!r}). Its runs are kept."
            )
        else:
            reason = findings.pop("stop_reason")
            ending = {
                key: findings.pop(key) for key in ("best", "history", "seconds") if key in findings
            }
            tables, findings["artifacts"] = findings["artifacts"], list(findings["artifacts"])
            self._store.leases.succeed(self._lease, reason, tables, findings=findings, **ending)
            log.info("Job succeeded", extra=self._about | {"stop_reason": reason})

    def _fail(self, kind: str, message: str) -> None:
        error = {"kind": kind, "message": message}
        if not self._store.leases.finish(self._lease, "failed", "error", error=error):
            raise LeaseLostError
        if self._attached:  # a command shows the error by itself
            log.info("Job failed", extra=self._about)
        else:
            log.warning("Job failed", extra=self._about | {"why": message.partition("\n")[0][:300]})

    def _findings(self) -> Document:
        self._job = job = self._store.jobs.get(self._lease.job_id, whole=True)
        if job["lease_epoch"] != self._lease.epoch:  # it may even have been resumed since
            raise LeaseLostError
        files = unpack(self._store.bundles.get(job["data_bundle"]))
        if kind := data_kind(job["spec"]):
            return self._solve(kind, kind.load(job["spec"], reader(files)))
        self.channel = channel = Channel(channel_name(job), self._lease.epoch)
        self.fair_share.owner, self.fair_share.priority = job["owner"], job["priority"]
        problem = problem_of(job["spec"], files)
        del files
        acknowledge = partial(self._dispatcher.pool.acknowledge, channel)
        journal = Journal(self._store, self._lease, job, acknowledge)
        with self._dispatcher.serving(channel, job["pool"], self.fair_share) as self._job_queue:
            try:
                return _with_packed_artifacts(self._calibrate(problem, journal))
            finally:
                with suppress(LeaseLostError):
                    journal.flush(last=True)

    def _solve(self, kind: DataKind, problem: Any) -> Document:
        """It runs no code of the user's, and so needs no worker."""

        def checkpoint() -> None:
            if self.halt.is_set():
                raise HaltedError

        findings = kind.solve(problem, checkpoint)
        findings["provenance"] = provenance(self._job["fingerprint"], problem.spec.seed)
        return _with_packed_artifacts(findings) | {"seconds": time.monotonic() - self._began}

    def _execution(self, problem: Problem) -> Execution:
        bundle = self._job["model_bundle"]
        return Execution(self._dispatcher, self._job_queue, problem, bundle, self.halt)

    def _sized(self, problem: Problem, journal: Journal, execution: Execution) -> Problem:
        """`batch: slots` is settled once, so that a resumed job takes the same path."""
        if not problem.spec.method.wants_all_slots:
            return problem
        if "batch" not in journal.state:
            slots = execution.settled_slots(lambda: journal.flush_if_due(execution.note))
            journal.remember(batch=slots)
            journal.flush()
        return replace(problem, spec=problem.spec.on_slots(journal.state["batch"]))

    def _calibrate(self, problem: Problem, journal: Journal) -> Document:
        store, job, shared = self._store, self._job, problem.spec.cache
        commands = any(model.command for model in problem.spec.models.values())
        files = unpack(store.bundles.get(job["model_bundle"])) if commands else {}
        for each in (*parent_doubts(job), *check_placeholders(problem, files)):
            journal.warn(each)
        execution = self._execution(problem)
        execution.take_over(journal.flush_if_due)
        problem = self._sized(problem, journal, execution)
        cache = choose_cache(store, job, journal, execution, shared)
        while True:
            backend = CachedBackend(store, journal, execution, cache, problem)
            restart = journal.state.get("restart")
            try:
                with closing(backend):
                    findings = calibrate(problem, backend, restart and Restart(**restart))
                    backend.finish()
                break
            except StaleCacheError as error:
                store.caches.retire(cache.id)
                cache = store.caches.create(job["fingerprint"], shared)
                shared = False  # should this one be stale too, other jobs are filling it
                execution = self._execution(problem)  # new runners report what they load
                journal.warn(_MISREAD if isinstance(error, MisreadCacheError) else _STALE)
                journal.remember(cache=cache.id, restart=None)
                journal.begin_again(keep=0)
            except InconsistentModelError:
                store.caches.retire(cache.id)
                journal.disown()
                raise
            except ReplayDivergedError:
                cache = backend.cache
                best = journal.best and journal.best["parameters"]
                journal.warn(_DIVERGED)
                journal.remember(restart=asdict(Restart(best, journal.length, journal.history)))
                journal.begin_again(keep=journal.length)
        journal.truncate(backend.highest_number)
        inference = findings["inference"]
        doubts = rounding_doubts(problem, files, inference["parameters"] if inference else {})
        if inference and backend.consistency.unseeded and not findings["details"]["stochastic"]:
            doubts.append(_TAKEN_FOR_DETERMINISTIC)
        findings["inference"] = with_reasons(inference, doubts)
        if any(parent_doubts(job)):
            findings["details"]["reliable"] = False
        findings |= {key: findings[key] + more for key, more in reported(doubts).items()}
        origin = provenance(job["fingerprint"], problem.spec.seed)
        libraries = dict(sorted(backend.cache.versions.items()))
        return findings | {
            "provenance": origin
            | ({"witness": None} if backend.consistency.unseeded else findings["provenance"])
            | {"model_files": job["model_bundle"], "model_libraries": libraries}
        }
