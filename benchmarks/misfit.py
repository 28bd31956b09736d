"""`msm` on models that are wrong on purpose: do its intervals cover the best approximation?"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from benchmarks.coverage import covered, share
from benchmarks.direct import in_parallel, posed, solve
from calibrant_core.arrays import Floats
from calibrant_core.formats.documents import Document, read_document

Rows = dict[str, Any]
_SAMPLES_OF_THE_POPULATION = 20_000


@dataclass(frozen=True)
class Study:
    """`moments` and `expected` share no code with Calibrant."""

    sample: Callable[[Generator], Rows]
    model: Callable[[Document, int], Rows]
    parameters: Document
    target: Document
    moments: Callable[[Rows], Any]
    expected: Callable[..., Any]
    """The model's moments, with no simulation error."""

    def job(self, number: int, weights: str) -> Document:
        target = self.target | {"values": self.sample(np.random.default_rng([2**40, number]))}
        method = {"name": "msm", "weights": weights}
        return {
            "parameters": self.parameters,
            "targets": [target],
            "method": method,
            "seed": number,
        }


def skewed() -> Study:
    """A normal distribution for incomes that are skewed."""
    return Study(
        lambda rng: {"x": rng.gamma(3, 1, 1000)},
        lambda p, seed: {"x": p["mu"] + p["sd"] * np.random.default_rng(seed).normal(size=1000)},
        {"mu": {"min": 0, "max": 8}, "sd": {"min": 0.2, "max": 6}},
        {"moments": ["mean(x)", "sd(x)", "mean(x < 2)", "mean(x > 6)"]},
        lambda d: [d["x"].mean(), d["x"].std(ddof=1), (d["x"] < 2).mean(), (d["x"] > 6).mean()],
        lambda mu, sd: [mu, sd, special.ndtr((2 - mu) / sd), special.ndtr((mu - 6) / sd)],
    )


def quantiles() -> Study:
    """An exponential distribution for waits that are not, fitted to their quantiles."""
    levels = np.array([0.25, 0.5, 0.9])
    return Study(
        lambda rng: {"x": rng.weibull(1.25, 800)},
        lambda p, seed: {"x": p["scale"] * np.random.default_rng(seed).exponential(size=2000)},
        {"scale": {"min": 0.1, "max": 5}},
        {"moments": ["mean(x)", *(f"quantile(x, {level})" for level in levels)]},
        lambda d: [d["x"].mean(), *np.quantile(d["x"], levels)],
        lambda scale: scale * np.array([1, *-np.log1p(-levels)]),
    )


def panel() -> Study:
    """People differ for good, and their work is humped in age. The model has neither."""
    age, person = np.tile(np.arange(6), 400), np.repeat(np.arange(400), 6)

    def sample(rng: Generator) -> Rows:
        index = 0.8 - 0.1 * (age - 3) ** 2 + rng.normal(size=400)[person]
        return {"person": person, "age": age, "works": 1.0 * (index > rng.normal(size=len(age)))}

    def model(p: Document, seed: int) -> Rows:
        shocks = np.random.default_rng(seed).normal(size=len(age))
        return {"age": age, "works": 1.0 * (p["level"] + p["slope"] * age > shocks)}

    return Study(
        sample,
        model,
        {"level": {"min": -2, "max": 2}, "slope": {"min": -1, "max": 1}},
        {"moments": ["mean(works)"], "by": ["age"], "cluster": "person"},
        lambda d: d["works"].reshape(-1, 6).mean(axis=0),
        lambda level, slope: special.ndtr(level + slope * np.arange(6)),
    )


def curved() -> Study:
    """The model's moments lie on a circle, and the data's halfway to its centre."""

    def model(p: Document, seed: int) -> Rows:
        x, y = np.random.default_rng(seed).normal(size=(2, 500))
        return {"x": np.cos(p["angle"]) + x, "y": np.sin(p["angle"]) + y}

    return Study(
        lambda rng: {"x": rng.normal(0.3, 1, 500), "y": rng.normal(0.4, 1, 500)},
        model,
        {"angle": {"min": -1, "max": 3}},
        {"moments": ["mean(x)", "mean(y)"]},
        lambda d: [d["x"].mean(), d["y"].mean()],
        lambda angle: [np.cos(angle), np.sin(angle)],
    )


STUDIES = {study.__name__: study for study in (skewed, quantiles, panel, curved)}


def minimum(study: Study, observed: Floats, covariance: Floats, weights: str) -> Floats:
    root = np.linalg.cholesky(np.diag(np.diag(covariance)) if weights == "diagonal" else covariance)
    middle = [(each["min"] + each["max"]) / 2 for each in study.parameters.values()]

    def residuals(x: Floats) -> Floats:
        return np.asarray(np.linalg.solve(root, np.array(study.expected(*x)) - observed), float)

    return np.asarray(optimize.least_squares(residuals, middle).x)


@cache
def best_approximation(name: str, weights: str) -> dict[str, float]:
    study, rng = STUDIES[name](), np.random.default_rng(2**41)
    found = np.array([study.moments(study.sample(rng)) for _ in range(_SAMPLES_OF_THE_POPULATION)])
    x = minimum(study, found.mean(axis=0), np.cov(found.T), weights)
    return dict(zip(study.parameters, x.tolist(), strict=True))


def fit(name: str, weights: str, changes: Document, number: int) -> Document:
    study = STUDIES[name]()
    result, backend = solve(study.model, study.job(number, weights) | changes)
    return dict(result["inference"], runs=len(backend.asked))


def report(name: str, weights: str, found: list[Document]) -> None:
    truth = best_approximation(name, weights)
    estimates, se, plain = (
        np.array(
            [[own.get(key, own["se"]) for own in f["parameters"].values()] for f in found], float
        )
        for key in ("estimate", "se", "se_if_right")
    )
    misses = np.abs(estimates - list(truth.values()))
    rejected = np.mean([f["j_test"]["p_value"] < 0.01 for f in found])
    print(
        f"{name:10}{weights:9} rejected {rejected:4.0%}; "
        f"covered {share(np.mean([covered(truth, f) for f in found], axis=1))}, "
        f"by the ordinary sandwich {np.mean(misses < 1.96 * plain):.1%}; "
        f"se over spread {(np.nanmedian(se, axis=0) / estimates.std(axis=0)).round(2)}; "
        f"median {np.median([f['runs'] for f in found]):,.0f} runs",
        flush=True,
    )


def against_estimagic(name: str, weights: str) -> None:
    """Both get the same covariance, and the model's exact moments."""
    import estimagic

    study, rng = STUDIES[name](), np.random.default_rng(0)
    samples = np.array([study.moments(study.sample(rng)) for _ in range(2000)])
    observed, covariance, names = samples[0], np.cov(samples.T), list(study.parameters)
    job = {
        "parameters": study.parameters,
        "targets": [{"values": {"m": observed}}],
        "method": {"name": "msm", "weights": weights, "covariance": {"file": "s.csv"}},
    }
    table = "\n".join(",".join(map(repr, row)) for row in covariance.tolist()).encode()
    result, _ = solve(lambda p, _: {"m": np.array(study.expected(**p))}, job, {"s.csv": table})
    ours = [result["inference"]["parameters"][each] for each in names]
    problem = posed(job, {"s.csv": table})
    theirs = estimagic.estimate_msm(
        lambda x: np.array(study.expected(*x)),
        observed,
        covariance,
        np.array(list(problem.space.decode(problem.start[None])[0].values())),
        optimize_options="scipy_ls_trf",
        weights=weights,
    )
    se, moments = theirs.se(), result["details"]["moments"]
    sensitivity = np.array([[m["sensitivity"][each] for m in moments] for each in names])
    apart = np.abs(sensitivity + theirs.sensitivity(kind="bias")).max() / np.abs(sensitivity).max()
    plain, robust = ([o.get(key, o["se"]) for o in ours] / se for key in ("se_if_right", "se"))
    print(
        f"{name:10}{weights:9} estimates apart by "
        f"{np.max(np.abs([o['estimate'] for o in ours] - theirs.params) / se):.1g} se; "
        f"se_if_right over theirs {plain.round(3)}, se over theirs {robust.round(2)}; "
        f"sensitivities apart by {apart:.1g}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--job", default="{}", help="keys that replace the job's, as YAML")
    parser.add_argument("--estimagic", action="store_true", help="compare with it instead")
    given = parser.parse_args()
    changes = read_document(given.job.encode(), "--job.yaml")
    for name in given.studies:
        for weights in ("diagonal", "optimal"):
            if given.estimagic:
                against_estimagic(name, weights)
            else:
                found = in_parallel(partial(fit, name, weights, changes), range(given.sets))
                report(name, weights, list(found))


if __name__ == "__main__":
    main()
