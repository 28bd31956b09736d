"""`auto` against other optimisers: runs to reach the best fit, and bias after 500 runs."""

import argparse
import math
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks.deterministic import cases
from benchmarks.direct import in_parallel, solve
from benchmarks.peers import PEERS, Task, run_peer
from benchmarks.stochastic import noisy_cases

OURS = "auto"
MOST_RUNS, NOISY_RUNS = 5000, 500
_HOPELESS = 2
"""A peer is stopped at this many times the runs of the best peer before it."""


def runs_to_fit(data: Path | None, name: str, solver: str, budget: int, seed: int) -> float:
    """To come within 1% of the least loss."""
    case = cases(data)[name]
    goal = 1.01 * case.least_loss
    if solver != OURS:
        task = run_peer(solver, Task(case.model, case.job, seed, budget, goal))
        return task.runs if task.least <= goal else math.inf
    with warnings.catch_warnings(action="ignore"):
        result, _ = solve(
            case.model, case.job | {"seed": seed, "budget": {"runs": budget, "loss": goal}}
        )
    return min(
        (each["runs"] for each in result["history"] if each["loss"] <= goal), default=math.inf
    )


def squared_bias(name: str, solver: str, seed: int) -> float:
    case = noisy_cases()[name]
    if solver == OURS:
        result, _ = solve(case.model, case.job | {"seed": seed, "budget": {"runs": NOISY_RUNS}})
        return case.squared_bias(result["best"]["parameters"])
    task = run_peer(solver, Task(case.model, case.job, seed, NOISY_RUNS, None))
    x = task.answer if task.recommended is None else task.recommended
    return case.squared_bias(task.space.decode(task.space.snap(x[None]))[0])


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def deterministic(data: Path | None, names: list[str], seeds: range) -> None:
    _row("Problem", "Parameters", OURS, *PEERS, "Ours / best")
    _row(*["---"] * (len(PEERS) + 4))
    ratios = []
    for name in names:
        found: dict[str, float] = {}
        shown = []
        for solver in (OURS, *PEERS):
            best = min((runs for peer, runs in found.items() if peer != OURS), default=math.inf)
            budget = int(min(MOST_RUNS, _HOPELESS * best))
            runs = median(in_parallel(partial(runs_to_fit, data, name, solver, budget), seeds))
            found[solver] = runs
            shown.append(f"{runs:,.0f}" if runs < math.inf else f"> {budget:,}")
        ours = found.pop(OURS)
        ratios.append(min(ours, MOST_RUNS) / min(*found.values(), MOST_RUNS))
        size = sum("min" in each for each in cases(data)[name].job["parameters"].values())
        _row(name, size, *shown, f"{ratios[-1]:.2f}")
    print(f"Geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}\n")


def stochastic(names: list[str], seeds: range) -> None:
    _row("Problem", "Parameters", OURS, *PEERS, "Best / ours")
    _row(*["---"] * (len(PEERS) + 4))
    ratios = []
    for name in names:
        size = len(noisy_cases()[name].job["parameters"])
        found = [median(in_parallel(partial(squared_bias, name, s), seeds)) for s in (OURS, *PEERS)]
        ratios.append(min(found[1:]) / found[0])
        _row(name, size, *(f"{bias:.3g}" for bias in found), f"{ratios[-1]:.1f}")
    print(f"Geometric mean {geometric_mean(ratios):.1f}, worst {min(ratios):.1f}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="by default, all")
    parser.add_argument("--data", type=Path, help="a folder with nist/*.dat and lynx_hare/*.csv")
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("--short", action="store_true", help="three problems, on three seeds")
    arguments = parser.parse_args()
    wanted = arguments.problems or ["flu", "cohorts32", "epidemic"] * arguments.short
    seeds = range(3 if arguments.short else arguments.seeds)
    known = [*cases(arguments.data), *noisy_cases()]
    if unknown := set(wanted) - set(known):
        parser.error(f"there is no problem {min(unknown)}. There are: {', '.join(known)}")
    if not arguments.data:
        print("Without --data, lynx-hare and the NIST problems are left out.\n")
    if names := [name for name in cases(arguments.data) if name in (wanted or known)]:
        deterministic(arguments.data, names, seeds)
    if names := [name for name in noisy_cases() if name in (wanted or known)]:
        stochastic(names, seeds)


if __name__ == "__main__":
    main()
