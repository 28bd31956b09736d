"""Runs as arrays, for whatever learns from them."""

from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.parameters.step_sizes import ASTRONOMICAL
from calibrant_core.targets.objective import Objective


@dataclass(frozen=True)
class RunTable:
    """Each array has a row for each run."""

    points: Floats
    """In the coordinates of whoever made the table."""
    values: Floats
    """Raw, for every target. A run that failed is all NaN."""
    compared: Floats
    """The same on the scale on which they are compared with the data."""
    worked: Mask
    """Whether every fitted value is there, and small enough to compute with."""

    @classmethod
    def of(cls, objective: Objective, points: Floats, values: Floats) -> "RunTable":
        values = np.reshape(values, (len(points), len(objective.observed)))
        compared = objective.compared_rows(values)
        worked = (np.abs(compared[:, objective.fitted]) < ASTRONOMICAL).all(axis=1)
        return cls(points, values, compared, np.asarray(worked))

    @classmethod
    def empty(cls, objective: Objective, size: int) -> "RunTable":
        return cls.of(objective, np.empty((0, size)), np.empty(0))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Ints | Mask | slice) -> "RunTable":
        return RunTable(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "RunTable") -> "RunTable":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return RunTable(*map(np.concatenate, pairs))

    @property
    def working(self) -> "RunTable":
        return self[self.worked]
