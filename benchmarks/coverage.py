"""Do msm's 95% intervals cover the truth? Fits many synthetic data sets, and counts."""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks import asset_market
from benchmarks.direct import Model, in_parallel, posed, solve
from benchmarks.shipped import Example
from calibrant_core.calibration import typical_runs
from calibrant_core.formats.documents import Document, read_document

METHOD = {"name": "msm", "covariance": "model"}
_FIRST_DATA_SEED = 2**40  # beyond any seed that a job gives its model


@dataclass(frozen=True)
class Study:
    model: Model
    job: Document
    truth: dict[str, float]
    reference: Callable[[Any], list[float]] | None = None
    """The efficient estimator, where one is known."""
    j_statistic: Callable[[Any, dict[str, Any]], float] | None = None
    """J of the data at a point, computed independently."""


def _example(name: str) -> tuple[Model, Document]:
    return Example(name).model, Example(name).job


def firms() -> Study:
    truth = {"alpha": 5, "beta": 0.8, "sigma": 0.1, "gamma": 1.5, "mu0": 200, "sd0": 20}
    return Study(*_example("firms"), truth)


def earnings() -> Study:
    def ols(data: Any) -> list[float]:
        years = data["experience"]
        z = np.column_stack([np.ones(len(years)), years, years**2, data["schooling"]])
        slopes, squares, *_ = np.linalg.lstsq(z, data["log_wage"])
        return [*slopes, squares[0] / (len(z) - 4)]

    truth = {"constant": 1, "experience": 0.04, "experience_squared": -0.002, "schooling": 0.05}
    return Study(*_example("earnings"), truth | {"variance": 0.06}, ols)


def _spells(params: dict[str, Any], seed: int) -> dict[str, Any]:
    """600 people find and lose jobs for 8 years. Every output is a step in the parameters."""
    rng = np.random.default_rng(seed)
    skilled = np.arange(600) % 2
    finding = 1 / (1 + np.exp(-params["finding"] - params["skill"] * skilled))
    working, years, changes = np.zeros(600, bool), np.zeros(600), np.zeros(600)
    for draws in rng.random((8, 600)):
        change = draws < np.where(working, params["losing"], finding)
        working ^= change
        years, changes = years + working, changes + change
    return {"skilled": skilled, "working": working, "years": years, "changes": changes}


def spells() -> Study:
    moments = ["mean(working)", "mean(years)", "mean(changes)", "mean(years == 0)"]
    job = {
        "parameters": {
            "finding": {"min": -4, "max": 2},
            "skill": {"min": -2, "max": 3},
            "losing": {"min": 0.01, "max": 0.8},
        },
        "targets": [{"moments": moments, "by": ["skilled"]}],
    }
    return Study(_spells, job, {"finding": -1.6, "skill": 0.5, "losing": 0.15})


def _colonies(params: dict[str, Any], seed: int) -> dict[str, Any]:
    """300 colonies breed and die. Any change in a parameter reshuffles the random numbers."""
    rng = np.random.default_rng(seed)
    sizes = [np.full(300, 5)]
    for _ in range(6):
        survivors = rng.binomial(sizes[-1], 1 - params["death"])
        sizes.append(survivors + rng.poisson(params["birth"] * survivors + params["arrivals"]))
    return {"early": sizes[2], "late": sizes[6]}


def colonies() -> Study:
    moments = ["mean(early)", "mean(late)", "sd(early)", "sd(late)", "corr(early, late)"]
    job = {
        "parameters": {
            "birth": {"min": 0, "max": 1},
            "death": {"min": 0.01, "max": 0.9},
            "arrivals": {"min": 0, "max": 10},
        },
        "targets": [{"moments": moments}],
    }
    return Study(_colonies, job, {"birth": 0.3, "death": 0.35, "arrivals": 3})


def market() -> Study:
    model, job, truth = asset_market.simulate, asset_market.JOB, asset_market.TRUTH
    return Study(model, job, truth, j_statistic=asset_market.j_statistic)


STUDIES = {study.__name__: cache(study) for study in (firms, earnings, spells, colonies, market)}


def data_and_job(name: str, number: int) -> tuple[Any, Document]:
    """The data set of that number, which is also the job's seed."""
    study = STUDIES[name]()
    fixed = {n: p["value"] for n, p in study.job["parameters"].items() if "value" in p}
    data = study.model(fixed | study.truth, _FIRST_DATA_SEED + number)
    target = {key: value for key, value in study.job["targets"][0].items() if key != "file"}
    own = {"targets": [target | {"values": data}], "method": METHOD, "seed": number}
    return data, study.job | own


def fit(name: str, changes: Document, number: int) -> Document:
    study, (data, job) = STUDIES[name](), data_and_job(name, number)
    result, backend = solve(study.model, job | changes)
    found = {"inference": result["inference"], "runs": len(backend.asked)}
    found["foretold"] = typical_runs(replace(posed(job | changes), stochastic=True))
    if study.j_statistic and result["inference"]["reliable"]:
        found["independent_j"] = study.j_statistic(data, result["best"]["parameters"])
    return found | {"reference": study.reference(data) if study.reference else None}


def share(values: Any) -> str:
    """With its sampling error. Each value is one data set's, so they are independent."""
    values = np.asarray(values, float)
    return f"{values.mean():.1%} ± {values.std(ddof=1) / math.sqrt(len(values)):.1%}"


def covered(truth: dict[str, float], inference: Document) -> list[bool]:
    """A missing interval counts as a miss."""
    ends = [inference["parameters"][name]["ci95"] or [math.inf] * 2 for name in truth]
    return [low <= value <= high for value, (low, high) in zip(truth.values(), ends, strict=True)]


def report(name: str, fits: list[Document]) -> None:
    truth, found = STUDIES[name]().truth, [each["inference"] for each in fits]
    reliable = np.array([each["reliable"] for each in found])
    hits = np.array([covered(truth, each) for each in found])
    rejected = [each["j_test"]["p_value"] < 0.05 for each in found if each["j_test"]]
    print(f"{name}: {len(fits)} data sets, median {np.median([f['runs'] for f in fits]):,.0f} runs")
    print(f"  most runs              {max(f['runs'] for f in fits):,}")
    print(f"  `check` foretells      {fits[0]['foretold']:,}")
    print(f"  reliable               {share(reliable)}")
    print(f"  covered, of reliable   {share(hits[reliable].mean(axis=1))}")
    print(f"  covered, of all        {share(hits.mean(axis=1))}", hits.mean(axis=0).round(2))
    if rejected:
        print(f"  J rejects at 5%        {share(rejected)}")
    if checked := [each for each in fits if "independent_j" in each]:
        pairs = np.array(
            [(f["inference"]["j_test"]["statistic"], f["independent_j"]) for f in checked]
        )
        errors = pairs[:, 0] - pairs[:, 1]
        print(
            f"  J less independent J   mean {errors.mean():.2f}, sd {errors.std(ddof=1):.2f},",
            end=" ",
        )
        print("worst {:.1f} against {:.1f}".format(*pairs[np.abs(errors).argmax()]))
    if fits[0]["reference"]:
        estimates = [[each["parameters"][n]["estimate"] for n in truth] for each in found]
        ratios = np.std(estimates, axis=0) / np.std([each["reference"] for each in fits], axis=0)
        print("  spread over OLS's     ", ratios.round(3), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--job", default="{}", help="keys that replace the job's, as YAML")
    arguments = parser.parse_args()
    changes = read_document(arguments.job.encode(), "--job.yaml")
    for name in arguments.studies:
        report(name, list(in_parallel(partial(fit, name, changes), range(arguments.sets))))


if __name__ == "__main__":
    main()
