"""Tells what Calibrant wrote from the user's files, which must not be replaced or left out."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from calibrant_core.errors import InputError
from calibrant_core.formats.documents import Document
from calibrant_services.settings import load_settings
from calibrant_services.views.tables import RESULT_FILE, RUNS_FILE, table_files

REPORT_MARK = '<meta name="generator" content="Calibrant">'
_LEDGER = "written.txt"
"""In CALIBRANT_HOME. It has a line with the SHA-256 of each file that was written on this
machine."""


def is_report(data: bytes) -> bool:
    return REPORT_MARK.encode() in data[:300]


def saved_result(data: bytes) -> Document | None:
    """What a command printed with `--json`, if it is that."""
    if not data.strip():  # the shell has made it, for the result of this very command
        return {}
    if b'"stop_reason"' in data or b'"provenance"' in data:
        with suppress(ValueError, TypeError, RecursionError):
            keys = set(document := json.loads(data))
            if {"id", "status", "runs"} <= keys or {"trial", "provenance"} <= keys:
                return dict(document)
    return None


def written_beside(result: Document, read: Callable[[str], bytes]) -> list[str]:
    """The tables that `--out` wrote with a saved result. One that was only printed has none.

    `read` gives the content of a file beside it.
    """
    header, _, rows = read(RUNS_FILE).partition(b"\n")
    ours = header.startswith(b"run,") and b",seed,loss,status,cached,seconds," in header
    if not (
        ours and "fit" in result and (not rows or rows.startswith(f"{result['id']}-".encode()))
    ):
        return []
    with suppress(LookupError, TypeError, ValueError, AttributeError):  # it has been edited
        return [RUNS_FILE, *table_files(result), *(f"{n}.csv" for n in result.get("artifacts", ()))]
    return []


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def remember_written(path: Path) -> None:
    with suppress(OSError):  # it is then only taken for the user's
        if path.is_file():
            with (load_settings().made_home() / _LEDGER).open("a") as ledger:
                ledger.write(f"{_digest(path)}\n")


def is_remembered(path: Path) -> bool:
    with suppress(OSError):
        return _digest(path) in (load_settings().home.expanduser() / _LEDGER).read_text()
    return False


def _is_ours(path: Path) -> bool:
    if is_remembered(path):
        return True
    data = path.read_bytes()
    if is_report(data) or saved_result(data) is not None:
        return True
    beside = path.with_name(RESULT_FILE)
    if not beside.is_file() or is_remembered(beside):  # then this one has been edited since
        return False

    def read(name: str) -> bytes:
        return path.with_name(name).read_bytes() if path.with_name(name).is_file() else b""

    return path.name in written_beside(saved_result(read(RESULT_FILE)) or {}, read)


def refuse_to_replace(paths: Iterable[Path], field: str) -> None:
    """Unless Calibrant wrote them, and they are as it left them."""
    try:
        theirs = [path for path in paths if os.path.isfile(path) and not _is_ours(path)]
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be read: {error.strerror}.", field=field
        ) from None
    if theirs:
        raise InputError(
            f"{', '.join(map(str, theirs))} would be replaced, and what is there is yours, or "
            "has been edited. Choose another place, or move that away.",
            field=field,
        )


def write_own_file(path: Path, data: bytes, field: str) -> None:
    if not (os.path.isfile(path) and path.read_bytes() == data):
        refuse_to_replace([path], field)
    path.write_bytes(data)
    remember_written(path)
