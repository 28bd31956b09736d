"""What a least-squares fit takes the errors in the data to be."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.inference.bands.observation_error import ObservationError, knots, tabulated
from calibrant_core.inference.errors.averaging import averaged
from calibrant_core.inference.errors.residual_checks import (
    are_counts,
    check_scatter,
    implied_sd,
    pattern_in,
)
from calibrant_core.inference.errors.unstated import (
    FEWEST_SPARE,
    best_structure,
    equivalent_covariance,
    is_likely,
    observation_errors,
    observations_of,
    residuals_of,
)
from calibrant_core.inference.residual_covariance import (
    ResidualCovariance,
    between_seeds,
    of_data,
    of_restrictions,
    samples_of,
    stated,
    states_errors,
    with_fixed_draws,
)
from calibrant_core.inference.restrictions import with_restrictions
from calibrant_core.inference.sample_sizes import SampleSizes
from calibrant_core.inference.sandwich import LinearFit, chi_square_test, t_quantile
from calibrant_core.inference.summary import InferenceSummary
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.problem import Problem
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.sequences import joined, sequences_of


@dataclass(frozen=True)
class Tuning:
    as_stated: float = 0.7
    """An `sd` is taken at its word while the residuals leave independence as likely as it was
    before."""


TUNING = Tuning()


_ROUNDING = 1e-9
"""Residuals below this share of the data are those of arithmetic, and have no structure to
learn."""
_AVERAGED = (
    "The errors may be correlated or uneven, in the ways that the residuals cannot rule out."
)
_AVERAGED_WITH_SD = (
    "The errors have the `sd` given, and may be as correlated as the residuals allow."
)


class ErrorModel:
    """They are stated by the data, or are the model's own noise, or show in the residuals."""

    method = "least_squares"

    def __init__(self, problem: Problem):
        self._objective = objective = problem.objective
        self._stochastic = problem.stochastic
        self._cells = np.flatnonzero(objective.fitted)
        self._stated = states_errors(objective)
        self._has_rows = any(series.micro for series in objective.series)
        self.all_stated = bool(self._stated[self._cells].all())
        self.from_residuals = not (problem.stochastic or self.all_stated)
        self.residual_sd: float | None = None
        self.observation_errors: dict[int, ObservationError] = {}
        """By the number of the series."""
        self._known = self._of_restrictions = ResidualCovariance.independent(
            np.zeros(len(self._stated))
        )

    @property
    def independent(self) -> bool:
        return not (self._stochastic or len(self._known.shared))

    @property
    def assumption(self) -> str:
        if self._stochastic:
            return (
                "The data vary as one run of the model does"
                + ", or as their own rows show if that is more" * self._has_rows
                + ", and any scatter beyond that is independent from target to target."
            )
        if not self.independent:
            return "The observed rows are a random sample, and so are the model's, drawn once."
        if self.all_stated:
            return "The errors are independent, and their standard deviations are the `sd` given."
        return "The errors are independent, and equally large once weighted."

    def learn(self, sizes: SampleSizes, runs: Floats, averaged: Floats | float) -> None:
        """`runs` are a stochastic model's at the best point, and `averaged` made its mean."""
        objective = self._objective
        self._of_restrictions = of_restrictions(objective, sizes.sampling_sd)
        if self._stochastic:
            one = between_seeds(objective, runs)
            data = of_data(objective, one, sizes.ratios)
            if (has_rows := (samples_of(objective) >= 0) & ~objective.restrictions).any():
                data = _the_larger(stated(objective, has_rows), data)
            self._known = data + one.scaled(averaged**-0.5)
        elif self.all_stated:
            self._known = with_fixed_draws(
                objective, stated(objective, ~objective.restrictions), sizes.drawn_rows
            )

    def noise(
        self, simulated: Floats, rank: int, fit: LinearFit | None = None
    ) -> tuple[ResidualCovariance, Whitening]:
        """The errors' covariance, and the loss's weights scaled so that a residual is about 1."""
        objective, cells, noise = self._objective, self._cells, self._known
        unit = implied_sd(objective, simulated)
        if not self.all_stated:
            noise += self._scatter(objective.raw_residuals(simulated), unit, rank, fit)
        self._typical = typical = math.sqrt(((noise.sd / unit)[cells] ** 2).mean()) or 1
        noise += self._of_restrictions
        whitening = Whitening(cells, 1 / (unit[cells] * typical))
        return noise, with_restrictions(whitening, objective, self._of_restrictions, noise)

    def _scatter(
        self, raw_residuals: Floats, unit: Floats, rank: int, fit: LinearFit | None
    ) -> ResidualCovariance:
        """What the residuals show, beyond the model's own noise."""
        objective, cells, explained = self._objective, self._cells, 0.0
        if fit:
            raw_residuals, shared = fit.post_fit_residuals(raw_residuals), self._known.shared
            deviations = shared - shared @ fit.response.T @ fit.jacobian_t
            explained = float(((deviations / unit)[:, cells] ** 2).sum())
        dof = len(cells) - rank
        squares = float(((raw_residuals / unit)[cells] ** 2).sum()) - explained
        variance = max(squares, 0) / dof if dof > 0 else float(self.from_residuals)
        if self.from_residuals:
            rounding = 1e-16 * np.abs(objective.observed / unit)[cells].max()
            variance = max(variance, rounding**2, 1e-200, are_counts(objective))
        self.residual_sd = math.sqrt(variance)
        own = np.where(objective.fitted, self.residual_sd * unit, 0)
        return ResidualCovariance.independent(
            own, dof if self.from_residuals and dof > 0 else math.inf
        )

    def working_residuals(self, simulated: Floats, fit: LinearFit) -> Floats:
        return self._objective.raw_residuals(simulated)

    def squares_a_unit(self, loss: float, fit: LinearFit) -> float:
        """The rise in the sum of squares at one standard error, as `curvature_se` has it."""
        return self._typical**2

    def describe(self, findings: InferenceSummary, loss: float, parameters: int) -> None:
        if self.from_residuals:
            findings.parts["residual_sd"] = self.residual_sd

    def allow_for_the_rest(
        self, findings: InferenceSummary, fit: LinearFit, simulated: Floats
    ) -> None:
        """Widen the intervals for what the first covariance left out, and check what is assumed."""
        objective = self._objective
        self.observation_errors = as_implied(
            objective, simulated, self.residual_sd, findings.quantile
        )
        if not self.independent:
            return
        findings.other_se["se_independent"] = np.sqrt(np.diag(fit.covariance))
        residuals = np.where(
            objective.fitted, fit.post_fit_residuals(objective.raw_residuals(simulated)), 0
        )
        if self.all_stated:
            self._test_against_sd(findings, fit, objective.raw_residuals(simulated))
        rounding = (
            np.abs(residuals).max() <= _ROUNDING * np.abs(objective.observed[self._cells]).max()
        )
        if len(self._cells) - fit.rank >= FEWEST_SPARE and not rounding:
            self._average(findings, fit, simulated, residuals)
            check_scatter(findings, fit, residuals)

    def _test_against_sd(
        self, findings: InferenceSummary, fit: LinearFit, raw_residuals: Floats
    ) -> None:
        alone = replace(fit, whitening=Whitening(self._cells, 1 / fit.noise.sd[self._cells]))
        statistic = float((alone.whitening(alone.post_fit_residuals(raw_residuals)) ** 2).sum())
        findings.take_j_test(
            chi_square_test(statistic, len(self._cells) - alone.rank, math.inf),
            "Either the model is wrong or the `sd` are too small, and the intervals with them.",
        )

    def _average(
        self, findings: InferenceSummary, fit: LinearFit, simulated: Floats, residuals: Floats
    ) -> None:
        assert findings.covariance is not None
        objective = self._objective
        order = joined(
            [
                (sequences_of(s), part.start)
                for s, part in objective.parts
                if objective.fitted[part].any()
            ]
        )
        sd = fit.noise.own if self.all_stated else implied_sd(objective, simulated)
        observations = observations_of(objective, order, simulated, sd)
        rank = replace(fit, whitening=fit.whitening.without_restrictions).rank
        mixture = averaged(
            residuals_of(observations, fit.jacobian_t, residuals, rank), not self.all_stated
        )
        best = best_structure(objective, mixture, observations, residuals)
        if self.all_stated:
            if best["independent"] >= TUNING.as_stated:
                return
            mixture = [
                each if each.structure.cumulated else each._replace(variance=1, dof=math.inf)
                for each in mixture
            ]
        else:
            self.observation_errors = observation_errors(objective, mixture, observations)
        response = fit.response.T[order.cells]
        plain = response * fit.noise.own[order.cells, None]
        covariance = equivalent_covariance(
            mixture, response, findings.covariance - plain.T @ plain, findings.quantile
        )
        # Never narrower than the textbook's, so that no guess at the errors can flatter the fit.
        findings.widen_to(covariance)
        findings.parts["error_structure"] = best
        findings.assumptions[1] = _AVERAGED_WITH_SD if self.all_stated else _AVERAGED
        cumulated = is_likely(mixture, "cumulated") is not None
        findings.reasons += pattern_in(
            order, residuals / np.where(objective.fitted, sd, 1), cumulated
        )


def _the_larger(one: ResidualCovariance, other: ResidualCovariance) -> ResidualCovariance:
    """For each cell. What the `other` has beyond the first keeps its own correlations."""
    return one + other.scaled(np.sqrt(1 - (one.sd / (other.sd + 1e-300)).clip(max=1) ** 2))


def as_implied(
    objective: Objective, simulated: Floats, residual_sd: float | None, quantile: float
) -> dict[int, ObservationError]:
    """For each fitted series, by its number: its `sd`, or else the size that the loss implies."""
    means, errors = objective.as_shares(simulated), {}
    implied = implied_sd(objective, simulated) * quantile * (residual_sd or 0)
    for at, (series, part) in enumerate(objective.parts):
        if (
            series.spec.role == "fit"
            and series.weights.any()
            and (series.sd is not None or residual_sd is not None)
        ):
            cells = np.flatnonzero(series.weights > 0)
            cells = cells[knots(means[part][cells])]
            widths = implied[part] if series.sd is None else t_quantile(math.inf) * series.sd
            errors[at] = tabulated(
                series,
                means[part][cells],
                widths[cells],
                cells,
                includes_runs=series.sd is not None,
            )
    return errors
