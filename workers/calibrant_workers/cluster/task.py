"""What each of a worker's slot processes does with a chunk. It may be forked or spawned."""

import logging
import math
import signal
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from celery import shared_task, signals

from calibrant_core.runs import Failure, FailureKind
from calibrant_workers.cluster import broker, bundles
from calibrant_workers.cluster.result_publisher import ResultPublisher
from calibrant_workers.messages import Chunk, ChunkUpdate, ModelRef, Result
from calibrant_workers.runner.slot import IDLE_SECONDS, Slot, TemporaryError

log = logging.getLogger(__name__)
_INSTALL_AGAIN_SECONDS, _STAND_ASIDE_SECONDS = 120, 1.0

signals.setup_logging.connect(lambda **_: None, weak=False)  # so Celery keeps our format


@dataclass(frozen=True)
class SlotSettings:
    url: str
    worker: str
    site: str
    start_logging: Callable[[], None]


class _Process:
    """What it keeps between tasks."""

    def __init__(self, settings: SlotSettings):
        settings.start_logging()
        self._worker, self._site = settings.worker, settings.site
        self._redis = broker.client_for(settings.url)
        self._publisher = ResultPublisher(self._redis)
        self._slot = Slot(lru_cache(maxsize=1)(self._read_bundle), serves_others=True)
        self._not_installed: dict[ModelRef, tuple[Failure, float]] = {}
        threading.Thread(target=self._close_idle_runners, daemon=True).start()

    def _close_idle_runners(self) -> None:
        while True:
            time.sleep(IDLE_SECONDS / 3)
            self._slot.close_idle()

    def _read_bundle(self, digest: str) -> bytes:
        if data := bundles.fetch(self._redis, digest):
            return data
        raise TemporaryError("The model's files are not in Redis, and are being sent again.")

    def run_chunk(self, chunk: Chunk) -> None:
        about = {"job": chunk.channel.name.partition(".")[0], "chunk": chunk.id}
        terminated, refusals = threading.Event(), list[Failure]()

        def send(report: ChunkUpdate) -> None:
            report.worker, report.site = self._worker, self._site
            if terminated.is_set():
                _excuse(report)
            if report.lost:
                log.warning(report.lost, extra=about)
            refusals.extend(r.failure for r in report.results if r.failure and r.could_not_load)
            self._publisher.send(report)

        if not self._publisher.begin(chunk):
            return
        log.debug("Chunk started", extra=about | {"runs": len(chunk.runs)})
        # A SIGTERM for the whole process group should drain the worker, too.
        usual = signal.signal(signal.SIGTERM, lambda *_: terminated.set())
        try:
            self._execute(chunk, send, refusals)
        finally:
            signal.signal(signal.SIGTERM, usual)
        if refusals:  # so that another worker gets the runs
            time.sleep(_STAND_ASIDE_SECONDS)

    def _execute(
        self, chunk: Chunk, send: Callable[[ChunkUpdate], None], refusals: list[Failure]
    ) -> None:
        """An install that has just failed is not tried again, which would hold the runs up."""
        failure, when = self._not_installed.get(chunk.model, (None, -math.inf))
        if time.monotonic() - when < _INSTALL_AGAIN_SECONDS:
            results = [Result(at, 0, b"", failure, name) for at, name in enumerate(chunk.names)]
            send(chunk.report(results=results, done=True))
            return
        self._slot.execute(chunk, send, lambda: self._publisher.cancelled)
        if refusals and refusals[0].kind == FailureKind.INSTALL:
            log.warning("%s %s", refusals[0].message, refusals[0].detail)
            self._not_installed[chunk.model] = refusals[0], time.monotonic()


def _excuse(report: ChunkUpdate) -> None:
    """A scheduler signals the model too, and it is no fault of a run that it then fails."""
    report.blameless = True
    if failed := [result for result in report.results if result.failure]:
        report.results = [result for result in report.results if not result.failure]
        report.lost = (
            f"A run was cut off after {failed[0].seconds:,.0f} s, as its worker on "
            f"{socket.gethostname()} was ended. A worker's time limit must be longer than a run."
        )


_process = cache(_Process)  # first called in the slot's own process


@shared_task(name=broker.TASK, bind=True)  # type: ignore[untyped-decorator]
def run_chunk(task: Any, chunk: str) -> None:
    _process(task.app.conf.our_slots).run_chunk(Chunk.from_wire(chunk))
