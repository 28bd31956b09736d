"""The negative log-likelihood as a loss, and as a sum of squares for the searches that need one.

The noise's own parameters are set to their best at every point, from the stored outputs. So they
never reach the model, and cost no runs.

Let x be twice the loss, less a reference. With every noise fully stated, x is the sum of the
squared deviance residuals. With an estimated sd, it is n times the log of such a sum, so n exp(x /
n) is that sum again. The residuals are scaled so that their squares add up to this function of the
loss, which has the same minimum. Gauss-Newton then needs no more runs than for least squares.
"""

import math

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError, counted
from calibrant_core.targets.noise.observation_model import ObservationModel
from calibrant_core.targets.noise.series_noise import SeriesNoise

_LINEAR_FROM = 2.0
"""In x / n, from the reference. A stated noise's x grows as a square far from the fit, and its
exponential would overflow. So beyond this, where the fit is poor anyway, the function is linear."""
_LINEAR_FROM_IF_ESTIMATED = 100.0


class Likelihood:
    def __init__(self, errors: ObservationModel):
        self.errors, self.count = errors, errors.count
        noises = [noise for noise, _ in errors.parts]
        self._deviance = all(noise.is_a_deviance for noise in noises)
        estimated = all(noise.estimates_its_size for noise in noises)
        self._linear_from = _LINEAR_FROM_IF_ESTIMATED if estimated else _LINEAR_FROM
        self.is_flexible = any(noise.is_flexible for noise in noises)
        self._reference = sum(map(_reference, noises))

    def check_size(self, parameters: int) -> None:
        for noise, cells in self.errors.parts:
            if "sd" in noise.estimated and len(cells) <= parameters:
                raise InputError(
                    f"{noise.series.output} has {counted(len(cells), 'observation')}, which "
                    f"{counted(parameters, 'parameter')} might fit exactly, so its noise cannot be "
                    "estimated. Give it an `sd`.",
                    source=noise.series.source,
                )

    def terms(self, compared: Floats) -> Floats:
        terms = np.zeros(len(compared))
        for (_, cells), found in zip(
            self.errors.parts, self.errors.profiled(compared), strict=True
        ):
            terms[cells] = found.terms
        return terms

    def residuals(self, compared: Floats) -> Floats:
        found = self.errors.profiled(compared)
        residuals = np.concatenate([each.residuals for each in found])
        if self._deviance or not residuals.any():
            return residuals
        loss = sum(float(each.terms.sum()) for each in found)
        return np.asarray(residuals * np.sqrt(self.squares(loss) / (residuals @ residuals)))

    def changes(self, compared: Floats, moves: Floats) -> Floats:
        """In the `residuals`, for rows of small moves, without a new estimate of the noise for
        each.

        The noise's own parameters are at their best, so to hold them does not change the loss's
        slope. A stretch of all the residuals makes their squares follow that slope.
        """
        found, residuals = self.errors.profiled(compared), self.residuals(compared)
        moved = self.errors.evaluated(compared + moves, [each.estimates for each in found])
        pairs = list(zip(moved, found, strict=True))
        squares, plain = (
            residuals @ residuals + 1e-300,
            np.concatenate([f.residuals for f in found]),
        )
        changes = np.hstack([m.residuals - f.residuals for m, f in pairs])
        changes *= np.sqrt(squares / (plain @ plain + 1e-300))
        if self._deviance:
            return np.asarray(changes)
        rises = np.hstack([m.terms - f.terms for m, f in pairs]).sum(axis=1)
        rises *= self.slope(sum(float(each.terms.sum()) for each in found))
        return np.asarray(changes + np.outer(rises - changes @ residuals, residuals / squares))

    def squares(self, loss: float) -> float:
        if self._deviance:
            return max(2 * loss - self._reference, 0)
        beyond = max((2 * loss - self._reference) / self.count - self._linear_from, 0)
        return self.count * self.slope(loss) * (1 + beyond)

    def slope(self, loss: float) -> float:
        """Of `squares`, over twice the loss."""
        exponent = min((2 * loss - self._reference) / self.count, self._linear_from)
        return 1 if self._deviance else math.exp(exponent)

    def from_squares(self, squares: float) -> float:
        if self._deviance:
            return (squares + self._reference) / 2
        ratio = max(squares / self.count / math.exp(self._linear_from), 1e-300)
        exponent = self._linear_from + (ratio - 1 if ratio > 1 else math.log(ratio))
        return (self.count * exponent + self._reference) / 2


def _reference(noise: SeriesNoise) -> float:
    """Twice the loss of a constant if the noise's size is estimated, and else of a perfect fit."""
    y = noise.observed
    found = noise.profiled(np.full(len(y), y.mean()) if noise.estimates_its_size else y)
    perfect = 0 if noise.estimates_its_size else found.residuals**2
    return float(np.nan_to_num(2 * found.terms - perfect, posinf=0, neginf=0).sum())
