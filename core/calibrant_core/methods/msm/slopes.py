"""The Jacobian of a later step, on no more runs than its purpose needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.methods.msm.foresight import foreseeing
from calibrant_core.numerics.noisy_jacobian import WIDEST, JacobianEstimator
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.optimise.stochastic.iterate import Iterate


@dataclass(frozen=True)
class Tuning:
    most_trials: int = 3
    """Of axes, for a move. They need only be of the right order."""
    tolerable_noise: float = 0.04
    """The share of J'J that may be noise. It changes a standard error by 2%."""
    added_by_a_misfit: float = 0.1
    """Times the residuals, that noise also moves the estimate. So much variance may come of it."""
    of_a_walk: float = 2.0
    """A random walk's mean square distance from its end is half that of its whole way."""
    noisy_signal: float = 2.0
    noisy_seeds: int = 40
    """For a noisy Jacobian: the width of the differences, in standard errors, and the seeds on
    which its noise is judged. Ten give too rough an idea of how many are needed."""


TUNING = Tuning()


@dataclass(frozen=True)
class Slopes:
    jacobian_t: Floats
    error: Callable[[Floats], Floats]
    """From weights on the raw values, to the covariance of `jacobian_t @ weights`."""
    by_regression: bool = False
    wandering: Floats | float = 0
    """A regression's slopes cannot show its own error. The spread of its latest centres can."""


def of_a_regression(iterate: Iterate, centres: Floats, runs: Floats) -> Slopes:
    """They cost nothing more. `runs` are at one point nearby."""

    def error(weights: Floats) -> Floats:
        return np.asarray(iterate.jacobian_noise * np.var(np.nan_to_num(runs) @ weights))

    moves = centres - iterate.x
    wandering = TUNING.of_a_walk * moves.T @ moves / len(moves)
    return Slopes(iterate.raw_jacobian_t(), error, True, wandering)


def usual_runs(parameters: int, replications: int) -> int:
    """Of differences that are fit for a covariance."""
    return (2 * parameters + 1) * (replications + TUNING.noisy_seeds)


def for_a_move(estimator: JacobianEstimator, x: Floats, whitening: Whitening) -> Floats:
    """Real runs will correct it."""
    for _ in range(TUNING.most_trials):
        jacobian_t = estimator.estimate(x, whitening, 1, WIDEST)
        if estimator.axes_fit:
            break
    return jacobian_t


def for_a_covariance(
    estimator: JacobianEstimator,
    x: Floats,
    whitening: Whitening,
    spare: list[int],
    guess: Floats | None,
    run_noise: float = 1,
    misfit: float = 0,
) -> Floats:
    """A regression's `guess` saves finding the axes by trial, if the differences bear it out.

    `run_noise` is one run's sd in a whitened residual, and `misfit` their mean square.
    """
    if guess is None:
        return estimator.estimate_settled(x, whitening, spare)

    def along_its_axes(own: JacobianEstimator, signal: float, seeds: list[int]) -> Floats:
        signal *= max(run_noise, 1)
        own.aim(x, guess, whitening, signal, WIDEST)
        return own.estimate_wide(x, whitening, signal, WIDEST, seeds)

    noisy = partial(along_its_axes, signal=TUNING.noisy_signal)
    seeds, count = [*estimator.seeds, *spare], max(len(estimator.seeds), TUNING.noisy_seeds)
    tolerable = min(TUNING.tolerable_noise, TUNING.added_by_a_misfit / (misfit + 1e-300))
    with foreseeing(estimator, partial(noisy, seeds=seeds[:count])):
        jacobian_t = along_its_axes(estimator, 1, estimator.seeds)
    if estimator.noise_share > tolerable:
        with foreseeing(estimator, partial(noisy, seeds=seeds[: count + count // 2])):
            jacobian_t = noisy(estimator, seeds=seeds[:count])
        if estimator.axes_fit and (excess := estimator.noise_share / tolerable) > 1:
            affordable = count + estimator.evaluate.meter.left / (2 * (2 * len(x) + 1))
            jacobian_t = noisy(estimator, seeds=seeds[: math.ceil(min(count * excess, affordable))])
    return jacobian_t if estimator.axes_fit else estimator.estimate_settled(x, whitening, spare)
