"""The parent's side of a runner: a warm subprocess, with its own copy of the model's files."""

import contextlib
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NamedTuple

import psutil

from calibrant_core.formats.bundles import extract
from calibrant_core.spec.model import REQUIREMENTS
from calibrant_workers import child
from calibrant_workers.child import pipe_protocol
from calibrant_workers.child.printing import tail
from calibrant_workers.child.setup import Setup
from calibrant_workers.messages import ModelRef
from calibrant_workers.runner import disk_space
from calibrant_workers.runner.variables import Variables

ENDED = b"E"
# Loads the child's package by its path, so that none of our folders enters the model's sys.path.
_BOOTSTRAP = """\
import importlib.util as u, sys
spec = u.spec_from_file_location("_calibrant_runner", sys.argv.pop(1))
sys.modules[spec.name] = u.module_from_spec(spec)
__import__("_calibrant_runner.main").main.main()
"""


class Frame(NamedTuple):
    kind: bytes
    payload: bytes = b""
    seconds: float = 0


def _setup(model: ModelRef, scratch: Path, folder: Path, foreground: bool) -> Setup:
    cloudpickle = importlib.util.find_spec("cloudpickle")
    assert cloudpickle
    places = str(scratch), str(folder)
    setup = Setup(*places, model.entry, model.raw_limit, foreground, str(cloudpickle.origin))
    if not (model.requirements and (folder / REQUIREMENTS).is_file()):
        return setup
    import uv

    lent = importlib.util.find_spec("calibrant")
    environments = str(disk_space.home() / "environments")
    return setup._replace(
        uv=uv.find_uv_bin(), environments=environments, calibrant=lent.origin if lent else None
    )


class Runner:
    def __init__(
        self, model: ModelRef, bundle: bytes, variables: Variables, foreground: Path | None
    ):
        """With `foreground`, the model runs in that new folder, and prints where we do."""
        self.loaded = False
        self.began = time.monotonic()
        self._scratch = Path(tempfile.mkdtemp(prefix="calibrant-runner-"))
        self._frames: SimpleQueue[Frame] = SimpleQueue()
        folder = foreground or self._scratch / "model"
        try:
            extract(bundle, folder)
            setup = _setup(model, self._scratch, folder, foreground is not None)
            self._setup = setup = setup._replace(for_the_installer=variables.for_the_installer)
            arguments = [child.__file__, json.dumps(setup._asdict())]
            with open(setup.printed, "ab") as printed:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-u", "-c", _BOOTSTRAP, *arguments],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=None if foreground else printed,
                    cwd=folder,
                    env=variables.of_a_runner,
                    start_new_session=True,  # so that Ctrl-C reaches only us
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
        except BaseException:
            shutil.rmtree(self._scratch, ignore_errors=True)
            raise
        threading.Thread(target=self._read_frames, daemon=True, name="runner-replies").start()

    def _read_frames(self) -> None:
        assert self._process.stdout
        with self._process.stdout as replies:
            while len(head := replies.read(pipe_protocol.HEAD.size)) == pipe_protocol.HEAD.size:
                kind, length, seconds = pipe_protocol.HEAD.unpack(head)
                if len(payload := replies.read(length)) == length:
                    self._frames.put(Frame(kind, payload, seconds))
        self._frames.put(Frame(ENDED))

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, command: object) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError):  # a dead runner shows as the end of its frames
            self._process.stdin.write(json.dumps(command).encode() + b"\n")
            self._process.stdin.flush()

    def receive(self, timeout: float) -> Frame | None:
        try:
            return self._frames.get(timeout=max(timeout, 0))
        except Empty:
            return None

    def printed(self) -> str:
        """The tail of what the model has printed in its latest run."""
        return tail(self._setup.printed, self._setup.folder)

    def exit_code(self) -> int | None:
        """A signal's number is negative. None if it has only closed its connection."""
        try:
            code = self._process.wait(5)
        except subprocess.TimeoutExpired:
            return None
        return 128 - code if code - 128 in signal.valid_signals() else code

    def close(self) -> None:
        """Hang up, upon which the supervisor kills the model and all that it started."""
        assert self._process.stdin
        supervised = hasattr(os, "fork")
        if self.alive and not supervised:
            _kill_descendants(self._process.pid)
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._process.terminate()
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        if supervised and self._process.returncode < 0:
            _kill_session(self._process.pid)
        shutil.rmtree(self._scratch, ignore_errors=True)


def _kill_session(leader: int) -> None:
    """Do the work of a supervisor that was itself killed."""
    for pid in psutil.pids():
        with contextlib.suppress(OSError):
            if pid and os.getsid(pid) == leader:
                os.kill(pid, signal.SIGKILL)


def _kill_descendants(pid: int) -> None:
    """Windows has no supervisor. They are awaited, since an open file cannot be removed there."""
    with contextlib.suppress(psutil.Error):
        family = psutil.Process(pid).children(recursive=True)
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(family, 2)
