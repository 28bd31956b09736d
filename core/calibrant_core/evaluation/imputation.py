"""Numbers for the undefined values of runs that each have a point of their own.

Such a run has no replications to be averaged with. So it takes each value that it lacks from a run
nearby that has it, moved to its own point along a regression on those runs: the local residual
draws of [schenker1996]. That keeps the value's mean, slopes and spread among the runs that have it.

Where hardly any run nearby has a value, the run fails. So no point gains by losing a target.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    neighbours: PerParameter = PerParameter(3, 60)
    """Enough for a regression, and to find a value that one run in ten has."""
    fewest_donors: int = 4
    """Copies of fewer would pass for a model with no noise, and a search would close in on it."""
    remembered: int = 4
    """Times the neighbours: the earlier runs among which those are sought."""
    ridge: float = 0.5
    """In runs. It matters only while there are fewer donors than parameters."""


TUNING = Tuning()


class Donors:
    """It remembers nothing until some run has a gap."""

    def __init__(self) -> None:
        self._runs: RunTable | None = None
        self._rng = np.random.default_rng(0)

    def completed(self, table: RunTable, worked: Mask) -> RunTable:
        gappy = np.flatnonzero(worked & np.isnan(table.values).any(axis=1))
        if self._runs is None and not len(gappy):
            return table
        count = TUNING.neighbours(table.points.shape[1])
        new = table[worked]
        pool = new if self._runs is None else self._runs + new
        self._runs = pool[-TUNING.remembered * count :]
        if not len(gappy):
            return table
        values, scales = table.values.copy(), table.points.std(axis=0) + 1e-12
        for at in gappy:
            offsets = (pool.points - table.points[at]) / scales
            near = np.argsort((offsets**2).sum(axis=1), kind="stable")[:count]
            gaps = np.isnan(values[at])
            values[at, gaps] = self._drawn(offsets[near], pool.values[np.ix_(near, gaps)])
        return replace(table, values=values)

    def _drawn(self, offsets: Floats, values: Floats) -> Floats:
        """For each column, at an offset of 0. It is NaN if too few rows have one."""
        have, cells = ~np.isnan(values), np.arange(values.shape[1])
        design = np.column_stack([np.ones(len(offsets)), offsets / (offsets.std(axis=0) + 1e-12)])
        ridge = np.diag(np.r_[1e-9, np.full(offsets.shape[1], TUNING.ridge)])
        weighted = have.T[:, None, :] * design.T
        pulls = weighted @ np.where(have, values, 0).T[:, :, None]
        slopes = np.linalg.solve(weighted @ design + ridge, pulls)[:, 1:, 0]
        donors = np.argmax(have * (1 + self._rng.random(have.shape)), axis=0)
        moved = values[donors, cells] - (design[donors, 1:] * slopes).sum(axis=1)
        moved[have.sum(axis=0) < TUNING.fewest_donors] = np.nan
        return np.asarray(moved.clip(np.fmin.reduce(values), np.fmax.reduce(values)))


def imputed_by_draw(values: Floats) -> Floats:
    """Of runs by draw of the parameters, seed and value. Each gap is drawn from a one-way model of
    random effects, and the mean stays that of the runs that have the value."""
    have, rng = ~np.isnan(values), np.random.default_rng(0)  # scenarios then stay paired
    counts, known = have.sum(axis=1), np.where(have, values, 0)
    total, draws = counts.sum(axis=0), np.count_nonzero(counts, axis=0)
    with np.errstate(all="ignore"):
        mean, own = known.sum(axis=(0, 1)) / total, known.sum(axis=1) / counts.clip(1)
        within = ((have * (known - own[:, None])) ** 2).sum(axis=(0, 1)) / (total - draws).clip(1)
        whole = ((have * (known - mean)) ** 2).sum(axis=(0, 1)) / (total - 1).clip(1)
        between = (whole - within).clip(0)
        trust = counts * between / (counts * between + within + 1e-300)
        centres = trust * (own - mean) + np.sqrt(between * (1 - trust)) * rng.normal(size=own.shape)
        drawn = (centres[:, None] + np.sqrt(within) * rng.normal(size=values.shape)) * ~have
        drawn += mean - drawn.sum(axis=(0, 1)) / (~have).sum(axis=(0, 1)).clip(1)
    low, high = (extreme.reduce(values, axis=(0, 1)) for extreme in (np.fmin, np.fmax))
    return np.where(have, values, drawn.clip(low, high))
