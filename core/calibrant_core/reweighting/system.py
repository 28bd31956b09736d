"""The totals as linear equations in the units' weights, on a sparse matrix."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.errors import InputError, listing, suggestion
from calibrant_core.expressions import Expression
from calibrant_core.keys import Key
from calibrant_core.matching import translation
from calibrant_core.periods import DoubtfulKeyError
from calibrant_core.reweighting.sample import Sample
from calibrant_core.reweighting.totals import COUNT, HOUSEHOLDS, Margin

_ROWS_A_BLOCK = 8192


@dataclass(frozen=True)
class System:
    """`x.T @ w` gives the totals under the weights `w`."""

    x: Any
    """A row for each unit, with its members' mean; a column for each total."""
    start: Floats
    targets: Floats
    sd: Floats
    margins: Sequence[Margin]
    margin_of: Ints
    labels: Sequence[str]
    whole: Mask
    """For each margin: whether every row of the sample is in one of its categories."""

    @property
    def exact(self) -> Mask:
        return np.asarray(self.sd == 0)

    def only(self, columns: Ints) -> "System":
        if len(columns) == len(self.targets):
            return self
        part = replace(
            self,
            x=self.x[:, columns],
            targets=self.targets[columns],
            sd=self.sd[columns],
            margin_of=self.margin_of[columns],
            labels=[self.labels[at] for at in columns],
        )
        vars(part)["starting_gram"] = self.starting_gram[np.ix_(columns, columns)]
        return part

    def totals(self, weights: Floats) -> Floats:
        return np.asarray(self.x.T @ weights)

    @cached_property
    def _blocks(self) -> list[tuple[slice, Any, Any]]:
        """Runs of rows that fit the processor's cache, each with its transpose."""
        size = max(_ROWS_A_BLOCK, len(self.targets) ** 2 // 8)
        runs = (slice(first, first + size) for first in range(0, len(self.start), size))
        return [(rows, block := self.x[rows], block.T.tocsr()) for rows in runs]

    def gram(self, weights: Floats) -> Floats:
        found = np.zeros((len(self.targets),) * 2)
        for rows, block, turned in self._blocks:
            entries = (turned.data * weights[rows][turned.indices], turned.indices, turned.indptr)
            found += (sparse.csr_array(entries, turned.shape) @ block).toarray()
        return found

    @cached_property
    def starting_gram(self) -> Floats:
        return self.gram(self.start)

    @cached_property
    def growth(self) -> float:
        """By how much the weights must grow on the whole, where a margin says so."""
        counts = (at for at, m in enumerate(self.margins) if m.measure == COUNT and self.whole[at])
        return next((self.margins[at].sum / float(self.start.sum()) for at in counts), 1.0) or 1.0

    def slack(self, power: int) -> Floats:
        """What softens each total. With it, a total and the sample's own estimate of it are
        combined by their variances, if the sample is simple and random."""
        typical = self.start @ self.start / self.start.sum()
        return np.asarray(self.sd**2 / (typical * self.growth**power))

    @cached_property
    def scales(self) -> Floats:
        """What a total's miss is measured against. Terms of either sign may cancel."""
        mixed = np.abs(self.targets) <= 0
        mixed[np.unique(self.x.indices[self.x.data < 0])] = True
        gross = abs(self.x).T @ self.start * self.growth if mixed.any() else 0
        return np.asarray(np.maximum(np.abs(self.targets), gross * mixed).clip(1e-300))


def _measured(margin: Margin, sample: Sample) -> Floats:
    if margin.measure == COUNT:
        return np.ones(sample.size)
    if margin.measure == HOUSEHOLDS:
        if not sample.spec.household:
            raise InputError(
                "a total of `households` needs the sample's `household` column. Name it.",
                field="totals",
            )
        return 1 / sample.members[sample.unit]
    expression = Expression(margin.measure)
    values = expression.evaluate({name: sample.complete(name) for name in expression.names})
    if np.asarray(values).dtype.kind not in "fiu":
        raise InputError(
            f"`{margin.measure}` holds words, so it has no sum. Give a total for each of its "
            f"categories, as in {margin.measure}: {{{np.ravel(values)[0]}: 100}}.",
            field="totals",
        )
    if not (finite := np.abs(values := np.broadcast_to(values, sample.size)) < 1e100).all():
        name = next(iter(expression.names), margin.measure)
        raise sample.columns.refusal(
            int(np.argmin(finite)),
            name,
            f"`{margin.measure}` is {values[np.argmin(finite)]:g} here, which cannot be summed.",
        )
    return np.asarray(values, float)


def _as_in_the_sample(margin: Margin, sample: Sample) -> list[Key]:
    """The totals' keys, whose letter case or dates may be spelled in another way."""
    spellings = []
    for at, name in enumerate(margin.by):
        stated, present = dict.fromkeys(key[at] for key in margin.totals), sample.labels(name).keys
        try:
            found = translation(stated, [key for key in present if key is not None], None)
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
            )
    raise InputError(
        f"{margin.label(key)} has the total {margin.totals[key].value:.12g}, but no row in "
        f"the sample. {advice}",
        field="totals",
    )


def _columns_of(margin: Margin, sample: Sample) -> tuple[Ints, bool]:
    """Each row's column among the margin's, or -1; and whether every row has one."""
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
    if free := [margin.label(keys[at]) for at in np.flatnonzero(columns < 0)]:
        sample.notes.append(
            f"No total is given for {listing(free, 5)}. Such rows are held only by the other "
            "totals."
        )
    return columns[codes], not free


def system_of(margins: Sequence[Margin], sample: Sample) -> System:
    """Each row has at most one entry for each margin."""
    columns = np.zeros((sample.size, len(margins)), np.int32)
    values, whole, count = np.zeros(columns.shape), [], 0
    for at, margin in enumerate(margins):
        own, every = _columns_of(margin, sample)
        columns[:, at] = count + np.maximum(own, 0)
        values[:, at] = _measured(margin, sample) * (own >= 0)
        whole.append(every)
        count += len(margin.totals)
    kind = np.int32 if columns.size < 2**31 else np.int64
    starts = np.arange(sample.size + 1, dtype=kind) * len(margins)
    entries: Any = (values.ravel(), columns.ravel(), starts)
    x: Any = sparse.csr_array(entries, (sample.size, count))
    x.eliminate_zeros()
    if sample.spec.household:
        means = (1 / sample.members[sample.unit], (sample.unit, np.arange(sample.size)))
        x = sparse.csr_array(means) @ x
    sizes = [len(margin.totals) for margin in margins]
    totals = [total for margin in margins for total in margin.totals.values()]
    return System(
        x,
        sample.weights,
        np.array([total.value for total in totals]),
        np.array([total.sd for total in totals]),
        margins,
        np.repeat(np.arange(len(margins)), np.array(sizes, np.intp)),
        [margin.label(key) for margin in margins for key in margin.totals],
        np.array(whole, bool),
    )
