"""Published models with many minima and directions that their data do not determine."""

import argparse
import importlib
import math
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.direct import in_parallel, solve
from benchmarks.peers import PEERS, Task, run_peer

_PROBLEMS = ("Boehm", "Crauste", "Elowitz")
_RUNS_A_PARAMETER = 200
_NEAR = 1.02
"""Times the published χ²."""


def _reached(name: str, solver: str, seed: int) -> str:
    """The runs to the published fit, or else the least χ²."""
    petab = importlib.import_module("petab_model")
    problem = petab.problem(name)

    def model(parameters: dict[str, Any], run_seed: int) -> Any:
        try:
            return petab.simulate(parameters, run_seed)
        except RuntimeError as error:
            raise ArithmeticError(error) from error

    job = {
        "parameters": problem.parameters() | {"problem": {"value": name}},
        "targets": [{"values": {"y": problem.y, "sd": problem.sd}, "sd": "sd"}],
    }
    budget, goal = _RUNS_A_PARAMETER * len(problem.free), _NEAR * problem.published
    if solver in PEERS:
        task = run_peer(PEERS[solver], Task(model, job, seed, budget, goal))
        runs, least = task.runs, task.least
    else:
        result, _ = solve(model, job | {"seed": seed, "budget": {"runs": budget, "loss": goal}})
        runs, least = result["history"][-1]["runs"], result["best"]["loss"]
    return f"{runs:,} runs" if least <= goal else f"χ² {math.ceil(least):,}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="with those PEtab problems, and `petab_model.py` to run them"
    )
    parser.add_argument("--seeds", type=int, default=4)
    given = parser.parse_args()
    os.environ["PETAB"] = str(given.folder)
    sys.path.append(str(given.folder))
    for name in _PROBLEMS:
        for solver in ("auto", "DFO-LS", "least squares"):
            found = in_parallel(partial(_reached, name, solver), range(10, 10 + given.seeds))
            print(f"| {name} | {solver} | {', '.join(found)} |", flush=True)


if __name__ == "__main__":
    main()
