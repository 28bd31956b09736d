"""A reweighting job, read and checked as far as is possible without solving it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from calibrant_core import limits
from calibrant_core.arrays import Ints
from calibrant_core.errors import InputError, counted, errors_at
from calibrant_core.formats.doubts import doubt
from calibrant_core.formats.expressions import Expression
from calibrant_core.keys.parts import Key, in_order
from calibrant_core.reweighting.estimation import Estimand
from calibrant_core.reweighting.inputs.sample import Sample
from calibrant_core.reweighting.inputs.spec import ReweightSpec
from calibrant_core.reweighting.inputs.totals import margins_of
from calibrant_core.reweighting.redundancy import basis_of, refuse_unequal_sums
from calibrant_core.reweighting.system import System, system_of
from calibrant_core.tables import Wanted, read_table
from calibrant_core.tables.micro_data import doubt_a_partial_total, doubt_a_total_row
from calibrant_core.targets.moments.moment import Moment, missing, parsed_moment

_OF_RANKS = {"median", "quantile", "gini"}
_WEIGHTS_BEYOND_FPC = 1.5
"""Non-response raises weights above what the fpc implies, but seldom by this factor."""
_ROUNDED_SHARES, _SAME_SIZE = 0.02, 0.05
"""How far published shares may miss their whole, and first weights the population's size."""


def _moments(spec: ReweightSpec) -> list[Moment]:
    with errors_at("estimates"):
        moments = list(map(parsed_moment, dict.fromkeys(spec.estimates)))
        for moment in moments:
            if moment.in_time:
                raise InputError(
                    f"`{moment.text}` needs rows in an order, which a sample's are not."
                )
    return moments


def _by_size(rows: Ints, column: Any) -> Ints:
    """Sorted once, they cost each replicate little."""
    return rows if column.dtype == object else rows[np.argsort(column[rows], kind="stable")]


def _doubt_percentages(system: System) -> None:
    """Counts that sum to 1 or 100, unless the job or the first weights give that size too."""
    if any(m.is_count and not m.by for m in system.margins) or abs(system.growth - 1) <= _SAME_SIZE:
        return
    for margin, whole in zip(system.margins, system.whole, strict=True):
        like_shares = min(abs(margin.sum - 1), abs(margin.sum / 100 - 1)) <= _ROUNDED_SHARES
        if margin.is_count and whole and not margin.shares and like_shares:
            problem = (
                f"`{margin.name}` sums to {margin.sum:.6g}. If those are shares, give them as "
                "{shares: {…}}, or their file `shares: true`, and add the population's `count`. "
                f"If that is its size, add `{margin.measure}: {margin.sum:.12g}`."
            )
            doubt(InputError(problem, field="totals"))
            return


def _doubt_a_forgotten_cluster(sample: Sample) -> None:
    """Without it the standard errors would be too small."""
    spec, signs = sample.spec, []
    if "cluster" in spec.model_fields_set:
        return
    if spec.fpc:
        implied = (1 / sample.design.sampled).sum()
        if (weighed := (sample.weights / sample.members).sum()) > _WEIGHTS_BEYOND_FPC * implied:
            signs.append(
                f"by `{spec.fpc}` the population has {implied:,.0f} {sample.drawn}s, but by the "
                f"weights {weighed:,.0f}"
            )
    if len(spec.id) == 1 and len(set(sample.columns.texts(spec.id[0]))) < len(sample.members):
        signs.append(f"the id `{spec.id[0]}` repeats")
    for sign in signs:
        problem = (
            f"{sign}. If the rows were drawn in clusters, name that column as the `cluster`. If "
            "not, give `cluster: null`."
        )
        doubt(InputError(problem, field="sample"))


class ReweightingProblem:
    def __init__(self, spec: ReweightSpec, read: Callable[[str], bytes]):
        self.spec, own, moments = spec, spec.sample, _moments(spec)
        labels = [*filter(None, (own.cluster, own.strata, own.household)), *own.id, *spec.by]
        numbers = [name for name in (own.weight, own.fpc) if name]
        measured = [name for moment in moments for name in moment.columns]
        wanted = Wanted(values=[*numbers, *measured], others=labels, only_these=True)
        table = read_table(read(own.file), own.file, own, wanted)
        doubt_a_total_row(table)
        margins = margins_of(spec.totals, table, read)
        with errors_at("totals"):
            measured += [n for m in margins if not m.is_count for n in Expression(m.measure).names]
        labels += [name for margin in margins for name in margin.by]
        self.sample = Sample(table.with_decimal([*numbers, *measured], labels), own, spec.free)
        for margin in margins:
            for at, name in enumerate(margin.by):
                self.sample.join_spellings(name, {key[at] for key in margin.totals})
        self.system = system_of(margins, self.sample)
        _doubt_percentages(self.system)
        refuse_unequal_sums(self.system)
        self.basis = basis_of(self.system)
        self.estimands = list(self._estimands(moments))
        for name in own.id:
            self.sample.columns.table.find(name)
        if moments:
            _ = self.sample.design
            _doubt_a_forgotten_cluster(self.sample)

    def _estimands(self, moments: list[Moment]) -> Iterator[Estimand]:
        sample = self.sample
        codes, keys = sample.groups(tuple(self.spec.by))
        limits.ESTIMATES.check(len(moments) * len(keys), "the number of estimates")
        columns = {name: sample.columns.values(name) for m in moments for name in m.columns}
        for name, column in columns.items():
            if count := int(missing(column).sum()):
                sample.notes.append(
                    f"`{name}` is missing in {counted(count, 'row')}. Its estimates are of the "
                    "other rows."
                )
                totals = (m.text for m in moments if m.is_a_total and name in m.columns)
                if (total := next(totals, None)) and name not in sample.spec.known_rows_only:
                    doubt_a_partial_total(sample.whole, total, name, count)
        for moment in moments:
            present = np.ones(sample.size, bool)
            for name in moment.columns:
                present &= ~missing(columns[name])
            rows = np.flatnonzero(present)
            if moment.statistics & _OF_RANKS and moment.columns:
                rows = _by_size(rows, columns[moment.columns[0]])
            parts: list[tuple[Key | None, Ints]] = [(None, rows)]
            if self.spec.by:
                ends = np.cumsum(np.bincount(codes[rows], minlength=len(keys)))
                members = np.split(rows[np.argsort(codes[rows], kind="stable")], ends[:-1])
                order = sorted(range(len(keys)), key=lambda at: in_order(keys[at]))
                parts += [(keys[at], members[at]) for at in order]
            for key, own in parts:
                estimand = Estimand(moment, key, own, {n: columns[n][own] for n in moment.columns})
                if key is None:
                    self._check(estimand)
                yield estimand

    def _check(self, estimand: Estimand) -> None:
        with errors_at("estimates"):
            (value,) = estimand.under(self.sample.given[None])
        if not np.isfinite(value):
            problem = (
                f"`{estimand.moment.text}` is {value}, from {counted(len(estimand.rows), 'row')}. "
                "Change it."
            )
            raise InputError(problem, field="estimates")
