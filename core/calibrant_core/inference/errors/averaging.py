"""Intervals that allow for every error structure that the residuals cannot rule out.

Testing the residuals and then trusting the textbook cannot work: the fit absorbs the slow part of
the errors, so a test has least power where the formula is worst. So each covariance Σ is weighted
by its prior and its restricted likelihood [harville1974], with the scale integrated out:

    |Σ|^(−1/2) |J'Σ⁻¹J|^(−1/2) q^(−(n − k)/2),

where q is the generalised residual sum of squares. Under Σ, the error of an estimate that moves by
−R g is Student's t with the covariance R Σ R' q / (n − k). An interval is a quantile of the
mixture.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.inference.errors.filters import Filter, Scale
from calibrant_core.inference.errors.structures import (
    Observations,
    Priors,
    Structure,
    combined,
    correlations,
    variances,
    with_shocks,
)


@dataclass(frozen=True)
class Tuning:
    negligible: float = 2e-4
    """A structure with less than this share of the weight moves no 95% quantile."""
    screened_cells: int = 4000
    blocks: int = 4
    finalists: int = 24
    """Longer data are screened on so many cells, in blocks, and only the finalists see them all."""
    longest_season: int = 400
    """In steps."""
    fewest_seasons: int = 3
    """A lag is looked at if the series holds so many."""
    log_scale_sd: float = 1.5
    """Of the prior of each series' own scale."""
    scouting: int = 3
    """One correlation in so many is tried with every shape of the variance."""


TUNING = Tuning()
_HALVINGS = 40
"""Of a bracket, which leave a trillionth of it."""


class Component(NamedTuple):
    structure: Structure
    weight: float
    variance: float
    """q / (n − k): that of a whitened error."""
    dof: float
    filters: list[Filter]
    scales: Floats
    """Each series' factor on its sd, by the numbers of `sizeable_series`."""


@dataclass
class Residuals:
    observations: Observations
    values: Floats
    """A row for each cell: a basis of the Jacobian's columns, and then the residual."""
    _known: dict[Structure, Component] = field(default_factory=dict)

    def _whitened(self, filters: list[Filter]) -> Floats:
        values = self.values
        for each in filters:
            values = each.whiten(values)
        return values

    def judged(self, structure: Structure) -> Component:
        """Its `weight` is the log of its restricted likelihood."""
        if structure in self._known:
            return self._known[structure]
        filters, (cells, columns) = self.observations.filters(structure), self.values.shape
        spare, dof, occam, scales = cells - columns + 1, math.inf, 0.0, np.ones(1)
        values = self._whitened(filters)
        if structure.own_scales:
            series = self.observations.sizeable_series
            basis = np.linalg.qr(values)[0]
            counts = np.bincount(series, 1 - (basis[:, :-1] ** 2).sum(axis=1)).clip(1e-9)
            scales = np.sqrt(np.bincount(series, basis[:, -1] ** 2) / counts * spare).clip(1e-12)
            counts = counts[np.unique(series)].clip(1)
            # Laplace's approximation, for each further scale with a normal prior on its log.
            dof, occam = (
                counts.min(),
                -np.log(TUNING.log_scale_sd * np.sqrt(2 * np.sort(counts)[:-1])).sum(),
            )
            values = self._whitened(filters := [Scale(scales[series]), *filters])
        diagonal = np.abs(np.diag(np.linalg.qr(values, mode="r"))).clip(1e-150)
        likelihood = -np.log(diagonal[:-1]).sum() - spare * math.log(diagonal[-1]) + occam
        likelihood -= sum(each.log_determinant for each in filters)
        variance = diagonal[-1] ** 2 / spare
        found = Component(structure, likelihood, variance, min(dof, spare), filters, scales)
        if cells <= TUNING.screened_cells:
            self._known[structure] = found
        return found

    def posterior(self, priors: Priors) -> Priors:
        """The most likely first."""
        logs = {s: self.judged(s).weight + math.log(prior) for s, prior in priors.items()}
        weights = special.softmax(np.nan_to_num(list(logs.values()), nan=-np.inf))
        ranked = sorted(zip(logs, weights.tolist(), strict=True), key=lambda pair: -pair[1])
        return {structure: weight for structure, weight in ranked if weight > TUNING.negligible}

    def mixture(self, priors: Priors) -> list[Component]:
        weights = self.posterior(priors)
        total = sum(weights.values())
        return [self.judged(s)._replace(weight=weight / total) for s, weight in weights.items()]

    def seasons(self) -> list[int]:
        """The two lags at which the residuals' own changes are most alike."""
        changes = np.diff(self.values[:, -1] / self.observations.implied_sd)
        changes[np.isinf(self.observations.gaps[1:])] = 0
        lags = range(
            2, min(self.observations.longest // TUNING.fewest_seasons, TUNING.longest_season)
        )
        return sorted(lags, key=lambda lag: -changes[lag:] @ changes[:-lag])[:2]


def averaged(residuals: Residuals, any_variance: bool) -> list[Component]:
    """Over all the structures, or only those with the variance that is implied."""
    whole, cells = residuals, len(residuals.values)
    if cells > TUNING.screened_cells:
        size = TUNING.screened_cells // TUNING.blocks
        starts = np.linspace(0, cells - size, TUNING.blocks).astype(int)
        chosen = (starts[:, None] + np.arange(size)).ravel()
        residuals = Residuals(whole.observations.only(chosen), whole.values[chosen])
    observations = residuals.observations
    of_variance = variances(observations) if any_variance else {Structure(): 1.0}
    of_correlation = correlations(whole.observations, residuals.seasons())
    counts = bool(observations.counted.all())
    priors = combined(of_variance, of_correlation, counts)
    # A few correlations show which shapes are worth trying with all the others.
    plain = [s for s in of_correlation if not (s.white_share or s.season or s.correlation < 0)]
    scouts = combined(
        of_variance,
        {s: 1.0 for at, s in enumerate(plain) if s.cumulated or at % TUNING.scouting == 0},
        counts,
    )
    shapes = {structure.of_the_variance for structure in residuals.posterior(scouts)}
    priors = {
        s: p for s, p in priors.items() if s.of_the_variance in shapes or s[1:] == Structure()[1:]
    }
    leaders = {s: priors[s] for s in list(residuals.posterior(priors))[: TUNING.finalists]}
    priors |= with_shocks(observations, leaders)
    if residuals is not whole:
        priors = {s: priors[s] for s in list(residuals.posterior(priors))[: TUNING.finalists]}
    return whole.mixture(priors)


def covariances(mixture: list[Component], response: Floats) -> Floats:
    """For each component, R Σ R' at a variance of 1. `response` has a row for each cell."""
    found = []
    for component in mixture:
        values = response
        for each in component.filters:
            values = each.transposed(values)
        found.append(values.T @ values)
    return np.array(found)


def half_widths(weights: Floats, sds: Floats, dofs: Floats) -> Floats:
    """Of the central 95% of mixtures of Student's t. `sds` has a row for each component."""
    sds, dofs = sds.clip(1e-300), dofs[:, None].clip(max=1e9)
    each = np.log(sds * special.stdtrit(dofs, 0.975))
    low, high = each.min(axis=0), each.max(axis=0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = weights @ special.stdtr(dofs, np.exp(middle - np.log(sds))) > 0.975
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.asarray(np.exp(high))
