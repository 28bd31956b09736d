"""How promptly a shared cluster answers: a small job behind a huge one, cancelling, 50 jobs."""

import statistics
import time
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.faults import real_cluster

_folders, _gates, _waiting = (
    import_module(f"tests.support.{name}") for name in ("folders", "gates", "waiting")
)
_ENDLESS = {"name": "ga", "mutation": 1, "generations": 10**6, "plateau": 10**6}


def _job(folder: Path, seconds: float, **keys: Any) -> Path:
    body = f"\n    time.sleep({seconds}){_folders.LINE}"
    path: Path = _folders.JobFolder(folder, body, cache=False, **keys).path
    return path


def small_behind_huge(coordinators: int) -> None:
    with real_cluster(coordinators) as (cluster, folder):
        cluster.add_worker(4)
        small = _job(folder / "small", 0.1, method="least_squares")

        def timed() -> tuple[float, float]:
            began = time.perf_counter()
            cluster.wait_for_runs(job := cluster.client.submit(small), 1)
            first = time.perf_counter() - began
            cluster.client.wait(job)
            return first, time.perf_counter() - began

        timed()  # the worker's first job pays for its imports
        alone = timed()
        huge = _job(folder / "huge", 2, method=_ENDLESS | {"population": 10_000})
        cluster.wait_for_runs(cluster.client.submit(huge), 10)
        first, whole = zip(*(timed() for _ in range(5)), strict=True)
        print(
            f"{coordinators} coordinator(s): a small job has its first run after {alone[0]:.1f} s "
            f"alone, and {min(first):.1f} to {max(first):.1f} s behind a huge one of 2 s runs; it "
            f"takes {statistics.median(whole) / alone[1]:.1f} times its {alone[1]:.1f} s alone"
        )


def cancelling() -> None:
    with real_cluster(1) as (cluster, folder):
        cluster.add_worker(4)
        seconds = []
        for at in range(10):
            gated = _gates.GatedJob(folder / str(at), 4)
            job = cluster.client.submit(gated.path)
            held, began = gated.wait_for_held(4), time.perf_counter()
            cluster.client.cancel(job)
            for pid in held:
                _waiting.wait_until(lambda pid=pid: _waiting.is_gone(pid), "a model to end")
            seconds.append(time.perf_counter() - began)
        print(f"Cancel ends the running models in {min(seconds):.1f} to {max(seconds):.1f} s")


def fifty_jobs(coordinators: int, seconds: float) -> None:
    with real_cluster(coordinators) as (cluster, folder):
        cluster.add_worker(8)
        path = _job(folder, seconds, method=_ENDLESS | {"population": 50})

        def latencies(job: Any, calls: int) -> tuple[float, float]:
            times = []
            for _ in range(calls):
                began = time.perf_counter()
                cluster.client.status(job)
                times.append(1000 * (time.perf_counter() - began))
                time.sleep(0.05)
            return statistics.median(times), statistics.quantiles(times, n=20)[-1]

        cluster.client.wait(ended := cluster.client.submit(path, budget={"runs": 5}))
        idle, _ = latencies(ended, 50)
        jobs = [cluster.client.submit(path, seed=seed) for seed in range(50)]
        for job in jobs:
            cluster.wait_for_runs(job, 3)
        before = [cluster.status(job)["runs"]["executed"] for job in jobs]
        median, slow = latencies(jobs[0], 600)
        made = [
            cluster.status(j)["runs"]["executed"] - n for j, n in zip(jobs, before, strict=True)
        ]
        print(
            f"50 jobs of {seconds:g} s runs, {'API apart' if coordinators else 'in one `serve`'}: "
            f"a status takes {median:.0f} ms ({median / idle:.1f} times the idle {idle:.1f} ms), "
            f"and {slow:.0f} ms at the 95th percentile; jobs made {min(made):,} to {max(made):,} "
            f"runs, {sum(made):,} in all"
        )


def main() -> None:
    for coordinators in (1, 2):
        small_behind_huge(coordinators)
    cancelling()
    for coordinators, seconds in ((0, 0.1), (0, 0), (1, 0)):
        fifty_jobs(coordinators, seconds)


if __name__ == "__main__":
    main()
