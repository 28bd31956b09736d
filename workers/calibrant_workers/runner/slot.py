"""A slot works through one chunk at a time. Local pools and Celery workers both use it."""

import json
import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from calibrant_core import limits
from calibrant_core.formats.run_outputs import MalformedOutputsError
from calibrant_core.runs import Failure, FailureKind, UnusableOutputError
from calibrant_core.targets.reduction import reduced
from calibrant_workers.child import pipe_protocol
from calibrant_workers.child.errors import how_it_ended
from calibrant_workers.messages import Chunk, ModelRef, Result, failed
from calibrant_workers.pool import ReadBundle, Sink
from calibrant_workers.runner import disk_space
from calibrant_workers.runner.command_outputs import stored_outputs
from calibrant_workers.runner.process import ENDED, Frame, Runner
from calibrant_workers.runner.variables import Variables

IDLE_SECONDS = 30.0
_TICK_SECONDS, _REPORT_SECONDS = 0.1, 0.25
_WARM_JOBS, _WARM_RUNNERS = 4, 16
_REPORT_BYTES = 8_000_000
_PAUSE_SECONDS, _FROZEN_SECONDS = 1.0, 2.0


class _Cancelled(Exception):
    pass


class TemporaryError(Exception):
    """The slot cannot work just now, through no fault of the runs."""


class Slot:
    def __init__(
        self, read_bundle: ReadBundle, foreground: Path | None = None, serves_others: bool = False
    ):
        self._foreground, self._variables = foreground, Variables(serves_others)
        self._read_bundle = read_bundle
        self._warm: dict[ModelRef, tuple[Runner, float]] = {}
        self._lock = threading.Lock()

    def execute(self, chunk: Chunk, sink: Sink, cancelled: Callable[[], bool]) -> None:
        """Report results as they come, and last of all that the chunk is done or lost."""
        work = _Work(chunk, sink, cancelled, self._variables)
        runner, out_of_space = None, False
        try:
            while not work.finished:
                runner = runner or (
                    self._new_runner(chunk.model) if chunk.fresh else self._take_runner(chunk.model)
                )
                if not work.advance(runner):
                    runner.close()
                    runner = None
        except _Cancelled:
            work.report.blameless = True
        except TemporaryError as error:
            work.report.lost, work.report.blameless = str(error), True
        except Exception as error:
            work.report.lost = self._variables.hidden_in(
                f"The worker could not run the model: {error}"
            )
            out_of_space = disk_space.is_out_of_space(error)
        if runner and work.finished and not chunk.fresh:
            self._keep_warm(chunk.model, runner)
        elif runner:
            runner.close()
        if out_of_space and (full := self._still_full(chunk.model)):
            work.report.lost, work.report.blameless = full, True
        if work.report.lost and work.report.blameless:
            time.sleep(_PAUSE_SECONDS)  # the chunk may well come straight back
        work.report.done = True
        work.flush()

    def _still_full(self, model: ModelRef) -> str | None:
        """With its own files gone, a disk that is still full was not filled by the run."""
        self.close_idle(0)
        return disk_space.full_disk(with_home=model.requirements)

    def _take_runner(self, model: ModelRef) -> Runner:
        with self._lock:
            runner, _ = self._warm.pop(model, (None, 0))
        if runner and not runner.alive:
            runner.close()
            runner = None
        return runner or self._new_runner(model)

    def _new_runner(self, model: ModelRef) -> Runner:
        return Runner(model, self._read_bundle(model.bundle), self._variables, self._foreground)

    def _keep_warm(self, model: ModelRef, runner: Runner) -> None:
        with self._lock:
            self._warm[model] = (runner, time.monotonic())
            while (
                len(self._warm) > _WARM_RUNNERS
                or len({each.attempt for each in self._warm}) > _WARM_JOBS
            ):
                self._warm.pop(next(iter(self._warm)))[0].close()

    def close_idle(self, seconds: float = IDLE_SECONDS) -> None:
        with self._lock:
            for model, (runner, last_used) in list(self._warm.items()):
                if time.monotonic() - last_used >= seconds:
                    del self._warm[model]
                    runner.close()


class _Work:
    """One chunk's progress, over as many runners as it takes."""

    def __init__(
        self, chunk: Chunk, sink: Sink, cancelled: Callable[[], bool], variables: Variables
    ):
        self.report = chunk.report()
        self._variables = variables
        self._chunk = chunk
        self._sink = sink
        self._cancelled = cancelled
        self._position = 0
        self._unsent_bytes = 0
        self._flushed = self._ticked = time.monotonic()
        self._probing = chunk.probe is not None

    @property
    def finished(self) -> bool:
        return self._position == len(self._chunk.runs) and not self._probing

    def advance(self, runner: Runner) -> bool:
        """Go on until the chunk is finished. False if the runner must be replaced first."""
        if self._probing:
            return self._probe(runner)
        if not (runner.loaded or self._load(runner)):
            return False
        runs = self._chunk.runs
        end = next((at for at in self._chunk.fresh if at > self._position), len(runs))
        runner.send({"runs": runs[self._position : end]})
        worn_out = False
        timeout = self._chunk.model.timeout or math.inf
        began = time.monotonic()
        while self._position < end:
            frame = self._next_frame(runner, began + timeout)
            if frame is None or frame.kind == ENDED:
                self._add(time.monotonic() - began, failure=_cut_short(runner, frame, timeout))
                return False
            if frame.kind == pipe_protocol.DEPENDENCIES:
                news = json.loads(frame.payload)
                if self.report.results:
                    self.flush()  # a dependency may have had another state in the runs before
                self.report.dependencies, self.report.versions = news["states"], news["versions"]
            elif frame.kind == pipe_protocol.WORN_OUT:
                worn_out = True
            else:
                if frame.kind in (pipe_protocol.OUTPUTS, pipe_protocol.FILES):
                    self._add_outputs(frame)
                else:
                    self._add(frame.seconds, failure=failed(json.loads(frame.payload)))
                if worn_out:
                    return False
                began = time.monotonic()
        return self.finished

    def _probe(self, runner: Runner) -> bool:
        runner.send({"probe": self._chunk.probe})
        frame = self._answer(runner, math.inf)
        if frame and frame.kind == pipe_protocol.FAILURE:
            failure = self._variables.fit_to_store(failed(json.loads(frame.payload)))
            disk_space.blame_if_full(failure)
            self.report.results = [Result(0, 0, b"", failure, name) for name in self._chunk.names]
            self._probing = False
            return False
        if frame is None or frame.kind != pipe_protocol.PROBED:
            raise RuntimeError(f"its runner {_ending(runner.exit_code())}. {runner.printed()}")
        self.report.probed, self._probing = json.loads(frame.payload), False
        return True

    def _load(self, runner: Runner) -> bool:
        # Importing is not part of a run, and takes long on a busy machine.
        patience = max(10 * (self._chunk.model.timeout or math.inf), 60)
        runner.send({"load": True})
        frame = self._answer(runner, patience)
        self.report.startup_seconds = time.monotonic() - runner.began
        if frame and frame.kind == pipe_protocol.LOADED:
            runner.loaded = True
            return True
        if frame and frame.kind == pipe_protocol.FAILURE:
            failure = failed(json.loads(frame.payload))
        else:
            failure = _cut_short(runner, frame, patience)
            failure = replace(failure, message=f"While it was being loaded: {failure.message}")
        while not self.finished:
            self._add(0, failure=failure)
        return False

    def _answer(self, runner: Runner, patience: float) -> Frame | None:
        """An install or a build may take any time."""
        frame = self._next_frame(runner, time.monotonic() + patience)
        while frame and frame.kind == pipe_protocol.PREPARING:
            frame = self._next_frame(runner, math.inf)
        return frame

    def _next_frame(self, runner: Runner, deadline: float) -> Frame | None:
        while True:
            now = time.monotonic()
            if now - self._ticked >= _TICK_SECONDS:
                self._ticked = now
                if self.report.results and now - self._flushed >= _REPORT_SECONDS:
                    self.flush()
                if self._cancelled():
                    raise _Cancelled
            if frame := runner.receive(min(_TICK_SECONDS, deadline - now)):
                return frame
            if (away := time.monotonic() - now) > _FROZEN_SECONDS:  # and so, perhaps, was the model
                deadline += away
            if time.monotonic() >= deadline:
                return None
            if not runner.alive:
                return runner.receive(1) or Frame(ENDED)

    def _add_outputs(self, frame: Frame) -> None:
        model, began = self._chunk.model, time.monotonic()
        try:
            outputs = frame.payload
            if frame.kind == pipe_protocol.FILES:
                outputs = stored_outputs(outputs, model.entry, model.raw_limit)
            if model.reduction is not None:
                outputs = reduced(outputs, model.reduction)
                if len(outputs) > model.output_limit:
                    refusal = limits.OUTPUT_BYTES.refusal("What is stored beside the moments")
                    raise UnusableOutputError(FailureKind.FORM, str(refusal))
        except MalformedOutputsError as error:
            self._add(frame.seconds, failure=Failure(FailureKind.FORM, str(error)))
        except UnusableOutputError as error:
            self._add(frame.seconds, failure=error.failure)
        else:
            self._add(frame.seconds + time.monotonic() - began, outputs)

    def _add(self, seconds: float, outputs: bytes = b"", failure: Failure | None = None) -> None:
        if failure:
            disk_space.blame_if_full(failure := self._variables.fit_to_store(failure))
        name = self._chunk.names[self._position] if self._chunk.names else ""
        self.report.results.append(Result(self._position, seconds, outputs, failure, name))
        self._position += 1
        self._unsent_bytes += len(outputs)
        if self._unsent_bytes > _REPORT_BYTES:
            self.flush()

    def flush(self) -> None:
        report, self.report = self.report, self._chunk.report()
        self._flushed, self._unsent_bytes = time.monotonic(), 0
        self._sink(report)


def _cut_short(runner: Runner, frame: Frame | None, timeout: float) -> Failure:
    if frame is None:
        message = f"The model was stopped at its timeout of {timeout:g} s."
        return Failure(FailureKind.TIMEOUT, message, runner.printed())
    code = runner.exit_code()
    message = f"The model's process {_ending(code)}."
    return Failure(FailureKind.CRASHED, message, runner.printed(), exit_code=code)


def _ending(code: int | None) -> str:
    return "closed its connection" if code is None else how_it_ended(code)
