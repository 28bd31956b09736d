"""The steps of `msm`, in order."""

import math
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
from calibrant_core.evaluation.scores import Score
from calibrant_core.evaluation.trial import working_seeds
from calibrant_core.inference.residual_covariance import between_seeds, stated
from calibrant_core.inference.restrictions import constrained_descent
from calibrant_core.inference.summary import InferenceSummary
from calibrant_core.methods.msm.assessment import Assessment
from calibrant_core.methods.msm.first_step import first_estimates
from calibrant_core.methods.msm.foresight import a_step_from, foreseeing
from calibrant_core.methods.msm.moment_weights import EARLY_RIDGE, plain_weights
from calibrant_core.methods.msm.options import Msm
from calibrant_core.methods.msm.regression import Aim, RegressionSearch
from calibrant_core.methods.msm.step import NoCovarianceError, Stage, Step, Stepper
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
        self._regress = False
        self._details: dict[str, Any] = {"steps": []}

    def run(self) -> Outcome:
        findings, reason = InferenceSummary(self._problem, self._problem.start), "converged"
        try:
            ends = self._first_step()
            step = self._iterate()
            rivals = self._rivals(step, ends[1:])
            if rivals and rivals[0].loss < step.end.loss - TUNING.as_good:
                beaten, self._here = step.end, rivals[0]
                step = self._iterate()
                rivals = self._rivals(step, [beaten, *rivals[1:]], screen=False)
            as_good = [rival for rival in rivals if rival.loss < step.end.loss + TUNING.as_good]
            assessment = Assessment(step, self._options, as_good)
            findings = assessment.findings
            self._details |= assessment.details(self._rng)
            reason = "converged" if step.settled else "max_iterations"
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
        noise = stated(objective, objective.fitted)
        if problem.stochastic:
            evaluate.seeds = working_seeds(evaluate)
            self._estimator = JacobianEstimator(evaluate, evaluate.seeds)
            runs = self._estimator.runs(problem.start[None])[0]
            if self._estimator.worked(runs).all():
                noise += between_seeds(objective, runs)
        else:
            self._estimator = JacobianEstimator(evaluate, evaluate.seeds[:1])
        kind = self._options.weights
        if kind == "optimal":
            kind = "relative" if np.isnan(objective.sd[objective.fitted]).any() else "user"
        self._plain = plain_weights(objective, kind, noise.sd)
        few = JacobianEstimator(evaluate, self._estimator.seeds[: TUNING.first_step_seeds])
        self._improved(Criterion(few, self._plain).at(problem.start[None])[0])

        def chance_loss(x: Floats) -> float:
            of_data = float((self._plain(stated(objective, objective.fitted).sd) ** 2).sum())
            return max(of_data, len(self._plain.fitted) * Criterion(few, self._plain).noise(x) ** 2)

        restarts = self._options.restarts
        ends, self._regress = first_estimates(
            few, self._plain, restarts, chance_loss, self._rng, self._improved
        )
        self._details["restarts"] = [
            e.summary(self._problem.space) for e in ends if e.loss < math.inf
        ]
        self._plausible = TUNING.plausible_of_the_best * ends[
            0
        ].loss + TUNING.plausible_of_chance * chance_loss(ends[0].x)
        # An end that works on the first seeds may still fail on the others.
        whole = Criterion(self._estimator, self._plain)
        for at, end in enumerate([*ends, *(p for _, p in self._trail[::-1])]):
            with foreseeing(self._estimator, a_step_from(end.x)):
                works = whole.at(end.x[None])[0].loss < math.inf
            if works:
                self._record(end)
                return [end, *ends[at + 1 :]]
        raise NoCovarianceError("No point was found at which every seed runs.")

    def _iterate(self) -> Step:
        # Even one that failed from afar may well arrive from here.
        regression = (
            RegressionSearch(self._evaluate, self._rng) if self._problem.stochastic else None
        )
        stepper = Stepper(self._estimator, self._options, self._plain, regression, self._improved)
        assert self._here is not None
        x, stage = self._inside(self._here.x), Stage.EARLY
        for number in range(2, self._options.steps + 1):
            step = stepper.step(x, Stage.FINAL if number == self._options.steps else stage)
            self._criterion, x = step.criterion, step.end.x
            self._record(step.end, move=step.move)
            if step.settled:
                break
            stage = Stage.FINAL if step.near or not self._problem.stochastic else Stage.ROUGH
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
        for end in ends:
            if is_known(end.x) or (screen and end.loss > self._plausible):
                continue
            final = replace(
                step.criterion, estimator=JacobianEstimator(self._evaluate, self._estimator.seeds)
            )
            optimal, forgiving = self._options.weights == "optimal", final
            if optimal:
                forgiving = replace(final, whitening=step.moments.weights(EARLY_RIDGE))
            if self._regress:
                regression = RegressionSearch(self._evaluate, self._rng)
                found = regression.descend(
                    forgiving, end.x, Aim.BASIN, lambda here: is_known(here.x)
                )
                end = found if found.loss < math.inf else end
                hopeless = (
                    TUNING.hopeless * (step.end.loss + TUNING.as_good) < found.loss < math.inf
                )
                if regression.arrived and hopeless:
                    continue
            elif optimal:
                end = descend(
                    forgiving, end.x, TUNING.rival_jacobians, improved=lambda here: is_known(here.x)
                )
            if not is_known(end.x):
                end = constrained_descent(final, end.x, lambda here: is_known(here.x))
            if not is_known(end.x):
                known.append(end.x)
                rivals.append(end)
        return sorted(rivals, key=lambda rival: rival.loss)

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
