"""One job's record in the store: its runs, its counters and its progress."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from calibrant_core.diagnostics import Diagnostic
from calibrant_core.errors import storable
from calibrant_core.formats.documents import strict
from calibrant_core.runs import Failure, Request, Run
from calibrant_services.store import Store
from calibrant_services.store.jobs import Job
from calibrant_services.store.leases import Lease
from calibrant_services.store.runs import Entries, StoredRun, read_each
from calibrant_workers.messages import Result, failed

_FLUSH_SECONDS, _IDLE_FLUSH_SECONDS = 0.25, 1.0
_SHORTEST_WAIT = 0.05  # or a wide pool would cause a transaction for every run
_WORK_WORTH_A_WRITE = 0.01
_BYTES_WORTH_A_WRITE = 8_000_000
_PLACED, _CACHED, _FAILED, _FRESH = 1, 2, 4, 8
_KEY_BYTES = 8
_WIDTH = _KEY_BYTES + 1
_FIT_SHARE_OF_TIME = 0.02

Fit = Callable[[], list[dict[str, Any]]]


class ReplayDivergedError(Exception):
    """The method asked for another batch than it did before."""


class Journal:
    """Gathers writes, so that a fast model does not pay for a transaction a run."""

    def __init__(
        self, store: Store, lease: Lease, job: Job, acknowledge: Callable[[list[bytes]], None]
    ):
        """`acknowledge` gets the receipts of reports, once what they held is stored."""
        self._store = store
        self._acknowledge = acknowledge
        self._receipts: list[bytes] = []
        self._note = job["note"]
        self._lease = lease
        self._clock_zero = time.monotonic() - float(job["seconds"])
        self._clock_stopped: float | None = None
        self._flushed = time.monotonic()
        self._entries = Entries()
        self._unsaved_work = 0.0
        self._unsaved_bytes = 0
        self._unsaved_fit: Fit | None = None
        self._next_fit = 0.0
        self.state: dict[str, Any] = job["state"]
        self.slots = int(self.state.get("slots", 0))
        """Those of the job's pool."""
        self.best: dict[str, Any] | None = job["best"]
        self.history: list[dict[str, Any]] = job["history"]
        self.failures: dict[bytes, Failure] = {}
        # For each run number, the start of its key and its flags: 9 bytes, for millions of runs.
        self._places = bytearray()
        self._counts: Counter[int] = Counter()
        self._digests = store.runs.digests(lease.job_id)
        self._batch = 0
        # A session lasts from a submission or `resume` to the job's end, through any number of
        # coordinators. What it has executed needs no second check. Its stored key is `sitting`.
        session = self.state.get("sitting", {})
        goes_on = session.get("resumes") == job["resumes"]
        for row in store.runs.each(lease.job_id, ("number", "key", "cached", "failure")):
            number, flags = row["number"], _CACHED * row["cached"] | _FAILED * bool(row["failure"])
            if row["failure"]:
                self.failures[row["key"]] = failed(row["failure"])
            own = goes_on and (number > session["after"] or number in session["verified"])
            self._mark(number, row["key"], flags | _FRESH * (own and not row["cached"]))
        if not goes_on:
            session = {"resumes": job["resumes"], "after": self.length}
            self.remember(sitting=session | {"verified": [], "models": []})

    @property
    def seconds(self) -> float:
        return (self._clock_stopped or time.monotonic()) - self._clock_zero

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        self._clock_stopped = stopped = time.monotonic()
        try:
            yield
        finally:
            self._clock_zero += time.monotonic() - stopped
            self._clock_stopped = None

    @property
    def length(self) -> int:
        return len(self._places) // _WIDTH

    def _flags(self, number: int, key: bytes) -> int:
        place = self._places[(number - 1) * _WIDTH : number * _WIDTH]
        return place[-1] if place[:-1] == key[:_KEY_BYTES] else 0

    def _mark(self, number: int, key: bytes, flags: int) -> None:
        end = number * _WIDTH
        if end > len(self._places):
            self._places += bytes(end - len(self._places))
        self._counts[self._places[end - 1]] -= 1
        self._counts[flags | _PLACED] += 1
        self._places[end - _WIDTH : end] = key[:_KEY_BYTES] + bytes([flags | _PLACED])

    def has(self, number: int, key: bytes) -> bool:
        return bool(self._flags(number, key))

    def is_fresh(self, number: int, key: bytes) -> bool:
        """Whether the run was executed in this session."""
        return bool(self._flags(number, key) & _FRESH)

    def has_verified(self, check: str) -> bool:
        """A check is named after the model whose stored run was executed again."""
        return check in self.state["sitting"]["models"]

    def verified(self, numbers: Sequence[int], checks: Sequence[str]) -> None:
        session = self.state["sitting"]
        models = sorted({*session["models"], *checks})
        self.remember(
            sitting=session | {"verified": [*session["verified"], *numbers], "models": models}
        )

    def acknowledge_later(self, receipt: bytes | None) -> None:
        """All that the report held has been entered."""
        if receipt:
            self._receipts.append(receipt)
        if self._unsaved_bytes >= _BYTES_WORTH_A_WRITE:
            self.flush(self._note)

    def counters(self) -> dict[str, int]:
        def total(flag: int) -> int:
            return sum(count for flags, count in self._counts.items() if flags & flag)

        cached = total(_CACHED)
        return {"executed": total(_PLACED) - cached, "cached": cached, "failed": total(_FAILED)}

    def next_batch(self, digest: bytes | None) -> None:
        self._batch += 1
        if digest is not None and self._batch not in self._digests:
            self._entries.digests[self._batch] = digest
        elif digest is not None and self._digests.pop(self._batch) != digest:
            raise ReplayDivergedError

    def stored(self, keys: Sequence[bytes]) -> Iterator[StoredRun | None]:
        unsaved = self._entries.outputs.copy()
        saved = read_each(self._store.runs, [key for key in keys if key not in unsaved])
        return (unsaved[key] if key in unsaved else next(saved) for key in keys)

    def with_outputs(self, keys: Sequence[bytes]) -> set[bytes]:
        unsaved = self._entries.outputs.keys() & keys
        return unsaved | self._store.runs.sizes([k for k in keys if k not in unsaved]).keys()

    def keep_outputs(self, key: bytes, cache_id: str, run: Result) -> None:
        self._entries.outputs[key] = StoredRun(
            cache_id, float(run.seconds), run.outputs, run.worker
        )
        self._unsaved_bytes += len(run.outputs)

    def place(
        self,
        number: int,
        key: bytes,
        request: Request,
        run: Run,
        seconds: float,
        cached: bool,
        worker: str | None,
    ) -> None:
        loss = None
        if run.failure:
            self.failures[key] = run.failure
        elif request.reader and run.values is not None:
            loss = request.reader.recorded_loss(run.values)
        self._mark(number, key, (_CACHED if cached else _FRESH) | _FAILED * bool(run.failure))
        self._unsaved_work += 0 if cached else seconds
        self._entries.runs[number] = {
            "key": key,
            "model": request.model,
            "parameters": request.parameters,
            "seed": request.seed,
            "cached": cached,
            "seconds": float(seconds),
            "loss": None if loss == math.inf else loss,
            "worker": worker,
            "failure": run.failure and asdict(run.failure),
        }

    def improved(
        self, best: Mapping[str, Any], history: Sequence[Mapping[str, Any]], fit: Fit
    ) -> None:
        replaying = self.history and history[-1]["runs"] < self.history[-1]["runs"]
        if not replaying:
            self.best, self.history = dict(best), [dict(entry) for entry in history]
            self._entries.job |= {"best": self.best, "history": self.history}
            self._unsaved_fit = fit

    def remember(self, **state: Any) -> None:
        """Keep something that a replay cannot work out again."""
        self.state = self.state | state
        self._entries.job["state"] = self.state

    def warn(self, diagnostic: Diagnostic) -> None:
        known = self.state.get("diagnostics", [])
        if diagnostic.document() not in known and diagnostic.text not in self.state.get(
            "warnings", ()
        ):
            self.remember(diagnostics=[*known, diagnostic.document()])

    def flush_if_due(self, note: str | None = None) -> None:
        waited, entries = time.monotonic() - self._flushed, self._entries
        news = entries.runs or entries.job or note != self._note
        if (self._unsaved_work >= _WORK_WORTH_A_WRITE and waited >= _SHORTEST_WAIT) or waited >= (
            _FLUSH_SECONDS if news else _IDLE_FLUSH_SECONDS
        ):
            self.flush(note)

    def flush(self, note: str | None = None, last: bool = False) -> None:
        self._entries.job |= self.counters() | {"seconds": self.seconds}
        self._entries.job["note"] = note and storable(note)
        if self._unsaved_work:
            self.remember(work=self.state.get("work", 0) + self._unsaved_work, slots=self.slots)
        if self._unsaved_fit and (last or time.monotonic() >= self._next_fit):
            self._add_fit(self._unsaved_fit)
        self._store.runs.write(self._lease, self._entries)
        if self._receipts:
            self._acknowledge(self._receipts)
        self._entries, self._receipts, self._note = Entries(), [], note
        self._flushed, self._unsaved_work, self._unsaved_bytes = time.monotonic(), 0, 0

    def _add_fit(self, fit: Fit) -> None:
        """For those who watch. A large one is written seldom, and so may lag behind `best`."""
        began = time.monotonic()
        self._entries.job["findings"], self._unsaved_fit = {"fit": strict(fit())}, None
        self._next_fit = began + (time.monotonic() - began) / _FIT_SHARE_OF_TIME

    def truncate(self, length: int) -> None:
        """Forget the runs after the first `length`. Their outputs stay in the cache."""
        self.flush()
        if length < self.length:
            self._cut(length, digests=False, job={})

    def begin_again(self, keep: int) -> None:
        """Prepare for the method to run from the top, along a new path after run `keep`."""
        session = self.state["sitting"]
        self.remember(sitting=session | {"after": min(session["after"], keep), "models": []})
        self.flush()
        self._batch, self._digests = 0, {}
        if not keep:
            self.best, self.history, self.failures, self._unsaved_fit = None, [], {}, None
        self._cut(keep, digests=True, job={"best": self.best, "history": self.history})

    def disown(self) -> None:
        """The runs stay listed with their workers, but give no best point and serve no resume."""
        self.best, self.history, self._unsaved_fit = None, [], None
        self._entries.job |= {"best": None, "history": [], "findings": None}
        self.remember(cache=None, restart=None)

    def _cut(self, length: int, digests: bool, job: dict[str, Any]) -> None:
        self._counts.subtract(self._places[length * _WIDTH + _KEY_BYTES :: _WIDTH])
        del self._places[length * _WIDTH :]
        self._store.runs.forget(self._lease, length, digests, job | self.counters())
