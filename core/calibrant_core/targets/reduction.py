"""Replaces a run's micro data by its moments, on the worker, before they travel or are stored."""

import json
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from calibrant_core.arrays import Ints
from calibrant_core.errors import InputError, suggestion
from calibrant_core.formats.run_outputs import Column, Outputs
from calibrant_core.keys.matching import chosen_by
from calibrant_core.keys.parts import folded, key_part, spelled
from calibrant_core.keys.periods import DoubtfulKeyError
from calibrant_core.targets.joining.join import Join
from calibrant_core.targets.joining.match import wrong_form, wrong_rows
from calibrant_core.targets.joining.source import (
    Label,
    Source,
    complex_output,
    find_table,
    label_names,
)
from calibrant_core.targets.moments.moment import parsed_moment
from calibrant_core.targets.moments.ordering import as_times
from calibrant_core.targets.moments.resampling import Resampler, numbered
from calibrant_core.targets.moments.summary import Arrangement, Columns, Groups, Summary
from calibrant_core.targets.series import Series, Targets

REPLICATES = 200
"""They give a standard error to about 5%, and are made for every run."""
REPLICATE = "bootstrap replicate"


def rows_of(moment: str) -> str:
    """The name of the output that counts the rows behind a moment."""
    return f"rows of {moment}"


def rows_join(moments: list[Series]) -> Join:
    """Reads the effective number of rows behind each of their values."""
    return Join(Targets([replace(s, output=rows_of(s.output), of_no_rows=0) for s in moments], []))


def replicates_of(summary: str) -> str:
    return f"replicates of {summary}"


def reduction_of(targets: Targets) -> str | None:
    """What a worker must do to each run, as text."""
    if not targets.summaries:
        return None
    plain = [s for s in targets.series if not s.spec.moments]
    paths = [s for s in plain if s.length > 1 or s.spec.index or s.spec.aggregate]
    kept = sorted(
        {name.casefold() for s in paths for name in (s.output, *s.spec.index, *_filters(s))}
    )
    # This is part of the fingerprint, so a key that stored runs lack is left out unless it is used.
    summaries = [
        {key: each for key, each in asdict(summary).items() if key != "order_by" or each}
        for summary in targets.summaries
    ]
    return json.dumps([summaries, kept], sort_keys=True)


def _filters(series: Series) -> list[str]:
    return list(series.spec.where) if series.spec.aggregate or series.spec.interpolate else []


@dataclass(frozen=True)
class _Reduction:
    summaries: list[Summary]
    kept: list[str]
    """Columns that other targets need, should they be in a micro table."""
    latest: dict[str, tuple[Columns, Arrangement]] = field(default_factory=dict)
    """By summary: the labels and times of the last run, which the next probably has too."""

    def arrangement(self, summary: Summary, columns: Columns, size: int) -> Arrangement:
        units = (name for each in summary.units for name in each)
        names = (*summary.by, *summary.where, *units, *summary.times_among(columns))
        labels = {name: columns[name] for name in names if name in columns} | {"": np.array(size)}
        before = self.latest.get(summary.name)
        if (
            before
            and before[0].keys() == labels.keys()
            and all(np.array_equal(before[0][name], each) for name, each in labels.items())
        ):
            return before[1]
        self.latest[summary.name] = labels, (arrangement := _arranged(summary, columns, size))
        return arrangement


@lru_cache(maxsize=16)
def _parsed(text: str) -> _Reduction:
    summaries, kept = json.loads(text)
    return _Reduction([Summary(**summary) for summary in summaries], list(map(folded, kept)))


def reduced(stored: bytes, reduction: str) -> bytes:
    """Raises `UnusableOutputError` where the run lacks what the moments need."""
    outputs, plan = Outputs(stored), _parsed(reduction)
    micro: set[int] = set()
    made: list[tuple[str, str, Any]] = []
    for summary in plan.summaries:
        table = find_table(outputs, summary.columns[0], summary.table, summary.columns)
        columns, size = _micro_columns(outputs, table, summary)
        micro |= {id(c) for c in table.values() if c.length == size > 1}
        try:
            made += _moments(summary, columns, size, plan.arrangement(summary, columns, size))
        except InputError as error:
            raise wrong_rows(f"In the model's output, {error.problem}") from None
    others = [
        (table_name, name, column)
        for table_name, name, column in outputs.columns()
        if id(column) not in micro or folded(name) in plan.kept
    ]
    return outputs.stored_with([*others, *made])


def _micro_columns(
    outputs: Outputs, table: dict[str, Column], summary: Summary
) -> tuple[Columns, int]:
    """Flat, and equally long. The largest column's labels count as columns too."""
    own = {name: table[found] for name in summary.columns if (found := spelled(name, table))}
    source = Source(outputs, table, max(own, key=lambda name: own[name].length))
    size, columns = source.column.length, {}
    ordered = summary.burn_in or any(parsed_moment(text).in_time for text in summary.moments)
    apart = len(summary.by) + min(map(len, summary.units), default=0)
    if ordered and source.axes > 1 + apart:
        raise wrong_form(
            f"The model's `{source.name}` has the shape {source.column.shape}, so its rows are in "
            "no one order of time. Group it by its other axes, with `by`."
        )
    clocks = summary.times_among([*table, *label_names(table)])
    for name in (*summary.columns, *summary.where, *clocks):
        found = spelled(name, table)
        if found and table[found].length == 1:
            label: Label | None = Label(table[found], (1,), (size,))
        else:
            label = Label(source.column, (size,), (size,)) if name == source.name else None
            label = label or source.filter(name)
        if label:
            _check_column(source, summary, name, label)
            columns[name] = label.spread(_as_array(outputs.values(label.column)))
        elif found and name not in clocks:
            raise wrong_rows(
                f"The model returns {table[found].length:,} values of `{name}`, in a table of "
                f"{size:,} rows. Make the columns equally long."
            )
        elif name in summary.columns:
            raise wrong_form(
                f"The moments need `{name}`, which the model does not return beside "
                f"`{summary.columns[0]}`. {suggestion(name, [*table, *label_names(table)])}"
            )
    return columns, size


def _check_column(source: Source, summary: Summary, name: str, label: Label) -> None:
    if "complex" in label.column.notes:
        raise complex_output(name, label.column)
    together = (parsed_moment(text).columns for text in summary.moments)
    apart = name in summary.measured and name != summary.weight
    if not apart or any(name in each and source.name in each for each in together):
        source.check_aligned(name, label)


def _as_array(values: Any) -> Any:
    if not isinstance(values, list):
        return values
    keys = {c: None if c != c or c == "" else key_part(c) for c in set(values)}
    return np.fromiter(map(keys.get, values), object, len(values))


def _kept_rows(summary: Summary, columns: Columns, size: int) -> Ints:
    kept = np.ones(size, bool)
    for name, values in summary.where.items():
        if name in columns:
            codes = numbered(columns[name])
            firsts = np.unique(codes, return_index=True)[1]
            keys = list(map(key_part, columns[name][firsts].tolist()))
            try:
                wanted, _ = chosen_by(values, dict.fromkeys(keys))
            except DoubtfulKeyError as error:
                raise InputError(f"{error.part} is no clear date. Write 2020-12-31.") from None
            kept &= np.array([key in wanted for key in keys], bool)[codes]
    return np.flatnonzero(kept)


def _arranged(summary: Summary, columns: Columns, size: int) -> Arrangement:
    clocks = [name for name in summary.times_among(columns) if name in columns]
    times = {name: as_times(name, columns[name]) for name in clocks}
    columns = summary.in_order(columns, times)
    groups = summary.groups(columns, _kept_rows(summary, columns, size))
    summary.order_doubts(columns, groups, times)
    if (
        summary.burn_in
        and (longest := max(map(len, groups.values()), default=0)) <= summary.burn_in
    ):
        raise InputError(f"`burn_in` leaves none of the {longest:,} rows. Run the model longer.")
    groups = {
        key: rows[summary.burn_in :] for key, rows in groups.items() if len(rows) > summary.burn_in
    }
    return summary.arranged(columns, groups)


def _moments(
    summary: Summary, columns: Columns, size: int, arrangement: Arrangement
) -> list[tuple[str, str, Any]]:
    groups, (values, counts) = arrangement.groups, summary.values(columns, arrangement)
    if not (groups or summary.by):
        values = np.array([[parsed_moment(text).of_no_rows for text in summary.moments]])
        counts = np.zeros_like(values)
    made = _index(summary.name, summary, groups, 1)
    for at, text in enumerate(summary.moments):
        made += [(summary.name, text, values[:, at]), (summary.name, rows_of(text), counts[:, at])]
    if summary.design is not None:
        resampler = Resampler(size, **{key: columns[name] for key, name in summary.design.items()})
        # Every run gets the same resamples, which lets their effect be told from the seed's.
        rng = np.random.default_rng(0)
        replicates = summary.replicates(columns, arrangement, resampler.factors(REPLICATES, rng))
        table = replicates_of(summary.name)
        made += _index(table, summary, groups, REPLICATES)
        made.append((table, REPLICATE, np.repeat(np.arange(REPLICATES), len(groups))))
        made += [(table, t, replicates[:, :, at].ravel()) for at, t in enumerate(summary.moments)]
    return made


def _index(table: str, summary: Summary, groups: Groups, times: int) -> list[tuple[str, str, Any]]:
    return [
        (table, name, [key[at] for key in groups] * times) for at, name in enumerate(summary.by)
    ]
