"""Standard errors for least squares or maximum likelihood, whichever method found the fit.

The model is linearised at the best point [seber1989]. `errors` gives the covariance of the
data, and `sandwich` carries that to the parameters. The point is then moved onto any restrictions,
and the assumptions are checked against the residuals.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.errors import listing
from calibrant_core.evaluation.budget import BUDGET_STOPS, Stop
from calibrant_core.evaluation.confirmation import FINAL_STREAM
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.evaluation.scores import Score
from calibrant_core.inference.bands.of_a_fit import emulated, is_curved, linearised
from calibrant_core.inference.bands.of_the_targets import bands_of
from calibrant_core.inference.errors.error_model import ErrorModel
from calibrant_core.inference.errors.residual_checks import are_counts
from calibrant_core.inference.errors.stated_noise import StatedNoise
from calibrant_core.inference.intervals import check_rivals, follow_profiles
from calibrant_core.inference.plateaus import Ends, Plateaus
from calibrant_core.inference.ranges import (
    FEWEST_AT_DRAWS,
    Ranges,
    depends_on_ranges,
    is_pressed,
    of_the_data,
    runs_for_ranges,
)
from calibrant_core.inference.restrictions import constrained_descent
from calibrant_core.inference.sample_sizes import measure_sizes
from calibrant_core.inference.sandwich import LinearFit, holding, without
from calibrant_core.inference.summary import (
    FAR,
    RIGHT_AND_LINEAR,
    InferenceSummary,
    blocked,
    unit_sizes,
)
from calibrant_core.numerics.damped_step import damped_step, rank_guard
from calibrant_core.numerics.noisy_jacobian import MOSTLY_NOISE, JacobianEstimator
from calibrant_core.numerics.whitening import PENALTY, Whitening
from calibrant_core.optimise.criterion import Criterion, Position, project
from calibrant_core.parameters.step_sizes import magnitudes
from calibrant_core.problem import Problem
from calibrant_core.runs import seeds


@dataclass(frozen=True)
class Tuning:
    fewest_seeds: int = 4
    """For a Jacobian. The spread between them shows how much of it is noise."""
    fewest_for_noise: int = 8
    """Runs at the best point. With 8, their sd is known to about a quarter."""
    budget_share: float = 0.2
    """The most that is kept back. A better point is worth more than an interval around a poor
    one."""
    same_slopes: float = 3e-4
    """As a share of a parameter's size. Over this, slopes change by too little to show in an
    error."""
    most_to_profile: int = 12
    """Parameters, if some are left to their ranges. With more, draws give every interval."""
    jacobians_kept: int = 4
    """For a stochastic model, the runs for so many are kept back."""
    for_benchmarks: int = 8
    """Times as many are kept back to meet benchmarks."""
    share_for_benchmarks: float = 0.4
    """But at most this share of the budget."""
    exact_fit: float = 1e-4
    """Misses below this share of the data show no errors to go by."""


TUNING = Tuning()


def runs_to_infer(problem: Problem, replications: int, wanted: bool) -> int:
    """The runs to keep back from a search. Standard errors do without, if they would crowd it."""
    size, budget = problem.space.size, problem.spec.budget.runs or math.inf
    each = (
        TUNING.jacobians_kept * max(replications, TUNING.fewest_seeds) if problem.stochastic else 2
    )
    runs = 2 * size * each
    if problem.objective.restrictions.any():
        return int(min(TUNING.for_benchmarks * runs, budget * TUNING.share_for_benchmarks))
    if not (wanted and _applies(problem)):
        return 0
    least = runs if problem.stochastic else min(runs, 2 * size + runs_for_ranges(problem))
    return next((n for n in (runs, least) if n <= TUNING.budget_share * budget), 0)


def runs_to_check(problem: Problem) -> int:
    """Those to keep back from a search that brings its own Jacobian."""
    runs = runs_for_ranges(problem)
    return runs + _is_tried_for_plateaus(problem) * min(2 * problem.space.size, runs)


def _is_tried_for_plateaus(problem: Problem) -> bool:
    space = problem.space
    plain = not (problem.objective.restrictions.any() or space.categorical.any())
    few = space.real.any() and space.size <= TUNING.most_to_profile
    return bool(problem.stochastic and plain and few)


def _applies(problem: Problem) -> bool:
    return problem.objective.sum_of_squares and not problem.space.categorical.all()


def infer(outcome: Outcome, evaluate: Evaluate, wanted: bool) -> Outcome:
    """The outcome with its `inference`, and with its best point moved onto the benchmarks."""
    problem = evaluate.problem
    has_restrictions = problem.objective.restrictions.any()
    assert outcome.best is not None
    cut_short = outcome.stop_reason == "budget_loss" or (
        outcome.stop_reason == "budget_time" and not outcome.settled
    )
    if not (has_restrictions or (wanted and _applies(problem) and not cut_short)):
        return outcome
    if problem.objective.loss_name == "kge":
        why = (
            "KGE is no likelihood, and its best point is not meant to be unbiased. Use `nse` or a "
            "`noise`."
        )
        return replace(outcome, details=outcome.details | {"no_inference": why})
    regression = _Inference(evaluate, outcome)
    try:
        regression.run()
    except Stop:
        regression.findings.withhold(
            Code.BUDGET_CUT_CHECKS,
            "The budget left too few runs for standard errors"
            + ", and the constraints may not be met" * bool(has_restrictions)
            + ". Resume the job with more runs.",
        )
    findings = regression.findings
    if regression.why_not and not findings.reasons:
        details = outcome.details | {"no_inference": regression.why_not}
        return replace(outcome, best=regression.best, details=details)
    return replace(
        outcome,
        best=regression.best,
        inference=findings.document(regression.method),
        diagnostics=outcome.diagnostics + findings.diagnostics,
    )


class _Inference:
    def __init__(self, evaluate: Evaluate, outcome: Outcome):
        assert outcome.best is not None
        self.best: Score = outcome.best
        self.findings = InferenceSummary(evaluate.problem, self.best.x)
        self.why_not: str | None = None
        self._problem = problem = evaluate.problem
        self._objective = objective = problem.objective
        count = max(len(evaluate.seeds), TUNING.fewest_seeds) if problem.stochastic else 1
        own = [*evaluate.seeds, *seeds(problem.spec.seed, "slopes", count)][:count]
        self._estimator = JacobianEstimator(evaluate, own)
        confirmed = outcome.details.get("confirmation", {}).get("seeds", 0)
        self._final_seeds = seeds(
            problem.spec.seed, FINAL_STREAM, max(confirmed, TUNING.fewest_for_noise)
        )
        self._linearisation = outcome.linearisation if problem.stochastic else None
        if self._linearisation:
            self._final_seeds = self._final_seeds[: max(confirmed, 2)]
            self._estimator.seeds = self._final_seeds[: TUNING.fewest_seeds]
        self._cells = np.flatnonzero(objective.fitted)
        self._errors = (
            StatedNoise(problem, objective.likelihood)
            if objective.likelihood
            else ErrorModel(problem)
        )
        self.method, self._outcome = self._errors.method, outcome

    @property
    def _simulated(self) -> Floats:
        assert self.best.simulated is not None
        return self.best.simulated

    def run(self) -> None:
        objective, free = self._objective, int(self._estimator.free.sum())
        spare = len(self._cells) - free
        if self._errors.from_residuals and spare <= 0 and not are_counts(objective):
            self.why_not = (
                "There are no more targets than parameters, so the residuals say nothing of the "
                "errors. Give the targets an `sd`."
            )
            if spare == 0 and not objective.restrictions.any():
                return
        if not free:
            self.findings.withhold(
                Code.NO_INTERVALS, "No parameter has a range, so the constraints were not applied."
            )
            return
        fit = self._linearised()
        self.findings.test_restrictions(fit, objective.raw_residuals(self._simulated))
        if objective.restrictions.any():
            fit = self._onto_restrictions(fit)
        self._report(fit)

    def _linearised(self) -> LinearFit:
        objective, estimator, errors = self._objective, self._estimator, self._errors
        sizes, (runs, count) = measure_sizes(estimator, self.best.x), self._runs_at_the_best()
        undefined = estimator.evaluate.undefined_near(self.best.parameters)
        errors.learn(sizes, runs, count * (undefined.defined if undefined else np.ones(1)))
        noise, whitening = errors.noise(self._simulated, int(estimator.free.sum()))
        given = self._linearisation
        self._jacobian_t = given.jacobian_t if given else self._slopes(whitening)
        jacobian_t = objective.changes(self._simulated, self._jacobian_t)
        alone = LinearFit(jacobian_t, whitening.without_restrictions, noise, estimator.smooth)
        noise, whitening = errors.noise(self._simulated, alone.rank, alone)
        fit = replace(alone, noise=noise, whitening=whitening)
        return replace(fit, whitening=fit.with_exact_restrictions_scaled())

    def _slopes(self, whitening: Whitening) -> Floats:
        """The search's last ones were taken so near the best point that their runs may serve."""
        space, x, near = self._problem.space, self.best.x, self._outcome.jacobian_at
        reach = TUNING.same_slopes * magnitudes(space, x) * space.real
        if near is None or (np.abs(near - x) > reach).any():
            return self._estimator.estimate_settled(x, whitening)
        stretch = unit_sizes(space, x) / unit_sizes(space, near)  # as on a log scale
        return self._estimator.estimate_settled(near, whitening) * stretch[:, None]

    def _runs_at_the_best(self) -> tuple[Floats, int]:
        """All that show the model's noise, and how many of them are behind `best`."""
        if not self._problem.stochastic:
            return self._simulated[None], 1
        runs = self._estimator.runs(self.best.x[None], self._final_seeds)[0]
        runs = runs[~np.isnan(runs).all(axis=1)]
        runs = np.where(self._objective.lacking(runs), self._simulated, runs)
        runs = runs[self._estimator.worked(runs)]
        if len(runs) < 2:
            raise Stop("failed")
        more = (
            self._linearisation.deviations + runs.mean(axis=0) if self._linearisation else runs[:0]
        )
        return np.vstack([runs, more]), len(runs)

    def _onto_restrictions(self, fit: LinearFit) -> LinearFit:
        estimator, objective = self._estimator, self._objective
        offset = np.nan_to_num(self._simulated - estimator.means(self.best.x[None])[0])
        criterion = Criterion(estimator, fit.whitening, offset)
        unconstrained = criterion.position(self.best.x, self._simulated)
        here = self._move_to(project(criterion, unconstrained, self._jacobian_t))
        jacobian_t = estimator.estimate_settled(here.x, fit.whitening)
        if here.x is unconstrained.x or project(criterion, here, jacobian_t).x is not here.x:
            self._move_to(constrained_descent(criterion, here.x))
            jacobian_t = estimator.estimate_settled(self.best.x, fit.whitening)
        fit = replace(
            fit, jacobian_t=objective.changes(self._simulated, jacobian_t), fine=estimator.smooth
        )
        return replace(fit, whitening=fit.with_exact_restrictions_scaled())

    def _move_to(self, here: Position) -> Position:
        if here.loss < math.inf:
            (parameters,) = self._problem.space.decode(here.x[None])
            loss = self._objective.loss(here.simulated)
            self.best, self.findings.x = Score(here.x, parameters, loss, here.simulated), here.x
        return here

    def _report(self, fit: LinearFit) -> None:
        findings, objective, estimator = self.findings, self._objective, self._estimator
        raw_residuals = objective.raw_residuals(self._simulated)
        whitening, free = fit.whitening.with_penalty(PENALTY), estimator.free
        jacobian = whitening(fit.jacobian_t).T
        residuals = whitening(self._errors.working_residuals(self._simulated, fit))
        floor = rank_guard(jacobian, float(np.linalg.norm(residuals)))
        minimum = damped_step(
            estimator.space,
            self.best.x,
            residuals,
            jacobian,
            holding(fit.unidentified) + floor,
            free,
        )
        on_edge = blocked(estimator.space, minimum) & free
        findings.take_covariance(fit, on_edge)
        data = of_the_data(objective, fit)
        ranged = not self.why_not and depends_on_ranges(
            self._problem, fit, data, self.best.x, on_edge
        )
        plateaus = self._plateaus(data, ranged)
        ranged |= bool(plateaus)
        all_drawn = ranged and (self._problem.stochastic or len(free) > TUNING.most_to_profile)
        if ranged:
            findings.doubt_the_edge(is_pressed(data, on_edge))
        else:
            findings.doubt_the_rest(fit, on_edge, self._if_noisy())
        self._errors.describe(findings, self.best.loss, estimator.space.size)
        findings.dof = findings.parts["dof"] = fit.noise.dof
        findings.assumptions[:0] = [RIGHT_AND_LINEAR, self._errors.assumption]
        findings.check_restrictions_met(fit, raw_residuals)
        if self.why_not:
            findings.shown, findings.parts["constraint_test"] = None, None
            return
        if not (all_drawn and self._problem.stochastic):  # draws are centred on the minimum
            self._allow_for_the_distance(fit, minimum - self.best.x)
        if findings.shown is None or findings.covariance is None:
            return
        self._errors.allow_for_the_rest(findings, fit, self._simulated)
        if on_edge.any() and findings.is_held_by_a_bound(fit, raw_residuals, on_edge):
            return
        unit = self._errors.squares_a_unit(self.best.loss, fit)
        profiled: list[RunTable] = []
        if fit.fine and not (all_drawn or objective.restrictions.any()):
            on_bound = (
                np.isin(estimator.space.names, estimator.space.on_bounds(self.best.x))
                & ~fit.unidentified
            )
            with estimator.evaluate.meter.keeping(ranged * runs_for_ranges(self._problem)):
                profiled = follow_profiles(
                    findings, estimator.evaluate, self.best, fit, self._jacobian_t, unit, on_bound
                )
        if not objective.restrictions.any():
            check_rivals(findings, self.best, self._outcome.minima, unit, fit)
        if ranged:
            findings.shown &= not all_drawn
            self._keep_to_ranges(fit, data, plateaus)
        else:
            self._add_bands(fit, findings.covariance, profiled, self._simulated)

    def _plateaus(self, data: LinearFit, ranged: bool) -> Ends:
        """A deterministic model's profiles find them."""
        problem, evaluate = self._problem, self._estimator.evaluate
        if self.why_not or not _is_tried_for_plateaus(problem):
            return {}
        plateaus = Plateaus(evaluate, data, self.best.x, self._simulated)
        with evaluate.meter.keeping(ranged * FEWEST_AT_DRAWS):
            suspects = plateaus.suspects()
        try:
            with evaluate.meter.keeping(FEWEST_AT_DRAWS):
                return plateaus.ends(suspects)
        except Stop:
            self.findings.doubt(
                Code.NONLINEAR,
                f"The model's response to {listing(problem.space.names[at] for at in suspects)} "
                "levels off or steepens sharply, and the budget left no runs to find where. So "
                "the intervals may be far off. Raise the budget, or use `method: posterior`.",
            )
        return {}

    def _keep_to_ranges(self, fit: LinearFit, data: LinearFit, plateaus: Ends) -> None:
        findings, simulated, covariance = self.findings, self._simulated, self.findings.covariance
        assert covariance is not None
        if plateaus:
            flat = np.isin(np.arange(len(covariance)), list(plateaus))
            data, self._jacobian_t = without(data, flat), self._jacobian_t * ~flat[:, None]
        if data is not fit:  # with as much as the errors' structure has added
            covariance = data.covariance * np.max(np.diag(covariance) / fit.se**2)
        residuals = self._errors.working_residuals(simulated, data)
        ranges = Ranges(findings, data, simulated, residuals, covariance, plateaus)
        if (steps := ranges.report(self._estimator.evaluate, self._if_noisy())) is not None:
            means = simulated + steps.mean(axis=0) @ self._jacobian_t
            # A transform may have no value beyond the signs that the model gives.
            means = np.where(np.isfinite(self._objective.compared(means)), means, simulated)
            self._add_bands(fit, np.atleast_2d(np.cov(steps.T)), [], means)

    def _if_noisy(self) -> str | None:
        given = self._linearisation
        if given and not given.is_resolved and self._outcome.stop_reason in BUDGET_STOPS:
            return "Run more: resume the job with at least twice the runs."
        if (
            self._problem.stochastic
            and not self._linearisation
            and self._estimator.noise_share >= MOSTLY_NOISE
        ):
            return "Run more: raise `replications`, or use `method: auto`."
        return None

    def _allow_for_the_distance(self, fit: LinearFit, step: Floats) -> None:
        findings = self.findings
        if findings.shown is None or findings.covariance is None:
            return
        distances = (np.abs(step) / np.maximum(fit.se, 1e-13))[findings.shown]
        if distances.max(initial=0) <= FAR:
            findings.covariance += np.outer(step, step)
            return
        observed, raw_residuals = (
            self._objective.observed,
            self._objective.raw_residuals(self._simulated),
        )
        if (
            np.abs(raw_residuals[self._cells]).max()
            < TUNING.exact_fit * np.abs(observed[self._cells]).max()
        ):
            self.why_not = "The model fits the targets exactly, so they show no errors to go by."
            findings.shown = None
        else:
            findings.withhold(
                Code.NOT_CONVERGED,
                f"The search ended about {distances.max():.3g} standard errors short of the "
                "minimum, so there are no intervals. Give it more runs, or use `method: auto`.",
            )

    def _add_bands(
        self, fit: LinearFit, covariance: Floats, profiled: list[RunTable], means: Floats
    ) -> None:
        """For the model's mean and for a new observation, at every target value."""
        findings, problem = self.findings, self._problem
        spreads = linearised(problem, means, fit, covariance, findings.dof)
        best = RunTable.of(self._objective, self.best.x[None], self._simulated)
        runs, uncertainty = sum(profiled, best), findings.asymptotic()
        # The Jacobian alone allows for a parameter that has no standard error, and so no draws.
        if len(uncertainty.names) == self._estimator.free.sum() and is_curved(fit, best, runs):
            spreads = emulated(
                self._estimator.evaluate, fit, covariance, uncertainty, runs, spreads
            )
        errors = self._errors.observation_errors
        bands = bands_of(problem, errors, self._simulated, spreads.by_series, sd_includes_runs=True)
        findings.parts |= bands.document() | (
            {"curved_ridge": True} if spreads.curved_ridge else {}
        )
        findings.notes += bands.diagnostics
