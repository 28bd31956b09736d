"""A series and an output side by side: the keys of the one, and the labelled rows of the other."""

from collections import Counter
from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Mask
from calibrant_core.errors import listing
from calibrant_core.keys.matching import DoubtfulOutputError, check_zones, chosen_by, translation
from calibrant_core.keys.parts import Key, KeyPart, describe, spelled
from calibrant_core.keys.periods import DoubtfulKeyError, spans_of
from calibrant_core.keys.timeline import Time, holds_dates, times_of
from calibrant_core.runs import UnusableOutputError
from calibrant_core.targets.joining.match import PADDING, wrong_form, wrong_rows
from calibrant_core.targets.joining.source import Source
from calibrant_core.targets.series import Series

EARLY_ENDS = "If runs may end early, say what follows: `after_end: 0` or `after_end: last`."


class Step(NamedTuple):
    """The model's rows at one time."""

    time: Time
    key: KeyPart
    rows: list[int]


class Clock(NamedTuple):
    """One index column as times, on both sides."""

    at: int
    data: dict[KeyPart, Time]
    model: dict[KeyPart, Time]

    @property
    def zoned(self) -> bool:
        """If both sides have time zones, instants are compared, and else what the clocks show."""
        return all(time.zoned for side in (self.data, self.model) for time in side.values())

    def place(self, time: Time, zoned: bool) -> float:
        return time.instant if zoned else time.start

    def others(self, key: Key) -> Key:
        return key[: self.at] + key[self.at + 1 :]


def unclear_dates(name: str, error: DoubtfulKeyError) -> UnusableOutputError:
    return wrong_form(
        f"The model's `{name}` has {error.part}, which could be one of several dates. "
        "Return dates as in 2020-12-31."
    )


def kept_rows(source: Source, series: Series) -> Mask | None:
    """Where the model has several rows for an observation, `where` chooses among them too."""
    kept = None
    for name, condition in series.spec.where.items():
        if not spelled(name, series.spec.index) and (label := source.filter(name)):
            keys = source.keys(label)
            try:
                wanted, absent = chosen_by(condition, dict.fromkeys(keys))
            except DoubtfulKeyError as error:
                raise unclear_dates(name, error) from None
            if absent:
                raise wrong_rows(
                    f"`where` keeps {name} {absent[0]}, and the model's output has no such row. "
                    f"It has: {listing(dict.fromkeys(keys), most=6)}."
                )
            kept = np.array([key in wanted for key in keys]) & (True if kept is None else kept)
    return kept


class Keyed:
    def __init__(self, source: Source, series: Series):
        self.source, self.series, self.spec = source, series, series.spec
        self.labels = source.index(series.spec.index, series.source)
        self.columns = list(map(source.keys, self.labels))

    @cached_property
    def kept(self) -> Mask | None:
        return kept_rows(self.source, self.series)

    def spelled_alike(self, rows: Container[Key]) -> bool:
        """Whether the model has every key as the data spell it, and means the same by it."""
        if not all(key in rows for key in self.series.keys):
            return False
        words = (at for at, part in enumerate(self.series.keys[0]) if isinstance(part, str))
        spans = (at for at in words if spans_of(self.observed(at)))
        return all(len(self.translation(at)) == len(self.observed(at)) for at in spans)

    def observed(self, at: int) -> dict[KeyPart, None]:
        """The data's distinct values of one index column."""
        return dict.fromkeys(key[at] for key in self.series.keys)

    @contextmanager
    def _about(self, at: int) -> Iterator[None]:
        series, name = self.series, self.spec.index[at]
        try:
            yield
        except DoubtfulOutputError as error:
            raise unclear_dates(name, error) from None
        except DoubtfulKeyError as error:
            row = [key[at] for key in series.keys].index(error.part)
            place = series.place(int(series.rows[row]), name)
            raise wrong_form(f"{series.source}, {place}: {error}") from None

    def translation(self, at: int) -> dict[KeyPart, KeyPart]:
        with self._about(at):
            return translation(self.observed(at), dict.fromkeys(self.columns[at]), self.spec.dates)

    def respelled(self, at: int) -> list[KeyPart]:
        """One of the model's index columns, as the data spell it."""
        column, ours = self.columns[at], self.translation(at)
        counts = Counter(ours.values())
        for theirs, own in ours.items():
            if counts[own] == 1:
                self.spell(at, own, theirs)
        return [ours.get(part, part) for part in column]

    def spell(self, at: int, own: KeyPart, theirs: KeyPart) -> None:
        """Results show a key as the model spells it, unless that is only a rounder number."""
        if own != theirs and not isinstance(theirs, float):
            self.series.spellings.setdefault((self.spec.index[at], own), theirs)

    def clock(self, at: int, calendar: bool = False) -> Clock | None:
        """None unless each of the data's values is a time, and the model's are of that kind."""
        data, model = self.observed(at), dict.fromkeys(self.columns[at])
        calendar = calendar or holds_dates(data) or holds_dates(model)
        with self._about(at):
            ours = times_of(data, calendar, self.spec.dates)
            if len(ours) < len(data):
                return None
            try:
                theirs = times_of(model, calendar)
            except DoubtfulKeyError as error:
                raise DoubtfulOutputError(error.part, "") from None
            sides = ({p: t.period for p, t in side.items() if t.period} for side in (ours, theirs))
            check_zones(*sides)
        return Clock(at, ours, theirs) if theirs or not model else None

    def needed_clock(self, key: str, calendar: bool = False) -> Clock:
        """That of the column which the target's `key` works along."""
        at = self.series.time_column
        if clock := self.clock(at, calendar):
            return clock
        raise wrong_form(
            f"`{key}` needs `{self.spec.index[at]}` to be numbers or dates, alike on both sides. "
            f"{self.series.source} has {listing(self.observed(at), 3)}, and the model "
            f"{listing(dict.fromkeys(self.columns[at]), 3)}."
        )

    def timelines(self, clock: Clock) -> dict[Key, list[Step]]:
        """For each value of the other index columns, the model's steps in order."""
        others = [self.respelled(at) for at in range(len(self.columns)) if at != clock.at]
        found: dict[Key, dict[float, Step]] = {}
        places = {part: time.instant for part, time in clock.model.items()}
        kept = self.kept
        for row, (part, *rest) in enumerate(zip(self.columns[clock.at], *others, strict=True)):
            if part in places and (kept is None or kept[row]):
                steps = found.setdefault(tuple(rest), {})
                steps.setdefault(places[part], Step(clock.model[part], part, [])).rows.append(row)
        return {key: [steps[place] for place in sorted(steps)] for key, steps in found.items()}

    def padding(self, steps: list[Step] | None) -> list[int] | None:
        """The rows that stand for a time after these steps. None if `after_end` gives none."""
        after_end = self.series.after_end
        if after_end is None:
            return None
        if after_end == "last":
            return steps[-1].rows if steps else None
        return [PADDING] if steps or not self.source.column.length else None

    def lacks(self, key: Key, why: str) -> UnusableOutputError:
        return wrong_rows(f"{self.series.source} has {describe(self.spec.index, key)}, {why}")

    def beyond(self, key: Key, at: int, edge: KeyPart, later: bool) -> UnusableOutputError:
        """For an observation outside the times that the model covers."""
        output = f"but the model's output {'ends' if later else 'starts'} at"
        advice = "Start the model earlier, or keep rows with `where`."
        if later:
            advice = "Run the model longer, or keep rows with `where`. " + EARLY_ENDS
        return self.lacks(key, f"{output} {self.spec.index[at]} {edge}. {advice}")

    def absent(self, key: Key, present: Iterator[Key]) -> UnusableOutputError:
        has = listing(("/".join(map(str, each)) for each in present), most=6)
        advice = f"Return it, or keep rows with `where`.{self.series.about_labels}"
        return self.lacks(key, f"but the model's output does not. It has: {has}. {advice}")

    def repeated(self, key: Key) -> UnusableOutputError:
        return wrong_form(
            f"The model returns {describe(self.spec.index, key)} more than once. Add to `index` "
            "the column that tells them apart, or combine them with `aggregate: sum` or `mean`."
        )
