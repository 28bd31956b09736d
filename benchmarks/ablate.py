"""What each heuristic is worth: an algorithm's figures with it switched off, less those with it.

Both are measured on the same problems and seeds. A lower figure is better, so a heuristic earns its
place if a difference is positive by more than its standard error.
"""

import argparse
import importlib
import math
import pkgutil
import warnings
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

import calibrant_core
from benchmarks.direct import in_parallel
from benchmarks.gauges import GAUGES, Figures

_GAUGE_OF = {
    "inference.errors.structures.shock_odds": "panels",
    "inference.laplace": "large intervals",
    "inference.ranges": "large intervals",
    "optimise.stochastic.step": "large fits",
    "optimise.stochastic.response_surface.least_relevance": "large fits",
    "optimise.stochastic.local_search.unmirrored": "large fits",
    "optimise.stochastic.move_limit.distrust": "large fits",
    "methods.cma_es": "cma_es",
    "methods.ga": "ga",
    "methods.msm": "msm",
    "methods.posterior.emulator.deterministic": "emulated_outputs",
    "methods.posterior.emulator.modes": "emulated_outputs",
    "methods.posterior": "learnt_likelihood",
    "methods.sensitivity": "sensitivity",
    "emulate.anova_process": "sensitivity",
    "emulate.failures": "surfaces",
    "emulate": "emulated_outputs",
    "inference.errors": "errors",
    "numerics.noisy_jacobian": "msm",
    "optimise.criterion": "msm",
    "optimise.deterministic.descent.warm_up": "likelihoods",
    "optimise.differenced": "least_squares",
    "optimise.stochastic": "surfaces",
    "optimise": "descents",
}
"""By the start of MODULE.FIELD. The first that matches counts."""

Change = tuple[str, str, Any]
"""A module, a field of its `Tuning`, and a value."""


def tuned_modules() -> Iterator[ModuleType]:
    for found in pkgutil.walk_packages(calibrant_core.__path__, "calibrant_core."):
        module = importlib.import_module(found.name)
        if type(getattr(module, "TUNING", None)).__module__ == found.name:
            yield module


def gauge_of(field: str) -> str | None:
    name = field.removeprefix("calibrant_core.")
    return next((gauge for start, gauge in _GAUGE_OF.items() if name.startswith(start)), None)


def changes(module: ModuleType, scaled: bool) -> Iterator[Change]:
    for each in fields(module.TUNING):
        value = getattr(module.TUNING, each.name)
        if not scaled and "off" in each.metadata:
            yield module.__name__, each.name, each.metadata["off"]
        elif scaled and type(value) in (int, float):
            yield from ((module.__name__, each.name, type(value)(value * by)) for by in (0.5, 2))


def measured(data: Path, gauge: str, change: Change | None, trial: tuple[Any, int]) -> Figures:
    """It runs in a process of its own, which ends with the measurement."""
    if change:
        module: Any = importlib.import_module(change[0])
        module.TUNING = replace(module.TUNING, **{change[1]: change[2]})
    with warnings.catch_warnings(action="ignore"):
        return GAUGES[gauge].figures(data, *trial)


def differences(changed: list[Figures], usual: list[Figures]) -> str:
    found = []
    for name in usual[0]:
        each = np.array([float(a[name]) - b[name] for a, b in zip(changed, usual, strict=True)])
        each = each[np.isfinite(each)]
        found.append(f"{name} {each.mean():+.3f} ± {each.std() / math.sqrt(len(each)):.3f}")
    return "no trial differs" if changed == usual else "; ".join(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with nist/, lynx_hare/ and sbibm/")
    parser.add_argument(
        "names", nargs="*", default=[""], help="parts of MODULE.FIELD or of a gauge"
    )
    parser.add_argument("--scaled", action="store_true", help="halve and double every number")
    parser.add_argument("--times", type=int, default=1, help="a factor on the number of seeds")
    given = parser.parse_args()
    every = [change for module in tuned_modules() for change in changes(module, given.scaled)]
    for gauge in GAUGES:
        chosen = [
            change
            for change in every
            if gauge_of(".".join(change[:2])) == gauge
            and any(name == gauge or name in ".".join(change[:2]) for name in given.names)
        ]
        if not chosen:
            continue
        trials = GAUGES[gauge].trials(given.data, given.times)
        usual = list(in_parallel(partial(measured, given.data, gauge, None), trials))
        means = (f"{name} {np.nanmean([each[name] for each in usual]):.3f}" for name in usual[0])
        print(f"{gauge}, {len(trials)} trials:", "; ".join(means), flush=True)
        for change in chosen:
            changed = list(in_parallel(partial(measured, given.data, gauge, change), trials))
            name = f"{change[0].rpartition('.')[2]}.{change[1]} = {change[2]}"
            print(f"  {name:52}", differences(changed, usual), flush=True)


if __name__ == "__main__":
    main()
