"""The forms that errors may take where no noise is stated, and how likely each is beforehand.

A structure is a shape of the variance, times a correlation in time. Priors favour the simple ones
just enough to keep the intervals near the textbook's when the errors are independent. They were
set on the models of benchmarks/error_kinds.py, with other data sets than the benchmark reports on.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.inference.errors.filters import (
    Autoregression,
    CommonShock,
    Filter,
    Scale,
    WhiteShare,
)
from calibrant_core.targets.sequences import Sequences, autoregression
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    independent: float = 0.7
    with_white_noise: float = heuristic(0.08, off=1e-9)
    seasonal: float = heuristic(0.06, off=1e-9)
    cumulated: float = heuristic(0.4, off=1e-9)
    """Prior weights. Plain autoregressions have the rest of the first three's."""
    process_odds: int = heuristic(6, off=1)
    """See `combined`."""
    inflation_step: float = 1.6
    """Between neighbouring correlations ρ, the ratio of (1 + ρ) / (1 − ρ), by which they multiply
    the variance of a mean. The grid then errs by at most 12% in a standard error."""
    slowest: int = 5
    """The largest such factor, in lengths of the longest sequence."""
    usual_seasons: tuple[int, ...] = (4, 7, 12, 24, 52)
    """Quarters, weekdays, months, hours and weeks."""
    fewest_for_a_scale: int = 5
    """Values of a series, for it to have an error's size of its own."""
    same_shape: float = 0.01
    """Shapes whose log sds differ by less are one."""
    negative_if_stated: int = 8
    negative_steps: int = 3
    """The grid's steps below a correlation of 0."""
    negative_weight: float = 0.3
    """Of each of those, against a positive one."""
    shortest: int = 3
    """A sequence that can show a correlation."""
    white_shares: tuple[float, ...] = (0.1, 0.4, 0.7, 0.9)
    """Of the variance, beside a slow autoregression."""
    visible: int = 12
    """The slow part's share times the length must pass this."""
    slow: float = 0.6
    """A correlation from which errors count as slow."""
    seasonal_correlations: tuple[float, ...] = (0.3, 0.55, 0.75, 0.9)
    """Between values a season apart."""
    beside_a_season: tuple[tuple[float, float], ...] = ((0, 0.75), (0.5, 0.25))
    """Correlations from step to step, with their weights."""
    shocks: tuple[float, ...] = (0.15, 0.4, 0.65, 0.85)
    """Correlations between sequences at one time."""
    shock_odds: float = heuristic(8, off=1e9)
    """Against each of those."""
    increments: tuple[tuple[float, float], ...] = ((0, 0.5), (0.4, 0.15), (0.7, 0.15), (0.9, 0.2))
    """The correlations of a cumulated series' increments, with their weights."""


TUNING = Tuning()


class Shape(NamedTuple):
    """A variance that goes as (|mean| + offset × the series' largest mean) ** power."""

    power: float
    offset: float


class Structure(NamedTuple):
    shape: Shape | None = None
    """None is the one that the loss and the weights imply."""
    own_scales: bool = False
    """Each series has a size of error of its own."""
    cumulated: bool = False
    """The errors are those of the increments, and add up."""
    correlation: float = 0
    white_share: float = 0
    season: int = 0
    seasonal_correlation: float = 0
    shock: float = 0
    """The correlation of different sequences' errors at one time."""

    @property
    def of_the_variance(self) -> "Structure":
        return Structure(self.shape, self.own_scales, self.cumulated)


Priors = dict[Structure, float]
_SHAPES = {
    None: 0.8,
    Shape(0, 0): 0.06,
    Shape(1, 0.005): 0.08,
    Shape(1, 0.1): 0.05,
    Shape(1.5, 0.02): 0.03,
    Shape(1.6, 0.002): 0.03,
    Shape(2, 0.002): 0.04,
    Shape(2, 0.05): 0.04,
    Shape(2, 0.4): 0.04,
}
"""Relative weights. Power 1 is that of counts, and 2 that of a relative error."""


@dataclass(frozen=True)
class Observations:
    """What the structures need to know of the fitted cells. Each array runs over `order.cells`."""

    order: Sequences
    series: Ints
    implied_sd: Floats
    """On the compared scale, up to a common factor."""
    means: Floats
    """Before any transform."""
    largest: Floats
    """The largest mean of the cell's series."""
    sd_of_a_unit: Floats
    """On the compared scale, for an error of 1 before the transform and the weights."""
    monotone: Mask
    """The cell's observed sequence never turns."""
    counted: Mask
    """The observation is a whole number."""

    def only(self, chosen: Ints) -> "Observations":
        arrays = {name: getattr(self, name)[chosen] for name in list(self.__dataclass_fields__)[1:]}
        return replace(self, order=self.order.only(chosen), **arrays)

    @cached_property
    def gaps(self) -> Floats:
        return self.order.gaps

    @cached_property
    def longest(self) -> int:
        return int(np.unique(self.order.sequence, return_counts=True)[1].max())

    @cached_property
    def moments(self) -> Ints:
        """The same number for the cells of one time."""
        return np.unique(self.order.times, return_inverse=True, equal_nan=False)[1]

    @cached_property
    def sizeable_series(self) -> Ints:
        """Numbered from 1. Those too short for a scale of their own share 0."""
        return np.where(
            np.bincount(self.series)[self.series] < TUNING.fewest_for_a_scale, 0, self.series + 1
        )

    def sd(self, shape: Shape | None) -> Floats:
        if shape is None:
            return self.implied_sd
        sizes = np.abs(self.means) + shape.offset * self.largest
        return np.asarray(sizes ** (shape.power / 2) * self.sd_of_a_unit)

    def increments_sd(self, shape: Shape | None) -> Floats:
        if shape is None or not shape.power:
            return self.sd(shape)
        before = np.where(np.isinf(self.gaps), 0, np.roll(self.means, 1))
        sizes = np.where(self.monotone, np.abs(self.means - before), np.abs(self.means))
        sizes += shape.offset * np.where(self.monotone, sizes[self.monotone].max(), self.largest)
        return np.asarray((sizes + 1e-300) ** (shape.power / 2) * self.sd_of_a_unit)

    def marginal_sd(self, structure: Structure) -> Floats:
        if not structure.cumulated:
            return self.sd(structure.shape)
        added = self.filters(structure._replace(correlation=0, shock=0))[0]
        assert isinstance(added, Autoregression)
        inflation = min((1 + structure.correlation) / (1 - structure.correlation), self.longest / 2)
        return np.asarray(
            np.sqrt(added.variances() * np.where(self.monotone, max(inflation, 1), 1))
        )

    def filters(self, structure: Structure) -> list[Filter]:
        filters: list[Filter] = [Scale(self.sd(structure.shape))]
        if structure.cumulated:
            follows = self.monotone & np.isfinite(self.gaps)
            ratios = np.where(follows, self.sd_of_a_unit / np.roll(self.sd_of_a_unit, 1), 0)
            filters = [Autoregression(ratios, self.increments_sd(structure.shape))]
        if structure.correlation:
            filters.append(own := Autoregression(autoregression(structure.correlation, self.gaps)))
            if structure.white_share:
                filters.append(WhiteShare(own, structure.white_share))
        if season := structure.season:
            steps = np.nan_to_num(self.order.steps).round()
            chains = self.order.sequence * season + steps % season
            order = np.argsort(chains, kind="stable")
            gaps = np.maximum(np.diff(steps[order], prepend=0) / season, 1)
            gaps[np.diff(chains[order], prepend=-1) != 0] = np.inf
            filters.append(Autoregression(structure.seasonal_correlation**gaps, order=order))
        return filters + [CommonShock(self.moments, structure.shock)] * bool(structure.shock)


def _normalised(priors: Priors, total: float = 1) -> Priors:
    whole = sum(priors.values())
    return {structure: total * prior / whole for structure, prior in priors.items()}


def variances(observations: Observations) -> Priors:
    """Those that the data can tell apart from the implied one."""
    implied, priors = observations.implied_sd, {Structure(): _SHAPES[None]}
    for shape, prior in list(_SHAPES.items())[1:]:
        with np.errstate(all="ignore"):
            ratios = np.log(observations.sd(shape) / implied)
        if np.isfinite(ratios).all():
            own = Structure(shape if np.ptp(ratios) > TUNING.same_shape else None)
            priors[own] = priors.get(own, 0) + prior
    if len(np.unique(observations.sizeable_series)) > 1:
        priors |= {each._replace(own_scales=True): prior for each, prior in priors.items()}
    return _normalised(priors)


def autoregressions(longest: int, stated: bool = False) -> Priors:
    """Even in the log of the inflation, up to errors that hardly change over the longest sequence.

    Where a correlation is `stated` to be all there is, they are even in the correlation itself.
    """
    inflations = TUNING.inflation_step ** np.arange(
        -TUNING.negative_if_stated if stated else -TUNING.negative_steps,
        np.log(TUNING.slowest * longest) / np.log(TUNING.inflation_step),
    )
    rhos = (inflations - 1) / (inflations + 1)
    weights = 1 - rhos**2 if stated else np.where(rhos < 0, TUNING.negative_weight, 1)
    return _normalised(
        {Structure(correlation=r): w for r, w in zip(rhos.tolist(), weights.tolist(), strict=True)}
    )


def correlations(observations: Observations, seasons: list[int]) -> Priors:
    """`seasons` are further lags at which the residuals are alike."""
    if (longest := observations.longest) < TUNING.shortest:
        return {Structure(): 1}
    plain = {each: p for each, p in autoregressions(longest).items() if each.correlation}
    priors = {Structure(): TUNING.independent}
    priors |= _normalised(plain, 1 - TUNING.independent - TUNING.with_white_noise - TUNING.seasonal)
    # A slow part that is small cannot be seen in a short sequence, and would only widen all.
    shares = [share for share in TUNING.white_shares if (1 - share) * longest > TUNING.visible]
    slow = [each for each in plain if each.correlation > TUNING.slow][::2]
    noisy = {each._replace(white_share=share): 1.0 for each in slow for share in shares}
    priors |= _normalised(noisy, TUNING.with_white_noise)
    usual = [season for season in TUNING.usual_seasons if 2 * season < longest]
    lags = dict.fromkeys(seasons, 2 / longest) | dict.fromkeys(usual, 1.0)
    seasonal = {
        Structure(correlation=rho, season=season, seasonal_correlation=strength): prior * share
        for season, prior in lags.items()
        for strength in TUNING.seasonal_correlations
        for rho, share in TUNING.beside_a_season
    }
    priors |= _normalised(seasonal, TUNING.seasonal)
    if observations.monotone.any():
        increments = dict(TUNING.increments)
        prior = TUNING.cumulated
        priors |= {
            Structure(cumulated=True, correlation=r): prior * p for r, p in increments.items()
        }
    return _normalised(priors)


def combined(of_variance: Priors, of_correlation: Priors, counts: bool) -> Priors:
    """Cumulated counts have uneven increments, so there no shape is favoured.

    In `counts`, a variance that grows with the mean is a sign of chance within the process itself.
    Its effects last, and the fit absorbs most of them, so there slow errors are favoured.
    """

    def prior(variance: Structure, correlation: Structure) -> float:
        if correlation.cumulated:
            return 1 / len(of_variance)
        of_a_process = (
            variance.shape and variance.shape.power and correlation.correlation > TUNING.slow
        )
        return of_variance[variance] * (TUNING.process_odds if counts and of_a_process else 1)

    return {
        c._replace(shape=v.shape, own_scales=v.own_scales): p * prior(v, c)
        for v in of_variance
        for c, p in of_correlation.items()
    }


def with_shocks(observations: Observations, priors: Priors) -> Iterator[tuple[Structure, float]]:
    """Beside those of `priors`. Together they have half of their weight."""
    if observations.moments.max() + 1 < len(observations.moments):
        for structure, prior in priors.items():
            yield from (
                (structure._replace(shock=r), prior / TUNING.shock_odds) for r in TUNING.shocks
            )
