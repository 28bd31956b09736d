"""The runs before a search: does the model work, fit the targets' form, and use its seed?"""

import json
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError, JobFailedError, counted, listing
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.repeatability import repeats_needed
from calibrant_core.evaluation.scores import Leaderboard
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem, about_component
from calibrant_core.runs import (
    MAIN_MODEL,
    SEARCH_STREAM,
    Failure,
    FailureKind,
    Request,
    Run,
    seeds,
    successful,
)

_TRIES_A_SEED = 4
"""A model that fails on more of its seeds than this allows is not searched on common ones."""

# If the start fails: one more point, since an output may be missing only there, then wider batches.
_OTHER_POINTS = (1, 13, 16)
_MORE_SEEDS = {False: 20, True: 3}
"""To find a value that a run lacks: at the job's own start, and at any other point."""
_ALWAYS_WRONG = (FailureKind.LOAD, FailureKind.FORM)


def try_models(problem: Problem, meter: BudgetMeter, rng: Generator) -> Problem:
    """The whole model first, and then each component's."""
    problem, components = try_model(problem, meter, rng), {}
    for name, component in problem.components.items():
        with about_component(name):
            components[name] = try_model(component, meter, rng)
    return replace(problem, components=components)


def try_model(problem: Problem, meter: BudgetMeter, rng: Generator) -> Problem:
    """The problem with a start at which the model runs, and with `stochastic` settled."""
    evaluate = Evaluate(problem, meter, Leaderboard())
    space, objective = problem.space, problem.objective
    detect = problem.spec.model.stochastic is None
    both_seeds = seeds(problem.spec.seed, SEARCH_STREAM, 2 if detect else 1)
    failures: list[tuple[Request, Failure]] = []
    for count in (0, *_OTHER_POINTS):
        xs = space.sample(count, rng) if count else problem.start[None]
        points = space.decode(xs)
        if count:  # each on a seed of its own, in case the seed is to blame
            own = seeds(problem.spec.seed, SEARCH_STREAM, count, first=len(failures))
            requests = [evaluate.requests(p, [s])[0] for p, s in zip(points, own, strict=True)]
        else:
            requests = evaluate.requests(points[0], both_seeds)
        runs = [group[0] for group in meter([[request] for request in requests]).groups]
        for x, point, request, run in zip(xs, points, requests, runs, strict=False):
            values = run.values
            if values is not None and objective.lacking(values).any():
                values = _with_other_seeds(evaluate, point, run, 1 + _MORE_SEEDS[bool(count)])
            if values is not None and objective.loss(values) < math.inf:
                pair = meter([evaluate.requests(point, both_seeds)]).groups if detect else []
                if noisy := any(differ(*two) for two in pair):
                    check_seeded(meter, evaluate.requests(point, both_seeds), pair[0])
                # Both may fail where this one works, or lack what further seeds gave.
                elif (
                    noisy := any(differ(Run(values), two[0]) for two in pair)
                ) or problem.stochastic:
                    meter.check_repeats(request, run)
                return replace(problem, start=x, stochastic=problem.stochastic or noisy)
            failure = run.failure
            if failure is None:
                assert values is not None
                failure = Failure(FailureKind.NOT_FINITE, objective.why_no_loss(values))
            failures.append((request, failure))
        kinds = {failure.kind for _, failure in failures}
        if kinds == {FailureKind.LOAD} or (count and kinds <= set(_ALWAYS_WRONG)):
            break
    raise nothing_works(problem, failures[0], meter.used)


def _with_other_seeds(evaluate: Evaluate, point: Parameters, run: Run, most: int) -> Floats:
    """The mean of the run and of as many more as it takes to have every value."""
    problem, runs = evaluate.problem, [run]
    for seed in seeds(problem.spec.seed, SEARCH_STREAM, most):
        runs += [group[0] for group in evaluate.meter([evaluate.requests(point, [seed])]).groups]
        values: Floats = successful(runs).mean(axis=0)
        if problem.spec.model.stochastic is False or not problem.objective.lacking(values).any():
            break
    return values


def check_seeded(meter: BudgetMeter, requests: Sequence[Request], runs: Sequence[Run]) -> None:
    """For two runs at one point that differ. Is it their seeds that make them?

    The later is repeated, since a new process may well begin with the same draws as the first.
    """
    at = int(runs[1].values is not None)
    meter.check_repeats(requests[at], runs[at], repeats_needed(*runs))


def working_seeds(evaluate: Evaluate) -> list[int]:
    """The search's seeds, without those on which the start fails though others succeed.

    Every point shares the seeds, so one that always fails would leave no point standing. So would
    a value that they all lack, and seeds that have it are added.
    """
    problem, wanted = evaluate.problem, len(evaluate.seeds)
    start = problem.space.decode(problem.start[None])[0]
    working: list[int] = []
    tried, lacking = 0, ~problem.objective.holdouts
    most = _TRIES_A_SEED * wanted + _TRIES_A_SEED
    while len(working) < wanted or lacking.any():
        if tried >= most + _MORE_SEEDS[False] * (len(working) >= wanted):
            return working if len(working) >= wanted else evaluate.seeds
        more = seeds(problem.spec.seed, SEARCH_STREAM, max(wanted - len(working), 1), first=tried)
        for seed, run in zip(more, evaluate.runs(evaluate.requests(start, more)), strict=True):
            if run.values is not None:
                gaps = np.isnan(run.values)
                working += [seed] * bool(len(working) < wanted or (lacking & ~gaps).any())
                lacking = lacking & gaps
        tried += len(more)
    return working


def differ(one: Run, other: Run) -> bool:
    """Whether two runs gave other values, by more than the order of a sum could explain."""
    if one.outputs or other.outputs:
        return not (one.outputs and other.outputs and one.outputs.same_as(other.outputs))
    if one.values is None or other.values is None:
        return (one.values is None) != (other.values is None)
    return not np.allclose(one.values, other.values, rtol=1e-12, atol=0, equal_nan=True)


def describe_request(problem: Problem, request: Request) -> str:
    values = problem.space.scattered(json.loads(request.parameters))
    shown = (f"{name} = {_short(values[name])}" for name in problem.space.names if name in values)
    model = "" if request.model == MAIN_MODEL else f", component {request.model}"
    return f"{listing(shown)} (seed {request.seed}{model})"


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def nothing_works(
    problem: Problem, first: tuple[Request, Failure], runs: int
) -> InputError | JobFailedError:
    request, failure = first
    text = f"{failure.message}\n\n{failure.detail}".strip()
    if failure.kind in (FailureKind.ROWS, *_ALWAYS_WRONG):
        outputs = (series.output for series in problem.objective.targets.series)
        if named := [name for name in outputs if name in problem.space.scalars and name in text]:
            text += (
                f"\n\nTo say what is known of the parameter {named[0]}, give it a prior in place "
                "of a target, as in `prior: {normal: {mean: 0.25, sd: 0.01}}`."
            )
        return InputError(text)
    return JobFailedError(
        f"No point could be scored in {counted(runs, 'run')}, so the job stopped. "
        f"The first failure, at {describe_request(problem, request)}:\n{text}"
    )
