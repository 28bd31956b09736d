"""Celery workers on Slurm, held while a job needs them. It serves jobs of every pool name."""

import contextlib
import logging
import math
import shutil
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path

from calibrant_core.errors import InputError, JobFailedError
from calibrant_workers.cluster.pool import CeleryPool
from calibrant_workers.messages import Channel, Chunk, ChunkUpdate, ModelRef
from calibrant_workers.pool import ReadBundle, Sink, Waiting
from calibrant_workers.process_names import has_died, new_name
from calibrant_workers.runner.slot import Slot
from calibrant_workers.slurm.allocations import Allocations
from calibrant_workers.slurm.commands import Sbatch, SlurmError
from calibrant_workers.slurm.private_redis import PrivateRedis, own_addresses, redis_program
from calibrant_workers.slurm.steps import Steps, own_cpus
from calibrant_workers.slurm.worker_script import WorkerScript

log = logging.getLogger(__name__)
_POOL, _OWNER = "default", "owner"
_TICK_SECONDS, _IDLE_SECONDS = 0.25, 20.0
"""A job that follows another soon finds the workers still there."""


@dataclass
class SlurmPlan:
    """Making one refuses what cannot work, and starts nothing."""

    slots: int
    options: str
    home: Path
    address: str | None
    port: int
    model_secrets: str

    def __post_init__(self) -> None:
        self.sbatch, self.redis, self.own = (
            Sbatch(self.options),
            redis_program(),
            own_cpus(self.slots),
        )
        if sum(self.own) < self.slots:
            self.sbatch.check()


class SlurmPool(CeleryPool):
    def __init__(self, plan: SlurmPlan, silence: float):
        self.planned_slots, self._sbatch = plan.slots, plan.sbatch
        self._logs = plan.home / "slurm" / plan.sbatch.name
        try:
            plan.home.mkdir(0o700, parents=True, exist_ok=True)
            self._logs.mkdir(mode=0o700, parents=True)
            (self._logs / _OWNER).write_text(new_name())
        except OSError as error:
            problem = f"the folder {self._logs} cannot be made ({error.strerror}). Choose another."
            raise InputError(problem, source="CALIBRANT_HOME") from None
        self._server = server = PrivateRedis(plan.redis, self._logs, plan.port)
        super().__init__(server.url, silence)
        addresses = [plan.address] if plan.address else own_addresses()
        script = WorkerScript(
            server.url, server.port, addresses, plan.home, self._logs, plan.model_secrets
        )
        self._steps = Steps(script, plan.own) if plan.own else None
        self._allocations = Allocations(plan.sbatch, script, plan.slots - sum(plan.own))
        self._wanting: set[Channel] = set()
        self._run_seconds, self._has_heard = 0.0, False

    def open(self, sink: Sink, read_bundle: ReadBundle) -> None:
        def timed(report: ChunkUpdate) -> None:
            self._run_seconds = max([self._run_seconds, *(each.seconds for each in report.results)])
            sink(report)

        self._read_bundle = read_bundle
        super().open(timed, read_bundle)
        self._threads.append(threading.Thread(target=self._tend, daemon=True))
        self._threads[-1].start()

    def slots(self, pool: str) -> int:
        return super().slots(_POOL)

    def why_no_slots(self, pool: str) -> str:
        return (self._steps or self._allocations).why

    def submit(self, chunk: Chunk) -> None:
        super().submit(replace(chunk, pool=_POOL))

    def provide(self, channel: Channel, model: ModelRef, waiting: Waiting) -> None:
        if model.requirements:
            self._install(model, waiting)
        self._wanting.add(channel)
        super().provide(channel, model, waiting)

    def _install(self, model: ModelRef, waiting: Waiting) -> None:
        """Nodes often have no internet. They find the environment in the home that we share."""
        slot, reports, began = Slot(self._read_bundle), list[ChunkUpdate](), time.monotonic()

        def cancelled() -> bool:
            slow = time.monotonic() - began > 2
            waiting("Waiting for the model's requirements to be installed." if slow else None)
            return False

        slot.execute(Chunk("", _POOL, model, [], [], ["install"]), reports.append, cancelled)
        slot.close_idle(0)
        waiting(None)
        for failure in filter(None, (r.failure for report in reports for r in report.results)):
            raise JobFailedError(f"{failure.message}\n\n{failure.detail}".strip())

    def leave(self, channel: Channel) -> None:
        self._wanting.discard(channel)
        super().leave(channel)

    def _tend(self) -> None:
        self._clear_up_after_the_dead()
        wanted = -math.inf
        while not self._closing.wait(_TICK_SECONDS):
            try:
                if self._wanting:
                    wanted = time.monotonic()
                    self._keep()
                elif -math.inf < wanted < time.monotonic() - _IDLE_SECONDS:
                    wanted = -math.inf if self._release() else time.monotonic()
            except Exception:
                log.exception("A fault in looking after Slurm's jobs")
                self._closing.wait(5)
        self._release()

    def _keep(self) -> None:
        if self._steps:
            self._steps.keep()
        jobs = {worker.name.rpartition("-slurm")[2] for worker in self._consumer.workers}
        self._has_heard |= bool(jobs)
        self._allocations.keep(jobs, self._run_seconds)

    def _release(self) -> bool:
        self._run_seconds = 0.0
        if self._steps:
            self._steps.release()
        return self._allocations.release()

    def _clear_up_after_the_dead(self) -> None:
        """A command that was killed leaves jobs in the queue, which would start for nothing."""
        for owner in self._logs.parent.glob(f"*/{_OWNER}"):
            with contextlib.suppress(OSError, SlurmError):
                if has_died(owner.read_text()):
                    self._sbatch.cancel(owner.parent.name)
                    shutil.rmtree(owner.parent)

    def close(self) -> None:
        pointed_to = not self._has_heard and str(self._logs) in self.why_no_slots(_POOL)
        super().close()
        self._server.close()
        if not (self._allocations.failed or pointed_to):
            shutil.rmtree(self._logs, ignore_errors=True)
