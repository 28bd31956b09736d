"""Each output's scale: the one on which its scatter about a regression is most nearly normal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.numerics.regression import Design, Regression, flat, quadratic
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    least_step: float = 0.05
    """In sd of an output whose values recur, but lie on no lattice."""
    recurring: float = 0.05
    """Values recur if more than this share of them are tied."""
    shift: float = 0.1
    """An output that is not positive is shifted until its least value is this share of its
    spread."""
    root: float = 0.25
    """The power between the square root and the logarithm."""
    plain_odds: float = heuristic(3, off=1e9)
    """In log likelihood: a transform must earn its place."""


TUNING = Tuning()
_ROUNDING = 1e-4
"""Of a gap, as a share of the least one."""
_LEAST_SPREAD = 1e-6


def _steps(values: Floats) -> Floats:
    """For outputs whose values recur, such as counts, the gap between two of them."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    tied = gaps <= 1e-12 * np.abs(values).max(axis=0)
    least = np.where(tied, np.inf, gaps).min(axis=0)
    lattice = np.abs((gaps / least + 0.5) % 1 - 0.5).max(axis=0) < _ROUNDING
    steps = np.where(lattice, least, np.maximum(least, TUNING.least_step * values.std(axis=0)))
    return np.where((tied.mean(axis=0) > TUNING.recurring) & (least < np.inf), steps, 0)


class OutputScales:
    """Chosen by the likelihood, as Box and Cox do [box1964]. Outputs that never vary are
    dropped."""

    def __init__(self, inputs: Floats, values: Floats, observed: Floats, rng: Generator):
        self._rng = rng
        self._varying = np.ptp(values, axis=0) > 1e-11 * np.abs(values).max(axis=0)
        values, observed = values[:, self._varying], observed[self._varying]
        self._steps = steps = _steps(values)
        values = self._smoothed(values)
        lowest = np.minimum(values.min(axis=0), observed)
        middle = np.median(values, axis=0)
        spread = np.median(np.abs(values - middle), axis=0) + _LEAST_SPREAD * values.std(axis=0)
        shift = np.where(lowest + steps > 0, steps, TUNING.shift * spread - lowest)
        floor = (lowest + shift) / 2

        def powered(power: float) -> Callable[[Floats], tuple[Floats, Floats]]:
            def scale(raw: Floats) -> tuple[Floats, Floats]:
                logs = np.log(np.maximum(raw + shift, floor))
                return (np.exp(power * logs) / power if power else logs), (power - 1) * logs

            return scale

        def tamed(raw: Floats) -> tuple[Floats, Floats]:
            units = (raw - middle) / (2 * spread)
            return np.arcsinh(units), -np.log(2 * spread * np.hypot(1, units))

        self._scales = [
            lambda raw: (raw, 0 * raw),
            powered(0.5),
            powered(TUNING.root),
            powered(0),
            tamed,
        ]
        design = Design(inputs, quadratic if len(inputs) > inputs.shape[1] ** 2 else flat)
        log_likelihoods = []
        for scale in self._scales:
            scaled, log_slopes = scale(values)
            residuals = Regression(design, scaled, rotated=False).held_out
            log_likelihoods.append(
                log_slopes.sum(axis=0) - len(values) * np.log(residuals.std(axis=0) + 1e-300)
            )
        log_likelihoods[0] = (
            log_likelihoods[0] + TUNING.plain_odds
        )  # a transform must earn its place
        self._chosen = np.argmax(log_likelihoods, axis=0)
        scaled = self._scaled(values)
        self._mean, self._sd = scaled.mean(axis=0), scaled.std(axis=0)
        self.observed = (self._scaled(observed[None]) - self._mean) / self._sd

    def _smoothed(self, values: Floats) -> Floats:
        """Spread over its step, a value that recurs has a density."""
        return np.asarray(values + self._steps * self._rng.uniform(-0.5, 0.5, values.shape))

    def _scaled(self, values: Floats) -> Floats:
        return np.asarray(np.choose(self._chosen, [scale(values)[0] for scale in self._scales]))

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(
            (self._scaled(self._smoothed(values[:, self._varying])) - self._mean) / self._sd
        )
