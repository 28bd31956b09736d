"""What `msm` says of its last step: intervals, tests, and whether to rely on them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Code
from calibrant_core.errors import listing
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.confirmation import if_many_fail
from calibrant_core.inference.ranges import Ranges, has_ranges, of_the_data
from calibrant_core.inference.sandwich import (
    LinearFit,
    chi_square_test,
    diagonal_test,
    t_quantile,
    without,
)
from calibrant_core.inference.summary import (
    DOUBT,
    FAR,
    REJECT,
    InferenceSummary,
    blocked,
)
from calibrant_core.inference.uncertainty import Empirical
from calibrant_core.methods.msm.bootstrap import bootstrap
from calibrant_core.methods.msm.misfit import Misfit
from calibrant_core.methods.msm.regression import is_large
from calibrant_core.methods.msm.remarks import assumptions, notes
from calibrant_core.methods.msm.row_checks import check_the_rows_independence, check_the_rows_number
from calibrant_core.methods.msm.step import Step
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.optimise.criterion import Position
from calibrant_core.parameters.step_sizes import whole_steps


@dataclass(frozen=True)
class Tuning:
    coarse: int = 4
    """An integer's step, in standard errors, past which it cannot follow the data's noise, and so
    takes no degree of freedom from J."""
    constant_missed: float = 1e-3
    """The share by which a constant moment is plainly missed."""
    redundant_missed: int = 5
    """The same for a redundant one, in its sd."""
    differs: int = 3
    """Standard errors by which a rival's parameter is named as different."""
    rows_of_no_concern: int = 2000
    """With more clusters, estimated weights add nothing unless the model misfits."""


TUNING = Tuning()
_AT_A_BOUND = 1e-4
"""As a share of the box: the sd of the draws of a parameter that is pressed against one."""
_BEST_APPROXIMATION = (
    "The intervals are for the parameters at which the model comes closest to the population's "
    "moments under these weights. Other weights would give other parameters."
)


class Assessment:
    def __init__(self, step: Step, rivals: list[Position], rng: Generator):
        self._step, self._weighting, self._rng = step, step.weighting, rng
        self._options = step.weighting.options
        self._estimator = estimator = step.criterion.estimator
        self._objective = objective = estimator.objective
        self.findings = findings = InferenceSummary(estimator.evaluate.problem, step.end.x)
        self._gaps = gaps = objective.raw_residuals(step.end.simulated)
        self._on_edge = blocked(estimator.space, step.end.x)
        self._pressed = self._on_edge & (np.abs(self._to_the_minimum(step.fit)) > FAR * step.fit.se)
        # Noise in such a one's slopes would tie the others to it.
        self._flat = step.fit.unidentified & ~step.fit.has_slopes
        self._fit = fit = without(step.fit, self._pressed | self._flat)
        findings.take_covariance(fit, self._on_edge)
        findings.assumptions += assumptions(step)
        self._widen_for_an_estimated_covariance()
        self._test_the_model()
        self._allow_for_the_misfit()
        self._check_the_bounds()
        check_the_rows_independence(findings, step, fit)
        check_the_rows_number(findings, step)
        self._keep_to_ranges()
        findings.test_restrictions(fit, gaps)
        findings.check_restrictions_met(fit, gaps)
        findings.judge_holdouts(fit, step.end.simulated, fit.noise.sd > 0)
        findings.notes += notes(step)
        self._check_what_was_left_out()
        if not step.settled:
            why = f"the last one moved them by {step.move:.2g} standard errors"
            if not step.at_the_minimum:
                gain = step.confirmed.shortfall
                why = f"the slopes promise a loss lower by {gain:.2g}, which no run found"
            findings.doubt(
                Code.NOT_CONVERGED, f"The estimates had not settled in the last step: {why}."
            )
        failed = step.sample.failed
        asked = len(step.sample.seeds) + failed
        findings.reasons += if_many_fail(
            failed,
            asked,
            f"{failed:,} of the {asked:,} runs for the covariance failed, so the others may not "
            "show how much the moments vary.",
        )
        if rivals:
            self._report_rival(rivals[0])

    def _to_the_minimum(self, fit: LinearFit) -> Floats:
        """By the slopes, with no bounds."""
        return np.asarray(-fit.response @ np.nan_to_num(self._gaps, posinf=0, neginf=0))

    def _widen_for_an_estimated_covariance(self) -> None:
        """Weights fitted to a finite sample add variance, and hide some. At 1,000 runs, little."""
        findings, fit, dof = self.findings, self._fit, self._step.weights.noise.dof
        assert findings.covariance is not None
        spare = max(len(fit.whitening.fitted) - fit.rank, 0) * (self._weighting.kind == "optimal")
        if spare and math.isfinite(dof):
            findings.covariance *= dof * (dof - 1) / ((dof - spare) * (dof - spare - 1))
        self._student = (t_quantile(min(dof - spare, fit.noise.dof)) / findings.quantile) ** 2
        findings.covariance *= self._student

    def _j_test(self, held: Mask) -> dict[str, float] | None:
        """J of the estimate itself, at which the `held` parameters could not move.

        Other weights, a ridge or benchmarks pull the estimate off J's minimum by design, and what
        that adds is projected out, which keeps J χ². What a search stopped short of is not.
        """
        step, gaps = self._step, self._gaps
        coarse = whole_steps(self._estimator.space, step.end.x) > TUNING.coarse * step.fit.se
        own, moments = without(step.fit, held | coarse), step.weights.moments.under(step.fit.noise)
        if not moments.invertible:
            return diagonal_test(
                replace(own, whitening=Whitening(moments.cells, 1 / moments.sd)), gaps
            )
        best = replace(own, whitening=moments.weights(0))
        if self._weighting.kind == "optimal" and (held == self._on_edge).all():
            with np.errstate(invalid="ignore"):  # a holdout may be infinite
                gaps = gaps - own.post_fit_residuals(gaps) + best.post_fit_residuals(gaps)
        else:
            gaps = best.post_fit_residuals(gaps)
        statistic = float((best.whitening(gaps) ** 2).sum())
        return chi_square_test(statistic, len(moments.cells) - best.rank, best.noise.dof)

    def _test_the_model(self) -> None:
        self._test = self._j_test(self._on_edge)
        advice = (
            "The estimates are those of its best approximation, and their errors allow for the "
            "misfit. If the model should be right, this may be a local minimum: try more "
            "`restarts`."
        )
        self.findings.take_j_test(self._test, advice)

    def _allow_for_the_misfit(self) -> None:
        findings, step, fit, weighting = self.findings, self._step, self._fit, self._weighting
        assert findings.covariance is not None
        assert findings.shown is not None
        misfits = bool(self._test and self._test["p_value"] < DOUBT)
        misfit = Misfit(self._estimator, step.end.x, step.end.simulated, fit)
        covariance, diagonal = fit.covariance.copy(), weighting.kind == "diagonal"
        samples = (series.micro for series in self._objective.series if series.micro)
        few = any(micro.resampler.clusters < TUNING.rows_of_no_concern for micro in samples)
        if weighting.follows_the_covariance and (misfits or few):
            covariance += misfit.of_the_rows(weighting.known & weighting.bootstrapped, diagonal)
        if misfits:
            findings.other_se["se_if_right"] = np.sqrt(np.diag(findings.covariance))
            findings.assumptions[0] = _BEST_APPROXIMATION
            if weighting.follows_the_covariance:
                covariance += misfit.of_the_draws(step.weights.noise, diagonal)
            covariance += misfit.of_the_slopes(step.slopes.error, findings.shown)
            left = self._to_the_minimum(without(fit, ~findings.shown)) * findings.shown
            covariance += np.outer(left, left)
            covariance = self._bent(misfit, covariance) + step.slopes.wandering
        values, axes = np.linalg.eigh(covariance / fit.se / fit.se[:, None])
        findings.widen_to(
            self._student * (axes * values.clip(0) @ axes.T) * fit.se * fit.se[:, None]
        )

    def _bent(self, misfit: Misfit, covariance: Floats) -> Floats:
        findings, step, space = self.findings, self._step, self._estimator.space
        assert findings.shown is not None
        if self._fit.whitening.exact.any():
            return covariance
        run_seeds = step.sample.seeds[: step.confirmed.runs] or self._estimator.seeds
        noise = step.sample.noise(step.criterion)
        with suppress(Stop):
            bending = misfit.bending(findings.shown & space.real, run_seeds, noise, self._rng)
            if bending is not None:
                return np.asarray(bending @ covariance @ bending.T)
        findings.notes.append(
            Code.ROUGH_INTERVALS.says(
                "Too few runs could be had to measure how the moments curve, so the errors allow "
                "for the misfit only in part. Resume the job with more runs."
            )
        )
        return covariance

    def _check_the_bounds(self) -> None:
        """Where only a bound keeps the model from fitting, it is the bound that the data refute."""
        findings = self.findings
        if not self._pressed.any() or findings.shown is None:
            return
        unbounded = self._j_test(self._on_edge & ~self._pressed)
        if unbounded and unbounded["p_value"] < REJECT:
            findings.doubt(
                Code.AT_BOUND,
                f"The data pull {listing(findings.names(self._pressed))} far beyond what the job "
                "allows. The other estimates and their errors are those of the best approximation "
                "within the bounds. If a range is only a guess, widen it.",
            )
        else:
            findings.is_held_by_a_bound(self._step.fit, self._gaps, self._pressed)

    def _keep_to_ranges(self) -> None:
        """One that the data do not determine keeps its range, and the others their intervals."""
        findings, fit, pressed = self.findings, self._fit, self._pressed
        problem, undetermined = findings.problem, fit.unidentified & ~pressed
        if findings.shown is None or not (undetermined.any() and has_ranges(problem, fit, pressed)):
            findings.doubt_the_rest(fit, self._on_edge, held=pressed)
            return
        assert findings.covariance is not None
        data = of_the_data(self._objective, fit)
        covariance = findings.covariance + data.covariance - fit.covariance
        covariance = covariance * ~pressed * ~pressed[:, None] + np.diag(pressed * _AT_A_BOUND**2)
        left = fit.post_fit_residuals(self._gaps)
        ranges = Ranges(findings, data, self._step.end.simulated, left, covariance, {}, pressed)
        # Several open directions at once lead a large model's draws far off its curved ridge.
        ranges.report(self._estimator.evaluate, None, resting=self._flat | is_large(problem))
        if is_large(problem):
            findings.assumptions.append(
                "The moments follow their slopes over the ranges of the parameters that the data "
                "do not determine."
            )
        findings.reasons += [note for note in findings.notes if note.code is Code.NOT_IDENTIFIED]
        findings.notes = [note for note in findings.notes if note not in findings.reasons]
        findings.doubt_the_edge(pressed)

    def _check_what_was_left_out(self) -> None:
        """A moment that cannot be weighted can still be plainly missed."""
        step, objective = self._step, self._objective
        raw_residuals, sd, moments = np.abs(self._gaps), step.fit.noise.sd, step.weights.moments
        by_chance = step.sample.runs.std(axis=0) if step.sample.seeds else 0 * sd
        plainly = TUNING.constant_missed * np.abs(objective.observed) + FAR * by_chance + 1e-9
        missed = [cell for cell in moments.constant if raw_residuals[cell] > plainly[cell]]
        missed += [
            c for c in moments.redundant if raw_residuals[c] > TUNING.redundant_missed * sd[c]
        ]
        missed = [cell for cell in missed if cell not in step.fit.whitening.fitted]
        if missed:
            self.findings.doubt(
                Code.MOMENTS_LEFT_OUT,
                f"The model does not match {listing(map(objective.label, missed))}, which had to "
                "be left out of the fit.",
            )

    def _report_rival(self, rival: Position) -> None:
        findings, step = self.findings, self._step
        differs = np.abs(rival.x - step.end.x) > TUNING.differs * step.fit.se
        values = self._estimator.space.decode(rival.x[None])[0]
        where = listing(f"{name} = {values[name]:.5g}" for name in findings.names(differs))
        findings.doubt(
            Code.RIVAL_MINIMUM,
            f"A distant point fits about as well: {where}. The moments do not identify which is "
            "right. Add one that does, or narrow the bounds.",
        )
        if findings.shown is not None:
            findings.shown &= ~differs

    def add_the_bootstrap(self) -> None:
        try:
            if self._options.repeats and self.findings.shown is not None:
                self._bootstrap()
        except Stop:
            self.findings.doubt(
                Code.BUDGET_CUT_CHECKS,
                "The budget ran out in the bootstrap, so the intervals are the ordinary ones.",
            )

    def _bootstrap(self) -> None:
        findings, space, wanted = self.findings, self._estimator.space, self._options.repeats
        xs = bootstrap(self._estimator, self._step.end.x, self._step.fit, wanted, self._rng)
        if len(xs) < 0.95 * wanted:
            findings.doubt(
                Code.ROUGH_INTERVALS,
                f"{wanted - len(xs):,} of {wanted:,} bootstrap repeats could not be fitted, so the "
                "intervals may be too narrow.",
            )
        if len(xs) >= 0.5 * wanted:
            # The repeats vary the moments alone, as the ordinary sandwich does.
            assert findings.covariance is not None
            factors = np.sqrt(np.diag(findings.covariance)) / (self._fit.se + 1e-300)
            xs = space.repair(findings.x + (xs - findings.x) * factors.clip(1), findings.x)
            columns = space.columns(xs)
            findings.bootstrap = Empirical(
                {name: columns[name] for name in space.scalars}, "weibull"
            )
            findings.parts["bootstrap"] = {name: columns[name] for name in space.names}
