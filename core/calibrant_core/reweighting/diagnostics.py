"""Signs that a reweighting is not what its author meant, or not to be relied on."""

import math
from collections.abc import Iterator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import counted, listing
from calibrant_core.formats.documents import Document
from calibrant_core.reweighting.inputs.sample import Sample
from calibrant_core.reweighting.problem import ReweightingProblem

_FAR_IN_SD = 3
_WIDE_FACTORS, _LOST_SHARE = 100, 0.5
"""The ratio of the largest factor to the least, and the share of the effective sample size that
is left, at which a few rows decide the estimates."""
_FEW_CLUSTERS, _TOTALS_A_UNIT = 30, 0.1
"""The usual rule of thumb for cluster-robust errors; and the totals for each unit at which their
regression has taken a tenth of the variance with it."""


def _of_the_clusters(sample: Sample, weights: Floats) -> Iterator[Diagnostic]:
    design = sample.design
    if design.degrees_of_freedom and design.clusters < _FEW_CLUSTERS:
        yield Code.ROUGH_INTERVALS.says(
            f"With {design.clusters} clusters, the standard errors are rough, and tend to be too "
            "small. Go by the intervals, which are wider for that."
        )
        return
    dof = design.effective_degrees_of_freedom(sample.unit, weights)
    if dof < min(_FEW_CLUSTERS, design.degrees_of_freedom_of(sample.unit) / 2):
        yield Code.ROUGH_INTERVALS.says(
            f"A few of the {design.clusters:,} clusters carry much of the weight, which leaves "
            f"{counted(dof, 'degree')} of freedom. The standard errors are rough, and tend to be "
            "too small. Go by the intervals, which are wider for that."
        )


def widening_for_many_totals(reweighting: ReweightingProblem) -> float:
    """The factor for a linearised standard error. The totals' regression fits some of the noise,
    and all of it if there is one for each unit, which gives NaN."""
    totals, units = len(reweighting.basis.columns), len(reweighting.sample.members)
    if totals <= max(1, _TOTALS_A_UNIT * units):
        return 1
    return math.sqrt(units / (units - totals)) if totals < units else math.nan


def _of_many_totals(reweighting: ReweightingProblem) -> Iterator[Diagnostic]:
    totals, units = len(reweighting.basis.columns), len(reweighting.sample.members)
    if (factor := widening_for_many_totals(reweighting)) != 1:
        errors = f"rough, and were widened by {factor - 1:.0%}" if factor > 1 else "not known"
        yield Code.ROUGH_INTERVALS.says(
            f"With {totals:,} distinct totals for {units:,} weights, the standard errors of means "
            f"and totals are {errors}. Join some categories."
        )


def _of_the_weights(details: Document, factors: Floats) -> Iterator[Diagnostic]:
    if negative := details["negative_weights"]:
        yield Code.EXTREME_WEIGHTS.says(
            f"{counted(negative, 'weight')} of {details['rows']:,} came out negative, the least "
            f"{details['weights']['after']['min']:.4g}. Most programs cannot use those. `distance: "
            "raking` gives none, nor do `logit` and `truncated` with a lower bound of 0 or more."
        )
    elif (positive := factors[factors > 0]).max() > _WIDE_FACTORS * positive.min():
        yield Code.EXTREME_WEIGHTS.says(
            f"The factors range from {positive.min():.3g} to {positive.max():.3g}. Join small "
            "categories, or limit them with `distance: logit`."
        )
    if zero := int((factors == 0).sum()):
        yield Code.EXTREME_WEIGHTS.says(
            f"The weight of {counted(zero, 'row')} is now 0, so they count in no estimate."
        )
    size = details["effective_size"]
    if not negative and size["after"] < _LOST_SHARE * size["before"]:
        yield Code.EXTREME_WEIGHTS.says(
            f"The effective sample size fell from {size['before']:,.0f} to {size['after']:,.0f}, "
            "so the sample is far from the totals."
        )
    far = [
        t
        for t in details["totals"]
        if t["sd"] and abs(t["after"] - t["target"]) > _FAR_IN_SD * t["sd"]
    ]
    if far:
        yield Code.TOTALS_MISSED.says(
            f"The weights miss {listing((t['total'] for t in far), 4)} by more than {_FAR_IN_SD} "
            "sd: the sample or the other totals disagree with it."
        )


def cautions(
    reweighting: ReweightingProblem, details: Document, factors: Floats
) -> Iterator[Diagnostic]:
    yield from map(Code.HOW_READ.says, reweighting.sample.notes)
    yield from map(Code.HOW_READ.says, reweighting.sample.whole.remarks)
    yield from map(Code.ROUGH_INTERVALS.says, reweighting.sample.errors_left_out)
    if reweighting.spec.estimates:
        if reweighting.sample.spec.cluster:
            yield from _of_the_clusters(reweighting.sample, reweighting.sample.given * factors)
        yield from _of_many_totals(reweighting)
    yield from _of_the_weights(details, factors)
