"""Opening an SQLite file in the way that its file system allows."""

import atexit
import errno
import glob
import os
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote, unquote

import psutil
import sqlalchemy as sa

from calibrant_core.errors import InputError, ServiceError
from calibrant_services.settings import IN_THE_HOME
from calibrant_workers.process_names import has_died, new_name

_OLDEST = (3, 24)
"""The first with ON CONFLICT."""
_LOCAL_FILE_SYSTEMS = (
    *("ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "tmpfs", "overlay"),
    *("apfs", "hfs", "ntfs", "refs"),
)


def sqlite_engine(path: Path) -> sa.Engine:
    if sqlite3.sqlite_version_info < _OLDEST:
        raise ServiceError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and Calibrant needs 3.24 or later. "
            "Use a Python from uv or conda, which brings its own, or set CALIBRANT_DATABASE_URL."
        )
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if not path.exists():  # its journals get the same mode
            _create_privately(path)
        address = path.resolve().as_uri()
        if not _has_locks(path.parent):
            address += "?vfs=unix-dotfile"
            _clear_stale_lock(path)
    except OSError as error:
        problem = f"the folder {path.parent} cannot be made ({error.strerror}). Choose another."
        raise InputError(problem, source="CALIBRANT_HOME") from None
    # The write-ahead log needs shared memory, which network file systems lack.
    mounts = ((each.mountpoint, each.fstype) for each in psutil.disk_partitions(all=True))
    shared_memory = on_local_disk(path, mounts) and "?" not in address
    journal, sync = ("WAL", "NORMAL") if shared_memory else ("DELETE", "FULL")

    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(
            address if "?" in address else path,
            timeout=60,
            isolation_level=None,
            check_same_thread=False,
            uri="?" in address,
        )
        for tries_left in reversed(range(100)):
            try:
                if not connection.execute("PRAGMA page_count").fetchone()[0]:
                    connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
                connection.execute(f"PRAGMA journal_mode = {journal}")
                break
            except sqlite3.DatabaseError as error:  # the journal's pragma does not wait for locks
                if not (tries_left and "locked" in str(error)):
                    connection.close()
                    raise
                time.sleep(0.05)
        connection.execute(f"PRAGMA synchronous = {sync}")
        return connection

    return sa.create_engine("sqlite://", creator=connect, poolclass=sa.QueuePool, max_overflow=-1)


def _create_privately(path: Path) -> None:
    """By a link, since closing a database's file would drop this process's locks on it."""
    descriptor, draft = tempfile.mkstemp(prefix=path.name, dir=path.parent)
    os.close(descriptor)
    with suppress(OSError):  # another was quicker, or there are no links and `make_private` follows
        os.link(draft, path)
    os.unlink(draft)


def make_private(path: Path) -> None:
    """Its files, and its folder unless that holds anything else."""
    with suppress(OSError):  # it is another user's, or the disk has no modes
        for own in path.parent.glob(f"{glob.escape(path.name)}*"):
            own.chmod(own.stat().st_mode & 0o700)
        names = (each.name + "/" for each in path.parent.iterdir())
        if all(name.startswith((path.name, *IN_THE_HOME)) for name in names):
            path.parent.chmod(0o700)


def copy_before_migrating(source: sqlite3.Connection, path: Path, revision: str) -> None:
    """An earlier release cannot open the file afterwards, so it is kept as it was."""
    copy = path.with_name(f"{path.name}.format-{revision}")
    descriptor, draft = tempfile.mkstemp(prefix=copy.name, dir=path.parent)
    os.close(descriptor)
    try:
        # No other process knows of it, so it needs no locks, which the disk may lack.
        with closing(sqlite3.connect(f"{Path(draft).resolve().as_uri()}?nolock=1", uri=True)) as to:
            source.backup(to)
        os.replace(draft, copy)
    except (OSError, sqlite3.Error) as error:
        os.unlink(draft)
        raise ServiceError(
            f"The store needs a new format, and is first copied to {copy}. That failed ({error}), "
            "so nothing was changed. Make room for the copy."
        ) from None


def on_local_disk(path: Path, mounts: Iterable[tuple[str, str]]) -> bool:
    """A kind that is not known to be local is taken for a network's. A later mount hides others."""
    place = path.resolve()
    above = [(len(at), kind) for at, kind in mounts if place.is_relative_to(at)]
    return bool(above) and max(above[::-1], key=lambda m: m[0])[1].lower() in _LOCAL_FILE_SYSTEMS


def _has_locks(folder: Path) -> bool:
    """Lustre may be mounted without them, and NFS may have no lock daemon."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:  # on a file of its own: closing the database's would drop this process's locks on it
        with (folder / ".lock-test").open("a+") as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


def _clear_stale_lock(path: Path) -> None:
    """Without locks, SQLite makes a folder in their place, which a killed process leaves behind.

    Each process signs in first, so the folder is stale if all the others that did have died.
    """
    users, lock = (Path(f"{path}.{suffix}") for suffix in ("users", "lock"))
    users.mkdir(exist_ok=True)
    (own := users / quote(new_name(), safe="")).touch()
    atexit.register(own.unlink, missing_ok=True)
    held_before = lock.exists()
    others = [each for each in users.iterdir() if each != own]
    dead = [each for each in others if has_died(unquote(each.name))]
    if held_before and dead == others:
        with suppress(FileNotFoundError):
            lock.rmdir()
    elif held_before and _stays(lock):
        raise ServiceError(
            f"The store is locked, perhaps by a command that was killed on another machine. If no "
            f"other `calibrant` command is running, remove the folder {lock}."
        )
    for each in dead if not lock.exists() else ():
        each.unlink(missing_ok=True)


def _stays(lock: Path, seconds: int = 30) -> bool:
    with suppress(FileNotFoundError):
        made = lock.stat().st_ctime_ns
        for _ in range(10 * seconds):
            time.sleep(0.1)
            if lock.stat().st_ctime_ns != made:
                return False
        return True
    return False
