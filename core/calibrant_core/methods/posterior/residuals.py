"""The residuals of a model that is taken as a plane, in units in which their errors are alike."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.methods.posterior.study import Study
from calibrant_core.numerics.shrinkage import Covariance
from calibrant_core.numerics.truncation import UNIFORM_PRECISION
from calibrant_core.targets.noise.observation_model import Nuisance, ObservationModel

_NUDGE = 1e-6


def errors_for_a_plane(study: Study) -> ObservationModel:
    """A deterministic model's targets that state no errors count as `noise: normal`."""
    return study.objective.observation_model(unstated_too=not study.problem.stochastic)


@dataclass(frozen=True)
class Residuals:
    """Of the fitted cells, about the model's raw `mean`. A cell with stated errors has its deviance
    residual, whose variance is 1. Any other has its difference from the data."""

    study: Study
    errors: ObservationModel
    mean: Floats

    @cached_property
    def nuisance(self) -> list[dict[str, float]]:
        compared = self.study.objective.compared(self.mean)
        return [dict(each.estimates) for each in self.errors.profiled(compared)]

    def of(self, compared: Floats) -> Floats:
        objective, errors = self.study.objective, self.errors
        stated = errors.residuals(compared, self.nuisance)
        return np.where(errors.covered, stated, compared - objective.observed)[
            ..., objective.fitted
        ]

    @cached_property
    def at_the_mean(self) -> Floats:
        return np.nan_to_num(self.of(self.study.objective.compared(self.mean)), posinf=0, neginf=0)

    def changes(self, moves: Floats) -> Floats:
        """For rows of changes in the raw values, to first order."""
        objective = self.study.objective
        moves = objective.changes(self.mean, moves)
        if not self.errors:
            return np.asarray(moves[:, objective.fitted])
        nudged = self.of(objective.compared(self.mean) + _NUDGE * moves)
        return np.nan_to_num((nudged - self.at_the_mean) / _NUDGE, posinf=0, neginf=0)

    @cached_property
    def sized(self) -> Mask:
        """The cells whose errors' size is estimated."""
        sized = np.zeros(len(self.mean), bool)
        for noise, cells in self.errors.parts:
            sized[cells] = noise.estimates_its_size
        return np.asarray(sized[self.study.objective.fitted])

    @cached_property
    def variances(self) -> Floats:
        """Of the stated errors and of rounding. A run's own noise comes on top."""
        objective = self.study.objective
        steps = objective.changes(self.mean, self.study.rounding[None])[0]
        return np.asarray((self.errors.covered + steps**2 / UNIFORM_PRECISION)[objective.fitted])

    def rescaled(self, variance: float) -> Nuisance:
        """The `nuisance`, if the `sized` residuals have this variance."""
        sizes = {"sd", "relative_sd"}
        return [
            {k: v * variance**0.5 if k in sizes else v for k, v in each.items()}
            for each in self.nuisance
        ]


@dataclass(frozen=True)
class Weighted:
    """A sum of squares for the search, whose values end with a cell for each prior.

    Without a `covariance` it is for the travel: each difference counts against the data's own size.
    """

    about: Residuals
    raw_observed: Floats
    covariance: Covariance | None = None

    @property
    def linear(self) -> bool:
        return self.covariance is not None

    @cached_property
    def _sizes(self) -> Floats:
        objective = self.about.study.objective
        observed = np.nan_to_num(objective.observed)
        spreads = np.concatenate(
            [np.full(len(observed[p]), observed[p].std()) for _, p in objective.parts]
        )
        sizes = np.hypot(spreads, observed / 2)
        sizes = np.where(self.about.errors.covered, 1, np.where(sizes > 0, sizes, 1))
        return np.asarray(sizes[objective.fitted])

    def residuals(self, simulated: Floats) -> Floats:
        about, rows = self.about, np.atleast_2d(simulated)
        values, priors = np.split(rows, [len(about.mean)], axis=1)
        if self.covariance:
            own = self.covariance.whiten(about.at_the_mean + about.changes(values - about.mean))
        else:
            own = (
                replace(about, mean=values[0]).of(about.study.objective.compared_rows(values))
                / self._sizes
            )
        return np.hstack([own, priors]).reshape(*simulated.shape[:-1], -1)
