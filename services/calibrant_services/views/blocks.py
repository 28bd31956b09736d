"""What a section is made of. All text in these is plain: the templates escape it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from calibrant_core.formats.documents import Document
from calibrant_core.result_types import VerdictCode

Tone = Literal["good", "neutral", "caution", "bad"]


@dataclass(frozen=True)
class Finding:
    tone: Tone
    text: str
    judges_fit: bool = False
    code: str | None = None
    """Of the diagnostic that it is."""


@dataclass(frozen=True)
class Badge:
    text: str
    tone: Tone


@dataclass(frozen=True)
class Span:
    """Places between 0 and 1 on a line: a point, a stretch, and marks."""

    label: str
    point: float | None = None
    ends: tuple[float, float] | None = None
    marks: Sequence[float] = ()
    colour: str = "simulated"


@dataclass(frozen=True)
class Bar:
    """From 0 to 1; or if `centred`, from -1 to 1."""

    share: float
    label: str
    centred: bool = False
    ends: Sequence[float | None] = ()
    """Of its interval, for a figure that has no table beside it."""


@dataclass(frozen=True)
class Link:
    text: str
    address: str


Cell = str | Badge | Span | Bar | Link


@dataclass(frozen=True)
class Prose:
    text: str
    small: bool = False


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    words: int = 1
    """How many of the first columns are text. The rest are numbers."""
    left_out: int = 0
    whole: bool = False
    """Even a terminal shows every row."""


@dataclass(frozen=True)
class Facts:
    pairs: Sequence[tuple[str, Cell]]


@dataclass(frozen=True)
class Chart:
    title: str
    figure: Document
    """For Plotly. A colour is `@name`, which the page looks up in its theme."""
    note: str = ""
    size: Literal["small", "half", "wide"] = "half"
    beneath: Sequence["Chart"] = ()


@dataclass(frozen=True)
class Charts:
    charts: Sequence[Chart]
    legend: Sequence[tuple[str, str]] = ()
    """Each mark's class in the style sheet, and what it means."""
    note: str = ""


@dataclass(frozen=True)
class Folded:
    summary: str
    blocks: Sequence["Block"]
    printed: bool = True
    opened: bool = False


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    findings: Sequence[Finding]
    code: VerdictCode
    detail: str = ""

    def document(self) -> dict[str, str]:
        return {"code": self.code, "text": self.headline}


@dataclass(frozen=True)
class Explanation:
    code: str
    meaning: str
    remedy: str


@dataclass(frozen=True)
class Links:
    links: Sequence[Link]


Block = Prose | Code | Table | Facts | Charts | Folded | Verdict | Explanation | Links


@dataclass(frozen=True)
class Section:
    id: str
    title: str
    blocks: Sequence[Block] = field(default_factory=list)


def section(id: str, title: str, blocks: Iterable[Block]) -> list[Section]:
    """None at all, if it has nothing to show."""
    made = list(blocks)
    return [Section(id, title, made)] if made else []


def first_rows(
    headings: Sequence[str], rows: Sequence[Sequence[Cell]], most: int, words: int = 1
) -> Table:
    return Table(headings, rows[:most], words, max(len(rows) - most, 0))


def yes_or_no(answer: bool | None) -> Cell:
    return "" if answer is None else Badge("yes", "good") if answer else Badge("no", "bad")
