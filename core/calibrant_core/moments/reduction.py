"""Replaces a run's micro data by its moments, on the worker, before they travel or are stored."""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from calibrant_core.arrays import Ints
from calibrant_core.errors import InputError, suggestion
from calibrant_core.joining import find_table
from calibrant_core.keys import folded, key_part, spelled
from calibrant_core.matching import chosen_by
from calibrant_core.moments.resampling import Resampler
from calibrant_core.moments.summary import Columns, Groups, Summary
from calibrant_core.outputs import Column, Outputs, stored_form
from calibrant_core.periods import DoubtfulKeyError
from calibrant_core.runs import FailureKind, UnusableOutputError
from calibrant_core.targets import Series, Targets

REPLICATES = 200
REPLICATE = "bootstrap replicate"


def rows_of(moment: str) -> str:
    """The name of the output that counts the rows behind a moment."""
    return f"rows of {moment}"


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
    return json.dumps([[asdict(summary) for summary in targets.summaries], kept], sort_keys=True)


def _filters(series: Series) -> list[str]:
    return list(series.spec.where) if series.spec.aggregate else []


@dataclass(frozen=True)
class _Reduction:
    summaries: list[Summary]
    kept: list[str]
    """Columns that other targets need, should they be in a micro table."""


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
            made += _moments(summary, columns, size)
        except InputError as error:
            message = f"In the model's output, {error.problem}"
            raise UnusableOutputError(FailureKind.ROWS, message) from None
    others = [
        (table_name, name, outputs.values(column))
        for table_name, table in outputs.layout.items()
        for name, column in table.items()
        if id(column) not in micro or folded(name) in plan.kept
    ]
    return stored_form(others + made)


def _micro_columns(
    outputs: Outputs, table: dict[str, Column], summary: Summary
) -> tuple[Columns, int]:
    columns = {}
    for name in (*summary.columns, *summary.where):
        if found := spelled(name, table):
            columns[name] = _as_array(outputs.values(table[found]))
        elif name in summary.columns:
            raise UnusableOutputError(
                FailureKind.FORM,
                f"The moments need `{name}`, which the model does not return beside "
                f"`{summary.columns[0]}`. {suggestion(name, table)}",
            )
    size = max(map(len, columns.values()))
    for name, column in columns.items():
        if len(column) == 1:
            columns[name] = np.repeat(column, size)
        elif len(column) != size:
            raise UnusableOutputError(
                FailureKind.ROWS,
                f"The model returns {len(column):,} values of `{name}`, in a table of {size:,} "
                "rows. Make the columns equally long.",
            )
    return columns, size


def _as_array(values: Any) -> Any:
    if not isinstance(values, list):
        return values
    cells = (None if cell != cell or cell == "" else key_part(cell) for cell in values)
    return np.fromiter(cells, object, len(values))


def _kept_rows(summary: Summary, columns: Columns, size: int) -> Ints:
    kept = np.ones(size, bool)
    for name, values in summary.where.items():
        if name in columns:
            keys = list(map(key_part, columns[name].tolist()))
            try:
                wanted, _ = chosen_by(values, dict.fromkeys(keys))
            except DoubtfulKeyError as error:
                raise InputError(f"{error.part} is no clear date. Write 2020-12-31.") from None
            kept &= np.array([key in wanted for key in keys], bool)
    return np.flatnonzero(kept)


def _moments(summary: Summary, columns: Columns, size: int) -> list[tuple[str, str, Any]]:
    groups = summary.groups(columns, _kept_rows(summary, columns, size))
    if (
        summary.burn_in
        and (longest := max(map(len, groups.values()), default=0)) <= summary.burn_in
    ):
        raise InputError(f"`burn_in` leaves none of the {longest:,} rows. Run the model longer.")
    groups = {
        key: rows[summary.burn_in :] for key, rows in groups.items() if len(rows) > summary.burn_in
    }
    if not (groups or summary.by):
        raise InputError("no row is left to take moments of.")
    values, counts = summary.values(columns, groups)
    made = _index(summary.name, summary, groups, 1)
    for at, text in enumerate(summary.moments):
        made += [(summary.name, text, values[:, at]), (summary.name, rows_of(text), counts[:, at])]
    if summary.design is not None:
        resampler = Resampler(size, **{key: columns[name] for key, name in summary.design.items()})
        # Every run gets the same resamples, which lets their effect be told from the seed's.
        rng = np.random.default_rng(0)
        replicates = summary.replicates(columns, groups, resampler, REPLICATES, rng)
        table = replicates_of(summary.name)
        made += _index(table, summary, groups, REPLICATES)
        made.append((table, REPLICATE, np.repeat(np.arange(REPLICATES), len(groups))))
        made += [(table, t, replicates[:, :, at].ravel()) for at, t in enumerate(summary.moments)]
    return made


def _index(table: str, summary: Summary, groups: Groups, times: int) -> list[tuple[str, str, Any]]:
    return [
        (table, name, [key[at] for key in groups] * times) for at, name in enumerate(summary.by)
    ]
