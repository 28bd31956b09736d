"""The Jacobian of a later step, on no more runs than its purpose needs."""

import math
from dataclasses import dataclass
from functools import partial

from calibrant_core.arrays import Floats
from calibrant_core.methods.msm.foresight import foreseeing
from calibrant_core.numerics.noisy_jacobian import WIDEST, JacobianEstimator
from calibrant_core.numerics.whitening import Whitening


@dataclass(frozen=True)
class Tuning:
    most_trials: int = 3
    """Of axes, for a move. They need only be of the right order."""
    tolerable_noise: float = 0.04
    """The share of J'J that may be noise. It changes a standard error by 2%."""
    noisy_signal: float = 2.0
    noisy_seeds: int = 40
    """For a noisy Jacobian: the width of the differences, in standard errors, and the seeds on
    which its noise is judged. Ten give too rough an idea of how many are needed."""


TUNING = Tuning()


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
) -> Floats:
    """A regression's `guess` saves finding the axes by trial, if the differences bear it out."""
    if guess is None:
        return estimator.estimate_settled(x, whitening, spare)

    def along_its_axes(own: JacobianEstimator, signal: float, seeds: list[int]) -> Floats:
        own.aim(x, guess, whitening, signal, WIDEST)
        return own.estimate_wide(x, whitening, signal, WIDEST, seeds)

    noisy = partial(along_its_axes, signal=TUNING.noisy_signal)
    seeds, count = [*estimator.seeds, *spare], max(len(estimator.seeds), TUNING.noisy_seeds)
    with foreseeing(estimator, partial(noisy, seeds=seeds[:count])):
        jacobian_t = along_its_axes(estimator, 1, estimator.seeds)
    if estimator.noise_share > TUNING.tolerable_noise:
        with foreseeing(estimator, partial(noisy, seeds=seeds[: count + count // 2])):
            jacobian_t = noisy(estimator, seeds=seeds[:count])
        if estimator.axes_fit and (excess := estimator.noise_share / TUNING.tolerable_noise) > 1:
            jacobian_t = noisy(estimator, seeds=seeds[: math.ceil(count * excess)])
    return jacobian_t if estimator.axes_fit else estimator.estimate_settled(x, whitening, spare)
