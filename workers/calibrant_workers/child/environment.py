"""A model's own Python environment, built from its requirements.txt once on each machine."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import ModelError
from .printing import tail
from .setup import Setup

REQUIREMENTS = "requirements.txt"
IN_USE = ".used"
_FINISHED = "calibrant-requirements.txt"


def python_for(setup: Setup) -> str:
    """The environment's interpreter."""
    folder = Path(setup.folder)
    home = Path(setup.environments, _digest(folder))
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    try:
        _use(home)
        if not ((home / _FINISHED).exists() and python.exists()):
            with _alone(home):
                if not ((home / _FINISHED).exists() and python.exists()):
                    _build(setup, home, python)
    except OSError as error:
        problem = f"The model's environment cannot be made in {home.parent}: {error.strerror}."
        raise ModelError("install", f"{problem} Set CALIBRANT_HOME to another folder.") from None
    return str(python)


def _use(home: Path) -> None:
    """Keep `cache prune` away for as long as this process lives, and note the time."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):  # a home that is only readable cannot be pruned either
            home.parent.mkdir(parents=True, exist_ok=True)
            mark = os.open(home.with_suffix(IN_USE), os.O_RDWR | os.O_CREAT, 0o666)
            fcntl.flock(mark, fcntl.LOCK_SH)
            os.set_inheritable(mark, True)
            os.utime(mark)


def _digest(folder: Path) -> str:
    digest = hashlib.sha256(f"{sys.version} {sys.base_prefix} {platform.machine()}".encode())
    for path in sorted(set(_inputs(folder / REQUIREMENTS, folder, set()))):
        digest.update(path.relative_to(folder).as_posix().encode(errors="replace"))
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:24]


def _inputs(listing: Path, folder: Path, seen: set[Path]) -> Iterator[Path]:
    """The file itself, and the model's files that it names: lists, wheels and source trees."""
    seen.add(listing)
    yield listing
    text = re.sub(r"(^|\s)#.*", "", listing.read_text(errors="replace").replace("\0", ""))
    for word in re.split(r"file:|[\s=@;\[]+|(?<=^-[rcef])", text, flags=re.MULTILINE):
        path = Path(os.path.normpath(listing.parent / word))
        if not word or path in seen or not path.is_relative_to(folder) or not os.path.exists(path):
            continue
        if path.suffix in (".txt", ".in") and path.is_file():
            yield from _inputs(path, folder, seen)
        else:
            yield from (each for each in (path, *path.rglob("*")) if each.is_file())


@contextmanager
def _alone(home: Path) -> Iterator[None]:
    """The other runners wait. The lock ends with its holder, however that ends."""
    home.parent.mkdir(parents=True, exist_ok=True)
    with home.with_suffix(".lock").open("w") as lock:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _build(setup: Setup, home: Path, python: Path) -> None:
    shutil.rmtree(home, ignore_errors=True)  # an install that was cut short
    install = ["pip", "install", "--compile-bytecode", "--no-editable", "-r", REQUIREMENTS]
    for step in (
        ["venv", "--python", sys.executable, str(home)],
        [*install, "--python", str(python)],
    ):
        command = [str(setup.uv), "--color", "never", *step]
        ended = subprocess.run(command, cwd=setup.folder, stdin=subprocess.DEVNULL, stdout=2)
        if ended.returncode:
            shutil.rmtree(home, ignore_errors=True)
            words = tail(setup.printed, setup.folder).partition("activate\n")
            message = f"The model's {REQUIREMENTS} cannot be installed. The installer says:"
            raise ModelError("install", message, words[2] or words[0], ended.returncode)
    shutil.copyfile(Path(setup.folder, REQUIREMENTS), home / _FINISHED)
