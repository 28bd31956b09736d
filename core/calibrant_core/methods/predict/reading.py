"""Which of a run's outputs are predicted, and reading them."""

import math
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import InputError, listing
from calibrant_core.evaluation.imputation import imputed_by_draw
from calibrant_core.evaluation.output_series import described, output_series
from calibrant_core.formats.run_outputs import Outputs, is_undefined
from calibrant_core.inference.sample_sizes import replicate_join
from calibrant_core.methods.predict.options import Predict
from calibrant_core.problem import Problem
from calibrant_core.runs import UnusableOutputError
from calibrant_core.targets.joining.join import Join
from calibrant_core.targets.series import Series, Targets

_MOST_NUMBERS = 50_000_000


class Reading:
    """Reads the predicted values, then the holdouts' values, then any bootstrap replicates."""

    def __init__(self, problem: Problem, options: Predict, trial: Outputs, holdouts: list[Series]):
        series = output_series(problem, trial, options.outputs, options.index)
        sampled = {s.name for s in problem.objective.targets.summaries if s.design is not None}
        self.rows: list[dict[str, Any]] = [
            described(s, problem) | {"key": s.key(at)} for s, at in Targets(series, []).cells()
        ]
        self.sampled = np.array(
            [s.spec.table in sampled for s, _ in Targets(series, []).cells()], bool
        )
        self.holdouts = sum(len(s.observed) for s in holdouts)
        self._joins = [
            Join(Targets(series + holdouts, [])),
            replicate_join([s for s in series if s.spec.table in sampled]),
        ]
        if len(self.rows) * options.typical_runs(problem) > _MOST_NUMBERS:
            raise InputError(
                f"the model returns {len(self.rows):,} values, too many to predict one by one. "
                "Name some, or take statistics of them with `estimates`.",
                field="method.outputs",
            )

    def read(self, outputs: Outputs, parameters: str) -> Floats:
        try:
            return np.concatenate([join(outputs) for join in self._joins])
        except UnusableOutputError as error:
            message = (
                "The run lacks outputs or rows that the first one had. Return the same ones each "
                "time, name those that are under `outputs`, or predict `estimates` of the rows."
            )
            raise UnusableOutputError(error.failure.kind, message) from None

    def recorded_loss(self, simulated: Floats) -> float:
        return math.inf


def fill_undefined(values: Floats, rows: list[dict[str, Any]], scenario: str) -> list[Diagnostic]:
    """In place, so that the variance within draws and between them stays as it is.

    `values` are indexed by sample, draw, seed and value, and begin with those of the `rows`.
    """
    undefined = is_undefined(values)
    cells = undefined.any(axis=(0, 1, 2)) & (undefined == np.isnan(values)).all(axis=(0, 1, 2))
    for sample in values if cells.any() else ():
        sample[..., cells] = imputed_by_draw(sample[..., cells])
    if not (shares := (undefined.mean(axis=(0, 1, 2)) * cells)[: len(rows)]).any():
        return []
    outputs = dict.fromkeys(rows[at]["output"] for at in np.flatnonzero(shares))
    return [
        Code.UNDEFINED_VALUES.says(
            f"In the scenario {scenario}, up to {shares.max():.0%} of the runs lacked a value of "
            f"{listing(outputs)}. Each prediction is that of the runs which have it."
        )
    ]
