"""Numbers, tables and paragraphs for a terminal. Users' text is never read as markup."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

Document = dict[str, Any]
_MOST_ROWS = 20


def as_text(display: RenderableType) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=100, force_jupyter=False).print(display)
    return buffer.getvalue()


def number(value: Any) -> str:
    """Five significant digits, and every digit before the point."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"


def estimate(value: Any) -> str:
    """Like `number`, with four decimals for values about 1, so that a column lines up."""
    return f"{value:.4f}" if isinstance(value, float) and 0.1 <= abs(value) < 10 else number(value)


def duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> Table:
    """The first `words` columns are text, and the rest are numbers."""
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for at, heading in enumerate(headings):
        drawn.add_column(Text(heading), justify="left" if at < words else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*map(Text, row))
    return drawn


def target_label(row: Document) -> str:
    key = ", ".join(f"{name} {value}" for name, value in row["key"].items())
    role = "" if row.get("role", "fit") == "fit" else f" ({row['role']})"
    return f"{row['output']}{', ' if key else ''}{key}{role}"


def shortened(
    headings: list[str], rows: list[list[str]], where: str = "--json", words: int = 1
) -> RenderableType:
    drawn = table(headings, rows[:_MOST_ROWS], words)
    if len(rows) <= _MOST_ROWS:
        return drawn
    return Group(drawn, Text(f"… and {len(rows) - _MOST_ROWS:,} more, in {where}.", "dim"))


def paragraphs(parts: Iterable[RenderableType | None]) -> Group:
    spaced = [each for part in parts if part is not None for each in ("", part)]
    return Group(*spaced[1:])


def warnings(document: Document) -> RenderableType | None:
    lines = [Text.assemble(("Warning: ", "yellow"), text) for text in document.get("warnings", [])]
    return Group(*lines) if lines else None


def rough(value: Any, digits: int = 3) -> str:
    return "" if value is None else number(float(f"{value:.{digits}g}"))


def percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def yes_or_no(answer: bool | None) -> str:
    return "" if answer is None else "yes" if answer else "NO"
