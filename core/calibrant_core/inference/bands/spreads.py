"""How far a model's own values may stray, cell by cell, before any error of observation.

A spread gives quantiles. They are asked for by their normal scores, so ±1.96 gives a 95% interval.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats, Ints
from calibrant_core.inference.sandwich import Z95
from calibrant_core.targets.transforms import Transform

ENDS = np.array([-Z95, Z95])
Cells = Ints | slice


class Spread(Protocol):
    @property
    def means(self) -> Floats: ...

    def at(self, scores: Floats) -> Floats:
        """A row for each score, and a column for each cell."""

    def __getitem__(self, cells: Cells) -> Self: ...


@dataclass(frozen=True)
class NormalSpread:
    """Normal on the scale of its `transform`."""

    means: Floats
    half_widths: Floats
    """Of the 95% intervals, on that scale."""
    transform: Transform

    def at(self, scores: Floats) -> Floats:
        moves = np.outer(scores / Z95, self.half_widths)
        return self.transform.inverse(self.transform(self.means) + moves)

    def __getitem__(self, cells: Cells) -> Self:
        return replace(self, means=self.means[cells], half_widths=self.half_widths[cells])


@dataclass(frozen=True)
class SampleSpread:
    """A sample's own quantiles, which keep its skew."""

    sample: Floats
    means: Floats
    shrinkage: Floats
    """The factor by which the sample is drawn in, if it holds more variance than is meant."""
    normal_variance: Floats
    """Of a further error."""

    @classmethod
    def of(cls, sample: Floats) -> "SampleSpread":
        cells = sample.shape[1]
        return cls(sample, sample.mean(axis=0), np.ones(cells), np.zeros(cells))

    def at(self, scores: Floats) -> Floats:
        with np.errstate(all="ignore"):
            levels = np.append(special.ndtr(scores), 0.5)
            *quantiles, median = np.quantile(self.sample, levels, axis=0, method="weibull")
            reaches = np.hypot(
                self.shrinkage * (np.array(quantiles) - median),
                np.outer(scores, np.sqrt(self.normal_variance)),
            )
            centres = self.means + self.shrinkage * (median - self.means)
        return np.asarray(centres + np.sign(scores)[:, None] * reaches)

    def __getitem__(self, cells: Cells) -> Self:
        return type(self)(*(each[..., cells] for each in vars(self).values()))

    def scaled(self, factors: Floats | float) -> Self:
        return replace(
            self,
            sample=self.sample * factors,
            means=self.means * factors,
            normal_variance=self.normal_variance * factors**2,
        )
