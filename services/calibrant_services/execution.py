"""Has one job's model executed, and waits for the reports."""

import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from queue import Empty

from calibrant_core import limits
from calibrant_core.errors import JobFailedError
from calibrant_core.problem import Problem
from calibrant_core.runs import Failure, FailureKind, Request, Run, read_run
from calibrant_services.dispatcher import Dispatcher, Line, Order
from calibrant_workers.messages import ModelRef, Report, Result

_POLL_SECONDS = 0.1
_WIND_DOWN_SECONDS = 3.0


class HaltedError(Exception):
    """The job was told to stop."""


class Execution:
    def __init__(
        self, dispatcher: Dispatcher, problem: Problem, bundle: str, halt: threading.Event
    ):
        self._dispatcher = dispatcher
        self._spec = spec = problem.spec
        self._halt = halt
        limit, attempt = limits.OUTPUT_BYTES.value, secrets.token_hex(8)
        model = ModelRef(
            bundle, spec.model.python, spec.model.timeout, limit, attempt, problem.reduction
        )
        self._line = Line(model, spec.pool)

    @property
    def note(self) -> str | None:
        if self._dispatcher.pool.slots(self._spec.pool):
            return None
        pool = self._spec.pool
        return f"Waiting for a worker. Start one with `calibrant worker --pool {pool}`."

    def check_halt(self) -> None:
        if self._halt.is_set():
            raise HaltedError

    def reports(
        self, requests: Sequence[Request], out_of_time: Callable[[], bool] = lambda: False
    ) -> Iterator[list[Report]]:
        """What has arrived, a few times a second at least, until nothing is under way."""
        runs = [(request.parameters, request.seed) for request in requests]
        return self._follow(Order(self._line, runs), out_of_time)

    def probe(self, dependencies: list[str], waiting: Callable[[], None]) -> dict[str, str]:
        probed, problem = None, ""
        for reports in self._follow(Order(self._line, [], dependencies), lambda: False):
            waiting()
            for report in reports:
                probed, problem = report.probed, report.lost or ""
        if probed is None:
            raise JobFailedError(f"No worker could start a runner for the model. {problem}")
        return probed

    def _follow(self, order: Order, out_of_time: Callable[[], bool]) -> Iterator[list[Report]]:
        self._dispatcher.place(order)
        give_up, over = None, False
        try:
            while not over and (give_up is None or time.monotonic() < give_up):
                arrived: list[Report | None] = []
                try:
                    arrived.append(order.inbox.get(timeout=_POLL_SECONDS))
                    while not order.inbox.empty():
                        arrived.append(order.inbox.get())
                except Empty:
                    self._dispatcher.fill()
                over = None in arrived
                yield [report for report in arrived if report is not None]
                if self._halt.is_set() and give_up is None:
                    # Runs that have finished are still on their way, and worth the wait.
                    give_up = time.monotonic() + _WIND_DOWN_SECONDS
                    self._dispatcher.withdraw(order, stop_running=True)
                elif not order.withdrawn and out_of_time():
                    self._dispatcher.withdraw(order, stop_running=False)
        finally:
            if not over:
                self._dispatcher.withdraw(order, stop_running=True)
        self.check_halt()

    def run_of(self, request: Request, result: Result) -> Run:
        if result.failure:
            return Run(failure=self._explained(result.failure))
        return read_run(request, result.outputs)

    def _explained(self, failure: Failure) -> Failure:
        """Say why a file that is in the job's folder was not there for the model."""
        name = (failure.missing or "").removeprefix("./")
        if name in self._spec.data_files:
            advice = (
                f"{name} is a target file, and those are left out of the model's files. List it "
                f'under `model.files`, as in files: ["*.py", {name}].'
            )
            return replace(failure, kind=FailureKind.LOAD, message=f"{failure.message}. {advice}")
        imported = name.endswith(".py") and self._spec.model.files is None
        if not name or name.startswith("/") or imported:
            return failure
        advice = (
            f"The model runs in a copy of its files. If it needs {name}, keep that in the job's "
            "folder and list it under `model.files`."
        )
        return replace(failure, message=f"{failure.message}. {advice}")
