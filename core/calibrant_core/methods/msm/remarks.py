"""What `msm` assumes and has decided, in sentences."""

import numpy as np

from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import counted, listing
from calibrant_core.inference.summary import RIGHT_AND_LINEAR
from calibrant_core.methods.msm.step import Step

_SAME = 0.01
"""Sizes, or standard deviations, that differ by less than this share are called equal."""


def assumptions(step: Step) -> list[str]:
    objective = step.weighting.problem.objective
    source = " ".join(filter(None, [_of_the_data(step), _of_the_model(step)]))
    if len({s.micro.identity if s.micro else None for s in objective.targets.series}) > 1:
        source += " Each file of micro data is a sample of its own."
    shape = [] if step.weighting.options.repeats else ["The moments are close to normal."]
    if odd := step.sample.outliers:
        shape.append(
            f"The data are not like the {counted(odd, 'run')} in "
            f"{len(step.sample.seeds) + odd:,} that lay far from the rest, and were left out."
        )
    return [RIGHT_AND_LINEAR, source, *shape]


def _of_the_data(step: Step) -> str:
    weighting, objective = step.weighting, step.weighting.problem.objective
    if weighting.source != "data":
        return "The moments' covariance is the one in the file." * (weighting.source == "file")
    if not (samples := [series.micro for series in objective.series if series.micro]):
        return "The errors in the moments are independent, with the `sd` given."
    if kept := list(dict.fromkeys(micro.drawn for micro in samples if micro.drawn)):
        return f"The observed rows are a random sample, in which {listing(kept)} belong together."
    return "The observed rows are a random sample, each independent of the others."


def _of_the_model(step: Step) -> str:
    weighting, fitted = step.weighting, step.weighting.problem.objective.fitted
    if not weighting.problem.stochastic:
        if not len(rows := step.sizes.drawn_rows[fitted & np.isfinite(step.sizes.drawn_rows)]):
            return (
                "The model has no simulation error. If it draws its shocks once, give `observed_n` "
                "and `simulated_n`."
            )
        return (
            f"The model's rows are a sample too, drawn once and {np.median(rows):.3g} times as "
            "large, and that simulation error is counted."
        )
    if weighting.is_fixed:
        return ""
    ratios = step.sizes.ratios[fitted & ~weighting.known]
    if np.allclose(ratios, 1, rtol=_SAME):
        return (
            "One replication is taken to be as large as the data, and to vary as they do. "
            "If it is not, give `observed_n` and `simulated_n`."
        )
    return (
        f"One replication is {np.median(ratios):.3g} times as large as the data, and the "
        "variance of a moment falls in proportion to the size."
    )


def notes(step: Step) -> list[Diagnostic]:
    weighting, weights, objective = step.weighting, step.weights, step.weighting.problem.objective
    left_out = weights.moments.notes(objective, weights.ridge, weighting.kind == "optimal")
    found = list(map(Code.MOMENTS_LEFT_OUT.says, left_out))
    if weighting.kind != weighting.options.weights:
        found.append(
            Code.PLAN_CHANGED.says(
                f"The data have too few rows or clusters to give optimal weights for "
                f"{counted(int(objective.fitted.sum()), 'moment')}, so the weights are `diagonal`."
            )
        )
    raised = objective.fitted & ~weighting.known & (step.data_sd > (1 + _SAME) * objective.sd)
    if names := listing(map(objective.label, np.flatnonzero(raised).tolist())) * bool(raised.any()):
        found.append(
            Code.NO_EFFECT.says(
                f"The stated `sd` of {names} was "
                "set aside, since the errors come from the model's runs, which vary more. To use "
                "it, give every moment an `sd`, and `covariance: data`."
            )
        )
    return found
