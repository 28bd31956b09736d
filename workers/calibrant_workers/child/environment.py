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
_PYTHON = "Scripts/python.exe" if os.name == "nt" else "bin/python"


def python_for(setup: Setup) -> str:
    """The environment's interpreter."""
    folder = Path(setup.folder)
    home = Path(setup.environments, _digest(folder))
    try:
        _use(home)
        if not _is_built(home):
            with _alone(home) as has_locks:
                if not _is_built(home):
                    _build(setup, home, has_locks)
    except OSError as error:
        problem = f"The model's environment cannot be made in {home.parent}: {error.strerror}."
        raise ModelError("install", f"{problem} Set CALIBRANT_HOME to another folder.") from None
    return str(home / _PYTHON)


def _is_built(home: Path) -> bool:
    return (home / _FINISHED).exists() and (home / _PYTHON).exists()


def _use(home: Path) -> None:
    """Keep `cache prune` away for as long as this process lives, and note the time."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):  # a home that is only readable cannot be pruned either
            home.parent.mkdir(0o700, parents=True, exist_ok=True)
            mark = os.open(home.with_suffix(IN_USE), os.O_RDWR | os.O_CREAT, 0o666)
            os.utime(mark)
            fcntl.flock(mark, fcntl.LOCK_SH)
            os.set_inheritable(mark, True)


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
def _alone(home: Path) -> Iterator[bool]:
    """The other runners wait, which only spares them work. False on a disk that has no locks."""
    home.parent.mkdir(0o700, parents=True, exist_ok=True)
    with home.with_suffix(".lock").open("w") as lock:
        has_locks = True
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError:
                has_locks = False
        yield has_locks


def _build(setup: Setup, home: Path, has_locks: bool) -> None:
    """Under another name, so that none sees half of it, whichever machines build it at once."""
    draft = home.with_suffix(f".{os.urandom(6).hex()}")
    install = ["pip", "install", "--compile-bytecode", "--no-editable", "-r", REQUIREMENTS]
    try:
        for step in (
            ["venv", "--relocatable", "--python", sys.executable, str(draft)],
            [*install, "--python", str(draft / _PYTHON)],
        ):
            command = [str(setup.uv), "--color", "never", *["--no-cache"] * (not has_locks), *step]
            ended = subprocess.run(command, cwd=setup.folder, stdin=subprocess.DEVNULL, stdout=2)
            if ended.returncode:
                words = tail(setup.printed, setup.folder).partition("activate\n")
                message = f"The model's {REQUIREMENTS} cannot be installed. The installer says:"
                raise ModelError("install", message, words[2] or words[0], ended.returncode)
        shutil.copyfile(Path(setup.folder, REQUIREMENTS), draft / _FINISHED)
        if home.exists() and not _is_built(home):  # it is damaged, or its Python has moved
            shutil.rmtree(home, ignore_errors=True)
        try:
            draft.rename(home)
        except OSError:
            if not _is_built(home):
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
