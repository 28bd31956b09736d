"""The checks that every engine's posterior must pass."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import listing
from calibrant_core.methods.posterior.study import Sampled, Study


@dataclass(frozen=True)
class Tuning:
    surprise: float = 1.5
    """The data must be this many times as far out as any run, and so not merely the farthest by
    chance."""
    shift: float = 0.5
    stretch: float = 1.5
    """Between two rounds that agree: in the posterior's standard deviations, and as their ratio."""
    closest: float = 0.15
    """The share of the check's runs that count as the closest to the data."""
    false_alarms: float = 0.002
    """Of the test that those lie in a small part of the posterior."""
    uninformed: float = 0.06
    """The largest gap between the distribution functions of a prior and its posterior. A normal
    prior whose sd the data cut by a fifth has this one."""
    most_checked: int = 400
    """Runs that the data are compared with."""
    soft_limit: int = 4
    """In mean deviations. Farther values count as their logarithm."""
    least_learnt: float = 0.3
    """Of the prior's variance. Data that take away less are judged as if they took this."""
    conflict_level: float = 0.001
    """For all the parameters together."""
    split: float = 0.92
    """The share of the runs' variance along a principal axis that lies between two groups of them.
    A normal distribution has 0.64, and a uniform one 0.75."""
    axes_to_split: int = 3
    parameters_a_mover: int = 20
    """One parameter in so many may move between rounds by chance."""


TUNING = Tuning()


FEWEST_CHECKED = 20


def data_are_possible(study: Study, sampled: Sampled) -> list[Diagnostic]:
    """Are the data like a stochastic model's runs at the posterior, taken together and one by
    one?"""
    objective, runs = study.objective, study.as_observed(sampled.checked, sampled.nuisance)
    runs = runs[np.isfinite(runs).all(axis=1)][: TUNING.most_checked]
    if len(runs) < FEWEST_CHECKED:
        return []
    values = np.vstack([runs, objective.observed[objective.fitted]])
    deviations = values - np.median(values, axis=0)
    scaled = np.arcsinh(deviations / (TUNING.soft_limit * np.abs(deviations).mean(axis=0) + 1e-300))
    scaled = (scaled - scaled.mean(axis=0)) / (scaled.std(axis=0) + 1e-300)
    left, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    leverages = left**2 @ (sizes**2 / (sizes**2 + 0.5 * scaled.shape[1] + 1))
    distances = leverages / (1 - leverages)
    sampled.checks["predictive_p"] = float((distances >= distances[-1]).mean())
    lows, highs = runs.min(axis=0), runs.max(axis=0)
    outside = np.maximum(lows - values[-1], values[-1] - highs) / (
        highs - lows + 1e-9 * np.abs(values[-1]) + 1e-300
    )
    # One count more than a run ever gave is no surprise.
    outside[
        (np.abs(values[-1] - np.clip(values[-1], lows, highs)) <= 1) & (values % 1 == 0).all(axis=0)
    ] = 0
    if distances[-1] < TUNING.surprise * distances[:-1].max() and outside.max() < 1:
        return []
    worst = int(np.argmax(outside if outside.max() >= 1 else np.abs(scaled[-1])))
    label = objective.label(int(np.flatnonzero(objective.fitted)[worst]))
    return [
        Code.MODEL_REJECTED.says(
            f"The model cannot produce these data: they are unlike all of {len(runs)} runs at the "
            f"posterior. For example, {label} is {values[-1, worst]:.4g}, and the runs gave "
            f"{lows[worst]:.4g} to {highs[worst]:.4g}. Change the model, widen the priors, or give "
            "the targets a `noise`."
        )
    ]


def uses_the_data(study: Study, sampled: Sampled) -> list[Diagnostic]:
    """Do the runs that came closest to the data lie in only a small part of the posterior?

    To choose them counts the data twice, which can halve a right posterior's variance, and no more.
    """
    runs = sampled.checked.working
    misses = (
        study.as_observed(runs, sampled.nuisance) - study.objective.observed[study.objective.fitted]
    )
    usable = np.isfinite(misses).all(axis=1)
    misses, points = misses[usable], runs.points[usable, : study.problem.space.size]
    if (count := int(TUNING.closest * len(points))) < FEWEST_CHECKED / 2:
        return []
    distances = ((misses / (np.abs(misses).mean(axis=0) + 1e-300)) ** 2).sum(axis=1)
    closest = points[np.argsort(distances, kind="stable")[:count]]
    ratios = (closest.var(axis=0, ddof=1) + 1e-300) / (points.var(axis=0, ddof=1) + 1e-300)
    by_chance = special.chdtri(count - 1, 1 - TUNING.false_alarms / len(ratios)) / (count - 1)
    if not len(narrower := np.flatnonzero(ratios < by_chance / 2)):
        return []
    return [
        Code.ROUGH_INTERVALS.says(
            f"The runs that came closest to the data span only {ratios.min() ** 0.5:.0%} of the "
            f"posterior of {listing(study.prior.margins[at].name for at in narrower)}, so it is "
            "wider than the data call for. Use `engine: emulator`, or give it more runs."
        )
    ]


def runs_are_of_one_kind(repeats: Floats) -> list[Diagnostic]:
    """For an engine that takes them to be normal. `repeats` are runs at one point."""
    if len(repeats) < FEWEST_CHECKED or not (varies := np.ptp(repeats, axis=0) > 0).any():
        return []
    rows = repeats[:, varies] - repeats[:, varies].mean(axis=0)
    left, sizes, _ = np.linalg.svd(rows / (rows.std(axis=0) + 1e-100), full_matrices=False)
    main = (sizes**2 > 2 * np.mean(sizes**2)) & (np.arange(len(sizes)) < TUNING.axes_to_split)
    below = np.arange(1, len(rows))[:, None]
    sums = np.sort(left[:, main], axis=0).cumsum(axis=0)[:-1]
    if (sums**2 * len(rows) / below / below[::-1]).max(initial=0) < TUNING.split:
        return []
    return [
        Code.ROUGH_INTERVALS.says(
            "The runs at the best fit fall into two groups, as when an outbreak may die out. This "
            "engine takes them as one, so the posterior is rough. Use `engine: emulator`, on few "
            "parameters."
        )
    ]


def _ranks(prior: Floats, draws: Floats) -> Floats:
    """Each draw's place in the prior, from 0 to 1. A sample of it holds the constraints too."""
    ordered = np.sort(prior, axis=0)
    pairs = zip(ordered.T, draws.T, strict=True)
    return np.column_stack(
        [(np.searchsorted(own, each) + 0.5) / (len(own) + 1) for own, each in pairs]
    )


def prior_conflicts(study: Study, sampled: Sampled, prior: Floats) -> list[Diagnostic]:
    """Under the prior, a posterior's mean has the variance that the data take away."""
    margins = study.prior.margins
    scores, before = study.prior.to_normal(sampled.draws), study.prior.to_normal(prior)
    taken = np.maximum(
        before.var(axis=0) - scores.var(axis=0), TUNING.least_learnt * before.var(axis=0)
    )
    shifts = np.abs(scores.mean(axis=0) - before.mean(axis=0)) / np.sqrt(taken + 1e-300)
    judged = [
        at < study.problem.space.size or each.prior is not None for at, each in enumerate(margins)
    ]
    fought = np.flatnonzero(judged & (shifts > -special.ndtri(TUNING.conflict_level / sum(judged))))
    if not len(fought):
        return []
    return [
        Code.PRIOR_CONFLICT.says(
            f"The data pull {listing(margins[at].name for at in fought)} to the very edge of "
            f"what the prior or the bounds allow, by {shifts[fought].max():.1f} standard "
            "deviations. The posterior is a compromise that neither supports. Check the units, and "
            "widen the prior or change the model."
        )
    ]


def uninformed(study: Study, sampled: Sampled, prior: Floats) -> list[str]:
    ranks = np.sort(_ranks(prior, sampled.draws), axis=0)
    gaps = np.abs(ranks - np.linspace(0, 1, len(ranks))[:, None]).max(axis=0)
    names = study.problem.space.names
    return [
        name
        for name, gap in zip(names, gaps, strict=False)
        if gap < TUNING.uninformed + len(ranks) ** -0.5
    ]


def rounds_agree(study: Study, sampled: Sampled) -> list[Diagnostic]:
    if sampled.earlier is None:
        return []
    # A whole number may be pinned exactly.
    least = [
        np.ptp(m.ends) / (m.high - m.low) / 2 if m.whole else 1e-300 for m in study.prior.margins
    ]
    sd, before = (np.maximum(each.std(axis=0), least) for each in (sampled.draws, sampled.earlier))
    shifts = np.abs(sampled.draws.mean(axis=0) - sampled.earlier.mean(axis=0)) / sd
    stretches = np.abs(np.log(before / sd))
    sampled.checks["last_shift"] = float(shifts.max())
    moved = np.flatnonzero((shifts > TUNING.shift) | (stretches > np.log(TUNING.stretch)))
    if len(moved) <= len(sd) // TUNING.parameters_a_mover:
        return []
    return [
        Code.POSTERIOR_UNSETTLED.says(
            f"The last rounds disagree on {listing(study.prior.margins[at].name for at in moved)}: "
            f"a mean moved by up to {shifts[moved].max():.1f} standard deviations, and a width by "
            f"a factor of {np.exp(stretches[moved].max()):.1f}. Resume the job with more runs."
        )
    ]
