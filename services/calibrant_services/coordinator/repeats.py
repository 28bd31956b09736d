"""Makes runs again beside a job's others, for checks that are written as generators."""

import secrets
from collections.abc import Callable, Collection, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from calibrant_core.runs import Request, Run
from calibrant_services.scheduler.executor import Execution
from calibrant_workers.messages import ChunkUpdate


class Made(NamedTuple):
    request: Request
    run: Run
    worker: str


class Errand(NamedTuple):
    """Runs that one slot makes in order."""

    requests: Sequence[Request]
    fresh: Collection[int] = ()
    """The positions of those that each begin a new process."""


Check = Generator[Errand, list[Made], Any]
"""It yields an errand, and is sent the runs."""


@dataclass(eq=False)
class _UnderWay:
    check: Check
    errand: Errand
    made: dict[int, Made] = field(default_factory=dict)


class Repeats:
    def __init__(self, execution: Execution, heard: Callable[[ChunkUpdate, bool], None]):
        """`heard` gets each report, and whether it is of a process that makes no other runs."""
        self._execution, self._heard = execution, heard
        self._background = execution.new_background()
        self._open: dict[bytes, tuple[_UnderWay, int]] = {}
        self.runs = 0

    def begin(self, check: Check) -> None:
        if errand := next(check, None):
            self._send(check, errand)

    def _send(self, check: Check, errand: Errand) -> None:
        # Under names of their own, or the report of the time before could answer them.
        requests = {secrets.token_bytes(): request for request in errand.requests}
        under_way = _UnderWay(check, errand)
        self._open |= {key: (under_way, at) for at, key in enumerate(requests)}
        self._background.begin_together(requests, errand.fresh)
        self.runs += len(requests)

    def collect(self) -> None:
        """Lets each check go on whose runs have come. What it raises is raised here."""
        for report, results in list(self._background.arrived()):
            self._heard(report, any(self._open[key][0].errand.fresh for key in results))
            for key, result in results.items():
                under_way, at = self._open.pop(key)
                request = under_way.errand.requests[at]
                run = self._execution.run_of(request, result)
                under_way.made[at] = Made(request, run, str(result.worker))
                if len(under_way.made) == len(under_way.errand.requests):
                    self._go_on(under_way)

    def _go_on(self, done: _UnderWay) -> None:
        try:
            errand = done.check.send([done.made[at] for at in sorted(done.made)])
        except StopIteration:
            return
        self._send(done.check, errand)

    def under_way(self) -> bool:
        return any(key in self._background for key in self._open)

    def close(self) -> None:
        self._execution.withdraw(self._background)
