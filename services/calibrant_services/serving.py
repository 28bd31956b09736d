"""The long-lived parts of a server: its store, its pool and, unless told not to, a coordinator."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass

from calibrant_core.documents import Document
from calibrant_services.coordinator import Coordinator
from calibrant_services.service import JobService
from calibrant_services.settings import Settings
from calibrant_services.store import Store
from calibrant_workers.pool import Pool


@dataclass(frozen=True)
class Server:
    service: JobService
    pool: Pool | None

    def workers(self) -> Document:
        workers = self.pool.workers() if self.pool else []
        pools: dict[str, Document] = {}
        for worker in workers:
            empty = {"name": worker.pool, "workers": 0, "slots": 0, "busy": 0}
            pool = pools.setdefault(worker.pool, empty)
            for key, amount in (("workers", 1), ("slots", worker.slots), ("busy", worker.busy)):
                pool[key] += amount
        return {"pools": list(pools.values()), "workers": [asdict(worker) for worker in workers]}

    def unready(self) -> list[str]:
        """The parts that do not answer."""
        parts = {"database": self.service.store, "broker": self.pool}
        return [name for name, part in parts.items() if part and not part.healthy()]


@contextmanager
def open_server(settings: Settings, pool: Pool | None, coordinate: bool) -> Iterator[Server]:
    with ExitStack() as stack:
        store = stack.enter_context(Store(settings.store_url))
        if pool and coordinate:
            coordinator = stack.enter_context(Coordinator(store, pool, settings))
            yield Server(JobService(store, coordinator.wake), pool)
        else:
            if pool:
                stack.callback(pool.close)
            yield Server(JobService(store), pool)
