"""Each moment at the estimate: its miss, and what it says of each parameter."""

from contextlib import suppress
from typing import Any, NotRequired

import numpy as np
from typing_extensions import TypedDict

from calibrant_core.evaluation.budget import Stop
from calibrant_core.inference.sandwich import without
from calibrant_core.inference.summary import blocked, unit_sizes
from calibrant_core.methods.msm.identification import sweep_runs, sweeps, useless_moments
from calibrant_core.methods.msm.step import Step, pools_runs
from calibrant_core.result_types import Number


class Moment(TypedDict):
    moment: str
    scale: NotRequired[str]
    """`log`, `sqrt` or `boxcox` for a target with a transform, and otherwise empty."""
    observed: NotRequired[Number]
    simulated: NotRequired[Number]
    sd: float
    """That of its gap."""
    data_sd: NotRequired[Number]
    t: Number
    slopes: dict[str, Number]
    """Its row of the Jacobian."""
    sensitivity: NotRequired[dict[str, Number]]


class Moments(TypedDict):
    covariance: NotRequired[str]
    """Where the errors of the observed moments came from: `data`, `model` or `file`."""
    weights: str
    """How the moments were weighted."""
    ridge: float
    """The ridge that was added to their covariance."""
    covariance_runs: int
    """The number of runs that measured the covariance."""
    runs_averaged: int
    """The number of runs behind each simulated moment."""
    confirmation_runs: NotRequired[int]
    """The number of runs at the estimate itself."""
    constant_moments: list[str]
    """The moments that were left out because they never vary."""
    redundant_moments: list[str]
    """The moments that were left out because they follow from others."""
    moments: list[Moment]
    """Each moment as `observed` and as `simulated`, on the scale on which they are compared.
    `data_sd` is the observed one's error, and `sd` that of the gap, with the simulation error. `t`
    is the gap in units of `sd`. `slopes` say how the moment changes with each parameter, and
    `sensitivity` how each estimate would change with the observed moment."""
    identification: dict[str, Any]
    """Whether the moments can tell the parameters apart, and how each moment responds to each
    parameter."""


def details_of(step: Step) -> Moments:
    estimator, moments = step.criterion.estimator, step.weights.moments
    labels = estimator.objective.labels()
    return Moments(
        covariance=step.weighting.source,
        weights=step.weighting.kind,
        ridge=step.weights.ridge,
        covariance_runs=len(step.sample.seeds),
        runs_averaged=len(step.sample.seeds if pools_runs(estimator) else estimator.seeds),
        confirmation_runs=step.confirmed.runs,
        constant_moments=[labels[cell] for cell in moments.constant],
        redundant_moments=[labels[cell] for cell in moments.redundant],
        moments=_moments(step),
        identification=_identification(step),
    )


def _identification(step: Step) -> dict[str, Any]:
    """The sweeps take runs, but a budget that ends here costs only them."""
    estimator, size = step.criterion.estimator, len(step.end.x)
    found: dict[str, Any] = {"rank": step.fit.rank, "parameters": size}
    with suppress(Stop):
        if estimator.evaluate.meter.left >= sweep_runs(size, len(estimator.seeds)):
            found["sweeps"] = swept = sweeps(estimator, step.end.x, step.fit)
            found["uninformative_moments"] = useless_moments(swept)
    return found


def _moments(step: Step) -> list[Moment]:
    """An estimate's sensitivity is (J'WJ)⁻¹J'W of [andrews2017]. One on a bound has none."""
    objective, space = step.criterion.estimator.objective, step.criterion.estimator.space
    labels, sd, units = objective.labels(), step.fit.noise.sd, unit_sizes(space, step.end.x)
    simulated, jacobian_t = (
        objective.compared(step.end.simulated),
        step.fit.jacobian_t / units[:, None],
    )
    transforms = (series.spec.transform or "" for series, _ in objective.cells())
    scales = [each if isinstance(each, str) else "boxcox" for each in transforms]
    fit = without(step.fit, on_edge := blocked(space, step.end.x))
    response = fit.response * np.where(on_edge, np.nan, units)[:, None]
    return [
        Moment(
            moment=labels[c],
            scale=scales[c],
            observed=objective.observed[c],
            simulated=simulated[c],
            sd=sd[c],
            data_sd=step.data_sd[c],
            t=(simulated[c] - objective.observed[c]) / sd[c] if sd[c] else None,
            slopes=dict(zip(space.names, jacobian_t[:, c], strict=True)),
            sensitivity=dict(zip(space.names, response[:, c], strict=True)),
        )
        for c in np.flatnonzero(objective.fitted)
    ]
