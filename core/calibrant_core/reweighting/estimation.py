"""Estimates under a set of weights, with their design-based standard errors."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Ints
from calibrant_core.keys.parts import Key
from calibrant_core.reweighting.inputs.sample import Sample
from calibrant_core.reweighting.linearisation import influence, is_smooth, terms_of
from calibrant_core.reweighting.newton import Solver
from calibrant_core.reweighting.system import System
from calibrant_core.targets.moments.moment import Moment, Units

_FAILED_REPLICATES = 0.05
"""Past this share, those that are left would understate the spread."""
_ROUNDING = 1e-9
"""A standard error below this share of the sum behind it is that of a total that was met
exactly."""
_TRACE = 1e-6
"""The weight that a unit keeps in a replicate that did not draw it, so that its category's total
can be met."""


@dataclass(frozen=True)
class Estimand:
    """One expression, over the rows of one group that have its values."""

    moment: Moment
    key: Key | None
    """None for the whole sample."""
    rows: Ints
    columns: Mapping[str, Any]

    def under(self, weights: Floats) -> Floats:
        """A value for each row of `weights`, which has a column for each of the sample's rows."""
        if not len(self.rows):
            return np.full(len(weights), np.nan)
        own = {name: column[None] for name, column in self.columns.items()}
        units = Units(own, weights[:, self.rows], np.ones((1, len(self.rows)), bool))
        return self.moment.values(units)[0]

    def supports(self, weights: Floats) -> list[Ints]:
        """The group's rows, and those that each condition in the expression leaves of them."""
        if not len(self.rows):
            return []
        masks = self.moment.supports(self.columns, own := weights[self.rows])
        if is_smooth(self.moment):  # a condition may be a factor, as in total(y * (x > 0))
            masks.append(np.any(terms_of(self.moment.expression, self.columns, own), axis=0))
        return [self.rows, *(self.rows[mask] for mask in masks if not mask.all())]


class Estimator:
    """`system` has the totals that the weights were made to meet, if any."""

    def __init__(self, sample: Sample, weights: Floats, system: System | None = None):
        self._sample, self._weights = sample, weights
        self._row_weights = sample.per_row(weights)
        self._system = system
        if system is not None:
            self._solve = Solver(system.starting_gram + np.diag(system.slack(2)))

    def _linearised(self, estimand: Estimand) -> float:
        """Of the residuals from a regression on the totals' columns, under the first weights."""
        sample, system, scores = self._sample, self._system, np.zeros(self._sample.size)
        own = self._row_weights[estimand.rows]
        scores[estimand.rows] = influence(estimand.moment.expression, estimand.columns, own)
        scores, from_the_totals = sample.by_unit(scores) / sample.members, 0.0
        gross = np.abs(self._weights) @ np.abs(scores)
        if not np.isfinite(gross):
            return np.nan
        if system is not None:
            coefficients = self._solve(system.totals(system.start * scores))
            scores = scores - system.x @ coefficients
            from_the_totals = float(coefficients**2 @ system.sd**2)
        se = float(np.sqrt(sample.design.variance(self._weights * scores) + from_the_totals))
        return se if se > _ROUNDING * gross else 0.0

    def _recalibrated(self, system: System, factors: Floats, wanted: Floats) -> Floats:
        """One linear step, which cannot fail. A category that was not drawn keeps its total."""
        held = np.maximum(factors, _TRACE)
        weights, start = self._weights * held, system.start * held * (self._weights != 0)
        solve = Solver(system.gram(start) + np.diag(system.slack(2)))
        weights += start * (system.x @ solve(wanted - system.totals(weights)))
        absent = (factors == 0) & (np.abs(weights) < _TRACE**0.5 * np.abs(self._weights))
        # Weights of both signs can all but cancel in a small group.
        return np.where(absent, 0, np.maximum(weights, np.minimum(self._weights * held, 0)))

    def _replicate_weights(
        self, count: int, rng: Generator, checkpoint: Callable[[], None]
    ) -> Iterator[Floats]:
        system = self._system
        met = np.zeros(0) if system is None else system.totals(self._weights)
        for factors in self._sample.design.factors(count, rng):
            weights = self._weights * factors
            for at, own in enumerate(factors):
                checkpoint()
                if system is not None:
                    wanted = met + system.sd * rng.normal(size=len(met))
                    weights[at] = self._recalibrated(system, own, wanted)
            yield (weights / self._sample.members)[:, self._sample.unit]

    def estimate(
        self,
        estimands: Sequence[Estimand],
        replicates: int,
        rng: Generator,
        checkpoint: Callable[[], None],
    ) -> tuple[Floats, Floats]:
        """Values and standard errors, NaN where there is none."""
        values = np.array([each.under(self._row_weights[None])[0] for each in estimands])
        errors, rough = np.full(len(values), np.nan), []
        for at in np.flatnonzero(np.isfinite(values)).tolist():
            checkpoint()
            if is_smooth(estimands[at].moment):
                errors[at] = self._linearised(estimands[at])
            else:
                rough.append(at)
        found: list[Floats] = []
        for weights in self._replicate_weights(replicates, rng, checkpoint) if rough else ():
            found.append(table := np.empty((len(rough), len(weights))))
            for place, at in enumerate(rough):
                checkpoint()
                table[place] = estimands[at].under(weights)
        if found:
            table = np.nan_to_num(np.hstack(found), nan=np.nan, posinf=np.nan, neginf=np.nan)
            with warnings.catch_warnings(action="ignore"):
                spread = np.nanstd(table, axis=1, ddof=1)
            errors[rough] = np.where(
                np.isnan(table).mean(axis=1) <= _FAILED_REPLICATES, spread, np.nan
            )
        return values, errors
