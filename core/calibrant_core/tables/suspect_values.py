"""Cells that can be read as numbers, but may mean something else: -999, and `1.0 b`."""

import re
from collections.abc import Collection, Iterator
from math import lgamma, log
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.errors import counted
from calibrant_core.tables.cells import flag_letters
from calibrant_core.tables.column import Column

_CODE = re.compile(r"-9|-?9{2,}(\.9+)?|-[78]{3,}|-32768|-?[\d.]+e\+(20|3\d)")
_ENDS_LOOKED_AT = 4
"""Distinct values at each end of a column, since a survey may have several codes."""
_CODES_AMONG_VALUES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
"""These are written out of habit, even where real values lie beyond them."""
_BY_CHANCE = 0.01
"""A negative code is doubted if real values would hit it as often only with this chance."""
_AMONG_ITS_LIKE = 0.1
"""A single value is real if another lies within this share of it."""
_APART, _APART_IF_SHORT = 3, 5
"""How many times the largest other value a positive code must be. 99 is more often real."""
_MULTIPLIERS = {"b", "bn", "bln", "k", "m", "mn", "mln", "t", "tn"}
_NEVER_UNITS = {"e", "r", "z", "ep", "est", "p"}
_SAME_UNIT = 10
"""A value within this factor of its neighbour is in that one's unit. Units differ by far more."""


class Suspect(NamedTuple):
    row: int
    problem: str


def missing_codes(numbers: Floats, real: Collection[float]) -> Iterator[Suspect]:
    """`real` are the values that the job vouches for."""
    present = numbers[~np.isnan(numbers)]
    distinct = np.unique(present)
    ends = {*distinct[:_ENDS_LOOKED_AT].tolist(), *distinct[-_ENDS_LOOKED_AT:].tolist()}
    candidates = {*ends, *np.intersect1d(distinct, _CODES_AMONG_VALUES, True).tolist()}
    candidates = {each for each in candidates if _CODE.fullmatch(f"{each:.7g}")}
    # Beside 99, surveys give 98 and 97 to other kinds of no answer.
    candidates |= ends & {each - np.sign(each) * step for each in candidates for step in (1, 2)}
    candidates -= set(real)
    others = present[~np.isin(present, list(candidates))] if candidates else present
    if codes := [c for c in sorted(candidates) if _stands_apart(c, np.sum(present == c), others)]:
        rows, marks = np.isin(numbers, codes), ", ".join(f"{code!r}" for code in map(_plain, codes))
        yield Suspect(
            int(np.argmax(rows)),
            f"{marks}, in {counted(int(rows.sum()), 'row')}, may mark a missing value. If so, give "
            f"`missing: [{marks}]`. If it was really observed, give `not_missing: [{marks}]`.",
        )


def _plain(code: float) -> float:
    return int(code) if code.is_integer() and abs(code) < 1e15 else code


def _stands_apart(code: float, count: int, others: Floats) -> bool:
    if not len(others):
        return False
    if code < 0 <= others.min():
        return True
    if code >= -9:
        apart = _APART_IF_SHORT if abs(code) < 100 else _APART
        return code > 0 and len(others) > 1 and bool(code > apart * np.abs(others).max())
    distances = np.abs(others / code - 1)
    if count == 1 and distances.min() < _AMONG_ITS_LIKE:
        return False
    near = others[distances < 0.5]
    if code.is_integer():
        near = near[near % 1 == 0]
    expected = len(near) / abs(code)  # of the whole numbers around it, each is as likely
    # Poisson's tail is at most expected^count / count!
    return bool(not expected or count * log(expected) - lgamma(count + 1) < log(_BY_CHANCE))


def unit_suffixes(column: Column, numbers: Floats, flags: Collection[str]) -> Iterator[Suspect]:
    """Letters that were dropped as flags, unless the values beside them show them to be so."""
    shapes, codes = column.shapes()
    letters = np.array([flag_letters(s.strip()) if isinstance(s, str) else "" for s in shapes])
    sizes, declared = np.abs(np.nan_to_num(numbers)), set("".join(flags))
    harmless = _NEVER_UNITS - ({"p"} if column.has_any("£") else set())
    in_doubt = {
        each
        for each in letters.tolist()
        if each.casefold() not in harmless and set(each) - declared
    }
    plain = np.flatnonzero(~np.isin(letters, list(in_doubt))[codes] & (sizes > 0))
    for suffix in sorted(in_doubt):
        rows = np.flatnonzero((letters == suffix)[codes] & (sizes > 0))
        if len(plain):
            after = np.searchsorted(plain, rows)
            neighbours = plain[np.clip([after - 1, after], 0, len(plain) - 1)]
            ratios = np.abs(np.log(sizes[neighbours]) - np.log(sizes[rows]))
            rows = rows[ratios.min(axis=0) > np.log(_SAME_UNIT)]
        if len(rows) and (len(plain) or suffix.casefold() in _MULTIPLIERS):
            yield Suspect(
                int(rows[0]),
                f"the `{suffix}` in {str(column[int(rows[0])]).strip()!r} could be a unit or a "
                "flag. If it is a unit, write such numbers out in the unit of the model. If it is "
                f"only a flag, give `flags: [{suffix}]`.",
            )
