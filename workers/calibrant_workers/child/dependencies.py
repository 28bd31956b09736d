"""Notes what a model reads from outside its snapshot, so that a change there empties the cache.

A dependency is `python`, `lib:PATH` below an entry of the import path, or `file:PATH`. Its state
is a digest of its content, which is the same on every machine that has the same file.
"""

import contextlib
import hashlib
import os
import re
import site
import stat
import sys
import sysconfig
import threading
import time
from importlib.machinery import SourceFileLoader
from types import CodeType
from typing import Any

from .file_ages import FileAges

ABSENT = "absent"
_EVENTS = {"open", "sqlite3.connect", "ctypes.dlopen", "subprocess.Popen"}
_WRITING = os.O_WRONLY | os.O_RDWR
_SAMPLED_ABOVE = 1_000_000


def _folders(*paths: str) -> tuple[str, ...]:
    return tuple(os.path.join(os.path.abspath(path), "") for path in paths)


def _words(command: Any) -> list[str]:
    """On Windows a command is one line, with quotes around the words that hold a space."""
    if isinstance(command, str):
        return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', command)]
    return [os.fsdecode(word) for word in command]


class Dependencies:
    def __init__(self, scratch: str):
        self._import_path = _folders(*sys.path)
        self._installed = _folders(*site.getsitepackages(), site.getusersitepackages())
        self._standard = _folders(sysconfig.get_path("stdlib"), os.path.dirname(os.__file__))
        ours = os.path.dirname(__file__)
        self._ignored = _folders(scratch, os.path.realpath(scratch), ours, "/proc", "/sys", "/dev")
        self._seen_modules = set(sys.modules)
        self._module_count = 0
        self._stamps: dict[str, tuple[int, ...]] = {}
        self._written: set[str] = set()
        self._new: dict[str, str] = {}
        self._reported_python = False
        self._busy = threading.local()
        self._ages = FileAges(scratch)
        self.begin_run()

    def watch(self) -> None:
        sys.addaudithook(self._audit)
        from_bytecode = SourceFileLoader.get_code

        def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
            # Bytecode is trusted by size and whole seconds, which a quick edit slips past.
            if loader.path.startswith(self._installed + self._standard):
                return from_bytecode(loader, name)
            return compile(loader.get_data(loader.path), loader.path, "exec", dont_inherit=True)

        SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]

    def begin_run(self) -> None:
        self._run_began = time.monotonic_ns()

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _EVENTS or getattr(self._busy, "on", False):
            return
        with contextlib.suppress(OSError, TypeError, ValueError):
            if event == "open" and arguments[2] & _WRITING:
                self._written.add(os.path.abspath(os.fsdecode(arguments[0])))
            elif event == "subprocess.Popen":
                import shutil  # slow to import

                words = _words(arguments[1])
                for word in filter(os.path.isfile, [shutil.which(words[0]) or "", *words[1:]]):
                    self._note(word)
            else:
                self._note(os.fsdecode(arguments[0]))

    def _tracked(self, path: str) -> bool:
        if path.startswith(self._ignored) or path in self._written:
            return False
        if any(part in path for part in ("__pycache__", ".dist-info", ".egg-info")):
            return False
        return path.startswith(self._installed) or not path.startswith(self._standard)

    def _note(self, path: str) -> None:
        path = os.path.abspath(path)
        if not self._tracked(path):
            return
        try:
            status = os.stat(path)
        except OSError:
            stamp: tuple[int, ...] = ()
        else:
            if not stat.S_ISREG(status.st_mode) or self._made_by_this_run(path, status):
                return
            stamp = (status.st_ctime_ns, status.st_mtime_ns, status.st_size)
        if self._stamps.get(path) != stamp:
            self._stamps[path] = stamp
            self._new[path] = self._digest(path)

    def _made_by_this_run(self, path: str, status: os.stat_result) -> bool:
        """Through a program or a library whose writing we do not see."""
        if path in self._stamps or path.startswith(self._installed):
            return False
        self._busy.on = True
        try:
            return self._ages.changed_since(self._run_began, path, status)
        finally:
            self._busy.on = False

    def _digest(self, path: str) -> str:
        self._busy.on = True
        try:
            with open(path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                compiled = path.endswith((".so", ".pyd")) and path.startswith(self._installed)
                if compiled and size > _SAMPLED_ABOVE:  # its start holds the linker's build id
                    return hashlib.sha256(b"%d" % size + file.read(65536)).hexdigest()[:16]
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
        except OSError:
            return ABSENT
        finally:
            self._busy.on = False

    def news(self) -> dict[str, dict[str, str]] | None:
        """The dependencies, and versions of libraries, that have appeared since the last call."""
        versions = {}
        if len(sys.modules) != self._module_count:
            self._module_count = len(sys.modules)
            for name in sorted(set(sys.modules) - self._seen_modules):
                self._seen_modules.add(name)
                with contextlib.suppress(AttributeError, KeyError):
                    members = object.__getattribute__(sys.modules[name], "__dict__")
                    if isinstance(file := members["__file__"], str) and self._tracked(file):
                        self._note(file)
                        if "." not in name and isinstance(members["__version__"], str):
                            versions[name] = members["__version__"]
        if self._reported_python and not self._new:
            return None
        self._reported_python = True
        new, self._new = self._new, {}
        states = {
            self._name(path): state
            for path, state in new.items()
            if path not in self._written and (state != ABSENT or not os.path.exists(path))
        }
        return {"states": states | self.probe(["python"]), "versions": versions}

    def _name(self, path: str) -> str:
        for folder in sorted(self._import_path, key=len, reverse=True):
            name = "lib:" + path.removeprefix(folder).replace(os.sep, "/")
            if path.startswith(folder) and self._path(name) == path:
                return name
        return f"file:{path}"

    def _path(self, name: str) -> str:
        kind, _, path = name.partition(":")
        if kind == "file":
            return path
        candidates = (os.path.normpath(folder + path) for folder in self._import_path)
        return next(filter(os.path.exists, candidates), "")

    def probe(self, names: list[str]) -> dict[str, str]:
        """The present state of each dependency."""
        python = "{}.{}".format(*sys.version_info)
        return {n: python if n == "python" else self._digest(self._path(n)) for n in names}
