"""A Celery worker. It knows the broker's URL and nothing else."""

import contextlib
import hashlib
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable
from functools import cache, lru_cache

import redis
from celery import signals
from celery.worker import state

from calibrant_workers import broker
from calibrant_workers.messages import Chunk, Report
from calibrant_workers.pool import WorkerInfo
from calibrant_workers.slot import HEARTBEAT_SECONDS, IDLE_SECONDS, Slot

_OUTAGE_SECONDS = 60


class _Process:
    """What each of Celery's prefork children keeps between tasks."""

    def __init__(self, url: str):
        self._redis = broker.connect(url)
        self._slot = Slot(lru_cache(maxsize=1)(self._read_bundle))
        threading.Thread(target=self._close_idle_runners, daemon=True).start()

    def _close_idle_runners(self) -> None:
        while True:
            time.sleep(IDLE_SECONDS / 3)
            self._slot.close_idle()

    def _read_bundle(self, digest: str) -> bytes:
        data = self._redis.get(broker.bundle_key(digest))
        if not isinstance(data, bytes) or hashlib.sha256(data).hexdigest() != digest:
            raise LookupError("its files are no longer in Redis.")
        return data

    def run_chunk(self, stream: str, chunk: Chunk) -> None:
        unsent: list[bytes] = []
        cancelled = False

        def send(report: Report) -> None:
            nonlocal cancelled
            unsent.append(report.to_wire())
            give_up = time.monotonic() + _OUTAGE_SECONDS
            while unsent:
                try:
                    cancelled = self._deliver(stream, chunk.id, unsent)
                    unsent.clear()
                except redis.RedisError:
                    # The run goes on through an outage. Only its last report waits for Redis.
                    if not report.done or time.monotonic() > give_up:
                        return
                    time.sleep(0.5)

        send(Report(chunk.id))
        if cancelled:
            send(Report(chunk.id, done=True))
        else:
            self._slot.execute(chunk, send, lambda: cancelled)

    def _deliver(self, stream: str, chunk_id: str, reports: list[bytes]) -> bool:
        """Send the reports, and learn whether the chunk has been cancelled."""
        pipeline = self._redis.pipeline(transaction=False)
        for report in reports:
            pipeline.xadd(stream, {"report": report})
        pipeline.expire(stream, broker.KEEP_SECONDS)
        pipeline.exists(broker.cancel_key(chunk_id))
        return bool(pipeline.execute()[-1])


def run_worker(url: str, slots: int, pool: str, ready: Callable[[], None]) -> None:
    """Serve until SIGTERM, which lets the chunks under way finish."""
    client = broker.connect(url)
    ready()
    name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
    app = broker.celery_app(url)
    process = cache(lambda: _Process(url))  # first called after the fork
    stopping = threading.Event()

    def run_chunk(stream: str, chunk: str) -> None:
        process().run_chunk(stream, Chunk.from_wire(chunk))

    def announce() -> None:
        while not stopping.is_set():
            with contextlib.suppress(redis.RedisError):
                broker.announce(client, WorkerInfo(name, pool, slots, len(state.active_requests)))
            stopping.wait(HEARTBEAT_SECONDS)
        with contextlib.suppress(redis.RedisError):
            broker.withdraw(client, name)

    announcer = threading.Thread(target=announce, daemon=True)
    signals.worker_ready.connect(lambda **_: announcer.start(), weak=False)
    signals.worker_shutting_down.connect(lambda **_: stopping.set(), weak=False)
    app.task(name=broker.TASK)(run_chunk)
    app.Worker(
        hostname=name,
        queues=[broker.queue_name(pool)],
        pool_cls="prefork",
        concurrency=slots,
        loglevel="WARNING",
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()
    stopping.set()
    if announcer.is_alive():
        announcer.join(5)
