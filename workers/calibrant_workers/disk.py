"""Tells a full disk from a fault of the model, so that it fails no run."""

import errno
import os
import socket
import tempfile
from pathlib import Path

import platformdirs

from calibrant_core.runs import Failure, FailureKind

_ERRORS = (errno.ENOSPC, errno.EDQUOT)
_NO_TEMPORARY_FOLDER = "No usable temporary directory"
_LEAST_ROOM = 4_000_000
_PRINTED_NOTHING = (FailureKind.CRASHED, FailureKind.ROWS)


def home() -> Path:
    given = os.environ.get("CALIBRANT_HOME") or platformdirs.user_data_path("calibrant")
    return Path(given).expanduser().resolve()


def is_out_of_space(error: Exception) -> bool:
    return isinstance(error, OSError) and (
        error.errno in _ERRORS or _NO_TEMPORARY_FOLDER in str(error)
    )


def blame_if_full(failure: Failure) -> None:
    """Raise the disk's error in place of a failure that it may have caused."""
    words = failure.message + failure.detail
    for number in _ERRORS:
        if os.strerror(number) in words:
            raise OSError(number, failure.message)
    if failure.kind in _PRINTED_NOTHING and full_disk(with_home=False, room=4096):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def full_disk(with_home: bool, room: int = _LEAST_ROOM) -> str | None:
    """Says which. It writes a file to find out, since a quota does not show as free space."""
    for folder in [None, *[home()] * with_home]:
        try:
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                file.write(os.urandom(room))
                file.write(b"\0")  # the first write may have been cut short
        except OSError as error:
            if is_out_of_space(error):
                place = folder or tempfile.tempdir or "the temporary folder"
                return f"On {socket.gethostname()}, the disk that holds {place} is full."
    return None
