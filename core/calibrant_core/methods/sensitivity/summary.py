"""The `details` of a sensitivity analysis."""

from collections.abc import Iterator
from typing import Any, NotRequired

import numpy as np
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats
from calibrant_core.formats.documents import Document
from calibrant_core.methods.sensitivity.failures import FailingRegion
from calibrant_core.methods.sensitivity.study import DesignRuns, Measures, Study
from calibrant_core.result_types import Number

_STEPS_OF_A_CURVE = 24
_MOST_CURVES = 600
_IDLE = 0.2
"""Of the threshold: the most that a parameter's share may be for it to be fixed."""


class _OfAnOutput(TypedDict):
    output: str
    table: NotRequired[str]


class _Figures(_OfAnOutput):
    parameter: str
    first: NotRequired[Number]
    total: NotRequired[Number]
    first_ci95: NotRequired[list[Number]]
    total_ci95: NotRequired[list[Number]]
    mu_star: NotRequired[Number]
    mu_star_ci95: NotRequired[list[Number]]
    sigma: NotRequired[Number]
    mu: NotRequired[Number]


class ValueRow(_Figures):
    key: dict[str, Any]


class SummaryRow(_Figures):
    matters: bool | None


class OutputRow(_OfAnOutput):
    variance: Number
    seed_share: Number
    seed_share_ci95: list[Number]
    unexplained: Number


class VarianceRow(OutputRow):
    key: dict[str, Any]


class MainEffect(_OfAnOutput):
    key: dict[str, Any]
    parameter: str
    values: list[Any]
    means: list[Number]


class Idle(TypedDict):
    parameters: dict[str, Any]
    """Each with the value at which to fix it."""
    share: Number
    at_most: Number


class Sensitivities(TypedDict):
    design: str
    """The design that was used."""
    points: int
    """Its number of points."""
    reliable: bool
    """Whether every check passed."""
    threshold: float
    """The total index from which a parameter matters."""
    factors: dict[str, list[str]]
    """The members of each group of parameters."""
    sensitivity: list[ValueRow]
    """A row for each value and parameter. It has `output`, `key` and `parameter`, and either
    `first` and `total`, or Morris's `mu_star`, `sigma` and `mu`. Keys that end in `_ci95` hold
    their intervals."""
    variances: list[VarianceRow]
    """For each value, the `variance` of the expected output, the `seed_share`, and the share that
    the emulator leaves `unexplained`."""
    summary: list[SummaryRow]
    """The indices for each output as a whole, and whether the parameter `matters`. That is
    null where a poor emulator cannot tell. The values of a series count by their variance."""
    outputs: list[OutputRow]
    """Like `variances`, for each output as a whole."""
    main_effects: list[MainEffect]
    """The mean output against each parameter. For a series, it is that of the value that varies
    most. `morris` has none."""
    idle: Idle
    """The parameters that can be fixed, their joint `share` of the variance, and what that is
    `at_most`."""
    failing: list[FailingRegion]
    """The regions in which runs fail."""


def _with_interval(name: str, own: Floats) -> Document:
    return {name: own[0]} | ({f"{name}_ci95": own[1:]} if len(own) > 1 else {})


def details_of(study: Study, runs: DesignRuns, measures: Measures, threshold: float) -> Document:
    reading, factors = study.reading, study.factors
    values, outputs = len(reading.keys), len(reading.outputs)
    places = np.r_[runs.columns, values + np.arange(outputs)]

    def widened(own: Floats | None) -> Any:
        """With NaN for the values that were not analysed, and those first."""
        own = np.full(len(places), np.nan) if own is None else own
        whole = np.full((*own.shape[:-1], values + outputs), np.nan)
        whole[..., places] = own
        return whole.T.tolist()

    heads: list[Document] = [
        reading.outputs[owner] | {"key": key}
        for owner, key in zip(reading.owners, reading.keys, strict=True)
    ]
    heads += reading.outputs
    figures = {name: widened(own) for name, own in measures.figures.items()}
    rows = [
        head
        | {"parameter": factor.name}
        | {k: v for n, own in figures.items() for k, v in _with_interval(n, own[at][f]).items()}
        for at, head in enumerate(heads)
        for f, factor in enumerate(factors)
    ]
    summary = rows[values * len(factors) :]
    estimates, _, highs = measures.shares[..., -outputs:]
    undecided = measures.poorly_emulated[-outputs:] & (estimates < threshold) & (highs >= threshold)
    for row, share, unknown in zip(summary, estimates.T.flat, undecided.T.flat, strict=True):
        row["matters"] = None if unknown else bool(share >= threshold)
    variances = np.maximum(widened(measures.variance), 0)
    variances[:values][np.isnan(variances[:values]) & (runs.lacking < 0.5)] = 0
    spreads = [
        head | {"variance": own} | _with_interval("seed_share", noise) | {"unexplained": missed}
        for head, own, noise, missed in zip(
            heads,
            variances.tolist(),
            widened(measures.noise),
            widened(measures.unexplained),
            strict=True,
        )
    ]
    return {
        "points": len(runs.xs),
        "threshold": threshold,
        "factors": {each.name: each.scalars for each in factors if len(each.scalars) > 1},
        "sensitivity": rows[: values * len(factors)],
        "variances": spreads[:values],
        "summary": summary,
        "outputs": spreads[values:],
        "main_effects": list(_main_effects(study, runs, measures, heads)),
        "idle": _idle(study, runs, measures, threshold),
        "failing": runs.failures.regions,
    }


def _main_effects(
    study: Study, runs: DesignRuns, measures: Measures, heads: list[Document]
) -> Iterator[Document]:
    """Of a series, at the value that varies most."""
    space, variances = study.factors.space, np.nan_to_num(measures.variance[: len(runs.columns)])
    shown = [own for own in runs.members.T if own.any()][: max(_MOST_CURVES // space.size, 1)]
    for own in shown if measures.effect else ():
        column = int(np.argmax(np.where(own, variances, -np.inf)))
        for at, factor in enumerate(study.factors):
            assert measures.effect
            points, effect = measures.effect(at, column)
            known = ~np.isnan(effect)
            for place in factor.columns:
                xs, means = _binned(points[known, place], effect[known])
                dimension = space.dimensions[place]
                curve = {"values": dimension.values(xs).tolist(), "means": means.tolist()}
                yield heads[runs.columns[column]] | {"parameter": dimension.name} | curve


def _binned(xs: Floats, ys: Floats) -> tuple[Floats, Floats]:
    """The middle and the mean of each of some equally full stretches, or of each distinct value."""
    places, bins = np.unique(xs, return_inverse=True)
    if len(places) > _STEPS_OF_A_CURVE:
        edges = np.quantile(xs, np.linspace(0, 1, _STEPS_OF_A_CURVE + 1)[1:-1])
        bins = np.unique(np.searchsorted(edges, xs), return_inverse=True)[1]
        places = np.array([np.median(xs[bins == at]) for at in range(bins.max() + 1)])
    return places, np.bincount(bins, ys) / np.bincount(bins)


def _idle(study: Study, runs: DesignRuns, measures: Measures, threshold: float) -> Document:
    """The parameters that move no output, so many that together they stay below the threshold.

    The total index of a set is at most the sum of its members'.
    """
    problem, count = study.evaluate.problem, len(runs.columns)
    seen = ~np.isnan(measures.shares[0]).all(axis=0)
    estimates, _, highs = np.maximum(np.nan_to_num(measures.shares, nan=1) * seen, 0)
    small = (estimates[:, count:] < _IDLE * threshold).all(axis=1)
    small &= (estimates < threshold).all(axis=1) & seen[count:].any()
    small &= not measures.poorly_emulated[count:].any()  # any of them may move what it misses
    culprits = {region["parameter"] for region in runs.failures.regions}
    start = problem.space.gathered(problem.space.decode(problem.start[None])[0])
    vectors = {vector.name: set(vector.names) for vector in problem.space.vectors}
    chosen: list[int] = []
    for at in np.argsort(estimates[:, count:].max(axis=1), kind="stable").tolist():
        fits = estimates[[*chosen, at], count:].sum(axis=0).max() < threshold
        if small[at] and fits and culprits.isdisjoint(study.factors.each[at].scalars):
            chosen.append(at)
    scalars = {name for at in chosen for name in study.factors.each[at].scalars}
    names = [name for name in start if vectors.get(name, {name}) <= scalars]
    own, margins = estimates[chosen, count:], (highs - estimates)[chosen, count:]
    return {
        "parameters": {name: start[name] for name in names},
        "share": own.sum(axis=0).max(),
        "at_most": min((own.sum(axis=0) + margins.max(axis=0, initial=0)).max(), 1),
    }
