"""Cuts the table out of a grid: without titles, units, footers and other tables."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from calibrant_core.arrays import Ints
from calibrant_core.errors import InputError, counted, listing
from calibrant_core.formats.doubts import doubt
from calibrant_core.keys.parts import folded, key_part
from calibrant_core.tables.cells import Kind, as_a_limit, in_brackets, kind_of
from calibrant_core.tables.column import Column
from calibrant_core.tables.grid import Grid, Row, after_gaps, extent
from calibrant_core.tables.header import find_header, is_merged_over
from calibrant_core.tables.read_options import Layout
from calibrant_core.tables.table import Table

_SAMPLE, _BEYOND = 200, 20
_FAILED_VALUE = re.compile(r"#N/A|#[A-Z/0]+[!?]|[<>≤≥~(] ?[+-]?[\d.,]+\)?|\*{2,}")
_YEAR = re.compile(r"[12]\d{3}")
_VALUES = (Kind.NUMBER, Kind.PERIOD)
_CREDIT = re.compile(r"(?i)(sources?|notes?|quelle|released?|updated|stand) ?:|©")
_UNIT = re.compile(r"\([^\d].*\)|\[.*\]|")
_NO_OBSERVATION = re.compile(r"(?i)units?|einheit|(grand )?totals?|sum|summe|(ins)?gesamt")
_REMARK = re.compile(r"(?i)[#©*(\[]|(sources?|notes?|quelle)\b|.*: |.*:$|(\S+ ){4}")


def framed(grid: Grid, source: str, layout: Layout, names: Sequence[str]) -> Table:
    return _Frame(grid, source, layout).table(names)


def _has_years(row: Row) -> bool:
    """After its labels, years that follow each other and nothing else."""
    cells = [str(cell) for cell in row if kind_of(cell) is Kind.NUMBER]
    if len(cells) < 2 or not all(map(_YEAR.fullmatch, cells)):
        return False
    return {int(b) - int(a) for a, b in pairwise(cells)} in ({1}, {-1})


class _Frame:
    def __init__(self, grid: Grid, source: str, layout: Layout):
        self._grid, self._rows, self._source, self._layout = grid, grid.rows, source, layout
        self._lines, filled = grid.rows.lines, grid.rows.filled
        self._filled = filled[self._lines[filled] <= (layout.last_line or np.inf)]
        self._valued: dict[int, Kind] = {}
        """The columns that hold numbers or periods."""
        self._width = 0
        self._next_table = np.inf
        """The row that begins what is surely another table, though its rows would fit this one."""

    def _refusal(self, problem: str) -> InputError:
        return InputError(problem, source=self._source)

    def _named(self, at: int) -> str:
        return f"{self._grid.row_word} {self._lines[at]}"

    def _header(self, names: Sequence[str]) -> list[int]:
        layout, lines = self._layout, self._lines
        if layout.header:
            rows = sorted(set((np.searchsorted(lines, layout.header, "right") - 1).tolist()))
            if max(layout.header) > lines[-1] or not np.isin(rows, self._filled).all():
                raise self._refusal(f"`header` names an empty {self._grid.row_word}. Correct it.")
            return rows
        widths = Counter(extent(self._rows[at]) for at in self._filled[:_SAMPLE])
        if len(layout.names) >= widths.most_common(1)[0][0]:
            return []
        return [find_header(self._grid, self._filled, names, self._source)]

    def table(self, names: Sequence[str]) -> Table:
        no_data = self._refusal("there is no data. Give a header line, then the rows.")
        if not len(self._filled):
            raise no_data
        rows, header = self._rows, self._header(names)
        self._width = max([len(self._layout.names), *(extent(rows[at]) for at in header)])
        body = self._filled[self._filled > max(header, default=-1)]
        body = self._up_to_another_table(body, header, names)
        self._learn_columns(body)
        if self._layout.first_line:
            first = int(np.searchsorted(self._lines[body], self._layout.first_line))
        else:
            data = (n for n, at in enumerate(body) if not self._is_heading(rows[at], not header))
            first = next(data, 0)
        below = body[:first].tolist()
        body = self._without_comments(self._without_footer(body[first:]))
        if not len(body):
            raise no_data
        if self._width == 1:  # in a single column, an empty line is a missing value
            top = max([*header, *below], default=body[0] - 1) + 1
            body = self._without_comments(np.arange(top, body[-1] + 1))
        others = [] if self._layout.header or not header else [*self._above(header[0]), *below]
        return self._assembled(header, others, body)

    def _column(self, column: int, rows: Ints) -> Column:
        return Column(partial(self._rows.cells, column), rows)

    def _kind(self, cell: Any) -> Kind:
        """A cell such as <5 or #DIV/0! is no number, but it shows that its row is data."""
        kind = kind_of(cell)
        meant = kind is Kind.TEXT and (
            cell in self._layout.missing or _FAILED_VALUE.fullmatch(cell)
        )
        if kind is Kind.TEXT and (as_a_limit(cell)[0] or in_brackets(cell)):
            return Kind.MISSING
        return Kind.MISSING if meant else kind

    def _learn_columns(self, body: Ints) -> None:
        sample = [self._rows[at] for at in body[:_SAMPLE]]
        for column in range(self._width):
            kinds = Counter(self._kind(row[column]) for row in sample if len(row) >= self._width)
            values = sum(kinds[kind] for kind in _VALUES)
            if values and values + kinds[Kind.MISSING] >= kinds[Kind.TEXT]:
                self._valued[column] = max(_VALUES, key=kinds.__getitem__)

    def _counts(self, row: Row) -> tuple[int, int]:
        """Of its cells in the columns of values: those that are values, and those that are text."""
        if row and _CREDIT.match(str(row[0])):  # whatever year follows its comma
            return 0, 2
        values = words = 0
        for column, usual in self._valued.items():
            kind = self._kind(row[column]) if column < len(row) else Kind.BLANK
            stray = kind is Kind.PERIOD and usual is Kind.NUMBER and column > 0
            words += kind is Kind.TEXT or stray
            values += kind not in (Kind.TEXT, Kind.BLANK) and not stray
        return values, words

    def _is_heading(self, row: Row, headless: bool = False) -> bool:
        """Words where the values belong. One such word in a whole row may only be mistyped."""
        values, words = self._counts(row)
        if words <= values:
            return headless and not values and len(row) < self._width
        if values and row[0] != "" and not headless:  # data, with words in columns of no interest
            return False
        cells = [str(cell) for cell in row if cell != ""]
        whole = len(cells) == self._width and words == 1
        return headless or not whole or any(map(_REMARK.match, cells))

    def _without_comments(self, body: Ints) -> Ints:
        def is_comment(row: Row) -> bool:
            return self._kind(row[0]) is Kind.TEXT and (
                0 in self._valued or not self._counts(row)[0]
            )

        marked = np.flatnonzero(self._column(0, body).begins_with("#")) if self._valued else ()
        return np.delete(body, [at for at in marked if is_comment(self._rows[body[at]])])

    def _without_footer(self, body: Ints) -> Ints:
        end = len(body)
        apart = end > 2 and body[-1] > body[-2] + 1 and self._width > 1 and 0 in self._valued
        if apart and self._kind(self._rows[body[-1]][0]) in (Kind.TEXT, Kind.BLANK):
            end -= 1  # a credit or a total, by itself under a column of numbers
        while end > 1 and self._valued and not self._counts(self._rows[body[end - 1]])[0]:
            end -= 1
        # A row that has only its labels, or a mistyped value, belongs to the table that it touches.
        while end < len(body) and body[end] == body[end - 1] + 1:
            row = self._rows[body[end]]
            remark = extent(row) == 1 and self._width > 1 and _REMARK.match(str(row[0]))
            if len(row) < self._width or remark or self._is_heading(row):
                break
            end += 1
        return body[:end]

    def _up_to_another_table(self, body: Ints, header: list[int], names: Sequence[str]) -> Ints:
        own = self._rows[header[0]] if header else None
        if own and (twin := self._second_header(body, own, names)) is not None:
            if not self._layout.header:
                lines = self._lines[[header[0], body[twin]]]
                raise self._refusal(
                    f"{self._grid.row_word}s {lines[0]} and {lines[1]} each begin such a table. "
                    f"Give `header: {lines[0]}` or `header: {lines[1]}`."
                )
            self._next_table, body = body[twin], body[:twin]
        valued = next((n for n, at in enumerate(body[:_SAMPLE]) if self._has_values(at)), _SAMPLE)
        for n in after_gaps(body).tolist():
            if n > valued and self._begins_a_table(body[n : n + 5].tolist(), own):
                if own and _has_years(row := self._rows[body[n]]) and row[0] != own[0]:
                    self._next_table = body[n]
                return body[:n]
        return body

    def _second_header(self, body: Ints, own: Row, names: Sequence[str]) -> int | None:
        """The same row again; or after a blank one, a row with the same of the job's names."""
        word = next((at for at, cell in enumerate(own) if kind_of(cell) is Kind.TEXT), None)
        if word is None:
            return None
        cells = self._column(word, body)
        alike = np.flatnonzero(
            cells.begins_with(own[word]) & (cells.lengths() == len(own[word].encode()))
        )
        twins = [n for n in alike[:_SAMPLE].tolist() if self._rows[body[n]] == own]
        named = set(map(folded, names)).intersection(folded(str(cell)) for cell in own)
        for n in after_gaps(body)[:_SAMPLE].tolist() if len(named) == len(names) > 1 else ():
            twins += [n] * (named <= {folded(str(cell)) for cell in self._rows[body[n]]})
        return min(twins, default=None)

    def _has_values(self, at: int) -> bool:
        return any(kind_of(cell) in _VALUES for cell in self._rows[at])

    def _begins_a_table(self, following: list[int], header: Row | None) -> bool:
        """Titles perhaps, then a word over each value of the row below, or years as we have."""
        for at, below in pairwise(following):
            row, under = self._rows[at], self._rows[below]
            if self._has_values(at):
                return _has_years(row) and _has_years(header or [])
            numbers = [n for n, cell in enumerate(under) if kind_of(cell) is Kind.NUMBER]
            named = all(n < len(row) and self._kind(row[n]) is Kind.TEXT for n in numbers)
            if numbers and named and extent(row) > 1:
                # In a row of our own width and with no title, one word may just be a bad value.
                return (
                    at != following[0] or extent(row) != self._width or len(numbers) == extent(row)
                )
        return False

    def _above(self, header: int) -> list[int]:
        """The rows of a header of several, above the one that was found."""
        top = header - (header > 0 and is_merged_over(self._rows[header - 1], self._rows[header]))
        while top and extent(self._rows[top - 1]) == self._width > 2:
            top -= 1
        return list(range(top, header))

    def _assembled(self, header: list[int], others: list[int], body: Ints) -> Table:
        grid = self._grid
        self._check_lengths(body, header)
        columns: dict[str, Sequence[Any]] = {}
        headings, repeated = {}, set()
        for at, (name, heading) in enumerate(self._names(header, others)):
            if name in columns and name:
                repeated.add(name)
            elif name or not columns:  # the first may have no name, as R and pandas write it
                columns[name], headings[name] = self._column(at, body), heading
        lines = self._lines[body]
        how = [*grid.how, f"header on {self._named(header[0])}" if header else "no header"]
        how.append(f"data on {grid.row_word}s {lines[0]:,} to {lines[-1]:,}")
        unread = self._filled[~np.isin(self._filled, body, kind="table")]
        if (left := len(unread) - len(header)) > 0:
            how.append(f"{counted(left, f'other {grid.row_word}')} left out")
        notes = self._of_unread(unread[unread > max(header, default=-1)], body)
        described = (grid.row_word, self._layout, headings, repeated)
        return Table(
            self._source,
            columns,
            lines,
            None,
            *described,
            how=how,
            notes=notes,
            delimiter=grid.delimiter,
        )

    def _could_be_data(self, row: Row) -> bool:
        first, words = str(row[0]), [str(cell) for cell in row]
        if _CREDIT.match(first) or first.startswith("# ") or first == "#":
            return False
        if any(self._kind(cell) in (Kind.NUMBER, Kind.MISSING) for cell in row):
            return True
        whole = len(row) >= self._width and extent(row) >= min(self._width, 2)
        return whole and not all(map(_UNIT.fullmatch, words))

    def _fits_the_table(self, row: Row) -> bool:
        """It has the table's width, and begins as the table's rows do."""
        first = str(row[0])
        if not min(self._width, 2) <= extent(row) <= self._width <= len(row):
            return False
        if 0 in self._valued and self._width > 1:
            return kind_of(row[0]) in _VALUES or first[:1].isdigit()
        return bool(first) and not (_REMARK.match(first) or _NO_OBSERVATION.fullmatch(first))

    def _of_unread(self, rows: Ints, body: Ints) -> list[str]:
        """A line that could be one of the table's rows is a doubt. Others with data get a note."""
        rows = rows[
            (self._lines[rows] >= (self._layout.first_line or 0)) & (rows < self._next_table)
        ]
        sample = np.union1d(rows[:_SAMPLE], rows[-_SAMPLE:]).tolist()
        with_data = [at for at in sample if self._could_be_data(self._rows[at])]
        fitting = [at for at in with_data if self._fits_the_table(self._rows[at])]
        if above := [at for at in fitting if at < body[0]]:
            problem = (
                f"{self._shown(above)} could be data, or a part of the heading. If it is data, "
                "correct it, or list its words under `missing`. If not, give `first_line: "
                f"{self._lines[body[0]]}`."
            )
            doubt(self._refusal(problem))
        if fitting and fitting[-1] > body[-1]:
            problem = (
                f"{self._shown(rows[(rows > body[-1]) & (rows <= fitting[-1])].tolist())} could be "
                "more of the data, or something else. If it is data, remove any heading within "
                "it, and correct its words or list them under `missing`. If not, give `last_line: "
                f"{self._lines[body[-1]]}`."
            )
            doubt(self._refusal(problem))
        if not with_data:
            return []
        return [f"{self._shown(with_data)} was left out as a heading, a remark or another table."]

    def _shown(self, rows: list[int]) -> str:
        first, last = self._lines[[rows[0], rows[-1]]]
        word, cells = self._grid.row_word, (cell for cell in self._rows[rows[0]] if cell != "")
        place = f"{word} {first}" if first == last else f"{word}s {first} to {last}"
        return f"what is on {place} ({listing(cells, 3)[:80]})"

    def _check_lengths(self, body: Ints, header: list[int]) -> None:
        """A longer row is looked at only if something stands beyond the last column."""
        widths = self._rows.widths[body]
        suspect, longer = widths < self._width, np.flatnonzero(widths > self._width)
        suspect[longer] = widths[longer] > self._width + _BEYOND
        for column in range(self._width, min(int(widths.max()), self._width + _BEYOND)):
            suspect[longer] |= self._column(column, body[longer]).lengths() > 0
        for at in body[suspect].tolist():
            self._check_length(at, self._rows[at] or [""] * self._width, header)

    def _check_length(self, at: int, row: Row, header: list[int]) -> None:
        """Beyond the last column only a remark may stand, and only under an empty heading."""
        width = self._width
        room = min((len(self._rows[each]) for each in header), default=width)
        beyond = [kind_of(cell) for cell in row[width:] if cell != ""]
        if len(row) < width or (beyond and (extent(row) > room or Kind.NUMBER in beyond)):
            raise self._refusal(
                f"{self._named(at)} has {len(row)} cells, and the header has {width}. Every row "
                "needs one cell for each column. If the table begins or ends elsewhere, give its "
                "`header` or `last_line`."
            )

    def _names(self, header: list[int], others: list[int]) -> list[tuple[str, list[str]]]:
        """Each column's name, and its cell in every row of the header."""

        merged = [at for at in others if header and at + 1 == header[0]]
        spanning = header[:-1] + [
            at for at in merged if is_merged_over(self._rows[at], self._rows[at + 1])
        ]

        def texts(at: int) -> list[str]:
            cells = [c if isinstance(c, str) else str(key_part(c)) for c in self._rows[at]]
            cells = [" ".join(c.split()) if "\n" in c else c for c in cells[: self._width]]
            cells += [""] * (self._width - len(cells))
            for column in range(1, self._width) if at in spanning else ():
                cells[column] = cells[column] or cells[column - 1]  # as under a merged cell
            return cells

        by_row = {at: texts(at) for at in sorted({*header, *others})}
        own = by_row[header[0]] if len(header) == 1 else [""] * self._width
        counts, named = Counter(own), []
        for column, name in enumerate(own):
            heading = [cells[column] for cells in by_row.values()]
            if column < len(self._layout.names):
                name, heading = self._layout.names[column], []
            elif not name or counts[name] > 1:
                name = " ".join(filter(None, heading))
            named.append((name, heading))
        return named
