"""The covariance of the gaps between simulated and observed values, were the model right."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special
from scipy.linalg import lapack

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.targets.moments.observed import MicroData
from calibrant_core.targets.objective import Objective

_SINGULAR, _PANEL = 1e-5, 64
_NUMBERS_A_BLOCK, _FEWEST_KEPT = 4_000_000, 1000
"""A block of a sample's deviations is kept for drawing from, and at least so many of them."""


@dataclass(frozen=True)
class Tuning:
    same_order: float = 1.5
    """A stated sd up to this many times the model's own spread is taken to be that same noise."""
    spare_dof: int = 5
    """Beyond the number of values, for their covariance to be of full rank and of some use."""
    runs_an_outlier: int = 100
    """At most one run in so many is left out."""
    outlier_level: float = 1e-6
    """An outlier is twice as far out as this quantile of the normal, in squares."""


TUNING = Tuning()


@dataclass(frozen=True)
class ResidualCovariance:
    """diag(own²) + shared' shared, a form that also suits a million targets."""

    own: Floats
    shared: Floats
    dof: float = math.inf
    """How many observations it was estimated from, less one."""
    samples: tuple[tuple[Floats, Floats | float], ...] = ()
    """Independent sets of whole deviations, which keep the shape of their distribution. Each has
    its factors, so that none is copied."""
    normal: tuple[Floats, ...] = ()
    """The parts of `shared` that come from no sample."""
    chains: tuple[tuple[Floats, Callable[[Floats], Floats]], ...] = ()
    """Parts of the `own` errors that are correlated: their sd, and a function that multiplies rows
    by a factor of their correlation matrix."""

    @classmethod
    def independent(cls, sd: Floats, dof: float = math.inf) -> "ResidualCovariance":
        return cls(sd, np.empty((0, len(sd))), dof)

    @classmethod
    def sampled(cls, deviations: Floats, dof: float) -> "ResidualCovariance":
        rows, cells = deviations.shape
        shared = _triangle(deviations) if rows > cells else deviations
        kept = deviations[: max(_NUMBERS_A_BLOCK // cells, _FEWEST_KEPT)].copy()
        return cls(np.zeros(cells), shared / math.sqrt(max(rows - 1, 1)), dof, ((kept, 1),))

    @classmethod
    def of_a_root(cls, root: Floats) -> "ResidualCovariance":
        return cls(np.zeros(root.shape[1]), root, normal=(root,))

    def can_be_inverted(self, cells: int) -> bool:
        return self.dof >= cells + TUNING.spare_dof

    def plus_a_little(self, other: "ResidualCovariance") -> "ResidualCovariance":
        """A small part that is known poorly costs few degrees of freedom [satterthwaite1946]."""
        both = self + other
        varying = both.sd > 0
        shares = (other.sd[varying] / both.sd[varying]) ** 2
        inverse = ((1 - shares) ** 2 / self.dof + shares**2 / other.dof).sum()
        dof = len(shares) / inverse if inverse else math.inf
        return replace(both, dof=min(dof, self.dof))

    def __add__(self, other: "ResidualCovariance") -> "ResidualCovariance":
        return ResidualCovariance(
            np.hypot(self.own, other.own),
            np.vstack([self.shared, other.shared]),
            min(self.dof, other.dof),
            self.samples + other.samples,
            self.normal + other.normal,
            self.chains + other.chains,
        )

    def only(self, cells: Mask) -> "ResidualCovariance":
        return self.scaled(cells.astype(float))

    def scaled(self, factors: Floats | float) -> "ResidualCovariance":
        samples = tuple((sample, own * factors) for sample, own in self.samples)
        chains = tuple((sd * factors, correlated) for sd, correlated in self.chains)
        normal = tuple(root * factors for root in self.normal)
        return ResidualCovariance(
            self.own * factors, self.shared * factors, self.dof, samples, normal, chains
        )

    @property
    def sd(self) -> Floats:
        return np.asarray(np.sqrt(self.own**2 + (self.shared**2).sum(axis=0)))

    def among(self, cells: Ints) -> Floats:
        return np.diag(self.own[cells] ** 2) + self.shared[:, cells].T @ self.shared[:, cells]

    def through(self, rows: Floats) -> Floats:
        """The covariance of `rows @ gaps`."""
        independent = self.own**2 - sum(sd**2 for sd, _ in self.chains)
        factors = [rows * np.sqrt(np.maximum(independent, 0)), rows @ self.shared.T]
        factors += [correlated(rows * sd) for sd, correlated in self.chains]
        return np.asarray(sum(factor @ factor.T for factor in factors))

    def at_least(self, sd: Floats) -> "ResidualCovariance":
        """No cell is taken to be surer than its `sd` says.

        An sd near the model's own spread describes the same noise, and keeps its correlations.
        What lies far beyond it has another source, such as an error of measurement.
        """
        wanted, present = np.nan_to_num(sd), self.sd
        factors = np.clip(wanted / np.where(present > 0, present, np.inf), 1, TUNING.same_order)
        rest = np.sqrt(np.maximum(wanted**2 - (factors * present) ** 2, 0))
        return self.scaled(factors) + ResidualCovariance.independent(rest)

    def draw(self, count: int, rng: Generator) -> Floats:
        draws = rng.normal(size=(count, len(self.own))) * self.own
        for sample, factors in self.samples:
            draws += factors * sample[rng.choice(len(sample), count, replace=count > len(sample))]
        for root in self.normal:
            draws += rng.normal(size=(count, len(root))) @ root
        return draws


def _blocks(rows: Floats) -> list[Floats]:
    return np.array_split(rows, 1 + rows.size // _NUMBERS_A_BLOCK)


def _triangle(rows: Floats) -> Floats:
    """Fewer rows with the same products, without a copy of them all."""
    triangle = np.zeros((rows.shape[1],) * 2, order="F")
    for block in _blocks(rows):
        width = min(len(triangle), _PANEL)
        triangle = lapack.dtpqrt(0, width, triangle, block, overwrite_a=True)[0]
    return np.asarray(triangle)


def between_seeds(objective: Objective, runs: Floats) -> ResidualCovariance:
    """That of one run. A row of `runs` for each seed."""
    mean = runs.mean(axis=0)
    deviations = objective.changes(mean, runs - mean)
    for block in _blocks(deviations):
        np.nan_to_num(block, False, posinf=0, neginf=0)
    deviations[:, np.ptp(runs, axis=0) <= 1e-13 * np.abs(mean)] = 0  # which is rounding
    return ResidualCovariance.sampled(deviations, len(runs) - 1)


def samples_of(objective: Objective) -> Floats:
    """For each cell, a number for the micro data behind it, or -1."""
    return objective.per_cell(lambda series: series.micro.identity if series.micro else -1)


def states_errors(objective: Objective) -> Mask:
    """The cells that have an `sd` or rows."""
    return np.asarray(~np.isnan(objective.sd) | (samples_of(objective) >= 0))


def of_data(
    objective: Objective, one_run: ResidualCovariance, ratios: Floats
) -> ResidualCovariance:
    """The data vary as a run of their own size does. Separate files are separate samples."""
    sources = samples_of(objective)
    factors = np.sqrt(ratios) * ~objective.restrictions
    noise = ResidualCovariance.independent(np.zeros(len(ratios)))
    for source in np.unique(sources[~objective.restrictions]):
        noise += one_run.scaled(factors * (sources == source))
    return noise.at_least(np.where(objective.restrictions, 0, objective.sd))


def laid_out(objective: Objective, cells: Mask, of: Callable[[MicroData], Floats]) -> Floats:
    """Deviations of micro data's moments, as rows over all the targets. Other cells have 0."""
    deviations = np.zeros((0, len(cells)))
    for series, part in objective.parts:
        if (micro := series.micro) and cells[part].any():
            own = of(micro)[:, :, series.moment_column]
            if len(own) > len(deviations):
                deviations = np.pad(deviations, ((0, len(own) - len(deviations)), (0, 0)))
            deviations[: len(own), part] = own * cells[part]
    return objective.changes(objective.raw_observed, deviations)


def from_micro_data(
    objective: Objective, cells: Mask, of: Callable[[MicroData], Floats] = lambda m: m.deviations
) -> ResidualCovariance:
    """A bootstrap of the observed rows, for those of the `cells` that have some."""
    if not len(deviations := laid_out(objective, cells, of)):
        return ResidualCovariance.independent(np.zeros(len(cells)))
    used = (s.micro for s, part in objective.parts if s.micro and cells[part].any())
    dof = min(len(deviations) - 1, *(micro.resampler.degrees_of_freedom for micro in used))
    return ResidualCovariance.sampled(deviations, dof)


def stated(objective: Objective, cells: Mask) -> ResidualCovariance:
    """What the data themselves say: a bootstrap of their rows, brought to any stated `sd`."""
    sd, rows = np.where(cells, objective.sd, 0), from_micro_data(objective, cells)
    least = np.abs(laid_out(objective, cells, lambda micro: micro.least_sd[None])).sum(axis=0)
    return rows.scaled(np.fmin(sd / (rows.sd + 1e-300), 1)).at_least(
        np.where(np.isnan(sd), least, sd)
    )


def with_fixed_draws(
    objective: Objective, data: ResidualCovariance, sizes: Floats
) -> ResidualCovariance:
    """A model that ignores its seed may have drawn its rows once. They then err as the data's do,
    at their own number. `sizes` are those numbers over the data's, and infinite for no draws."""
    if not (drawn := np.isfinite(sizes) & ~objective.restrictions).any():
        return data
    has_rows = samples_of(objective) >= 0
    rows = from_micro_data(objective, drawn & has_rows, lambda micro: micro.unstratified)
    return data.plus_a_little((rows + data.only(~has_rows)).scaled(sizes**-0.5))


def of_restrictions(objective: Objective, sampling_sd: Floats) -> ResidualCovariance:
    """A benchmark's own error, and that of the sample through which the model estimates it."""
    sampling = ResidualCovariance.independent(np.where(objective.restrictions, sampling_sd, 0))
    return replace(stated(objective, objective.restrictions) + sampling, dof=math.inf)


def outliers(runs: Floats, cells: Mask) -> Mask:
    """Runs, one in a hundred at most, that lie far outside the cloud of the others in these cells.

    A single one can multiply a variance, and the weights would then change with every step.
    """
    found = np.zeros(len(runs), bool)

    def deviations(kept: Ints) -> Iterator[Floats]:
        mean = runs.mean(axis=0, where=~found[:, None])[cells]
        blocks = np.array_split(kept, len(_blocks(runs)))
        return (runs[np.ix_(rows, cells)] - mean for rows in blocks)

    while found.sum() < len(runs) // TUNING.runs_an_outlier:
        kept = np.flatnonzero(~found)
        products = np.asarray(sum(block.T @ block for block in deviations(kept)))
        sizes = np.sqrt(np.diag(products)) + 1e-150
        variances, axes = np.linalg.eigh(products / sizes / sizes[:, None])
        real = variances > _SINGULAR**2 * variances[-1]
        whiten = axes[:, real] / np.sqrt(variances[real]) / sizes[:, None]
        squares = [((block @ whiten) ** 2).sum(axis=1) for block in deviations(kept)]
        distances = np.concatenate(squares) * len(kept)
        if not real.any() or distances.max() < 2 * special.chdtri(real.sum(), TUNING.outlier_level):
            break
        found[kept[np.argmax(distances)]] = True
    return found
