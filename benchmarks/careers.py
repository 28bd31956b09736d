"""A model of schooling and work with 20 parameters, and a survey that it cannot match.

`python -m benchmarks.careers` fits it by `msm`, and times the taking of its moments.
"""

import argparse
import timeit
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.direct import in_parallel, posed, solve
from calibrant_core.arrays import Floats
from calibrant_core.formats.documents import Document
from calibrant_core.targets.reduction import reduced
from calibrant_workers.child.models.encoding import encode

PEOPLE, YEARS, JOBS = 1000, 8, 3
"""The choices are the jobs, then school, then home."""
_AGE, _PERSON = np.tile(np.arange(YEARS), PEOPLE), np.repeat(np.arange(PEOPLE), YEARS)
_RANGES = {
    "pay": (1, 3, [2.0, 2.2, 1.9]),
    "schooling": (0, 0.3, [0.14, 0.04, 0.1]),
    "experience": (0, 0.3, [0.08, 0.1, 0.15]),
    "spread": (0.1, 0.8, [0.35, 0.3, 0.4]),
    "talent": (0, 0.6, [0.3, 0.05, 0.15]),
    "school": (1, 4, [2.7]),
    "tiring": (0, 0.4, [0.12]),
    "home": (0.5, 3.5, [1.9]),
    "whim": (0.1, 1.2, [0.5]),
    "habit": (0, 1, [0.2]),
}
_TRUTH = {f"{name}{at}": v for name, (*_, own) in _RANGES.items() for at, v in enumerate(own)}
_FRESH_SEEDS = range(10**9, 10**9 + 40)


def simulate(p: Document, seed: int, as_in_life: bool = False) -> dict[str, Any]:
    """In life, the returns to experience fall, and talent keeps people at school."""
    rng, rows = np.random.default_rng(seed), np.arange(PEOPLE)
    by_job = {
        name: np.array([p[f"{name}{at}"] for at in range(JOBS)]) for name in list(_RANGES)[:5]
    }
    talent, years = rng.normal(size=(PEOPLE, 1)), np.zeros((PEOPLE, JOBS + 2))
    last, choices, wages = np.full(PEOPLE, JOBS), [], []
    for age in range(YEARS):
        shocks, own = rng.normal(size=years.shape), years[:, :JOBS]
        offers = by_job["pay"] + by_job["schooling"] * years[:, JOBS, None]
        offers += by_job["experience"] * own * (1 - 0.08 * as_in_life * own)
        offers += by_job["talent"] * talent + by_job["spread"] * shocks[:, :JOBS]
        others = [p["school0"] - p["tiring0"] * age, p["home0"]] + p["whim0"] * shocks[:, JOBS:]
        values = np.hstack([offers, others + as_in_life * talent * [0.5, -0.3]])
        values[rows, last] += p["habit0"]
        last = values.argmax(axis=1)
        years[rows, last] += 1
        choices.append(last)
        wages.append(np.where(last < JOBS, offers[rows, last.clip(max=JOBS - 1)], np.nan))
    columns = {"choice": np.transpose(choices).ravel(), "wage": np.transpose(wages).ravel()}
    return {"id": _PERSON, "age": _AGE} | columns


def moments(table: dict[str, Any]) -> Floats:
    """As a modeller would take them, in the order of the job's."""
    choice, wage = table["choice"].astype(int), np.nan_to_num(table["wage"])
    cells, size = choice * YEARS + _AGE, (JOBS + 2) * YEARS
    counts = np.bincount(cells, minlength=size).reshape(-1, YEARS)
    paid = np.bincount(cells, wage, size).reshape(-1, YEARS)
    pairs = choice.reshape(PEOPLE, YEARS)
    moves = np.bincount((pairs[:, :-1] * (JOBS + 2) + pairs[:, 1:]).ravel(), minlength=25)
    own = [wage[choice == job] for job in range(JOBS)]
    with np.errstate(all="ignore"):
        stays = np.diag(moves.reshape(5, 5)) / moves.reshape(5, 5).sum(axis=1)
        means = (paid / counts)[:2].ravel()
    spreads = [each.std(ddof=1) if len(each) > 1 else np.nan for each in own]
    return np.concatenate(
        [
            counts[:4].ravel() / PEOPLE,
            means,
            [paid[2].sum() / max(counts[2].sum(), 1)],
            spreads,
            stays,
        ]
    )


@cache
def _survey() -> dict[str, Any]:
    return simulate(_TRUTH, 2**40, as_in_life=True)


def job() -> Document:
    by_age = [f"mean(choice == {k})" for k in range(4)]
    by_age += [f"mean(wage, choice == {k})" for k in range(2)]
    whole = ["mean(wage, choice == 2)", *(f"sd(wage, choice == {k})" for k in range(JOBS))]
    whole += [f"mean(choice == {k}, lag(choice, 1, id) == {k})" for k in range(JOBS + 2)]
    return {
        "parameters": {
            f"{name}{at}": {"min": low, "max": high, "start": (low + high) / 2}
            for name, (low, high, own) in _RANGES.items()
            for at in range(len(own))
        },
        "targets": [
            {"values": _survey(), "moments": by_age, "by": ["age"]},
            {"values": _survey(), "moments": whole},
        ],
        "method": {"name": "msm", "weights": "diagonal"},
    }


@cache
def _errors() -> Floats:
    """From a bootstrap of people."""
    drawn = np.random.default_rng(0).integers(PEOPLE, size=(500, PEOPLE))
    by_person = {name: column.reshape(PEOPLE, YEARS) for name, column in _survey().items()}
    samples = ({name: each[own].ravel() for name, each in by_person.items()} for own in drawn)
    return np.asarray(np.nanstd(list(map(moments, samples)), axis=0))


def score(point: Document) -> float:
    """The squared misses in standard errors, for the mean of 40 fresh seeds."""
    mean = np.nanmean([moments(simulate(point, seed)) for seed in _FRESH_SEEDS], axis=0)
    return float((((mean - moments(_survey())) / _errors()) ** 2).sum())


def _fit(runs: int, seed: int) -> tuple[float, int]:
    result, _ = solve(simulate, job() | {"budget": {"runs": runs}, "seed": seed})
    found = result["inference"]["parameters"].values()
    return score(result["best"]["parameters"]), sum(each["se"] is not None for each in found)


def _time_the_moments() -> None:
    def milliseconds(function: Any, items: list[Any]) -> float:
        seconds = timeit.repeat(lambda: list(map(function, items)), number=1, repeat=7)
        return 1000 * min(seconds) / len(items)

    model, reduction = partial(simulate, _TRUTH), posed(job()).reduction
    tables = list(map(model, range(30)))
    alone, theirs = milliseconds(model, list(range(30))), milliseconds(moments, tables)
    ours = milliseconds(partial(reduced, reduction=str(reduction)), list(map(encode, tables)))
    print(f"The model takes {alone:.2f} ms, its moments {ours:.2f}, and NumPy's {theirs:.2f}.")
    print(f"With the model, that is {(alone + ours) / (alone + theirs):.2f} times NumPy's time.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--runs", type=int, nargs="+", default=[1500, 3000])
    given = parser.parse_args()
    _time_the_moments()
    start = {name: each["start"] for name, each in job()["parameters"].items()}
    print(f"The score is {score(start):,.0f} at the start.")
    for runs in given.runs:
        scores, errors = zip(*in_parallel(partial(_fit, runs), range(given.seeds)), strict=True)
        print(f"{runs:,} runs: scores {np.round(scores)}, parameters with an error {errors}")


if __name__ == "__main__":
    main()
