"""The engine `ensemble`: an iterative ensemble smoother, for hundreds of parameters [chen2013].

It works in the priors' normal scores z. Each round runs an ensemble drawn from the current normal
approximation, and regresses the residuals r on z, which gives an average Jacobian G. With R the
covariance of the errors and of what the regression misses, the next approximation has

    precision = I + G R⁻¹ G',    mean = precision⁻¹ G R⁻¹ (G' mean(z) − mean(r)).

The prior's covariance is known and not sampled, so the spread does not collapse, and a linear model
gets its exact posterior. No matrix is larger than the targets times the ensemble.

Near a bound or a constraint, no model is linear in z. So with few parameters z is only the point on
its own scale, whitened, and the plane's likelihood is drawn against the exact prior by tempering.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.emulate.failures import chance_of_working
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.inference.bands.observation_error import stated_errors
from calibrant_core.methods.posterior.checks import runs_are_of_one_kind
from calibrant_core.methods.posterior.likelihoods import check_the_errors
from calibrant_core.methods.posterior.residuals import Residuals, errors_for_a_plane
from calibrant_core.methods.posterior.study import EARLIER_DRAWS, Sampled, Study
from calibrant_core.numerics.regression import Whitener
from calibrant_core.numerics.tempering import LogDensity
from calibrant_core.targets.noise.observation_model import Nuisance
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    most_rounds: int = 10
    """More would leave each too few runs."""
    nonlinear: float = 0.25
    """The variance that a plane misses at the posterior, as a share of the errors'."""
    most_for_the_exact_prior: int = 12
    """Parameters. Tempering takes about a second a round for so many."""
    prior_draws: int = 2000
    """By which the points are whitened."""
    most_for_failures: int = 1000
    """The latest runs, from which it learns where they fail."""
    spurious: float = 0.5
    """Targets for each spare run of a stochastic model. Noise in G then passes for information."""
    repeating_share: float = 0.05
    """Of a stochastic model's runs, to see whether those at one point are about normal."""
    most_batches: int = 100
    """Of draws, before the constraints are blamed."""
    fewest_working: PerParameter = PerParameter(1, 5)
    """In a round."""
    scale_steps: int = 8
    """For the size of errors that is estimated."""
    least_round: PerParameter = PerParameter(1, 20)
    """Runs."""
    pooled_below: PerParameter = PerParameter(1, 10)
    """A late round with fewer working runs is pooled with the one before."""


TUNING = Tuning()


class _Smoother:
    def __init__(self, study: Study):
        self._study, objective, size = study, study.objective, study.prior.size
        self.mean, self._root = np.zeros(size), np.eye(size)
        self.errors = errors_for_a_plane(study)
        self.estimates: Nuisance = []
        self.misfit, self.spare = 0.0, 1
        self._exact_prior = size <= TUNING.most_for_the_exact_prior
        self._scores: Callable[[Floats], Floats] = study.prior.to_normal
        if self._exact_prior:
            self._scores = Whitener(study.prior.sample(TUNING.prior_draws, study.rng))
        self._products = np.zeros((size + 1, size + 1))
        """The log-likelihood is minus half of this quadratic form in the scores and 1."""
        self._log_chance: LogDensity | None = None
        """That a run works, by the scores, if any has failed."""
        self._tried = RunTable.empty(objective, size)

    def _log_likelihood(self, points: Floats) -> Floats:
        scores = self._scores(self._study.prior.snapped(points))
        rows = np.column_stack([scores, np.ones(len(points))])
        squares = np.einsum("ni,ij,nj->n", rows, self._products, rows)
        return np.asarray(-squares / 2 + (self._log_chance(scores) if self._log_chance else 0))

    def draw(self, count: int) -> Floats:
        if self._exact_prior:
            return self._study.sample(self._log_likelihood, None, count)
        study, found = self._study, np.empty((0, len(self.mean)))
        for _ in range(TUNING.most_batches):
            scores = self.mean + study.rng.normal(size=(count, len(self.mean))) @ self._root
            points = study.prior.from_normal(scores)
            kept = ~np.isnan(points).any(axis=1)
            if self._log_chance:
                kept &= np.log(study.rng.random(count)) < self._log_chance(scores)
            points = points[kept]
            found = np.vstack(
                [found, points[study.problem.space.feasible(study.prior.to_box(points))]]
            )
            if len(found) >= count:
                return found[:count]
        raise JobFailedError(
            "The constraints rule out nearly all of the ensemble. Loosen them, or use `engine: "
            "emulator`."
        )

    def update(self, runs: RunTable) -> None:
        study, size = self._study, len(self.mean)
        study.need(runs, TUNING.fewest_working(size))
        self._tried = (self._tried + runs)[-TUNING.most_for_failures :]
        if not self._tried.worked.all():
            scores = self._scores(study.prior.snapped(self._tried.points))
            self._log_chance = chance_of_working(scores, self._tried.worked, study.rng)
        runs = runs.working
        about = Residuals(study, self.errors, runs.values.mean(axis=0))
        residuals, variances = about.of(runs.compared), about.variances
        usable = np.isfinite(residuals).all(axis=1)
        residuals, scores = (
            residuals[usable],
            self._scores(study.prior.snapped(runs.points[usable])),
        )
        centred, self.spare = scores - scores.mean(axis=0), max(len(scores) - size - 1, 1)
        jacobian_t = np.linalg.pinv(centred) @ residuals
        at_zero = residuals.mean(axis=0) - scores.mean(axis=0) @ jacobian_t
        missed = (residuals - at_zero - scores @ jacobian_t) / self.spare**0.5
        own, shrinkage = (missed**2).sum(axis=0), len(variances) / (len(variances) + self.spare)
        sized, scale = about.sized, 1.0
        for _ in range(TUNING.scale_steps if sized.any() else 1):
            sd = np.sqrt(
                np.where(sized, scale, 1) * variances
                + shrinkage * own
                + 1e-12 * residuals.var(axis=0)
                + 1e-300
            )
            rows, shared = (
                np.vstack([jacobian_t, at_zero]) / sd,
                missed / sd * (1 - shrinkage) ** 0.5,
            )
            overlap = shared @ rows.T  # Woodbury's identity
            products = rows @ rows.T - overlap.T @ np.linalg.solve(
                np.eye(len(shared)) + shared @ shared.T, overlap
            )
            self._products = products
            values, vectors = np.linalg.eigh(np.eye(size) + products[:size, :size])
            values = np.maximum(values, 1)
            self.mean = -vectors @ (vectors.T @ products[:size, size] / values)
            if sized.any():  # the size of the errors, less what the parameters absorb [mackay1992]
                left_over = (at_zero + self.mean @ jacobian_t)[sized]
                scale = max(
                    float(left_over @ left_over) / max(sized.sum() - (1 - 1 / values).sum(), 1),
                    1e-12,
                )
        self._root, self.misfit = (vectors / np.sqrt(values)).T, float(own.mean() / scale)
        self.estimates = about.rescaled(scale)


def smooth(study: Study) -> Sampled:
    smoother, size, stochastic = _Smoother(study), study.prior.size, study.problem.stochastic
    count = int(np.clip(study.left // (TUNING.least_round(size)), 2, TUNING.most_rounds))
    repeats = int(TUNING.repeating_share * study.left) * stochastic
    each, rounds, earlier = (study.left - repeats) // count, 0, None
    before: RunTable | None = None
    with study.keeping_time():
        while rounds < count and not study.stop:
            study.say(f"running round {(rounds := rounds + 1)} of {count}")
            earlier = smoother.draw(EARLIER_DRAWS) if rounds == count > 1 else None
            runs = study.simulate(smoother.draw(each))
            if study.stop and before:
                break
            # Noise needs more runs than a plane has terms, and so does a round with failures.
            pooled = (
                before
                and rounds > count // 2
                and (stochastic or runs.worked.sum() < TUNING.pooled_below(size))
            )
            smoother.update(before := before + runs if before and pooled else runs)
    draws = smoother.draw(study.wanted)
    sampled = Sampled(
        draws,
        study.simulate(np.resize(draws, (min(study.last_round, study.check_runs), size))),
        earlier,
        rounds,
    )
    sampled.nuisance, targets = smoother.estimates, int(study.objective.fitted.sum())
    if stochastic and targets > TUNING.spurious * smoother.spare:
        sampled.reasons.append(
            Code.NOISY_JACOBIAN.says(
                f"The runs are too few to tell the effects of {size} parameters on {targets:,} "
                "values from the model's noise, so the posterior may be too narrow. Give it more "
                "runs, or fewer targets."
            )
        )
    if stochastic:
        centre = draws[
            np.argmin(
                ((draws - draws.mean(axis=0)) ** 2 / (draws.var(axis=0) + 1e-300)).sum(axis=1)
            )
        ]
        runs = study.simulate(np.tile(centre, (min(repeats, study.last_round), 1))).working
        sampled.reasons += runs_are_of_one_kind(runs.compared[:, study.objective.fitted])
    else:
        sampled.checks["misfit"] = smoother.misfit
        if smoother.misfit > TUNING.nonlinear:
            sampled.reasons.append(
                Code.NONLINEAR.says(
                    "Within the posterior, the model departs from a plane by "
                    f"{smoother.misfit**0.5:.2g} times the errors of the data, so the draws are "
                    "only a rough, normal approximation. Give it more runs, or narrower priors."
                )
            )
        check_the_errors(study, sampled, smoother.errors)
    sampled.observation_errors = stated_errors(study.objective, smoother.errors, smoother.estimates)
    return sampled
