"""The order of a table's rows in time, on which `lag`, `diff` and `autocorr` rest."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError, listing
from calibrant_core.keys.parts import folded
from calibrant_core.keys.periods import DoubtfulKeyError
from calibrant_core.keys.timeline import holds_dates, times_of

NO_ROW = -1
_COARSE_TO_FINE = (
    *("year", "quarter", "month", "week", "date", "day", "hour"),
    *("wave", "round", "generation", "period", "step", "tick", "time", "t"),
)


def time_columns(names: Iterable[str]) -> list[str]:
    """Those whose names say that they are times, the coarsest first."""
    found = [name for name in names if folded(name) in _COARSE_TO_FINE]
    return sorted(found, key=lambda name: _COARSE_TO_FINE.index(folded(name)))


def as_times(name: str, cells: Any, dates: str | None = None) -> Floats:
    """NaN for a cell that is neither a number nor a date."""
    if cells.dtype != object:
        return np.asarray(cells)
    distinct = dict.fromkeys(cell for cell in cells if cell is not None)
    try:
        times = times_of(distinct, holds_dates(distinct), dates)
    except DoubtfulKeyError as error:
        raise InputError(f"in `{name}`, {error}") from None
    return np.array([times[cell].instant if cell in times else np.nan for cell in cells])


def ranks(times: Sequence[Floats]) -> Ints:
    """Each row's place by the first column, then by the next. Rows of one time share it."""
    places = np.zeros(len(times[0]), np.intp)
    for each in times:
        own = np.unique(each, return_inverse=True)[1]
        places = np.unique(places * len(own) + own, return_inverse=True)[1] if places.any() else own
    return places


def earlier_rows(rows: Ints, series: Ints, size: int, steps: int) -> Ints:
    """For each of `size` rows, the one that lies `steps` before it in its series, or `NO_ROW`.

    `rows` come series by series, and `series` numbers those.
    """
    earlier, within = np.full(size, NO_ROW), series[steps:] == series[:-steps]
    earlier[rows[steps:][within]] = rows[:-steps][within]
    return earlier


def check_order(times: Mapping[str, Floats], earlier: Ints, sorted_by: bool) -> str | None:
    """Refuse lags that go back in time. Returns a doubt about those that stand still or skip."""
    times = {name: each for name, each in times.items() if np.isfinite(each).all()}
    rows = np.flatnonzero(earlier != NO_ROW)
    if not (times and len(rows)):
        return None
    names = listing(times)
    places = [ranks(list(times.values())), *times.values()]
    moves = [place[rows] - place[earlier[rows]] for place in places]
    units = "If the rows are of several units, name those, as in diff(x, 1, id), or give `by`."
    if not any((move >= 0).all() for move in moves):
        raise InputError(
            f"the rows are not in the order of {names}, so `lag` and `diff` would go back in time. "
            f"{units} Otherwise sort them, or give `order_by: [{names}]`."
        )
    if not any((move > 0).all() for move in moves):
        problem = f"`lag` and `diff` meet rows with the same {names}. {units}"
        if sorted_by:
            raise InputError(problem)
        return problem
    gaps = moves[-1]
    weekend = 3 * (gaps.min() == 1 and np.median(gaps) == 1 and np.mean(gaps == 3) > 0.15)
    if len(times) == 1 and gaps.max() > max(1.5 * gaps.min(), weekend):
        return (
            f"{names} has gaps, so `lag` and `diff` would span more than one step. Add the rows "
            "that are lacking, with empty values."
        )
    return None
