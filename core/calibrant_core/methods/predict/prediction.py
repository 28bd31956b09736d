"""Runs each scenario on the same draws and the same seeds, and compares them."""

from dataclasses import dataclass, replace
from typing import Any, NotRequired

import numpy as np
from numpy.random import Generator
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats, Ints
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import JobFailedError, counted, listing
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.confirmation import if_many_fail
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.trial import nothing_works
from calibrant_core.evaluation.witness import check_unchanged
from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.inference.sample_sizes import sampling_variance
from calibrant_core.methods.predict.draws import draw_parameters
from calibrant_core.methods.predict.observations import (
    judged_holdouts,
    observation_errors,
    observed,
)
from calibrant_core.methods.predict.options import BASELINE, TRIAL_SEEDS, Predict
from calibrant_core.methods.predict.reading import Reading, fill_undefined
from calibrant_core.methods.predict.variance_components import total_error
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem
from calibrant_core.result_types import Holdout, Number
from calibrant_core.runs import (
    Request,
    canonical_parameters,
    seeds,
)
from calibrant_core.targets.reduction import REPLICATES


class Predicted(TypedDict):
    mean: Number
    ci95: list[Number] | None
    pi95: list[Number] | None
    variance: dict[str, Number]


class Prediction(Predicted):
    scenario: str
    table: NotRequired[str]
    output: str
    key: dict[str, Any]
    difference: Predicted | None


_Parent = TypedDict("_Parent", {"from": str | None})


class Predictions(_Parent):
    draws: int
    """The number of sets of parameters that were drawn."""
    reliable: bool
    """Whether the fit and the prediction both passed their checks."""
    scenarios: dict[str, Parameters]
    """The parameters that each scenario changed."""
    predictions: list[Prediction]
    """A row for each scenario and value, with its mean and its intervals."""
    holdouts: list[Holdout]
    """Each held-out value, with its interval."""


@dataclass(frozen=True)
class _Simulated:
    """One scenario's values, indexed by draw, seed and value."""

    reading: Reading
    values: Floats
    resampled: Floats | None
    """The same on other starting samples, where the model can draw those."""

    def plain(self, rows: Ints) -> Floats:
        return self.values[..., rows]

    def replicates(self, rows: Ints) -> Floats:
        """With an axis more, over the resamples. NaN for a value that has none."""
        reading = self.reading
        stored = self.values[..., len(reading.rows) + reading.holdouts :]
        stored = stored.reshape(*stored.shape[:2], -1, REPLICATES)
        return np.asarray(stored[:, :, (np.cumsum(reading.sampled) - 1)[rows]])


def predict(problem: Problem, evaluate: Evaluate, rng: Generator, options: Predict) -> Outcome:
    try:
        return _Prediction(problem, evaluate, options).run(rng)
    except Stop:
        raise JobFailedError(
            "The time ran out before every draw was simulated. Resume the job to go on."
        ) from None


class _Prediction:
    def __init__(self, problem: Problem, evaluate: Evaluate, options: Predict):
        self._problem, self._evaluate, self._options = problem, evaluate, options
        self._scenarios: dict[str, Parameters] = {BASELINE: {}, **options.scenarios}
        self._errors = observation_errors(problem, options.fitted)
        self._diagnostics: list[Diagnostic] = []

    def _request(
        self, point: Parameters, scenario: str, seed: int, reading: Reading | None = None
    ) -> Request:
        arguments = self._problem.space.arguments(point | self._scenarios[scenario])
        return Request(canonical_parameters(arguments), seed, reading, scenario=scenario)

    def _trial(self) -> dict[str, Outputs]:
        """Two runs of each scenario show what it returns, and whether the seed matters."""
        problem, estimates = self._problem, self._options.fitted.best.scalars
        point = {name: estimates[name] for name in problem.space.names}
        pair = seeds(problem.spec.seed, "trial", 2)
        requests = [self._request(point, name, seed) for name in self._scenarios for seed in pair]
        runs = self._evaluate.runs(requests)
        trials, noisy = {}, False
        for at, name in enumerate(self._scenarios):
            one, other = (run.outputs for run in runs[2 * at : 2 * at + 2])
            if (working := one or other) is None:
                failure = runs[2 * at].failure
                assert failure is not None
                failure = replace(failure, message=f"In the scenario {name}: {failure.message}")
                raise nothing_works(problem, (requests[2 * at], failure), len(runs))
            trials[name] = working
            noisy |= not (one and other and one.same_as(other))
        if problem.spec.model.stochastic is None:
            noisy |= self._options.fitted.details.stochastic
            if not noisy:  # a rare event hides from two seeds
                more = seeds(problem.spec.seed, "trial", TRIAL_SEEDS, first=2)
                others = self._evaluate.runs(
                    [self._request(point, BASELINE, seed) for seed in more]
                )
                noisy = not all(r.outputs and r.outputs.same_as(trials[BASELINE]) for r in others)
            self._problem = replace(problem, stochastic=noisy)
        self._options.check(self._problem)
        return trials

    def run(self, rng: Generator) -> Outcome:
        trials, problem, options = self._trial(), self._problem, self._options
        if witness := options.fitted.provenance.witness:
            check_unchanged(witness, self._evaluate)
        draws = draw_parameters(problem.space, options.fitted, options.draws, rng)
        holdouts = [s for s in problem.objective.targets.series if s.spec.role == "holdout"]
        readings = {
            name: Reading(problem, options, trial, holdouts if name == BASELINE else [])
            for name, trial in trials.items()
        }
        simulated, reasons = self._simulate(draws.points, readings)
        reasons = draws.reasons + reasons
        self._estimated = any(point != draws.points[0] for point in draws.points)
        baseline = simulated[BASELINE]
        self._complete = draws.complete and not any(reason.withholds for reason in reasons)
        rows = [row for name, own in simulated.items() for row in self._rows(name, own, baseline)]
        judged: list[dict[str, Any]] = []
        if holdouts and self._complete:
            values = baseline.plain(
                len(baseline.reading.rows) + np.arange(baseline.reading.holdouts)
            )
            judged, doubts = judged_holdouts(problem, options.fitted, self._errors, values)
            self._diagnostics += doubts
        details = {
            "from": options.fitted.id,
            "stochastic": problem.stochastic,
            "replications": baseline.values.shape[1],
            "draws": len(baseline.values),
            "reliable": not reasons,
            "scenarios": self._scenarios,
            "predictions": rows,
            "holdouts": judged,
        }
        return Outcome(
            stop_reason="completed", details=details, diagnostics=reasons + self._diagnostics
        )

    def _simulate(
        self, points: list[Parameters], readings: dict[str, Reading]
    ) -> tuple[dict[str, _Simulated], list[Diagnostic]]:
        problem, options = self._problem, self._options
        count = options.replications(problem)
        own_seeds = [
            seeds(problem.spec.seed, "predict", count, at * count) for at in range(len(points))
        ]
        samples: list[list[Parameters]] = [[{}] * len(points)]
        if options.resample:
            samples.append([{options.resample: at + 1} for at in range(len(points))])
        requests = [
            self._request(point | sample, name, seed, reading)
            for name, reading in readings.items()
            for version in samples
            for point, sample, some in zip(points, version, own_seeds, strict=True)
            for seed in some
        ]
        runs = self._evaluate.runs(requests)
        shape = (len(readings), len(samples), len(points), count)
        worked = np.array([run.values is not None for run in runs]).reshape(shape)
        kept = worked.all(axis=(0, 1, 3))  # so that the scenarios stay paired
        if kept.sum() < len(points) / 2:
            first = next(
                (q, run.failure) for q, run in zip(requests, runs, strict=True) if run.failure
            )
            raise JobFailedError(
                f"Only {kept.sum():,} of {counted(len(points), 'draw')} ran in every scenario. "
                f"The first failure: {first[1].message}"
            )
        places = np.arange(len(runs)).reshape(shape)[:, :, kept]
        simulated = {}
        for (name, reading), own in zip(readings.items(), places, strict=True):
            values = np.array([runs[at].values for at in own.flat]).reshape(*own.shape, -1)
            self._diagnostics += fill_undefined(values, reading.rows, name)
            simulated[name] = _Simulated(
                reading, values[0], values[1] if options.resample else None
            )
        lost = len(points) - int(kept.sum())
        text = (
            f"{lost:,} of {len(points):,} draws were left out because a run failed, and the others "
            "may not be typical."
        )
        return simulated, if_many_fail(lost, len(points), text)

    def _rows(self, name: str, own: _Simulated, baseline: _Simulated) -> list[dict[str, Any]]:
        everything = np.arange(len(own.reading.rows))
        error = total_error(own.plain(everything), _sampling((1, own, everything)), self._estimated)
        error = observed(self._problem, self._errors, own.reading.rows, error)
        rows: list[dict[str, Any]] = [
            {"scenario": name} | row | error.row(at, self._complete) | {"difference": None}
            for at, row in enumerate(own.reading.rows)
        ]
        if name == BASELINE and error.drowned.mean() > 0.5:
            self._diagnostics.append(
                Code.ROUGH_INTERVALS.says(
                    "The seeds' noise hides most of the estimation error, so the intervals of the "
                    "means are wider than they need be. Raise `replications`."
                )
            )
        if blank := sorted({row["output"] for row in rows if not np.isfinite(row["mean"])}):
            self._diagnostics.append(
                Code.LEFT_OUT.says(
                    f"In the scenario {name}, some runs gave no finite value of {listing(blank)}, "
                    "so there is no prediction there."
                )
            )
        places = {repr(row): at for at, row in enumerate(baseline.reading.rows)}
        pairs = [
            (at, places[repr(row)])
            for at, row in enumerate(own.reading.rows)
            if repr(row) in places
        ]
        if name != BASELINE and pairs:
            here, there = np.array(pairs).T
            with np.errstate(all="ignore"):
                change = own.plain(here) - baseline.plain(there)
            sampling = _sampling((1, own, here), (-1, baseline, there))
            error = total_error(change, sampling, self._estimated)
            for at, row in enumerate(here):
                rows[row]["difference"] = error.row(at, self._complete)
            if not np.nan_to_num(change).any():
                self._diagnostics.append(
                    Code.NO_EFFECT.says(
                        f"The scenario {name} changes no output. Does the model use its parameters?"
                    )
                )
        return rows


def _sampling(*terms: tuple[int, _Simulated, Ints]) -> Floats:
    """The sampling variance of a signed sum of scenarios' values."""
    _, first, rows = terms[0]
    variance = np.full(len(rows), np.nan)
    with np.errstate(all="ignore"):
        if first.resampled is not None:
            shifts = sum(
                sign * (np.asarray(own.resampled)[..., at] - own.plain(at))
                for sign, own, at in terms
            )
            return sampling_variance(np.transpose(shifts, (1, 2, 0)))
        sampled = first.reading.sampled[rows]
        if sampled.any():
            replicates = np.sum(
                [sign * own.replicates(at[sampled]) for sign, own, at in terms], axis=0
            )
            variance[sampled] = np.mean([sampling_variance(draw) for draw in replicates], axis=0)
    return variance
