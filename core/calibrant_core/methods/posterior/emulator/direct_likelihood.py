"""A stochastic model's likelihood from the runs that came close to the data, with no density.

Each run gives an unbiased estimate w of the likelihood at its parameters: the density of the data
under the stated noise, times 1 if it has met the other targets exactly and else 0. Where enough
runs share the weight, a regression of w on the parameters is the likelihood. That is so for the
data that no smooth density suits, such as an outbreak which died out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.methods.posterior.study import Study
from calibrant_core.numerics.regression import Whitener, log_chance, quadratic
from calibrant_core.numerics.tempering import LogDensity, effective_size


@dataclass(frozen=True)
class Tuning:
    min_effective_runs: int = 15
    """For each parameter. With fewer, the regression errs by more than a learnt density does."""
    spare_terms: int = 2
    """Beside one for each parameter: what the regression may gain on its own runs by chance."""


TUNING = Tuning()


def direct_likelihood(study: Study, runs: RunTable, learnt: LogDensity) -> LogDensity | None:
    """If there is one, and it tells where the weighty runs lie clearly better than `learnt`."""
    cells, size = study.unstated, study.prior.size
    met = runs.worked & (runs.compared[:, cells] == study.objective.observed[cells]).all(axis=1)
    log_weights = np.where(met, study.stated_log_likelihood(runs.compared, runs.points), -np.inf)
    if not np.isfinite(log_weights).any():
        return None
    if (effective := effective_size(log_weights)) < TUNING.min_effective_runs * size:
        return None
    points = study.prior.snapped(runs.points)
    whitened, weights = Whitener(points), np.exp(log_weights - log_weights.max())
    # A log-likelihood curves even where so few runs cannot prove it. A plane would thicken a tail.
    regression = log_chance(whitened(points), weights, study.rng, simplest=quadratic)

    def direct(at: Floats) -> Floats:
        return regression(whitened(study.prior.snapped(at)))

    def log_score(log_likelihood: Callable[[Floats], Floats]) -> float:
        """The mean log of the share that it gives a run, over the runs by their weights."""
        return float(np.average(special.log_softmax(log_likelihood(runs.points)), weights=weights))

    gain = effective * (log_score(direct) - log_score(learnt))
    return direct if gain > size + TUNING.spare_terms else None
