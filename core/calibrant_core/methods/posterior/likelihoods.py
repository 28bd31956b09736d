"""A deterministic model's likelihood, for rows of simulated values at once."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.errors import JobFailedError
from calibrant_core.inference.bands.observation_error import ObservationError
from calibrant_core.inference.errors.averaging import averaged, covariances
from calibrant_core.inference.errors.goodness_of_fit import tested_fit
from calibrant_core.inference.errors.residual_checks import (
    implied_sd,
    pattern_in,
)
from calibrant_core.inference.errors.structures import Structure
from calibrant_core.inference.errors.unstated import (
    FEWEST_SPARE,
    best_structure,
    is_likely,
    observation_errors,
    observations_of,
    residuals_of,
)
from calibrant_core.methods.posterior.study import Sampled, Study
from calibrant_core.numerics.mixtures import log_sum_exp
from calibrant_core.numerics.tempering import resampled
from calibrant_core.targets.noise.observation_model import ObservationModel
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.sequences import joined, sequences_of


@dataclass(frozen=True)
class Tuning:
    structures: int = 100
    """Draws of the error structures. Each stands for 1% of the weight."""
    least_singular_value: float = 1e-4
    """Of the Jacobian with unit columns, for a direction to take a degree of freedom."""
    least_ratio: float = -0.9
    """It keeps a logarithm finite."""


TUNING = Tuning()


class LogLikelihood:
    """Of the targets whose errors are stated, and of the others."""

    def __init__(self, study: Study, unstated: "Unstated | None"):
        self._study, self._unstated = study, unstated

    def __call__(self, compared: Floats, points: Floats) -> Floats:
        """`points` give the noise's own parameters."""
        stated = self._study.stated_log_likelihood(compared, points)
        return stated + self._unstated(compared) if self._unstated else stated

    def describe(self, sampled: Sampled) -> None:
        """Add what is known of the errors, and any reason to doubt them."""
        check_the_errors(self._study, sampled, self._study.errors)
        if self._unstated:
            self._unstated.describe(sampled)


def check_the_errors(study: Study, sampled: Sampled, errors: ObservationModel) -> None:
    """At the posterior's mean. The parameters have absorbed as many degrees of freedom as the
    residuals vary by over the draws [spiegelhalter2002]."""
    runs, nuisance = sampled.checked.working, study.typical_nuisance(sampled)
    if errors and len(runs) > 1:
        residuals = errors.residuals(runs.compared, nuisance)
        spread = np.where(np.isfinite(residuals).all(axis=0), residuals, 0).var(axis=0, ddof=1)
        absorbed = min(float(spread.sum()), study.problem.space.size)
        test = tested_fit(errors, runs.compared.mean(axis=0), nuisance, absorbed)
        sampled.parts["j_test"] = test.chi_square
        sampled.reasons += test.reasons


class Unstated:
    """As honest about the errors as the default intervals, and by the same structures.

    Near the best fit, the parameters move the residuals only within the span of the Jacobian. Under
    each error structure, the residuals' part in that span is Student's t. The likelihood is the
    mixture of these, so that with flat priors and a linear model the posterior gives the default
    intervals. What a curved model adds outside the span is charged at the mixture's largest
    variance.
    """

    def __init__(
        self,
        objective: Objective,
        cells: Mask,
        simulated: Floats,
        jacobian_t: Floats,
        rng: Generator,
    ):
        parts = [(sequences_of(s), part.start) for s, part in objective.parts if cells[part].any()]
        order, raw = joined(parts), objective.raw_residuals(simulated)
        observations = observations_of(
            objective, order, simulated, implied_sd(objective, simulated)
        )
        self._cells, self._observed, self._sd = (
            order.cells,
            objective.observed[order.cells],
            observations.implied_sd,
        )
        scaled = jacobian_t[:, self._cells] / self._sd
        sizes = np.linalg.svd(
            scaled / (np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-300), compute_uv=False
        )
        rank = max(int((sizes > TUNING.least_singular_value).sum()), 1)
        residuals = residuals_of(observations, jacobian_t, raw, rank)
        self._span = residuals.values[:, :-1] / self._sd[:, None]
        left_over = raw[self._cells] / self._sd
        left_over -= self._span @ (self._span.T @ left_over)
        self._least = float(left_over @ left_over)
        if (
            len(self._cells) <= rank
            or self._least <= 1e-16 * ((self._observed / self._sd) ** 2).sum()
        ):
            raise JobFailedError(
                "The model fits the targets that have no stated errors exactly, so they show no "
                "errors to go by. Give them an `sd` or a `noise`."
            )
        enough = len(self._cells) - rank >= FEWEST_SPARE
        mixture = (
            averaged(residuals, any_variance=True)
            if enough
            else residuals.mixture({Structure(): 1})
        )
        chosen, counts = np.unique(
            resampled(np.log([each.weight for each in mixture]), TUNING.structures, rng),
            return_counts=True,
        )
        drawn = [mixture[at] for at in chosen]
        scatters = (
            covariances(drawn, self._span / self._sd[:, None])
            * np.array([each.variance for each in drawn])[:, None, None]
        )
        roots = np.linalg.cholesky(scatters)
        self._whiteners, self._dofs = (
            np.linalg.inv(roots).transpose(0, 2, 1),
            np.array([[each.dof] for each in drawn]),
        )
        constants = (
            special.gammaln((self._dofs + rank) / 2)
            - special.gammaln(self._dofs / 2)
            - rank / 2 * np.log(self._dofs)
        )
        self._constants = (
            constants
            + (np.log(counts) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1))[:, None]
        )
        self._largest = float(counts @ np.linalg.eigvalsh(scatters)[:, -1] / counts.sum())
        raw = np.zeros(len(raw))
        raw[self._cells] = left_over
        self._pattern = pattern_in(order, raw, is_likely(mixture, "cumulated") is not None)
        raw[self._cells] *= self._sd
        self._structure = best_structure(objective, mixture, observations, raw)
        self._errors: dict[int, ObservationError] = observation_errors(
            objective, mixture, observations
        )

    def __call__(self, compared: Floats) -> Floats:
        with np.errstate(all="ignore"):
            residuals = (compared[:, self._cells] - self._observed) / self._sd
            within = residuals @ self._span
            squares = ((within @ self._whiteners) ** 2).sum(axis=2)
            terms = self._constants - (self._dofs + within.shape[1]) / 2 * np.log1p(
                squares / self._dofs
            )
            outside = (residuals**2).sum(axis=1) - (within**2).sum(axis=1) - self._least
            dof = self._dofs.max()
            total = log_sum_exp(terms) - dof / 2 * np.log1p(
                np.maximum(outside / self._largest / dof, TUNING.least_ratio)
            )
        return np.asarray(np.nan_to_num(total, nan=-np.inf, neginf=-np.inf))

    def describe(self, sampled: Sampled) -> None:
        sampled.parts["error_structure"], sampled.observation_errors = self._structure, self._errors
        sampled.reasons += self._pattern
