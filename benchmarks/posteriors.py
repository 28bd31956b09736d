"""Are posteriors calibrated, and how does the ensemble's cost grow?

Simulation-based calibration draws parameters from the prior and data from the model. If the
posterior is right, its 95% and 50% intervals hold those parameters as often as they say.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator, default_rng
from scipy import special

from benchmarks.coverage import share
from benchmarks.direct import draws_of, in_parallel, posed, solve
from calibrant_core.arrays import Floats
from calibrant_core.formats.documents import Document


@dataclass(frozen=True)
class Study:
    parameters: Document
    model: Callable[[Document, Generator], Any]
    noise: str | None = None
    """For a deterministic model. It is `poisson`."""

    def simulate(self, params: Document, seed: int) -> Document:
        return {"y": self.model(params, default_rng(seed))}

    def job(self, observed: Any) -> Document:
        target = {"values": {"y": np.asarray(observed).tolist()}, "noise": self.noise}
        return {"parameters": self.parameters, "targets": [target], "method": "posterior"}


def _epidemic(p: Document, rng: Generator) -> list[int]:
    """New cases of a chain-binomial epidemic, which may die out."""
    well, sick, cases = 495, 5, []
    for _ in range(12):
        new = rng.binomial(well, 1 - np.exp(-p["beta"] * sick / 500))
        well, sick = well - new, sick + new - rng.binomial(sick, p["recovery"])
        cases.append(new)
    return cases


def _queue(p: Document, rng: Generator) -> Floats:
    """Quantiles of the times between 50 departures from one server."""
    arrivals, done, gaps = np.cumsum(rng.exponential(1 / p["rate"], 50)), 0.0, []
    for arrival, service in zip(arrivals, p["least"] + p["range"] * rng.random(50), strict=True):
        gaps.append(max(arrival - done, 0) + service)
        done += gaps[-1]
    return np.asarray(np.quantile(gaps, [0, 0.25, 0.5, 0.75, 1]))


def _growth(p: Document, _: Generator) -> Floats:
    return np.asarray(p["capacity"] * special.expit(p["rate"] * (np.arange(15) - p["midpoint"])))


STUDIES = {
    "epidemic": Study(
        {
            "beta": {"prior": {"lognormal": {"ci95": [0.5, 2]}}},
            "recovery": {"prior": {"beta": {"a": 4, "b": 6}}},
        },
        _epidemic,
    ),
    "queue": Study(
        {
            "least": {"min": 0, "max": 10},
            "range": {"min": 0, "max": 10},
            "rate": {"min": 0.02, "max": 0.33},
        },
        _queue,
    ),
    "growth": Study(
        {
            "capacity": {"min": 20, "max": 500, "scale": "log"},
            "rate": {"prior": {"gamma": {"shape": 5, "scale": 0.1}}},
            "midpoint": {"prior": {"normal": {"mean": 8, "sd": 3}}},
        },
        _growth,
        "poisson",
    ),
}


def ranks(name: str, runs: int, number: int) -> tuple[Floats, bool]:
    """The share of the draws below each true parameter, and whether the result was reliable."""
    study, rng = STUDIES[name], default_rng([2027, number])
    space = posed(study.job([1] * 9)).space
    (truth,) = space.decode(space.sample(1, rng))
    data = study.model(truth, rng)
    job = study.job(rng.poisson(data) if study.noise else data)
    method = {"name": "posterior", "draws": 1000}
    result, _ = solve(
        study.simulate, job | {"method": method, "budget": {"runs": runs}, "seed": number}
    )
    return (draws_of(result) < list(truth.values())).mean(axis=0), result["inference"]["reliable"]


def calibration(name: str, runs: int, numbers: range) -> None:
    found = list(in_parallel(partial(ranks, name, runs), numbers))
    distances = np.abs(np.array([each for each, _ in found]) - 0.5)
    wide, narrow = (distances <= level / 2 for level in (0.95, 0.5))
    print(
        f"{name:9} 95%: {share(wide.mean(axis=1))} {wide.mean(axis=0).round(2)}  "
        f"50%: {share(narrow.mean(axis=1))} {narrow.mean(axis=0).round(2)}  "
        f"reliable {np.mean([each for _, each in found]):.0%}",
        flush=True,
    )


def linear_gaussian(size: int, targets: int, engine: str) -> tuple[float, float, float]:
    """The worst error of a mean, in sd; that of an sd, as a share; and the seconds."""
    rng = default_rng(targets)
    design = rng.normal(size=(targets, size)) / size**0.5
    y = design @ rng.normal(size=size) + 0.5 * rng.normal(size=targets)
    job = {
        "parameters": {"x": {"size": size, "prior": {"normal": {"mean": 0, "sd": 1}}}},
        "targets": [{"file": "y.csv", "sd": 0.5}],
        "method": {"name": "posterior", "engine": engine},
    }
    began, text = time.process_time(), "y\n" + "\n".join(map(str, y.tolist()))
    result, _ = solve(lambda p, _: {"y": design @ p["x"]}, job, {"y.csv": text.encode()})
    seconds, draws = time.process_time() - began, draws_of(result)
    covariance = np.linalg.inv(np.eye(size) + design.T @ design / 0.25)
    mean, sd = covariance @ design.T @ y / 0.25, np.sqrt(np.diag(covariance))
    return (
        np.abs((draws.mean(axis=0) - mean) / sd).max(),
        np.abs(draws.std(axis=0) / sd - 1).max(),
        seconds,
    )


def main() -> None:
    parts = [*STUDIES, "ensemble", "laplace"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="tune on others than the first 200")
    parser.add_argument("--runs", type=int, default=1000)
    given = parser.parse_args()
    for part in given.parts:
        if part in STUDIES:
            calibration(part, given.runs, range(given.first, given.first + given.sets))
            continue
        for targets in (100, 3000, 30_000):
            mean, sd, seconds = linear_gaussian(200, targets, part)
            print(
                f"{targets:6,} targets: means within {mean:.3f} sd, sds within {sd:.1%}, "
                f"{seconds:.1f} s"
            )


if __name__ == "__main__":
    main()
