"""Runs that are begun before the job waits for them."""

import threading
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from calibrant_core.runs import Request
from calibrant_services.scheduler.chunking import RuntimeEstimate
from calibrant_services.scheduler.dispatcher import Dispatcher
from calibrant_services.scheduler.job_queue import Inbox, JobQueue, PendingBatch, name_of
from calibrant_workers.messages import ChunkUpdate, Result


class Background:
    """They are known by their keys. A speculative one takes only a slot that nobody else wants."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        job_queue: JobQueue,
        runtimes: Mapping[str, RuntimeEstimate],
        news: threading.Event,
    ):
        self._dispatcher, self._job_queue = dispatcher, job_queue
        self._runtimes, self._news = runtimes, news
        self._keys: dict[PendingBatch, list[bytes]] = {}
        self._batch_of: dict[bytes, PendingBatch] = {}
        self._abandoned = 0

    def __contains__(self, key: bytes) -> bool:
        return key in self._batch_of

    @property
    def speculative(self) -> int:
        """Those that have given no result: they are under way, or were stopped."""
        return self._abandoned + sum(pending.speculative for pending in self._keys)

    @property
    def idle_slots(self) -> int:
        queue = self._job_queue
        unsent = sum(p.speculative and not p.sent for p in self._keys)
        slots = self._dispatcher.pool.slots(queue.pool_name)
        return slots - unsent - self._dispatcher.taken(queue)

    def begin(self, requests: Mapping[bytes, Request], speculative: bool) -> None:
        """Speculative runs go singly, so that each can be promoted or stopped by itself."""
        orders: defaultdict[tuple[str, bytes], list[bytes]] = defaultdict(list)
        for key, request in requests.items():
            orders[request.model, key * speculative].append(key)
        batches = [self._pending({key: requests[key] for key in keys}) for keys in orders.values()]
        for pending in batches:
            pending.speculative = speculative
        self._dispatcher.place(self._job_queue, batches)

    def begin_together(self, requests: Mapping[bytes, Request], fresh: Collection[int]) -> None:
        """One slot makes these runs of one model in order, in a new process at each of `fresh`."""
        pending = self._pending(requests)
        pending.together = True
        pending.fresh = {name for name, (at, *_) in pending.runs.items() if at in fresh}
        self._dispatcher.place(self._job_queue, [pending])

    def _pending(self, requests: Mapping[bytes, Request]) -> PendingBatch:
        runs = {
            name_of(key): (at, request.parameters, request.seed)
            for at, (key, request) in enumerate(requests.items())
        }
        model = next(iter(requests.values())).model
        pending = PendingBatch(self._runtimes[model], runs, Inbox(self._news))
        self._keys[pending] = list(requests)
        self._batch_of |= dict.fromkeys(requests, pending)
        return pending

    def promote(self, keys: Iterable[bytes]) -> set[bytes]:
        """Those of them that are here. The job waits for them from now on."""
        held = {key for key in keys if key in self._batch_of}
        if batches := [self._batch_of[key] for key in held if self._batch_of[key].speculative]:
            self._dispatcher.promote(self._job_queue, batches)
        return held

    def arrived(self) -> Iterator[tuple[ChunkUpdate, dict[bytes, Result]]]:
        for pending, keys in list(self._keys.items()):
            while not pending.inbox.empty():
                if (report := pending.inbox.get()) is None:
                    unanswered = [key for key in keys if self._batch_of.get(key) is pending]
                    self._abandoned += pending.speculative and pending.sent and bool(unanswered)
                    del self._keys[pending]
                    self._forget(unanswered)
                else:
                    results = {keys[result.position]: result for result in report.results}
                    self._forget(results)
                    yield report, results

    def _forget(self, keys: Collection[bytes]) -> None:
        for key in keys:
            del self._batch_of[key]

    def withdraw(self, stop_running: bool) -> None:
        for pending in self._keys:
            self._dispatcher.withdraw(self._job_queue, pending, stop_running)
