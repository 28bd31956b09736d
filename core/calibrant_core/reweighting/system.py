"""The totals as linear equations in the units' weights, on a sparse matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.errors import InputError
from calibrant_core.formats.expressions import Expression
from calibrant_core.reweighting.inputs.categories import (
    columns_of,
    doubt_categories,
    drop_subtotals,
)
from calibrant_core.reweighting.inputs.margin import COUNT, HOUSEHOLDS, Margin, Total
from calibrant_core.reweighting.inputs.sample import Sample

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
    growth: float = 1.0
    """By about how much the weights must grow on the whole."""

    @property
    def exact(self) -> Mask:
        return np.asarray(self.sd == 0)

    def only(self, columns: Ints) -> "System":
        if np.array_equal(columns, np.arange(len(self.targets))):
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

    def recombined(self, columns: Ints, shares: Mapping[int, Floats]) -> "System":
        """Only `columns`, with each that has `shares` replaced by that sum of them all."""
        change = sparse.eye_array(len(self.targets), format="lil")
        for column, own in shares.items():
            change[:, [column]] = own[:, None]
        chosen: Any = change.tocsr()[:, columns]
        return replace(self.only(columns), x=self.x @ chosen, targets=self.targets @ chosen)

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

    def slack(self, power: int) -> Floats:
        """What softens each total. With it, a total and the sample's own estimate of it are
        combined by their variances, if the sample is simple and random."""
        typical = self.start @ self.start / self.start.sum()
        return np.asarray(self.sd**2 / (typical * self.growth**power))

    @cached_property
    def gross(self) -> Floats:
        """About what each total would be if no terms cancelled."""
        sizes = abs(self.x) if self.x.data.min(initial=0) < 0 else self.x
        return np.asarray(sizes.T @ self.start * self.growth)

    @cached_property
    def scales(self) -> Floats:
        """What a total's miss is measured against. Terms of either sign may cancel."""
        mixed = np.abs(self.targets) <= 0
        mixed[np.unique(self.x.indices[self.x.data < 0])] = True
        return np.asarray(np.maximum(np.abs(self.targets), self.gross * mixed).clip(1e-300))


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


def _size_of_shares(margin: Margin, sized: Sequence[Margin], sample: Sample) -> float:
    """The sum of another margin of its measure, at best an exact one; else the sample's."""
    if alike := [each for each in sized if each.measure == margin.measure]:
        other = max(alike, key=lambda each: each.is_exact)
        if margin.is_exact and not other.is_exact:
            sample.errors_left_out.append(
                f"The shares of `{margin.name}` are scaled to `{other.name}`, which fixes its sum "
                "in spite of its sd. The standard errors of totals leave that out."
            )
        return other.sum
    if not margin.is_count:
        problem = f"the shares of `{margin.name}` need the total of `{margin.measure}`. Add it."
        raise InputError(problem, field="totals")
    size = float(sample.per_row(sample.weights) @ _measured(margin, sample))
    sample.errors_left_out.append(
        f"No `{margin.measure}` goes with the shares, so the first weights' {size:.12g} is "
        "taken for it, as if it had no error."
    )
    return size


def _scale_the_shares(margins: Sequence[Margin], whole: Sequence[bool], sample: Sample) -> None:
    sized = [m for m, every in zip(margins, whole, strict=True) if every and not m.shares]
    for margin in (each for each in margins if each.shares):
        if not margin.by or not margin.sum > 0:
            problem = f"the shares of `{margin.name}` must be by category, and sum to more than 0."
            raise InputError(problem, field="totals")
        scale = _size_of_shares(margin, sized, sample) / margin.sum
        margin.totals = {k: Total(t.value * scale, t.sd * scale) for k, t in margin.totals.items()}


def _growth(system: System) -> float:
    """From the margins that tell it best: a count of all rows, else exact ones, else any."""
    sampled = system.totals(system.start)
    ratios: dict[tuple[bool, bool], list[float]] = {}
    for at, margin in enumerate(system.margins):
        own = system.margin_of == at
        if margin.sum * sampled[own].sum() > 0:
            merit = (margin.is_count and bool(system.whole[at]), margin.is_exact)
            ratios.setdefault(merit, []).append(margin.sum / sampled[own].sum())
    return float(np.clip(np.median(ratios[max(ratios)]), 1e-50, 1e50)) if ratios else 1.0


def system_of(margins: Sequence[Margin], sample: Sample) -> System:
    """Each row has at most one entry for each margin."""
    columns = np.zeros((sample.size, len(margins)), np.int32)
    values, without_total, count = np.zeros(columns.shape), [], 0
    for at, margin in enumerate(margins):
        drop_subtotals(margin, sample)
        own, keys = columns_of(margin, sample)
        columns[:, at] = count + np.maximum(own, 0)
        values[:, at] = _measured(margin, sample) * (own >= 0)
        without_total.append(keys)
        count += len(margin.totals)
    whole = [not keys for keys in without_total]
    sums = {m.measure: m.sum for m in compress(margins, whole) if not m.shares}
    for margin, keys in zip(margins, without_total, strict=True):
        doubt_categories(margin, keys, sums.get(margin.measure, 0), sample)
    kind = np.int32 if columns.size < 2**31 else np.int64
    starts = np.arange(sample.size + 1, dtype=kind) * len(margins)
    entries: Any = (values.ravel(), columns.ravel(), starts)
    x: Any = sparse.csr_array(entries, (sample.size, count))
    x.eliminate_zeros()
    if sample.spec.household:
        means = (1 / sample.members[sample.unit], (sample.unit, np.arange(sample.size)))
        x = sparse.csr_array(means) @ x
    _scale_the_shares(margins, whole, sample)
    sizes = [len(margin.totals) for margin in margins]
    totals = [total for margin in margins for total in margin.totals.values()]
    system = System(
        x,
        sample.weights,
        np.array([total.value for total in totals]),
        np.array([total.sd for total in totals]),
        margins,
        np.repeat(np.arange(len(margins)), np.array(sizes, np.intp)),
        [margin.label(key) for margin in margins for key in margin.totals],
        np.array(whole, bool),
    )
    return replace(system, growth=_growth(system))
