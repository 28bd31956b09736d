"""The Jacobian of a later step, on no more runs than its purpose needs."""

import math
from functools import partial

from calibrant_core.arrays import Floats
from calibrant_core.methods.msm.foresight import foreseeing
from calibrant_core.numerics.noisy_jacobian import WIDEST, JacobianEstimator
from calibrant_core.numerics.whitening import Whitening

_MOST_TRIALS = 3
"""Of axes, for a move. They need only be of the right order."""
_TOLERABLE_NOISE = 0.04
"""The share of J'J that may be noise. It changes a standard error by 2%."""
_NOISY_SIGNAL, _NOISY_SEEDS = 2.0, 40
"""For a noisy Jacobian: the width of the differences, in standard errors, and the seeds on which
its noise is judged. Ten give too rough an idea of how many are needed."""


def for_a_move(estimator: JacobianEstimator, x: Floats, whitening: Whitening) -> Floats:
    """Real runs will correct it."""
    for _ in range(_MOST_TRIALS):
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

    noisy = partial(along_its_axes, signal=_NOISY_SIGNAL)
    seeds, count = [*estimator.seeds, *spare], max(len(estimator.seeds), _NOISY_SEEDS)
    with foreseeing(estimator, partial(noisy, seeds=seeds[:count])):
        jacobian_t = along_its_axes(estimator, 1, estimator.seeds)
    if estimator.noise_share > _TOLERABLE_NOISE:
        with foreseeing(estimator, partial(noisy, seeds=seeds[: count + count // 2])):
            jacobian_t = noisy(estimator, seeds=seeds[:count])
        if estimator.axes_fit and (excess := estimator.noise_share / _TOLERABLE_NOISE) > 1:
            jacobian_t = noisy(estimator, seeds=seeds[: math.ceil(count * excess)])
    return jacobian_t if estimator.axes_fit else estimator.estimate_settled(x, whitening, spare)
