"""From variances to shares of the variance, with their intervals."""

from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.exploration.sobol import Variances


@dataclass(frozen=True)
class Tuning:
    quadrature_error: float = 0.001
    """An emulator's variances are means over a finite number of nodes."""
    seen: int = 3
    """Standard errors by which the parameters' variance must stand out from the noise."""


TUNING = Tuning()


Z95 = 1.96


@dataclass(frozen=True)
class Missed:
    """The variance that an emulator does not explain. The last axis goes over the outputs."""

    least: Floats
    likely: Floats
    most: Floats
    first: Floats
    """By factor: how much of it is likely to lie in the main effect."""
    total: Floats
    most_first: Floats


Parts = TypeVar("Parts", Variances, Missed)


def pooled(parts: Parts, members: Floats) -> Parts:
    """With a column more for each of `members`, which is the sum of the columns that it marks.

    The shares of such a sum are the generalised indices of [lamboni2011].
    """
    arrays = (getattr(parts, each.name) for each in fields(parts))
    return type(parts)(*(np.concatenate([a, np.nan_to_num(a) @ members], -1) for a in arrays))


@dataclass(frozen=True)
class Indices:
    """The shares have a first axis for the estimate and the two ends of its 95% interval."""

    first: Floats
    total: Floats
    noise: Floats
    """Of a single run's variance."""
    variance: Floats
    unexplained: Floats


def indices_of(variances: Variances, missed: Missed | None = None) -> Indices:
    """NaN for an output whose expected value was not seen to vary."""
    whole, noise = variances.whole, variances.noise
    likely = missed.likely if missed else np.zeros(whole.shape[1])
    variance = whole[0] + likely
    with np.errstate(all="ignore"):
        drowned = (noise[0] > variance) & (whole[0] < TUNING.seen * whole[1:].std(axis=0))
        if missed:  # what it has missed may be seen to vary, though what it has found is not
            drowned &= missed.least <= 0
        varies = np.where((variance > 0) & ~drowned, 1, np.nan)
        shares = []
        for part, name in ((variances.first, "first"), (variances.total, "total")):
            own = getattr(missed, name) if missed else 0
            resampled = (part + own) / (whole + likely)[:, None]
            ends: tuple[Floats, ...] = ()
            if missed:
                most = missed.most_first if name == "first" else missed.most
                low = np.maximum(part[0], 0) / (np.maximum(whole[0], 0) + missed.most)
                high = (part[0] + most) / np.maximum(whole[0] + most, 1e-300)
                ends = low - TUNING.quadrature_error, high + TUNING.quadrature_error
            shares.append(with_interval(resampled, *ends) * varies)
        if missed:  # sampling's estimates stay as they are published, outside 0 to 1 or not
            shares = [np.clip(each, 0, 1) for each in shares]
            shares[1] = np.maximum(*shares)
        of_a_run = noise_share(noise, whole + likely)
        return Indices(shares[0], shares[1], of_a_run, variance, likely / variance * varies)


def noise_share(noise: Floats, whole: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.clip(with_interval(noise / (noise + np.maximum(whole, 0))), 0, 1)


def with_interval(resampled: Floats, *bounds: Floats) -> Floats:
    """The bootstrap's margin, about the estimate or beyond any `bounds` of it."""
    finite = np.where(np.isfinite(resampled[1:]), resampled[1:], resampled[0])
    margin, ends = Z95 * finite.std(axis=0, ddof=1), np.array([resampled[0], *bounds])
    return np.array([resampled[0], ends.min(axis=0) - margin, ends.max(axis=0) + margin])
