"""A runner: takes commands from its parent, and runs the model until it is told to end."""

import contextlib
import faulthandler
import json
import os
import sys
import time
import traceback
from typing import Any

from . import frames
from .dependencies import Dependencies
from .encoding import FormError, encode
from .python_model import LoadError, PythonModel
from .supervisor import fork_supervised

_GROWTH_ALLOWED = 256_000_000
_MEMORY_CHECK_SECONDS = 0.02
_LONGEST_MESSAGE, _LONGEST_TRACE = 1000, 6000


def main() -> None:
    scratch, entry, output_limit = sys.argv[1:]
    fork_supervised(scratch)
    sys.argv = [entry]
    _Runner(scratch, entry, int(output_limit)).serve()
    os._exit(0)  # without waiting for the model's threads


class _Runner:
    def __init__(self, scratch: str, entry: str, output_limit: int):
        # The model gets standard input and output to itself, so that printing is harmless.
        self._commands = os.fdopen(os.dup(0), "rb")
        self._replies = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        faulthandler.enable()
        self._folder = os.getcwd()
        self._entry = entry
        self._output_limit = output_limit
        self._dependencies = Dependencies(scratch)
        self._model: PythonModel | None = None
        self._pid = os.getpid()
        self._most_memory = 0
        self._memory_checked = 0.0

    def serve(self) -> None:
        self._dependencies.watch()
        for line in self._commands:
            command = json.loads(line)
            if "probe" in command:
                self._send_json(frames.PROBED, self._dependencies.probe(command["probe"]))
            elif self._model or self._load():
                for parameters, seed in command["runs"]:
                    if not self._run(parameters, seed):
                        break
            self._replies.flush()

    def _send(self, kind: bytes, payload: bytes = b"", seconds: float = 0) -> None:
        self._replies.write(frames.HEAD.pack(kind, len(payload), seconds) + payload)

    def _send_json(self, kind: bytes, content: object) -> None:
        self._send(kind, json.dumps(content).encode())

    def _load(self) -> bool:
        try:
            self._model = PythonModel(self._folder, self._entry)
        except BaseException as error:
            self._send(frames.FAILURE, self._failure(error, loading=True))
            return False
        self._send(frames.LOADED)
        self._replies.flush()
        return True

    def _run(self, parameters: str, seed: int) -> bool:
        assert self._model
        if os.lseek(2, 0, os.SEEK_END):
            os.ftruncate(2, 0)  # only this run's printing is of interest
        self._dependencies.begin_run()
        began = time.perf_counter()
        try:
            kind, payload = frames.OUTPUTS, encode(self._model(parameters, seed))
            if len(payload) > self._output_limit:
                raise FormError(
                    f"The model's outputs take {len(payload):,} bytes, past the limit of "
                    f"{self._output_limit:,} a run. Return less, or raise "
                    "CALIBRANT_MAX_OUTPUT_BYTES."
                )
        except BaseException as error:
            kind, payload = frames.FAILURE, self._failure(error, loading=False)
        ended = time.perf_counter()
        if os.getpid() != self._pid:  # the model forked, and the copy came back here
            os._exit(0)
        if news := self._dependencies.news():
            self._send_json(frames.DEPENDENCIES, news)
        overgrown = ended - self._memory_checked > _MEMORY_CHECK_SECONDS and self._overgrown()
        if overgrown:
            self._send(frames.OVERGROWN)
        self._send(kind, payload, ended - began)
        self._replies.flush()
        return not overgrown

    def _overgrown(self) -> bool:
        self._memory_checked = time.perf_counter()
        with contextlib.suppress(OSError), open("/proc/self/statm", "rb") as statm:
            resident = int(statm.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
            self._most_memory = self._most_memory or resident * 3 // 2 + _GROWTH_ALLOWED
            return resident > self._most_memory
        return False

    def _failure(self, error: BaseException, loading: bool) -> bytes:
        failure: dict[str, Any] = {"kind": "load" if loading else "raised", "detail": ""}
        if isinstance(error, FormError | LoadError):
            failure |= {"kind": "load" if loading else "form", "message": str(error)}
            return json.dumps(failure).encode()
        summary = traceback.TracebackException.from_exception(error)
        ours = (os.path.dirname(__file__), os.path.dirname(os.__file__) + "/importlib", "<frozen")
        summary.stack[:] = [frame for frame in summary.stack if not frame.filename.startswith(ours)]
        words = _words(error)
        named = f"{type(error).__name__}: {words}".removesuffix(": ")[:_LONGEST_MESSAGE]
        failure["message"] = f"The model {'cannot be loaded:' if loading else 'raised'} {named}"
        failure["detail"] = "".join(summary.format())[-_LONGEST_TRACE:]
        failure["missing"] = _missing_file(error)
        inside = json.dumps(os.path.join(self._folder, ""))[1:-1]
        return json.dumps(failure).replace(inside, "").encode()


def _missing_file(error: BaseException) -> str | None:
    if isinstance(error, ModuleNotFoundError) and error.name:
        return error.name.replace(".", "/") + ".py"
    if isinstance(error, FileNotFoundError):
        return str(error.filename or str(error).removesuffix(" not found."))  # as NumPy puts it
    return None


def _words(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return ""
