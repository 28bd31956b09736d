"""How one part of a method's `details` is shown."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

from calibrant_core.formats.csv_text import Rows
from calibrant_services.views.blocks import Block, Finding
from calibrant_services.views.result_data import DetailsT, Paging, ResultData


class Estimate(NamedTuple):
    name: str
    value: Any
    se: float | None = None
    ci95: list[Any] | None = None


class Estimates(NamedTuple):
    subject: str
    rows: list[Estimate]


class Printed(NamedTuple):
    title: str
    rows: list[list[str]]
    """The headings first."""


@dataclass(frozen=True)
class View(Generic[DetailsT]):
    details: type[DetailsT]
    """It is shown for a result that has this part, if its method declares it."""
    sections: Mapping[tuple[str, str], Callable[[ResultData[DetailsT], Paging], Iterable[Block]]]
    """By id and title."""
    findings: Callable[[ResultData[DetailsT]], Iterable[Finding]] = lambda _: ()
    """Its part of the verdict."""
    tables: Mapping[str, Callable[[ResultData[DetailsT]], Rows]] = field(default_factory=dict)
    """For `--out`, `to_frame` and REST."""
    file_names: Mapping[str, str] = field(default_factory=dict)
    """Of the tables whose file is not NAME.csv."""
    estimates: Callable[[ResultData[DetailsT]], Estimates | None] | None = None
    """What is exported, if that is not the parameters."""
    annotate: Callable[[ResultData[DetailsT]], None] = lambda _: None
    """Adds what it knows to the rows of the fit."""
    summary: Callable[[ResultData[DetailsT]], dict[str, str]] = lambda _: {}
    """Its headline figures, for a comparison."""
    leads: bool = False
    """It is the job's answer, and comes before the fit."""
    in_brief: bool = True
    """It is worth the room in a terminal."""
    printed: Mapping[str, Callable[[ResultData[DetailsT]], Printed]] = field(default_factory=dict)
    """Some of the `tables` again, as a paper would print them."""
