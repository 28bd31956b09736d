"""Long moves of a stochastic model, by `auto`'s response surfaces [box1951].

A descent on a few common seeds gets caught in their bumps, and pays for a Jacobian at every step. A
regression on runs with seeds of their own does neither. It is slow only where the moments curve far
more than they vary by chance, and there it says that it has not arrived.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.overlap import lag_for
from calibrant_core.methods.msm.foresight import a_step_from, foreseeing
from calibrant_core.numerics.gauss_newton import Criterion, Position
from calibrant_core.optimise.stochastic.archive import Archive
from calibrant_core.optimise.stochastic.local_search import ResponseSurfaceSearch

BASIN, ROUGH, FINE = 0.7, 0.5, 0.2
"""Precisions, in one run's noise: to tell a basin, to measure S for a first time, and to measure it
for the last."""
_ROUND, _ARRIVED = 2, 3
"""As in `auto`: a round's runs, times the parameters and 2, and the short moves in a row that
are not luck."""
_MOST_ROUNDS = 25
"""For the travel. A search that suits its model arrives in about ten."""
_SLACK = 0.01
"""The share of a poor fit's loss that is not worth runs."""
_WITHIN_THE_REGION = 2.0
"""In the region's coordinates: as far as its quadratic is meant to hold."""


@dataclass(frozen=True)
class _Weighted:
    criterion: Criterion

    @property
    def linear(self) -> bool:
        return self.criterion.estimator.objective.linear

    @property
    def raw_observed(self) -> Floats:
        return self.criterion.estimator.objective.raw_observed

    def residuals(self, simulated: Floats) -> Floats:
        return self.criterion.residuals(simulated)


class Regression:
    """Its runs and its design region outlast a change of weights."""

    def __init__(self, evaluate: Evaluate, rng: Generator):
        self._problem, self._rng, self._batch = evaluate.problem, rng, evaluate.batch
        self._archive = Archive(evaluate, replications=1)
        self._search: ResponseSurfaceSearch | None = None
        self.arrived = False
        """Whether the last descent reached its precision."""

    @property
    def jacobian_t(self) -> Floats | None:
        """Where the last descent arrived, if it did. It is too noisy for a covariance."""
        iterate = self._search.iterate if self._search and self.arrived else None
        return iterate.unfiltered_jacobian_t if iterate else None

    def descend(
        self,
        criterion: Criterion,
        x: Floats,
        precision: float,
        improved: Callable[[Position], bool | None],
    ) -> Position:
        """Its end, by real runs. `improved` sees each round's centre, and may end it there."""
        archive, before = self._archive, self._search
        search = ResponseSurfaceSearch(self._problem, archive, x, _Weighted(criterion))
        if before and np.linalg.norm(before.region.z(x)) < _WITHIN_THE_REGION:
            search.region = replace(before.region, centre=x)
        self._search, self.arrived = search, False
        least = _ROUND * (len(x) + 2)
        most = (
            _MOST_ROUNDS * least + (len(x) + 4) / precision**2 + 6 * (lag := lag_for(self._batch))
        )
        while not self.arrived and search.runs < most:
            x = search.x
            search.advance(
                max(least, search.runs // 8) if search.short_moves else least, self._rng, lag
            )
            if archive.stop:
                raise Stop(archive.stop)
            runs = archive.values[(archive.xs == x).all(axis=1)]
            if len(runs) and improved(centre := criterion.position(x, runs.mean(axis=0))):
                search.finish()
                return centre
            if (fitted := search.iterate) and search.short_moves >= _ARRIVED:
                enough = max(precision**2 * fitted.noise_that_matters, _SLACK * fitted.loss)
                self.arrived = fitted.expected_regret() <= enough
        x = search.x  # the rounds that are still under way will serve the next descent
        with foreseeing(criterion.estimator, a_step_from(x)):
            end = criterion.at(x[None])[0]
            search.finish()
        return end
