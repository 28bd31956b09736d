"""Tables and paragraphs for a terminal. Users' text is never read as markup."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.segment import Segment
from rich.table import Table
from rich.text import Text

from calibrant_core.diagnostics import diagnostics_in
from calibrant_core.errors import printable
from calibrant_core.formats.documents import Document

_MOST_ROWS = 20


@dataclass(frozen=True)
class Escaped:
    """Whatever it holds comes from files and models, and must not steer the terminal."""

    inner: RenderableType

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Segment]:
        for segment in console.render(self.inner, options):
            yield Segment(printable(segment.text), segment.style)


def as_text(display: RenderableType) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=120, force_jupyter=False).print(Escaped(display))
    return buffer.getvalue()


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> Table:
    """The first `words` columns are text, and the rest are numbers."""
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for at, heading in enumerate(headings):
        drawn.add_column(Text(heading), justify="left" if at < words else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    return drawn


def shortened(
    headings: Sequence[str], rows: list[list[str]], words: int = 1, left_out: int = 0
) -> RenderableType:
    drawn = table(headings, rows[:_MOST_ROWS], words)
    more = left_out + max(len(rows) - _MOST_ROWS, 0)
    return (
        Group(drawn, Text(f"… and {more:,} more, in --json and --out.", "dim")) if more else drawn
    )


def paragraphs(parts: Iterable[RenderableType | None]) -> Group:
    spaced = [each for part in parts if part is not None for each in ("", part)]
    return Group(*spaced[1:])


def warnings(document: Document) -> RenderableType | None:
    lines = [
        Text.assemble("Note: " if each.severity == "note" else ("Warning: ", "yellow"), each.text)
        for each in diagnostics_in(document)
    ]
    return Group(*lines) if lines else None
