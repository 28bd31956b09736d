"""Reads a job's targets from its files and inline values."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from pydantic import ConfigDict

from calibrant_core import limits
from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.errors import InputError, LimitError, counted, errors_at, suggestion
from calibrant_core.formats.doubts import doubt
from calibrant_core.formats.validation import Section, Whole, validated
from calibrant_core.keys.parts import Key, KeyPart, describe, spelled
from calibrant_core.spec.job import JobSpec, TargetSpec
from calibrant_core.spec.noise import COUNTS, ESTIMATE, RULES
from calibrant_core.tables import Layout, Table, Wanted, inline_table, read_table
from calibrant_core.tables.cells import Kind, as_a_limit, kind_of
from calibrant_core.tables.column import Column
from calibrant_core.tables.micro_data import refuse_a_total
from calibrant_core.tables.reshaping import reshaped
from calibrant_core.targets.moments.moment import parsed_moment
from calibrant_core.targets.moments.observed import MicroData, read_micro_data, with_shared_designs
from calibrant_core.targets.moments.summary import Summary
from calibrant_core.targets.naming import target_names
from calibrant_core.targets.series import ESTIMATES, Beside, Series, Targets

ReadFile = Callable[[str], bytes]


def load_targets(spec: JobSpec, read: ReadFile) -> Targets:
    targets, faults, owners = Targets([], []), [], list[int]()
    for at in range(len(spec.targets)):
        try:
            _add_target(targets, spec, at, read)
            owners += [at] * (len(targets.series) - len(owners))
        except LimitError:
            raise
        except InputError as error:  # the other targets' are told with it
            faults.append(error)
    for fault in faults[:-1]:
        doubt(fault)
    if faults:
        raise faults[-1]
    of_rows = {id(series.micro): series.micro for series in targets.series if series.micro}
    shared = dict(zip(of_rows, with_shared_designs(list(of_rows.values())), strict=True))
    names = target_names(spec.targets, targets.series, owners)
    targets.series[:] = [
        replace(series, micro=shared.get(id(series.micro)), target=names[at])
        for series, at in zip(targets.series, owners, strict=True)
    ]
    if spec.estimates:
        targets.summaries.append(_estimates(spec))
    return targets


def _add_target(targets: Targets, spec: JobSpec, at: int, read: ReadFile) -> None:
    target, before = spec.targets[at], len(targets.series)
    summary = _summary(spec, target, at) if target.moments else None
    for table in _tables(target, summary, f"targets[{at}].values", read):
        if summary:
            _add_moments(targets, target, summary, table)
        else:
            _add_series(targets, target, table)
        targets.notes.extend(table.remarks)
        if target.file:
            targets.readings.append({"file": target.file, "how": table.how})
    _check_named_outputs(target, targets.series[before:], f"targets[{at}]")


def _checked(summary: Summary, field: str) -> Summary:
    with errors_at(field):
        if not summary.columns:
            raise InputError("none of these names a column, so no table can be found. Add one.")
    return summary


def _summary(spec: JobSpec, target: TargetSpec, at: int) -> Summary:
    for_all = validated(_BurnIn, spec.method.model_extra or {}, "method").burn_in
    summary = Summary(
        f"moments {sum(bool(earlier.moments) for earlier in spec.targets[: at + 1])}",
        target.moments or [],
        target.table,
        target.by,
        target.sampling_weight,
        target.where,
        for_all if target.burn_in is None else target.burn_in,
        order_by=target.order_by,
    )
    return _checked(summary, f"targets[{at}].moments")


class _BurnIn(Section):
    model_config = ConfigDict(extra="ignore")
    burn_in: Whole = 0


def _estimates(spec: JobSpec) -> Summary:
    summary = Summary(ESTIMATES, list(dict.fromkeys(spec.estimates)), by=spec.by)
    if spec.sample:
        design = spec.sample.model_dump(exclude={"table", "weight"}, exclude_none=True)
        if household := design.pop("household", None):  # its members are drawn together
            design = {"cluster": household} | design
        summary = replace(
            summary, table=spec.sample.table, weight=spec.sample.weight, design=design
        )
    return _checked(summary, "estimates")


def _add_moments(targets: Targets, target: TargetSpec, summary: Summary, table: Table) -> None:
    micro = None
    if any(text in table.columns for text in summary.moments):  # they come ready-made
        table = table.where({k: v for k, v in target.where.items() if k in table.columns})
        if target.role == "constraint" and summary.weight:  # Klevmarken's equation 45
            design = target.model_dump(include={"cluster", "strata"}, exclude_none=True)
            summary = replace(summary, design=design)
    else:
        if _spread_columns(target):
            problem = "a moment's `sd` or weight must be a number, or one for each moment."
            raise InputError(problem, source=table.source)
        micro = read_micro_data(target, summary, table)
        summary = micro.summary
        targets.notes.extend(micro.notes(table.source))
        index = dict(zip(summary.by, map(list, zip(*micro.groups, strict=True)), strict=True))
        values = dict(zip(summary.moments, micro.values.T.tolist(), strict=True))
        computed = Layout(not_missing=micro.values.ravel().tolist())
        table = replace(inline_table(index | values, table.source), layout=computed)
    columns = {text: text for text in summary.moments}
    reduced = {"index": summary.by, "columns": columns, "table": summary.name}
    _add_series(targets, target.model_copy(update=reduced), table, micro)
    targets.summaries.append(summary)


def _wanted(target: TargetSpec, summary: Summary | None) -> Wanted:
    conditions = [c if isinstance(c, list) else [c] for c in target.where.values()]
    words = [word for each in conditions for word in each if isinstance(word, str)]
    others = [*target.where, *_spread_columns(target)]
    if summary:
        measures = [*_spread_columns(target), *summary.moments, *summary.order_by]
        return Wanted(target.by, summary.measured, [*others, *summary.moments], words, measures)
    values = list(target.columns or ())
    return Wanted(target.index, values, others, words, _spread_columns(target), target.where)


def _tables(
    target: TargetSpec, summary: Summary | None, source: str, read: ReadFile
) -> list[Table]:
    wanted = _wanted(target, summary)
    if target.file is not None:
        return [read_table(read(target.file), target.file, target, wanted)]
    assert target.values is not None
    if target.index or target.columns or target.moments or target.where or _spread_columns(target):
        return [reshaped(replace(inline_table(target.values, source), layout=target), wanted)]
    # Outputs that share no index need not be equally long.
    alike = groupby(
        target.values.items(), lambda pair: len(pair[1]) if isinstance(pair[1], list) else 1
    )
    return [replace(inline_table(dict(pairs), source), layout=target) for _, pairs in alike]


def _spread_columns(target: TargetSpec) -> list[str]:
    given = target.loss_weight if target.sd is None else target.sd
    each = given.values() if isinstance(given, dict) else [given]
    of_the_noise = target.noise.columns.values() if target.noise else ()
    return [name for name in (*each, *of_the_noise) if isinstance(name, str)]


def _check_named_outputs(target: TargetSpec, series: list[Series], field: str) -> None:
    outputs = [each.output for each in series]
    if not outputs:
        raise InputError("every observation is missing. Give at least one.", field=field)
    for key, given in target.model_dump(include={"weight", "sd", "after_end"}).items():
        for name in given if isinstance(given, dict) else ():
            if name not in outputs:
                problem = f"`{name}` is not an output of this target. {suggestion(name, outputs)}"
                raise InputError(problem, field=f"{field}.{key}")


def _add_series(
    targets: Targets, target: TargetSpec, table: Table, micro: MicroData | None = None
) -> None:
    table, limits_of = _without_limits(target, table)
    observations = _observations(target, table, sum(len(each.observed) for each in targets.series))
    keys = _index_keys(target, table, np.any([~np.isnan(o) for _, _, o in observations], axis=0))
    beside = _beside(target, table, [column for column, _, _ in observations])
    about_labels = max(map(table.about_labels, target.index), default="")
    for column, output, observed in observations:
        rows = np.flatnonzero(~np.isnan(observed))
        if skipped := len(table) - len(rows):
            targets.notes.append(
                f"{table.source}: skipped {counted(skipped, 'missing observation')} of {column}."
            )
        if len(rows):
            kept = [keys[row] for row in rows] if keys and skipped else keys
            about = (target, table.source, output, kept, rows, len(table), observed[rows])
            weights, sd = _weights(target, table, output, rows)
            place = replace(table, columns=dict.fromkeys(table.columns, ())).place
            series = Series(*about, weights, sd, micro, place, beside=beside)
            series = replace(
                series,
                about_labels=about_labels,
                noise_options=_noise_options(target, table, rows, sd),
                of_no_rows=parsed_moment(output).of_no_rows if target.moments else None,
            )
            signs = limits_of.get(table.find(column))
            targets.series.append(
                series if signs is None else _censored(series, signs[rows], targets)
            )


def _without_limits(target: TargetSpec, table: Table) -> tuple[Table, dict[str, Ints]]:
    """With `<0.5` as 0.5. For each column that has such cells, their `LIMITS`."""
    labels = set(map(table.name_of, (*target.index, *target.where, *_spread_columns(target))))
    compared = set(map(table.name_of, target.columns or table.columns)) - labels
    columns, signs = dict(table.columns), {}
    for name in filter(None, compared):
        if Column.of(columns[name]).has_any("<>≤≥"):
            limits, columns[name] = zip(*map(as_a_limit, columns[name]), strict=True)
            signs[name] = np.array(limits)
    return replace(table, columns=columns), signs


def _censored(series: Series, signs: Ints, targets: Targets) -> Series:
    if not signs.any():
        return series
    if series.spec.share is not None or series.spec.role == "constraint":
        problem = (
            f"{series.label(int(np.argmax(signs != 0)))} is only a limit, which a share or a "
            "constraint cannot be."
        )
        raise InputError(problem, source=series.source)
    if series.spec.noise is None and series.spec.role == "fit":
        targets.notes.append(
            f"{series.source}: {series.output} has "
            f"{counted(int(np.sum(signs != 0)), 'censored value')}, so it was fitted as with "
            "`noise: normal`. Give the target that or another `noise`."
        )
    counts = bool(series.spec.noise and series.spec.noise.name in COUNTS)
    observed = series.observed + np.where(np.abs(signs) == 1, signs, 0) * counts  # <5 is at most 4
    return replace(series, observed=observed, censoring=np.sign(signs).astype(float))


def _noise_options(
    target: TargetSpec, table: Table, rows: Ints, sd: Floats | None
) -> dict[str, Any]:
    given = target.noise.options.items() if target.noise else ()
    options = {
        key: ESTIMATE if value == ESTIMATE or isinstance(value, dict) else value
        for key, value in given
    }
    for key, column in target.noise.columns.items() if target.noise else ():
        options[key], (words, holds) = table.numbers(column)[rows], RULES[key]
        if not (right := holds(options[key])).all():
            problem = f"`{key}` must be {words}. Correct the cell."
            raise table.refusal(int(rows[np.argmin(right)]), column, problem)
    return options if sd is None else options | {"sd": sd}


def _beside(target: TargetSpec, table: Table, compared: list[str]) -> Beside:
    """Beside an index, only the columns that choose rows or hold words are worth their memory."""
    unused = {*map(table.name_of, [*target.index, *_spread_columns(target)]), *table.repeated}
    compared = [table.find(name) for name in compared]
    columns = {
        name: cells
        for name, cells in table.columns.items()
        if name not in unused
        and (
            not target.index
            or spelled(name, target.where)
            or (name not in compared and {*map(kind_of, cells[:1])} & {Kind.TEXT, Kind.PERIOD})
        )
    }
    kept = replace(table, columns=columns)

    @cache
    def keys(name: str) -> list[KeyPart]:
        try:
            return ["" if cell is None else cell for cell in kept.cells(name)]
        except InputError:
            return []

    return Beside(list(columns), compared, keys)


def _observations(target: TargetSpec, table: Table, before: int) -> list[tuple[str, str, Floats]]:
    """Each column that is compared, with its output's name and its numbers."""
    columns = target.columns
    if columns is None:
        taken = set(map(table.find, (*target.index, *target.where, *_spread_columns(target))))
        columns = {name: name for name in table.columns if name not in taken}
    if not columns:
        raise InputError("no column is left to compare. Add one.", source=table.source)
    found = []
    for column, output in columns.items():
        try:
            found.append((column, output, observed := table.numbers(column)))
        except InputError as error:
            if target.file and not target.columns:
                error.problem += " If the column is no target, list the targets under `columns`."
            raise
        before += int((~np.isnan(observed)).sum())
        limits.TARGET_VALUES.check(before, "the number of target values")
    return found


def _index_keys(target: TargetSpec, table: Table, observed: Mask) -> list[Key]:
    keys = list(zip(*(table.keys(name) for name in target.index), strict=True))
    first_rows: dict[Key, int] = {}
    for row, key in enumerate(keys):
        if not observed[row]:
            continue
        if "" in key:
            name = target.index[key.index("")]
            refuse_a_total(table, row)
            problem = f"the index is empty. Fill it in, or repeat the one above: `fill: [{name}]`."
            raise table.refusal(row, name, problem)
        if (first := first_rows.setdefault(key, row)) != row and (target.fill or target.replicates):
            refuse_a_total(table, row)
        if first != row and not target.replicates:
            raise InputError(
                f"{describe(target.index, key)} is on {table.row_word}s {table.lines[first]} and "
                f"{table.lines[row]}. Add to `index` the column that tells them apart, or keep "
                "one with `where`. If they are separate observations of one value, give "
                "`replicates: true`.",
                source=table.source,
            )
    return keys


def _weights(
    target: TargetSpec, table: Table, output: str, rows: Ints
) -> tuple[Floats, Floats | None]:
    key, given = ("weight", target.loss_weight) if target.sd is None else ("sd", target.sd)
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
