"""Which of a margin's totals each row of the sample counts in."""

import json
import math
from collections import Counter

import numpy as np

from calibrant_core.arrays import Ints
from calibrant_core.errors import InputError, listing, suggestion
from calibrant_core.formats.doubts import doubt
from calibrant_core.keys.matching import translation
from calibrant_core.keys.parts import Key, folded
from calibrant_core.keys.periods import DoubtfulKeyError
from calibrant_core.reweighting.inputs.margin import Margin
from calibrant_core.reweighting.inputs.sample import Sample

_WORDS_FOR_ALL = {"total", "totals", "all", "sum", "grand total", "both sexes", "all ages"}
_ROUNDING = 0.01


def drop_subtotals(margin: Margin, sample: Sample) -> None:
    """Such as a row `Total`, if the sample has no such category and it is the others' sum."""
    for at, name in enumerate(margin.by):
        present = {folded(str(key)) for key in sample.labels(name).keys}
        words = _WORDS_FOR_ALL - present
        sums = {k: margin.totals.pop(k) for k in list(margin.totals) if folded(str(k[at])) in words}
        for key, total in sums.items():
            named = [n for n, part in enumerate(key) if n != at and part != ""]
            alike = (k for k in margin.totals if all(k[n] == key[n] for n in named))
            parts = math.fsum(margin.totals[each].value for each in alike)
            if abs(parts - total.value) > _ROUNDING * abs(total.value):
                raise InputError(
                    f"{margin.label(key)} is {total.value:.12g}, but its categories sum to "
                    f"{parts:.12g}. Correct them, or leave it out, in a file with `where`.",
                    field="totals",
                )


def _as_in_the_sample(margin: Margin, sample: Sample) -> list[Key]:
    """The totals' keys, whose letter case or dates may be spelled in another way."""
    spellings = []
    for at, name in enumerate(margin.by):
        stated, present = dict.fromkeys(key[at] for key in margin.totals), sample.labels(name).keys
        try:
            found = translation(stated, present, None)
        except DoubtfulKeyError:
            found = {}
        uses = Counter(found.values())  # a year must not stand for one of its months
        spellings.append({theirs: ours for ours, theirs in found.items() if uses[theirs] == 1})
    return [
        tuple(s.get(part, part) for s, part in zip(spellings, key, strict=True))
        for key in margin.totals
    ]


def _refuse_an_empty_category(margin: Margin, key: Key, own: Key, sample: Sample) -> None:
    advice = "Join it to another category, in the sample and in the totals."
    for name, part in zip(margin.by, own, strict=True):
        if part not in (present := sample.labels(name).keys):
            advice = (
                f"{suggestion(str(part), map(str, present))} {advice.replace('Join', 'Or join')}"
                f"{sample.columns.table.about_labels(name)}"
            )
    raise InputError(
        f"{margin.label(key)} has the total {margin.totals[key].value:.12g}, but no row in "
        f"the sample. {advice}",
        field="totals",
    )


def columns_of(margin: Margin, sample: Sample) -> tuple[Ints, list[Key]]:
    """Each row's column among the margin's, or -1; and the sample's categories that have none."""
    codes, keys = sample.groups(margin.by)
    places, columns = {key: at for at, key in enumerate(keys)}, np.full(len(keys), -1)
    for column, (key, own) in enumerate(
        zip(margin.totals, _as_in_the_sample(margin, sample), strict=True)
    ):
        if own in places and columns[places[own]] >= 0:
            raise InputError(f"{margin.label(own)} has two totals. Keep one.", field="totals")
        if own in places:
            columns[places[own]] = column
        elif margin.totals[key].value:
            _refuse_an_empty_category(margin, key, own, sample)
    without_total = [keys[at] for at in np.flatnonzero(columns < 0)]
    if without_total and margin.shares:
        labels = listing(map(margin.label, without_total), 5)
        raise InputError(f"no share is given for {labels}. Add it.", field="totals")
    return columns[codes], without_total


def doubt_categories(margin: Margin, keys: list[Key], whole: float, sample: Sample) -> None:
    """`keys` have rows, and no total. `whole` is what another margin gives for all the rows, or 0.

    A single category may be left out as the rest of that whole, as a regression leaves one out.
    """
    if not (keys := [key for key in keys if not sample.is_free(margin.by, key)]):
        return
    stated = [{key[at] for key in margin.totals} for at in range(len(margin.by))]
    at = max(range(len(margin.by)), key=lambda n: sum(key[n] not in stated[n] for key in keys))
    name, categories = margin.by[at], list(dict.fromkeys(key[at] for key in keys))
    if len(categories) == 1 and whole > (1 + _ROUNDING) * margin.sum > 0:
        return
    spellings = sorted(map(str, stated[at]))
    alike = [each for each in spellings if folded(each)[:1] == folded(str(categories[0]))[:1]]
    like = next(iter(alike or spellings), "other")
    problem = (
        f"the sample has {listing(map(margin.label, keys), 5)}, and no total is given for that. "
        f"Add it, or join it to another category, as with the sample's `recode: {{{name}: "
        f"{{{categories[0]}: {like}}}}}`. If it is meant to have none, give "
        f"`free: {{{name}: {json.dumps(categories, ensure_ascii=False)}}}`."
    )
    doubt(InputError(problem + sample.columns.table.about_labels(name), field="totals"))
