"""A million rows raked to 200 totals, against R's survey package and a dense Newton solver.

Each runs in a process of its own, from the same CSV file. The peers are handed totals of full rank,
and their reading and starting are not counted.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calibrant_core.arrays import Floats

_LEVELS = {"region": 100, "age": 40, "industry": 50, "schooling": 8}
_NUMBERS = ("income", "hours")
_THIS = [sys.executable, "-m", "benchmarks.reweighting"]


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    weights: Floats


def write_job(folder: Path, size: int) -> None:
    rng, rows = np.random.default_rng(0), dict[str, Any]()
    for name, count in _LEVELS.items():
        shares = rng.uniform(0.5, 2, count)
        rows[name] = rng.choice(count, size, p=shares / shares.sum())
    rows["income"] = rng.lognormal(10 + rows["schooling"] / 10, 0.6).round()
    rows["hours"] = rng.uniform(0, 60, size).round(1)
    rows["weight"] = rng.uniform(20, 80, size).round(3)
    tilt = sum(rng.normal(0, 0.15, count)[rows[name]] for name, count in _LEVELS.items())
    true = rows["weight"] * np.exp(tilt + 0.1 * np.log(rows["income"] / 3e4) + rows["hours"] / 300)
    margins = {name: np.bincount(rows[name], true).tolist() for name in _LEVELS}
    sums = {name: float(true @ rows[name]) for name in _NUMBERS}
    totals = {name: dict(enumerate(margin)) for name, margin in margins.items()} | sums
    job = {"method": "reweight", "sample": {"file": "sample.csv", "weight": "weight"}}
    (folder / "job.json").write_text(json.dumps(job | {"totals": totals}))
    contrasts = (total for margin in margins.values() for total in margin[1:])
    np.savetxt(folder / "totals.txt", [true.sum(), *contrasts, *sums.values()])
    table = np.column_stack(list(rows.values()))
    np.savetxt(folder / "sample.csv", table, "%.10g", ",", header=",".join(rows), comments="")


def dense_newton(folder: Path) -> tuple[float, Floats]:
    table = np.loadtxt(folder / "sample.csv", delimiter=",", skiprows=1)
    totals, start, began = np.loadtxt(folder / "totals.txt"), table[:, -1], time.perf_counter()
    x, first = np.zeros((len(table), len(totals))), 0
    for at, count in enumerate(_LEVELS.values()):
        rows = np.flatnonzero(table[:, at])  # the first level is the constant's
        x[rows, first + table[rows, at].astype(int)] = 1
        first += count - 1
    x[:, 0], x[:, -2:] = 1, table[:, -3:-1]
    multipliers, weights = np.zeros(len(totals)), start
    while np.abs((gaps := totals - weights @ x) / totals).max() > 1e-10:
        rooted = x * np.sqrt(weights)[:, None]  # BLAS then does only half of the product
        multipliers += np.linalg.solve(rooted.T @ rooted, gaps)
        weights = start * np.exp(x @ multipliers)
        del rooted
    return time.perf_counter() - began, weights


def ours(folder: Path) -> tuple[float, Floats]:
    """With reading the file, checking it, and the diagnostics."""
    from benchmarks.direct import reweighted

    began = time.perf_counter()
    files = {"sample.csv": (folder / "sample.csv").read_bytes()}
    weights = reweighted(json.loads((folder / "job.json").read_text()), files).weights
    return time.perf_counter() - began, weights


def _apart(command: list[str], **environment: str) -> tuple[str, float]:
    """What it printed, and its peak memory. A small process starts it, or ours would count."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print('', resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script, *command],
        check=True,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    ).stdout
    said, kilobytes = printed.rsplit(maxsplit=1)
    return said, int(kilobytes) * 1024 / 1e6


def _solver(folder: Path, command: list[str]) -> Measured:
    seconds, megabytes = _apart(command)
    return Measured(float(seconds), megabytes, np.fromfile(folder / "weights.bin"))


def _whole_command(folder: Path) -> Measured:
    command = [sys.executable, "-m", "calibrant", "run", str(folder), "--out", str(folder / "out")]
    began = time.perf_counter()
    _, megabytes = _apart(command, CALIBRANT_HOME=str(folder / "home"))
    seconds = time.perf_counter() - began
    weights = np.loadtxt(folder / "out/weights.csv", delimiter=",", skiprows=1, usecols=1)
    return Measured(seconds, megabytes, weights)


def measure(size: int, peers: bool) -> dict[str, Measured]:
    with tempfile.TemporaryDirectory() as name:
        write_job(folder := Path(name), size)
        found = {
            "calibrant, from the file": _solver(folder, [*_THIS, "--only", "ours", name]),
            "calibrant run --out": _whole_command(folder),
        }
        if peers:
            found["dense NumPy"] = _solver(folder, [*_THIS, "--only", "dense_newton", name])
            script = str(Path(__file__).with_suffix(".R"))
            for kind in ("sparse", "dense"):
                found[f"R, {kind}"] = _solver(folder, ["Rscript", script, name, kind])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--only", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.only:
        solver, folder = arguments.only
        seconds, weights = {"ours": ours, "dense_newton": dense_newton}[solver](Path(folder))
        weights.tofile(Path(folder) / "weights.bin")
        print(seconds)
        return
    tenth, found = (
        measure(arguments.rows // 10, False),
        measure(arguments.rows, not arguments.no_peers),
    )
    fastest = min(
        (each.seconds for name, each in found.items() if name not in tenth), default=np.nan
    )
    reference = next(iter(found.values())).weights
    for name, each in found.items():
        growth = (
            f", {each.seconds / tenth[name].seconds:.1f} times a tenth's" if name in tenth else ""
        )
        print(
            f"{name}: {each.seconds:.1f} s, {each.seconds / fastest:.2f} times the fastest peer's"
            f"{growth}; {each.megabytes:,.0f} MB; weights differ by "
            f"{np.abs(each.weights / reference - 1).max():.0e}"
        )


if __name__ == "__main__":
    main()
