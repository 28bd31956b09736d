"""Models of 11 to 75 parameters: the fit from few runs, and the intervals from 2,000."""

import argparse
import time
from functools import partial
from itertools import product
from statistics import geometric_mean

import numpy as np

from benchmarks.direct import in_parallel
from benchmarks.large_cases import FAMILIES, TUNED_ON, UNSEEN, LargeCase

_ROUNDS = (2, 3, 4, 5, 7, 10)
"""Into which the Kalman ensemble's runs may be divided."""
_INFLATIONS = (1, 5)
"""Of the noise that it is told."""


def kalman_inversion(case: LargeCase, runs: int, rounds: int, inflation: float) -> float:
    """Its distance [iglesias2013]. Unlike `auto`, it is told each value's true noise."""
    rng, members, noise = np.random.default_rng(case.seed), runs // rounds, inflation * case.sd**2
    us = rng.random((members, case.family.size))
    for _ in range(rounds):
        seeds = rng.integers(2**31, size=members).tolist()
        gaps = (
            np.vstack(list(map(case.sample, case.rounded(us), seeds, [1] * members)))
            - case.observed
        )
        moves, changes = us - us.mean(axis=0), gaps - gaps.mean(axis=0)
        spread = changes.T @ changes / (members - 1) + np.diag(noise)
        gain = np.linalg.solve(spread, changes.T @ moves / (members - 1))
        us = np.clip(us - (gaps + noise**0.5 * rng.normal(size=gaps.shape)) @ gain, 0, 1)
    return case.distance(case.rounded(us.mean(axis=0)), False)


def _distances(name: str, runs: int, seed: int) -> list[float]:
    case = LargeCase(FAMILIES[name], seed)
    settings = product(_ROUNDS[2 * (runs > 500) :], _INFLATIONS)
    theirs = [kalman_inversion(case, runs, *each) for each in settings]
    return [case.our_distance(runs), case.our_distance(runs // 2), *theirs]


def fits(names: list[str], seeds: range) -> None:
    """The ensemble has the settings that are best for each model and budget."""
    print("| Model | Runs | `auto` | `auto` with half of the runs |\n|---|---|---|---|")
    for name in names:
        for runs in (300,) if FAMILIES[name].integers else (200, 1000):
            found = np.transpose(list(in_parallel(partial(_distances, name, runs), seeds)))
            ours, with_half, *theirs = map(geometric_mean, found.clip(1e-12))
            print(
                f"| {name} | {runs:,} | {ours / min(theirs):.2f} | {with_half / min(theirs):.2f} |",
                flush=True,
            )


def _intervals(name: str, method: str, runs: int, seed: int) -> list[float]:
    return list(LargeCase(FAMILIES[name], seed).intervals(method, runs).values())


def intervals(names: list[str], seeds: range, runs: int) -> None:
    print("| Model | Method | Given | Covered | Width | Reliable |\n|---|---|---|---|---|---|")
    for name, method in product(names, ("auto", "posterior")):
        found = list(in_parallel(partial(_intervals, name, method, runs), seeds))
        given, covered, width, reliable = np.nanmean(found, axis=0)
        print(
            f"| {name} | `{method}` | {given:.0%} | {covered:.0%} | {width:.2f} | {reliable:.0%} |",
            flush=True,
        )


def own_time(runs: int) -> None:
    case = LargeCase(FAMILIES["network 75"], 0)
    case.job(False)
    for method in ("auto", "posterior"):
        began = time.process_time()
        case.fitted(method, runs, False)
        print(f"{method}: {1000 * (time.process_time() - began) / runs:.1f} ms a run")


def main() -> None:
    parts = ["fits", "intervals", "time"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--only", choices=["tuned", "unseen"], help="models")
    parser.add_argument("--seeds", type=int, default=6, help="sets of data")
    parser.add_argument("--runs", type=int, default=2000, help="for the intervals")
    given = parser.parse_args()
    families = {"tuned": TUNED_ON, "unseen": UNSEEN, None: FAMILIES}[given.only]
    seeds = range(100, 100 + given.seeds)
    for_fits = [name for name, each in families.items() if each.size in (11, 75)]
    if "fits" in given.parts:
        fits(for_fits, seeds)
    if "intervals" in given.parts:
        intervals([name for name in families if name not in for_fits], seeds, given.runs)
    if "time" in given.parts:
        own_time(given.runs)


if __name__ == "__main__":
    main()
