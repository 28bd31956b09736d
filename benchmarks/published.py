"""Estimates and standard errors against published ones: NIST's, and OLS on Mroz's wages."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.direct import in_parallel, solve
from benchmarks.nist import read_regression
from calibrant_core.arrays import Floats
from calibrant_core.formats.documents import Document

_MROZ = {
    "constant": (-0.5220406, 0.1986321),
    "educ": (0.1074896, 0.0141465),
    "exper": (0.0415665, 0.0131752),
    "expersq": (-0.0008112, 0.0003932),
}


def _found(result: Document, names: list[str], se: str = "se") -> Floats:
    """The estimates, and their standard errors."""
    best, found = result["best"]["parameters"], (result["inference"] or {}).get("parameters", {})
    return np.array([[best[n] for n in names], [found.get(n, {}).get(se) for n in names]], float)


def nist(width: float, method: str, path: Path) -> tuple[bool, str]:
    problem = read_regression(path)
    result, backend = solve(problem.simulate, problem.job(1, width) | {"method": method})
    errors = np.abs(
        _found(result, problem.names, "se_independent") / [problem.certified, problem.certified_sd]
        - 1
    )
    digits = -np.log10(np.maximum(errors.max(axis=1), 1e-11))
    doubts = " ".join(text[:60] for text in result["warnings"])
    line = f"{problem.name:9} {digits[0]:5.1f} {digits[1]:5.1f} {len(backend.asked):6} {doubts}"
    return bool(digits[0] >= 4 and digits[1] >= 2), line


def mroz(path: Path, seed: int) -> tuple[float, float]:
    """The largest error of an estimate, in standard errors, and of a standard error."""
    data = np.genfromtxt(path, delimiter=",", names=True)
    data = data[~np.isnan(data["lwage"])]
    known = {name: data[name] for name in ("educ", "exper", "expersq")}

    def simulate(params: dict[str, Any], seed: int) -> dict[str, Any]:
        mean = params["constant"] + sum(params[name] * known[name] for name in known)
        return known | {"lwage": np.random.default_rng(seed).normal(mean, params["sd"])}

    ranges = {"constant": 3, "educ": 0.5, "exper": 0.5, "expersq": 0.01}
    parameters = {name: {"min": -most, "max": most} for name, most in ranges.items()}
    moments = ["mean(lwage)", *(f"mean(lwage * {name})" for name in known), "var(lwage)"]
    job = {
        "parameters": parameters | {"sd": {"min": 0.05, "max": 3}},
        "targets": [{"file": "mroz.csv", "moments": moments}],
        "method": {"name": "msm", "covariance": "model"},  # it has the data's own women
        "seed": seed,
    }
    estimates, errors = _found(solve(simulate, job, {"mroz.csv": path.read_bytes()})[0], [*_MROZ])
    ols, se = np.array(list(_MROZ.values())).T
    return float(np.abs((estimates - ols) / se).max()), float(np.abs(errors / se - 1).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with nist/*.dat and wage/mroz.csv")
    parser.add_argument("--width", type=float, default=10, help="of the NIST problems' bounds")
    parser.add_argument("--method", default="least_squares")
    arguments = parser.parse_args()
    paths = sorted(arguments.data.glob("nist/*.dat"))
    results = list(in_parallel(partial(nist, arguments.width, arguments.method), paths))
    print("Right digits of the estimates and the standard errors, runs, and warnings")
    print("\n".join(line for _, line in results))
    print(f"NIST: {sum(ok for ok, _ in results)} of {len(results)} have 4 and 2 digits")
    worst = np.max(list(in_parallel(partial(mroz, arguments.data / "wage/mroz.csv"), range(10))), 0)
    print(f"Mroz, worst of 10 seeds: estimates off by {worst[0]:.2f} standard errors,", end=" ")
    print(f"standard errors by {worst[1]:.1%}")


if __name__ == "__main__":
    main()
