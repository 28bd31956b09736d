"""Makes sure that nothing a model starts outlives its runner.

A model can hold the interpreter for ever, so the watching is done by a separate process.
"""

import contextlib
import ctypes
import os
import select
import signal
import sys

_PR_SET_CHILD_SUBREAPER = 36


def fork_supervised(scratch: str) -> None:
    """Return in a new process group. The calling process stays behind, and never returns."""
    if not hasattr(os, "fork"):
        return
    if sys.platform == "linux":  # orphans become our children, even from another session
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    parent, runner = os.getppid(), os.fork()
    if runner == 0:
        os.setpgid(0, 0)
        return
    status = _wait_for_end(runner, parent)
    with contextlib.suppress(OSError):
        os.killpg(runner, signal.SIGKILL)
    _kill_children([runner] if status is None else [])
    if status is None:  # the parent may be gone, and unable to tidy up
        import shutil  # slow to import

        shutil.rmtree(scratch, ignore_errors=True)
    code = -signal.SIGTERM if status is None else os.waitstatus_to_exitcode(status)
    os._exit(128 - code if code < 0 else code)


def _wait_for_end(runner: int, parent: int) -> int | None:
    """The runner's status if it ends, or None once the parent hangs up or we are told to stop."""
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    poller = select.poll()
    poller.register(0, select.POLLHUP)
    poller.register(signals, select.POLLIN)
    while True:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == runner:
                return ended[1]
        ready = dict(poller.poll(1000))  # macOS does not always report a pipe's hang-up
        told = signals in ready and signal.SIGTERM in os.read(signals, 4096)
        if told or 0 in ready or os.getppid() != parent:
            return None


def _kill_children(known: list[int]) -> None:
    while children := {*known, *_children()}:
        known = []
        for child in children:
            with contextlib.suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _children() -> list[int]:
    found = []
    for pid in filter(str.isdecimal, os.listdir("/proc") if os.path.isdir("/proc") else ()):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as stat:
            if int(stat.read().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(pid))
    return found
