"""What every emulator of a model's outputs offers."""

from typing import Protocol

from calibrant_core.arrays import Floats


class Emulator(Protocol):
    """It is fitted when it is made, to points and their outputs, each with a row for each run."""

    @property
    def held_out(self) -> Floats:
        """Each run's residual, had it been left out of the fit."""

    def __call__(self, points: Floats, /) -> Floats:
        """The expected outputs, with a row for each point."""
