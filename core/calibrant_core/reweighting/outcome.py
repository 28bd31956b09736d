"""What a reweighting's result says: its estimates, each total, and how the weights have changed."""

from collections.abc import Callable, Iterator
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic, reported
from calibrant_core.errors import listing
from calibrant_core.formats.documents import Document, strict
from calibrant_core.inference.sandwich import t_quantile
from calibrant_core.keys.parts import describe
from calibrant_core.result_types import Number
from calibrant_core.reweighting.diagnostics import cautions, widening_for_many_totals
from calibrant_core.reweighting.distances import distance_of
from calibrant_core.reweighting.estimation import Estimand, Estimator
from calibrant_core.reweighting.inputs.sample import Sample
from calibrant_core.reweighting.linearisation import is_smooth
from calibrant_core.reweighting.problem import ReweightingProblem
from calibrant_core.reweighting.solve import CalibratedWeights, calibrated_weights

_BINS = 40


class Total(TypedDict):
    total: str
    of: str
    key: Document
    target: float
    sd: Number
    before: float
    after: float
    redundant: bool


class Reweighting(TypedDict):
    distance: str
    """The distance that was used."""
    bounds: list[float] | None
    """The bounds on the factors."""
    iterations: int
    """The number of Newton steps."""
    rows: int
    """The number of rows in the sample."""
    households: int | None
    """The number of households, if they share weights."""
    design: Document | None
    """What was `drawn`, how many such `units` there are in how many `strata`, and whether there is
    an `fpc`."""
    totals: list[Total]
    """Each total's `target` and `sd`, its value `before` and `after`, and whether it is
    `redundant`."""
    factors: Document
    """The least, median and greatest ratio of new weight to old, and a histogram."""
    weights: Document
    """The same figures for the weights themselves."""
    effective_size: dict[str, Number]
    """Kish's effective sample size, (Σw)² / Σw², `before` and `after`."""
    negative_weights: int
    """How many weights are negative."""


class Reweighted(NamedTuple):
    findings: Document
    weights: Floats
    """Of the sample's rows."""


def _effective_size(weights: Floats) -> float:
    """[kish1965]"""
    return float(weights.sum() ** 2 / (weights @ weights))


def _spread(values: Floats) -> Document:
    return {"min": values.min(), "median": np.median(values), "max": values.max()}


def _histogram(**sets: Floats) -> Document:
    low, high = min(each.min() for each in sets.values()), max(each.max() for each in sets.values())
    room = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high)
    edges = np.linspace(low - room, high + room, _BINS + 1)
    return {"edges": edges} | {name: np.histogram(each, edges)[0] for name, each in sets.items()}


def _design(sample: Sample) -> Document:
    return {
        "drawn": sample.drawn,
        "units": sample.design.clusters,
        "strata": sample.design.strata,
        "fpc": sample.spec.fpc is not None,
    }


def _totals(reweighting: ReweightingProblem, calibrated: CalibratedWeights) -> Iterator[Document]:
    system, solved = reweighting.system, set(reweighting.basis.columns.tolist())
    before, after = system.totals(system.start), system.totals(calibrated.weights)
    cells = ((margin, key) for margin in system.margins for key in margin.totals)
    for at, (margin, key) in enumerate(cells):
        yield {
            "total": system.labels[at],
            "of": margin.measure,
            "key": dict(zip(margin.by, key, strict=True)),
            "target": system.targets[at],
            "sd": system.sd[at] or None,
            "before": before[at],
            "after": after[at],
            "redundant": at not in solved,
        }


def _degrees_of_freedom(estimand: Estimand, sample: Sample, weights: Floats) -> int | None:
    """Of its narrowest part. None if every row of it was certain to be drawn."""
    design = sample.design
    parts = ((sample.unit[rows], weights[rows]) for rows in estimand.supports(sample.given))
    uncertain = ((units, own) for units, own in parts if (design.sampled[units] < 1).any())
    return min(starmap(design.effective_degrees_of_freedom, uncertain), default=None)


def _estimates(
    reweighting: ReweightingProblem, calibrated: CalibratedWeights, checkpoint: Callable[[], None]
) -> tuple[Document, list[Diagnostic]]:
    spec, sample, estimands = reweighting.spec, reweighting.sample, reweighting.estimands
    system = reweighting.basis.system if len(reweighting.basis.columns) else None
    rng = np.random.default_rng(spec.seed)
    values, errors = Estimator(sample, calibrated.weights, system).estimate(
        estimands, spec.method.replicates, rng, checkpoint
    )
    found: Document = {}
    widening = widening_for_many_totals(reweighting)
    lacking, weights = [], sample.per_row(calibrated.weights)
    for estimand, value, se in zip(estimands, values, errors, strict=True):
        text, key = estimand.moment.text, estimand.key
        dof = _degrees_of_freedom(estimand, sample, weights)
        se = np.nan if dof == 0 else se * widening if is_smooth(estimand.moment) else se
        reach = t_quantile(dof or 1) * se
        row: dict[str, Any] = {
            "value": value,
            "se": se,
            "ci95": [value - reach, value + reach] if np.isfinite(reach) else None,
        }
        row |= {
            "before": estimand.under(sample.given[None])[0],
            "rows": len(estimand.rows),
            "dof": dof,
        }
        if key is None:
            found[text] = row | {
                "se_from": "linearisation" if is_smooth(estimand.moment) else "replicates"
            }
        else:
            found[text].setdefault("groups", []).append(
                {"key": dict(zip(spec.by, key, strict=True))} | row
            )
        if not np.isfinite(reach):
            lacking.append(text + (f" at {describe(spec.by, key)}" if key else ""))
    said = Code.NO_INTERVALS.says(
        f"There is no standard error for {listing(lacking, 4)}: too few clusters or rows lie "
        "behind it."
    )
    return found, [said] * bool(lacking)


def reweight(
    reweighting: ReweightingProblem, checkpoint: Callable[[], None] = lambda: None
) -> Reweighted:
    """`checkpoint` is called often, and may raise to end it."""
    method, sample = reweighting.spec.method, reweighting.sample
    distance = distance_of(method.distance, method.bounds)
    calibrated = calibrated_weights(reweighting.system, reweighting.basis, distance, checkpoint)
    before, after = sample.given, sample.per_row(calibrated.weights)
    factors = (calibrated.weights / sample.weights)[sample.unit]
    details: Document = {
        "distance": method.distance,
        "bounds": method.bounds,
        "iterations": calibrated.steps,
        "rows": sample.size,
        "households": len(sample.members) if sample.spec.household else None,
        "design": _design(sample) if reweighting.spec.estimates else None,
        "totals": list(_totals(reweighting, calibrated)),
        "factors": _spread(factors) | {"histogram": _histogram(rows=factors)},
        "weights": {
            "before": _spread(before),
            "after": _spread(after),
            "histogram": _histogram(before=before, after=after),
        },
        "effective_size": {"before": _effective_size(before), "after": _effective_size(after)},
        "negative_weights": int((after < 0).sum()),
    }
    estimates, lacking = (
        _estimates(reweighting, calibrated, checkpoint) if reweighting.estimands else ({}, [])
    )
    diagnostics = dict.fromkeys([*cautions(reweighting, details, factors), *lacking])
    reason = "totals_met" if details["totals"] else "completed"
    findings: Document = {
        "stop_reason": reason,
        "best": None,
        "history": [],
        "estimates": estimates,
    }
    return Reweighted(
        strict(findings | {"details": details} | reported(diagnostics)), sample.in_every_row(after)
    )
