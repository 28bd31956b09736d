"""The moments of an observed table."""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError, counted
from calibrant_core.formats.doubts import doubt, doubts_set_aside
from calibrant_core.keys.parts import describe
from calibrant_core.runs import filled
from calibrant_core.spec.job import TargetSpec
from calibrant_core.tables import Table
from calibrant_core.tables.micro_data import doubt_a_partial_total, doubt_a_total_row
from calibrant_core.targets.moments.design import (
    drawn_whole,
    evident_design,
    labels_in,
    numbers_or_words,
)
from calibrant_core.targets.moments.moment import missing, parsed_moment
from calibrant_core.targets.moments.ordering import as_times
from calibrant_core.targets.moments.resampling import Resampler
from calibrant_core.targets.moments.summary import Arrangement, Columns, Groups, Summary


@dataclass(frozen=True)
class Tuning:
    small_group: int = 30
    borrowed_dof: int = 20
    """A group with fewer degrees of freedom than the first borrows up to so many of the others."""


TUNING = Tuning()
_REPLICATES = 1000
"""They give a standard error to about 2%, and cost no runs."""


@dataclass(frozen=True)
class MicroData:
    identity: int
    """The same for two targets on the same data."""
    summary: Summary
    columns: Columns
    arrangement: Arrangement
    design: dict[str, Any]
    size: int
    values: Floats
    """A row for each group, and a column for each moment."""
    counts: Floats
    drawn: str = ""
    """What its bootstrap keeps together, in words, if not single rows."""
    certainty: int = 0
    """How its clusters are known. Of several on the same data, the highest serves for all."""

    @property
    def groups(self) -> Groups:
        return self.arrangement.groups

    @cached_property
    def resampler(self) -> Resampler:
        return Resampler(self.size, **self.design)

    def _replicates(self, resampler: Resampler) -> Floats:
        rng = np.random.default_rng(self.identity)  # so that the same data are resampled together
        return self._centred(resampler.factors(_REPLICATES, rng))

    def _centred(self, factors: Iterable[Floats]) -> Floats:
        """Indexed by resample, group and moment."""
        found = self.summary.replicates(self.columns, self.arrangement, factors)
        rows = filled(np.where(np.isfinite(found), found, np.nan).reshape(len(found), -1))
        return np.asarray(np.nan_to_num(rows - rows.mean(axis=0))).reshape(found.shape)

    @cached_property
    def deviations(self) -> Floats:
        """Of the bootstrap's replicates."""
        return self._replicates(self.resampler)

    @cached_property
    def unstratified(self) -> Floats:
        """The same for rows that are drawn with no regard to strata, as a model's are."""
        if "strata" not in self.design:
            return self.deviations
        return self._replicates(Resampler(self.size, self.design.get("cluster")))

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """Of each moment's variance in each group."""
        drawn = [self.resampler.degrees_of_freedom_of(rows) for rows in self.groups.values()]
        return np.asarray(np.minimum(self.counts - 1, np.array(drawn)[:, None]).clip(0))

    @cached_property
    def least_sd(self) -> Floats:
        """A small group's variance may be far too low by chance, and its weight far too high. So it
        is moderated by that of the same moment in all the groups [smyth2004]."""
        dof, variances = self.degrees_of_freedom, self.deviations.var(axis=0)
        pooled = (dof * variances * self.counts).sum(axis=0) / (dof.sum(axis=0) + 1e-300)
        prior = np.minimum(dof.sum(axis=0) - dof, TUNING.borrowed_dof) * (dof < TUNING.small_group)
        prior *= [not parsed_moment(text).is_a_total for text in self.summary.moments]
        moderated = (dof * variances + prior * pooled / self.counts.clip(1)) / (
            dof + prior + 1e-300
        )
        return np.asarray(np.sqrt(moderated))

    @cached_property
    def influences(self) -> Floats:
        """What each cluster adds to the moments, or each of so many sets of clusters."""
        rng = np.random.default_rng(self.identity)
        found = -self._centred(self.resampler.deletions(_REPLICATES, rng))
        # The jackknife gets the shape of a quantile's right, but not their size.
        sizes = np.linalg.norm(found, axis=0)
        return np.asarray(found * self.deviations.std(axis=0) / np.where(sizes > 0, sizes, np.inf))

    @cached_property
    def design_effects(self) -> Floats:
        """How many times clusters raise each moment's variance."""
        clustered, simple = (
            each.var(axis=0) for each in (self.deviations, self._replicates(Resampler(self.size)))
        )
        return np.asarray(np.fmax(clustered / np.where(simple > 0, simple, np.inf), 1))

    def notes(self, source: str) -> list[str]:
        rows = np.concatenate(list(self.groups.values()))
        gaps = {name: int(missing(self.columns[name][rows]).sum()) for name in self.summary.gaps}
        return [
            f"{source}: skipped {counted(count, 'missing observation')} of {name}."
            for name, count in gaps.items()
            if count
        ]


def read_micro_data(target: TargetSpec, summary: Summary, table: Table) -> MicroData:
    labels = {key: name for key in ("cluster", "strata") if (name := getattr(target, key))}
    columns = {name: labels_in(table, name) for name in (*summary.by, *labels.values())}
    columns |= {name: numbers_or_words(table, name) for name in summary.measured}
    rows = table.rows_where(target.where)
    gaps = [name for name in summary.measured if missing(columns[name][rows]).any()]
    summary = replace(summary, gaps=gaps)
    if len(table) - 1 in rows[-1:]:
        doubt_a_total_row(table)
    for moment in filter(lambda each: each.is_a_total, map(parsed_moment, summary.moments)):
        for name in (n for n in moment.columns if n in gaps and n not in target.known_rows_only):
            doubt_a_partial_total(table, moment.text, name, missing(columns[name][rows]).sum())
    design = {key: columns[name] for key, name in labels.items()}
    clocks = {name: numbers_or_words(table, name) for name in summary.order_by}
    for name in () if clocks else summary.times_among(table.columns):
        with suppress(InputError), doubts_set_aside():  # the job has not asked for this column
            as_times(name, cells := numbers_or_words(table, name), target.dates)
            clocks[name] = cells
    sheets = "".join(each for each in table.how if each.startswith("sheet "))
    identity = zlib.crc32(
        f"{target.file or target.values!r}{sheets or target.sheet or ''}".encode()
    )
    try:
        times = {name: as_times(name, cells, target.dates) for name, cells in clocks.items()}
        ordered = summary.in_order(columns, times)
        groups = summary.groups(ordered, rows)
        for problem in summary.order_doubts(ordered, groups, times):
            if not target.uneven_lags:
                problem += " To take the row before all the same, give `uneven_lags: true`."
                doubt(InputError(problem, source=table.source))
        implied: tuple[Ints, str] | None
        if summary.burn_in or any(parsed_moment(text).in_time for text in summary.moments):
            implied = drawn_whole(summary, ordered, len(table))
        else:
            implied = (
                None if "cluster" in target.model_fields_set else evident_design(table, summary)
            )
        drawn = f"the clusters of `{target.cluster}`" if target.cluster else ""
        if implied and not drawn:
            design["cluster"], drawn = implied
        certainty = 2 * bool(target.cluster or "cluster" in target.model_fields_set) + bool(drawn)
        values, counts = summary.values(ordered, arrangement := summary.arranged(ordered, groups))
        about = (identity, summary, ordered, arrangement, design, len(table))
        data = MicroData(*about, values, counts, drawn, certainty)
        if labels:
            _ = data.resampler
    except InputError as error:
        raise InputError(error.problem, source=table.source) from None
    for group, at in np.argwhere(~np.isfinite(values)):
        where = f" at {describe(summary.by, list(data.groups)[group])}" if summary.by else ""
        raise InputError(
            f"`{summary.moments[at]}`{where} is {data.values[group, at]}, from "
            f"{counted(round(np.nan_to_num(data.counts[group, at])), 'row')}. Change the moment, "
            "or keep other rows with `where`.",
            source=table.source,
        )
    return data


def with_shared_designs(micro_data: list[MicroData]) -> list[MicroData]:
    """Moments of the same rows must be resampled together, whichever target names the clusters."""

    def shared(own: MicroData) -> MicroData:
        alike = [m for m in micro_data if (m.identity, m.size) == (own.identity, own.size)]
        best = max([own, *alike], key=lambda each: each.certainty)
        design = {k: each for m in (*alike, own) for k, each in m.design.items() if k == "strata"}
        design |= {key: each for key, each in best.design.items() if key == "cluster"}
        return replace(own, design=design, drawn=best.drawn)

    return list(map(shared, micro_data))
