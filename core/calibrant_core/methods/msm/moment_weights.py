"""The weights of simulated moments: a first guess, and the inverse of their covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import listing
from calibrant_core.inference.residual_covariance import ResidualCovariance
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.targets.objective import Objective

_MOST_NOTES = 10
_NAMED_SHARE = 1e-4
"""Of the largest, for a moment to be named as part of a redundant one."""


@dataclass(frozen=True)
class Tuning:
    ill_conditioned: float = 1e-6
    late_ridge: float = 1e-6
    """An eigenvalue of the correlations below which weights would magnify rounding, and the ridge
    that lifts it there."""


TUNING = Tuning()


EARLY_RIDGE = 0.01
"""Of the variances. S from few runs at a poor point has small eigenvalues that are not to be
trusted."""
_REDUNDANT = 1e-11
"""The share of a moment's variance that the others may leave, and still be only rounding."""


def plain_weights(objective: Objective, kind: str, sd: Floats) -> Whitening:
    """`sd` is a rough idea of each moment's noise, for those too near zero to divide by."""
    cells = np.flatnonzero(objective.fitted)
    if kind == "identity":
        return Whitening(cells, np.ones(len(cells)))
    if kind == "user":
        return Whitening(cells, np.sqrt(objective.weights[cells]))
    logged = objective.per_cell(lambda series: series.spec.transform == "log") > 0
    sizes = np.where(logged, 1, np.fmax(np.abs(objective.observed), sd))[cells]
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1
    return Whitening(cells, 1 / np.where(sizes > 1e-9 * typical, sizes, typical))


@dataclass(frozen=True)
class Informative:
    """The moments that each add something to the others, and what was set aside."""

    cells: Ints
    sd: Floats
    correlation: Floats
    constant: list[int]
    redundant: dict[int, list[int]]
    """Each with the moments that it is a combination of."""
    invertible: bool = True
    """Whether the covariance comes from enough rows or clusters. If not, none is redundant."""

    def under(self, noise: ResidualCovariance) -> "Informative":
        """The same moments with another covariance."""
        sd = noise.sd[self.cells]
        return replace(self, sd=sd, correlation=noise.among(self.cells) / sd / sd[:, None])

    @cached_property
    def least_eigenvalue(self) -> float:
        return float(np.linalg.eigvalsh(self.correlation).min(initial=1))

    @property
    def needed_ridge(self) -> float:
        return TUNING.late_ridge if self.least_eigenvalue < TUNING.ill_conditioned else 0

    def weights(self, ridge: float) -> Whitening:
        identity = np.eye(len(self.cells))
        lower = np.linalg.cholesky(self.correlation + ridge * identity)
        return Whitening(self.cells, solve_triangular(lower, identity, lower=True) / self.sd)

    def notes(self, objective: Objective, ridge: float, optimal: bool) -> list[str]:
        labels = objective.labels()
        notes = [
            f"The moment {labels[cell]} is redundant: it varies only as "
            f"{listing(labels[part] for part in parts)} do. It was left out of "
            + "the weights and of " * optimal
            + "the J test."
            for cell, parts in list(self.redundant.items())[:_MOST_NOTES]
        ]
        if self.constant:
            notes.append(
                f"These moments are constant, the same in every sample, so they cannot be weighted "
                f"and were left out: {listing(labels[cell] for cell in self.constant)}. To use "
                "one, give it an `sd`, or `role: constraint`."
            )
        if ridge and self.needed_ridge:
            eigenvector = np.abs(np.linalg.eigh(self.correlation)[1][:, 0])
            close = listing(
                labels[cell] for cell in self.cells[eigenvector > 0.1 * eigenvector.max()]
            )
            notes.append(
                f"These moments are nearly redundant: {close}. A ridge of {ridge:g} times their "
                "variances was added for the weights, and not for the standard errors."
            )
        return notes


def informative(noise: ResidualCovariance, cells: Ints) -> Informative:
    """Judged on the correlations, so that units do not matter. Of equals, the first one stays."""
    sd = noise.sd[cells]
    constant, cells, sd = cells[sd == 0].tolist(), cells[sd > 0], sd[sd > 0]
    correlation = noise.among(cells) / sd / sd[:, None]
    if not noise.can_be_inverted(len(cells)):
        return Informative(cells, sd, correlation, constant, {}, invertible=False)
    lower = np.zeros_like(correlation)
    kept: list[int] = []
    redundant = {}
    for at in range(len(cells)):
        known = lower[: len(kept), : len(kept)]
        row = solve_triangular(known, correlation[kept, at], lower=True, check_finite=False)
        if (rest := 1 - row @ row) > _REDUNDANT * max(1, at):
            lower[len(kept), : len(kept) + 1] = [*row, np.sqrt(rest)]
            kept.append(at)
        else:
            shares = np.abs(solve_triangular(known.T, row))
            redundant[int(cells[at])] = cells[kept][shares > _NAMED_SHARE * shares.max()].tolist()
    return Informative(cells[kept], sd[kept], correlation[np.ix_(kept, kept)], constant, redundant)
