"""One job's runs between coordinator and pool: waiting, under way, lost, or back before their time.

Runs are known by name, not by chunk. So a result counts once, whichever chunk brings it and
whenever, and a chunk of an earlier coordinator is as good as our own.
"""

import logging
import secrets
import time
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from queue import SimpleQueue

from calibrant_core.runs import Failure, FailureKind
from calibrant_services.chunking import Dealer, Line
from calibrant_services.fairness import Standing
from calibrant_workers.messages import Channel, Chunk, Report, Result
from calibrant_workers.pool import Pool

log = logging.getLogger(__name__)
_KILLED = (-9, -15, 128 + 9, 128 + 15)
"""Exit codes that come from outside: an operator, a scheduler, or a lack of memory."""
_MOST_UNREAD_BYTES = 256_000_000

Inbox = SimpleQueue[Report | None]


class Order:
    """Runs of one model that a job waits for. Reports go to `inbox`, with the runs' positions."""

    def __init__(
        self,
        line: Line,
        runs: Mapping[str, tuple[int, str, int]],
        inbox: Inbox,
        probe: list[str] | None = None,
    ):
        """`runs` gives each name a position, parameters and a seed."""
        self.line = line
        self.runs = runs if probe is None else {secrets.token_hex(8): (0, "", 0)}
        self.probe = probe
        self.inbox = inbox
        """None comes last, when nothing of the order is under way any more."""
        self.open = set(self.runs)
        self.waiting = deque(self.runs)
        self.suspects: deque[str] = deque()
        """Each has its last try alone, so that it is known which run kills its worker."""
        self.losses: Counter[str] = Counter()
        self.dealer = Dealer(line, len(self.runs))
        self.withdrawn = False

    def stop_waiting_for(self, names: set[str]) -> None:
        for queue in (self.waiting, self.suspects):
            rest = [name for name in queue if name not in names]
            queue.clear()
            queue.extend(rest)


@dataclass(eq=False)
class _Flight:
    id: str
    open: set[str]
    alone: bool = False


class Traffic:
    """Used only under the dispatcher's lock."""

    def __init__(self, pool: Pool, channel: Channel, pool_name: str, tries: int, job: Standing):
        self.channel, self.pool_name, self.standing = channel, pool_name, job
        self.orders: list[Order] = []
        self.trouble: str | None = None
        self.unread_bytes = 0
        self.last_busy = time.monotonic()
        self._pool = pool
        self._tries = tries
        self._startup = 0.0
        self._flights: dict[str, _Flight] = {}
        self._adopted: set[_Flight] = set()
        self._early: dict[str, Report] = {}
        """Results that an earlier coordinator did not store, until the replay asks for them."""
        self._about = {"job": channel.name.partition(".")[0]}

    def has_early(self, name: str) -> bool:
        return name in self._early

    @property
    def waiting(self) -> int:
        return sum(len(order.waiting) + len(order.suspects) for order in self.orders)

    def place(self, order: Order) -> None:
        self.orders.append(order)
        if held := {name for flight in self._adopted for name in flight.open}:
            order.stop_waiting_for(held)
        early = {
            id(self._early[name]): self._early[name] for name in self._early.keys() & order.open
        }
        for report in early.values():
            for result in report.results:
                self._early.pop(result.name, None)
            self.receive(report)

    def withdraw(self, order: Order, stop_running: bool) -> None:
        order.withdrawn = True
        order.stop_waiting_for(order.open)
        for flight in self._flights.values() if stop_running else ():
            if not flight.open.isdisjoint(order.open):
                self._pool.cancel(self.channel, flight.id)
        self._close_finished_orders()

    def next_order(self) -> Order | None:
        if self.unread_bytes > _MOST_UNREAD_BYTES:  # the store is slow, or away
            return None
        if len(self._flights) == 1 and next(iter(self._flights.values())).alone:
            return None
        ready = (o for o in self.orders if o.waiting or (o.suspects and not self._flights))
        return next(ready, None)

    def send(self, order: Order, slots: int, longest: float) -> None:
        self.orders.remove(order)  # to the back, so that a job's models take turns
        self.orders.append(order)
        alone, size = not order.waiting, 1
        if not alone and order.waiting[0] not in order.losses:
            size = order.dealer.next_size(len(order.waiting), slots, longest)
        names = [(order.suspects if alone else order.waiting).popleft() for _ in range(size)]
        runs = [order.runs[name][1:] for name in names] if order.probe is None else []
        flight = self._depart(_Flight(secrets.token_hex(12), set(names), alone))
        model = order.line.model
        self._pool.submit(
            Chunk(flight.id, self.pool_name, model, runs, order.probe, names, self.channel)
        )

    def _depart(self, flight: _Flight) -> _Flight:
        self._flights[flight.id] = flight
        self.standing.slots = len(self._flights)
        return flight

    def receive(self, report: Report) -> None:
        if report.lost and report.blameless:
            self.trouble = report.lost
        if report.under_way is not None:
            self._adopt(report.chunk, set(report.under_way))
            return
        flight = self._flights.get(report.chunk)
        # Only a chunk that we did not know of, or had given up, can share runs with another.
        own = flight is not None and flight not in self._adopted
        rivals = [f for f in (self._adopted if own else self._flights.values()) if f is not flight]
        results = [result for result in report.results if self._counts(result, flight)]
        if arrived := {result.name for result in results}:
            self.trouble, now = None, time.monotonic()
            self.standing.charge(sum(result.seconds for result in results), now)
            self._stop_asking_for(arrived, flight, rivals, own)
        if flight and report.probed is not None:
            results.append(Result(0, 0, name=flight.open.pop()))
        if flight and report.done:
            del self._flights[flight.id]
            self._adopted.discard(flight)
            self.standing.slots, self.last_busy = len(self._flights), time.monotonic()
            results += self._retry(flight.open.difference(*(f.open for f in rivals)), report)
        self._deliver(report, results)
        self._close_finished_orders()

    def _adopt(self, chunk_id: str, names: set[str]) -> None:
        log.info("Runs under way were adopted", extra=self._about | {"runs": len(names)})
        for copy in self._flights.values():
            if copy.open <= names:
                self._pool.recall(self.channel, copy.id)
        self._adopted.add(self._depart(_Flight(chunk_id, names - self._early.keys())))
        for order in self.orders:
            order.stop_waiting_for(names)

    def _order_of(self, name: str) -> Order | None:
        for order in self.orders:
            if name in order.open:
                return order
        return None

    def _counts(self, result: Result, flight: _Flight | None) -> bool:
        """A run that was killed is tried again, and fails only on its last try."""
        if result.failure is None or result.failure.exit_code not in _KILLED:
            return True
        order = self._order_of(result.name)
        return bool(flight and order and order.losses[result.name] >= self._tries - 1)

    def _stop_asking_for(
        self, names: set[str], flight: _Flight | None, rivals: list[_Flight], own: bool
    ) -> None:
        if flight:
            flight.open -= names
        for rival in rivals:
            if not rival.open.isdisjoint(names):
                rival.open -= names
                if not rival.open:
                    self._pool.cancel(self.channel, rival.id)
        for order in () if own else self.orders:
            order.stop_waiting_for(names)

    def _retry(self, names: Iterable[str], report: Report) -> list[Result]:
        """Queue the runs again, singly, and fail those that were lost too often."""
        given_up, again = [], 0
        for name in names:
            if (order := self._order_of(name)) is None or order.withdrawn:
                continue
            if not report.blameless:
                order.losses[name] += 1
            if order.losses[name] >= self._tries:
                message = f"The run was lost {self._tries} times. {report.lost or ''}".strip()
                given_up.append(Result(0, 0, b"", Failure(FailureKind.LOST, message), name))
                log.warning(message, extra=self._about)
            elif report.suspect and order.losses[name] == self._tries - 1:
                order.suspects.append(name)
            else:
                order.waiting.appendleft(name)
            again += order.losses[name] < self._tries
        if again and not report.blameless:
            why = report.lost or "A runner was killed."
            log.warning("Runs are sent again", extra=self._about | {"runs": again, "why": why})
        return given_up

    def _deliver(self, report: Report, results: list[Result]) -> None:
        """A chunk's runs are all of one order. What nobody waits for is early, or a repeat."""
        order = next(filter(None, (self._order_of(result.name) for result in results)), None)
        if order:
            wanted = [r for r in results if r.name in order.open]
            order.open.difference_update(result.name for result in wanted)
            if timed := [result for result in wanted if result.seconds]:
                order.line.timed(timed)
                self._startup += report.startup_seconds
            if report.done:
                order.line.started(self._startup)
                self._startup = 0.0
            self.unread_bytes += sum(len(result.outputs) for result in wanted)
            placed = [Result(order.runs[r.name][0], *r[1:]) for r in wanted]
            order.inbox.put(replace(report, results=placed))
        elif results and report.inherited:
            self._early |= dict.fromkeys((r.name for r in results), replace(report, done=False))
        elif report.dependencies and self.orders and not report.inherited:
            self.orders[0].inbox.put(replace(report, results=[]))  # a runner tells them only once
        elif report.receipt:
            self._pool.settle(self.channel, [report.receipt])

    def _close_finished_orders(self) -> None:
        for order in list(self.orders):
            abandoned = order.withdrawn and all(
                flight.open.isdisjoint(order.open) for flight in self._flights.values()
            )
            if abandoned or not order.open:
                self.orders.remove(order)
                self.last_busy = time.monotonic()
                order.inbox.put(None)
