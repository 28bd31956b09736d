"""Shares a pool's slots among jobs, cuts their runs into chunks, and sends again what is lost."""

import math
import secrets
import threading
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from queue import SimpleQueue

from calibrant_core.runs import Failure, FailureKind
from calibrant_workers.messages import Chunk, ModelRef, Report, Result
from calibrant_workers.pool import Pool, ReadBundle

ATTEMPTS = 3
_LONGEST_CHUNK_SECONDS = 1.0
_SHORTEST_CHUNK_SECONDS = 0.01
_MOST_RUNS_A_CHUNK = 1000
_HANDLING_SECONDS = 2e-5
_EVEN = 0.05

Inbox = SimpleQueue[Report | None]


@dataclass(eq=False)
class Line:
    """One job's use of one model on one pool, and what it has shown about a run's length."""

    model: ModelRef
    pool: str
    seconds_a_run: float | None = None
    unevenness: float = 1.0
    """How far a run's time typically lies from that, as a share of it."""

    def timed(self, results: Sequence[Result]) -> None:
        mean = _HANDLING_SECONDS + sum(result.seconds for result in results) / len(results)
        before = self.seconds_a_run or mean
        for result in results[:10]:
            stray = abs(_HANDLING_SECONDS + result.seconds - before) / before
            self.unevenness += 0.05 * (min(stray, 10) - self.unevenness)
        self.seconds_a_run = before + (mean - before) * (0.5 if mean > before else 0.1)


class Order:
    """Runs of one model that a job waits for, by their positions. Reports go to `inbox`."""

    def __init__(
        self,
        line: Line,
        runs: Mapping[int, tuple[str, int]],
        inbox: Inbox,
        probe: list[str] | None = None,
    ):
        self.line = line
        self.runs = runs
        self.probe = probe
        self.inbox = inbox
        """None comes last, when nothing of the order is under way any more."""
        self.waiting = deque([0] if probe is not None else runs)
        self.losses: Counter[int] = Counter()
        self.in_flight = 0
        self.planned: list[int] = []
        """The sizes of the chunks that are left of this round, in which each slot gets one."""
        self.withdrawn = False


@dataclass
class _Flight:
    order: Order
    positions: list[int]
    open: set[int]


class Dispatcher:
    def __init__(self, pool: Pool, read_bundle: ReadBundle):
        self.pool = pool
        self._lock = threading.Lock()
        self._orders: list[Order] = []
        self._flights: dict[str, _Flight] = {}
        pool.open(self._receive, read_bundle)

    def place(self, order: Order) -> None:
        with self._lock:
            self._orders.append(order)
            self._fill()

    def fill(self) -> None:
        """Use slots that have appeared since the last report."""
        with self._lock:
            self._fill()

    def withdraw(self, order: Order, stop_running: bool) -> None:
        with self._lock:
            order.withdrawn = True
            order.waiting.clear()
            for chunk_id, flight in self._flights.items():
                if stop_running and flight.order is order:
                    self.pool.cancel(chunk_id)
            self._close_if_over(order)

    def _close_if_over(self, order: Order) -> None:
        if not (order.waiting or order.in_flight) and order in self._orders:
            self._orders.remove(order)
            order.inbox.put(None)

    def _fill(self) -> None:
        while ready := [o for o in self._orders if o.waiting and self._has_room(o.line.pool)]:
            order = min(ready, key=lambda order: order.in_flight)
            self._orders.remove(order)  # to the back, so that equals take turns
            self._orders.append(order)
            positions = [order.waiting.popleft() for _ in range(self._chunk_size(order))]
            runs = [order.runs[at] for at in positions] if order.probe is None else []
            chunk = Chunk(
                secrets.token_hex(12), order.line.pool, order.line.model, runs, order.probe
            )
            self._flights[chunk.id] = _Flight(order, positions, set(positions))
            order.in_flight += 1
            self.pool.submit(chunk)

    def _has_room(self, pool: str) -> bool:
        in_flight = sum(order.in_flight for order in self._orders if order.line.pool == pool)
        return in_flight < self.pool.slots(pool) * self.pool.chunks_a_slot

    def _chunk_size(self, order: Order) -> int:
        """Many runs for a fast model, one for a slow one, and fewer as the order nears its end."""
        seconds = order.line.seconds_a_run
        if seconds is None or order.waiting[0] in order.losses:
            return 1
        if not order.planned:
            slots = max(self.pool.slots(order.line.pool), 1)
            # Uneven runs are dealt half at a time, so that the later chunks can make up for them.
            share = len(order.waiting) / (slots if order.line.unevenness < _EVEN else 2 * slots)
            worth_sending = min(
                _SHORTEST_CHUNK_SECONDS / seconds, math.ceil(len(order.runs) / slots)
            )
            order.planned = [int(max(share, worth_sending))] * slots
        size = min(order.planned.pop(), _LONGEST_CHUNK_SECONDS / seconds)
        return max(1, min(int(size), _MOST_RUNS_A_CHUNK, len(order.waiting)))

    def _receive(self, report: Report) -> None:
        with self._lock:
            if (flight := self._flights.get(report.chunk)) is None:
                return
            order = flight.order
            placed = (r._replace(position=flight.positions[r.position]) for r in report.results)
            results = [result for result in placed if result.position in flight.open]
            flight.open -= {result.position for result in results}
            if results:
                order.line.timed(results)
            if report.probed is not None:
                flight.open.clear()
            if report.done:
                del self._flights[report.chunk]
                order.in_flight -= 1
                results += self._retry(flight, report)
            if results or report.dependencies or report.probed is not None:
                order.inbox.put(replace(report, results=results))
            if report.done:
                self._close_if_over(order)
                self._fill()

    def _retry(self, flight: _Flight, report: Report) -> list[Result]:
        """Queue the chunk's open runs again, singly, and fail those that were lost too often."""
        order, given_up = flight.order, []
        for position in [] if order.withdrawn else sorted(flight.open, reverse=True):
            if report.started:
                order.losses[position] += 1
            if order.losses[position] < ATTEMPTS:
                order.waiting.appendleft(position)
            else:
                message = f"The run was lost {ATTEMPTS} times. {report.lost or ''}".strip()
                given_up.append(Result(position, 0, failure=Failure(FailureKind.LOST, message)))
        return given_up
