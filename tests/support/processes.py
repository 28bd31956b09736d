"""The real commands, as real processes."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx

from tests.support.forked import Forked, can_fork
from tests.support.servers import free_port
from tests.support.waiting import wait_until

CALIBRANT = [sys.executable, "-m", "calibrant"]
TOKEN = "test-token"
ANOTHER_HOST = ["unshare", "--pid", "--fork", "--mount-proc"]
"""Others cannot see its processes, and so do not know when it has died."""


def _forked_run(arguments, cwd=".", env=None, input="", timeout=None):
    with tempfile.TemporaryDirectory() as scratch:
        streams = [Path(scratch, name) for name in ("in", "out", "errors")]
        streams[0].write_text(input)
        process = Forked(arguments, env or os.environ, cwd, streams)
        try:
            code = process.wait(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, code, *(s.read_text() for s in streams[1:]))


def _is_usual(environment):
    return CALIBRANT[0] == sys.executable and can_fork(environment)


def run(*arguments, code=0, **options):
    if _is_usual(options.get("env", os.environ)):
        done = _forked_run(arguments, **options)
    else:
        command = [*CALIBRANT, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert code in (None, done.returncode), done.stdout + done.stderr
    shown = re.sub(r'"logger": "[\w.]+"', "", done.stderr)
    assert "calibrant_" not in shown, "a traceback of ours was shown:\n" + done.stderr
    return done


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def events(process):
    """What it has logged."""
    lines = process.log.read_text().splitlines(keepends=True)
    return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]


class Processes:
    """Starts commands, and ends all that it started."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def start(self, *arguments, within=(), **settings):
        home = self.folder / f"process-{len(self.started)}"
        home.mkdir(parents=True)
        environment = os.environ | {f"CALIBRANT_{k.upper()}": str(v) for k, v in settings.items()}
        with (home / "log").open("w") as log:
            if _is_usual(environment) and not within:
                process = Forked(arguments, environment, home, [os.devnull, log.name, log.name])
            else:
                command = [*within, *CALIBRANT, *map(str, arguments)]
                process = subprocess.Popen(
                    command,
                    stdout=log,
                    stderr=log,
                    cwd=home,
                    env=environment,
                    start_new_session=True,
                )
        process.log = home / "log"
        self.started.append(process)
        return process

    def serve(self, *arguments, port=None, **settings):
        port = port or free_port()
        process = self.start("serve", "--port", port, *arguments, **{"token": TOKEN} | settings)
        process.port, process.url = port, f"http://127.0.0.1:{port}"

        def ready():
            assert process.poll() is None, process.log.read_text()
            try:
                return httpx.get(f"{process.url}/readyz").is_success
            except httpx.TransportError:
                return False

        wait_until(ready, "the server")
        return process

    def kill(self, process):
        """As a power cut would: the process and its own children, with no chance to tidy up."""
        if process.poll() is None:
            os.killpg(process.pid, 9)
        process.wait()

    def close(self):
        for process in self.started:
            self.kill(process)
