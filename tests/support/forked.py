"""Starts the real command as a fork of a process that has already imported it.

The imports take longer than most commands do, and the tests run hundreds. The manual's examples,
and any command with other variables than Calibrant's own changed, get a fresh interpreter.
"""

import atexit
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile

from tests.support.waiting import wait_until

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        *("calibrant.cli", "calibrant.local", "calibrant.client", "calibrant_api.app"),
        *(
            "calibrant_migrations",
            "calibrant_workers.cluster.pool",
            "calibrant_workers.cluster.worker",
        ),
        *("alembic.command", "psycopg", "rich.progress", "rich.table", "uvicorn"),
        *("scipy.optimize", "scipy.spatial", "scipy.stats"),
    ]
)
_usual = {}


def _beside_our_settings(environment):
    return {k: v for k, v in environment.items() if not k.startswith(("CALIBRANT_", "PYTEST_"))}


def allow():
    """With the variables as they stand. Benchmarks never do, and start commands as users do."""
    _usual.update(_beside_our_settings(os.environ))


def can_fork(environment):
    return bool(_usual) and _beside_our_settings(environment) == _usual


def _become(arguments, environment, folder, streams):
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    for number, (path, mode) in enumerate(zip(streams, "raa", strict=True)):
        with open(path, mode) as file:
            os.dup2(file.fileno(), number)
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.argv = ["calibrant", *arguments]
    from calibrant.cli import main

    try:
        main()
    finally:
        atexit._run_exitfuncs()


class Forked:
    """The parts of a `Popen` that the tests use. It leads a session of its own."""

    def __init__(self, arguments, environment, folder, streams):
        """`streams` are the paths of its input, its output and its errors."""
        self.args = list(map(str, arguments))
        given = self.args, dict(environment), os.path.abspath(folder), streams
        self._process = _SERVER.Process(target=_become, args=given)
        self._process.start()
        self.pid = self._process.pid
        wait_until(self._leads_a_session, "a fork", pause=0.002)

    def _leads_a_session(self):
        try:
            return os.getsid(self.pid) == self.pid
        except ProcessLookupError:  # it has ended already
            return True

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
