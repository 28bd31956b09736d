"""Long moves of a stochastic model, by `auto`'s response surfaces [box1951].

A descent on a few common seeds gets caught in their bumps, and pays for a Jacobian at every step. A
regression on runs with seeds of their own does neither. It is slow only where the moments curve far
more than they vary by chance, and there it says that it has not arrived.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.pipeline import lag_for
from calibrant_core.methods.msm.foresight import a_step_from, foreseeing
from calibrant_core.optimise.criterion import Criterion, Position
from calibrant_core.optimise.stochastic.archive import Archive
from calibrant_core.optimise.stochastic.iterate import Iterate
from calibrant_core.optimise.stochastic.local_search import ResponseSurfaceSearch
from calibrant_core.problem import Problem


@dataclass(frozen=True)
class Tuning:
    precisions: tuple[float, float, float] = (0.7, 0.5, 0.2)
    """In one run's noise, for each `Aim`."""
    most_rounds: int = 25
    """For the travel. A search that suits its model arrives in about ten."""
    many_parameters: int = 13
    """From so many on, one Jacobian by differences costs as much as several rounds. The regression
    then serves, whether or not it has arrived."""
    latest_share: float = 0.4
    """Of its runs, whose centres show how far it still moves."""
    runs_beyond: int = 4
    """With one for each parameter, over the precision squared: the most runs for the rest."""
    lags: int = 6
    """It may take so many times the runs that are under way more, since those teach less."""
    slack: float = 0.01
    """The share of a poor fit's loss that is not worth runs."""


TUNING = Tuning()


def is_large(problem: Problem) -> bool:
    return problem.space.size >= TUNING.many_parameters


class Aim(IntEnum):
    BASIN = 0
    """To tell one minimum from another."""
    ROUGH = 1
    """To measure S for a first time."""
    FINE = 2
    """To measure it for the last."""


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


class RegressionSearch:
    """Its runs and its design region outlast a change of weights."""

    def __init__(self, evaluate: Evaluate, rng: Generator):
        self._problem, self._rng, self._batch = evaluate.problem, rng, evaluate.batch
        self._archive = Archive(evaluate, replications=1)
        self._search: ResponseSurfaceSearch | None = None
        self._centres: list[tuple[int, Floats]] = []
        """Of each round, with the runs so far."""
        self.arrived = False
        """Whether the last descent reached its precision."""

    @property
    def serves(self) -> bool:
        return self.arrived or is_large(self._problem)

    @property
    def iterate(self) -> Iterate | None:
        return self._search.iterate if self._search else None

    @property
    def latest_centres(self) -> Floats:
        first = (1 - TUNING.latest_share) * self._centres[-1][0]
        return np.array([x for runs, x in self._centres if runs >= first])

    def descend(
        self,
        criterion: Criterion,
        x: Floats,
        aim: Aim,
        improved: Callable[[Position], bool | None],
    ) -> Position:
        """Its end, by real runs. `improved` sees each round's centre, and may end it there."""
        archive, before = self._archive, self._search
        archive.evaluate = criterion.estimator.evaluate  # an earlier one may have been in lockstep
        search = ResponseSurfaceSearch(self._problem, archive, x, _Weighted(criterion))
        if before and before.covers(x):
            search.region = replace(before.region, centre=x)
        self._search, self.arrived = search, False
        precision, lag = TUNING.precisions[aim], lag_for(self._batch)
        most = TUNING.most_rounds * 2 * (len(x) + 2) + TUNING.lags * lag
        most += int((len(x) + TUNING.runs_beyond) / precision**2) * (
            1 + 2 * is_large(self._problem)
        )
        while not self.arrived and search.runs < most:
            x = search.x
            search.advance(search.round_size(search.short_moves > 0), self._rng, lag)
            self._centres.append((len(archive.runs), x))
            if archive.stop:
                raise Stop(archive.stop)
            runs = archive.runs.values[(archive.runs.points == x).all(axis=1)]
            if len(runs) and improved(centre := criterion.position(x, runs.mean(axis=0))):
                search.finish()
                return centre
            if (fitted := search.iterate) and search.has_arrived:
                enough = max(precision**2 * fitted.noise_that_matters, TUNING.slack * fitted.loss)
                self.arrived = fitted.expected_regret() <= enough
        x = search.x  # the rounds that are still under way will serve the next descent
        with foreseeing(criterion.estimator, a_step_from(x)):
            end = criterion.at(x[None])[0]
            search.finish()
        return end
