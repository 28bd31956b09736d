"""The interface that the coordinator sees, whether slots are local or on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from calibrant_workers.messages import Chunk, Report

ReadBundle = Callable[[str], bytes]
Sink = Callable[[Report], None]


@dataclass(frozen=True)
class WorkerInfo:
    name: str
    pool: str
    slots: int
    busy: int


class Pool(Protocol):
    chunks_a_slot: int
    """How many chunks should be in flight for each slot, to hide the time that delivery takes."""

    def open(self, sink: Sink, read_bundle: ReadBundle) -> None:
        """Begin. `sink` is called from the pool's threads; every chunk ends done or lost."""

    def slots(self, pool: str) -> int: ...

    def submit(self, chunk: Chunk) -> None:
        """Returns at once."""

    def cancel(self, chunk_id: str) -> None:
        """Stop the chunk, with the run that is under way."""

    def workers(self) -> list[WorkerInfo]: ...

    def healthy(self) -> bool: ...

    def close(self) -> None: ...
