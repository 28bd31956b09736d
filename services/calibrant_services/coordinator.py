"""Takes jobs from the store and runs them side by side, each on a thread of its own."""

import logging
import threading
from typing import Self

from threadpoolctl import threadpool_limits

from calibrant_services.attempt import Attempt
from calibrant_services.dispatcher import Dispatcher
from calibrant_services.settings import Settings
from calibrant_services.store import Store
from calibrant_services.store.database import StoreUnavailableError
from calibrant_services.store.leases import Lease, new_owner
from calibrant_workers.pool import Pool

log = logging.getLogger(__name__)
_TICK_SECONDS = 0.5


class Coordinator:
    """Works while it is entered. With `only`, it runs that one job and no other."""

    def __init__(self, store: Store, pool: Pool, settings: Settings, only: str | None = None):
        self.trouble: StoreUnavailableError | None = None
        """Why a job last had to be put down."""
        self.job_ended = threading.Event()
        self._store = store
        self._pool = pool
        self._settings = settings
        self._only = only
        self._owner = new_owner()
        self._running: dict[Lease, tuple[Attempt, threading.Thread]] = {}
        self._awake = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._keep_going, daemon=True, name="coordinator")

    def __enter__(self) -> Self:
        # A replay needs the same arithmetic, and threads change the order of sums.
        self._one_thread = threadpool_limits(1)
        self._dispatcher = Dispatcher(self._pool, self._store.bundles.get)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Stop the runs under way, store those that are finished, and hand the jobs back."""
        self._stopping = True
        self.wake()
        self._thread.join()
        for attempt, _thread in self._running.values():
            attempt.halt.set()
        for _attempt, thread in self._running.values():
            thread.join()
        self._pool.close()
        self._one_thread.restore_original_limits()

    def wake(self) -> None:
        """Look at the store now, not at the next tick."""
        self._awake.set()

    def _keep_going(self) -> None:
        while not self._stopping:
            try:
                self._tick()
            except StoreUnavailableError as error:
                log.warning("%s", error)
            except Exception:
                log.exception("The coordinator met a fault, and goes on")
            self._awake.wait(_TICK_SECONDS)
            self._awake.clear()

    def _tick(self) -> None:
        leases, seconds = self._store.leases, self._settings.lease_seconds
        self._running = {k: pair for k, pair in self._running.items() if pair[1].is_alive()}
        held = leases.renew(self._running.keys(), seconds)
        for lease, (attempt, _) in self._running.items():
            if lease not in held:
                attempt.halt.set()
        room = self._settings.max_running_jobs - len(held)
        for lease in leases.claim(self._owner, seconds, max(room, 0), self._only):
            attempt = Attempt(self._store, self._dispatcher, lease)
            thread = threading.Thread(target=self._run, args=(attempt,), daemon=True)
            self._running[lease] = (attempt, thread)
            thread.start()

    def _run(self, attempt: Attempt) -> None:
        attempt.run()
        self.trouble = attempt.unavailable or self.trouble
        self.job_ended.set()
        self.wake()
