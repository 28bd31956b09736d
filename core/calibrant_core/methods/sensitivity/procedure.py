"""Runs the design, and says how far its figures can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Mask
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import JobFailedError, counted, listing
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.methods.sensitivity.designs import by_emulator, by_sampling, by_trajectories
from calibrant_core.methods.sensitivity.options import Sensitivity
from calibrant_core.methods.sensitivity.reading import Reading, outputs_of, trial_runs
from calibrant_core.methods.sensitivity.study import DesignRuns, Measures, Study
from calibrant_core.methods.sensitivity.summary import details_of
from calibrant_core.methods.sensitivity.tails import Tails, measure_tails
from calibrant_core.problem import Problem
from calibrant_core.runs import TOLERABLE_FAILURES


@dataclass(frozen=True)
class Tuning:
    rows_worth_sampling: int = 256
    """Base points. With fewer, sampling is no better than a poor emulator."""
    wide: float = 0.4
    """An interval of a share that is wider than this says little."""
    most_runs: int = 200_000
    """For which memory is planned."""
    runs_a_heavy_one: int = 100
    """An output has heavy tails if one run in so many makes half of its variance."""
    many_failures: float = 0.1
    """Past this share, scattered failures are a reason for doubt."""


TUNING = Tuning()


_MOST_ROWS, _MOST_NUMBERS = 50_000, 20_000_000
_DESIGNS = {"auto": by_emulator, "sobol": by_sampling, "morris": by_trajectories}


def sensitivity(
    problem: Problem, evaluate: Evaluate, rng: Generator, options: Sensitivity
) -> Outcome:
    options.check(problem)
    factors, meter, design = options.factors(problem), evaluate.meter, options.design
    most_runs = max(
        options.typical_runs(problem), min(problem.spec.budget.runs or 0, TUNING.most_runs)
    )
    most = min(_MOST_ROWS // len(factors), _MOST_NUMBERS // most_runs)
    trial = outputs_of(trial_runs(problem, meter))
    reading = Reading(problem, trial, options.outputs, options.index, most)
    study, rows = Study(evaluate, factors, reading), options.rows(problem)
    spare = min(options.typical_runs(problem), meter.left)
    if options.points:
        spare = min(spare, meter.left - rows * options.runs_a_row(problem, design))
    tails = (
        Tails()
        if design == "morris"
        else measure_tails(study, spare, np.random.default_rng([problem.spec.seed, 2]))
    )
    rows = rows if options.points else min(rows, options.rows_within(meter.left, problem, design))
    runs, measures = _DESIGNS[design](study, options, rows, tails, rng)
    notes = list(reading.diagnostics)
    if measures and (poor := _of_outputs(study, measures.poorly_emulated)).any() and not runs.stop:
        more = options.rows_within(meter.left, problem, "sobol") if problem.spec.budget.runs else 0
        if more >= TUNING.rows_worth_sampling:
            notes.append(
                Code.PLAN_CHANGED.says(
                    f"The emulator of {_named(study, poor)} was poor, so the indices come from "
                    "sampling, as with `design: sobol`."
                )
            )
            design, rows = "sobol", more
            runs, measures = by_sampling(study, options, rows, tails, rng)
    if measures is None:
        names = _named(study, np.ones(len(reading.outputs), bool))
        raise JobFailedError(
            f"No parameter changed {names} in {counted(meter.used, 'run')}. Does the model use its "
            "parameters, and are these the right `outputs`?"
        )
    reasons = [*_reasons(study, runs, measures, options), *tails.reasons(study)]
    if runs.stop:
        text = f"The budget allowed {len(runs.xs):,} of the design's {rows:,} points. Raise it."
        notes.append(Code.BUDGET_CUT_SAMPLE.says(text))
    details = details_of(study, runs, measures, options.threshold) | {
        "design": design,
        "reliable": not reasons,
        "replications": options.seeds_a_point(problem, design),
    }
    diagnostics = [*reasons, *_cautions(study, runs, measures, design), *notes]
    return Outcome(None, runs.stop or "completed", True, details=details, diagnostics=diagnostics)


def _named(study: Study, outputs: Mask) -> str:
    rows = (row for row, own in zip(study.reading.outputs, outputs, strict=True) if own)
    return listing((f"`{row['output']}`" for row in rows), 6)


def _of_outputs(study: Study, figures: np.ndarray) -> np.ndarray:
    return figures[..., -len(study.reading.outputs) :]


def _heavy_tailed(runs: DesignRuns) -> Mask:
    """The outputs whose variance rests on a few runs, which no resampling can then judge."""
    values = runs.values[:, [0, -1][: runs.values.shape[1]], 0].reshape(-1, len(runs.columns))
    squares = np.sort(np.nan_to_num(values - np.nanmedian(values, axis=0)) ** 2 @ runs.members, 0)
    return np.asarray(
        squares[-max(len(squares) // TUNING.runs_a_heavy_one, 2) :].sum(axis=0)
        > squares.sum(axis=0) / 2
    )


def _reasons(
    study: Study, runs: DesignRuns, measures: Measures, options: Sensitivity
) -> Iterator[Diagnostic]:
    """Not to rely on the result."""
    if (poor := _of_outputs(study, measures.poorly_emulated)).any():
        assert measures.unexplained is not None
        worst = np.nanmax(_of_outputs(study, measures.unexplained))
        sampling = TUNING.rows_worth_sampling * options.runs_a_row(study.evaluate.problem, "sobol")
        yield Code.EMULATOR_WRONG.says(
            f"The emulator misses {'up to ' * int(poor.sum() > 1)}{worst:.0%} of the variance of "
            f"{_named(study, poor)} on runs that it has not seen. Go by the intervals, which allow "
            "for that, and not by the estimates: a parameter that seems not to matter still may. "
            f"Raise `budget.runs`, or use `design: sobol` with at least {sampling:,.0f} runs."
        )
    if "total" in measures.figures and (heavy := _heavy_tailed(runs)).any():
        yield Code.ROUGH_INTERVALS.says(
            f"A few runs make most of the variance of {_named(study, heavy)}, so the indices may "
            "be further off than their intervals say. Have the model return the log as well and "
            "analyse that, or narrow the bounds."
        )
    failures = runs.failures
    if failures.regions:
        places = (
            f"{each['parameter']} is {each['side']} "
            f"{each['value']:{'.4g' if isinstance(each['value'], float) else ''}} "
            f"({each['failed']:,} of {each['points']:,} points)"
            for each in failures.regions
        )
        yield Code.RUNS_FAILED.says(
            f"Runs fail or lack a value where {', and where '.join(places)}. An output's figures "
            "describe only where it has a value. Narrow the bounds to that, or mend the model."
        )
    elif failures.failed > max(TUNING.many_failures * failures.points, 2):
        yield Code.RUNS_FAILED.says(
            f"{failures.failed:,} of {failures.points:,} points fail or lack a value, and no "
            "single parameter shows where. The figures hold only if that is a matter of chance."
        )


def _cautions(
    study: Study, runs: DesignRuns, measures: Measures, design: str
) -> Iterator[Diagnostic]:
    reading, failures = study.reading, runs.failures
    if (
        not failures.regions
        and TOLERABLE_FAILURES < failures.failed / failures.points <= TUNING.many_failures
    ):
        yield Code.PLAN_CHANGED.says(
            "The points that failed lie scattered over the ranges, and only they were left out."
        )
    for factor in study.factors.linked:
        yield Code.PLAN_CHANGED.says(
            f"{listing(factor.scalars)} cannot vary each by itself, so they count as one factor."
        )
    lacking = np.bincount(reading.owners, runs.lacking > TOLERABLE_FAILURES) > 0
    if lacking.any():
        yield Code.LEFT_OUT.says(
            f"Up to {runs.lacking.max():.0%} of the runs lack a finite value of "
            f"{_named(study, lacking)}. Those runs are left out of it, and a value that most runs "
            "lack has no figures."
        )
    shares, varies = _of_outputs(study, measures.shares), runs.members.any(axis=0)
    if (constant := ~varies & ~lacking).any():
        yield Code.NO_EFFECT.says(f"Nothing changed {_named(study, constant)}.")
    if (drowned := varies & np.isnan(shares[0]).all(axis=0)).any():
        yield Code.ROUGH_ANALYSIS.says(
            f"The parameters were not seen to move {_named(study, drowned)} beyond the seeds' "
            "noise, so there are no figures. Raise `budget.runs` to see a smaller effect."
        )
    wide = (shares[2] - shares[1] > TUNING.wide).any(axis=0) & ~_of_outputs(
        study, measures.poorly_emulated
    )
    if wide.any() and design != "morris":
        yield Code.ROUGH_ANALYSIS.says(
            f"The intervals for {_named(study, wide)} are wide. Raise `budget.runs`."
        )
