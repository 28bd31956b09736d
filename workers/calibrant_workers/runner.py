"""The parent's side of a runner: a warm subprocess, with its own copy of the model's files."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NamedTuple

from calibrant_core.archives import extract
from calibrant_workers import child
from calibrant_workers.child import frames
from calibrant_workers.messages import ModelRef

ENDED = b"E"
_TAIL_BYTES = 2000
_MICRO_DATA_BYTES = 2_000_000_000  # only their moments are stored
_ONE_THREAD = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS"),
    "VECLIB_MAXIMUM_THREADS",
)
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


def _environment() -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if not k.upper().startswith("CALIBRANT_")}
    if paths := inherited.get("PYTHONPATH"):
        inherited["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
    # A fixed hash seed gives sets of text the same order in every runner.
    return dict.fromkeys(_ONE_THREAD, "1") | inherited | {"PYTHONHASHSEED": "0"}


class Runner:
    def __init__(self, model: ModelRef, bundle: bytes):
        self.loaded = False
        self._scratch = Path(tempfile.mkdtemp(prefix="calibrant-runner-"))
        self._printed = self._scratch / "printed.txt"
        self._frames: SimpleQueue[Frame] = SimpleQueue()
        limit = max(model.output_limit, _MICRO_DATA_BYTES if model.reduction else 0)
        arguments = [child.__file__, str(self._scratch), model.entry, str(limit)]
        try:
            extract(bundle, self._scratch / "model")
            with self._printed.open("ab") as printed:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-u", "-c", _BOOTSTRAP, *arguments],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=printed,
                    cwd=self._scratch / "model",
                    env=_environment(),
                    start_new_session=True,
                )
        except BaseException:
            shutil.rmtree(self._scratch, ignore_errors=True)
            raise
        threading.Thread(target=self._read_frames, daemon=True, name="runner-replies").start()

    def _read_frames(self) -> None:
        assert self._process.stdout
        with self._process.stdout as replies:
            while len(head := replies.read(frames.HEAD.size)) == frames.HEAD.size:
                kind, length, seconds = frames.HEAD.unpack(head)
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
        with contextlib.suppress(OSError), self._printed.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            text = file.read().decode(errors="replace")
            return text.replace(f"{self._scratch / 'model'}{os.sep}", "").strip()
        return ""

    def how_it_ended(self) -> str:
        try:
            code = self._process.wait(5)
        except subprocess.TimeoutExpired:
            return "closed its connection"
        with contextlib.suppress(ValueError):
            name = signal.Signals(code - 128 if code > 0 else -code).name
            return f"was ended by {name}" + ", perhaps for want of memory" * (name == "SIGKILL")
        return f"exited with code {code}"

    def close(self) -> None:
        """Hang up, upon which the supervisor kills the model and all that it started."""
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._process.terminate()
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)
