"""The observed values that a job asks its model to match."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import counted
from calibrant_core.keys.parts import TIME_NAME, Key, KeyPart, describe
from calibrant_core.keys.periods import looks_like_a_period
from calibrant_core.spec.job import TargetSpec
from calibrant_core.targets.moments.observed import MicroData
from calibrant_core.targets.moments.summary import Summary

ESTIMATES = "estimates"


@dataclass(frozen=True)
class Beside:
    """The columns beside a series in its data, which may label its rows."""

    names: Sequence[str] = ()
    compared: Collection[str] = ()
    keys: Callable[[str], list[KeyPart]] = lambda name: []
    """Empty for a column that cannot be read as keys."""


@dataclass
class JoinRecord:
    """How a series has met the runs so far. The order in which they came makes no difference."""

    hows: set[str] = field(default_factory=set)
    model_rows: set[int] = field(default_factory=set)
    """The fewest and the most that went into one value, of each run."""
    padded: set[int] = field(default_factory=set)
    """How many values `after_end` supplied, in each run."""
    cautions: list[str] = field(default_factory=list)

    def add(self, how: str, model_rows: Ints, padded: int, cautions: list[str]) -> None:
        self.hows.add(how)
        self.model_rows |= (
            {int(model_rows.min()), int(model_rows.max())} if len(model_rows) else {0}
        )
        self.padded.add(padded)
        self.cautions = min(filter(None, [self.cautions, cautions]), default=[])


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
    beside: Beside = Beside()
    joined: JoinRecord = field(default_factory=JoinRecord)
    noise_options: dict[str, Any] = field(default_factory=dict)
    """Those that were given, each a number, an array or `ESTIMATE`."""
    censoring: Floats | None = None
    """-1 where the true value is at most the observed one, and 1 where it is at least that."""
    about_labels: str = ""
    """Why its keys may not be spelled as the model's are."""
    of_no_rows: float | None = None
    """A moment's value in a group that a run lacks."""
    target: str = ""
    """The name by which its rows are labelled, if they need one."""

    @property
    def after_end(self) -> float | str | None:
        given = self.spec.after_end
        given = given.get(self.output) if isinstance(given, dict) else given
        return float(given) if isinstance(given, int) else given

    @property
    def states_its_errors(self) -> bool:
        return bool(self.spec.noise) or self.sd is not None or self.censoring is not None

    @cached_property
    def time_column(self) -> int:
        """The index column that is time: by its dates, else by its name, else the last number."""

        def likelihood(at: int) -> tuple[bool, bool, bool, int]:
            first = self.keys[0][at] if self.keys else 0
            dated = isinstance(first, str) and looks_like_a_period(first)
            ordered = dated or not isinstance(first, str)
            return ordered, dated, bool(TIME_NAME.fullmatch(self.spec.index[at])), at

        return max(range(len(self.spec.index)), key=likelihood)

    def key(self, at: int) -> dict[str, Any]:
        if self.spec.index:
            pairs = zip(self.spec.index, self.keys[at], strict=True)
            return {name: self.spellings.get((name, part), part) for name, part in pairs}
        return {"row": int(self.rows[at]) + 1} if self.length > 1 else {}

    def label(self, at: int) -> str:
        key = self.key(at)
        return f"{self.name} at {describe(list(key), tuple(key.values()))}" if key else self.name

    @property
    def moment_column(self) -> int:
        """Its place among the moments of its micro data."""
        assert self.micro is not None
        return self.micro.summary.moments.index(self.output)

    @property
    def naming(self) -> dict[str, str]:
        """The keys by which a row of a result says that it is of this series."""
        return {"output": self.output} | ({"target": self.target} if self.target else {})

    @property
    def name(self) -> str:
        return f"{self.target}: {self.output}" if self.target else self.output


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

    def joins(self) -> list[dict[str, Any]]:
        """How each series was joined, over all the runs that were read."""
        return [
            {
                "source": series.source,
                "output": series.output,
                "values": len(series.observed),
                "how": "; ".join(sorted(record.hows)),
                "aggregate": series.spec.aggregate,
                "model_rows": [min(record.model_rows), max(record.model_rows)],
                "after_end": series.after_end,
                "padded": [min(record.padded), max(record.padded)],
            }
            for series in self.series
            if (record := series.joined).hows
        ]

    def join_cautions(self) -> list[str]:
        cautions = [caution for series in self.series for caution in series.joined.cautions]
        cautions += [
            f"No run lasted to the end of {series.source}: `after_end` supplied at least "
            f"{least:,} of the values of `{series.output}` in each. Does the model run long enough?"
            if series.of_no_rows is None
            else f"Every run lacked {counted(least, 'group')} of {series.source}, or more, for "
            f"`{series.output}`. Does the model label its groups as the data do?"
            for series in self.series
            if (least := min(series.joined.padded, default=0))
        ]
        return list(dict.fromkeys(cautions))
