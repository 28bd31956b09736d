"""Checks of totals, in a table whose rows are single observations."""

import json
import re

from calibrant_core.errors import InputError
from calibrant_core.formats.doubts import doubt
from calibrant_core.tables.table import Table

_MOST_LISTED = 100
_A_TOTAL = re.compile(r"(?i)(grand )?totals?|sum|summe|(ins)?gesamt")


def doubt_a_total_row(table: Table) -> None:
    """For a table whose last row is used. It would count as one more member."""
    label = str(next(iter(table.columns.values()))[-1]).strip()
    if _A_TOTAL.fullmatch(label) and table.row_word != "item" and not table.layout.last_line:
        line = table.lines[-1]
        problem = (
            f"the last row, {label}, may be a total. If so, give `last_line: {line - 1}`. If it is "
            f"one more observation, give `last_line: {line}`."
        )
        doubt(InputError(problem, source=table.source))


def refuse_a_total(table: Table, row: int) -> None:
    """For a row that has no key of its own. To fill one in would make it an observation."""
    for name, cells in table.columns.items():
        if _A_TOTAL.fullmatch(str(cells[row]).strip()) and table.row_word != "item":
            advice = f"`last_line: {table.lines[row] - 1}`"
            if row < len(table) - 1:
                others = dict.fromkeys(
                    str(cell) for cell in cells if cell not in (cells[row], None)
                )
                advice = f"`where: {{{name}: {json.dumps(list(others), ensure_ascii=False)}}}`"
                advice = advice if len(others) <= _MOST_LISTED else f"a `where` on `{name}`"
            raise table.refusal(row, name, f"this row is a total. Leave it out with {advice}.")


def doubt_a_partial_total(table: Table, moment: str, name: str, gaps: int) -> None:
    """For a total or a count over a column that is missing in some rows."""
    problem = (
        f"`{name}` is missing in {gaps:,} of the rows, so `{moment}` would be too low. Fill those "
        "in, or use a mean. If the total of the other rows is meant, give `known_rows_only: "
        f"[{name}]` beside the `file`."
    )
    doubt(InputError(problem, source=table.source))
