"""What a run's reduced outputs say of the table behind them: its rows, and its sampling error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.runs import Request
from calibrant_core.targets.joining.join import Join
from calibrant_core.targets.moments.moment import parsed_moment
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.reduction import REPLICATE, REPLICATES, replicates_of, rows_join
from calibrant_core.targets.series import Series, Targets


@dataclass(frozen=True)
class Tuning:
    fewest_draws: int = 30
    """Nobody simulates by drawing fewer."""
    nodes: float = 0.1
    """The size over the data's, below which weighted rows are masses and not a sample."""


TUNING = Tuning()


@dataclass(frozen=True)
class SampleSizes:
    rows: Floats
    """For each target, a run's effective rows over the data's. It is infinite if unknown."""
    sampling_sd: Floats
    objective: Objective
    are_stated: bool = False

    @cached_property
    def ratios(self) -> Floats:
        """The variance of the data over that of a run. Unknown sizes are taken to be equal."""
        effects = 1 if self.are_stated else self.objective.per_cell(_design_effects)
        return np.asarray(np.where(np.isfinite(self.rows), self.rows * effects, 1))

    @property
    def drawn_rows(self) -> Floats:
        """Of a deterministic model: the `rows`, unless they are a grid or a quadrature's nodes.
        Those are few, or carry weights and are far fewer than the data's."""
        if self.are_stated:
            return self.rows
        drawn = self.rows.copy()
        for series, part in self.objective.parts:
            if micro := series.micro:
                counts = micro.counts[:, series.moment_column]
                most = micro.counts.sum(axis=0).max()
                ratio = np.sum(self.rows[part] * counts) / counts.sum()
                if ratio * most < TUNING.fewest_draws or (
                    micro.summary.weight and ratio < TUNING.nodes
                ):
                    drawn[part] = math.inf
        return drawn

    def as_stated(self, ratio: float) -> "SampleSizes":
        return replace(self, rows=np.full_like(self.rows, ratio), are_stated=True)


def _design_effects(series: Series) -> Floats | float:
    if not (series.micro and series.spec.cluster):
        return 1
    return series.micro.design_effects[:, series.moment_column]


def measure_sizes(estimator: JacobianEstimator, x: Floats) -> SampleSizes:
    objective = estimator.objective
    sampled = {s.name for s in objective.targets.summaries if s.design is not None}
    outputs: list[Outputs] = []
    if objective.targets.summaries:
        requests = estimator.evaluate.requests(estimator.space.decode(x[None])[0], estimator.seeds)
        runs = estimator.evaluate.runs([Request(r.parameters, r.seed) for r in requests])
        outputs = [run.outputs for run in runs if run.outputs]

    def rows(series: Series) -> Floats | float:
        if not (series.micro and outputs):
            return math.inf
        micro, at = series.micro, series.moment_column
        if parsed_moment(series.output).grows_with_rows and micro.summary.weight is None:
            return 1  # the number of rows is then part of what the model must match
        join = rows_join([series])
        simulated = np.array([join(each) for each in outputs])
        mean = simulated.sum(axis=0) / np.count_nonzero(simulated, axis=0).clip(1)
        return np.asarray(mean.clip(1) / micro.counts[:, at].clip(1))

    def sampling_sd(series: Series) -> Floats | float:
        if series.spec.table not in sampled or not outputs:
            return 0
        join = replicate_join([series])
        replicates = np.array([join(each) for each in outputs]).reshape(
            len(outputs), -1, REPLICATES
        )
        return np.asarray(np.sqrt(sampling_variance(replicates)))

    raw = objective.per_cell(sampling_sd)
    sizes = objective.per_cell(rows)
    return SampleSizes(sizes, _compared(objective, raw), objective)


def _compared(objective: Objective, sd: Floats) -> Floats:
    return np.asarray(np.abs(objective.changes(objective.raw_observed, sd[None])[0]))


def replicate_join(series: list[Series]) -> Join:
    """Reads each value's bootstrap replicates, one after the other."""
    expanded = []
    for each in series:
        keys = [(*key, b) for key in each.keys or [()] for b in range(REPLICATES)]
        where = {
            "index": [*each.spec.index, REPLICATE],
            "table": replicates_of(str(each.spec.table)),
        }
        expanded.append(replace(each, spec=each.spec.model_copy(update=where), keys=keys))
    return Join(Targets(expanded, []))


def sampling_variance(replicates: Floats) -> Floats:
    """From replicates indexed by seed, value and resample.

    Resampling also shuffles the model's own noise, which is counted elsewhere. Only the part that
    two seeds have in common is due to the sample.
    """
    usable = np.isfinite(replicates).all(axis=0)
    count = np.maximum(usable.sum(axis=-1), 2)
    values = np.where(usable, replicates, 0)
    deviations = (values - (values.sum(axis=-1) / count)[..., None]) * usable
    squares, seeds = (deviations**2).sum(axis=0), len(deviations)
    products = (
        squares if seeds == 1 else (deviations.sum(axis=0) ** 2 - squares) / (seeds**2 - seeds)
    )
    return np.asarray(np.maximum(products.sum(axis=-1) / (count - 1), 0))
