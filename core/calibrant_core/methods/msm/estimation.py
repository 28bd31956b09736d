"""The steps of `msm`, in order."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NotRequired

import numpy as np
from numpy.random import Generator
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.run_table import have_values
from calibrant_core.evaluation.scores import Score
from calibrant_core.evaluation.trial import working_seeds
from calibrant_core.inference.ranges import runs_for_ranges
from calibrant_core.inference.residual_covariance import between_seeds, stated
from calibrant_core.inference.restrictions import constrained_descent
from calibrant_core.inference.summary import InferenceSummary
from calibrant_core.methods.msm.assessment import Assessment
from calibrant_core.methods.msm.confirmation import Sample
from calibrant_core.methods.msm.details import details_of
from calibrant_core.methods.msm.first_step import FirstStep
from calibrant_core.methods.msm.foresight import a_step_from, foreseeing
from calibrant_core.methods.msm.misfit import pairs_for_curvature
from calibrant_core.methods.msm.moment_weights import EARLY_RIDGE
from calibrant_core.methods.msm.options import Msm
from calibrant_core.methods.msm.regression import Aim, RegressionSearch, is_large
from calibrant_core.methods.msm.slopes import usual_runs
from calibrant_core.methods.msm.step import Stage, Step, Stepper
from calibrant_core.methods.msm.weighting import NoCovarianceError, Weighting
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.optimise.criterion import Criterion, Position, descend
from calibrant_core.problem import Problem
from calibrant_core.result_types import Best
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    first_step_seeds: int = 3
    """For that step's descents, and to compare its ends. It only has to find the basin."""
    near_a_bound: float = heuristic(0.01, off=0)
    inset: float = 0.1
    """As shares of a range: see `_inside`."""
    apart: float = 6.0
    """Standard errors between two points, past which they are different answers."""
    as_good: float = 6.0
    """A difference in the criterion that chance could well explain."""
    hopeless: float = heuristic(10, off=1e9)
    """Times a loss that would be as good. A regression's end is not that far off its minimum."""
    plausible_of_the_best: int = 4
    plausible_of_chance: int = 10
    """A first estimate is followed up as a rival if its loss is below these multiples of the best
    and of chance's, together."""
    kept_share: float = 0.4
    """The most of a budget that is kept for the last step, if the weights are fixed."""
    later_share: float = 0.3
    """Of the rest, for the steps between the first and the last."""
    rival_jacobians: int = 15
    """The most for a rival's rough descent."""


TUNING = Tuning()


class Steps(TypedDict):
    steps: list[dict[str, Any]]
    """The estimates after each step."""
    restarts: NotRequired[list[Best]]
    """Where each distant start ended."""


def msm(problem: Problem, evaluate: Evaluate, rng: Generator, options: Msm) -> Outcome:
    options.check(problem)  # again, now that the trial has shown whether the model is stochastic
    return _Estimation(evaluate, rng, options).run()


class _Estimation:
    def __init__(self, evaluate: Evaluate, rng: Generator, options: Msm):
        self._evaluate, self._rng, self._options = evaluate, rng, options
        self._problem = evaluate.problem
        self._trail: list[tuple[int, Position]] = []
        self._criterion: Criterion | None = None
        self._here: Position | None = None
        self._weighting = Weighting(self._problem, options)
        self._cut: str | None = None
        """Why the searches or the steps were ended early, if they were."""
        self._details: dict[str, Any] = {"steps": []}

    def run(self) -> Outcome:
        findings, reason = InferenceSummary(self._problem, self._problem.start), "converged"
        try:
            ends = self._first_step()
            step = self._iterate(self._first.regression, self._first.is_refined)
            rivals = self._rivals(step, ends[1:])
            if rivals and rivals[0].loss < step.end.loss - TUNING.as_good:
                beaten, self._here = step.end, rivals[0]
                step = self._iterate(None)
                rivals = self._rivals(step, [beaten, *rivals[1:]], screen=False)
            as_good = [rival for rival in rivals if rival.loss < step.end.loss + TUNING.as_good]
            assessment = Assessment(step, as_good, self._rng)
            findings = assessment.findings
            assessment.add_the_bootstrap()
            self._details |= details_of(step)
            reason = self._cut or ("converged" if step.settled else "max_iterations")
            if self._cut and not (self._first.settled or step.at_the_minimum):
                findings.doubt(
                    Code.BUDGET_CUT_SEARCH,
                    "The budget ran out before the search had settled, so a better fit may exist. "
                    "Resume the job with more runs.",
                )
            elif self._cut:
                findings.notes.append(
                    Code.BUDGET_CUT_CHECKS.says(
                        "The budget ran out before distant starts could show whether a better fit "
                        "lies elsewhere. Resume the job with more runs."
                    )
                )
        except NoCovarianceError as error:
            findings.withhold(
                Code.NO_INTERVALS,
                f"The moments' covariance is unknown, so there are no intervals. {error}",
            )
        except Stop as stop:
            reason = stop.reason
            findings.withhold(
                Code.BUDGET_CUT_SEARCH,
                f"The budget ran out in step {len(self._details['steps']) + 1} of msm, before the "
                "covariance of the moments was settled, so there are no intervals. Resume the job "
                f"with more runs: about {self._options.typical_runs(self._problem):,} are typical.",
            )
        if self._here is None or self._here.loss == math.inf:
            return Outcome(stop_reason=reason, diagnostics=findings.diagnostics)
        findings.x = self._here.x
        return Outcome(
            self._best(self._here),
            reason,
            settled=True,
            inference=findings.document("msm"),
            details=self._details,
            diagnostics=findings.diagnostics,
        )

    def _improved(self, position: Position) -> None:
        self._trail.append((self._evaluate.meter.used, position))
        self._evaluate.board.record([position], self._evaluate.meter.used)
        if self._criterion is None and (self._here is None or position.loss < self._here.loss):
            self._here = position

    def _record(self, position: Position, **figures: float) -> None:
        self._here = position
        self._improved(position)
        entry = {"parameters": position.parameters, "loss": position.loss}
        self._details["steps"].append(entry | {"runs": self._evaluate.meter.used} | figures)
        self._evaluate.board.begin_again()  # the next step's losses are on another scale

    def _first_step(self) -> list[Position]:
        problem, evaluate, objective = self._problem, self._evaluate, self._problem.objective
        weighting, seeds = self._weighting, evaluate.seeds[:1]
        noise = weighting.given if weighting.is_fixed else stated(objective, objective.fitted)
        of_the_data = noise.sd
        if problem.stochastic:
            seeds = evaluate.seeds = working_seeds(evaluate)
            runs = evaluate.replicates(problem.start[None], seeds)[0]
            if have_values(objective, runs).all():
                noise += between_seeds(objective, runs)
        self._estimator, self._rough_sd = JacobianEstimator(evaluate, seeds), noise.sd
        self._plain = weighting.first(noise.sd)
        # A few seeds may all lack some value.
        count = len(seeds) if evaluate.meter.gaps else TUNING.first_step_seeds
        few = JacobianEstimator(evaluate, seeds[:count])
        self._improved(Criterion(few, self._plain).at(problem.start[None])[0])

        def chance_loss(x: Floats) -> float:
            of_a_run = len(self._plain.fitted) * Criterion(few, self._plain).noise(x) ** 2
            of_data = float((self._plain(of_the_data) ** 2).sum())
            return max(len(self._plain.fitted) if weighting.searches_once else of_data, of_a_run)

        restarts, is_final = self._options.restarts, weighting.searches_once
        self._first = FirstStep(
            few, self._plain, restarts, chance_loss, self._rng, self._improved, is_final
        )
        kept = self._runs_for_the_last_step()
        if kept and not is_final:
            kept += int(TUNING.later_share * max(evaluate.meter.left - kept, 0))
        with self._as_the_budget_allows(), evaluate.meter.keeping(kept):
            self._first.run()
        assert self._here is not None
        ends = self._first.ends or [self._here]
        self._details["restarts"] = [e.summary(problem.space) for e in ends if e.loss < math.inf]
        self._plausible = TUNING.plausible_of_the_best * ends[0].loss
        self._plausible += TUNING.plausible_of_chance * chance_loss(ends[0].x)
        # An end that works on the first seeds may still fail on the others.
        whole = Criterion(self._estimator, self._plain)
        for at, end in enumerate([*ends, *(p for _, p in self._trail[::-1])]):
            with foreseeing(self._estimator, a_step_from(end.x)):
                works = whole.at(end.x[None])[0].loss < math.inf
            if works:
                self._record(end)
                return [end, *ends[at + 1 :]]
        raise NoCovarianceError("No point was found at which every seed runs.")

    @property
    def _runs_for_ranges(self) -> int:
        checked = self._weighting.is_fixed and not is_large(self._problem)
        return runs_for_ranges(self._problem) if checked else 0

    def _runs_for_the_last_step(self) -> int:
        problem, budget = self._problem, self._problem.spec.budget.runs
        if not (self._weighting.is_fixed and budget):
            return 0
        size, count = problem.space.size, len(self._estimator.seeds)
        least = problem.stochastic * (self._options.runs_for_covariance(problem) + 2 * count)
        differences = usual_runs(size, count) if problem.stochastic else 2 * (2 * size + 1)
        whole = least + differences + 2 * pairs_for_curvature(size, not problem.stochastic)
        if problem.stochastic and is_large(problem) and not problem.spec.replications:
            whole = 2 * least
        most = max(TUNING.kept_share * budget, self._options.covariance_runs or 0)
        return int(min(whole, most + 2 * count)) + self._runs_for_ranges

    @contextmanager
    def _as_the_budget_allows(self) -> Iterator[None]:
        """With fixed weights, whatever point the runs have led to can still get its intervals."""
        try:
            yield
        except Stop as stop:
            if not self._weighting.is_fixed or stop.reason != "budget_runs":
                raise
            self._cut = stop.reason

    def _iterate(self, regression: RegressionSearch | None, is_refined: bool = False) -> Step:
        """`regression` has led to where the estimate stands."""
        assert self._here is not None
        problem, weighting, meter = self._problem, self._weighting, self._evaluate.meter
        if problem.stochastic and not (regression and (weighting.is_fixed or is_large(problem))):
            # Even one that failed from afar may well arrive from here.
            regression = RegressionSearch(self._evaluate, self._rng)
        stepper = Stepper(self._estimator, weighting, self._rough_sd, regression, self._improved)
        x, stage, left = self._here.x, Stage.FINAL, self._options.steps - 1
        if not is_refined:
            x, stage = self._inside(x), Stage.EARLY
        with self._as_the_budget_allows(), meter.keeping(self._runs_for_the_last_step()):
            while stage is not Stage.FINAL:
                step, left = self._taken(stepper.step(x, stage)), left - 1
                x, stage = step.end.x, step.next_stage if left > 1 else Stage.FINAL
        if stage is not Stage.FINAL and regression and regression.iterate:
            x = regression.iterate.x
        with meter.keeping(self._runs_for_ranges):
            step = self._taken(stepper.step(x, Stage.FINAL))
            with self._as_the_budget_allows():
                while (left := left - 1) and not step.is_the_last:
                    if not weighting.is_fixed:  # it cannot be the answer, and its runs may be vast
                        step = replace(step, sample=Sample([], np.empty((0, 0)), 0, 0))
                    stage = step.next_stage if left > 1 else Stage.FINAL
                    step = self._taken(stepper.step(step.end.x, stage))
        return step

    def _taken(self, step: Step) -> Step:
        self._criterion = step.criterion
        self._record(step.end, move=step.move)
        return step

    def _inside(self, x: Floats) -> Floats:
        """Plain weights hardly see a noise parameter, and may leave it at zero. The covariance
        there would be far too small, and the slopes too flat to lead away."""
        space, inset = self._problem.space, TUNING.inset
        stuck = space.real & (np.minimum(x, 1 - x) < TUNING.near_a_bound)
        moved = space.repair(np.where(stuck, np.clip(x, inset, 1 - inset), x)[None], x)
        with foreseeing(self._estimator, a_step_from(moved[0])):
            works = Criterion(self._estimator, self._plain).at(moved)[0].loss < math.inf
        return moved[0] if works and self._problem.stochastic else x

    def _rivals(self, step: Step, ends: list[Position], screen: bool = True) -> list[Position]:
        """The other minima that the restarts lead to under the final weights, the best first."""
        seen, se = ~step.fit.unidentified, np.maximum(step.fit.se, 1e-13)
        known = [step.end.x]

        def is_known(x: Floats) -> bool:
            return any((np.abs(x - y) / se)[seen].max(initial=0) < TUNING.apart for y in known)

        rivals = []
        with self._as_the_budget_allows():
            for end in ends:
                if is_known(end.x) or (screen and end.loss > self._plausible):
                    continue
                found = self._followed(step, end, lambda here: is_known(here.x))
                if found and not is_known(found.x):
                    known.append(found.x)
                    rivals.append(found)
        return sorted(rivals, key=lambda rival: rival.loss)

    def _followed(
        self, step: Step, end: Position, is_known: Callable[[Position], bool]
    ) -> Position | None:
        """To its minimum under the final weights. None if that is far worse than the step's."""
        estimator = JacobianEstimator(self._evaluate, self._estimator.seeds)
        final = forgiving = replace(step.criterion, estimator=estimator)
        once = self._weighting.searches_once
        optimal = self._weighting.kind == "optimal" and not once
        if optimal:
            forgiving = replace(final, whitening=step.weights.moments.weights(EARLY_RIDGE))
        if self._first.regresses and not once:
            regression = RegressionSearch(self._evaluate, self._rng)
            found = regression.descend(forgiving, end.x, Aim.BASIN, is_known)
            end = found if found.loss < math.inf else end
            hopeless = TUNING.hopeless * (step.end.loss + TUNING.as_good) < found.loss < math.inf
            if regression.arrived and hopeless:
                return None
        elif optimal:
            end = descend(forgiving, end.x, TUNING.rival_jacobians, improved=is_known)
        if is_known(end) or (self._problem.stochastic and is_large(self._problem)):
            return replace(final, offset=0).at(end.x[None])[0]
        return constrained_descent(final, end.x, is_known)

    def _best(self, end: Position) -> Score:
        """The answer, with the history that led to it measured by the final weights."""
        history: list[dict[str, Any]] = []
        for runs, position in self._trail:
            if self._criterion:
                position = self._criterion.position(position.x, position.simulated)
            if end.loss <= position.loss < (history[-1]["loss"] if history else math.inf):
                history = [entry for entry in history if entry["runs"] < runs]
                history.append({"runs": runs, "loss": position.loss})
        self._evaluate.board.history = history
        return end
