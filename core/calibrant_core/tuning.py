"""How an algorithm declares its tuning numbers.

They are the fields of a frozen dataclass `Tuning` in its module, and the code reads them from that
module's `TUNING`. `benchmarks/ablate.py` finds them there, and measures what each is worth.
"""

from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")


def heuristic(value: T, *, off: T) -> T:
    """A field for a rule that the algorithm would work without, and the value that removes it."""
    return field(default=value, metadata={"off": off})


@dataclass(frozen=True)
class PerParameter:
    """A number that grows with the count of parameters."""

    each: int
    more: int

    def __call__(self, parameters: int) -> int:
        return self.each * parameters + self.more
