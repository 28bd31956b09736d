"""A Celery worker. It knows the broker's URL and nothing else."""

import contextlib
import logging
import math
import os
import secrets
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NoReturn

import psutil
import redis
from celery import signals
from celery.exceptions import SecurityWarning
from celery.worker import state
from celery.worker.consumer import Consumer

from calibrant_core.errors import InputError, ServiceError, counted
from calibrant_workers.cluster import broker, task
from calibrant_workers.cluster.result_publisher import HEARTBEAT_SECONDS
from calibrant_workers.pool import WorkerInfo
from calibrant_workers.process_names import site_name

log = logging.getLogger(__name__)
_TROUBLE_SECONDS = 4
"""Celery tries again within this time, so a refusal that is older has passed."""


@dataclass(frozen=True)
class Patience:
    """In seconds: how long a worker goes without each before it ends."""

    work: float = math.inf
    broker: float = math.inf


def reach(url: str, other_hosts: Sequence[str], seconds: float) -> str:
    """The URL by which Redis answers. It may not be up yet."""
    urls = [url, *(broker.at_host(url, host) for host in other_hosts)]
    deadline, told = time.monotonic() + seconds, False
    while True:
        with ThreadPoolExecutor(len(urls)) as pool:
            errors = list(pool.map(_ping, urls))
        if None in errors:
            return urls[errors.index(None)]
        why = " ".join(broker.unusable(u, e) for u, e in zip(urls, errors, strict=True) if e)
        if time.monotonic() >= deadline or all(map(_is_final, errors)):
            raise ServiceError(f"{why} Check that it is running, or correct CALIBRANT_BROKER_URL.")
        if not told:
            log.warning("The worker waits. %s", why)
        told = True
        time.sleep(HEARTBEAT_SECONDS)


def _ping(url: str) -> Exception | None:
    try:
        with broker.client_for(url) as client:
            client.ping()
    except (redis.RedisError, OSError) as error:
        return error
    return None


def _is_final(error: Exception | None) -> bool:
    """A wrong password, database or certificate."""
    words = ("CERTIFICATE_VERIFY_FAILED", "DB index", "No such file")
    return isinstance(error, redis.AuthenticationError) or any(w in str(error) for w in words)


class _Announcer:
    """Keeps the worker listed in Redis, and ends it when its patience is out."""

    def __init__(self, url: str, worker: WorkerInfo, patience: Patience, alive: Callable[[], None]):
        self.reached, self.draining, self.stopped = (threading.Event() for _ in range(3))
        self.thread = threading.Thread(target=self._keep_announcing, daemon=True)
        self.reached.set()
        self._redis = broker.client_for(url)
        self._worker, self._patience, self._alive = worker, patience, alive
        self._refusal = "", -math.inf
        self._tasks = 0
        self._worked = self._heard = time.monotonic()

    def refused(self, error: Exception) -> None:
        self._refusal = f"{str(error).rstrip('.')}.", time.monotonic()

    def _keep_announcing(self) -> None:
        told = False
        while not self.stopped.is_set():
            busy = len(state.active_requests)
            if self.draining.is_set() and not told:
                log.info("Draining, with %s at work", counted(busy, "slot"))
                told = True
            self._announce(busy)
            self._end_if_idle(busy)
            self.stopped.wait(HEARTBEAT_SECONDS)
        with contextlib.suppress(redis.RedisError):
            broker.withdraw(self._redis, self._worker.name)

    def _announce(self, busy: int) -> None:
        own, leaving, (why, when) = self._worker, self.draining.is_set(), self._refusal
        trouble = why if time.monotonic() - when < _TROUBLE_SECONDS else None
        slots = busy if leaving or trouble else own.slots
        try:
            broker.announce(
                self._redis, WorkerInfo(own.name, own.pool, slots, busy, leaving, trouble)
            )
        except redis.RedisError as error:
            if self.reached.is_set():
                log.warning("Redis cannot be used. Runs go on, and wait to report: %s", error)
            self.reached.clear()
            if time.monotonic() - self._heard >= self._patience.broker:
                log.error("The worker ends, having had no Redis for %g s", self._patience.broker)
                _end_at_once(1)
        else:
            if not self.reached.is_set():
                log.info("Redis answers again")
            self.reached.set()
            self._heard = time.monotonic()
            self._alive()

    def _end_if_idle(self, busy: int) -> None:
        before, self._tasks = self._tasks, state.all_total_count[0]
        if busy or self._tasks != before:
            self._worked = time.monotonic()
        elif time.monotonic() - self._worked >= self._patience.work and not self.draining.is_set():
            log.info("The worker ends, having had no work for %g s", self._patience.work)
            os.kill(os.getpid(), signal.SIGTERM)


def _prompt_consumer(announcer: _Announcer) -> type[Any]:
    class PromptConsumer(Consumer):  # type: ignore[misc]
        """Celery's own pauses between tries grow to half a minute."""

        def start(self) -> None:
            """The slots' processes are there by now, and Redis may refuse us from the first."""
            signal.signal(signal.SIGQUIT, lambda *_: _end_at_once(130))
            announcer.thread.start()
            super().start()

        def ensure_connected(self, connection: Any) -> Any:
            while not announcer.reached.wait(HEARTBEAT_SECONDS):
                state.maybe_shutdown()
            return super().ensure_connected(connection)

        def on_connection_error_after_connected(self, error: Exception) -> None:
            announcer.refused(error)
            super().on_connection_error_after_connected(error)
            time.sleep(1.5 * HEARTBEAT_SECONDS)  # by then the announcer knows if Redis is gone

    return PromptConsumer


def _end_at_once(code: int) -> NoReturn:
    """Its slots' runners end with them."""
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(code)


def require_posix() -> None:
    if sys.platform == "win32":
        raise InputError(
            "`calibrant worker` does not run on Windows, since Celery does not. Use WSL, or run "
            "the job on this machine's own cores with `calibrant run` or `calibrant serve`."
        )


def run_worker(
    url: str,
    slots: int,
    pool: str,
    patience: Patience,
    start_logging: Callable[[], None],
    alive: Callable[[], None],
) -> None:
    """Serve until SIGTERM, which lets the chunks under way finish."""
    warnings.simplefilter("ignore", SecurityWarning)  # it names an option that we do not have
    if os.geteuid() == 0:
        log.warning("This worker runs as root, and so will every model. Use another account.")
    allocation = f"-slurm{job}" if (job := os.environ.get("SLURM_JOB_ID")) else ""
    name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}{allocation}"
    app = broker.celery_app(url)
    slot_settings = task.SlotSettings(url, name, site_name(), start_logging)
    app.conf.update(include=[task.__name__], our_slots=slot_settings)
    announcer = _Announcer(url, WorkerInfo(name, pool, slots, 0), patience, alive)

    def drain(**_: object) -> None:
        signal.signal(signal.SIGINT, lambda *_: _end_at_once(130))
        announcer.draining.set()

    signals.worker_shutting_down.connect(drain, weak=False)
    app.Worker(
        hostname=name,
        queues=[broker.queue_name(pool)],
        pool_cls="prefork",
        consumer_cls=_prompt_consumer(announcer),
        concurrency=slots,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()
    announcer.stopped.set()
    if announcer.thread.is_alive():
        announcer.thread.join(5)
    if not announcer.draining.is_set():
        raise ServiceError("The worker has ended without being told to. Its log says why.")
