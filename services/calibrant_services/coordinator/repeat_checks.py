"""Executes a run again beside the job's others, to see whether the model keeps to its seed."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

from calibrant_core.evaluation.trial import differ
from calibrant_core.runs import Request, Run
from calibrant_services.coordinator.journal import Journal
from calibrant_services.scheduler.executor import Execution
from calibrant_workers.messages import ChunkUpdate


class _Repeat(NamedTuple):
    request: Request
    run: Run
    times: int


class RepeatChecks:
    """Only a warning depends on them, so the job does not wait for one until its end."""

    def __init__(
        self,
        journal: Journal,
        execution: Execution,
        heard: Callable[[ChunkUpdate], None],
        unseeded: Callable[[str], None],
    ):
        """`unseeded` gets the name of a model that gave other outputs."""
        self._journal, self._execution = journal, execution
        self._heard, self._unseeded = heard, unseeded
        self._background = execution.new_background()
        self._open: dict[bytes, _Repeat] = {}

    def begin(self, key: bytes, request: Request, run: Run, times: int) -> None:
        """Once for each model in a job, unless a stored run has just been repeated."""
        begun = [each.request.model for each in self._open.values()]
        checked = request.model in [*begun, *self._journal.state.get("repeated", ())]
        if not (checked or self._journal.has_verified(request.model)):
            self._send(key, _Repeat(request, run, times))

    def _send(self, key: bytes, repeat: _Repeat) -> None:
        # Under a name of its own, or the report of the time before could answer it.
        key = hashlib.sha256(b"repeat " + key).digest()
        self._open[key] = repeat
        self._background.begin({key: repeat.request}, speculative=False)

    def collect(self) -> None:
        for report, results in list(self._background.arrived()):
            self._heard(report)
            for key, result in results.items():
                request, run, times = self._open.pop(key)
                again = self._execution.run_of(request, result)
                if again.failure is None and differ(run, again):
                    self._unseeded(request.model)
                elif times > 1:
                    self._send(key, _Repeat(request, run, times - 1))
                    continue
                repeated = self._journal.state.get("repeated", ())
                self._journal.remember(repeated=[*repeated, request.model])
            self._journal.acknowledge_later(report.receipt)

    def under_way(self) -> bool:
        return any(key in self._background for key in self._open)

    def close(self) -> None:
        self._execution.withdraw(self._background)
