"""`posterior` beside emcee on the lynx and hare pelts, and beside pyABC on a stochastic model."""

import argparse
import logging
import tempfile
from collections import Counter
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from benchmarks.direct import draws_of, in_parallel, solve
from benchmarks.sbibm import quick_c2st
from benchmarks.sbibm_tasks import TASKS, predator_and_prey
from calibrant_core.arrays import Floats
from calibrant_core.formats.documents import Document

_PUBLISHED = [0.55, 0.028, 0.80, 0.024]
_RATES = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}
"""The means and sds of the normal priors of Carpenter's Stan case study (2018)."""
_SEEDS, _WALKERS = range(8), 24


def _pelts(params: dict[str, Any], _: int) -> Document:
    hare, lynx = predator_and_prey(
        np.array([params[name] for name in _RATES]), params["first"], np.arange(21.0)
    ).T
    return {"year": 1900 + np.arange(21), "hare": hare, "lynx": lynx}


def ours(path: Path, runs: int, seed: int) -> tuple[Floats, list[str]]:
    parameters: Document = {
        n: {"min": 0, "prior": {"normal": {"mean": m, "sd": sd}}} for n, (m, sd) in _RATES.items()
    }
    parameters["first"] = {
        "size": 2,
        "prior": {"lognormal": {"meanlog": float(np.log(10)), "sdlog": 1}},
    }
    noise = {"lognormal": {"sd": {"prior": {"lognormal": {"meanlog": -1, "sdlog": 1}}}}}
    target = {"file": "pelts.csv", "index": ["year"], "columns": ["hare", "lynx"], "noise": noise}
    job = {
        "parameters": parameters,
        "targets": [target],
        "method": "posterior",
        "budget": {"runs": runs},
        "seed": seed,
    }
    result, _ = solve(_pelts, job, {"pelts.csv": path.read_bytes()})
    return draws_of(result).mean(axis=0), [each["code"] for each in result["diagnostics"]]


def _log_posterior(observed: Floats, logs: Floats) -> float:
    values, (means, sds) = np.exp(logs), np.array(list(_RATES.values())).T
    misses = np.log(predator_and_prey(values[:4], values[4:6], np.arange(21.0))) - observed
    scores = [
        *(values[:4] - means) / sds,
        *logs[4:6] - np.log(10),
        *logs[6:] + 1,
        *(misses / values[6:]).ravel(),
    ]
    total = logs[:4].sum() - 21 * logs[6:].sum() - np.square(scores).sum() / 2
    return float(np.nan_to_num(total, nan=-np.inf))


def by_emcee(observed: Floats, steps: int, seed: int) -> Floats:
    """A chain of logs by step, walker and parameter. It starts at the mode, at no cost.

    It takes differential-evolution moves. With snooker moves too, the noise came out too small.
    """
    import emcee

    def loss(logs: Floats) -> float:
        return -_log_posterior(observed, logs)

    mode = optimize.minimize(loss, np.log([*_PUBLISHED, 34, 6, 0.25, 0.25])).x
    np.random.seed(seed)
    sampler = emcee.EnsembleSampler(
        _WALKERS, 8, partial(_log_posterior, observed), moves=emcee.moves.DEMove()
    )
    sampler.run_mcmc(mode + 0.03 * np.random.default_rng(seed).normal(size=(_WALKERS, 8)), steps)
    return np.asarray(sampler.get_chain())


def _exact_means(observed: Floats, near: Floats) -> Floats:
    """By importance sampling, so that neither rival is its own judge."""
    proposal = stats.multivariate_t(near.mean(axis=0), np.cov(near.T), df=7, seed=0)
    logs = proposal.rvs(60_000)
    densities = list(in_parallel(partial(_log_posterior, observed), logs, 1000))
    return np.asarray(special.softmax(np.array(densities) - proposal.logpdf(logs)) @ np.exp(logs))


def lynx_and_hare(path: Path) -> None:
    """The error is the root mean square over 8 means, in posterior sd."""
    observed = np.log(np.loadtxt(path, delimiter=",", skiprows=1)[:, :0:-1])
    chains = np.array(list(in_parallel(partial(by_emcee, observed, 1600), _SEEDS)))
    settled = chains[:, 300:].reshape(-1, 8)
    exact, sd = _exact_means(observed, settled), np.exp(settled).std(axis=0)

    def error(means: Any) -> str:
        errors = np.sqrt((((means - exact) / sd) ** 2).mean(axis=1))
        return f"median error {np.median(errors):.3f}, worst {errors.max():.3f}"

    np.set_printoptions(precision=4, suppress=True)
    print("published", _PUBLISHED, "exact", exact, "emcee", np.exp(settled).mean(axis=0))
    for runs in (500, 1000):
        means, codes = zip(*in_parallel(partial(ours, path, runs), _SEEDS), strict=True)
        print(f"ours  {runs:6,} runs: {error(np.array(means))},", np.median(means, axis=0))
        print("  diagnostics", dict(Counter(chain(*codes))))
    for steps in (200, 400, 800, 1600):
        means = np.exp(chains[:, steps // 5 : steps]).mean(axis=(1, 2))
        print(f"emcee {steps * _WALKERS:6,} runs: {error(means)}")


def by_pyabc(name: str, observed: Floats, runs: int) -> Floats:
    """ABC-SMC with pyABC's adaptive distance. Draws come from a kernel estimate of the
    population."""
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    task, seeds = TASKS[name], iter(range(10**9))
    priors = {f"p{at}": each["prior"]["lognormal"] for at, each in enumerate(task.parameters)}
    prior = pyabc.Distribution(
        **{n: pyabc.RV("lognorm", p["sdlog"], 0, np.exp(p["meanlog"])) for n, p in priors.items()}
    )
    np.random.seed(0)
    abc = pyabc.ABCSMC(
        lambda point: task.simulate(dict(point), next(seeds)),
        prior,
        pyabc.AdaptivePNormDistance(p=1, scale_function=pyabc.distance.mad),
        population_size=50 if runs <= 1000 else 200,
        sampler=pyabc.sampler.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/abc.db", {"x": observed})
        frame, weights = abc.run(max_total_nr_simulations=runs).get_distribution()
    print(f"  pyABC made {next(seeds):,} runs")
    kernel = pyabc.MultivariateNormalTransition(scaling=0.5)
    kernel.fit(frame, weights)
    return np.asarray(kernel.rvs(4000)[list(priors)].to_numpy())


def beside_pyabc(data: Path) -> None:
    for number in (3, 4):
        observed, reference = (
            np.loadtxt(data / "sir" / str(number) / file, delimiter=",", skiprows=1)
            for file in ("observation.csv", "reference_posterior_samples.csv.bz2")
        )
        result, _ = solve(
            TASKS["sir"].simulate, TASKS["sir"].job(observed) | {"method": "posterior"}
        )
        print(f"sir {number}: ours, 1,000 runs: {quick_c2st(reference, draws_of(result)):.3f}")
        for runs in (1000, 10_000):
            print(
                f"sir {number}: pyABC, {runs:,} runs: "
                f"{quick_c2st(reference, by_pyabc('sir', observed, runs)):.3f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with lynx_hare/lynx_hare.csv and sbibm")
    parser.add_argument("peer", choices=["emcee", "pyabc"])
    given = parser.parse_args()
    if given.peer == "emcee":
        lynx_and_hare(given.data / "lynx_hare" / "lynx_hare.csv")
    else:
        beside_pyabc(given.data / "sbibm")


if __name__ == "__main__":
    main()
