"""Where a model's runs fail, as a smooth function of its parameters."""

from collections.abc import Callable

from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.numerics.regression import Whitener, log_chance


def chance_of_working(points: Floats, worked: Mask, rng: Generator) -> Callable[[Floats], Floats]:
    """From points to the log of that chance."""
    whitened = Whitener(points[worked])
    regression = log_chance(whitened(points), worked, rng)
    return lambda at: regression(whitened(at))
