"""A later step: measure the moments' covariance where the estimate stands, and estimate again."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.budget import Stop
from calibrant_core.inference.residual_covariance import (
    ResidualCovariance,
    between_seeds,
    of_data,
    of_restrictions,
    outliers,
    stated,
)
from calibrant_core.inference.restrictions import constrained_descent, with_restrictions
from calibrant_core.inference.sample_sizes import measure_sizes
from calibrant_core.inference.sandwich import LinearFit
from calibrant_core.methods.msm import slopes
from calibrant_core.methods.msm.confirmation import (
    FEWEST_WORKING,
    Confirmed,
    Sample,
    ShortMove,
    linear_step,
)
from calibrant_core.methods.msm.foresight import COVARIANCE_STREAM
from calibrant_core.methods.msm.moment_weights import EARLY_RIDGE, Informative, informative
from calibrant_core.methods.msm.options import Msm
from calibrant_core.methods.msm.regression import Aim, RegressionSearch
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.optimise.criterion import Criterion, Position
from calibrant_core.runs import seeds
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    settled: float = 0.5
    settled_if_steady: float = heuristic(1.0, off=0.5)
    """Moves, in standard errors: one that changes no conclusion, and one that does not if real runs
    show that S hardly changes along it. Noise in S and in the slopes alone can move an estimate by
    the first."""
    steady: float = 0.1
    """A change in the moments' variance that changes a standard error by 5%."""
    at_the_minimum: float = 1.0
    of_the_misfit: float = 0.05
    """A shortfall that changes no verdict on J; and, as a share of a large J, one that noise in the
    slopes would feign."""
    near: float = 3.0
    linear: float = heuristic(4.0, off=0)
    """Moves, in standard errors: one after which S is worth all its runs, and one that slopes alone
    are tried with."""
    runs_a_spare_seed: int = 10
    """A noisy Jacobian may use one of the covariance's seeds in so many."""


TUNING = Tuning()


class Stage(Enum):
    EARLY = auto()
    """From a poor point: S has a fifth of its runs, and a large ridge."""
    ROUGH = auto()
    """S has a fifth of its runs."""
    FINAL = auto()


class NoCovarianceError(Stop):
    """The moments' covariance cannot be had. The reason is a sentence for the user."""


@dataclass(frozen=True)
class Step:
    start: Position
    confirmed: Confirmed
    criterion: Criterion
    fit: LinearFit
    moments: Informative
    ridge: float
    ratios: Floats
    """For each moment, a run's size over the data's."""
    sample: Sample
    stage: Stage

    @property
    def end(self) -> Position:
        return self.confirmed.position

    @property
    def at_the_minimum(self) -> bool:
        return self.confirmed.shortfall < max(
            TUNING.at_the_minimum, TUNING.of_the_misfit * self.end.loss
        )

    @property
    def near(self) -> bool:
        """Whether the next step can be the last."""
        return self.stage is not Stage.EARLY and self.move < TUNING.near and self.at_the_minimum

    @property
    def settled(self) -> bool:
        short = self.move < (
            TUNING.settled_if_steady if self.confirmed.drift < TUNING.steady else TUNING.settled
        )
        return self.stage is Stage.FINAL and short and self.at_the_minimum

    @property
    def move(self) -> float:
        """The most that a parameter moved, in standard errors."""
        return _in_standard_errors(self.end.x - self.start.x, self.fit)


def _in_standard_errors(move: Floats, fit: LinearFit) -> float:
    return float((np.abs(move) / np.maximum(fit.se, 1e-13))[~fit.unidentified].max(initial=0))


def pools_runs(estimator: JacobianEstimator) -> bool:
    """Whether the covariance's runs also serve as replications. They are all paid for anyway."""
    problem = estimator.evaluate.problem
    return problem.stochastic and problem.spec.replications is None


@dataclass
class Stepper:
    estimator: JacobianEstimator
    options: Msm
    plain: Whitening
    regression: RegressionSearch | None
    """For a stochastic model's long moves, until it fails from a good start."""
    improved: Callable[[Position], None]

    def step(self, x: Floats, stage: Stage) -> Step:
        estimator, objective = self.estimator, self.estimator.objective
        # The few runs that come first need no round of their own.
        estimator.evaluate.expect(x[None], [*estimator.seeds, *self._covariance_seeds(stage)])
        sizes = measure_sizes(estimator, x)
        ratios = sizes.ratios
        if self.options.observed_n and self.options.simulated_n:
            ratios = np.full_like(ratios, self.options.simulated_n / self.options.observed_n)
        few, sample = estimator.means(x[None])[0], self._sample(x, stage)
        simulated = sample.runs.mean(axis=0) if pools_runs(estimator) else few
        own = of_restrictions(objective, sizes.sampling_sd)
        noise = self._covariance(sample, ratios) + own
        moments, whitening, ridge = self._weights(noise, stage)
        estimator.evaluate.meter.progressed("estimating")
        whitening = with_restrictions(whitening, objective, own, noise)
        criterion = Criterion(estimator, whitening, simulated - few)
        found = self._regress(criterion, x, stage)
        jacobian_t = self._slopes(criterion, x, stage, sample, bool(found))
        fit = LinearFit(
            objective.changes(simulated, jacobian_t), whitening, noise, estimator.smooth
        )
        fit = replace(fit, whitening=fit.with_exact_restrictions_scaled())
        criterion = replace(criterion, whitening=fit.whitening)
        start = criterion.position(x, simulated)
        if found:
            end = Confirmed(found, len(estimator.seeds))
        elif pools_runs(estimator):
            linear, _ = linear_step(criterion, start, fit, jacobian_t)
            long = _in_standard_errors(linear - x, fit) > TUNING.linear
            goal = constrained_descent(criterion, x, self.improved).x if long else None
            move = ShortMove(criterion, start, fit, jacobian_t, sample, stage is Stage.FINAL)
            end = move.end(goal)
        else:
            found = self._on_common_seeds(criterion, start, fit, jacobian_t)
            end = Confirmed(found, len(estimator.seeds), drift=math.inf)  # it is not measured
        return Step(start, end, criterion, fit, moments, ridge, ratios, sample, stage)

    def _on_common_seeds(
        self, criterion: Criterion, start: Position, fit: LinearFit, jacobian_t: Floats
    ) -> Position:
        """The chapter's criterion. A descent may get caught in the bumps of its few seeds, so a
        second begins where the slopes put the minimum, if that is not where the first ended."""
        end = constrained_descent(criterion, start.x, self.improved)
        if end.loss == math.inf:
            return start
        linear, shortfall = linear_step(criterion, end, fit, jacobian_t)
        if (
            self.estimator.smooth
            or shortfall < TUNING.at_the_minimum
            or criterion.whitening.exact.any()
        ):
            return end
        return min(end, constrained_descent(criterion, linear, self.improved), key=lambda p: p.loss)

    def _covariance_seeds(self, stage: Stage) -> list[int]:
        options, problem = self.options, self.estimator.evaluate.problem
        final = stage is Stage.FINAL
        count = options.runs_for_covariance if final else options.early_runs_for_covariance
        return (
            seeds(problem.spec.seed, COVARIANCE_STREAM, count(problem))
            if problem.stochastic
            else []
        )

    def _sample(self, x: Floats, stage: Stage) -> Sample:
        estimator, options = self.estimator, self.options
        if not (asked := self._covariance_seeds(stage)):
            return Sample([], np.empty((0, len(estimator.objective.observed))), 0, 0)
        meter = estimator.evaluate.meter
        meter.progressed("running the model for the moments' covariance")
        runs = estimator.runs(x[None], asked)[0]
        meter.progressed("weighting the moments")
        kept = estimator.worked(runs)
        failed = int((~kept).sum())
        if kept.mean() < FEWEST_WORKING:
            raise NoCovarianceError(f"{failed:,} of the {len(asked):,} runs for it failed.")
        if not options.repeats:  # a bootstrap is there to show such tails
            kept[kept] = ~outliers(runs[np.ix_(kept, estimator.objective.fitted)])
        odd = int((~kept).sum()) - failed
        return Sample(
            np.array(asked)[kept].tolist(), runs if kept.all() else runs[kept], failed, odd
        )

    def _covariance(self, sample: Sample, ratios: Floats) -> ResidualCovariance:
        """Of the gaps: the data's own, and that of the mean of the runs."""
        estimator, objective = self.estimator, self.estimator.objective
        if not sample.seeds:
            return stated(objective, ~objective.restrictions)
        one = between_seeds(objective, sample.runs)
        averaged = len(sample.seeds if pools_runs(estimator) else estimator.seeds)
        return of_data(objective, one, ratios) + one.scaled(averaged**-0.5)

    def _weights(
        self, noise: ResidualCovariance, stage: Stage
    ) -> tuple[Informative, Whitening, float]:
        """With the ridge that a final step's have."""
        moments = informative(noise, np.flatnonzero(self.estimator.objective.fitted))
        if not len(moments.cells):
            raise NoCovarianceError(
                "Every moment is constant, the same on every seed. Give the targets an `sd`, or "
                "give micro data with `moments`; or, if the seed matters, set "
                "`model.stochastic: true`."
            )
        if self.options.weights != "optimal":
            return moments, _at_unit_scale(self.plain, noise), 0
        ridge = moments.needed_ridge if self.options.ridge is None else self.options.ridge
        return moments, moments.weights(max(ridge, EARLY_RIDGE * (stage is Stage.EARLY))), ridge

    def _regress(self, criterion: Criterion, x: Floats, stage: Stage) -> Position | None:
        """The regression's end, if it serves this step and arrives."""
        regression = self.regression
        # Given replications have a minimum of their own, which later steps must be near.
        serves = stage is Stage.EARLY or (stage is Stage.ROUGH and pools_runs(self.estimator))
        if not (regression and serves) or criterion.whitening.exact.any():
            return None
        aim = Aim.ROUGH if stage is Stage.EARLY else Aim.FINE
        end = regression.descend(criterion, x, aim, self.improved)
        # The end's loss is that of a few seeds, so only a plain rise counts against it.
        no_worse = 2 * criterion.at(x[None])[0].loss + len(criterion.whitening.fitted)
        if regression.arrived and end.loss < no_worse:
            return end
        if stage is Stage.ROUGH:  # it failed even from a good start
            self.regression = None
        return None

    def _slopes(
        self, criterion: Criterion, x: Floats, stage: Stage, sample: Sample, regressed: bool
    ) -> Floats:
        estimator, whitening = self.estimator, criterion.whitening
        guess = self.regression.jacobian_t if self.regression else None
        if stage is Stage.FINAL:
            spare = sample.seeds[: len(sample.seeds) // TUNING.runs_a_spare_seed]
            return slopes.for_a_covariance(estimator, x, whitening, spare, guess)
        return (
            guess if regressed and guess is not None else slopes.for_a_move(estimator, x, whitening)
        )


def _at_unit_scale(plain: Whitening, noise: ResidualCovariance) -> Whitening:
    typical = math.sqrt(((plain.root * noise.sd[plain.fitted]) ** 2).mean())
    return replace(plain, root=plain.root / typical)
