"""Slots on Celery workers. Chunks go out as tasks, and reports come back on a Redis stream."""

import contextlib
import logging
import secrets
import threading
import time
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any

import redis
from kombu.exceptions import KombuError

from calibrant_workers import broker
from calibrant_workers.messages import Chunk, Report
from calibrant_workers.pool import ReadBundle, Sink, WorkerInfo

log = logging.getLogger(__name__)
_CHECK_SECONDS = 0.5


@dataclass
class _Flight:
    pool: str
    started: bool = False
    heard: float = field(default_factory=time.monotonic)


class CeleryPool:
    chunks_a_slot = 2

    def __init__(self, url: str, silence: float = broker.WORKER_SILENCE_SECONDS):
        self._redis = broker.connect(url)
        self._app = broker.celery_app(url)
        self._silence = silence
        self._stream = f"calibrant:reports:{secrets.token_hex(8)}"
        self._flights: dict[str, _Flight] = {}
        self._outbox: SimpleQueue[Chunk | str | None] = SimpleQueue()
        self._bundles_sent: set[str] = set()
        self._workers = broker.live_workers(self._redis)
        self._closing = threading.Event()
        self._threads: list[threading.Thread] = []

    def open(self, sink: Sink, read_bundle: ReadBundle) -> None:
        self._sink = sink
        self._read_bundle = read_bundle
        for loop in (self._send, self._receive):
            self._threads.append(threading.Thread(target=loop, daemon=True))
            self._threads[-1].start()

    def slots(self, pool: str) -> int:
        return sum(worker.slots for worker in self._workers if worker.pool == pool)

    def submit(self, chunk: Chunk) -> None:
        self._outbox.put(chunk)

    def cancel(self, chunk_id: str) -> None:
        self._outbox.put(chunk_id)

    def _send(self) -> None:
        while (item := self._outbox.get()) is not None:
            try:
                if isinstance(item, Chunk):
                    self._publish(item)
                else:
                    self._redis.set(broker.cancel_key(item), 1, ex=broker.KEEP_SECONDS)
            except Exception as error:
                if not isinstance(error, redis.RedisError | KombuError | OSError):
                    log.exception("A chunk could not be sent")
                if isinstance(item, Chunk):
                    self._closing.wait(_CHECK_SECONDS)
                    self._end(Report(item.id, lost=str(error), started=False))

    def _publish(self, chunk: Chunk) -> None:
        digest = chunk.model.bundle
        if digest not in self._bundles_sent:
            if not self._redis.expire(broker.bundle_key(digest), broker.KEEP_SECONDS):
                data = self._read_bundle(digest)
                self._redis.set(broker.bundle_key(digest), data, ex=broker.KEEP_SECONDS)
            self._bundles_sent.add(digest)
        self._flights[chunk.id] = _Flight(chunk.pool)
        self._app.send_task(
            broker.TASK,
            args=(self._stream, chunk.to_wire()),
            argsrepr="",
            queue=broker.queue_name(chunk.pool),
            task_id=chunk.id,
            ignore_result=True,
        )

    def _receive(self) -> None:
        checked = 0.0
        while not self._closing.is_set():
            try:
                caught_up = self._read_reports()
                if time.monotonic() - checked >= _CHECK_SECONDS:
                    checked = time.monotonic()
                    self._bundles_sent.clear()  # so that a missing one is put back
                    self._workers = broker.live_workers(self._redis)
                    if caught_up:
                        self._give_up_on_silent_chunks()
            except redis.RedisError as error:
                log.warning("Redis cannot be reached: %s", error)
                self._closing.wait(1)
                for flight in list(self._flights.values()):  # nobody could speak meanwhile
                    flight.heard = time.monotonic()

    def _read_reports(self, most: int = 200) -> bool:
        # Entries are deleted once read, so the stream is always read from its start.
        found: Any = self._redis.xread({self._stream: "0"}, most, int(_CHECK_SECONDS * 500))
        entries = found[0][1] if found else []
        for _, fields in entries:
            report = Report.from_wire(fields[b"report"])
            if flight := self._flights.get(report.chunk):
                flight.started, flight.heard = True, time.monotonic()
            if report.done:
                self._end(report)
            else:
                self._sink(report)
        if entries:
            self._redis.xdel(self._stream, *(entry_id for entry_id, _ in entries))
        return len(entries) < most

    def _end(self, report: Report) -> None:
        self._flights.pop(report.chunk, None)
        if report.lost:
            self._bundles_sent.clear()
        report.done = True
        self._sink(report)

    def _give_up_on_silent_chunks(self) -> None:
        now = time.monotonic()
        queues: dict[str, bytes] = {}
        for chunk_id, flight in list(self._flights.items()):
            if now - flight.heard < self._silence / (1 if flight.started else 2):
                continue
            if not flight.started:
                if flight.pool not in queues:
                    waiting: Any = self._redis.lrange(broker.queue_name(flight.pool), 0, -1)
                    queues[flight.pool] = b"".join(waiting)
                if chunk_id.encode() in queues[flight.pool]:
                    flight.heard = now
                if now - flight.heard < self._silence:
                    continue
            self._redis.set(broker.cancel_key(chunk_id), 1, ex=broker.KEEP_SECONDS)
            self._end(Report(chunk_id, lost="Its worker fell silent.", started=flight.started))

    def workers(self) -> list[WorkerInfo]:
        with contextlib.suppress(redis.RedisError):
            self._workers = broker.live_workers(self._redis)
        return self._workers

    def healthy(self) -> bool:
        try:
            return bool(self._redis.ping())
        except redis.RedisError:
            return False

    def close(self) -> None:
        self._outbox.put(None)
        self._closing.set()
        for thread in self._threads:
            thread.join()
        with contextlib.suppress(redis.RedisError):
            self._redis.delete(self._stream)
        self._redis.close()
        self._app.close()
