"""What `msm` says of its last step: intervals, tests, and whether to rely on them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NotRequired

import numpy as np
from numpy.random import Generator
from typing_extensions import TypedDict

from calibrant_core.diagnostics import Code
from calibrant_core.errors import counted, listing
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.confirmation import if_many_fail
from calibrant_core.inference.sandwich import chi_square_test, t_quantile
from calibrant_core.inference.summary import RIGHT_AND_LINEAR, InferenceSummary, blocked, unit_sizes
from calibrant_core.inference.uncertainty import Empirical
from calibrant_core.methods.msm.bootstrap import bootstrap
from calibrant_core.methods.msm.identification import sweep_runs, sweeps, useless_moments
from calibrant_core.methods.msm.options import Msm
from calibrant_core.methods.msm.step import Step, pools_runs
from calibrant_core.optimise.criterion import Position
from calibrant_core.parameters.step_sizes import whole_steps
from calibrant_core.result_types import Number


@dataclass(frozen=True)
class Tuning:
    coarse: int = 4
    """An integer's step, in standard errors, past which it cannot follow the data's noise, and so
    takes no degree of freedom from J."""
    fewest_dof: int = 5
    """Beyond the spare moments, for the covariance to be estimated."""
    constant_missed: float = 1e-3
    """The share by which a constant moment is plainly missed."""
    redundant_missed: int = 5
    """The same for a redundant one, in its sd."""
    differs: int = 3
    """Standard errors by which a rival's parameter is named as different."""
    same_size: float = 0.01
    """Sizes of a run and of the data that differ by less are called equal."""


TUNING = Tuning()


class Moment(TypedDict):
    moment: str
    sd: float
    t: Number
    slopes: dict[str, Number]
    """Its row of the Jacobian."""


class Moments(TypedDict):
    weights: str
    """How the moments were weighted."""
    ridge: float
    """The ridge that was added to their covariance."""
    covariance_runs: int
    """The number of runs that measured the covariance."""
    runs_averaged: int
    """The number of runs behind each simulated moment."""
    confirmation_runs: NotRequired[int]
    """The number of runs at the estimate itself."""
    constant_moments: list[str]
    """The moments that were left out because they never vary."""
    redundant_moments: list[str]
    """The moments that were left out because they follow from others."""
    moments: list[Moment]
    """Each moment with its `sd`, its miss `t` in units of that sd, and its `slopes` against the
    parameters."""
    identification: dict[str, Any]
    """Whether the moments can tell the parameters apart, and how each moment responds to each
    parameter."""


class Assessment:
    def __init__(self, step: Step, options: Msm, rivals: list[Position]):
        self._step, self._options = step, options
        self._estimator = estimator = step.criterion.estimator
        self._objective = objective = estimator.objective
        self.findings = findings = InferenceSummary(estimator.evaluate.problem, step.end.x)
        fit, raw_residuals = step.fit, objective.raw_residuals(step.end.simulated)
        self._on_edge = blocked(estimator.space, step.end.x)
        findings.take_covariance(fit, self._on_edge)
        findings.doubt_the_rest(fit, self._on_edge)
        self._widen_for_an_estimated_covariance()
        self._test_the_model()
        findings.test_restrictions(fit, raw_residuals)
        findings.check_restrictions_met(fit, raw_residuals)
        findings.judge_holdouts(fit, step.end.simulated, fit.noise.sd > 0)
        findings.assumptions += self._assumptions()
        findings.notes += map(Code.MOMENTS_LEFT_OUT.says, step.moments.notes(objective, step.ridge))
        self._check_what_was_left_out()
        if not step.settled:
            why = f"the last one moved them by {step.move:.2g} standard errors"
            if not step.at_the_minimum:
                gain = step.confirmed.shortfall
                why = f"the slopes promise a loss lower by {gain:.2g}, which no run found"
            findings.doubt(
                Code.NOT_CONVERGED,
                f"The estimates had not settled after {options.steps} steps: {why}.",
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

    def _widen_for_an_estimated_covariance(self) -> None:
        """Weights fitted to a finite sample add variance, and hide some. At 1,000 runs, little."""
        findings, fit = self.findings, self._step.fit
        dof = fit.noise.dof
        if findings.covariance is None or math.isinf(dof):
            return
        spare = len(fit.whitening.fitted) - fit.rank if self._options.weights == "optimal" else 0
        spare = max(spare, 0)
        if dof < spare + TUNING.fewest_dof:
            findings.withhold(
                Code.NO_INTERVALS,
                f"The data have too few rows or clusters to give the covariance of "
                f"{len(fit.whitening.fitted):,} moments. Use fewer, or `weights: relative`.",
            )
            return
        findings.covariance *= dof * (dof - 1) / ((dof - spare) * (dof - spare - 1))
        findings.covariance *= (t_quantile(dof - spare) / findings.quantile) ** 2

    def _test_the_model(self) -> None:
        """J of the estimate itself.

        Other weights, a ridge or benchmarks pull the estimate off J's minimum by design, and what
        that adds is projected out, which keeps J χ². What a search stopped short of is not.
        """
        step, gaps = self._step, self._objective.raw_residuals(self._step.end.simulated)
        coarse = whole_steps(self._estimator.space, step.end.x) > TUNING.coarse * step.fit.se
        own = replace(step.fit, jacobian_t=step.fit.jacobian_t * ~(self._on_edge | coarse)[:, None])
        best = replace(own, whitening=step.moments.weights(0))
        if self._options.weights == "optimal":
            with np.errstate(invalid="ignore"):  # a holdout may be infinite
                gaps = gaps - own.post_fit_residuals(gaps) + best.post_fit_residuals(gaps)
        else:
            gaps = best.post_fit_residuals(gaps)
        statistic = float((best.whitening(gaps) ** 2).sum())
        test = chi_square_test(statistic, len(step.moments.cells) - best.rank, best.noise.dof)
        advice = "Either its structure is wrong, or this is a local minimum: try more `restarts`."
        self.findings.take_j_test(test, advice)

    def _check_what_was_left_out(self) -> None:
        """A moment that cannot be weighted can still be plainly missed."""
        step, objective = self._step, self._objective
        raw_residuals, sd = np.abs(objective.raw_residuals(step.end.simulated)), step.fit.noise.sd
        missed = [
            c
            for c in step.moments.constant
            if raw_residuals[c] > TUNING.constant_missed * abs(objective.observed[c]) + 1e-9
        ]
        missed += [
            cell
            for cell in step.moments.redundant
            if raw_residuals[cell] > TUNING.redundant_missed * sd[cell]
        ]
        if missed and self._options.weights == "optimal":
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

    def _assumptions(self) -> list[str]:
        step, objective = self._step, self._objective
        ratios = step.ratios[objective.fitted]
        if not self._estimator.evaluate.problem.stochastic:
            source = "The errors in the moments are independent, with the `sd` given."
            if len(step.fit.noise.shared):
                source = "The observed rows are a random sample, which the model does not use."
        elif np.allclose(ratios, 1, rtol=TUNING.same_size):
            source = (
                "One replication is taken to be as large as the data, and to vary as they do. "
                "If it is not, give `observed_n` and `simulated_n`."
            )
        else:
            source = (
                f"One replication is {np.median(ratios):.3g} times as large as the data, and the "
                "variance of a moment falls in proportion to the size."
            )
        samples = {s.micro.identity if s.micro else None for s in objective.targets.series}
        if len(samples) > 1:
            source += " Each file of micro data is a sample of its own."
        shape = [] if self._options.repeats else ["The moments are close to normal."]
        if odd := step.sample.outliers:
            shape.append(
                f"The data are not like the {counted(odd, 'run')} in "
                f"{len(step.sample.seeds) + odd:,} that lay far from the rest, and were left out."
            )
        return [RIGHT_AND_LINEAR, source, *shape]

    def details(self, rng: Generator) -> dict[str, Any]:
        """These take runs too, but a budget that ends here costs only them."""
        step, estimator, findings = self._step, self._estimator, self.findings
        identification: dict[str, Any] = {"rank": step.fit.rank, "parameters": estimator.space.size}
        try:
            if self._options.repeats and findings.shown is not None:
                self._bootstrap(rng)
        except Stop:
            findings.doubt(
                Code.BUDGET_CUT_CHECKS,
                "The budget ran out in the bootstrap, so the intervals are the ordinary ones.",
            )
        try:
            if estimator.evaluate.meter.left >= sweep_runs(
                estimator.space.size, len(estimator.seeds)
            ):
                identification["sweeps"] = swept = sweeps(estimator, step.end.x, step.fit)
                identification["uninformative_moments"] = useless_moments(swept)
        except Stop:
            pass
        labels, sd = self._objective.labels(), step.fit.noise.sd
        raw_residuals = self._objective.raw_residuals(step.end.simulated)
        jacobian_t = step.fit.jacobian_t / unit_sizes(estimator.space, step.end.x)[:, None]
        moments = [
            {"moment": labels[c], "sd": sd[c], "t": raw_residuals[c] / sd[c] if sd[c] else None}
            | {"slopes": dict(zip(estimator.space.names, jacobian_t[:, c], strict=True))}
            for c in np.flatnonzero(self._objective.fitted)
        ]
        return {
            "weights": self._options.weights,
            "ridge": step.ridge,
            "covariance_runs": len(step.sample.seeds),
            "runs_averaged": len(step.sample.seeds if pools_runs(estimator) else estimator.seeds),
            "confirmation_runs": step.confirmed.runs,
            "constant_moments": [labels[cell] for cell in step.moments.constant],
            "redundant_moments": [labels[cell] for cell in step.moments.redundant],
            "moments": moments,
            "identification": identification,
        }

    def _bootstrap(self, rng: Generator) -> None:
        findings, space, wanted = self.findings, self._estimator.space, self._options.repeats
        xs = bootstrap(self._estimator, self._step.end.x, self._step.fit, wanted, rng)
        if len(xs) < 0.95 * wanted:
            findings.doubt(
                Code.ROUGH_INTERVALS,
                f"{wanted - len(xs):,} of {wanted:,} bootstrap repeats could not be fitted, so the "
                "intervals may be too narrow.",
            )
        if len(xs) >= 0.5 * wanted:
            columns = space.columns(xs)
            findings.bootstrap = Empirical(
                {name: columns[name] for name in space.scalars}, "weibull"
            )
            findings.parts["bootstrap"] = {name: columns[name] for name in space.names}
