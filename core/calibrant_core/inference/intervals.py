"""Holds a fit's intervals against what else the job knows: its profile, and its other minima."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Code
from calibrant_core.errors import listing
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.evaluation.scores import Score
from calibrant_core.inference.profile import Profile
from calibrant_core.inference.sandwich import LinearFit, holding
from calibrant_core.inference.summary import InferenceSummary, unit_sizes
from calibrant_core.parameters.dimensions import Real


@dataclass(frozen=True)
class Tuning:
    runs_a_parameter: int = 60
    """Profiles may take this many, or as many as the search did."""
    far_from_linear: float = 1.5
    """A factor in τ at an ordinary end, past which an unfinished profile is a doubt."""
    apart: int = 2
    apart_if_noisy: float = 0.1
    """For another minimum to be another answer: its distance in half-widths of an interval; and as
    a share of the box, since a noisy search is given up while it is still some way from a known
    end."""
    apart_if_exact: float = 1e-3
    """The same share for a deterministic model."""
    same_loss: float = 1.005
    """A search stops about so far short of its minimum."""


TUNING = Tuning()
_ROUNDING = 1e-7
_NUDGE = 1e-3
"""Of a difference in the residuals, in standard errors."""
_SAME_END = 1e-6


def follow_profiles(
    findings: InferenceSummary,
    evaluate: Evaluate,
    best: Score,
    fit: LinearFit,
    raw_jacobian_t: Floats,
    unit: float,
    on_bound: Mask,
) -> list[RunTable]:
    """Gives the runs on the way to each end.

    `unit` is the sum of squares that counts as 1. Those `on_bound` get an interval, but no se.
    """
    space, objective, meter = evaluate.problem.space, evaluate.problem.objective, evaluate.meter
    assert findings.shown is not None
    assert findings.covariance is not None
    assert best.simulated is not None
    se, scales = fit.curvature_se, unit_sizes(space, best.x)
    # An error within rounding of the parameter's size leaves nothing to follow.
    values = np.array(
        [best.parameters[n] if real else 0 for n, real in zip(space.names, space.real, strict=True)]
    )
    chosen = np.flatnonzero(
        (findings.shown | on_bound)
        & space.real
        & (se * scales > _ROUNDING * np.abs(values) + 1e-13 * scales)
    )
    if not len(chosen):
        return []
    if meter.left < 2 * len(chosen):
        findings.assumptions.append("The budget left no runs to check that linearity.")
        return []
    moves = (
        _NUDGE
        * raw_jacobian_t
        / (np.linalg.norm(fit.whitening(fit.jacobian_t), axis=1) + 1e-100)[:, None]
    )
    jacobian = np.nan_to_num(
        [
            objective.residuals(best.simulated + m) - objective.residuals(best.simulated - m)
            for m in moves
        ]
    ).T
    jacobian *= np.linalg.norm(fit.whitening(fit.jacobian_t), axis=1) / (2 * _NUDGE)
    damping = holding(fit.unidentified) * math.sqrt(unit)
    profile = Profile(
        best.x, objective.residuals(best.simulated), jacobian, unit, se, ~space.categorical, damping
    )
    widths = findings.quantile * np.sqrt(np.diag(findings.covariance))
    ordinary = {
        (at, sign): best.x[at] + sign * widths[at] for at in chosen.tolist() for sign in (-1, 1)
    }
    with (
        meter.at_most(max(meter.used, TUNING.runs_a_parameter * space.size)),
        evaluate.ahead() as ahead,
    ):
        tasks = [partial(profile.end, at, place) for (at, _), place in ordinary.items()]
        ahead.follow(dict(enumerate(tasks)))  # so that none waits for another's slowest run
        ends = evaluate.all_in_lockstep(tasks, np.random.default_rng(0))
    rough = []
    for at, pair in zip(chosen.tolist(), zip(ends[::2], ends[1::2], strict=True), strict=True):
        dimension, name = space.dimensions[at], space.names[at]
        assert isinstance(dimension, Real)
        moved = (
            dimension.log
            or dimension.bulk
            or any(
                abs(end.place - ordinary[at, sign]) > _SAME_END * widths[at]
                for end, sign in zip(pair, (-1, 1), strict=True)
            )
        )
        if all(end.found for end in pair) and moved:
            findings.profiles[name] = dimension.values(np.array([end.place for end in pair]))
        elif any(
            not end.found and not 1 / TUNING.far_from_linear < end.error < TUNING.far_from_linear
            for end in pair
        ):
            rough.append(name)
    if rough:
        findings.doubt(
            Code.NONLINEAR,
            f"The model is far from linear within the intervals of {listing(rough)}, and their "
            "profiles could not be followed to the end, so take those as rough.",
        )
    if min(end.lowest for end in ends) < -1:
        findings.reasons.append(
            Code.NOT_CONVERGED.withholds(
                "A point within the intervals fits clearly better than the estimate. Give the "
                "search more runs, or other starts."
            )
        )
    return [end.runs for end in ends]


def check_rivals(
    findings: InferenceSummary, best: Score, minima: list[Score], unit: float, fit: LinearFit
) -> None:
    """Among the `minima` where a search's descents ended, one that chance cannot tell from the
    best."""
    problem, space = findings.problem, findings.problem.space
    if findings.shown is None or findings.covariance is None or not minima:
        return
    widths = findings.quantile * np.sqrt(np.diag(findings.covariance))
    least = min(problem.objective.squares(each.loss) for each in minima)
    # Correlated errors make a loss as much less telling as they make the intervals wider.
    inflation = (
        np.median((widths / findings.quantile / fit.curvature_se)[findings.shown] ** 2)
        if findings.shown.any()
        else 1
    )
    as_good = least * TUNING.same_loss + special.ndtri(0.975) ** 2 * unit * max(inflation, 1)
    for rival in sorted(minima):
        distances = np.abs(rival.x - best.x)
        differs = findings.shown & (
            distances
            > np.maximum(
                TUNING.apart * widths,
                TUNING.apart_if_noisy if problem.stochastic else TUNING.apart_if_exact,
            )
        )
        for name, (low, high) in findings.profiles.items():
            differs[space.names.index(name)] &= not low <= rival.parameters[name] <= high
        if differs.any() and problem.objective.squares(rival.loss) <= as_good:
            findings.parts["rival"] = {"parameters": rival.parameters, "loss": rival.loss}
            where = listing(
                f"{name} = {rival.parameters[name]:.5g}" for name in findings.names(differs)
            )
            findings.doubt(
                Code.RIVAL_MINIMUM,
                f"A second solution fits about as well, with a loss of {rival.loss:.5g}: "
                f"{where}. The targets do not say which is right, and the intervals are only of "
                "this one. Add a target that does, or narrow the bounds.",
            )
            return
