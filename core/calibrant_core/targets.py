"""The observed values that a job asks its model to match."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant_core import limits
from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError, counted, suggestion
from calibrant_core.keys import Key, describe
from calibrant_core.spec import JobSpec, TargetSpec
from calibrant_core.tables import Table, inline_table, read_table

ReadFile = Callable[[str], bytes]


@dataclass(frozen=True)
class Series:
    """One observed column and the model output that it is compared with."""

    spec: TargetSpec
    source: str
    output: str
    keys: list[Key]
    rows: Ints
    """Where each observation stands among all `length` rows, missing ones included."""
    length: int
    observed: Floats
    weights: Floats
    sd: Floats | None = None

    def key(self, at: int) -> dict[str, Any]:
        if self.spec.index:
            return dict(zip(self.spec.index, self.keys[at], strict=True))
        return {"row": int(self.rows[at]) + 1} if self.length > 1 else {}

    def label(self, at: int) -> str:
        key = self.key(at)
        return (
            f"{self.output} at {describe(list(key), tuple(key.values()))}" if key else self.output
        )


@dataclass(frozen=True)
class Targets:
    series: list[Series]
    notes: list[str]

    def cells(self) -> Iterator[tuple[Series, int]]:
        return ((series, at) for series in self.series for at in range(len(series.observed)))


def load_targets(spec: JobSpec, read: ReadFile) -> Targets:
    targets = Targets([], [])
    for at, target in enumerate(spec.targets):
        for table in _tables(target, f"targets[{at}].values", read):
            _add_series(targets, target, table.where(target.where))
            count = sum(len(series.observed) for series in targets.series)
            limits.TARGET_VALUES.check(count, "the number of target values")
        _check_named_outputs(target, targets, f"targets[{at}]")
    return targets


def _tables(target: TargetSpec, source: str, read: ReadFile) -> list[Table]:
    if target.file is not None:
        return [read_table(read(target.file), target.file, target.encoding, target.decimal)]
    assert target.values is not None
    if target.index or target.columns or target.where or _spread_columns(target):
        return [inline_table(target.values, source)]
    # Outputs that share no index need not be equally long.
    return [inline_table({name: value}, source) for name, value in target.values.items()]


def _spread_columns(target: TargetSpec) -> list[str]:
    given = target.weight if target.sd is None else target.sd
    each = given.values() if isinstance(given, dict) else [given]
    return [name for name in each if isinstance(name, str)]


def _check_named_outputs(target: TargetSpec, targets: Targets, field: str) -> None:
    outputs = [series.output for series in targets.series if series.spec is target]
    if not outputs:
        raise InputError("every observation is missing. Give at least one.", field=field)
    for key, given in (("weight", target.weight), ("sd", target.sd)):
        for name in given if isinstance(given, dict) else ():
            if name not in outputs:
                problem = f"`{name}` is not an output of this target. {suggestion(name, outputs)}"
                raise InputError(problem, field=f"{field}.{key}")


def _add_series(targets: Targets, target: TargetSpec, table: Table) -> None:
    keys = _index_keys(target, table)
    taken = {table.find(name) for name in (*target.index, *target.where, *_spread_columns(target))}
    columns = target.columns or {name: name for name in table.columns if name not in taken}
    if not columns:
        raise InputError("no column is left to compare. Add one.", source=table.source)
    for column, output in columns.items():
        try:
            observed = table.numbers(column)
        except InputError as error:
            if target.file and not target.columns:
                error.problem += " If the column is no target, list the targets under `columns`."
            raise
        rows = np.flatnonzero(~np.isnan(observed))
        if skipped := len(table) - len(rows):
            targets.notes.append(
                f"{table.source}: skipped {counted(skipped, 'missing observation')} of {column}."
            )
        if len(rows):
            weights, sd = _weights(target, table, output, rows)
            kept = [keys[row] for row in rows] if keys else []
            targets.series.append(
                Series(
                    target,
                    table.source,
                    output,
                    kept,
                    rows,
                    len(table),
                    observed[rows],
                    weights,
                    sd,
                )
            )


def _index_keys(target: TargetSpec, table: Table) -> list[Key]:
    keys = list(zip(*(table.keys(name) for name in target.index), strict=True))
    first_rows: dict[Key, int] = {}
    for row, key in enumerate(keys):
        if "" in key:
            raise table.refusal(row, target.index[key.index("")], "the index is empty. Fill it in.")
        if (first := first_rows.setdefault(key, row)) != row:
            raise InputError(
                f"{describe(target.index, key)} is on {table.row_word}s {table.lines[first]} and "
                f"{table.lines[row]}. Add to `index` the column that tells them apart, or keep "
                "one with `where`.",
                source=table.source,
            )
    return keys


def _weights(
    target: TargetSpec, table: Table, output: str, rows: Ints
) -> tuple[Floats, Floats | None]:
    key, given = ("weight", target.weight) if target.sd is None else ("sd", target.sd)
    if isinstance(given, dict):
        if key == "sd" and output not in given:
            raise InputError(f"`sd` has no entry for `{output}`. Add one.", source=table.source)
        given = given.get(output)
    if given is None:
        return np.ones(len(rows)), None
    if isinstance(given, str):
        values = table.numbers(given)[rows]
    else:
        values = np.full(len(rows), float(min(given, 1e200)) if given >= 0 else -1.0)
    usable = (values < 1e150) & (values > 1e-150 if key == "sd" else values >= 0)
    if not usable.all():
        rule = "an sd must be above 0" if key == "sd" else "a weight must be 0 or more"
        if isinstance(given, str):
            raise table.refusal(int(rows[np.argmin(usable)]), given, f"{rule}. Correct the cell.")
        raise InputError(f"{rule} and finite, and it is {given}.", source=table.source)
    return (values**-2.0, values) if key == "sd" else (values, None)
