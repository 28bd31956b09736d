"""For each algorithm, problems that it is tuned on, and figures of how well it does there.

Every figure is better when it is lower. The benchmarks in the manual use other problems or seeds.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import coverage, honest_intervals, posteriors, sbibm, sensitivity
from benchmarks.deterministic import Case, cases
from benchmarks.direct import solve
from benchmarks.error_kinds import CURVES, KINDS
from benchmarks.large_cases import TUNED_ON as LARGE
from benchmarks.large_cases import LargeCase
from benchmarks.nist import read_regression
from benchmarks.sbibm_tasks import TASKS
from benchmarks.sensitivity_functions import TUNED_ON
from benchmarks.stochastic import noisy_cases
from benchmarks.unseen import misfitting_cases

Figures = dict[str, float]
_FAILING = "adoption, failing beside its answer"
_FIRST_SEED = 1000
_MOST_RUNS, _NOISY_RUNS, _POSTERIOR_RUNS, _LARGE_RUNS = 5000, 500, 1000, 2000


@dataclass(frozen=True)
class Gauge:
    problems: Callable[[Path], Sequence[Any]]
    figures: Callable[[Path, Any, int], Figures]
    """From the folder of public data, one of the problems and a seed."""
    seeds: int

    def trials(self, data: Path, times: int = 1) -> list[tuple[Any, int]]:
        seeds = range(_FIRST_SEED, _FIRST_SEED + self.seeds * times)
        return [(problem, seed) for problem in self.problems(data) for seed in seeds]


@cache
def _deterministic(data: Path) -> dict[str, Case]:
    every = cases(data) | misfitting_cases()
    return {name: case for name, case in every.items() if len(case.job["parameters"]) < 20}


def _auto(data: Path, name: str, seed: int) -> Figures:
    case = _deterministic(data)[name]
    with warnings.catch_warnings(action="ignore"):
        result, backend = solve(case.model, case.job | {"seed": seed})
    near = (each["runs"] for each in result["history"] if each["loss"] <= 1.01 * case.least_loss)
    return {
        "log runs to the fit": math.log(min(near, default=_MOST_RUNS)),
        "log runs in all": math.log(len(backend.asked)),
        "missed": result["best"]["loss"] > (1 + 1e-6) * case.least_loss,
    }


def _likelihood(data: Path, name: str, seed: int) -> Figures:
    """A decay, with a noise whose shape is estimated."""
    rng, t = np.random.default_rng(seed), np.arange(40)
    noise = {name: {"sd": 1, "relative_sd": "estimate"}} if name == "normal" else name
    counts = rng.negative_binomial(8, 8 / (8 + 100 * np.exp(-0.06 * t)))
    job = {
        "parameters": {"size": {"min": 1, "max": 500}, "rate": {"min": 0.001, "max": 1}},
        "targets": [{"values": {"y": counts}, "noise": noise}],
        "seed": seed,
    }
    backend = solve(lambda p, _: {"y": p["size"] * np.exp(-p["rate"] * t)}, job)[1]
    return {"log runs in all": math.log(len(backend.asked))}


def _least_squares(data: Path, name: str, seed: int) -> Figures:
    problem = read_regression(data / "nist" / name)
    job = problem.job(seed % 2)
    job |= {"method": "least_squares", "budget": {"runs": _MOST_RUNS}}
    rng = np.random.default_rng(seed)
    for each in job["parameters"].values():
        each["start"] *= rng.uniform(0.9, 1.1)
    result, backend = solve(problem.simulate, job)
    found = np.array([result["best"]["parameters"][each] for each in problem.names])
    missed = np.abs(found / problem.certified - 1).max() > 1e-4
    return {"log runs in all": math.log(len(backend.asked)), "missed": missed}


def _evolving(method: str) -> Callable[[Path, str, int], Figures]:
    def figures(data: Path, name: str, seed: int) -> Figures:
        case = _deterministic(data)[name]
        job = {"seed": seed, "method": method}
        with warnings.catch_warnings(action="ignore"):
            result, _ = solve(case.model, case.job | job | {"budget": {"runs": 1500}})
        return {"log excess": math.log(max(result["best"]["loss"] / case.least_loss - 1, 1e-4))}

    return figures


_noisy = cache(noisy_cases)


def _noisy_names(_: Path) -> list[str]:
    """Their targets are made here, once, and not in every process."""
    return [*(name for name, case in _noisy().items() if case.job), _FAILING]


def _surfaces(data: Path, name: str, seed: int) -> Figures:
    case = _noisy()["adoption" if name == _FAILING else name]
    first, (_, truth, _) = next(iter(case.parameters.items()))

    def model(params: dict[str, Any], run_seed: int) -> Any:
        if name == _FAILING and params[first] > 1.1 * truth:
            raise ValueError("past the edge")
        return case.model(params, run_seed)

    result, _ = solve(model, case.job | {"seed": seed, "budget": {"runs": _NOISY_RUNS}})
    return {"log squared bias": math.log(case.squared_bias(result["best"]["parameters"]))}


def _large_fit(data: Path, problem: tuple[str, int], seed: int) -> Figures:
    return {"log distance": math.log(LargeCase(LARGE[problem[0]], seed).our_distance(problem[1]))}


def _large_intervals(data: Path, name: str, seed: int) -> Figures:
    found = LargeCase(LARGE[name], seed).intervals("auto", _LARGE_RUNS)
    return {"not covered": 1 - found["covered"], "log width": math.log(found["width"])}


def _msm(data: Path, name: str, seed: int) -> Figures:
    found = coverage.fit(name, {}, seed)
    covered = coverage.covered(coverage.STUDIES[name]().truth, found["inference"])
    return {
        "log runs in all": math.log(found["runs"]),
        "not covered": 1 - float(np.mean(covered)),
        "unreliable": not found["inference"]["reliable"],
    }


def _learnt_likelihood(data: Path, name: str, seed: int) -> Figures:
    case = (name, 1 + seed % 2)
    return {"C2ST": sbibm.scored(data / "sbibm", _POSTERIOR_RUNS, "auto", True, case, seed)[0]}


def _emulated_outputs(data: Path, name: str, seed: int) -> Figures:
    ranks, reliable = posteriors.ranks(name, _POSTERIOR_RUNS // 4, seed)
    return {"not covered": float(np.mean(np.abs(ranks - 0.5) > 0.475)), "unreliable": not reliable}


def _errors(data: Path, cell: honest_intervals.Cell, seed: int) -> Figures:
    tally = honest_intervals.fit(cell, "least_squares", seed)
    return {"not covered": 1 - tally.covered, "log width": math.log(tally.width)}


def _panel(data: Path, name: str, seed: int) -> Figures:
    """Six series that decay at one rate. Their errors are independent, or mostly shared."""
    rng, t = np.random.default_rng(seed), np.arange(12)
    errors = rng.normal(size=(6, 12)) + (3 * rng.normal(size=12) if name == "shared" else 0)
    values = {f"y{at}": 1000 * np.exp(-0.1 * t) + row for at, row in enumerate(errors)}
    job = {
        "parameters": {"size": {"min": 1, "max": 5000}, "rate": {"min": 0, "max": 1}},
        "targets": [{"values": values | {"t": t}, "index": ["t"]}],
        "method": "least_squares",
    }

    def model(p: dict[str, Any], _: int) -> dict[str, Any]:
        return dict.fromkeys(values, p["size"] * np.exp(-p["rate"] * t)) | {"t": t}

    found = solve(model, job)[0]["inference"]
    return {
        "not covered": 1 - float(np.mean(coverage.covered({"size": 1000, "rate": 0.1}, found))),
        "log width": math.log(found["parameters"]["rate"]["se"] or math.nan),
    }


def _sensitivity(data: Path, name: str, seed: int) -> Figures:
    estimates, low, high = sensitivity.ours(name, 300, seed)
    truth = TUNED_ON[name].indices
    return {
        "log worst error": math.log(np.abs(estimates - truth).max()),
        "not covered": float(np.mean((truth < low - 1e-4) | (truth > high + 1e-4))),
    }


def _names(data: Path) -> list[str]:
    return list(_deterministic(data))


GAUGES = {
    "descents": Gauge(_names, _auto, 4),
    "likelihoods": Gauge(lambda _: ["normal", "student_t", "negative_binomial"], _likelihood, 8),
    "least_squares": Gauge(
        lambda data: sorted(path.name for path in data.glob("nist/*.dat")), _least_squares, 6
    ),
    "ga": Gauge(_names, _evolving("ga"), 3),
    "cma_es": Gauge(_names, _evolving("cma_es"), 3),
    "surfaces": Gauge(_noisy_names, _surfaces, 8),
    "large fits": Gauge(
        lambda _: [(name, runs) for name in LARGE if "75" in name for runs in (200, 1000)],
        _large_fit,
        4,
    ),
    "large intervals": Gauge(
        lambda _: ["economy 75", "labour 36", "towns 23"], _large_intervals, 4
    ),
    "msm": Gauge(lambda _: list(coverage.STUDIES), _msm, 6),
    "learnt_likelihood": Gauge(lambda _: list(TASKS), _learnt_likelihood, 2),
    "emulated_outputs": Gauge(lambda _: ["growth"], _emulated_outputs, 20),
    "errors": Gauge(
        lambda _: [honest_intervals.Cell(c, kind, 60, False) for c in CURVES for kind in KINDS],
        _errors,
        8,
    ),
    "panels": Gauge(lambda _: ["independent", "shared"], _panel, 100),
    "sensitivity": Gauge(lambda _: list(TUNED_ON), _sensitivity, 3),
}
