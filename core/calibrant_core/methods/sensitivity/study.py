"""Runs a design, and holds what any of the designs makes of its runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.errors import JobFailedError, counted
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.trial import nothing_works
from calibrant_core.exploration.factors import Factors
from calibrant_core.formats.run_outputs import is_undefined
from calibrant_core.methods.sensitivity.failures import Failures, located
from calibrant_core.methods.sensitivity.reading import Reading
from calibrant_core.runs import Request, canonical_parameters, filled, seeds


@dataclass(frozen=True)
class Tuning:
    poor: float = 0.2
    """The share of an output's variance that an emulator may miss."""
    runs_a_working_one: int = 10
    fewest_working: int = 10
    """The job fails unless one run in so many works, and at least these."""


TUNING = Tuning()


_WIDEST_BATCH = 8192
_ROUNDING = 1e-11
"""A value that varies by less than this share of its size is taken for a constant."""

Effect = Callable[[int, int], tuple[Floats, Floats]]
"""For a factor and a column: points, and values whose local means are its main effect."""


@dataclass(frozen=True)
class DesignRuns:
    xs: Floats
    """By row and point."""
    values: Floats
    """By row, point, seed and value. They are only those of the `columns`."""
    columns: Ints
    """The values that vary, and that most runs have."""
    members: Floats
    """For each of those, a 1 under its output."""
    lacking: Floats
    """For every value, the share of the working runs that lack it."""
    failures: Failures
    stop: str | None


@dataclass(frozen=True)
class Measures:
    """The last axis goes over the runs' `columns`, and then over the outputs.

    Three along the first axis are an estimate and the two ends of its 95% interval.
    """

    figures: dict[str, Floats]
    """By factor."""
    shares: Floats
    """By factor: its total index, or what stands in for that."""
    noise: Floats
    variance: Floats
    unexplained: Floats | None = None
    effect: Effect | None = None

    @property
    def poorly_emulated(self) -> Mask:
        if self.unexplained is None:
            return np.zeros(len(self.variance), bool)
        return self.unexplained > TUNING.poor


@dataclass(frozen=True)
class Study:
    evaluate: Evaluate
    factors: Factors
    reading: Reading

    def seeds(self, stream: str, counts: Sequence[int]) -> list[list[int]]:
        """Each row has its own, unless the model ignores them: equal points are then one run."""
        problem, most = self.evaluate.problem, max(counts)
        if not problem.stochastic:
            return [self.evaluate.seeds[:1]] * len(counts)
        return [seeds(problem.spec.seed, stream, n, at * most) for at, n in enumerate(counts)]

    def run(self, xs: Floats, row_seeds: Sequence[Sequence[int]], fewest: int) -> DesignRuns:
        """`xs` go by row and point. The points of a row share its seeds."""
        values, asked, stop = self.simulated(xs, row_seeds)
        if len(values) < fewest:
            raise JobFailedError(
                f"The budget ended after {len(values):,} of the {fewest:,} points that the design "
                "needs at least. Resume the job with a larger one."
            )
        return self._examined(xs[: len(values)], values, asked, stop)

    def simulated(
        self, xs: Floats, row_seeds: Sequence[Sequence[int]]
    ) -> tuple[Floats, Mask, str | None]:
        """All the values of the rows that the budget allows, the runs asked for, and any stop."""
        shape = (*xs.shape[:2], max(map(len, row_seeds)))
        values = np.full((*shape, len(self.reading.keys)), np.nan)
        asked, done, stop = np.zeros(shape, bool), 0, None
        step = max(_WIDEST_BATCH // (shape[1] * shape[2]), 1)
        while done < len(xs) and not stop:
            rows = zip(xs[done : done + step], row_seeds[done:], strict=False)
            served, stop = self.evaluate.simulate([self._requests(*row) for row in rows])
            for runs in served:
                count = len(row_seeds[done])
                asked[done, :, :count] = True
                for at, run in enumerate(runs):
                    if run.values is not None:
                        values[done, at // count, at % count] = run.values[:-1]
                for point in values[done]:
                    if (undefined := is_undefined(point)).any():
                        worked = (undefined | ~np.isnan(point)).any(axis=1)
                        cells = np.ix_(worked, undefined.any(axis=0))
                        point[cells] = filled(point[cells])
                done += 1
        return values[:done], asked[:done], stop

    def _requests(self, xs: Floats, own_seeds: Sequence[int]) -> list[Request]:
        space = self.factors.space
        texts = (canonical_parameters(space.arguments(point)) for point in space.decode(xs))
        return [Request(text, seed, self.reading) for text in texts for seed in own_seeds]

    def _examined(self, xs: Floats, values: Floats, asked: Mask, stop: str | None) -> DesignRuns:
        problem, meter = self.evaluate.problem, self.evaluate.meter
        worked = np.asarray(~np.isnan(values).all(axis=-1))
        if (
            worked.sum() < max(asked.sum() / TUNING.runs_a_working_one, TUNING.fewest_working)
            and meter.first_failure
        ):
            if not worked.any():
                raise nothing_works(problem, meter.first_failure, meter.used)
            raise JobFailedError(
                f"Only {worked.sum():,} of {counted(int(asked.sum()), 'run')} worked. Narrow the "
                f"bounds to where the model does. The first failure: "
                f"{meter.first_failure[1].message}"
            )
        working = values[worked]
        lacking = np.isnan(working).mean(axis=0)
        low, high = np.fmin.reduce(working), np.fmax.reduce(working)
        varies = high - low > _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        columns = np.flatnonzero(varies & (lacking < 0.5))
        members = self.reading.owners[columns, None] == np.arange(len(self.reading.outputs))
        values = values[..., columns]
        # A seed that fails does so for its whole row, which is then one trial and not many.
        shown = [0] if problem.stochastic else slice(None)
        broken = ~worked | np.isnan(values).any(axis=-1)
        failures = located(
            problem.space, xs[:, shown].reshape(-1, xs.shape[2]), broken[:, shown, 0].ravel()
        )
        return DesignRuns(xs, values, columns, members.astype(float), lacking, failures, stop)
