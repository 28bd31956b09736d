"""Where a new observation would fall: the model's own spread, and the error of observing it.

With F(y | m) the distribution of an observation about a value m of the model, a band's ends are the
2.5% and 97.5% points of the mixture E F(y | m), over the spread of m. Fits, posteriors, holdouts
and predictions all get theirs here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats, Ints
from calibrant_core.inference.bands.spreads import ENDS, Cells, Spread
from calibrant_core.inference.sandwich import Z95
from calibrant_core.spec.noise import COUNTS, DEFAULTS, ESTIMATE
from calibrant_core.targets.noise.families import FAMILIES
from calibrant_core.targets.noise.observation_model import Nuisance, ObservationModel
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.series import Series
from calibrant_core.targets.transforms import LOG, Transform, transform_of


@dataclass(frozen=True)
class Tuning:
    negligible: float = 0.2
    """Where the spread or the error is below this share of the other, their squares are just added.
    The lesser then moves an end by 2%, so its shape does not matter."""
    tolerance: float = 1e-3
    """Of an end, as a normal score."""
    knots: int = 16
    """The means at which an error's size is tabulated."""


TUNING = Tuning()


_NODES = Z95 * np.arange(-22, 23) / 10
"""The scores at which a spread is integrated. They include the ends, for an error of no size."""
_WEIGHTS = special.softmax(-(_NODES**2) / 2)
_CELLS_AT_ONCE = 20_000
_SIGNS = np.array([[-1], [1]])


@dataclass(frozen=True)
class ObservationError:
    """How far 95% of one output's observations lie from the model. A result keeps it for
    `predict`."""

    output: str
    transform: tuple[float, float, float] = Transform()
    shares: bool = False
    combined: bool = False
    """Its observations are sums, means or moments of the model's rows, and not single rows."""
    least: float | None = None
    """The smallest observation, if none is negative."""
    weight: float = 1
    """The one for which what follows holds."""
    means: list[float] = field(default_factory=list)
    half_widths: list[float] = field(default_factory=list)
    """At each of the `means`, on the transformed scale. For a noise that is not stated."""
    noise: str | None = None
    options: dict[str, float] = field(default_factory=dict)
    inflation: float = 1
    """Of a stated noise's half-widths, since its options are only estimates."""
    includes_runs: bool = False
    """Whether it holds a stochastic model's own noise too, as a fit's `sd` does, and a size that
    was estimated from a fit's residuals."""

    @classmethod
    def of(cls, series: Series, **fields: Any) -> "ObservationError":
        spec, least = series.spec, float(series.observed.min())
        return cls(
            series.output,
            transform_of(spec.transform),
            spec.share is not None,
            bool(spec.aggregate or spec.moments),
            None if least < 0 else 0 if spec.share is not None else least,
            float(np.median(series.weights[series.weights > 0])) if series.weights.any() else 1,
            **fields,
        )

    def suits(self, series: Series) -> bool:
        own = (series.output, transform_of(series.spec.transform), series.spec.share is not None)
        return own == (self.output, tuple(self.transform), self.shares)

    def _tabulated(self, means: Floats) -> Floats:
        """Beyond the largest mean that was fitted, it goes on growing as it did."""
        if not self.means:
            return np.zeros(means.shape)
        run = self.means[-1] - self.means[len(self.means) // 2]
        rise = max(self.half_widths[-1] - self.half_widths[len(self.means) // 2], 0)
        beyond = np.maximum(means - self.means[-1], 0) * (rise / run if run else 0)
        return np.asarray(np.interp(means, self.means, self.half_widths) + beyond)

    def band(
        self,
        of_the_mean: Spread,
        of_a_run: Spread,
        series: Series | None = None,
        cells: Cells = slice(None),
        sd: Floats | None = None,
    ) -> Floats:
        """The low ends and the high ends. They and the spreads are before any transform.

        For `cells` of a `series`, their own weights and options count; or their `sd`, if given.
        """
        scatter = self._scatter(series, cells, sd)
        if self.includes_runs and of_a_run is not of_the_mean:
            observed, run = scatter.band(of_the_mean), of_a_run.at(ENDS)
            ends = np.array([np.fmin(observed[0], run[0]), np.fmax(observed[1], run[1])])
        else:
            ends = scatter.band(of_a_run)
        ends[1] = np.minimum(ends[1], scatter.options.get("trials", np.inf))
        if self.least is None or (series is not None and series.observed.min() < 0):
            return ends
        # A count may well be 0, and a forecast may lie below all that was seen.
        lowest = of_a_run.at(ENDS[:1])[0]
        least = np.where(lowest > 0, np.minimum(lowest, self.least), self.least)
        return kept_positive(ends, of_the_mean.means, 0 if scatter.noise in COUNTS else least)

    def _scatter(self, series: Series | None, cells: Cells, sd: Floats | None) -> "_Scatter":
        transform, noise, options = (
            Transform(*self.transform),
            self.noise,
            dict[str, Any](self.options),
        )
        factors: Any = 1.0
        if series is not None:
            if series.spec.loss_weight is not None:
                factors = np.sqrt(self.weight / np.maximum(series.weights[cells], 1e-300))
            if series.spec.noise:
                noise, given, sd = series.spec.noise.name, series.noise_options.items(), None
                options |= {k: v[cells] if np.ndim(v) else v for k, v in given if v is not ESTIMATE}
        if sd is not None:
            return _Scatter("normal", transform, {"sd": sd})
        if not noise:
            return _Scatter("normal", transform, {"sd": factors / Z95}, self._tabulated)
        options = DEFAULTS[noise] | options
        sizes = options.keys() & {"sd", "relative_sd"}
        return _Scatter(
            noise, transform, options | {k: options[k] * factors * self.inflation for k in sizes}
        )


@dataclass(frozen=True)
class _Scatter:
    """Of the observations of some cells about the model's value, on the scale of `transform`."""

    noise: str
    transform: Transform
    options: dict[str, Any]
    """Each is a number, or has one for each cell."""
    size_at: Any = None
    """A factor on the `sd`, as a function of the model's value."""

    def _options_at(self, values: Floats, cells: Cells) -> dict[str, Any]:
        options = {
            key: each[cells] if np.ndim(each) else each for key, each in self.options.items()
        }
        return options | ({"sd": options["sd"] * self.size_at(values)} if self.size_at else {})

    @property
    def _scale(self) -> Transform:
        """On which it is most nearly normal."""
        return LOG if self.noise == "lognormal" else self.transform

    def band(self, spread: Spread) -> Floats:
        scale, means, family = self._scale, spread.means, FAMILIES[self.noise]
        with np.errstate(all="ignore"):
            centres, options = scale(means), self._options_at(means, slice(None))
            alone = np.array(
                [family.quantile(p, self.transform(means), options) for p in special.ndtr(ENDS)]
            )
            alone = LOG(alone) if self.noise == "lognormal" else alone
            of_the_error = np.maximum(_SIGNS * (alone - centres), 0)
            ends = spread.at(ENDS)
            of_the_model = np.abs(scale(ends) - centres)
            linearised = np.abs((ends - means) * scale.derivative(means))
            of_the_model = np.where(np.isfinite(of_the_model), of_the_model, linearised)
            reaches = np.hypot(of_the_model, of_the_error)
            lesser = np.minimum(of_the_model, of_the_error)
            mixed = np.flatnonzero((lesser > TUNING.negligible * reaches).any(axis=0))
            ends = centres + _SIGNS * reaches
            for first in range(0, len(mixed), _CELLS_AT_ONCE):
                cells = mixed[first : first + _CELLS_AT_ONCE]
                ends[:, cells] = self._of_the_mixture(spread[cells], cells, ends[:, cells])
            return scale.inverse(ends)

    def _of_the_mixture(self, spread: Spread, cells: Ints, guesses: Floats) -> Floats:
        """The ends on its `_scale`. A guess stays where there is no root near it."""
        from scipy.optimize.elementwise import find_root  # slow to load

        family, values = FAMILIES[self.noise], spread.at(_NODES)
        means = self.transform(values)

        def excess(ends: Floats, columns: Ints, scores: Floats) -> Floats:
            columns = columns.astype(np.intp)
            observed = np.exp(ends) if self.noise == "lognormal" else ends
            options = self._options_at(values[:, columns], cells[columns])
            chances = family.cdf(observed, means[:, columns], options)
            # A value that is too low for a log lies below everything.
            chance = np.tensordot(_WEIGHTS, np.where(np.isnan(chances), 1, chances), 1)
            return np.asarray(special.ndtri(chance).clip(-2 * Z95, 2 * Z95) - scores)

        width = np.ptp(guesses, axis=0)
        found = find_root(
            excess,
            (guesses - width, guesses + width),
            args=(np.arange(len(cells)), ENDS[:, None]),
            tolerances={"fatol": TUNING.tolerance, "xrtol": 1e-9},
        )
        ends = np.ceil(found.x) if self.noise in COUNTS else found.x
        return np.where(found.success, ends, guesses)


def kept_positive(ends: Floats, means: Floats, least: float | Floats | None) -> Floats:
    """A quantity that was never seen below 0 gets no band below it, unless the model goes there.

    A normal error may reach so far. The band then begins at half of the `least` or of the mean.
    """
    if least is None:
        return ends
    floors = np.where(means >= 0, np.minimum(means, least) / 2, -np.inf)
    return np.array([np.where(ends[0] > 0, ends[0], np.maximum(ends[0], floors)), ends[1]])


def stated_errors(
    objective: Objective, errors: ObservationModel, nuisance: Nuisance
) -> dict[int, ObservationError]:
    """By the number of the series."""
    numbers, found = {id(series): at for at, series in enumerate(objective.series)}, {}
    for (noise, _), estimates in zip(errors.parts, nuisance, strict=True):
        typical = {key: float(np.median(each)) for key, each in noise.options(estimates).items()}
        found[numbers[id(noise.series)]] = ObservationError.of(
            noise.series, noise=noise.name, options=typical
        )
    return found


def knots(means: Floats) -> Ints:
    """Some cells, spread over the means by value and by rank, the lowest first."""
    order = np.argsort(means, kind="stable")
    by_value = np.searchsorted(
        means[order], np.linspace(means.min(), means.max(), TUNING.knots // 2)
    )
    by_rank = np.linspace(0, len(means) - 1, TUNING.knots // 2).round().astype(int)
    return np.asarray(order[np.unique([*by_value.clip(max=len(means) - 1), *by_rank])])


def tabulated(
    series: Series, means: Floats, half_widths: Floats, cells: Ints, **fields: Any
) -> ObservationError:
    """From the `knots` among the series' cells, with the mean and the half-width of each."""
    if series.spec.loss_weight is not None:
        half_widths = half_widths * np.sqrt(
            series.weights[cells] / ObservationError.of(series).weight
        )
    return ObservationError.of(
        series, means=means.tolist(), half_widths=half_widths.tolist(), **fields
    )


def error_of(series: Series, errors: Sequence[ObservationError]) -> ObservationError | None:
    """That of a fitted series with the same output, on the same scale."""
    alike = [each for each in errors if each.suits(series)]
    combined = ObservationError.of(series).combined
    return next((each for each in alike if each.combined == combined), None)
