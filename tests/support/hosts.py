"""Machines of the tests' own: namespaces, each with its own mounts and network."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.support.tools import require_namespaces


class Host:
    def __init__(self, folder):
        require_namespaces()
        self.folder, self.started = folder, []
        folder.mkdir(parents=True, exist_ok=True)
        script = "ip link set lo up && echo && read _"
        self._holder = subprocess.Popen(
            ["unshare", "--mount", "--net", "sh", "-c", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline()
        self.pid = self._holder.pid

    def inside(self, path):
        """Where a path of this host can be reached from outside."""
        return Path(f"/proc/{self.pid}/root{path}")

    def _there(self, command):
        return ["nsenter", "--target", str(self.pid), "--mount", "--net", *map(str, command)]

    def run(self, *command, code=0, **options):
        done = subprocess.run(
            self._there(command), capture_output=True, text=True, check=False, **options
        )
        assert code in (None, done.returncode), done.stdout + done.stderr
        return done

    def start(self, *command, **options):
        log = self.folder / f"{len(self.started)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                self._there(command),
                stdout=output,
                stderr=output,
                start_new_session=True,
                **options,
            )
        process.log = log
        self.started.append(process)
        return process

    def new_disk(self, path, size="200m"):
        self.run("mkdir", "-p", path)
        self.run("mount", "-t", "tmpfs", "-o", f"size={size}", "disk", path)

    def connect(self, other, own_address, other_address):
        self.run("ip", "link", "add", "wire", "type", "veth", "peer", "wire", "netns", other.pid)
        for host, address in ((self, own_address), (other, other_address)):
            host.run("ip", "address", "add", f"{address}/30", "dev", "wire")
            host.run("ip", "link", "set", "wire", "up")

    def know(self, **addresses):
        lines = [f"{address} {name}\n" for name, address in addresses.items()]
        (self.folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        self.run("mount", "--bind", self.folder / "hosts", "/etc/hosts")

    def close(self):
        for process in self.started:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        self._holder.communicate()
