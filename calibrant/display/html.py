"""What a terminal shows, as HTML for a notebook. It takes its colours from the page."""

from html import escape

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text


def as_html(display: RenderableType) -> str:
    if isinstance(display, Group):
        return f"<div>{''.join(map(as_html, display.renderables))}</div>"
    if isinstance(display, Table):
        return _table(display)
    if not (text := _words(display)):
        return ""
    style = str(display.style) if isinstance(display, Text) else ""
    text = f"<strong>{text}</strong>" if "bold" in style else text
    return f"<p>{f'<small>{text}</small>' if 'dim' in style else text}</p>"


def _words(cell: RenderableType) -> str:
    """A notebook reads what stands between two dollar signs as mathematics."""
    return escape(str(cell)).replace("$", "<span>$</span>").replace("\n", "<br>")


def _table(table: Table) -> str:
    def row(tag: str, cells: tuple[RenderableType, ...]) -> str:
        pairs = zip(cells, table.columns, strict=True)
        inner = (
            f'<{tag} style="text-align: {c.justify}">{_words(cell)}</{tag}>' for cell, c in pairs
        )
        return f"<tr>{''.join(inner)}</tr>"

    head = row("th", tuple(column.header for column in table.columns))
    body = (row("td", cells) for cells in zip(*(c.cells for c in table.columns), strict=True))
    return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
