"""What a result says of a posterior."""

from collections import Counter
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Diagnostic
from calibrant_core.formats.documents import Document
from calibrant_core.inference.bands.observation_error import stated_errors
from calibrant_core.inference.bands.of_the_targets import bands_of
from calibrant_core.inference.bands.spreads import SampleSpread
from calibrant_core.inference.uncertainty import Empirical
from calibrant_core.methods.posterior.study import Sampled, Study
from calibrant_core.parameters.dimensions import Category
from calibrant_core.result_types import Number

_SHOWN = (0.002, 0.998)
"""The quantiles that a histogram must span."""
_MARGINS = 3
"""It reaches further each way, by its span over this."""
_BINS = 30


class Histogram(TypedDict):
    places: list[Any]
    """The middles of the bins, or the choices."""
    log: bool
    prior: list[Number]
    posterior: list[Number]


class Sampling(TypedDict):
    engine: Literal["emulator", "smc", "ensemble", "laplace"]
    """The engine that made the draws."""
    chosen: str
    """The same, under the key that `auto` uses."""
    why: str
    """Why that engine was chosen."""
    draws: int
    """The number of draws."""
    rounds: int
    """The number of rounds of runs."""
    checks: dict[str, Number]
    """The figures of the checks."""
    marginals: dict[str, Histogram]
    """Histograms of each parameter's prior and posterior."""


def columns_of(study: Study, points: Floats) -> dict[str, Any]:
    """The values of every scalar: the model's, and then the noise's."""
    space, prior = study.problem.space, study.prior
    xs = prior.to_box(points)
    columns = space.completed(
        {d.name: d.values(x) for d, x in zip(space.dimensions, xs.T, strict=True)}
    )
    for axis, places in zip(prior.margins[space.size :], points.T[space.size :], strict=True):
        columns[axis.name + "'" * sum(name.rstrip("'") == axis.name for name in columns)] = (
            axis.values(places)
        )
    return columns


def _estimate(values: Any, ends: Floats | None) -> Document:
    if values.dtype == object:
        commonest = Counter(map(repr, values)).most_common(1)[0][0]
        return {
            "estimate": next(v for v in values if repr(v) == commonest),
            "mean": None,
            "se": None,
            "ci95": None,
        }
    method: Any = "nearest" if values.dtype.kind == "i" else "linear"
    middle = np.quantile(values, 0.5, method=method).item()
    return {
        "estimate": middle,
        "mean": values.mean(),
        "se": values.std(ddof=1),
        "ci95": ends,
    }


def marginals(study: Study, draws: dict[str, Any], prior: dict[str, Any]) -> dict[str, Document]:
    """Each bin's share of the draws. The bins reach a little beyond the posterior."""
    logs, found = {axis.name: axis.log for axis in study.prior.margins}, {}
    for name, values in draws.items():
        log = logs.get(name, False) and values.dtype.kind == "f"
        if isinstance(dimension := study.problem.space.scalars.get(name), Category):
            counts = [Counter(map(repr, each)) for each in (prior[name], values)]
            places = list(dimension.choices)
            shares = [[each[repr(choice)] / each.total() for choice in places] for each in counts]
        else:
            both = [np.log(each) if log else each for each in (prior[name], values)]
            low, high = np.quantile(both[1], _SHOWN)
            reach = (high - low) / _MARGINS or 1e-9
            low, high = (
                max(low - reach, min(map(np.min, both))),
                min(high + reach, max(map(np.max, both))),
            )
            edges = np.linspace(low, high, _BINS + 1)
            if values.dtype.kind == "i":
                edges = (
                    np.arange(
                        np.floor(low), high + (step := np.ceil((high - low + 1) / _BINS)) + 1, step
                    )
                    - 0.5
                )
            shares = [(np.histogram(each, edges)[0] / len(each)).tolist() for each in both]
            middles = (edges[1:] + edges[:-1]) / 2
            places = (np.exp(middles) if log else middles).tolist()
        found[name] = {"places": places, "log": log, "prior": shares[0], "posterior": shares[1]}
    return found


def _bands(study: Study, sampled: Sampled) -> tuple[Document, list[Diagnostic]]:
    objective, runs, errors = study.objective, sampled.checked.working, sampled.observation_errors
    if len(runs) < 2:
        return {"observation_errors": list(map(asdict, errors.values()))}, []
    whole = SampleSpread.of(np.array([objective.as_shares(row) for row in runs.values]))
    spreads = [(spread := whole[part], spread) for _, part in objective.observed_parts]
    mean = runs.values.mean(axis=0)
    bands = bands_of(study.problem, errors, mean, spreads, sd_includes_runs=False)
    return bands.document(with_ci95=not study.problem.stochastic), bands.diagnostics


def inference_of(
    study: Study, sampled: Sampled, columns: dict[str, Any], assumptions: list[str]
) -> tuple[Document, list[Diagnostic]]:
    space, intervals = study.problem.space, Empirical(columns).intervals()
    estimates = {name: _estimate(values, intervals.get(name)) for name, values in columns.items()}
    numbers = [name for name in space.names if columns[name].dtype != object]
    if sampled.nuisance is None:
        nuisance = study.typical_nuisance(sampled)
        sampled.observation_errors |= stated_errors(study.objective, study.errors, nuisance)
    bands, doubts = _bands(study, sampled)
    inference = {
        "method": "posterior",
        "kind": "posterior",
        "parameters": {name: estimates[name] for name in space.scalars},
        "noise_parameters": {
            name: each for name, each in estimates.items() if name not in space.scalars
        },
        "j_test": None,
        "constraint_test": None,
        "reliable": not sampled.reasons,
        "reasons": [reason.text for reason in sampled.reasons],
        "assumptions": assumptions,
        "covariance": {
            "parameters": numbers,
            "matrix": np.atleast_2d(np.cov([columns[n] for n in numbers])),
        }
        if numbers
        else None,
        "strong_correlations": [],
        "unidentified": [],
        "holdouts": [],
        "sample": Empirical(columns).stored(list(space.scalars)),
    }
    return inference | bands | sampled.parts, doubts
