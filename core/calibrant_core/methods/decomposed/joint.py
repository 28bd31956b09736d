"""All the data sets as one problem, each weighted by its own residual variance."""

import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.scores import Leaderboard, Score
from calibrant_core.inference.errors.residual_checks import implied_sd
from calibrant_core.inference.least_squares import infer
from calibrant_core.inference.sandwich import t_quantile
from calibrant_core.methods.decomposed.data_set import DataSet
from calibrant_core.methods.decomposed.fitting import Fit, fit, freeing
from calibrant_core.methods.decomposed.inner_search import Inner
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem
from calibrant_core.runs import SEARCH_STREAM, Group, Request, Run, Served, Simulate
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.series import Targets

_ASSUMPTION = "Errors are independent, and as large as each data set's residuals or `sd` show."


def residual_variance(data: DataSet, ssr: float) -> float:
    """With no observations to spare, the residuals are in units of a given sd."""
    spare = data.comparison.n - data.comparison.k
    return (ssr + data.floor) / spare if spare > 0 else 1


class Joint:
    """`sets` begins with the whole. `separate` is each one's sum of squares when fitted alone."""

    def __init__(self, sets: list[DataSet], separate: list[float]):
        self._sets, self._separate = sets, separate
        self._variances = list(map(residual_variance, sets, separate))

    def _problem(self, point: Parameters, sds: list[Floats] | None = None) -> Problem:
        series = []
        for at, (data, variance) in enumerate(zip(self._sets, self._variances, strict=True)):
            for each, part in data.problem.objective.parts:
                sd = (
                    sds[at][part]
                    if sds and each.sd is None and each.spec.role == "fit"
                    else each.sd
                )
                series.append(replace(each, weights=each.weights / variance, sd=sd))
        whole = self._sets[0].problem
        return replace(
            freeing(whole, point, whole.space.names),
            objective=Objective(Targets(series, []), whole.objective.loss_name),
            stochastic=any(data.problem.stochastic for data in self._sets),
        )

    def _of_every_model(self, simulate: Simulate) -> Simulate:
        def parts(request: Request) -> list[Request]:
            point = json.loads(request.parameters)
            return [data.requests(point, [request.seed])[0] for data in self._sets]

        def joined(runs: list[Run]) -> Run:
            values = [run.values for run in runs if run.values is not None]
            failed = (run for run in runs if run.values is None)
            return Run(np.concatenate(values)) if len(values) == len(runs) else next(failed)

        def together(groups: Sequence[Group]) -> Served:
            served, stop = simulate(
                [[part for r in group for part in parts(r)] for group in groups]
            )
            pairs = zip(groups, map(iter, served), strict=False)
            size = len(self._sets)
            return Served(
                [[joined(list(islice(runs, size))) for _ in g] for g, runs in pairs], stop
            )

        return together

    def fit(
        self,
        point: Parameters,
        inner: Inner,
        evaluate: Evaluate,
        rng: Generator,
        most_points: int | None = None,
    ) -> Fit:
        own = evaluate.through(self._of_every_model(evaluate.simulate))
        return fit(self._problem(point), point, inner, own, rng, most_points).finished()

    def inferred(self, found: Fit, runs: list[Floats], evaluate: Evaluate) -> Outcome:
        """Standard errors. `runs` are each data set's at the fit, on fresh seeds."""
        objectives = [data.problem.objective for data in self._sets]
        if any(series.spec.moments for each in objectives for series in each.targets.series):
            return Outcome(details={"no_inference": "For moments, use `method: msm`."})
        stated = all(each.in_units_of_sd[each.fitted].all() for each in objectives)
        exact = all(ssr <= data.floor for data, ssr in zip(self._sets, self._separate, strict=True))
        if exact and not stated:
            return Outcome(details={"no_inference": "The models fit their targets exactly."})
        means = [rows.mean(axis=0) for rows in runs]
        # A variance that is only estimated widens the intervals, as Student's t does.
        sds = [
            implied_sd(objective, mean) * variance**0.5 * _widening(data)
            for data, objective, mean, variance in zip(
                self._sets, objectives, means, self._variances, strict=True
            )
        ]
        problem, simulated = self._problem(found.point, sds), np.concatenate(means)
        own = evaluate.through(self._of_every_model(evaluate.simulate))
        own = own.using(problem, Leaderboard(), len(self._sets[0].seeds), SEARCH_STREAM)
        best = Score(problem.start, found.point, problem.objective.loss(simulated), simulated)
        confirmation = {"confirmation": {"seeds": max(map(len, runs))}}
        outcome = infer(
            Outcome(best, linearisation=found.outcome.linearisation, details=confirmation),
            own,
            True,
        )
        if outcome.inference and not stated:
            assumptions = list(outcome.inference["assumptions"])
            assumptions[1:2] = [_ASSUMPTION] * bool(assumptions)
            outcome.inference.update(j_test=None, assumptions=assumptions)
        if outcome.inference and (bands := outcome.inference.get("bands")):
            rows = len(objectives[0].observed)  # a result's `fit` has only the whole's
            outcome.inference["bands"] = {name: ends[:, :rows] for name, ends in bands.items()}
        details = {key: why for key, why in outcome.details.items() if key == "no_inference"}
        return Outcome(
            inference=outcome.inference, details=details, diagnostics=outcome.diagnostics
        )


def _widening(data: DataSet) -> float:
    return t_quantile(max(data.comparison.n - data.comparison.k, 1)) / t_quantile(np.inf)
