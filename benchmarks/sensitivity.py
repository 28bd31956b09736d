"""`sensitivity` beside SALib at the same cost, and on the example `economy`."""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.coverage import share
from benchmarks.direct import in_parallel, solve
from benchmarks.sensitivity_functions import REPORTED_ON, TUNED_ON, Function
from benchmarks.shipped import Example
from calibrant_core.arrays import Floats
from calibrant_core.formats.documents import Document

FUNCTIONS = TUNED_ON | REPORTED_ON
_SALIB_SEEDS_FOR_HDMR = 5


def ours(name: str, runs: int, seed: int) -> Floats:
    """The estimates and the ends of their intervals, by kind of index and parameter."""
    function = FUNCTIONS[name]
    job = {"parameters": function.parameters, "method": "sensitivity", "budget": {"runs": runs}}
    rows = solve(function.simulate, job | {"seed": seed})[0]["details"]["sensitivity"]
    figures = [[[row[key], *row[f"{key}_ci95"]] for row in rows] for key in ("first", "total")]
    return np.moveaxis(np.array(figures), -1, 0)


def _posed(function: Function) -> Document:
    size = function.size
    return {"num_vars": size, "names": list(function.parameters), "bounds": [[0, 1]] * size}


def _values(function: Function, xs: Floats, seed: int) -> Floats:
    noise = np.random.default_rng(seed).normal(size=len(xs))
    return function.mean(xs.T) + (function.sd(xs.T) * noise if function.sd else 0)


def by_saltelli(name: str, runs: int, seed: int) -> Floats:
    """With the better of two sizes: all that the runs allow, and the power of two below that."""
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol

    function, found = FUNCTIONS[name], []
    most, problem = runs // (function.size + 2), _posed(function)
    for rows in (most, 1 << most.bit_length() - 1):
        with warnings.catch_warnings(action="ignore"):
            xs = sobol.sample(problem, rows, calc_second_order=False, seed=seed)
        own = analysis.analyze(problem, _values(function, xs, seed), False, num_resamples=2)
        found.append([own["S1"], own["ST"]])
    return np.array(found)


def by_hdmr(name: str, runs: int, seed: int) -> Floats:
    """SALib's emulator, of splines in one input and in two, on a Sobol' sequence."""
    from SALib.analyze import hdmr

    function = FUNCTIONS[name]
    with warnings.catch_warnings(action="ignore"):
        xs = stats.qmc.Sobol(function.size, rng=seed).random(runs)
        own = hdmr.analyze(_posed(function), xs, _values(function, xs, seed), K=1, seed=seed + 1)
    return np.array([own["Sa"][: function.size], own["ST"][: function.size]])


def accuracy(names: list[str], runs: int, seeds: range) -> None:
    print(f"{'':16}Worst error: median, most   Saltelli    HDMR   Intervals hold   Mean width")
    medians = []
    for name in names:
        truth = FUNCTIONS[name].indices
        estimates, lows, highs = np.stack(list(in_parallel(partial(ours, name, runs), seeds)), 1)
        peers = np.array([by_saltelli(name, runs, seed) for seed in seeds])
        splines = list(in_parallel(partial(by_hdmr, name, runs), seeds[:_SALIB_SEEDS_FOR_HDMR]))
        own, sampled, emulated = (
            np.abs(each - truth).max(axis=(-2, -1))
            for each in (estimates, peers, np.array(splines))
        )
        medians.append([np.median(own), np.median(sampled, axis=0).min(), np.median(emulated)])
        held = (lows <= truth + 1e-4) & (truth - 1e-4 <= highs)  # the truth's own error
        print(
            f"{name:16}{medians[-1][0]:19.4f}{own.max():8.4f}{medians[-1][1]:11.3f}"
            f"{medians[-1][2]:8.3f}   {share(held.mean(axis=(1, 2)))}, least "
            f"{held.mean(axis=0).min():.0%}{(highs - lows).mean():7.3f}",
            flush=True,
        )
    errors = np.array(medians).T
    ratios = stats.gmean([*errors[1:], errors[1:].min(axis=0)] / errors[0], axis=1)
    print("Times smaller than Saltelli {:.1f}, HDMR {:.1f}, the better {:.1f}".format(*ratios))


def _of_economy(case: tuple[Document, int | None, int]) -> Document:
    method, runs, seed = case
    outputs = ["growth", "inflation", "employment", "interest"]
    changes: Document = {
        "method": {"name": "sensitivity", "outputs": outputs} | method,
        "seed": seed,
    }
    return Example("economy").solve(budget={"runs": runs}, **changes)[0]


def economy(rows: int, seeds: range) -> None:
    cases: list[tuple[Document, int | None, int]] = [
        ({}, 20_000, 0),
        ({"design": "sobol", "points": rows}, None, 1000),
        ({"design": "morris"}, None, 0),
        *(({}, None, seed) for seed in seeds),
    ]
    results = list(in_parallel(_of_economy, cases))
    truth = {(r["output"], r["parameter"]): r for r in results[1]["details"]["summary"]}
    for (method, runs, seed), result in zip(cases, results, strict=True):
        found = {(r["output"], r["parameter"]): r for r in result["details"]["summary"]}
        named = {pair for pair, row in found.items() if row["matters"]}
        matter = {pair for pair, row in truth.items() if row["matters"]}
        missed = {pair: truth[pair]["total"] for pair in matter - named}
        print(
            f"\n{method}, budget {runs}, seed {seed}: names {len(named & matter)} of the "
            f"reference's {len(matter)} pairs, and {len(named - matter)} others"
        )
        undecided = sum(found[pair]["matters"] is None for pair in missed)
        print(
            f"  {undecided} misses are undecided; the largest is", max(missed.values(), default=0)
        )
        if method.get("design") != "morris":
            errors = [abs(found[pair]["total"] - row["total"]) for pair, row in truth.items()]
            ends = ((found[pair]["total_ci95"], row["total"]) for pair, row in truth.items())
            held = np.mean([low <= total <= high for (low, high), total in ends])
            print(f"  worst difference {max(errors):.3f}, intervals hold {held:.0%}")
        print(f"  idle {result['details']['idle']}", *result["warnings"], sep="\n  ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["reported", "tuned", "economy"])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--reference", type=int, default=1024, help="its number of base points")
    given = parser.parse_args()
    if given.part == "economy":
        economy(given.reference, range(min(given.seeds, 3)))
    else:
        names = list(TUNED_ON if given.part == "tuned" else REPORTED_ON)
        accuracy(names, given.runs, range(given.seeds))


if __name__ == "__main__":
    main()
