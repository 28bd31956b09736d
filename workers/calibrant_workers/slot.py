"""A slot works through one chunk at a time. Local pools and Celery workers both use it."""

import json
import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace

from calibrant_core import limits
from calibrant_core.moments.reduction import reduced
from calibrant_core.runs import Failure, FailureKind, UnusableOutputError
from calibrant_workers.child import frames
from calibrant_workers.messages import Chunk, ModelRef, Report, Result, failed
from calibrant_workers.pool import ReadBundle, Sink
from calibrant_workers.runner import ENDED, Frame, Runner

HEARTBEAT_SECONDS = 1.0
IDLE_SECONDS = 30.0
_TICK_SECONDS, _REPORT_SECONDS = 0.1, 0.25
_WARM_JOBS, _WARM_RUNNERS = 4, 16
_REPORT_BYTES = 8_000_000


class _Cancelled(Exception):
    pass


class Slot:
    def __init__(self, read_bundle: ReadBundle):
        self._read_bundle = read_bundle
        self._warm: dict[ModelRef, tuple[Runner, float]] = {}
        self._lock = threading.Lock()

    def execute(self, chunk: Chunk, sink: Sink, cancelled: Callable[[], bool]) -> None:
        """Report results as they come, and last of all that the chunk is done or lost."""
        work = _Work(chunk, sink, cancelled)
        runner = None
        try:
            while not work.finished:
                runner = runner or self._take_runner(chunk.model)
                if not work.advance(runner):
                    runner.close()
                    runner = None
        except _Cancelled:
            pass
        except Exception as error:
            work.report.lost = f"The worker could not run the model: {error}"
        if runner and work.finished:
            self._keep_warm(chunk.model, runner)
        elif runner:
            runner.close()
        work.report.done = True
        work.flush()

    def _take_runner(self, model: ModelRef) -> Runner:
        with self._lock:
            runner, _ = self._warm.pop(model, (None, 0))
        if runner and not runner.alive:
            runner.close()
            runner = None
        return runner or Runner(model, self._read_bundle(model.bundle))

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

    def __init__(self, chunk: Chunk, sink: Sink, cancelled: Callable[[], bool]):
        self.report = Report(chunk.id)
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
        runner.send({"runs": self._chunk.runs[self._position :]})
        if not (runner.loaded or self._load(runner)):
            return False
        overgrown = False
        timeout = self._chunk.model.timeout or math.inf
        began = time.monotonic()
        while not self.finished:
            frame = self._next_frame(runner, began + timeout)
            if frame is None or frame.kind == ENDED:
                self._add(time.monotonic() - began, failure=_cut_short(runner, frame, timeout))
                return False
            if frame.kind == frames.DEPENDENCIES:
                news = json.loads(frame.payload)
                self.flush()  # a dependency may have had another state in the runs before
                self.report.dependencies, self.report.versions = news["states"], news["versions"]
            elif frame.kind == frames.OVERGROWN:
                overgrown = True
            else:
                if frame.kind == frames.OUTPUTS:
                    self._add_outputs(frame)
                else:
                    self._add(frame.seconds, failure=failed(json.loads(frame.payload)))
                if overgrown:
                    return False
                began = time.monotonic()
        return True

    def _probe(self, runner: Runner) -> bool:
        runner.send({"probe": self._chunk.probe})
        frame = self._next_frame(runner, math.inf)
        if frame is None or frame.kind != frames.PROBED:
            raise RuntimeError(f"its runner {runner.how_it_ended()}. {runner.printed()}")
        self.report.probed, self._probing = json.loads(frame.payload), False
        return True

    def _load(self, runner: Runner) -> bool:
        # Importing is not part of a run, and takes long on a busy machine.
        patience = max(10 * (self._chunk.model.timeout or math.inf), 60)
        frame = self._next_frame(runner, time.monotonic() + patience)
        if frame and frame.kind == frames.LOADED:
            runner.loaded = True
            return True
        if frame and frame.kind == frames.FAILURE:
            failure = failed(json.loads(frame.payload))
        else:
            failure = _cut_short(runner, frame, patience)
            failure = replace(failure, message=f"While it was being loaded: {failure.message}")
        while not self.finished:
            self._add(0, failure=failure)
        return False

    def _next_frame(self, runner: Runner, deadline: float) -> Frame | None:
        while True:
            now = time.monotonic()
            if now - self._ticked >= _TICK_SECONDS:
                self._ticked = now
                patience = _REPORT_SECONDS if self.report.results else HEARTBEAT_SECONDS
                if now - self._flushed >= patience:
                    self.flush()
                if self._cancelled():
                    raise _Cancelled
            if frame := runner.receive(min(_TICK_SECONDS, deadline - now)):
                return frame
            if time.monotonic() >= deadline:
                return None
            if not runner.alive:
                return runner.receive(1) or Frame(ENDED)

    def _add_outputs(self, frame: Frame) -> None:
        model, began = self._chunk.model, time.monotonic()
        if model.reduction is None:
            self._add(frame.seconds, frame.payload)
            return
        try:
            outputs = reduced(frame.payload, model.reduction)
            if len(outputs) > model.output_limit:
                refusal = limits.OUTPUT_BYTES.refusal("What is stored beside the moments")
                raise UnusableOutputError(FailureKind.FORM, str(refusal))
        except UnusableOutputError as error:
            self._add(frame.seconds, failure=error.failure)
        else:
            self._add(frame.seconds + time.monotonic() - began, outputs)

    def _add(self, seconds: float, outputs: bytes = b"", failure: Failure | None = None) -> None:
        self.report.results.append(Result(self._position, seconds, outputs, failure))
        self._position += 1
        self._unsent_bytes += len(outputs)
        if self._unsent_bytes > _REPORT_BYTES:
            self.flush()

    def flush(self) -> None:
        report, self.report = self.report, Report(self._chunk.id)
        self._flushed, self._unsent_bytes = time.monotonic(), 0
        self._sink(report)


def _cut_short(runner: Runner, frame: Frame | None, timeout: float) -> Failure:
    if frame is None:
        message = f"The model was stopped at its timeout of {timeout:g} s."
        return Failure(FailureKind.TIMEOUT, message, runner.printed())
    message = f"The model's process {runner.how_it_ended()}."
    return Failure(FailureKind.CRASHED, message, runner.printed())
