"""Time to the answer on 32 slots, with models that sleep, with and without runs ahead."""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean

from benchmarks import unseen_models
from benchmarks.unseen import unseen_cases
from calibrant_core.formats.documents import Document, plain_document
from calibrant_services.store import Store

SLOTS = 32
_JOBS_AT_ONCE, _STARTING = 5, threading.Lock()
"""Jobs mostly sleep. They start one at a time, since starting 32 runners fills two cores."""
_STOCHASTIC_JOBS_AT_ONCE = 3
"""These compute more between their runs."""


def timed(model: str, seconds: float, job: Document) -> Document:
    """The result, with the job's own `seconds` and those of its runs as `work`."""
    fixed = {"model": {"value": model}, "seconds": {"value": seconds}}
    job = job | {"model": {"python": "model.py:sleeping"}, "parameters": job["parameters"] | fixed}
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "job")).mkdir()
        shutil.copy(unseen_models.__file__, folder / "model.py")
        (folder / "job.json").write_text(json.dumps(plain_document(job)))
        env = {
            name: value for name, value in os.environ.items() if not name.startswith("CALIBRANT_")
        }
        env |= {"CALIBRANT_HOME": f"{scratch}/home"}
        command = [
            sys.executable,
            "-m",
            "calibrant",
            "run",
            "job.json",
            "--json",
            f"--workers={SLOTS}",
        ]
        with _STARTING:
            time.sleep(8)
        printed = subprocess.run(
            command, cwd=folder, env=env, capture_output=True, check=True
        ).stdout
        result: Document = json.loads(printed)
        with closing(Store(f"sqlite:///{scratch}/home/calibrant.db")) as store:
            work = sum(
                row["seconds"] for row in store.runs.each(result["id"], ("number", "seconds"))
            )
            return result | {"seconds": store.jobs.get(result["id"])["seconds"], "work": work}


def deterministic(seconds: float, seeds: range) -> None:
    print("Seconds (runs, and those made ahead in vain): none ahead, the default, `batch: slots`")
    ratios = []
    ways: list[Document] = [
        {"run_ahead": False},
        {},
        {"method": {"name": "auto", "batch": "slots"}},
    ]
    with ThreadPoolExecutor(_JOBS_AT_ONCE) as pool:
        cases = unseen_cases()
        begun = {
            name: [
                [pool.submit(timed, name, seconds, c.job | keys | {"seed": n}) for n in seeds]
                for keys in ways
            ]
            for name, c in cases.items()
        }
        for name, case in cases.items():
            found = [[each.result() for each in own] for own in begun[name]]
            times = [mean(each["seconds"] for each in own) for own in found]
            ratios.append([each / times[0] for each in times[1:]])
            cells = (
                f"{spent:6.1f} ({mean(r['runs']['requested'] for r in own):.0f}, "
                f"{mean(r['runs'].get('ahead', 0) for r in own):.0f}; "
                f"{sum(r['best']['loss'] < 1.001 * case.least_loss for r in own)} fit)"
                for spent, own in zip(times, found, strict=True)
            )
            print(f"{name:10}", *cells, *(f"{ratio:.2f}" for ratio in ratios[-1]), flush=True)
    print("Geometric means", *(f"{geometric_mean(own):.2f}" for own in zip(*ratios, strict=True)))


def stochastic(seconds: float, seeds: range) -> None:
    observed = unseen_models.shops([0.3, 0.06, 0.1], random.Random(0))
    bounds = {"x0": (0.05, 0.9), "x1": (0, 0.3), "x2": (0, 0.3)}
    job = {
        "parameters": {name: {"min": low, "max": high} for name, (low, high) in bounds.items()},
        "targets": [{"values": {"y": observed}}],
    }
    ways: list[tuple[Document, int | None]] = [
        ({"name": "auto"}, None),
        ({"name": "posterior"}, 1000),
        ({"name": "msm"}, None),
        ({"name": "posterior"}, 3000),
        ({"name": "auto", "precision": 0.01}, 3000),
        ({"name": "auto", "precision": 0.01}, 1000),
    ]
    jobs = [
        job | {"method": method | {"batch": "slots"}, "budget": {"runs": runs}, "seed": seed}
        for seed in seeds
        for method, runs in ways
    ]
    with ThreadPoolExecutor(_STOCHASTIC_JOBS_AT_ONCE) as pool:
        results = list(pool.map(partial(timed, "shops", seconds), jobs))
    for at, (method, _) in enumerate(ways):
        own = results[at :: len(ways)]
        busy = [result["work"] / SLOTS / result["seconds"] for result in own]
        runs_made = mean(result["runs"]["requested"] for result in own)
        each = ", ".join(f"{share:.1%}" for share in busy)
        print(f"{method['name']:10}{runs_made:6,.0f} runs, {mean(busy):.1%} busy ({each})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["deterministic", "stochastic"])
    parser.add_argument("--seconds", type=float, default=1, help="the median time of a run")
    parser.add_argument("--seeds", type=int, default=2)
    given = parser.parse_args()
    {"deterministic": deterministic, "stochastic": stochastic}[given.part](
        given.seconds, range(given.seeds)
    )


if __name__ == "__main__":
    main()
