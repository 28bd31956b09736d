"""Bundles: a set of files packed into one archive and known by its SHA-256."""

import hashlib
import io
import lzma
import posixpath
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from calibrant_core import limits
from calibrant_core.errors import InputError

_BROKEN = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError),
    *(EOFError, OSError, RuntimeError, ValueError),
)


@dataclass(frozen=True)
class File:
    data: bytes
    executable: bool = False


Files = Mapping[str, File]


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def safe_name(name: str) -> str:
    """A file's name within a bundle, which cannot lead out of it."""
    slashed = name.replace("\\", "/")
    clean = posixpath.normpath(slashed)
    leaves = slashed.startswith("/") or slashed[1:2] == ":" or ".." in slashed.split("/")
    too_long = any(len(part.encode(errors="replace")) > 255 for part in clean.split("/"))
    if leaves or too_long or clean == "." or not clean.isprintable() or len(clean) > 2000:
        raise InputError(f"{name[:200]!r} is not a path inside the job's folder. Use one that is.")
    return clean


def pack(files: Files) -> bytes:
    """A zip archive whose bytes depend only on the files' names and contents."""
    limits.BUNDLE_FILES.check(len(files), "the job's folder")
    limits.UNPACKED_BYTES.check(sum(len(file.data) for file in files.values()), "the job's folder")
    folders = {name[:at] for name in files for at, mark in enumerate(name) if mark == "/"}
    if clashes := sorted(folders & files.keys()):
        raise InputError(f"{clashes[0]} is both a file and a folder. Rename one.")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(files):
            entry = zipfile.ZipInfo(safe_name(name))
            entry.create_system = 3
            entry.external_attr = (0o100755 if files[name].executable else 0o100644) << 16
            archive.writestr(entry, files[name].data, zipfile.ZIP_DEFLATED, compresslevel=1)
    limits.BUNDLE_BYTES.check(buffer.tell(), "the job's folder")
    return buffer.getvalue()


def unpack(data: bytes) -> dict[str, File]:
    """The files of a zip or tar archive. Links, and names that lead outside, are refused."""
    limits.BUNDLE_BYTES.check(len(data), "the bundle")
    try:
        count = total = 0
        for _, size, _, _ in _members(data):  # sizes first, so that a bomb is never unpacked
            count, total = count + 1, total + size
            limits.BUNDLE_FILES.check(count, "the bundle")
            limits.UNPACKED_BYTES.check(total, "the bundle")
        return {
            name: File(content.read(size), bool(mode & stat.S_IXUSR))
            for name, size, mode, content in _members(data)
        }
    except _BROKEN:
        raise InputError("the bundle is not a whole zip or tar archive. Pack it again.") from None


def _members(data: bytes) -> Iterator[tuple[str, int, int, IO[bytes]]]:
    link = partial(str.format, "{} in the bundle is a link or a device. Pack the file itself.")
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as zipped:
            for entry in zipped.infolist():
                if stat.S_ISLNK(mode := entry.external_attr >> 16):
                    raise InputError(link(entry.filename))
                if not entry.is_dir():
                    with zipped.open(entry) as content:
                        yield safe_name(entry.filename), entry.file_size, mode, content
        return
    with tarfile.open(fileobj=io.BytesIO(data)) as tarred:
        for member in tarred:
            if member.isfile() and (stream := tarred.extractfile(member)):
                yield safe_name(member.name), member.size, member.mode, stream
            elif not member.isdir():
                raise InputError(link(member.name))


def extract(data: bytes, folder: Path) -> None:
    """Write out a bundle that `pack` made."""
    folder.mkdir(exist_ok=True)
    for name, size, mode, content in _members(data):
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.read(size))
        if mode & stat.S_IXUSR:
            path.chmod(0o755)
