"""Slots on this machine: a thread for each, which looks after its runners."""

import socket
import threading
from collections import deque
from queue import Empty, SimpleQueue

from calibrant_workers.cores import available_cores
from calibrant_workers.messages import Channel, Chunk, ChunkUpdate, ModelRef
from calibrant_workers.pool import ReadBundle, Sink, Waiting, WorkerInfo
from calibrant_workers.runner.slot import IDLE_SECONDS, Slot

Inbox = SimpleQueue[Chunk | None]


class LocalPool:
    """Serves jobs of every pool name, so that a cluster's job file also runs on a laptop."""

    remote = False
    planned_slots: int | None = None

    def __init__(self, slots: int | None = None, serves_others: bool = False):
        self._serves_others = serves_others
        self._size = slots or available_cores()
        self._lock = threading.Lock()
        self._waiting: deque[Chunk] = deque()
        self._idle: list[Inbox] = []
        self._threads: dict[threading.Thread, Inbox] = {}
        self._wanted: set[str] = set()

    def open(self, sink: Sink, read_bundle: ReadBundle) -> None:
        self._sink = sink
        self._read_bundle = read_bundle

    def slots(self, pool: str) -> int:
        return self._size

    def why_no_slots(self, pool: str) -> str:
        return "It has no slot."

    def provide(self, channel: Channel, model: ModelRef, waiting: Waiting) -> None:
        pass  # its slots read the store

    def submit(self, chunk: Chunk) -> None:
        with self._lock:
            self._wanted.add(chunk.id)
            if self._idle:  # the slot that worked last has the warmest runner
                self._idle.pop().put(chunk)
            elif len(self._threads) < self._size:
                inbox: Inbox = SimpleQueue()
                inbox.put(chunk)
                thread = threading.Thread(target=self._serve, args=(inbox,), daemon=True)
                self._threads[thread] = inbox
                thread.start()
            else:
                self._waiting.append(chunk)

    def cancel(self, channel: Channel, chunk_id: str) -> None:
        with self._lock:
            self._wanted.discard(chunk_id)

    # Runs end with this process, so none is ever handed from one coordinator to the next.

    def join(self, channel: Channel) -> bool:
        return True

    def leave(self, channel: Channel) -> None:
        pass

    def recall(self, channel: Channel, chunk_id: str) -> None:
        pass

    def acknowledge(self, channel: Channel, receipts: list[bytes]) -> None:
        pass

    def busy_channels(self) -> list[str]:
        return []

    def stop(self, channel_name: str) -> None:
        pass

    def trouble(self) -> str | None:
        return None

    def _serve(self, inbox: Inbox) -> None:
        slot = Slot(self._read_bundle, serves_others=self._serves_others)

        def report(report: ChunkUpdate) -> None:
            if report.done:
                with self._lock:
                    self._wanted.discard(report.chunk)
                    if self._waiting:
                        inbox.put(self._waiting.popleft())
                    else:
                        self._idle.append(inbox)
            self._sink(report)

        def execute(chunk: Chunk) -> None:
            if chunk.id in self._wanted:
                slot.execute(chunk, report, lambda: chunk.id not in self._wanted)
            else:
                report(chunk.report(done=True))

        while True:
            try:
                chunk = inbox.get(timeout=IDLE_SECONDS)
            except Empty:
                slot.close_idle()
                continue
            if chunk is None:
                return slot.close_idle(0)
            execute(chunk)

    def workers(self) -> list[WorkerInfo]:
        busy = len(self._threads) - len(self._idle)
        return [WorkerInfo(f"{socket.gethostname()} (local)", "default", self._size, busy)]

    def healthy(self) -> bool:
        return True

    def close(self) -> None:
        with self._lock:
            self._wanted.clear()
            self._waiting.clear()
        for inbox in self._threads.values():
            inbox.put(None)
        for thread in self._threads:
            thread.join()
