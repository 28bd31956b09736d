"""What a node runs to become a worker, and the log that it leaves."""

import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from calibrant_workers.child.printing import tail
from calibrant_workers.cluster import broker

_BROKER_SECONDS, _IDLE = 30, "15m"
"""So it ends by itself if we are killed, or suspended."""


@dataclass(frozen=True)
class WorkerScript:
    url: str
    port: int
    addresses: list[str]
    home: Path
    logs: Path
    model_secrets: str

    def text(self, slots: int, logged: bool) -> str:
        settings = {
            "BROKER_URL": broker.at_host(self.url, self.addresses[0]),
            "BROKER_HOSTS": " ".join(self.addresses[1:]),
            "BROKER_WAIT_SECONDS": _BROKER_SECONDS,
            "HOME": self.home,
            "LOG_FORMAT": "text",
            "MODEL_SECRETS": self.model_secrets,
        }
        logs = shlex.quote(str(self.logs))
        command = [sys.executable, "-P", "-m", "calibrant", "worker", f"--slots={slots}"]
        lines = [
            "#!/bin/sh",
            *(f"export CALIBRANT_{key}={shlex.quote(str(each))}" for key, each in settings.items()),
            *[f'[ -w {logs} ] && exec >> {logs}/"$SLURM_JOB_ID.log" 2>&1'] * logged,
            f"exec {shlex.join(command)} --idle-exit={_IDLE}",
        ]
        return "\n".join(lines) + "\n"

    def why_silent(self, name: str) -> str:
        """What the log of a worker that has not reported shows."""
        log = self.logs / f"{name}.log"
        if "Redis at" in (printed := tail(log)):
            return (
                f"It cannot reach this machine on port {self.port}, at any of "
                f"{', '.join(self.addresses)}. Run the command inside an allocation, as in `sbatch "
                '--wrap "calibrant run ..."`, or set CALIBRANT_SLURM_ADDRESS and '
                f"CALIBRANT_SLURM_PORT to ones that the nodes can reach. Its log is {log}."
            )
        last = re.sub(r"\s+", " ", " ".join(printed.splitlines()[-2:]))[-400:]
        return f"Its log, {log}, ends: {last}" if last else f"It has written nothing to {log}."
