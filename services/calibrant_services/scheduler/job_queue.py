"""One job's runs between coordinator and pool: waiting, under way, lost, or back before their time.

Runs are known by name, not by chunk. So a result counts once, whichever chunk brings it and
whenever, and a chunk of an earlier coordinator is as good as our own.
"""

import logging
import math
import secrets
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from queue import SimpleQueue

from calibrant_core.errors import counted
from calibrant_core.runs import Failure, FailureKind
from calibrant_services.scheduler.able_workers import AbleWorkers
from calibrant_services.scheduler.chunking import ChunkSizer, RuntimeEstimate
from calibrant_services.scheduler.fair_share import FairShare
from calibrant_workers.messages import Channel, Chunk, ChunkUpdate, Result
from calibrant_workers.pool import Pool

log = logging.getLogger(__name__)
_THIS_MACHINE = socket.gethostname()
_KILLED = (-9, -15, 128 + 9, 128 + 15)
"""Exit codes that come from outside: an operator, a scheduler, or a lack of memory."""
_MOST_UNREAD_BYTES = 256_000_000
"""Back-pressure: no more is sent while this much waits to be stored."""
_BEHIND_SECONDS = 1.0
"""Once results have waited this long, those of the runs under way count as waiting too."""
_QUARANTINE_GROUPS = 4
"""Each loss divides by this the number of quarantined runs that may run at once."""
_TROUBLE_SECONDS = 15
_WORTH_A_RESTART_SECONDS = 2.0
"""A speculative run that is longer is stopped for a real one, though its runner ends with it."""


def name_of(key: bytes) -> str:
    return key[:12].hex()


class Inbox(SimpleQueue[ChunkUpdate | None]):
    def __init__(self, news: threading.Event | None = None):
        """Several may share their `news`, so that one thread can wait for them all."""
        self._news = news or threading.Event()

    def put(self, item: ChunkUpdate | None, block: bool = True, timeout: object = None) -> None:
        super().put(item)
        self._news.set()


class PendingBatch:
    """Runs of one model that a job waits for. Reports go to `inbox`, with the runs' positions."""

    def __init__(
        self,
        runtime: RuntimeEstimate,
        runs: Mapping[str, tuple[int, str, int]],
        inbox: Inbox,
        probe: list[str] | None = None,
    ):
        """`runs` gives each name a position, parameters and a seed."""
        self.runtime = runtime
        self.runs = runs if probe is None else {secrets.token_hex(8): (0, "", 0)}
        self.probe = probe
        self.inbox = inbox
        """None comes last, when nothing of the order is under way any more."""
        self.open = set(self.runs)
        self.waiting = deque(self.runs)
        self.quarantined: dict[str, int] = {}
        """Runs that may kill their worker, with how many may run at once. That is fewer after
        each loss, and only a run that is lost alone is given up."""
        self.failed_deliveries: Counter[str] = Counter()
        self.sizer = ChunkSizer(runtime, len(self.runs))
        self.withdrawn = self.sent = False
        self.speculative = False
        """It is one run, which may never be wanted."""
        self.together = False
        """One slot makes all its runs, in their order."""
        self.fresh: Collection[str] = ()
        """The runs that each begin a new process."""

    def stop_waiting_for(self, names: set[str]) -> None:
        self.waiting = deque(name for name in self.waiting if name not in names)
        self.quarantined = {name: n for name, n in self.quarantined.items() if name not in names}


@dataclass(eq=False)
class _InFlight:
    id: str
    open: set[str]
    concurrency: int
    """The most of the job's chunks that are under way with it, itself included."""
    suspect: bool = False
    sent: float = field(default_factory=lambda: time.monotonic())


class JobQueue:
    """Used only under the dispatcher's lock."""

    def __init__(self, pool: Pool, channel: Channel, pool_name: str, tries: int, job: FairShare):
        self.channel, self.pool_name, self.fair_share = channel, pool_name, job
        self.batches: list[PendingBatch] = []
        self._trouble: tuple[str | None, float] = None, 0
        self.unread_bytes = 0
        self._unread_since = self._last_result = 0.0
        self._workers = AbleWorkers(self._live_workers)
        self.last_busy = time.monotonic()
        self._pool = pool
        self._tries = tries
        self._startup = 0.0
        self._flights: dict[str, _InFlight] = {}
        self._adopted: set[_InFlight] = set()
        self._silent: dict[str, set[str]] = {}
        """The runs that were counted as lost with each chunk, should its worker wake."""
        self._early: dict[str, ChunkUpdate] = {}
        """Results that an earlier coordinator did not store, until the replay asks for them."""
        self._about = {"job": channel.name.partition(".")[0]}

    def _live_workers(self) -> set[str]:
        return {w.name for w in self._pool.workers() if w.pool == self.pool_name and w.slots}

    def inherits(self, name: str) -> bool:
        """An earlier coordinator may store an adopted run's result before we hear of it."""
        return name in self._early or any(name in flight.open for flight in self._adopted)

    @property
    def trouble(self) -> str | None:
        what, when = self._trouble
        return what if time.monotonic() - when < _TROUBLE_SECONDS else None

    @property
    def last_trouble(self) -> str | None:
        """However old, if no result has come since."""
        return self._trouble[0]

    @property
    def quiet_seconds(self) -> float:
        """How long runs have been under way without a result."""
        oldest = next(iter(self._flights.values()), None)
        return time.monotonic() - max(oldest.sent, self._last_result) if oldest else 0

    @property
    def _backlog(self) -> int:
        if not self.unread_bytes or time.monotonic() - self._unread_since < _BEHIND_SECONDS:
            return self.unread_bytes
        size = max((pending.runtime.bytes_a_run for pending in self.batches), default=0)
        return self.unread_bytes + size * sum(len(each.open) for each in self._flights.values())

    @property
    def waiting(self) -> int:
        """The runs that could start at once."""
        wanted = self.wanted
        quarantined = (
            min(len(o.quarantined), max(o.quarantined.values(), default=0)) for o in wanted
        )
        return sum(len(pending.waiting) for pending in wanted) or max(quarantined, default=0)

    @property
    def wanted(self) -> list[PendingBatch]:
        return [pending for pending in self.batches if not pending.speculative]

    @property
    def speculating(self) -> list[PendingBatch]:
        return [o for o in self.batches if o.speculative and o.sent and not o.waiting]

    def next_speculative(self) -> PendingBatch | None:
        return next((o for o in self.batches if o.speculative and o.waiting), None)

    def give_way(self, slots: int) -> int:
        """Stop long speculative runs, the latest first, until so many slots are being freed."""
        long = [
            o
            for o in reversed(self.speculating)
            if (o.runtime.seconds_a_run or 0) >= _WORTH_A_RESTART_SECONDS
        ]
        stopped = sorted(long, key=lambda pending: not pending.withdrawn)[:slots]
        for pending in stopped:
            if not pending.withdrawn:
                self.withdraw(pending, stop_running=True)
        return len(stopped)

    @property
    def tries_quarantined(self) -> bool:
        return bool(self._flights) and next(iter(self._flights.values())).suspect

    def place(self, pending: PendingBatch) -> None:
        self.batches.append(pending)
        if held := {name for flight in self._adopted for name in flight.open}:
            pending.stop_waiting_for(held)
        early = {
            id(self._early[name]): self._early[name] for name in self._early.keys() & pending.open
        }
        for report in early.values():
            for result in report.results:
                self._early.pop(result.name, None)
            self.receive(report)

    def withdraw(self, pending: PendingBatch, stop_running: bool) -> None:
        pending.withdrawn = True
        pending.stop_waiting_for(pending.open)
        for flight in self._flights.values() if stop_running else ():
            if not flight.open.isdisjoint(pending.open):
                self._pool.cancel(self.channel, flight.id)
        self._close_finished_batches()

    def next_batch(self) -> PendingBatch | None:
        if self._backlog > _MOST_UNREAD_BYTES:  # the store is slow, or away
            return None
        if self.tries_quarantined:
            room = min(flight.concurrency for flight in self._flights.values())
            ready = (
                o for o in self.wanted if o.quarantined and max(o.quarantined.values()) >= room
            )
            return next(ready, None) if len(self._flights) < room else None
        ready = (o for o in self.wanted if o.waiting or (o.quarantined and not self._flights))
        return next(ready, None)

    def send(self, pending: PendingBatch, slots: int, longest: float) -> None:
        # A job's models take turns, and the batches of each keep their order.
        self.batches.sort(key=lambda other: other.runtime is pending.runtime)
        pending.sent = True
        flight = _InFlight(secrets.token_hex(12), set(), min(slots, len(pending.runs)))
        if self.tries_quarantined or not pending.waiting:
            names = [max(pending.quarantined, key=pending.quarantined.__getitem__)]
            together = len(pending.quarantined) + len(self._flights)
            flight.concurrency, flight.suspect = (
                min(pending.quarantined.pop(names[0]), together),
                True,
            )
        else:
            if pending.waiting[0] in pending.failed_deliveries:
                size = 1
            elif pending.together:
                size = len(pending.waiting)
            else:
                size = pending.sizer.next_size(len(pending.waiting), slots, longest)
            names = [pending.waiting.popleft() for _ in range(size)]
        flight.open.update(names)
        self._depart(flight)
        runs = [pending.runs[name][1:] for name in names] if pending.probe is None else []
        model = pending.runtime.model
        fresh = (
            [at for at, name in enumerate(names) if name in pending.fresh] if pending.fresh else []
        )
        self._pool.submit(
            Chunk(flight.id, self.pool_name, model, runs, pending.probe, names, self.channel, fresh)
        )

    def _depart(self, flight: _InFlight) -> _InFlight:
        self._flights[flight.id] = flight
        self.fair_share.slots = len(self._flights)
        return flight

    def receive(self, report: ChunkUpdate) -> None:
        if report.worker and report.results and (asker := self._batch_of(report.results[0].name)):
            report = self._workers.judged(report, asker.runtime.model.entry)
        if report.lost and report.blameless:
            self._trouble = report.lost, time.monotonic()
        if report.under_way is not None:
            self._adopt(report.chunk, set(report.under_way))
            return
        flight = self._flights.get(report.chunk)
        # Only a chunk that we did not know of, or had given up, can share runs with another.
        own = flight is not None and flight not in self._adopted
        duplicates = [
            f for f in (self._adopted if own else self._flights.values()) if f is not flight
        ]
        results = [result for result in report.results if self._counts(result, flight)]
        if arrived := {result.name for result in results}:
            self._last_result = now = time.monotonic()
            self._trouble = None, now
            self.fair_share.charge(sum(result.seconds for result in results), now)
            self._stop_asking_for(arrived, flight, duplicates, own)
        if flight and report.probed is not None:
            results.append(Result(0, 0, name=flight.open.pop()))
        if flight and report.done:
            del self._flights[flight.id]
            self._adopted.discard(flight)
            self.fair_share.slots, self.last_busy = len(self._flights), time.monotonic()
            flight.open.difference_update(*(duplicate.open for duplicate in duplicates))
            results += self._retry(flight, report)
        self._deliver(report, results)
        self._close_finished_batches()

    def _adopt(self, chunk_id: str, names: set[str]) -> None:
        log.info("Runs under way were adopted", extra=self._about | {"runs": len(names)})
        for copy in self._flights.values():
            if copy.open <= names:
                self._pool.recall(self.channel, copy.id)
        if (charged := self._silent.pop(chunk_id, None)) is not None:
            batches = {name: pending for name in names if (pending := self._batch_of(name))}
            for name in charged & batches.keys():
                batches[name].failed_deliveries -= Counter([name])
            if not batches:  # another worker has done it all meanwhile
                self._pool.cancel(self.channel, chunk_id)
        concurrency = self._pool.slots(self.pool_name)
        self._adopted.add(
            self._depart(_InFlight(chunk_id, names - self._early.keys(), concurrency))
        )
        for pending in self.batches:
            pending.stop_waiting_for(names)

    def _batch_of(self, name: str) -> PendingBatch | None:
        for pending in self.batches:
            if name in pending.open:
                return pending
        return None

    def _counts(self, result: Result, flight: _InFlight | None) -> bool:
        """A run that was killed is tried again, and fails only on its last try."""
        if result.failure is None or result.failure.exit_code not in _KILLED:
            return True
        pending = self._batch_of(result.name)
        return bool(
            flight and pending and pending.failed_deliveries[result.name] >= self._tries - 1
        )

    def _stop_asking_for(
        self, names: set[str], flight: _InFlight | None, duplicates: list[_InFlight], own: bool
    ) -> None:
        if flight:
            flight.open -= names
        for duplicate in duplicates:
            if not duplicate.open.isdisjoint(names):
                duplicate.open -= names
                if not duplicate.open:
                    self._pool.cancel(self.channel, duplicate.id)
        for pending in () if own else self.batches:
            pending.stop_waiting_for(names)

    def _retry(self, flight: _InFlight, report: ChunkUpdate) -> list[Result]:
        """Queue the runs again, singly, and fail those that were lost too often."""
        given_up, again = [], 0
        if report.suspect:
            self._silent[flight.id] = flight.open
        for name in flight.open:
            if (pending := self._batch_of(name)) is None or pending.withdrawn:
                continue
            if not report.blameless:
                pending.failed_deliveries[name] += 1
            failed_deliveries, cleared = (
                pending.failed_deliveries[name],
                not (report.suspect or report.blameless),
            )
            if failed_deliveries >= self._tries and (
                cleared or (report.suspect and flight.concurrency <= 1)
            ):
                why, _, detail = (report.lost or "").partition("\n\n")
                message = f"The run was lost {counted(failed_deliveries, 'time')}. {why}".strip()
                given_up.append(Result(0, 0, b"", Failure(FailureKind.LOST, message, detail), name))
                log.warning(message, extra=self._about)
                continue
            if report.suspect and failed_deliveries >= self._tries - 1:
                pending.quarantined[name] = max(
                    math.ceil(flight.concurrency / _QUARANTINE_GROUPS), 1
                )
            elif flight.suspect:
                pending.quarantined[name] = flight.concurrency
            else:
                pending.waiting.appendleft(name)
            again += 1
        if again and not report.blameless:
            why = report.lost or "A runner was killed."
            log.warning(
                "Runs are sent again", extra=self._about | {"runs": again, "why": why[:300]}
            )
        return given_up

    def _deliver(self, report: ChunkUpdate, results: list[Result]) -> None:
        """A chunk's runs are all of one order. What nobody waits for is early, or a repeat."""
        pending = next(filter(None, (self._batch_of(result.name) for result in results)), None)
        if pending:
            wanted = [r for r in results if r.name in pending.open]
            pending.open.difference_update(result.name for result in wanted)
            if timed := [result for result in wanted if result.seconds]:
                pending.runtime.timed(timed)
                self._startup += 0 if pending.fresh else report.startup_seconds
            if report.done:
                pending.runtime.started(self._startup)
                self._startup = 0.0
            self._unread_since = self._unread_since if self.unread_bytes else time.monotonic()
            self.unread_bytes += sum(len(result.outputs) for result in wanted)
            worker, cold = report.worker or _THIS_MACHINE, report.startup_seconds and results[0]
            placed = [
                Result(pending.runs[r.name][0], *r[1:5], worker, r is not cold) for r in wanted
            ]
            pending.inbox.put(replace(report, results=placed))
        elif results and report.inherited:
            self._early |= dict.fromkeys((r.name for r in results), replace(report, done=False))
        elif report.dependencies and self.batches and not report.inherited:
            self.batches[0].inbox.put(replace(report, results=[]))  # a runner tells them only once
        elif report.receipt:
            self._pool.acknowledge(self.channel, [report.receipt])

    def _close_finished_batches(self) -> None:
        for pending in list(self.batches):
            abandoned = pending.withdrawn and all(
                flight.open.isdisjoint(pending.open) for flight in self._flights.values()
            )
            if abandoned or not pending.open:
                self.batches.remove(pending)
                self.last_busy = time.monotonic()
                pending.inbox.put(None)
