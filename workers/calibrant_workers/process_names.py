"""A name for a process, by which another on the same machine can tell whether it has died."""

import hashlib
import os
import secrets
import socket
import sys
from contextlib import suppress
from pathlib import Path

import psutil

_OF_A_JOB = ("SLURM", "SRUN_", "PMI", "TMP", "CUDA_VISIBLE_DEVICES", "CALIBRANT_HEALTH_FILE")
"""Variables that a scheduler sets anew for each worker."""


def new_name() -> str:
    return f"{_process_space()}/{os.getpid()}/{secrets.token_hex(4)}"


def site_name() -> str:
    """The same for processes that find the same programs: on one machine, with one environment."""
    settings = sorted(item for item in os.environ.items() if not item[0].startswith(_OF_A_JOB))
    return hashlib.sha256(ascii([_process_space(), sys.prefix, settings]).encode()).hexdigest()[:16]


def _process_space() -> str:
    """The same only for processes that can see each other's ids."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
        return f"{socket.gethostname()}:{boot}:{os.stat('/proc/self/ns/pid').st_ino}"
    return socket.gethostname()


def _neighbour(name: str | None) -> int | None:
    return int(name.split("/")[-2]) if name and name.startswith(f"{_process_space()}/") else None


def has_died(name: str | None) -> bool:
    """Lets a restart on the same machine take its jobs back without waiting for the lease."""
    if (pid := _neighbour(name)) is None:
        return False
    try:
        return bool(psutil.Process(pid).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return not psutil.pid_exists(pid)


def lives_beside_us(name: str | None) -> bool:
    """Such a process, if silent, is only suspended or short of disk space."""
    return _neighbour(name) not in (None, os.getpid()) and not has_died(name)
