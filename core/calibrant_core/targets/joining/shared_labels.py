"""Labels that both sides carry, and that the job does not join by, must still agree.

A column that both have may also be an output that the job leaves unused, which differs from the
data as any output does. It counts as labels only if its name, its values or its spacing say so.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import listing
from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.keys.matching import translation
from calibrant_core.keys.parts import UNNAMED, YEARS_FROM, KeyPart, folded, spelled
from calibrant_core.keys.periods import DoubtfulKeyError
from calibrant_core.keys.timeline import holds_dates, times_of
from calibrant_core.targets.joining.match import PADDING, Match, wrong_form
from calibrant_core.targets.joining.source import Label, Source
from calibrant_core.targets.series import Series

_LABEL_NAME = re.compile(
    r"(t|time|date|year|quarter|month|week|day|hour|step|tick|period|wave|round|gen|generation"
    r"|age|cohort|sex|site|region|group|dose|id|code)( (id|no|number|group|ending|starting))?"
)
_SMALL_COUNTS, _ENOUGH_ROWS = 10, 6
"""A few small counts can be a reordering of the data's by chance."""


@dataclass(frozen=True)
class Shared:
    """A column that both sides have, in the rows that were paired."""

    name: str
    label: Label
    rows: Ints
    data: list[KeyPart]
    compared: bool

    @cached_property
    def _numbers(self) -> Floats | None:
        if any(isinstance(part, str) for part in self.data):
            return None
        return np.sort(np.array(self.data, float))

    @cached_property
    def _named(self) -> bool:
        return bool(_LABEL_NAME.fullmatch(folded(self.name)))

    @cached_property
    def _could_be_counts(self) -> bool:
        ours = self._numbers
        whole = all(isinstance(part, int) for part in self.data)
        small = ours is not None and whole and np.ptp(ours) < _SMALL_COUNTS
        return bool(small and (len(self.data) < _ENOUGH_ROWS or not _step(np.asarray(ours))))

    def numbers_are_labels(self, outputs: Outputs) -> bool:
        """Quick, since it is asked of every run while the answer is no."""
        ours = self._numbers
        if ours is None or not (self._named or (len(ours) > 2 and not self._could_be_counts)):
            return False
        theirs = np.sort(self.label.spread(outputs.values(self.label.column))[self.rows])
        if theirs[0] == ours[0] and len(ours) > 1 and np.array_equal(theirs, ours):
            return bool(ours[0] < ours[-1])
        if self.compared and not (self._named and len(ours) > 2):
            return False
        if self._named and not self.compared and not ((theirs % 1).any() or (ours % 1).any()):
            return len(ours) > 1 or min(ours[0], theirs[0]) >= YEARS_FROM
        step = _step(ours)
        return bool(step and np.isclose(step, _step(theirs) or 0, rtol=1e-6, atol=0))


def _step(ordered: Floats) -> float | None:
    """Of numbers whose distinct values are evenly spaced."""
    with np.errstate(invalid="ignore"):
        gaps = np.diff(ordered)
    gaps = gaps[gaps != 0]
    even = len(gaps) and np.isfinite(gaps).all() and np.ptp(gaps) <= 1e-6 * gaps[0]
    return float(gaps[0]) if even else None


class LabelCheck:
    """For one run. It looks at each pair of columns once, however many series share them."""

    def __init__(self) -> None:
        self.not_labels: list[Shared] = []
        """Columns of numbers that another run may yet show to be labels."""
        self._seen: set[tuple[int, str, Label]] = set()

    def check(self, source: Source, series: Series, match: Match) -> None:
        """Raises `UnusableOutputError` where the labels contradict how the rows were paired."""
        paired = (match.counts == 1).all() and match.weights is None
        if not paired or series.spec.moments or (series.spec.aggregate and series.length == 1):
            return
        real = match.rows != PADDING
        if series.after_end == "last" and match.padded:
            real = np.zeros(len(real), bool)
            real[np.unique(match.rows, return_index=True)[1]] = not series.spec.index
        for name, label, own in self._shared_columns(source, series):
            if (seen := (id(series.beside), name, label)) in self._seen:
                continue
            self._seen.add(seen)
            column = series.beside.keys(name)
            known = real & [column[row] != "" for row in series.rows] if column else None
            if known is None or not known.any():
                continue
            data = [column[row] for row in series.rows[known]]
            shared = Shared(name, label, match.rows[known], data, name in series.beside.compared)
            if problem := self._contradiction(source, series, shared, own):
                raise wrong_form(problem)

    def _shared_columns(self, source: Source, series: Series) -> Iterator[tuple[str, Label, str]]:
        """The data's name, the model's column, and how that belongs to the output."""
        spec, named = series.spec, [each.name for each in source.column.labels if each.name]
        names = [name for name in series.beside.names if not spelled(name, spec.index)]
        for name in names:
            label = source.find(name)
            if label is None or label.column is source.column:
                continue
            if not spec.index or label.column.words is not None or spelled(name, spec.where):
                yield name, label, "labels" if spelled(name, named) else "beside"
        if spec.index:
            return
        for label in source.unnamed():
            yield from ((name, label, "unnamed") for name in names if name not in source.table)
        if UNNAMED in names:
            labels = filter(None, map(source.find, [*named, *source.table]))
            yield from ((UNNAMED, a, "unnamed") for a in labels if a.column is not source.column)

    def _contradiction(
        self, source: Source, series: Series, shared: Shared, own: str
    ) -> str | None:
        label, data = shared.label, shared.data
        chosen = bool(spelled(shared.name, series.spec.where))
        numbers = label.column.words is None and not holds_dates(data)
        if numbers and own == "beside" and not chosen:
            if not shared.numbers_are_labels(source.outputs):
                self.not_labels.append(shared)
                return None
        elif own == "unnamed" and shared.compared:
            return None
        keys = source.keys(label)
        model = [keys[row] for row in shared.rows]
        try:
            ours = translation(dict.fromkeys(data), dict.fromkeys(model), series.spec.dates)
        except DoubtfulKeyError:
            ours = {part: part for part in set(data) & set(model)}
        spelt = [ours.get(part, part) for part in model]
        if spelt == data:
            return None
        reordered, overlap = set(spelt) == set(data), len(set(ours.values())) / len(set(data))
        calendar = _of_the_calendar(data) and _of_the_calendar(model)
        if own == "unnamed":
            by_chance = numbers and (source.could_count_rows(label) or shared.name == UNNAMED)
            if not (reordered or (not by_chance and (overlap >= 0.5 or calendar))):
                return None
        words = own == "beside" and not (numbers or calendar or chosen or reordered)
        if words and overlap and len(set(data)) < len(data):  # categories that the model predicts
            return None
        at = next(at for at, pair in enumerate(zip(spelt, data, strict=True)) if len(set(pair)) > 1)
        name = "the label" if shared.name == UNNAMED else shared.name
        problem = (
            f"{series.source} has {name} {data[at]} in a row that is compared with the model's "
            f"`{series.output}` at {name} {model[at]}."
        )
        if series.spec.index:
            return (
                f"{problem} Rows are joined by {listing(series.spec.index)} alone. Add {name} to "
                f"`index`, and make the model return the data's. {_if_unrelated(shared)}"
            )
        return f"{problem} With no `index`, rows are paired by position. {_advice(shared, own)}"


def _advice(shared: Shared, own: str) -> str:
    name = shared.name
    if name == UNNAMED:
        return "Name the labels of the data's series, and give that name as `index`."
    if own == "unnamed":
        return (
            f'Name the model\'s labels, as in `.rename_axis("{name}")`, and give `index: [{name}]`.'
            " If they are something else, return the values without them."
        )
    return f"To join them by {name}, give `index: [{name}]`. {_if_unrelated(shared)}"


def _if_unrelated(shared: Shared) -> str:
    columns = "list the targets under `columns`, and " if shared.compared else ""
    return (
        f"If the two are not the same thing, {columns}give the data's another name: "
        f"`rename: {{{shared.name}: data_{shared.name}}}`."
    )


def _of_the_calendar(parts: list[KeyPart]) -> bool:
    try:
        return len(times_of(set(parts), calendar=True)) == len(set(parts))
    except DoubtfulKeyError:
        return True
