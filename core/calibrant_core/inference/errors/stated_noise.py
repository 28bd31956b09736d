"""The errors of a fit by maximum likelihood, and what its result says of the noise.

The covariance is the inverse of the Fisher information. An estimated size of error is too small by
what the parameters have absorbed, so its variance is multiplied by n / (n − k), and Student's t is
used. An estimated correlation is both too small and unsure, so it is averaged over.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.inference.bands.observation_error import stated_errors
from calibrant_core.inference.errors.error_model import ErrorModel
from calibrant_core.inference.errors.filters import Autoregression
from calibrant_core.inference.errors.goodness_of_fit import tested_fit
from calibrant_core.inference.errors.residual_checks import check_scatter
from calibrant_core.inference.errors.structures import autoregressions
from calibrant_core.inference.errors.unstated import (
    equivalent_covariance,
    marginal_half_widths,
    observations_of,
    residuals_of,
)
from calibrant_core.inference.residual_covariance import ResidualCovariance
from calibrant_core.inference.sandwich import Z95, LinearFit
from calibrant_core.inference.summary import InferenceSummary
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.problem import Problem
from calibrant_core.spec.noise import COUNTS
from calibrant_core.targets.noise.likelihood import Likelihood
from calibrant_core.targets.noise.observation_model import Nuisance
from calibrant_core.targets.noise.series_noise import Profiled, SeriesNoise
from calibrant_core.targets.sequences import autoregression

_STEP = 1e-3
"""Of a difference on the linearised model, in standard errors."""


def _effective_sd(noise: SeriesNoise, mean: Floats, found: Profiled) -> Floats:
    """A censored value tells as much as its term curves, which may be next to nothing."""
    with np.errstate(all="ignore"):
        sd = noise.family.sd(mean, noise.options(found.estimates))
        if not noise.censoring.any():
            return np.asarray(sd)
        step = _STEP * np.minimum(sd, np.abs(mean) if noise.name in COUNTS else np.inf)
        sides = sum(noise.evaluated(mean + each, found.estimates).terms for each in (step, -step))
        curvature = np.fmax((sides - 2 * found.terms) / step**2, 1e-12 / sd**2)
    return np.asarray(np.where(noise.censoring, curvature**-0.5, sd))


class StatedNoise(ErrorModel):
    method = "likelihood"

    def __init__(self, problem: Problem, likelihood: Likelihood):
        super().__init__(problem)
        self._likelihood, self._errors = likelihood, likelihood.errors
        self.all_stated = self.from_residuals = False

    @property
    def assumption(self) -> str:
        runs = ", beside the model's own noise" * self._stochastic
        return f"The errors are as each target's `noise` says{runs}."

    def noise(
        self, simulated: Floats, rank: int, fit: LinearFit | None = None
    ) -> tuple[ResidualCovariance, Whitening]:
        errors, compared = self._errors, self._objective.compared(simulated)
        cells = errors.order.cells
        self._found = list(zip(errors.parts, errors.profiled(compared), strict=True))
        self._sd = np.zeros(len(simulated))
        own, phi, spare = self._sd.copy(), [], max(errors.count - rank, 1)
        of_the_runs = (self._known.shared**2).sum(axis=0)
        for (noise, places), found in self._found:
            own[places] = self._sd[places] = _effective_sd(noise, compared[places], found)
            if noise.estimates_its_size:  # from residuals that hold a run's own noise too
                variance = own[places] ** 2 * errors.count / spare
                left = max(1 - float(np.mean(of_the_runs[places] / variance)), 0)
                own[places] = np.sqrt(variance * left)
            phi.append(
                autoregression(noise.options(found.estimates).get("ar1", 0), noise.order.gaps)
            )
        chain = Autoregression(np.concatenate(phi))
        steps = sparse.diags_array(1 / chain.sd) - sparse.diags_array(
            (chain.phi / chain.sd)[1:], offsets=-1
        )

        def correlated(rows: Floats) -> Floats:
            return chain.transposed(rows[:, cells].T).T

        estimated = any(noise.estimates_its_size for noise, _ in errors.parts)
        self._unbiased = math.sqrt(errors.count / spare)
        covariance = ResidualCovariance(
            own, self._known.shared, spare if estimated else math.inf, chains=((own, correlated),)
        )
        return covariance, Whitening(cells, steps @ sparse.diags_array(1 / self._sd[cells]))

    def working_residuals(self, simulated: Floats, fit: LinearFit) -> Floats:
        """Those for which a step of least squares is Newton's step on the likelihood."""
        compared, jacobian = self._objective.compared(simulated), fit.whitening(fit.jacobian_t).T
        units = np.linalg.norm(jacobian, axis=0) + 1e-300

        nuisance = [found.estimates for _, found in self._found]

        def loss(means: Floats) -> float:
            return -float(self._errors.log_likelihood(means, nuisance))

        moves = _STEP * fit.jacobian_t / units[:, None]
        with np.errstate(all="ignore"):
            gradient = np.nan_to_num([loss(compared + m) - loss(compared - m) for m in moves]) / (
                2 * _STEP
            )
        hessian = (jacobian / units).T @ (jacobian / units)
        return np.asarray(
            np.linalg.lstsq(hessian, gradient, rcond=1e-12)[0] / units @ fit.jacobian_t
        )

    def squares_a_unit(self, loss: float, fit: LinearFit) -> float:
        return self._likelihood.slope(loss)

    def describe(self, findings: InferenceSummary, loss: float, parameters: int) -> None:
        count = parameters + len(self._errors.estimated)
        estimates: dict[str, object] = {}
        for (noise, cells), found in self._found:
            if cells[0] >= self._objective.observed_cells.stop:
                break
            name = noise.series.output
            name += f" ({len(estimates) + 1})" * (name in estimates)
            fixed = {
                key: value for key, value in noise.given.items() if not np.ndim(value) and value
            }
            estimates[name] = {
                "name": noise.name,
                **fixed,
                **found.estimates,
                "estimated": noise.estimated,
            }
        findings.parts["noise"] = estimates
        if not self._objective.penalties:  # they compare maxima of the likelihood alone
            findings.parts["aic"] = 2 * (loss + count)
            findings.parts["bic"] = 2 * loss + count * math.log(self._likelihood.count)

    def allow_for_the_rest(
        self, findings: InferenceSummary, fit: LinearFit, simulated: Floats
    ) -> None:
        objective = self._objective
        inflations = []
        for (noise, cells), found in self._found:
            inflation = 1.0
            if noise.estimates_its_size and noise.name not in COUNTS:
                inflation = self._unbiased * findings.quantile / Z95
            if "ar1" in noise.estimated and len(cells) > fit.rank + 2 and not self._stochastic:
                inflation = self._average_correlation(findings, fit, simulated, noise, cells, found)
            inflations.append(inflation)
        nuisance = [found.estimates for _, found in self._found]
        pairs = zip(
            stated_errors(objective, self._errors, nuisance).items(), inflations, strict=True
        )
        for (at, error), inflation in pairs:
            noise = next(
                each for each, _ in self._errors.parts if each.series is objective.series[at]
            )
            self.observation_errors[at] = replace(
                error, inflation=float(inflation), includes_runs=noise.estimates_its_size
            )
        if not self._stochastic:
            self._check(findings, fit, objective.compared(simulated), nuisance)

    def _average_correlation(
        self,
        findings: InferenceSummary,
        fit: LinearFit,
        simulated: Floats,
        noise: SeriesNoise,
        cells: np.ndarray,
        found: Profiled,
    ) -> float:
        """Returns by how much that widens the band of an observation."""
        assert findings.covariance is not None
        objective, own = self._objective, noise.options(found.estimates)
        observations = observations_of(
            objective, replace(noise.order, cells=cells), simulated, self._sd
        )
        misses = np.zeros(len(simulated))
        misses[cells] = self._sd[cells] * noise.family.residuals(
            noise.observed, objective.compared(simulated)[cells], own
        )
        mixture = residuals_of(observations, fit.jacobian_t, misses, fit.rank).mixture(
            autoregressions(observations.longest, stated=True)
        )
        if not noise.estimates_its_size:
            mixture = [each._replace(variance=1, dof=math.inf) for each in mixture]
        response = np.zeros_like(fit.response)
        response[:, cells] = fit.response[:, cells]
        rest = findings.covariance - fit.noise.through(response)
        findings.covariance = equivalent_covariance(
            mixture, response.T[cells], rest, findings.quantile
        )
        return (
            float(marginal_half_widths(mixture, observations, np.arange(1))[0] / self._sd[cells[0]])
            / Z95
        )

    def _check(
        self, findings: InferenceSummary, fit: LinearFit, compared: Floats, nuisance: Nuisance
    ) -> None:
        test = tested_fit(self._errors, compared, nuisance, fit.rank)
        findings.parts["j_test"] = test.chi_square
        findings.reasons += test.reasons
        plain = all(
            noise.name in ("normal", "lognormal")
            and not noise.censoring.any()
            and noise.given.get("ar1") == 0
            for noise, _ in self._errors.parts
        )
        if plain and all(each.code != Code.CORRELATED_ERRORS for each in test.reasons):
            check_scatter(findings, fit, test.residuals * self._sd)
