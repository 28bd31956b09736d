"""Has one job's models executed, and waits for the reports."""

import json
import math
import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from calibrant_core import limits
from calibrant_core.errors import InputError, JobFailedError
from calibrant_core.problem import Problem
from calibrant_core.runs import MAIN_MODEL, Failure, FailureKind, Request, Run, read_run
from calibrant_services.scheduler.background import Background
from calibrant_services.scheduler.chunking import RuntimeEstimate
from calibrant_services.scheduler.dispatcher import Dispatcher
from calibrant_services.scheduler.job_queue import Inbox, JobQueue, PendingBatch, name_of
from calibrant_workers.messages import ChunkUpdate, ModelRef, Result
from calibrant_workers.pool import Waiting

_POLL_SECONDS = 0.1
_WIND_DOWN_SECONDS = _SETTLING_SECONDS = 3.0


class HaltedError(Exception):
    """The job was told to stop."""


def model_refs(problem: Problem, bundle: str) -> dict[str, ModelRef]:
    """For one attempt. All of a job's models share its files and its environment."""
    shared = limits.OUTPUT_BYTES.value, secrets.token_hex(8)
    own_environment = problem.spec.model.requirements
    return {
        name: ModelRef(
            bundle,
            each.spec.model.entry,
            each.spec.model.timeout,
            *shared,
            each.reduction,
            own_environment,
        )
        for name, each in problem.by_model.items()
    }


class Execution:
    def __init__(
        self,
        dispatcher: Dispatcher,
        job_queue: JobQueue,
        problem: Problem,
        bundle: str,
        halt: threading.Event,
    ):
        self._dispatcher = dispatcher
        self._job_queue = job_queue
        self._spec = problem.spec
        self._halt = halt
        self._runtimes = {
            name: RuntimeEstimate(model) for name, model in model_refs(problem, bundle).items()
        }
        self._news = threading.Event()
        self.background = self.new_background()

    def new_background(self) -> Background:
        return Background(self._dispatcher, self._job_queue, self._runtimes, self._news)

    @property
    def slots(self) -> int:
        return self._dispatcher.pool.slots(self._job_queue.pool_name)

    @property
    def seconds_a_run(self) -> float:
        return self._runtimes[MAIN_MODEL].seconds_a_run or 0

    def withdraw(self, background: Background) -> None:
        background.withdraw(not (self._halt.is_set() and self._dispatcher.pool.remote))

    def key_prefixes(self, cache_id: str) -> dict[str, bytes]:
        """For each model. The cache's fingerprint names only the main one's function."""
        prefixes = {
            name: json.dumps([cache_id, runtime.model.entry, runtime.model.reduction]).encode()
            for name, runtime in self._runtimes.items()
        }
        return prefixes | {MAIN_MODEL: cache_id.encode()}

    @property
    def note(self) -> str | None:
        return self._dispatcher.why_waiting(self._job_queue)

    def take_over(self, waiting: Waiting) -> None:
        """Learn what the workers have done for the job, and are doing, before asking for more."""
        pool, channel = self._dispatcher.pool, self._job_queue.channel

        def held_up(note: str | None) -> None:
            self.check_halt()
            waiting(note)

        while not pool.join(channel):
            self._halt.wait(_POLL_SECONDS / 5)
            held_up(self.note)
        pool.provide(channel, self._runtimes[MAIN_MODEL].model, held_up)

    def settled_slots(self, waiting: Callable[[], None]) -> int:
        """Workers that start together register over a few seconds, so a first one is not enough."""
        if planned := self._dispatcher.pool.planned_slots:
            return planned
        slots, since = self.slots, -math.inf
        while not slots or time.monotonic() < since + _SETTLING_SECONDS:
            self._halt.wait(_POLL_SECONDS)
            self.check_halt()
            waiting()
            if slots != (slots := self.slots):
                since = time.monotonic()
        return slots

    def inherits(self, key: bytes) -> bool:
        """Whether the run was executed for this job, under an earlier coordinator."""
        return self._job_queue.inherits(name_of(key))

    def check_halt(self) -> None:
        if self._halt.is_set():
            raise HaltedError

    def reports(
        self,
        requests: Sequence[Request],
        keys: Sequence[bytes],
        out_of_time: Callable[[], bool] = lambda: False,
        in_the_background: Callable[[], bool] = lambda: False,
    ) -> Iterator[list[ChunkUpdate]]:
        """What has arrived, a few times a second at least, until nothing is under way.

        That goes for runs `in_the_background` too, whose reports the caller collects.
        """
        runs: defaultdict[str, dict[str, tuple[int, str, int]]] = defaultdict(dict)
        for at, (request, key) in enumerate(zip(requests, keys, strict=True)):
            runs[request.model][name_of(key)] = (at, request.parameters, request.seed)
        inbox = Inbox(self._news)
        batches = [PendingBatch(self._runtimes[model], own, inbox) for model, own in runs.items()]
        return self._follow(batches, inbox, out_of_time, in_the_background)

    def probe(self, dependencies: list[str], waiting: Callable[[], None]) -> dict[str, str]:
        probed, problem = None, ""
        pending = PendingBatch(self._runtimes[MAIN_MODEL], {}, Inbox(self._news), dependencies)
        for reports in self._follow([pending], pending.inbox, lambda: False, lambda: False):
            waiting()
            for report in reports:
                probed = report.probed
                for failure in filter(None, (result.failure for result in report.results)):
                    problem = f"{failure.message}\n\n{failure.detail}".strip()
                    if failure.kind == FailureKind.LOAD:
                        raise InputError(problem)
        if probed is None:
            raise JobFailedError(f"No worker could start a runner for the model. {problem}")
        return probed

    def _follow(
        self,
        batches: list[PendingBatch],
        inbox: Inbox,
        out_of_time: Callable[[], bool],
        in_the_background: Callable[[], bool],
    ) -> Iterator[list[ChunkUpdate]]:
        def withdraw(stop_running: bool) -> None:
            for pending in batches:
                self._dispatcher.withdraw(self._job_queue, pending, stop_running)
            self.background.withdraw(stop_running)

        # Remote runs go on, for the next coordinator. They are stopped when the job has ended.
        ours_alone = not self._dispatcher.pool.remote
        self._dispatcher.place(self._job_queue, batches)
        give_up, under_way, withdrawn = None, len(batches), False
        try:
            yield []
            while (under_way or in_the_background()) and time.monotonic() < (give_up or math.inf):
                if not self._news.wait(_POLL_SECONDS):
                    self._dispatcher.fill()
                self._news.clear()
                self._job_queue.unread_bytes = 0
                arrived = [inbox.get() for _ in range(inbox.qsize())]
                under_way -= sum(report is None for report in arrived)
                yield [report for report in arrived if report is not None]
                if self._halt.is_set() and give_up is None:
                    # Runs that have finished are still on their way, and worth the wait.
                    give_up = time.monotonic() + _WIND_DOWN_SECONDS * ours_alone
                    withdraw(stop_running=ours_alone)
                elif not withdrawn and (withdrawn := out_of_time()):
                    withdraw(stop_running=False)
        finally:
            if under_way:
                withdraw(stop_running=ours_alone)
        self.check_halt()

    def run_of(self, request: Request, result: Result) -> Run:
        if result.failure and result.failure.kind == FailureKind.INSTALL:  # no fault of the point
            raise JobFailedError(f"{result.failure.message}\n\n{result.failure.detail}".strip())
        if result.failure and result.failure.kind == FailureKind.DOUBTFUL:
            raise InputError(f"{result.failure.message}\n\n{result.failure.detail}".strip())
        if result.failure:
            return Run(failure=self._explained(result.failure))
        return read_run(request, result.outputs)

    def _explained(self, failure: Failure) -> Failure:
        """Say why a file that is in the job's folder was not there for the model."""
        name = (failure.missing or "").removeprefix("./")
        if failure.exit_code:  # a command says it in words of its own
            name = next((file for file in self._spec.data_files if file in failure.detail), "")
        if name in self._spec.data_files:
            advice = (
                f"{name} is a target file, and those are left out of the model's files. List it "
                f'under `model.files`, as in files: ["*.py", {name}].'
            )
            kind = failure.kind if failure.exit_code else FailureKind.LOAD
            return replace(failure, kind=kind, message=f"{failure.message.rstrip('.')}. {advice}")
        imported = name.endswith(".py") and self._spec.model.files is None
        if not name or name.startswith("/") or imported:
            return failure
        advice = (
            f"The model runs in a copy of its files. If it needs {name}, keep that in the job's "
            "folder and list it under `model.files`."
        )
        return replace(failure, message=f"{failure.message}. {advice}")
