"""Drives the parts of a method that run ahead of their turn, and keeps their runs until then."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain

from calibrant_core.evaluation.lockstep import Coroutine
from calibrant_core.runs import Request, Run, Served, Simulate, read_run
from calibrant_services.coordinator.journal import Journal
from calibrant_services.scheduler.executor import Execution
from calibrant_workers.messages import ChunkUpdate, Result

log = logging.getLogger(__name__)
_SHORTEST_RUN_SECONDS = 0.02
_RUNS_FOR_A_THOUGHT = 3
"""A part is worked out twice, so a run must take this many times as long as one of its steps."""


@dataclass(eq=False)
class _Part:
    coroutine: Coroutine[object]
    most_unused: float
    begun: bool = False
    missing: dict[bytes, Request] = field(default_factory=dict)
    """The runs that it waits for."""


class RunsAhead:
    def __init__(
        self,
        journal: Journal,
        execution: Execution,
        cache_id: str,
        key_of: Callable[[Request], bytes],
    ):
        self._journal, self._execution, self._background = journal, execution, execution.background
        self._cache_id, self._key_of = cache_id, key_of
        self._parts: list[_Part] = []
        self._unclaimed: dict[bytes, Result] = {}
        """Without their outputs, which are in the cache."""
        self._expected: set[bytes] = set()
        """Those that the job is going to ask for, even if another coordinator takes it over."""
        self._unused_before = int(journal.state.get("ahead", 0))
        self._thought = 0.0

    @property
    def unused(self) -> int:
        in_vain = self._unclaimed.keys() - self._expected
        return self._unused_before + len(in_vain) + self._background.speculative

    def add(self, task: Callable[[Simulate], object], most_unused: float) -> Callable[[], None]:
        self._parts.append(part := _Part(Coroutine(task), most_unused))
        return lambda: self._end(part)

    def _end(self, part: _Part) -> None:
        if part in self._parts:
            self._parts.remove(part)
            part.coroutine.abandon()

    def expect(self, requests: Sequence[Request]) -> None:
        self._background.begin(new := self._to_execute(requests), speculative=False)
        self._expected.update(new)

    def expect_no_more(self) -> None:
        self._expected.clear()

    def _to_execute(self, requests: Sequence[Request]) -> dict[bytes, Request]:
        keyed = {self._key_of(request): request for request in requests}
        known = self._journal.failures, self._unclaimed, self._journal.with_outputs(list(keyed))
        lacking = {k: r for k, r in keyed.items() if not any(k in each for each in known)}
        return {k: r for k, r in lacking.items() if k not in self._background}

    def claim(self, key: bytes) -> Result | None:
        self._expected.discard(key)
        return self._unclaimed.pop(key, None)

    def collect(self, heard: Callable[[ChunkUpdate], None]) -> list[bytes]:
        """Gives the keys of the runs that have come."""
        come: list[bytes] = []
        for report, results in self._background.arrived():
            heard(report)
            come += results
            for key, result in results.items():
                if result.failure is None:
                    self._journal.keep_outputs(key, self._cache_id, result)
                self._unclaimed[key] = result._replace(outputs=b"")
            self._journal.acknowledge_later(report.receipt)
        return come

    def advance(self, awaited: Callable[[bytes], bool]) -> None:
        """Let each part go on as far as its runs allow, the likeliest first."""
        shortest = max(_SHORTEST_RUN_SECONDS, _RUNS_FOR_A_THOUGHT * self._thought)
        if not self._parts or self._execution.seconds_a_run < shortest:
            return
        for part in list(self._parts):
            while part in self._parts and self._background.idle_slots > 0:
                if not self._step(part, awaited):
                    break
        self._count()

    def _step(self, part: _Part, awaited: Callable[[bytes], bool]) -> bool:
        """False if it must wait."""
        served = None
        if part.begun:
            pending = {k for k in part.missing if k in self._background or awaited(k)}
            others = [r for key, r in part.missing.items() if key not in pending]
            lacking = self._to_execute(others) if others else {}
            part.missing = {k: r for k, r in part.missing.items() if k in pending or k in lacking}
            room = int(max(min(self._background.idle_slots, part.most_unused - self.unused), 0))
            if begun := dict(list(lacking.items())[:room]):
                self._background.begin(begun, speculative=True)
            if part.missing:
                return False
            served = self._served(part)
        began, part.begun = time.monotonic(), True
        try:
            part.coroutine.advance(served)
        except Exception:  # in its turn it will fail again, or else it does not matter
            log.debug("A part that ran ahead failed", exc_info=True)
        self._thought += 0.1 * (time.monotonic() - began - self._thought)
        if part.coroutine.asked is None:
            self._end(part)
        else:
            part.missing = {self._key_of(r): r for r in chain(*part.coroutine.asked)}
        return True

    def _served(self, part: _Part) -> Served:
        groups = part.coroutine.asked or []
        stored = self._journal.stored([self._key_of(r) for r in chain(*groups)])

        def run_of(request: Request) -> Run:
            key = self._key_of(request)
            if found := next(stored):
                return read_run(request, found.outputs)
            result = self._unclaimed.get(key)
            return Run(failure=result.failure if result else self._journal.failures.get(key))

        return Served([list(map(run_of, group)) for group in groups])

    def _count(self) -> None:
        if self.unused != self._journal.state.get("ahead", 0):
            self._journal.remember(ahead=self.unused)

    def close(self) -> None:
        for part in list(self._parts):
            self._end(part)
        self._execution.withdraw(self._background)
        self._count()
