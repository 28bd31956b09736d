"""A runner: takes commands from its parent, and runs the model until it is told to end."""

import contextlib
import faulthandler
import json
import os
import sys
import time
import traceback
from typing import TYPE_CHECKING, Any

from . import pipe_protocol
from .dependencies import ABSENT, Dependencies
from .errors import ModelError
from .models.python_model import PythonModel
from .setup import Setup
from .supervisor import fork_supervised

if TYPE_CHECKING:
    from .models.command_model import CommandModel

_GROWTH_ALLOWED = 256_000_000
_MEMORY_CHECK_SECONDS = 0.02
_LONGEST_MESSAGE, _LONGEST_TRACE = 1000, 6000


def main() -> None:
    setup, trouble = Setup(**json.loads(sys.argv[1])), None
    if not setup.in_own_environment:
        fork_supervised(setup.scratch)
    if setup.uv:
        try:
            _move_to_own_environment(setup)
        except ModelError as error:
            trouble = error
    for name in setup.for_the_installer:
        os.environ.pop(name, None)
    sys.argv = [setup.entry]
    _Runner(setup, trouble).serve()
    os._exit(0)  # without waiting for the model's threads


def _move_to_own_environment(setup: Setup) -> None:
    """Start again as the same process, so that the supervisor goes on watching."""
    from .environment import python_for

    os.write(1, pipe_protocol.HEAD.pack(pipe_protocol.PREPARING, 0, 0))
    python = python_for(setup)
    os.environ["VIRTUAL_ENV"] = os.path.dirname(os.path.dirname(python))
    there = json.dumps(setup._asdict() | {"uv": None, "in_own_environment": True})
    command = [python, *sys.orig_argv[1:-1], there]
    if hasattr(os, "fork"):
        os.execv(python, command)
    import subprocess  # on Windows, execv would end this process and garble the arguments

    os._exit(subprocess.call(command, stdin=0, stdout=1, stderr=2))


class _Runner:
    def __init__(self, setup: Setup, trouble: ModelError | None):
        # The model gets standard input and output to itself, so that printing is harmless.
        self._commands = os.fdopen(os.dup(0), "rb")
        self._replies = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        faulthandler.enable()
        self._setup, self._trouble = setup, trouble
        self._is_command = setup.entry.startswith('{"')
        self._dependencies = Dependencies(setup.scratch)
        self._model: PythonModel | CommandModel | None = None
        self._pid = os.getpid()
        self._most_memory = 0
        self._memory_checked = 0.0

    def serve(self) -> None:
        self._dependencies.watch()
        for line in self._commands:
            command = json.loads(line)
            if self._trouble:
                self._send_json(pipe_protocol.FAILURE, self._trouble.fields)
            elif "probe" in command:
                self._probe(command["probe"])
            elif "load" in command:
                self._load()
            else:
                for parameters, seed in command["runs"]:
                    if not self._run(parameters, seed):
                        break
            self._replies.flush()

    def _send(self, kind: bytes, payload: bytes = b"", seconds: float = 0) -> None:
        self._replies.write(pipe_protocol.HEAD.pack(kind, len(payload), seconds) + payload)

    def _send_json(self, kind: bytes, content: object) -> None:
        self._send(kind, json.dumps(content).encode())

    def _probe(self, names: list[str]) -> None:
        """A worker that lacks a library of the model cannot tell whether that has changed."""
        states = self._dependencies.probe(names)
        lacking = any(name.startswith("lib:") and states[name] == ABSENT for name in names)
        if failure := lacking and not self._is_command and self._failure_to_load():
            self._send(pipe_protocol.FAILURE, failure)
        else:
            self._send_json(pipe_protocol.PROBED, states)

    def _load(self) -> None:
        if failure := self._failure_to_load():
            self._send(pipe_protocol.FAILURE, failure)
        else:
            self._send(pipe_protocol.LOADED)

    def _failure_to_load(self) -> bytes | None:
        try:
            self._model = self._model or (
                self._command_model() if self._is_command else PythonModel(self._setup)
            )
        except BaseException as error:
            return self._failure(error, loading=True)
        return None

    def _command_model(self) -> "CommandModel":
        from .models.command_model import CommandModel  # slow to import

        self._send(pipe_protocol.PREPARING)
        self._replies.flush()
        return CommandModel(self._setup)

    def _run(self, parameters: str, seed: int) -> bool:
        assert self._model
        if not self._setup.foreground and os.lseek(2, 0, os.SEEK_END):
            os.ftruncate(2, 0)  # only this run's printing is of interest
            os.lseek(2, 0, os.SEEK_SET)
        self._dependencies.begin_run()
        began = time.perf_counter()
        try:
            payload = self._model(parameters, seed)
            kind = pipe_protocol.FILES if self._is_command else pipe_protocol.OUTPUTS
        except BaseException as error:
            kind, payload = pipe_protocol.FAILURE, self._failure(error, loading=False)
        ended = time.perf_counter()
        if os.getpid() != self._pid:  # the model forked, and the copy came back here
            os._exit(0)
        if news := self._dependencies.news():
            self._send_json(pipe_protocol.DEPENDENCIES, news)
        worn_out = self._model.spoiled or (
            ended - self._memory_checked > _MEMORY_CHECK_SECONDS and self._overgrown()
        )
        if worn_out:
            self._send(pipe_protocol.WORN_OUT)
        self._send(kind, payload, ended - began)
        self._replies.flush()
        return not worn_out

    def _overgrown(self) -> bool:
        self._memory_checked = time.perf_counter()
        with contextlib.suppress(OSError), open("/proc/self/statm", "rb") as statm:
            resident = int(statm.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
            self._most_memory = self._most_memory or resident * 3 // 2 + _GROWTH_ALLOWED
            return resident > self._most_memory
        return False

    def _failure(self, error: BaseException, loading: bool) -> bytes:
        if isinstance(error, ModelError):
            return json.dumps(error.fields).encode()
        failure: dict[str, Any] = {"kind": "load" if loading else "raised"}
        summary = traceback.TracebackException.from_exception(error)
        ours = (os.path.dirname(__file__), os.path.dirname(os.__file__) + "/importlib", "<frozen")
        summary.stack[:] = [frame for frame in summary.stack if not frame.filename.startswith(ours)]
        words = _words(error)
        named = f"{type(error).__name__}: {words}".removesuffix(": ")[:_LONGEST_MESSAGE]
        failure["message"] = f"The model {'cannot be loaded:' if loading else 'raised'} {named}"
        if isinstance(error, ModuleNotFoundError) and self._setup.in_own_environment:
            failure["message"] += (
                ". It runs in an environment of its own, so list what it imports in "
                "requirements.txt, or set `model.requirements: false`"
            )
        failure["detail"] = "".join(summary.format())[-_LONGEST_TRACE:]
        failure["missing"] = _missing_file(error)
        inside = json.dumps(os.path.join(self._setup.folder, ""))[1:-1]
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
