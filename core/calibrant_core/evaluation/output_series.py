"""A run's outputs as series, for the methods that study them with no target to compare."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calibrant_core.errors import InputError, suggestion
from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.keys.parts import Key, folded, spelled
from calibrant_core.keys.periods import DoubtfulKeyError
from calibrant_core.keys.timeline import holds_dates, times_of
from calibrant_core.problem import Problem
from calibrant_core.spec.job import TargetSpec
from calibrant_core.targets.joining.source import Source, label_names
from calibrant_core.targets.moments.moment import parsed_moment
from calibrant_core.targets.reduction import REPLICATE, rows_of
from calibrant_core.targets.series import Series, Targets


def described(series: Series, problem: Problem) -> dict[str, str]:
    """How a result names it."""
    table = {"table": series.spec.table or ""} if _named(series, problem) else {}
    return {"output": series.output} | table


def _named(series: Series, problem: Problem) -> bool:
    ours = [summary.name for summary in problem.objective.targets.summaries]
    return series.spec.table not in ("", *ours)


def output_series(
    problem: Problem,
    trial: Outputs,
    outputs: Sequence[str] | None,
    given_index: Sequence[str] | None,
) -> list[Series]:
    """The `outputs`, or else all that are numbers, with the rows that `trial` has."""
    targets = problem.objective.targets
    summaries = {summary.name: summary for summary in targets.summaries}
    wanted = outputs or problem.spec.estimates or None
    found: list[Series] = []
    seen = set()
    for name, table in trial.layout.items():
        if REPLICATE in table:
            continue
        index = [*(given_index or ())] or [c for s in targets.series for c in s.spec.index]
        index = summaries[name].by if name in summaries else index
        index = list(
            dict.fromkeys(filter(None, (spelled(c, [*table, *label_names(table)]) for c in index)))
        )
        counts = [rows_of(text) for text in summaries[name].moments] if name in summaries else []
        for output, column in table.items():
            if (
                output not in index
                and output not in counts
                and column.words is None
                and column.length
            ):
                seen.add(output)
                if wanted is None or output in wanted:
                    found.append(_one_series(trial, name, output, index, targets))
    for name in given_index or []:
        if not any(spelled(name, [*each, *label_names(each)]) for each in trial.layout.values()):
            advice = suggestion(name, (c for table in trial.layout.values() for c in table))
            raise InputError(f"the model returns no `{name}`. {advice}", field="method.index")
    for name in wanted or []:
        if name not in seen:
            problem_text = f"the model returns no numbers named `{name}`. {suggestion(name, seen)}"
            raise InputError(problem_text, field="method.outputs")
    # A moment may be both a target and an estimate. The last has the sample's design.
    unique = {
        (s.spec.table if _named(s, problem) else "", s.output, *s.spec.index): s for s in found
    }
    return list(unique.values())


def _one_series(
    trial: Outputs, name: str, output: str, index: list[str], targets: Targets
) -> Series:
    """Joined as its target is, so that runs which end early or take other steps count too."""
    source = Source(trial, trial.layout[name], output)
    labels = {column: label for column in index if (label := source.find(column))}
    keys = list(zip(*map(source.keys, labels.values()), strict=True))
    alike = (s for s in targets.series if spelled(s.output, [output]) and not s.spec.moments)
    target = next((s for s in alike if len(s.spec.index) == len(labels)), None)
    joining: dict[str, Any] = {}
    length = source.column.length
    is_moment = any(name == each.name and output in each.moments for each in targets.summaries)
    if is_moment or (target and target.spec.undefined == "skip"):
        joining["undefined"] = "skip"
    if target and target.spec.interpolate:
        joining["interpolate"], keys = target.spec.interpolate, list(dict.fromkeys(keys))
    if len(set(keys)) < len(keys):
        raise InputError(
            f"the model returns several rows of `{output}` for one value of its index. List the "
            "columns that tell them apart, or take statistics of the rows with `estimates`.",
            field="method.index",
        )
    if target and target.after_end is not None:
        joining["after_end"], length = target.after_end, max(length, target.length)
        keys += _later_keys(target, list(labels), keys)
    spec = TargetSpec(values={output: 0}, table=name, index=list(labels), **joining)
    length = len(keys) if labels else length
    blank = np.zeros(length)
    series = Series(spec, "The first run", output, keys, np.arange(length), length, blank, blank)
    return replace(series, of_no_rows=parsed_moment(output).of_no_rows) if is_moment else series


def _later_keys(target: Series, index: list[str], keys: list[Key]) -> list[Key]:
    """The target's that follow the trial's end, which may have come early."""
    if (
        not keys
        or target.spec.period
        or list(map(folded, target.spec.index)) != list(map(folded, index))
    ):
        return []
    at = target.time_column
    parts = dict.fromkeys(key[at] for key in (*keys, *target.keys))
    try:
        times = times_of(parts, holds_dates(parts), target.spec.dates)
    except DoubtfulKeyError:
        return []
    end = max((times[key[at]].instant for key in keys if key[at] in times), default=math.inf)
    later = (key for key in target.keys if key[at] in times and times[key[at]].instant > end)
    return list(dict.fromkeys(later))
