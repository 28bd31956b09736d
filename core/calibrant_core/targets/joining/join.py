"""Joins every series to a run, by a plan that is kept for as long as runs have the same rows."""

from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.formats.doubts import listed
from calibrant_core.formats.run_outputs import UNDEFINED, Column, Outputs, is_undefined
from calibrant_core.keys.parts import KeyPart
from calibrant_core.runs import FailureKind, UnusableOutputError
from calibrant_core.targets.joining.by_key import Rows, by_key, rows_by_key
from calibrant_core.targets.joining.in_order import in_order
from calibrant_core.targets.joining.interpolation import interpolated
from calibrant_core.targets.joining.keyed import Keyed
from calibrant_core.targets.joining.match import PADDING, Match, wrong_form, wrong_rows
from calibrant_core.targets.joining.over_periods import over_periods
from calibrant_core.targets.joining.shared_labels import LabelCheck, Shared
from calibrant_core.targets.joining.source import Label, Source, complex_output, find_table
from calibrant_core.targets.joining.windows import windows_of
from calibrant_core.targets.series import Series, Targets


@dataclass
class _Plan:
    """Holds for every run with the same columns and the same index values."""

    header: bytes
    index_positions: Ints
    index_values: bytes
    not_labels: list[Shared]
    columns: list[Column]
    matches: list[Match]
    positions: Ints
    """Among the run's numbers, which `padding` follows."""
    padding: Floats | None
    weights: Floats | None
    starts: Ints | None
    """If some observations take several values: where those of each begin in `positions`."""
    divisors: Floats
    are_means: Mask
    skips_nan: Mask
    """For each of the `positions`."""
    recorded: bool = False

    def fits(self, outputs: Outputs) -> bool:
        return (
            outputs.header == self.header
            and outputs.numbers[self.index_positions].tobytes() == self.index_values
            and not any(shared.numbers_are_labels(outputs) for shared in self.not_labels)
        )

    def values(self, numbers: Floats) -> Floats:
        if self.padding is not None:
            numbers = np.concatenate([numbers, self.padding])
        values = numbers[self.positions]
        if not np.isnan(values).any():
            return self._combined(values, self.divisors)
        undefined = is_undefined(values) | (self.skips_nan & np.isnan(values))
        if self.starts is None:
            return np.where(undefined, UNDEFINED, values)
        # A mean goes by the rows that have a value. A total needs them all.
        left = np.where(
            self.are_means, self._combined((~undefined).astype(float), 1), self.divisors
        )
        lost = np.where(self.are_means, left == 0, self._combined(undefined.astype(float), 1) != 0)
        return np.where(lost, UNDEFINED, self._combined(np.where(undefined, 0, values), left))

    def _combined(self, values: Floats, divisors: Floats | float) -> Floats:
        if self.starts is None:
            return values
        with np.errstate(all="ignore"):
            values = values if self.weights is None else values * self.weights
            return np.add.reduceat(values, self.starts) / divisors


class Join:
    def __init__(self, targets: Targets):
        self._targets = targets
        self._plan: _Plan | None = None

    def __call__(self, outputs: Outputs) -> Floats:
        return self._plan_for(outputs).values(outputs.numbers)

    def model_rows(self, outputs: Outputs) -> Ints:
        """For each observation, how many of the model's rows went into it."""
        counts = (match.model_rows for match in self._plan_for(outputs).matches)
        return np.concatenate([np.empty(0, np.intp), *counts])

    def record(self, outputs: Outputs) -> None:
        """Note in each series how the run that was just joined met it."""
        plan = self._plan
        if plan and plan.header == outputs.header and not plan.recorded:
            plan.recorded = True
            for series, match in zip(self._targets.series, plan.matches, strict=True):
                series.joined.add(match.how, match.model_rows, match.padded, match.cautions)

    def refuse_if_complex(self, outputs: Outputs, series: Series) -> None:
        """For a series that was given a NaN."""
        for each, column in zip(self._targets.series, self._plan_for(outputs).columns, strict=True):
            if each is series and "complex" in column.notes:
                raise complex_output(series.output, column)

    def _plan_for(self, outputs: Outputs) -> _Plan:
        if self._plan is None or not self._plan.fits(outputs):
            self._plan = _Planner(outputs).plan(self._targets.series)
        return self._plan


class _Planner:
    def __init__(self, outputs: Outputs):
        self._outputs = outputs
        self._read: dict[Column, list[KeyPart]] = {}
        self._rows: dict[tuple[Label, ...], Rows] = {}
        self._labels = LabelCheck()

    def plan(self, series: list[Series]) -> _Plan:
        outputs, sources = self._outputs, list(map(self._source, series))
        matches = self._matches(sources, series)
        positions, weights, divisors = [], [], []
        for at, (each, source, match) in enumerate(zip(series, sources, matches, strict=True)):
            padding = len(outputs.numbers) + at
            own = np.where(match.rows == PADDING, padding, source.column.offset + match.rows)
            positions.append(own)
            weights.append(np.ones(len(own)) if match.weights is None else match.weights)
            mean = each.spec.aggregate == "mean"
            divisors.append(match.total_weights if mean else np.ones(len(match.counts)))
        none = np.empty(0, np.intp)
        numeric = (c.offset + np.arange(c.length) for c in self._read if c.words is None)
        watched = np.concatenate([none, *numeric])
        sizes = np.concatenate([none, *(match.counts for match in matches)])
        all_weights = np.concatenate([[], *weights])
        weighted = bool((all_weights != 1).any())
        numbers = [
            each.after_end if isinstance(each.after_end, float) else each.of_no_rows or 0
            for each in series
        ]
        means = np.array([each.spec.aggregate == "mean" for each in series], bool)
        skips = np.array([each.spec.undefined == "skip" for each in series], bool)
        return _Plan(
            outputs.header,
            watched,
            outputs.numbers[watched].tobytes(),
            self._labels.not_labels,
            [source.column for source in sources],
            matches,
            np.concatenate([none, *positions]),
            np.array(numbers, float) if any(match.padded for match in matches) else None,
            all_weights if weighted else None,
            np.cumsum(sizes) - sizes if weighted or (sizes > 1).any() else None,
            np.concatenate([[], *divisors]),
            np.repeat(means, np.array([len(each) for each in divisors], np.intp)),
            np.repeat(skips, np.array([len(each) for each in positions], np.intp)),
        )

    def _source(self, series: Series) -> Source:
        table = find_table(self._outputs, series.output, series.spec.table, series.spec.index)
        source = Source(self._outputs, table, series.output, self._read)
        if (words := source.column.words) is not None:
            word = next((word for word in words if isinstance(word, str)), "")
            raise wrong_rows(
                f"The model's `{series.output}` holds text ({word!r}). Return numbers."
            )
        return source

    def _matches(self, sources: list[Source], series: list[Series]) -> list[Match]:
        """What is wrong with the form of several series is told at once."""
        matches, problems = [], list[str]()
        for source, each in zip(sources, series, strict=True):
            try:
                matches.append(self._checked_match(source, each))
            except UnusableOutputError as error:
                if error.failure.kind == FailureKind.FORM:
                    problems.append(str(error))
                elif not problems:
                    raise
        if problems := list(dict.fromkeys(problems)):
            raise wrong_form(problems[0] if len(problems) == 1 else listed(problems))
        return matches

    def _checked_match(self, source: Source, series: Series) -> Match:
        match = self._match(source, series)
        self._labels.check(source, series, match)
        return match

    def _match(self, source: Source, series: Series) -> Match:
        if not series.spec.index:
            return in_order(source, series)
        keyed = Keyed(source, series)
        if series.spec.interpolate:
            return interpolated(keyed)
        if (shared := tuple(keyed.labels)) not in self._rows:
            self._rows[shared] = rows_by_key(keyed.columns)
        rows = self._rows[shared]
        plain = not series.spec.aggregate and keyed.spelled_alike(rows)
        if not plain and (windows := windows_of(keyed)):
            return over_periods(keyed, windows)
        return by_key(keyed, rows)
