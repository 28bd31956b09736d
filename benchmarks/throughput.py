"""Calibrant's own overhead, on a Postgres, a Redis and workers that this script starts."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

from benchmarks.stand_ins import stand_ins
from calibrant import Client, calibrate
from calibrant_workers.cores import available_cores

# The tests know how to find and start the real servers.
_servers: Any = import_module("tests.support.servers")
_processes: Any = import_module("tests.support.processes")

Workers = Callable[[str, int], AbstractContextManager[object]]
_PARAMETERS = {f"x{at}": {"min": 0, "max": 1} for at in range(10)}
_MODELS = """
import random, time

def empty(params, seed):
    return {"y": sum(params.values())}

def sleeping(params, seed):
    time.sleep(0.1)
    return {"y": sum(params.values()) + random.random()}

def uneven(params, seed):
    time.sleep(0.1 * random.Random(f"{params}{seed}").lognormvariate(-0.125, 0.5))
    return {"y": sum(params.values()) + random.random()}

def working(params, seed):
    until = time.process_time() + 0.05
    while time.process_time() < until:
        pass
    return {"y": sum(params.values())}
"""


@dataclass
class Cluster:
    client: Client
    server: Any
    folder: Path
    parts: dict[str, int]
    """The process id of each server."""

    def cpu_seconds(self) -> dict[str, float]:
        def total(process: psutil.Process) -> float:
            return float(sum(sum(p.cpu_times()[:4]) for p in (process, *process.children())))

        return {name: total(psutil.Process(pid)) for name, pid in self.parts.items()}

    def run(self, model: str, population: int, runs: int, **job: Any) -> tuple[Any, float]:
        """The result, and the seconds from submitting to having it."""
        return self.busy(_job(self.folder, model, population, runs) | job)[:2]

    def busy(
        self, job: dict[str, Any], progress: Callable[[Any], None] = lambda _: None
    ) -> tuple[Any, float, float]:
        """And the share of the slots' time that runs took."""
        began = time.perf_counter()
        result = self.client.wait(self.client.submit(job), progress=progress)
        seconds = time.perf_counter() - began
        assert result.status == "succeeded", result.error
        status = self.client.status(result.id)
        slots = status["slots"]
        return result, seconds, slots["busy"] * status["seconds"] / slots["pool"] / seconds


def _job(folder: Path, model: str, population: int, runs: int) -> dict[str, Any]:
    # Every gene mutates, so that no child repeats a parent and the budget is what ends the job.
    method = {"name": "ga", "population": population, "mutation": 1, "standard_errors": False}
    return {
        "model": {
            "python": f"{folder}/model.py:{model}",
            "stochastic": model in ("sleeping", "uneven"),
        },
        "parameters": _PARAMETERS,
        "targets": [{"values": {"y": 3}}],
        "method": method | {"generations": 10**6, "plateau": 10**6},
        "budget": {"runs": runs},
        "cache": False,
    }


@contextmanager
def cluster(folder: Path, slots: int, workers: Workers | None = None) -> Iterator[Cluster]:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        postgres, redis, started = (
            stack.enter_context(closing(part))
            for part in (_servers.Postgres(), _servers.Redis(), _processes.Processes(scratch))
        )
        server = started.serve(database_url=postgres.new_database(), broker_url=redis.url)
        if workers:
            stack.enter_context(workers(redis.url, slots))
        else:
            started.start("worker", "--slots", slots, broker_url=redis.url)
        client = stack.enter_context(Client(server.url, _processes.TOKEN))
        _processes.wait_until(
            lambda: sum(each["slots"] for each in client.workers()["workers"]) == slots, "workers"
        )
        parts = {"server": server.pid, "Redis": redis.process.pid, "Postgres": postgres.process.pid}
        yield Cluster(client, server, folder, parts)


def plain_celery_rate(runs: int) -> float:
    with closing(_servers.Redis()) as redis:
        os.environ["PLAIN_BROKER_URL"] = redis.url
        from celery import group

        from benchmarks.one_task_a_run import run

        command = ["-m", "celery", "-A", "benchmarks.one_task_a_run", "worker", "--loglevel=ERROR"]
        worker = subprocess.Popen(
            [sys.executable, *command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        try:
            point = dict.fromkeys(_PARAMETERS, 0.5)
            run.delay(point, 0).get(timeout=120)
            began = time.perf_counter()
            for _ in range(runs // 500):  # smaller groups are its quickest
                group(run.s(point, seed) for seed in range(500)).apply_async().get()
            return runs / (time.perf_counter() - began)
        finally:
            worker.terminate()
            worker.wait()


def optuna_rate(runs: int) -> float:
    """With its random sampler, so that only the storage is timed."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with closing(_servers.Postgres()) as postgres:
        url = postgres.new_database().replace("postgresql:", "postgresql+psycopg:")
        study = optuna.create_study(storage=url, sampler=optuna.samplers.RandomSampler(0))
        began = time.perf_counter()
        study.optimize(lambda trial: sum(trial.suggest_float(n, 0, 1) for n in _PARAMETERS), runs)
        return runs / (time.perf_counter() - began)


def rates(folder: Path, scale: float) -> None:
    with cluster(folder, available_cores()) as ours:
        result, seconds = ours.run("empty", 1000, int(50_000 * scale))
    rate = result.runs.executed / seconds
    print(f"Empty model: {rate:,.0f} runs a second")
    for name, other in (
        ("one Celery task a run", plain_celery_rate(3000)),
        ("Optuna", optuna_rate(150)),
    ):
        print(f"  {name}: {other:,.1f}; ours is {rate / other:,.1f} times that")


def busy_slots(folder: Path, scale: float) -> None:
    """The job's own population and `batch: slots`, on runs of even and of lognormal length."""
    own, wide = {"population": 128}, {"batch": "slots"}
    for model in ("sleeping", "uneven"):
        for options in (own, wide, {**own, **wide}):
            job = _job(folder, model, 128, int(8000 * scale))
            del job["method"]["population"]
            with cluster(folder, 32) as ours:
                _, seconds, busy = ours.busy(job | {"method": job["method"] | options})
            print(f"32 slots, 100 ms, {model}, {options}: {busy:.1%} busy, over {seconds:.0f} s")


def wide_pool(folder: Path, scale: float) -> None:
    """Stand-ins take the workers' place. Their runs are lognormal, with a mean of 10 s."""
    slots, runs = int(1000 * scale), int(40_000 * scale)
    job = _job(folder, "empty", 0, 2 * runs) | {
        "method": {"name": "sample", "points": runs, "batch": "slots"}
    }
    with cluster(folder, slots, partial(stand_ins, seconds=10)) as ours:
        before, seen = ours.cpu_seconds(), list[Any]()
        result, seconds, busy = ours.busy(job, seen.append)
        shares = {name: (now - before[name]) / seconds for name, now in ours.cpu_seconds().items()}
    first, *_, last = (s for s in seen if 0.1 < s["runs"]["executed"] / runs < 0.9)
    work = [each["slots"]["busy"] * each["seconds"] for each in (first, last)]
    middle = (work[1] - work[0]) / (last["seconds"] - first["seconds"]) / slots
    print(
        f"{slots:,} stand-in slots, {result.runs.executed:,} runs: {busy:.1%} busy, over "
        f"{seconds:.0f} s, and {middle:.1%} without the first and last tenth. Of a core:",
        ", ".join(f"{name} {share:.0%}" for name, share in shares.items()),
    )


def costs(folder: Path, scale: float) -> None:
    """With a generation as wide as the pool, every run travels alone, as a slow model's do."""
    for what, model, slots, population, runs in (
        ("in long chunks", "empty", available_cores(), 1000, 50_000),
        ("sent singly", "sleeping", 32, 32, 3000),
    ):
        with cluster(folder, slots) as ours:
            before = ours.cpu_seconds()
            result, _ = ours.run(model, population, int(runs * scale), replications=1)
            spent = {name: after - before[name] for name, after in ours.cpu_seconds().items()}
        each = (f"{name} {cpu / result.runs.executed * 1e6:,.0f}" for name, cpu in spent.items())
        print(f"µs of CPU a run, {what}: {', '.join(each)}")


def _work(_: int) -> None:
    until = time.process_time() + 0.05
    while time.process_time() < until:
        pass


def local_pool(folder: Path, scale: float) -> None:
    began = time.perf_counter()
    runs = calibrate(_job(folder, "working", 100, int(1000 * scale))).runs.executed
    ours, began = time.perf_counter() - began, time.perf_counter()
    with multiprocessing.Pool(available_cores()) as pool:
        pool.map(_work, range(runs))
    print(f"50 ms of CPU a run: {ours / (time.perf_counter() - began):.3f} times Pool's time")


def growth(folder: Path, scale: float) -> None:
    each = []
    for runs in (int(100_000 * scale), int(1_000_000 * scale)):
        with cluster(folder, available_cores()) as ours:
            result, seconds = ours.run("empty", 1000, runs)
            began = time.perf_counter()
            replayed = ours.client.wait(ours.client.resume(result.id))
            replay = (time.perf_counter() - began) / seconds
            assert replayed.best == result.best
            peak = _peak_bytes(ours.server.pid) / 1e6
            each.append(seconds / result.runs.executed)
            print(
                f"{result.runs.executed:,} runs: {each[-1] * 1e6:.0f} µs a run; a replay takes "
                f"{replay:.2f} of that; the server peaks at {peak:.0f} MB"
            )
    print(f"  time a run grows {each[1] / each[0]:.2f} times")


def _peak_bytes(pid: int) -> int:
    status = Path(f"/proc/{pid}/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return int(psutil.Process(pid).memory_info().rss)


def main() -> None:
    studies = {
        study.__name__: study for study in (rates, busy_slots, wide_pool, local_pool, growth, costs)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--short", action="store_true", help="on a tenth of the runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in [name for name in os.environ if name.startswith("CALIBRANT_")]:
            del os.environ[name]
        os.environ["CALIBRANT_HOME"] = f"{scratch}/home"
        (folder := Path(scratch, "job")).mkdir()
        (folder / "model.py").write_text(_MODELS)
        for name in arguments.studies:
            studies[name](folder, 0.1 if arguments.short else 1)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
