"""A prediction's total error, split as in equation 8 of [klevmarken1998].

With K seeds for each draw of the parameters, the simulation variance is the mean variance within a
draw. The estimation variance is that between the draws' means, less the former over K.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.inference.bands.spreads import ENDS, SampleSpread


@dataclass(frozen=True)
class TotalError:
    """Of some values. Each array runs over them."""

    mean: Floats
    estimation: Floats
    simulation: Floats
    sampling: Floats
    """NaN where no sample is described."""
    of_the_mean: SampleSpread
    """The value that the model gives on average."""
    of_a_run: SampleSpread
    ci95: Floats
    pi95: Floats
    """For how a real outcome would turn out."""
    drowned: Mask
    """Where the seeds' luck hides the estimation error, and widens `ci95` much."""
    observation: Floats | None = None
    """The variance of an observation's own error, where `pi95` includes that, and else NaN."""

    def row(self, at: int, with_intervals: bool) -> dict[str, Any]:
        parts = {"simulation": self.simulation[at], "sampling": self.sampling[at]}
        parts["observation"] = np.nan if self.observation is None else self.observation[at]
        estimation = self.estimation[at] if with_intervals else np.nan
        total = estimation + np.nansum(list(parts.values()))
        known = with_intervals and np.isfinite(self.mean[at])
        return {
            "mean": self.mean[at],
            "ci95": self.ci95[:, at] if known else None,
            "pi95": self.pi95[:, at] if known else None,
            "variance": {"estimation": estimation, **parts, "total": total},
        }


def total_error(values: Floats, sampling: Floats, estimated: bool) -> TotalError:
    """`values` are indexed by draw, seed and value. `estimated` says that the draws differ."""
    draws, seeds, size = values.shape
    with np.errstate(all="ignore"):
        means = values.mean(axis=1)
        mean, between = means.mean(axis=0), means.var(axis=0, ddof=1)
        simulation = values.var(axis=1, ddof=1).mean(axis=0) if seeds > 1 else np.zeros(size)
        # The draws' means differ by the seeds' luck too.
        estimation = np.maximum(between - simulation / seeds, 0) * estimated
        beside = np.nan_to_num(sampling)
        unsure = beside + simulation / (draws * seeds)
        # Taking that luck out is itself a guess, and the interval must allow for its error.
        estimation_se = (
            simulation / seeds * np.sqrt(2 / draws * seeds / max(seeds - 1, 1)) * estimated
        )
        of_the_mean = _spread(means, mean, estimation, unsure + estimation_se)
        of_a_run = of_the_mean
        if seeds > 1:
            of_a_run = _spread(values.reshape(-1, size), mean, estimation + simulation, beside)
    spreads = of_the_mean, of_a_run, of_the_mean.at(ENDS), of_a_run.at(ENDS)
    return TotalError(mean, estimation, simulation, sampling, *spreads, estimation_se > estimation)


def _spread(sample: Floats, mean: Floats, variance: Floats, normal: Floats) -> SampleSpread:
    """With the sample's shape at this `variance`, and a `normal` part."""
    seen = sample.var(axis=0, ddof=1)
    shrinkage = np.sqrt(np.minimum(variance / np.where(seen > 0, seen, 1), 1))
    return SampleSpread(sample, mean, shrinkage, normal)
