"""Text with commas, semicolons, tabs, bars or spaces between its cells."""

import re
from collections.abc import Sequence

import numpy as np

from calibrant_core import limits
from calibrant_core.errors import InputError
from calibrant_core.formats.doubts import doubt
from calibrant_core.keys.parts import folded
from calibrant_core.tables.cells import Kind, kind_of
from calibrant_core.tables.grid import Grid, extent
from calibrant_core.tables.read_options import Layout
from calibrant_core.tables.sources.text_rows import TextRows

_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_CHARACTERS, _SAMPLE_LINES = 200_000, 200
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def delimited_grid(data: bytes, source: str, layout: Layout, names: Sequence[str]) -> Grid:
    """`data` is UTF-8."""
    data = data.rstrip(b"\x1a")  # DOS's mark for the end of a file
    if b"\r" in data:  # the first is what a careless program on Windows writes
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    limits.TABLE_ROWS.check((lines := data.count(b"\n")) - _SAMPLE_LINES, source)
    if declared := _DECLARED.match(data[:200].decode(errors="ignore")):
        data = data[len(declared[0].encode()) :]
    sample = data[:_SAMPLE_CHARACTERS].decode(errors="ignore")
    delimiter = layout.delimiter or (declared[1] if declared else _delimiter(sample, layout, names))
    limits.TABLE_CELLS.check(lines + data.count(delimiter.encode()) * (delimiter != " "), source)
    data = data.replace(b"\t", b" ") if delimiter == " " else data
    rows = TextRows(data if data.endswith(b"\n") else data + b"\n", delimiter)
    _refuse_stray_quotes(rows, delimiter, source, layout)
    if not layout.names:
        _uncomment_the_header(rows, names)
    if delimiter in " \t":
        _head_row_names(rows)
    how = [f"cells between {_NAMES.get(delimiter, repr(delimiter))}"] * bool(rows.widths.max() > 1)
    return Grid(rows, how, delimiter)


def _refuse_stray_quotes(rows: TextRows, mark: str, source: str, layout: Layout) -> None:
    """A quoted cell may run over several lines. If each looks like a row, it has swallowed rows."""
    for line, count in rows.spans.items():
        width = len(rows[int(np.searchsorted(rows.lines, line + 1))])
        texts = filter(str.strip, map(rows.text_of_line, range(line, line + count)))
        first, *inner = (text.split(mark.strip(" ") or None) for text in texts)
        if not inner or width == 1 == len(first) or any(len(c) < width for c in (first, *inner)):
            continue
        problem = f"line {line + 1} opens a quote that runs on over"
        if all(any(kind_of(c.strip('" \n')) is Kind.NUMBER for c in cells) for cells in inner):
            raise InputError(f"{problem} other rows. Close it.")
        if not layout.multiline:
            problem += (
                " lines that look like rows. If they are rows, remove the quotes. If they are one "
                "cell, give `multiline: true`."
            )
            doubt(InputError(problem, source=source))
            return


def _uncomment_the_header(rows: TextRows, names: Sequence[str]) -> None:
    """NumPy and gnuplot write it as the last of the comments on top."""
    top = rows.filled[:_SAMPLE_LINES].tolist()
    count = next((n for n, at in enumerate(top) if not rows[at][0].startswith("#")), 0)
    if not count or any(name.startswith("#") for name in names):
        return
    (first, *rest), below = rows[top[count - 1]], rows[top[count]]
    header = [*filter(None, [first.lstrip("# ")]), *rest]
    ours, theirs = (len(set(map(folded, names)) & set(map(folded, r))) for r in (header, below))
    all_values = not any(kind_of(cell) is Kind.TEXT for cell in below)
    if extent(header) == extent(below) and (ours > theirs or (all_values and not theirs)):
        rows.replace(top[count - 1], header)


def _head_row_names(rows: TextRows) -> None:
    """R's write.table gives its row numbers no cell in the header."""
    body = np.arange(1, len(rows.widths))
    if len(body) and (rows.widths[body] == rows.widths[0] + 1).all() and rows[1][0] == "1":
        numbers = rows.cells(0, body)
        if numbers.dtype != object and (numbers == body.astype("S")).all():
            rows.replace(0, ["", *rows[0]])


def _delimiter(sample: str, layout: Layout, names: Sequence[str]) -> str:
    """The one that sets the job's names apart, or else the one that most lines have."""
    raw = [line for line in sample.splitlines() if line.strip()][:_SAMPLE_LINES]
    unquoted = re.sub(r'"[^"]*"', "q", sample).splitlines()
    lines = [line for line in unquoted if line.strip()][:_SAMPLE_LINES]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|"}
    counts[","] = sum("," in line and not re.search("[\t;]", line.strip()) for line in lines)
    if not layout.names and _one_column_with_commas(lines):
        return ";"
    wanted = {folded(name.strip("#")) for name in names}

    def named(mark: str) -> int:
        cells = ({folded(cell.strip().strip('"#')) for cell in line.split(mark)} for line in raw)
        return max((len(wanted & each) for each in cells), default=0) if wanted else 0

    used = [mark for mark in counts if any(mark in line for line in lines)]
    best = max(used, key=lambda mark: (named(mark), counts[mark]), default=",")
    # Under `t y`, 1 100 is two cells, though it could be one number.
    widths = [len(line.split()) for line in lines if not line.startswith("#")]
    in_numbers = used == [","] and _commas_only_in_numbers(lines)
    aligned = (not used or in_numbers) and len(set(widths)) == 1 and widths[0] > 1
    if best == "\t" and named(" ") > named(best):  # spaces in the header, and both in the rows
        aligned = len(widths) > 2 and widths.count(widths[-1]) > len(widths) / 3
    if (aligned or _spaced(lines) > counts[best]) and (named(" ") > named(best) or not named(best)):
        return " "
    return best


def _one_column_with_commas(lines: list[str]) -> bool:
    """Under a header of one cell, 1,5 is a number."""
    numbers = (re.fullmatch(r"[+-]?[\d.]+(,\d+)?|NA", line.strip()) for line in lines[1:])
    return (
        any("," in line for line in lines[1:])
        and not re.search("[,;\t]", lines[0])
        and all(numbers)
    )


def _commas_only_in_numbers(lines: list[str]) -> bool:
    """Under `t y`, 1 2,500 is two cells."""
    cells = (cell for line in lines[1:] for cell in line.split())
    return "," not in lines[0] and all(kind_of(cell) is Kind.NUMBER for cell in cells)


def _spaced(lines: list[str]) -> int:
    """How many lines are several numbers with spaces between, and not one number with groups."""
    rows = (line.split() for line in lines if kind_of(line.strip()) is Kind.TEXT)
    return sum(
        len(row) > 1
        and kind_of(row[-1]) is Kind.NUMBER
        and not re.search("[;\t]|, ", " ".join(row))
        for row in rows
    ) - sum("\t" in line or line.count(",") > line.strip().count(" ") for line in lines)
