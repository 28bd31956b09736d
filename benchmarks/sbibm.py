"""`posterior` on the tasks of sbibm, by the published classifier two-sample test (C2ST)."""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from benchmarks.direct import draws_of, in_parallel, solve
from benchmarks.sbibm_tasks import TASKS
from calibrant_core.arrays import Floats


def c2st(reference: Floats, draws: Floats) -> float:
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    both = (np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0, ddof=1)
    width = 10 * reference.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    labels = np.arange(len(both)) >= len(reference)
    folds = KFold(5, shuffle=True, random_state=1)
    return float(cross_val_score(classifier, both.astype(np.float32), labels, cv=folds).mean())


def quick_c2st(reference: Floats, draws: Floats) -> float:
    """For tuning: the better of two cheap classifiers, by a normal and by the nearest
    neighbours."""
    size = min(len(reference), len(draws), 4000)
    whitener = np.linalg.inv(np.linalg.cholesky(np.cov(reference.T))).T
    one, other = (
        reference[:size] @ whitener,
        draws[np.random.default_rng(0).permutation(len(draws))[:size]] @ whitener,
    )
    train, test = (np.vstack([one[half::2], other[half::2]]) for half in (0, 1))
    labels = np.arange(len(test)) >= len(test) / 2

    def log_density(own: Floats) -> Floats:
        root = np.linalg.cholesky(np.cov(own.T))
        return np.asarray(
            -(np.linalg.solve(root, (test - own.mean(axis=0)).T) ** 2).sum(axis=0) / 2
            - np.log(np.diag(root)).sum()
        )

    by_a_normal = log_density(train[labels]) > log_density(train[~labels])
    by_neighbours = labels[KDTree(train).query(test, 31)[1]].mean(axis=1) > 0.5
    return float(max((by_a_normal == labels).mean(), (by_neighbours == labels).mean()))


def scored(
    data: Path, runs: int, engine: str, quick: bool, case: tuple[str, int], seed: int = 0
) -> tuple[float, str]:
    name, number = case
    observed, reference = (
        np.loadtxt(data / name / str(number) / file, delimiter=",", skiprows=1)
        for file in ("observation.csv", "reference_posterior_samples.csv.bz2")
    )
    task, began = TASKS[name], time.process_time()
    method = {"name": "posterior", "engine": engine, "draws": 4000 if quick else 10_000}
    job = task.job(observed) | {"method": method, "budget": {"runs": runs}, "seed": seed}
    result, _ = solve(task.simulate, job)
    seconds, draws = time.process_time() - began, task.natural(draws_of(result))
    score = (quick_c2st if quick else c2st)(reference, draws)
    codes = " ".join(each["code"] for each in result["diagnostics"])
    return score, f"{name:24} {number}  C2ST {score:.3f}  {seconds:4.0f} s  {codes}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="a folder with TASK/N/observation.csv and the reference"
    )
    parser.add_argument("--tasks", nargs="+", default=list(TASKS))
    parser.add_argument(
        "--observations", nargs="+", type=int, default=[3, 4], help="tune on 1 and 2"
    )
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--quick", action="store_true", help="a cheap stand-in for the classifier")
    given, scores = parser.parse_args(), []
    cases = [(name, number) for name in given.tasks for number in given.observations]
    for score, line in in_parallel(
        partial(scored, given.data, given.runs, given.engine, given.quick), cases
    ):
        scores.append(score)
        print(line, flush=True)
    print(f"Mean {np.mean(scores):.3f}")


if __name__ == "__main__":
    main()
