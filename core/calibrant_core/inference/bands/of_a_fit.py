"""How far a fitted model's values may stray, for all that its parameters' uncertainty allows.

The runs of the profiles show whether the model is linear within its intervals. If so, the Jacobian
carries the covariance to the values. If not, a few more runs are made at draws of the parameters,
and an emulator of all those runs carries many draws there, as `predict` would with real runs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.emulate.outputs import OutputEmulator
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.inference.bands.spreads import NormalSpread, SampleSpread, Spread
from calibrant_core.inference.sandwich import LinearFit, t_quantile
from calibrant_core.inference.uncertainty import Asymptotic, allowed_draws
from calibrant_core.problem import Problem
from calibrant_core.targets.transforms import transform_of


@dataclass(frozen=True)
class Tuning:
    max_curvature: float = 0.15
    """The share of a move's effect that the Jacobian may miss. A band errs by as much."""
    runs: int = 8
    runs_per_parameter: int = 2
    """With those of the profiles, they give a curve along each parameter, and a check."""
    max_inflation: float = 2
    """Of the estimates that the draws' own values imply, in standard errors, over those of the
    draws. Beyond it they have left a curved ridge, and the Jacobian is the better guide."""
    draws: int = 1000
    min_draws: int = 200
    max_numbers: int = 10_000_000
    """Draws times targets. Fewer draws are taken where there are many targets."""


TUNING = Tuning()


class Spreads(NamedTuple):
    by_series: list[tuple[Spread, Spread]]
    """Of the mean, and of one run."""
    curved_ridge: bool = False


def linearised(
    problem: Problem, simulated: Floats, fit: LinearFit, covariance: Floats, dof: float
) -> Spreads:
    """`covariance` is in the box."""
    objective, quantile, spreads = problem.objective, t_quantile(dof), []
    means = objective.as_shares(simulated)
    estimation = (fit.jacobian_t * (covariance @ fit.jacobian_t)).sum(axis=0).clip(0)
    of_a_run = estimation + (fit.noise.shared**2).sum(axis=0)
    for series, part in objective.observed_parts:
        transform = transform_of(series.spec.transform)
        mean, run = (
            NormalSpread(means[part], quantile * np.sqrt(variance[part]), transform)
            for variance in (estimation, of_a_run)
        )
        spreads.append((mean, run if problem.stochastic else mean))
    return Spreads(list(spreads))


def is_curved(fit: LinearFit, best: RunTable, runs: RunTable) -> bool:
    """Whether the Jacobian at the one run in `best` misses what these `runs` show."""
    runs = runs.working
    foretold = (runs.points - best.points) @ fit.jacobian_t
    missed, moved = (
        np.linalg.norm(fit.whitening(each), axis=1)
        for each in (runs.compared - best.compared - foretold, foretold)
    )
    return bool((missed > TUNING.max_curvature * moved).any())


def emulated(
    evaluate: Evaluate,
    fit: LinearFit,
    covariance: Floats,
    uncertainty: Asymptotic,
    runs: RunTable,
    otherwise: Spreads,
) -> Spreads:
    """`runs` are those that are known within the intervals, and begin with the best point's."""
    space, objective = evaluate.problem.space, evaluate.problem.objective
    rng, columns = np.random.default_rng(0), np.isin(space.names, uncertainty.names)

    def drawn(count: int) -> Floats:
        points, _ = allowed_draws(uncertainty, space, uncertainty.estimates, count, rng)
        return np.reshape([space.encode(point) for point in points], (-1, space.size))

    def inputs(xs: Floats) -> Floats:
        return space.prior.from_box(xs)[:, varying]

    wanted = TUNING.runs + TUNING.runs_per_parameter * int(columns.sum())
    if (count := int(min(wanted, evaluate.meter.left))) < TUNING.runs:
        return otherwise
    try:
        new = evaluate.table(drawn(count)).working
    except Stop:
        return otherwise
    if len(new) < TUNING.runs / 2:
        return otherwise
    if _inflation(fit, covariance, columns, runs[:1], new) > TUNING.max_inflation:
        return otherwise._replace(curved_ridge=True)

    runs = runs.working + new
    varying = np.ptp(runs.points, axis=0) > 0
    values = np.array([objective.as_shares(row) for row in runs.values])[
        :, objective.observed_cells
    ]
    usable = np.isfinite(values).all(axis=0)
    emulator = OutputEmulator(inputs(runs.points), values[:, usable], rng)
    count = int(np.clip(TUNING.max_numbers // values.shape[1], TUNING.min_draws, TUNING.draws))
    xs = drawn(count)
    sample = np.full((len(xs), values.shape[1]), np.nan)
    sample[:, usable] = emulator.with_own_error(inputs(xs), rng)
    whole = SampleSpread.of(sample)
    return Spreads([(spread := whole[part], spread) for _, part in objective.observed_parts])


def _inflation(
    fit: LinearFit, covariance: Floats, columns: np.ndarray, best: RunTable, runs: RunTable
) -> float:
    """Were each run the data, how far off would the estimate be? It is 1 for a linear model."""
    changes = np.where(np.isfinite(runs.compared), runs.compared - best.compared, 0)
    sd = np.sqrt(np.diag(covariance))[columns] + 1e-300
    precision = np.linalg.pinv(covariance[np.ix_(columns, columns)] / sd / sd[:, None])
    implied = (changes @ fit.response.T)[:, columns] / sd
    squares = np.einsum("ni,ij,nj->n", implied, precision, implied)
    return float(np.sqrt(squares.mean() / columns.sum()))
