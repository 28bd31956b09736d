"""Which of a model's outputs are analysed, as a few first runs show them, and reading them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import InputError, JobFailedError, listing
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.evaluation.output_series import described, output_series
from calibrant_core.evaluation.trial import differ, nothing_works
from calibrant_core.formats.run_outputs import UNDEFINED, Outputs, is_undefined
from calibrant_core.keys.parts import TIME_NAME, spelled
from calibrant_core.parameters.step_sizes import ASTRONOMICAL
from calibrant_core.problem import Problem
from calibrant_core.runs import (
    FailureKind,
    Request,
    Run,
    UnusableOutputError,
    canonical_parameters,
    seeds,
)
from calibrant_core.targets.joining.join import Join
from calibrant_core.targets.joining.source import label_names
from calibrant_core.targets.series import Series, Targets


@dataclass(frozen=True)
class Tuning:
    trial_points: int = 5
    more_points: int = 11
    """Of the trial, and of a second one if those show too little."""
    most_values: int = 1000
    """That are analysed. Longer series are thinned."""


TUNING = Tuning()


LOSS = "loss"


def trial_size(problem: Problem) -> int:
    return TUNING.trial_points * (1 if problem.spec.model.stochastic is False else 2)


def trial_runs(problem: Problem, meter: BudgetMeter) -> list[tuple[list[Request], list[Run]]]:
    """At the start and at a few other points, those that worked. It asks the same each time."""
    space, job_seed = problem.space, problem.spec.seed
    others = space.sample(
        TUNING.more_points + TUNING.trial_points - 1, np.random.default_rng([job_seed, 1])
    )
    texts = [
        canonical_parameters(space.arguments(point))
        for point in space.decode(np.vstack([problem.start, others]))
    ]
    each = trial_size(problem) // TUNING.trial_points
    groups = [
        [Request(text, seed) for seed in seeds(job_seed, "trial", each, at * each)]
        for at, text in enumerate(texts)
    ]
    first: list[Run] = []
    for some in (groups[: TUNING.trial_points], groups[TUNING.trial_points :]):
        served = list(zip(some, meter(some).groups, strict=False))
        if worked := [pair for pair in served if any(run.outputs for run in pair[1])]:
            return worked
        first = first or (served[0][1] if served else [])
        if not first or (first[0].failure and first[0].failure.kind == FailureKind.LOAD):
            break
    if not (first and first[0].failure):
        raise JobFailedError("The budget allows no point. Raise it.")
    raise nothing_works(problem, (groups[0][0], first[0].failure), meter.used)


def outputs_of(trial: Sequence[tuple[list[Request], list[Run]]]) -> list[Outputs]:
    return [run.outputs for _, runs in trial for run in runs if run.outputs]


def tried(problem: Problem, meter: BudgetMeter) -> tuple[Problem, list[Outputs]]:
    """With `stochastic` settled."""
    trial = trial_runs(problem, meter)
    noisy = next((pair for pair in trial if len(pair[1]) == 2 and differ(*pair[1])), None)
    if noisy:
        requests, runs = noisy
        worked = sorted((0, 1), key=lambda at: runs[at].outputs is not None)[1]
        meter.check_repeats(requests[worked], runs[worked])
    return replace(problem, stochastic=problem.stochastic or bool(noisy)), outputs_of(trial)


class Reading:
    """Reads a run as one row of values, with NaN for any that it lacks."""

    def __init__(
        self,
        problem: Problem,
        trial: Sequence[Outputs],
        outputs: Sequence[str] | None,
        index: Sequence[str] | None,
        most_values: int = TUNING.most_values,
    ):
        self._objective = objective = problem.objective
        self.diagnostics: list[Diagnostic] = []
        shortest = min(trial, key=lambda run: len(run.numbers))
        has_its_own = any(name == LOSS for _, name, _ in shortest.columns())
        self._compared = bool(objective.fitted.any()) and not objective.is_an_output
        self._with_loss = self._compared and not has_its_own and LOSS in (outputs or [LOSS])
        named = [name for name in outputs or () if name != LOSS or not self._with_loss]
        if LOSS in named and not has_its_own:
            raise InputError("`loss` needs `targets`. Add some.", field="method.outputs")
        series: list[Series] = []
        if named or not outputs:
            index = index or _likely_index(problem, trial, named)
            series = output_series(problem, shortest, named, index)
        if not (named or problem.spec.estimates):
            series = self._steady(series, trial)
        self._joins = [Join(Targets([each], [])) for each in series]
        self._kept = self._thinned(series, min(most_values, TUNING.most_values))
        self.outputs = [described(each, problem) for each in series]
        self.outputs += [{"output": LOSS}] * self._with_loss
        keys = [[s.key(at) for at in kept] for s, kept in zip(series, self._kept, strict=True)]
        keys += [[{}]] * self._with_loss
        self.keys: list[dict[str, Any]] = [key for own in keys for key in own]
        self.owners: Ints = np.repeat(np.arange(len(keys)), [len(own) for own in keys])
        """For each value, its place among the `outputs`."""
        if not self.keys:
            raise InputError(
                "the model returns no numbers that keep their form from run to run. Return some, "
                "or take statistics of its rows with `estimates`.",
                field="method.outputs",
            )

    def _steady(self, series: list[Series], trial: Sequence[Outputs]) -> list[Series]:
        def lengths(each: Series) -> set[int | None]:
            tables = (run.layout.get(each.spec.table or "", {}) for run in trial)
            return {own[each.output].length if each.output in own else None for own in tables}

        joined = [s.after_end is not None or s.spec.interpolate for s in series]
        kept = [s for s, own in zip(series, joined, strict=True) if own or len(lengths(s)) == 1]
        if left := [f"`{s.output}`" for s in series if all(s is not other for other in kept)]:
            self.diagnostics.append(
                Code.LEFT_OUT.says(
                    f"Left out {listing(left, 6)}: the number of rows changes from run to run. "
                    "Return the same rows each time, or take statistics of them with `estimates`."
                )
            )
        return kept

    def _thinned(self, series: list[Series], most: int) -> list[Ints]:
        sizes = np.array([each.length for each in series], int)
        longest = max(
            (n for n in range(2, most + 1) if np.minimum(sizes, n).sum() <= most), default=2
        )
        if long := [f"`{each.output}`" for each in series if each.length > longest]:
            self.diagnostics.append(
                Code.PLAN_CHANGED.says(
                    f"There are {sizes.sum():,} values, so of {listing(long, 6)} only {longest:,} "
                    "evenly spaced ones were analysed."
                )
            )
        return [np.linspace(0, n - 1, min(n, longest)).round().astype(int) for n in sizes]

    def read(self, outputs: Outputs, parameters: str) -> Floats:
        """The values, and after them the run's loss."""
        parts, errors = [], []
        for join, kept in zip(self._joins, self._kept, strict=True):
            try:
                parts.append(join(outputs)[kept])
            except UnusableOutputError as error:
                parts.append(np.full(len(kept), np.nan))
                errors.append(error)
        loss = math.inf
        try:
            if self._compared or self._objective.is_an_output:
                read = self._objective.read(outputs, parameters)
                loss = (
                    UNDEFINED if self._objective.lacking(read).any() else self._objective.loss(read)
                )
        except UnusableOutputError as error:
            errors.append(error)
        values = np.concatenate([*parts, [loss] * (1 + self._with_loss)])
        usable = np.abs(values) < ASTRONOMICAL  # a variance of larger ones would overflow
        usable |= is_undefined(values)
        if not usable[:-1].any():
            nothing = "The model returned no finite value of the outputs."
            if len(huge := values[:-1][np.isfinite(values[:-1])]):
                nothing = f"The model returned {huge[0]:.3g}, which is too large to be analysed."
            raise errors[0] if errors else UnusableOutputError(FailureKind.NOT_FINITE, nothing)
        return np.where(usable, values, np.nan)

    def recorded_loss(self, simulated: Floats) -> float:
        return math.inf if math.isnan(simulated[-1]) else float(simulated[-1])


def _likely_index(problem: Problem, trial: Sequence[Outputs], named: Sequence[str]) -> list[str]:
    """The targets', and the columns of times or words that every run begins alike."""
    joined = [name for series in problem.objective.targets.series for name in series.spec.index]
    index: list[str] = []
    for table, columns in trial[0].layout.items():
        index += [name for name in joined if spelled(name, columns)] + label_names(columns)
        for name, column in columns.items():
            if (
                name in named
                or column.length < 2
                or not (column.words or TIME_NAME.fullmatch(name))
            ):
                continue
            owns = [(run, run.layout.get(table, {}).get(name)) for run in trial]
            cells = [list(run.values(own)) if own else [] for run, own in owns]
            if len(set(cells[0])) > 1 and all(
                a[: len(b)] == b[: len(a)] for a, b in pairwise(cells)
            ):
                index.append(name)
    return index
