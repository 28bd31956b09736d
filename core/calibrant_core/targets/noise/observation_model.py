"""How the data scatter about the model, where the targets say so. Fits, posteriors and their
checks all ask this.

`compared` is the model's value for every target, on the scale on which it is compared with the
data: one vector, or an array with a row for each run. A `nuisance` has a mapping for each of the
`parts`, with the options of its noise that are estimated: numbers, or a column for those rows.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.spec.noise import COUNTS
from calibrant_core.targets.losses import POISSON_FLOOR
from calibrant_core.targets.noise.series_noise import Profiled, SeriesNoise
from calibrant_core.targets.sequences import Sequences, joined

Nuisance = Sequence[Mapping[str, Any]]


class ObservationModel:
    def __init__(self, noises: Sequence[tuple[SeriesNoise, int]], cells: int):
        """Each series' noise, with the place of its first cell among all the `cells`."""
        self._noises, self._cells = noises, cells
        self.parts: list[tuple[SeriesNoise, Ints]] = [
            (noise, noise.order.cells + first) for noise, first in noises
        ]
        self.count = sum(len(cells) for _, cells in self.parts)
        self.estimated = [(noise, key) for noise, _ in self.parts for key in noise.estimated]
        """The nuisance parameters, in the order of `nuisance_of`."""

    def __bool__(self) -> bool:
        return bool(self.parts)

    @cached_property
    def covered(self) -> Mask:
        covered = np.zeros(self._cells, bool)
        for _, cells in self.parts:
            covered[cells] = True
        return covered

    @cached_property
    def order(self) -> Sequences:
        return joined([(noise.order, first) for noise, first in self._noises])

    def nuisance_of(self, values: Sequence[Any]) -> Nuisance:
        """From a number or a column for each of the `estimated`."""
        given = iter(values)
        return [{key: next(given) for key in noise.estimated} for noise, _ in self.parts]

    def profiled(self, compared: Floats) -> list[Profiled]:
        """Each part, with its nuisance parameters at their best for one vector."""
        return [noise.profiled(compared[cells]) for noise, cells in self.parts]

    def evaluated(self, compared: Floats, nuisance: Nuisance) -> list[Profiled]:
        with np.errstate(all="ignore"):
            return [
                noise.evaluated(compared[..., cells], dict(options))
                for (noise, cells), options in zip(self.parts, nuisance, strict=True)
            ]

    def log_likelihood(self, compared: Floats, nuisance: Nuisance) -> Floats:
        """For each row. It is -inf for a value that the noise cannot have as its mean."""
        total = np.zeros(compared.shape[:-1])
        for part in self.evaluated(compared, nuisance):
            total = total - part.terms.sum(axis=-1)
        return np.where(np.isnan(total), -np.inf, total)

    def rules_out(self, compared: Floats) -> bool:
        """Whether something was counted where the model's mean is 0."""
        return any(
            (
                (compared[cells] <= POISSON_FLOOR) & (noise.observed > 0) & (noise.censoring >= 0)
            ).any()
            for noise, cells in self.parts
            if noise.name in COUNTS
        )

    def residuals(self, compared: Floats, nuisance: Nuisance) -> Floats:
        """Deviance residuals, which are about standard normal. A cell that is not covered has 0."""
        residuals = np.zeros(compared.shape)
        for (_, cells), part in zip(self.parts, self.evaluated(compared, nuisance), strict=True):
            residuals[..., cells] = part.residuals
        return residuals

    def simulate(self, compared: Floats, nuisance: Nuisance, rng: Generator) -> Floats:
        """The rows as they might be observed.

        A censored cell has its limit if the value lies beyond that too, and otherwise 1 more.
        """
        observed = compared.copy()
        for (noise, cells), options in zip(self.parts, nuisance, strict=True):
            drawn = noise.drawn(compared[:, cells], options, rng)
            seen = np.where(np.isnan(drawn), np.nan, noise.censoring * (drawn - noise.observed) < 0)
            observed[:, cells] = np.where(noise.censoring, noise.observed + seen, drawn)
        return observed
