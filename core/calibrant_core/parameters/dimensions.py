"""Each kind of free parameter, as a map between its values and the interval from 0 to 1."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError
from calibrant_core.parameters.priors import Prior
from calibrant_core.spec.parameter import ParameterSpec

_WIDTH_OF_A_PRIOR = 1.5
"""The half-width of its `bulk`, in spans of its middle 80%. The box is then nearly even wherever
the prior has weight. With a third of this, `auto` converged on 2 of 8 noisy fits, and not 5."""
_REACH, _REACH_OF_A_LOG = 1e6, 25
"""How far the box goes where there is no bound: in half-widths, and in the log itself."""


@dataclass(frozen=True)
class Real:
    name: str
    low: float
    high: float
    log: bool = False
    start: float | None = None
    bulk: tuple[float, float] | None = None
    """The centre and the half-width of the likely values, or of their logs, if a bound is lacking.

    The box then follows a Cauchy distribution: half of it lies within these, and it reaches far.
    """
    open_ends: tuple[bool, bool] = (False, False)
    """Whether `low` and `high` are only as far as the box reaches."""

    def _angle(self, value: Any) -> Any:
        assert self.bulk
        return np.arctan(((np.log(value) if self.log else value) - self.bulk[0]) / self.bulk[1])

    @cached_property
    def _angles(self) -> tuple[float, float]:
        """The first, and their range."""
        return self._angle(self.low), self._angle(self.high) - self._angle(self.low)

    def to_unit(self, value: Any) -> Any:
        if self.bulk:
            return (self._angle(value) - self._angles[0]) / self._angles[1]
        if self.log:
            return (np.log(value) - math.log(self.low)) / self._log_width
        return (value - self.low) / (self.high - self.low)

    def holds(self, value: Any) -> bool:
        return isinstance(value, int | float) and self.low <= value <= self.high

    @property
    def _log_width(self) -> float:
        return math.log(self.high) - math.log(self.low)

    def values(self, unit: Floats) -> Floats:
        if self.bulk:
            angles = self._angles[0] + np.clip(unit, 0, 1) * self._angles[1]
            values = self.bulk[0] + self.bulk[1] * np.tan(angles)
            values = np.exp(values) if self.log else values
        elif self.log:
            values = np.exp(math.log(self.low) + unit * self._log_width)
        else:
            values = self.low + unit * (self.high - self.low)
        # The numbers that the user typed reach the model without rounding error.
        values[unit <= 0], values[unit >= 1] = self.low, self.high
        if self.start is not None:
            values[unit == self.to_unit(self.start)] = self.start
        return np.minimum(np.maximum(values, self.low), self.high)

    def slope(self, value: float) -> float:
        """The change in the value for a unit step, at `value`."""
        if self.bulk:
            slope = self.bulk[1] * self._angles[1] / math.cos(self._angle(value)) ** 2
            return slope * (value if self.log else 1)
        return value * self._log_width if self.log else self.high - self.low


@dataclass(frozen=True)
class Integer:
    """Each whole number owns the stretch that rounds to it, so the ends get a full share."""

    name: str
    low: int
    high: int
    log: bool = False
    start: int | None = None
    open_ends = (False, False)

    @property
    def _stretch(self) -> Real:
        return Real(self.name, self.low - 0.5, self.high + 0.5, self.log)

    def to_unit(self, value: Any) -> Any:
        return self._stretch.to_unit(np.clip(value, self.low, self.high))

    def holds(self, value: Any) -> bool:
        return isinstance(value, int) and self.low <= value <= self.high

    def values(self, unit: Floats) -> NDArray[np.int64]:
        return np.clip(np.rint(self._stretch.values(unit)), self.low, self.high).astype(np.int64)

    def slope(self, value: float) -> float:
        return self._stretch.slope(value)


@dataclass(frozen=True)
class Category:
    name: str
    choices: tuple[Any, ...]
    start: Any = None

    def to_unit(self, value: Any) -> float:
        exact = [repr(choice) for choice in self.choices]  # 1 and True are equal, yet two choices
        at = exact.index(repr(value)) if repr(value) in exact else self.choices.index(value)
        return float(self.centres[at])

    def holds(self, value: Any) -> bool:
        return value in self.choices

    @property
    def centres(self) -> Floats:
        return (np.arange(len(self.choices)) + 0.5) / len(self.choices)

    def positions(self, unit: Floats) -> NDArray[np.intp]:
        return np.clip((unit * len(self.choices)).astype(np.intp), 0, len(self.choices) - 1)

    def values(self, unit: Floats) -> NDArray[Any]:
        return np.fromiter(self.choices, object)[self.positions(unit)]


Dimension = Real | Integer | Category


def dimension_of(name: str, spec: ParameterSpec, prior: Prior | None = None) -> Dimension:
    if spec.choices is not None:
        return Category(name, tuple(spec.choices), spec.start)
    log = spec.scale == "log"
    low = prior.low if prior else -math.inf if spec.min is None else spec.min
    high = prior.high if prior else math.inf if spec.max is None else spec.max
    if prior and prior.discrete and not spec.integer:
        raise InputError("it is one of whole numbers. Give the parameter `type: int`.")
    if prior and spec.start is not None and not low <= spec.start <= high:
        raise InputError(f"it rules out the start, {spec.start:g}. Move that.")
    if prior and spec.integer:
        far = prior.ppf([1e-9, 1 - 1e-9])
        low, high = (
            math.ceil(low if low > -math.inf else far[0]),
            math.floor(high if high < math.inf else far[1]),
        )
    if prior and log and (prior.ppf(1e-3) <= 0 or (spec.integer and low <= 0)):
        raise InputError("it allows values of 0 or less, which `scale: log` cannot have.")
    if spec.integer:
        return Integer(name, int(low), int(high), log, spec.start)
    log |= bool(prior and prior.of_a_log and spec.min != 0)
    lacking = (low == -math.inf or (log and low <= 0), high == math.inf)
    if not any(lacking):
        return Real(name, low, high, log, spec.start)
    if prior:
        ends = np.log(prior.ppf([0.1, 0.5, 0.9])) if log else prior.ppf([0.1, 0.5, 0.9])
        centre, width = float(ends[1]), _WIDTH_OF_A_PRIOR * float(ends[2] - ends[0])
    elif log:
        centre, width = math.log(spec.start), 1.5
    else:
        room = min(abs(spec.start - low), abs(high - spec.start))
        centre, width = spec.start, max(abs(spec.start), room if room < math.inf else 0) or 1
    reach = max(_REACH_OF_A_LOG, 8 * width) if log else _REACH * width
    far = (
        np.exp(np.clip([centre - reach, centre + reach], -600, 600))
        if log
        else np.array([centre - reach, centre + reach])
    )
    low, high = np.where(lacking, far, [low, high]).tolist()
    return Real(name, low, high, log, spec.start, (centre, width), lacking)


def likely_ends(dimension: Real | Integer) -> tuple[float, float]:
    """Its bounds, and where it has none, the ends of what is worth drawing."""
    inner = dimension.values(np.array([0.2, 0.8])).tolist()
    low, high = np.where(dimension.open_ends, inner, [dimension.low, dimension.high]).tolist()
    return low, high
