"""The variance that lies far out in a prior's tail, where no point of a design falls.

For 10 ** x with a normal x, most of it lies beyond four standard deviations. So each open end of a
prior is probed first. If an output grows fast there, the design keeps to the rest of that prior,
and the tail is a stratum of its own. A few base points are moved along it, and their changes d give

    total += P E d² − (P E d)²,    first += P E_z (E_base d)² − (P E d)²,

where P is the tail's probability and z a place in it.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats, Ints
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import listing
from calibrant_core.exploration.sobol import Variances, bootstrap_weights, weighted_means
from calibrant_core.methods.sensitivity.study import Study
from calibrant_core.parameters.dimensions import Real


@dataclass(frozen=True)
class Tuning:
    """Places in a tail are normal scores."""

    probes: tuple[float, float] = (4, 2)
    min_departure: float = 6
    """Of an output at the far probe, in its standard deviations. A line departs by at most 4."""
    min_growth: float = 5
    """From the near probe to the far one. A square grows by 4, and a design's points see that."""
    nodes: tuple[float, ...] = (2.33, 3, 3.75, 4.5, 5.25, 6)
    """The first is where the tail begins, and leaves it 1%. An exponential is exact between."""
    farthest: float = 9
    """The last two nodes' trend is carried on so far."""
    base_points: int = 8
    max_budget_share: float = 0.3
    max_unseen: float = 0.1
    """Of the variance: that which lies beyond the nodes, or in the tail's interactions."""


TUNING = Tuning()
_SCORES = np.linspace(TUNING.nodes[0], TUNING.farthest, 135)
_MIDDLES, _CHANCES = (_SCORES[1:] + _SCORES[:-1]) / 2, -np.diff(special.ndtr(-_SCORES))


class _End(NamedTuple):
    factor: int
    column: int
    sign: int


@dataclass
class Tails:
    changes: dict[_End, Floats] = field(default_factory=dict)
    """By base point, node and value."""
    scale: Floats = field(default_factory=lambda: np.empty(0))
    """Each value's standard deviation over the base points."""
    unseen: set[int] = field(default_factory=set)
    """The factors whose tails could be measured only in part."""

    def added_to(self, bulk: Variances, columns: Ints, rng: Generator) -> Variances:
        """`bulk` is of these `columns` of the values."""
        first, total, whole = bulk.first.copy(), bulk.total.copy(), bulk.whole.copy()
        interactions = np.maximum(bulk.total[0] - bulk.first[0], 0)
        for end, at_nodes in self.changes.items():
            d = _interpolated(at_nodes[..., columns], self.scale[columns])
            weights = bootstrap_weights(len(d), rng)
            means = np.array([weighted_means(weights, d[:, at]) for at in range(d.shape[1])])
            shift = np.tensordot(_CHANCES, means, 1) ** 2
            alone = np.tensordot(_CHANCES, means**2, 1) - shift
            in_all = weighted_means(weights, np.einsum("z,bzc->bc", _CHANCES, d**2)) - shift
            # Its partners in the tail are taken to be those that it has elsewhere.
            partners = interactions / np.maximum(interactions, interactions[end.factor] + 1e-300)
            partners[end.factor] = 0
            first[:, end.factor] += alone
            total[:, end.factor] += in_all
            total += (in_all - alone)[:, None] * partners
            whole += in_all
            far = TUNING.nodes[-1] < _MIDDLES
            beyond = _CHANCES[far] @ means[far, 0] ** 2
            if (beyond + (in_all - alone)[0] > TUNING.max_unseen * whole[0]).any():
                self.unseen.add(end.factor)
        return replace(bulk, first=first, total=total, whole=whole)

    def reasons(self, study: Study) -> list[Diagnostic]:
        if not self.unseen:
            return []
        names = listing(study.factors.each[at].name for at in sorted(self.unseen))
        return [
            Code.ROUGH_INTERVALS.says(
                f"Much of the variance comes from values of {names} far out in the prior, where it "
                "could be measured only in part. Give a `min` and a `max`, or have the model "
                "return the log as well and analyse that."
            )
        ]


def _interpolated(changes: Floats, scale: Floats) -> Floats:
    """From the nodes to the `_MIDDLES`, by lines in asinh, which is a log for large changes."""
    nodes, levels = np.array(TUNING.nodes), np.arcsinh(changes / scale)
    left = (np.searchsorted(nodes, _MIDDLES) - 1).clip(max=len(nodes) - 2)
    shares = ((_MIDDLES - nodes[left]) / np.diff(nodes)[left])[:, None]
    return np.asarray(
        scale * np.sinh((1 - shares) * levels[:, left] + shares * levels[:, left + 1])
    )


def _open_ends(study: Study) -> list[_End]:
    factors = study.factors
    return [
        _End(at, column, sign)
        for at, factor in enumerate(factors)
        for column in factor.columns
        if isinstance(dimension := factors.space.dimensions[column], Real)
        and not factors.constrained[column]
        for sign, is_open in zip((-1, 1), dimension.open_ends, strict=True)
        if is_open
    ]


def _moved(study: Study, xs: Floats, end: _End, score: float) -> Floats:
    space, moved = study.factors.space, xs.copy()
    quantiles = np.full((1, space.size), special.ndtr(end.sign * score))
    moved[..., end.column] = space.prior.box_at_quantiles(quantiles)[0, end.column]
    return moved


def _values(study: Study, xs: Floats) -> Floats:
    """By row, point and value. NaN where there is none, or the time has run out."""
    values = np.full((*xs.shape[:2], len(study.reading.keys)), np.nan)
    found = study.simulated(xs, study.seeds("tails", [1] * len(xs)))[0][:, :, 0]
    values[: len(found)] = found
    return values


def measure_tails(study: Study, runs: float, rng: Generator) -> Tails:
    """Within a share of these `runs`. It narrows the factors to the rest of their priors."""
    ends, factors, meter = _open_ends(study), study.factors, study.evaluate.meter
    most = meter.used + TUNING.max_budget_share * runs
    if not ends or meter.used + TUNING.base_points + len(ends) > most:
        return Tails()
    base = factors.spread(TUNING.base_points, rng)[0]
    edge = special.ndtr(TUNING.nodes[0])
    limits = factors.space.prior.box_at_quantiles(
        np.outer([1 - edge, edge], np.ones(base.shape[1]))
    )
    for end in ends:
        base[:, end.column] = base[:, end.column].clip(*limits[:, end.column])
    at_base = _values(study, base[:, None])
    tails = Tails(
        scale=np.sqrt(np.fmax(np.ma.masked_invalid(at_base[:, 0]).var(axis=0).filled(0), 1e-200))
    )

    def departures(some: list[_End], score: float) -> Floats:
        xs = np.array([_moved(study, base[0], end, score) for end in some])
        return np.asarray(np.abs(_values(study, xs[None])[0] - at_base[0]))

    far = departures(ends, TUNING.probes[0])
    large = far > TUNING.min_departure * tails.scale
    suspects = np.flatnonzero(large.any(axis=1))
    near = departures([ends[at] for at in suspects], TUNING.probes[1]) if len(suspects) else far[:0]
    heavy = suspects[(large[suspects] & (far[suspects] > TUNING.min_growth * near)).any(axis=1)]
    for end in (ends[at] for at in heavy):
        if meter.used + len(base) * len(TUNING.nodes) > most:
            tails.unseen.add(end.factor)
            continue
        xs = np.stack([_moved(study, base, end, score) for score in TUNING.nodes], axis=1)
        changes = _values(study, xs) - at_base
        if (np.isnan(changes) & ~np.isnan(at_base)).any():
            tails.unseen.add(end.factor)
        tails.changes[end] = np.where(np.isnan(changes), 0, changes)
        factors.quantile_range[int(end.sign > 0), end.column] = edge if end.sign > 0 else 1 - edge
    return tails
