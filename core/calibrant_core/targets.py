"""The observed values that a job asks its model to match."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from calibrant_core.arrays import Floats, Ints
from calibrant_core.keys import Key, KeyPart, describe
from calibrant_core.moments.observed import MicroData
from calibrant_core.moments.summary import Summary
from calibrant_core.spec import TargetSpec

ESTIMATES = "estimates"


@dataclass(frozen=True)
class Series:
    """One observed column and the model output that it is compared with."""

    spec: TargetSpec
    source: str
    output: str
    keys: list[Key]
    rows: Ints
    """Where each observation stands among all `length` rows, missing ones included."""
    length: int
    observed: Floats
    weights: Floats
    sd: Floats | None = None
    micro: MicroData | None = None
    """The rows that it was computed from, if it is a moment."""
    place: Callable[[int, str], str] = lambda row, name: f"row {row + 1} of `{name}`"
    spellings: dict[tuple[str, KeyPart], KeyPart] = field(default_factory=dict)
    """The model's for index values, where it differs. Results use it, whatever the file's was."""

    def key(self, at: int) -> dict[str, Any]:
        if self.spec.index:
            pairs = zip(self.spec.index, self.keys[at], strict=True)
            return {name: self.spellings.get((name, part), part) for name, part in pairs}
        return {"row": int(self.rows[at]) + 1} if self.length > 1 else {}

    def label(self, at: int) -> str:
        key = self.key(at)
        return (
            f"{self.output} at {describe(list(key), tuple(key.values()))}" if key else self.output
        )


@dataclass(frozen=True)
class Targets:
    series: list[Series]
    notes: list[str]
    summaries: list[Summary] = field(default_factory=list)
    """The moments to take of each run."""
    readings: list[dict[str, Any]] = field(default_factory=list)
    """How each file was read."""

    def cells(self) -> Iterator[tuple[Series, int]]:
        return ((series, at) for series in self.series for at in range(len(series.observed)))
