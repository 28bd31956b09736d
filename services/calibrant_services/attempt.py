"""One coordinator's attempt at one job: run its method from the top, and store how it ends."""

import logging
import platform
import threading
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import version

from calibrant_core.archives import unpack
from calibrant_core.calibration import Restart, calibrate
from calibrant_core.documents import Document
from calibrant_core.errors import CalibrantError, InputError
from calibrant_core.methods.predict import Predict
from calibrant_core.methods.registry import chosen_method
from calibrant_core.problem import Problem
from calibrant_services.cache_choice import choose_cache
from calibrant_services.dispatcher import Dispatcher
from calibrant_services.evaluator import Evaluator, StaleCacheError
from calibrant_services.execution import Execution, HaltedError
from calibrant_services.journal import Journal, ReplayDivergedError
from calibrant_services.store import Store
from calibrant_services.store.database import StoreUnavailableError
from calibrant_services.store.leases import Lease, LeaseLostError
from calibrant_services.submission import problem_of

log = logging.getLogger(__name__)

_STALE = (
    "A stored run gave other outputs when it was repeated, so no earlier run is used. Either the "
    "model depends on something outside its files that has changed, or it draws random numbers "
    "that do not come from its seed."
)
_OTHER_MODEL = "The model's files are not those that were fitted, so its estimates may not hold."
_DIVERGED = (
    "On resuming, the search asked for other points than before, as can happen on another "
    "processor or release. It went on from the best stored point, so the answer may differ from "
    "that of an unbroken job."
)


def provenance(fingerprint: str, seed: int) -> Document:
    versions = {name: version(name) for name in ("calibrant", "numpy", "scipy")}
    versions["python"] = platform.python_version()
    return {"fingerprint": fingerprint, "seed": seed, "versions": versions}


class Attempt:
    def __init__(self, store: Store, dispatcher: Dispatcher, lease: Lease):
        self.halt = threading.Event()
        self.unavailable: StoreUnavailableError | None = None
        self._store = store
        self._dispatcher = dispatcher
        self._lease = lease

    def run(self) -> None:
        try:
            self._run_to_its_end()
        except LeaseLostError:
            pass
        except StoreUnavailableError as error:  # the lease will lapse, and the job be taken up
            self.unavailable = error
            log.warning("Job %s is paused: %s", self._lease.job_id, error)

    def _run_to_its_end(self) -> None:
        leases, lease = self._store.leases, self._lease
        try:
            findings = self._findings()
        except (LeaseLostError, StoreUnavailableError):
            raise
        except HaltedError:
            leases.release(lease)
        except CalibrantError as error:
            kind = "input" if isinstance(error, InputError) else "model"
            leases.finish(lease, "failed", "error", error={"kind": kind, "message": str(error)})
        except Exception as error:
            log.exception("Job %s met a fault in Calibrant", lease.job_id)
            message = f"A fault in Calibrant ended the job ({error!r}). Its runs are kept."
            leases.finish(lease, "failed", "error", error={"kind": "internal", "message": message})
        else:
            ending = {key: findings.pop(key) for key in ("best", "history")}
            leases.finish(
                lease, "succeeded", findings.pop("stop_reason"), findings=findings, **ending
            )

    def _findings(self) -> Document:
        self._job = job = self._store.jobs.get(self._lease.job_id, whole=True)
        problem = problem_of(job["spec"], unpack(self._store.bundles.get(job["data_bundle"])))
        journal = Journal(self._store, self._lease, job)
        try:
            return self._calibrate(problem, journal)
        finally:
            with suppress(LeaseLostError):
                journal.flush()

    def _execution(self, problem: Problem) -> Execution:
        return Execution(self._dispatcher, problem, self._job["model_bundle"], self.halt)

    def _calibrate(self, problem: Problem, journal: Journal) -> Document:
        store, job, shared = self._store, self._job, problem.spec.cache
        _, options = chosen_method(problem.spec)
        fitted = options.fitted.provenance.model_files if isinstance(options, Predict) else None
        if fitted not in (None, job["model_bundle"]):
            journal.warn(_OTHER_MODEL)
        execution = self._execution(problem)
        cache = choose_cache(store, job, journal, execution, shared)
        while True:
            evaluator = Evaluator(store, journal, execution, cache)
            restart = journal.state.get("restart")
            try:
                findings = calibrate(problem, evaluator, restart and Restart(**restart))
                break
            except StaleCacheError:
                store.caches.retire(cache.id)
                cache = store.caches.create(job["fingerprint"], shared)
                shared = False  # should this one be stale too, other jobs are filling it
                execution = self._execution(problem)  # new runners report what they load
                journal.warn(_STALE)
                journal.remember(cache=cache.id, restart=None)
                journal.begin_again(keep=0)
            except ReplayDivergedError:
                cache = evaluator.cache
                best = journal.best and journal.best["parameters"]
                journal.warn(_DIVERGED)
                journal.remember(restart=asdict(Restart(best, journal.length, journal.history)))
                journal.begin_again(keep=journal.length)
        journal.truncate(evaluator.highest_number)
        origin = provenance(job["fingerprint"], problem.spec.seed)
        libraries = dict(sorted(evaluator.cache.versions.items()))
        return findings | {
            "provenance": origin
            | {"model_files": job["model_bundle"], "model_libraries": libraries}
        }
