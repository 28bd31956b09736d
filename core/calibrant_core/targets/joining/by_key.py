"""Each observation meets the model's rows that have its index values."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from calibrant_core.arrays import Mask
from calibrant_core.errors import listing
from calibrant_core.keys.parts import TIME_NAME, Key, KeyPart, folded
from calibrant_core.runs import UnusableOutputError
from calibrant_core.targets.joining.keyed import Clock, Keyed
from calibrant_core.targets.joining.match import PADDING, Match, wrong_form

Rows = dict[Key, list[int]]
_AGE_NAME = re.compile(r"\bage\b")
_EVEN = 1.12
"""The ratio up to which two gaps are alike: months have 28 to 31 days."""


def rows_by_key(columns: Sequence[Sequence[KeyPart]], kept: Mask | None = None) -> Rows:
    rows: Rows = {}
    for row, key in enumerate(zip(*columns, strict=True)):
        if kept is None or kept[row]:
            rows.setdefault(key, []).append(row)
    return rows


def by_key(keyed: Keyed, rows: Rows) -> Match:
    """`rows` are all of the model's, by its own spelling."""
    series, spec, columns = keyed.series, keyed.spec, keyed.columns
    kept = keyed.kept if spec.aggregate or len(rows) < keyed.source.column.length else None
    if kept is not None or not keyed.spelled_alike(rows):
        columns = [keyed.respelled(at) for at in range(len(columns))]
        rows = _in_each_spelling(rows_by_key(columns, kept), keyed)
    late = _after_the_end(keyed, rows)
    found = [rows.get(key) or late[key] for key in series.keys]
    match = Match.of(found, f"by {listing(spec.index)}", sum(key in late for key in series.keys))
    if not spec.aggregate:
        if (match.counts > 1).any():
            raise keyed.repeated(series.keys[int(np.argmax(match.counts > 1))])
        return match
    if not spec.period:
        for at, own in enumerate(columns):
            _refuse_an_unstated_period(keyed, at, own, bool((match.counts > 1).any()))
    return match


def _in_each_spelling(rows: Rows, keyed: Keyed) -> Rows:
    """NORTH and North are one, unless the model tells them apart or the data have both at a key."""

    def plain(key: Key) -> Key:
        return tuple(folded(part) if isinstance(part, str) else part for part in key)

    if not (lacking := [key for key in keyed.series.keys if key not in rows]):
        return rows
    theirs, ours = (Counter(map(plain, keys)) for keys in (rows, set(keyed.series.keys)))
    single = {plain(key): own for key, own in rows.items() if theirs[plain(key)] == 1}
    return rows | {
        k: single[plain(k)] for k in lacking if plain(k) in single and ours[plain(k)] == 1
    }


def _after_the_end(keyed: Keyed, rows: Rows) -> Rows:
    """What stands for each key that the model lacks. Refuses those that are not after its end."""
    lacking = [key for key in keyed.series.keys if key not in rows]
    if not lacking:
        return {}
    # If no group is the data's, it is rather their labels that differ.
    if keyed.series.of_no_rows is not None and (len(lacking) < len(keyed.series.keys) or not rows):
        return {key: [PADDING] for key in lacking}
    if keyed.series.after_end is None:
        raise _refusal(keyed, lacking[0], rows)
    clock = keyed.needed_clock("after_end")
    timelines, zoned, late = keyed.timelines(clock), clock.zoned, {}
    for key in lacking:
        steps = timelines.get(clock.others(key))
        time = clock.place(clock.data[key[clock.at]], zoned)
        padding = keyed.padding(steps)
        if padding is None or (steps and time <= clock.place(steps[-1].time, zoned)):
            raise _refusal(keyed, key, rows)
        late[key] = padding
    return late


def _refusal(keyed: Keyed, key: Key, rows: Rows) -> UnusableOutputError:
    at = keyed.series.time_column
    name, numbers = keyed.spec.index[at], [r[at] for r in rows if not isinstance(r[at], str)]
    if numbers and isinstance(key[at], str) and not keyed.clock(at):
        ends = f"{{from: {min(numbers)}, to: {max(numbers)}}}"
        advice = f"Give `where: {{{name}: {ends}}}`."
        return keyed.lacks(key, f"but the model's {name} is a number. {advice}")
    with suppress(UnusableOutputError):  # dates that are in doubt
        if (clock := keyed.clock(at)) and (steps := keyed.timelines(clock).get(clock.others(key))):
            own, zoned = clock.data[key[at]], clock.zoned
            first, time, last = (
                clock.place(t, zoned) for t in (steps[0].time, own, steps[-1].time)
            )
            if not first <= time <= last:
                return keyed.beyond(key, at, steps[-1 if time > last else 0].key, time > last)
            instants = {own.length, steps[0].time.length} <= {"number", "time", "day"}
            if instants and all(clock.place(step.time, zoned) != time for step in steps):
                return keyed.lacks(
                    key,
                    "but the model's output does not: that lies between two of its steps. Give "
                    "`interpolate: linear` or `interpolate: previous`, return it, or keep rows "
                    "with `where`.",
                )
    return keyed.absent(key, iter(rows))


def _refuse_an_unstated_period(
    keyed: Keyed, at: int, respelled: list[KeyPart], several: bool
) -> None:
    """With `aggregate`, a row may stand for the model's steps around it too, or not.

    `several` says that it has other rows to combine, such as a date's towns. Then observations at
    uneven times are each of one moment. Bands of age are often uneven.
    """
    name, series = keyed.spec.index[at], keyed.series
    clock = _clock_if_any(keyed, at)
    if clock is None:
        return
    lengths = {time.length for time in clock.data.values()}
    dated = lengths <= {"day", "time"}
    ages = bool(_AGE_NAME.search(folded(name)))
    ordered = TIME_NAME.fullmatch(name) or ages or len(keyed.columns) == 1
    if not (dated or (lengths == {"number"} and ordered and not _whole_years(clock))):
        return
    pairs = set(zip(keyed.columns[at], respelled, strict=True))
    steps = sorted((clock.model[p].instant, own) for p, own in pairs if p in clock.model)
    used = np.flatnonzero([own in clock.data for _, own in steps])
    gaps = np.diff(used)
    if len(used) in (0, len(steps)) or (gaps == 1).any():
        return
    even = len(gaps) >= 2 - dated and np.mean(gaps <= _EVEN * gaps.min()) > 0.5
    if several and not (even or ages):
        return
    stated = "`period: {days: 7, dated: end}` or `period: month`"
    if not dated:
        width = steps[used[1]][0] - steps[used[0]][0] if len(used) > 1 else 7
        stated = f"`period: {{length: {width:.6g}, dated: {'start' if ages else 'end'}}}`"
        if len(set(gaps.tolist())) > 1:
            stated += ", with a target for each length"
    problem = (
        f"{series.source} has fewer values of `{name}` than the model has, and does not say what "
        f"stretch each stands for, so `aggregate` would leave out the model's rows between them. "
        f"Say it, as in {stated}. If each is of "
        f"that one step alone, "
    )
    step = steps[used[0] + 1 if used[0] + 1 < len(steps) else used[0] - 1][0] - steps[used[0]][0]
    alone = f"hours: {abs(step) * 24:.6g}" if abs(step) < 1 else "days: 1"
    alone = alone if dated else f"length: {abs(step):.6g}"
    problem += f"give `period: {{{alone}}}`." if several else "remove `aggregate`."
    raise wrong_form(problem)


def _clock_if_any(keyed: Keyed, at: int) -> Clock | None:
    """Dates that both sides spell alike need not be readable."""
    try:
        return keyed.clock(at)
    except UnusableOutputError:
        return None


def _whole_years(clock: Clock) -> bool:
    """Such a key names its own period."""
    parts = (*clock.data, *clock.model)
    return all(isinstance(part, int) and 1000 <= part < 3000 for part in parts)
