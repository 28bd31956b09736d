"""The paper's five steps (section 2.2), with the joint fit between the third and the fourth.

The fourth has no natural end, so it comes last, and a budget that cuts it short leaves a verdict.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Diagnostic
from calibrant_core.errors import JobFailedError, listing
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.confirmation import failure_doubts, measure
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import TIME_AFTERWARDS, Outcome
from calibrant_core.evaluation.scores import Score
from calibrant_core.methods.decomposed.climbing import BlockDescent
from calibrant_core.methods.decomposed.data_set import DataSet
from calibrant_core.methods.decomposed.evidence import Evidence
from calibrant_core.methods.decomposed.fitting import Fit, fit, freeing
from calibrant_core.methods.decomposed.inner_search import Inner
from calibrant_core.methods.decomposed.joint import Joint
from calibrant_core.methods.decomposed.options import Decomposed, environment_of
from calibrant_core.methods.decomposed.structure import Measured, joint_test, sd_tests
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem


@dataclass(frozen=True)
class Tuning:
    reserved_share: float = 0.2
    """The most of a budget that is kept for the final tests, as for any search's confirmation."""
    runs_to_fit_alone: int = 60
    """For each parameter. The whole's data seldom pin them all down, so a noisy fit would not end,
    and one that stops short only makes the joint test more lenient."""
    runs_for_a_jacobian: int = 8
    """For each parameter."""


TUNING = Tuning()


def decomposed(
    problem: Problem, evaluate: Evaluate, rng: Generator, options: Decomposed
) -> Outcome:
    procedure, reason = _Procedure(problem, evaluate, rng, options), "converged"
    with evaluate.meter.holding_back(procedure.reserve, TIME_AFTERWARDS):
        try:
            procedure.take("agents", procedure.fit_agents)
            procedure.take("environment", procedure.fit_environment)
            if not procedure.evidence.invalid_agents:
                procedure.take("joint", procedure.fit_jointly)
                procedure.take("climbs", procedure.climb)
        except Stop as stop:
            reason = stop.reason
    return procedure.conclude(reason)


class _Procedure:
    def __init__(self, problem: Problem, evaluate: Evaluate, rng: Generator, options: Decomposed):
        self._problem, self._evaluate, self._rng, self._options = problem, evaluate, rng, options
        self._whole = DataSet(problem, evaluate, options)
        self._agents = {n: DataSet(p, evaluate, options) for n, p in problem.components.items()}
        self._sets = [self._whole, *self._agents.values()]
        self._noisy = sum(data.problem.stochastic for data in self._sets)
        (self._point,) = problem.space.decode(problem.start[None])
        self._separate: list[Parameters] = []
        self._joint: tuple[Joint, Fit] | None = None
        self._climbs: list[BlockDescent] = []
        self.evidence = Evidence(options, self._whole, self._agents)
        # For two points of each data set and one more of the whole, and for standard errors.
        points, slopes = (
            2 * self._noisy + problem.stochastic,
            TUNING.runs_for_a_jacobian * problem.space.size,
        )
        most = TUNING.reserved_share * (problem.spec.budget.runs or math.inf)
        self._repetitions = int(max(min(options.repetitions, most / (points + 1)), 2))
        wanted = points * self._repetitions + slopes * options.standard_errors + len(self._sets)
        self.reserve = int(min(wanted, most))

    def take(self, name: str, step: Callable[[], None]) -> None:
        meter = self._evaluate.meter
        before = meter.used
        try:
            step()
        finally:
            self.evidence.runs[name] = meter.used - before

    def _record(self, point: Parameters) -> float:
        """Show the job's progress. Returns the whole's sum of squares."""
        ssr, evaluate = self._whole.ssr(point, self._evaluate), self._evaluate
        evaluate.board.record([self._score(point, ssr)], evaluate.meter.used)
        return ssr

    def _score(self, point: Parameters, loss: float = math.inf) -> Score:
        return Score(self._problem.space.encode(point), point, loss)

    def _fit_each(
        self, starts: dict[str, Parameters], inner: Inner | None, most_runs: int | None = None
    ) -> dict[str, Fit]:
        """Each of these data sets by itself, side by side."""

        def alone(data: DataSet, evaluate: Evaluate, rng: Generator) -> Fit:
            start = data.own(starts[data.name])
            problem, options = freeing(data.problem, start, start), self._options
            if inner:
                return fit(problem, start, inner, evaluate, rng, most_runs)
            most = TUNING.runs_to_fit_alone * (len(start) + 2) if problem.stochastic else None
            return fit(problem, start, options.test_fits(problem.stochastic), evaluate, rng, most)

        chosen = [data for data in self._sets if data.name in starts]
        fits = self._evaluate.all_in_lockstep([partial(alone, data) for data in chosen], self._rng)
        return {data.name: found for data, found in zip(chosen, fits, strict=True)}

    def fit_agents(self) -> None:
        """Steps 1 and 2."""
        for data in self._sets:
            data.settle_seeds()
        self._record(self._point)
        problems = self._problem.components
        starts = {name: each.space.decode(each.start[None])[0] for name, each in problems.items()}
        options = self._options
        self._note_agents(self._fit_each(starts, options.first_fits, options.inner_runs))
        if options.inner or options.inner_runs:  # a rough search must not count against an agent
            doubted = {name: self.evidence.alone[name][0] for name in self.evidence.invalid_agents}
            for name in doubted:
                del self.evidence.alone[name]
            self._note_agents(self._fit_each(doubted, options.wide_fits))

    def _note_agents(self, fits: dict[str, Fit]) -> None:
        for name, found in fits.items():
            ssr = self._agents[name].ssr(found.finished().point, self._evaluate)
            self.evidence.alone[name] = (found.point, ssr)

    def fit_environment(self) -> None:
        """Step 3."""
        problem, options, free = self._problem, self._options, environment_of(self._problem)
        point = self._within_constraints()
        if free:
            own = freeing(problem, point, free)
            found = fit(
                own, point, options.first_fits, self._evaluate, self._rng, options.inner_runs
            )
            point = found.point
            self._point = point if found.outcome.best else self._point
            found.finished()
        if (ssr := self._record(point)) == math.inf:
            values = (f"{name} = {value}" for name, value in point.items())
            raise JobFailedError(
                "The whole model fails with the agents' own estimates, as at "
                f"{listing(values)}. Its failed runs say why."
            )
        self._point, self.evidence.environment = point, (point, ssr)

    def _within_constraints(self) -> Parameters:
        """Each agent knew only of the constraints among its own parameters."""
        space, fitted = self._problem.space, [point for point, _ in self.evidence.alone.values()]
        point = self._point | {name: value for each in fitted for name, value in each.items()}
        x = space.encode(point)
        if space.feasible(x[None])[0]:
            return point
        free = environment_of(self._problem)
        if (found := space.find_feasible(x, np.isin(space.names, free))) is not None:
            return point | {name: space.decode(found[None])[0][name] for name in free}
        self.evidence.moved = True
        return space.decode(space.repair(x[None], self._problem.start))[0]

    def fit_jointly(self) -> None:
        starts = points = {name: point for name, (point, _) in self.evidence.alone.items()}
        if not self._options.inner:  # then a stochastic agent's fit was this very search
            starts = {n: p for n, p in points.items() if not self._agents[n].problem.stochastic}
        fits = self._fit_each({self._whole.name: self._point} | starts, None)
        points = points | {name: found.finished().point for name, found in fits.items()}
        self._separate = [points[data.name] for data in self._sets]
        ssrs = [data.ssr(points[data.name], self._evaluate) for data in self._sets]
        if math.inf in ssrs:
            ssrs = [
                min(ssr, d.ssr(self._point, self._evaluate))
                for d, ssr in zip(self._sets, ssrs, strict=True)
            ]
        joint, options = Joint(self._sets, ssrs), self._options
        nearby = options.test_fits(self._noisy > 0, joint=True)
        most = options.most_joint_points(self._problem) if self._noisy else None
        found = joint.fit(self._point, nearby, self._evaluate, self._rng, most)
        if not self._noisy and not joint_test(self._measured(found.point))["passed"]:
            # Before it counts against the model, make sure that it is no local minimum.
            found = joint.fit(found.point, options.wide_fits, self._evaluate, self._rng)
        self._joint = joint, found
        if self._options.answer == "joint" and self._keeps_agents_valid(found.point):
            self._record(found.point)

    def climb(self) -> None:
        """Step 4."""
        assert self.evidence.environment
        options, start = self._options, self.evidence.environment
        self._climbs = [
            BlockDescent(self._whole, self._agents, options, *start) for _ in range(options.climbs)
        ]
        first, *others = self._climbs
        tasks = [each.run_from_elsewhere if options.random_starts else each.run for each in others]
        self._evaluate.all_in_lockstep([first.run, *tasks], self._rng)

    def _keeps_agents_valid(self, point: Parameters) -> bool:
        agents = self._agents.values()
        return all(each.ssr(point, self._evaluate) <= each.comparison.ssr_bound for each in agents)

    def _fresh(self, data: DataSet, point: Parameters) -> Floats:
        return data.fresh(point, self._repetitions, self._evaluate)

    def _measured(self, joint: Parameters) -> list[Measured]:
        """Only seeds that worked at both points."""
        measured = []
        for data, own in zip(self._sets, self._separate, strict=True):
            pair = np.array([self._fresh(data, own), self._fresh(data, joint)])
            worked = np.isfinite(pair[:, :, data.problem.objective.fitted]).all(axis=(0, 2))
            if not worked.any():
                raise Stop("failed")
            measured.append(Measured(data, *pair[:, worked]))
        return measured

    def conclude(self, reason: str) -> Outcome:
        """Step 5, and the tests beyond it."""
        evidence, evaluate, point = self.evidence, self._evaluate, self._point
        evidence.climbs = [climb.summary() for climb in self._climbs]
        if self._climbs:
            top = min(self._climbs, key=lambda climb: climb.ssr)
            point, evidence.paper = top.point, (top.point, top.ssr)
        measured = []
        with suppress(Stop):
            if self._joint:
                joint = self._joint[1].point
                if self._keeps_agents_valid(joint):
                    evidence.joint_ssr = self._whole.ssr(joint, evaluate)
                    if self._options.answer == "joint":
                        point, evidence.answer = joint, "joint"
                if evidence.paper:
                    rivals = [self._separate[0], evidence.paper[0]]
                    self._separate[0] = min(rivals, key=lambda p: self._whole.ssr(p, evaluate))
                measured = self._measured(joint)
                evidence.joint = joint_test(measured) | {
                    "parameters": joint,
                    "settled": self._joint[1].settled,
                }
                evidence.sd = sd_tests(measured, len(environment_of(self._problem)))
        outcome, doubts = self._with_best(Outcome(stop_reason=reason), point)
        if self._joint and evidence.verdict == "valid" and evidence.answer == "joint":
            runs = [each.joint for each in measured]
            if self._options.standard_errors:
                inferred = self._joint[0].inferred(self._joint[1], runs, evaluate)
                outcome = replace(
                    outcome,
                    inference=inferred.inference,
                    details=inferred.details,
                    diagnostics=inferred.diagnostics,
                )
        return replace(
            outcome,
            settled=True,  # the evidence says what a budget cut short
            details=evidence.details() | outcome.details,
            diagnostics=[*evidence.diagnostics(reason), *outcome.diagnostics],
        ).doubted(doubts)

    def _with_best(self, outcome: Outcome, point: Parameters) -> tuple[Outcome, list[Diagnostic]]:
        """Without a best point if the budget did not reach it, which leaves the job its start."""
        doubts = []
        with suppress(Stop):
            tried = self._fresh(self._whole, point)
            runs = tried[np.isfinite(tried[:, self._problem.objective.fitted]).all(axis=1)]
            doubts = failure_doubts(len(runs), len(tried))
            if len(runs):
                best = measure(self._score(point), runs, self._problem.objective)
                outcome = replace(outcome, best=best, repetitions=runs)
                for name, agent in self._agents.items():
                    self.evidence.final[name] = self._evaluate.runs(agent.requests(point))
                if not self._problem.stochastic:
                    self._record(point)
        return outcome, doubts
