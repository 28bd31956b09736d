"""Runs as arrays, for whatever learns from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.parameters.step_sizes import ASTRONOMICAL
from calibrant_core.targets.objective import Objective


def have_values(objective: Objective, values: Floats) -> Mask:
    """Whether each run has all that a search needs, and small enough to be squared."""
    most = ASTRONOMICAL**0.5
    return np.asarray((((-most < values) & (values < most)) | objective.holdouts).all(axis=-1))


@dataclass(frozen=True, eq=False)
class RunTable:
    """Each array has a row for each run, or for the mean of a point's replications."""

    objective: Objective
    points: Floats
    """In the coordinates of whoever made the table."""
    values: Floats
    """Raw, for every target. A run that failed is all NaN."""

    @classmethod
    def of(cls, objective: Objective, points: Floats, values: Floats) -> "RunTable":
        return cls(objective, points, np.reshape(values, (len(points), len(objective.observed))))

    @classmethod
    def empty(cls, objective: Objective, size: int) -> "RunTable":
        return cls.of(objective, np.empty((0, size)), np.empty(0))

    @cached_property
    def compared(self) -> Floats:
        """The values on the scale on which they are compared with the data."""
        return self.objective.compared_rows(self.values)

    @cached_property
    def has_values(self) -> Mask:
        """Such a run may count in a mean, even if it is a zero that has no logarithm."""
        return have_values(self.objective, self.values)

    @cached_property
    def worked(self) -> Mask:
        """Whether the run can be compared with the data by itself."""
        fitted = np.abs(self.compared[:, self.objective.fitted])
        return np.asarray((fitted < ASTRONOMICAL).all(axis=1))

    @property
    def working(self) -> "RunTable":
        return self[self.worked]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Ints | Mask | slice) -> "RunTable":
        return replace(self, points=self.points[rows], values=self.values[rows])

    def __add__(self, other: "RunTable") -> "RunTable":
        points, values = (self.points, other.points), (self.values, other.values)
        return replace(self, points=np.vstack(points), values=np.vstack(values))
