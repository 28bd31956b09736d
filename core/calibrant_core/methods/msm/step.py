"""A later step: measure the moments' covariance where the estimate stands, and estimate again."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.inference.residual_covariance import (
    ResidualCovariance,
    between_seeds,
    of_restrictions,
    outliers,
    with_fixed_draws,
)
from calibrant_core.inference.restrictions import constrained_descent, with_restrictions
from calibrant_core.inference.sample_sizes import SampleSizes, measure_sizes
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
from calibrant_core.methods.msm.regression import Aim, RegressionSearch, is_large
from calibrant_core.methods.msm.slopes import Slopes
from calibrant_core.methods.msm.weighting import NoCovarianceError, Weighting, Weights
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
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
    settled_if_fixed: float = 1.5
    """The same, if S does not depend on the estimate."""
    simulation_share: float = 0.01
    level_runs: tuple[int, int] = (30, 1000)
    """Where the data give S, the runs at the estimate add that share to its variances, within these
    limits."""
    level_divisor: int = 3
    """They take at most one in so many of the runs that are left."""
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
    most_spare_seeds: int = 200
    """Or so many, where the data give S."""


TUNING = Tuning()


class Stage(Enum):
    EARLY = auto()
    """From a poor point: S has a fifth of its runs, and a large ridge."""
    ROUGH = auto()
    """S has a fifth of its runs."""
    FINAL = auto()


@dataclass(frozen=True)
class Step:
    start: Position
    confirmed: Confirmed
    criterion: Criterion
    fit: LinearFit
    slopes: Slopes
    weighting: Weighting
    weights: Weights
    sizes: SampleSizes
    data_sd: Floats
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
    def next_stage(self) -> Stage:
        if not self.weighting.problem.stochastic:
            return Stage.FINAL
        near = self.weighting.is_fixed or (self.move < TUNING.near and self.at_the_minimum)
        return Stage.FINAL if near and self.stage is not Stage.EARLY else Stage.ROUGH

    @property
    def settled(self) -> bool:
        most = TUNING.settled_if_steady if self.confirmed.drift < TUNING.steady else TUNING.settled
        if self.weighting.is_fixed:  # only the slopes must still hold
            most = math.inf if self.slopes.by_regression else TUNING.settled_if_fixed
            most = TUNING.settled if self.criterion.estimator.smooth else most
        return self.stage is Stage.FINAL and self.move < most and self.at_the_minimum

    @property
    def is_the_last(self) -> bool:
        """Another would find the same slopes, or could not afford others."""
        stuck = self.stage is Stage.FINAL and not self.move
        return self.settled or stuck or self.slopes.by_regression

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
    weighting: Weighting
    rough_sd: Floats
    """For plain weights."""
    regression: RegressionSearch | None
    """For a stochastic model's long moves, until it fails from a good start."""
    improved: Callable[[Position], None]

    def step(self, x: Floats, stage: Stage) -> Step:
        estimator, objective = self.estimator, self.estimator.objective
        options, weighting = self.weighting.options, self.weighting
        # The few runs that come first need no round of their own.
        estimator.evaluate.expect(x[None], [*estimator.seeds, *self._covariance_seeds(stage)])
        sizes = measure_sizes(estimator, x)
        if options.observed_n and options.simulated_n:
            sizes = sizes.as_stated(options.simulated_n / options.observed_n)
        few, sample = estimator.means(x[None])[0], self._sample(x, self._covariance_seeds(stage))
        if stage is Stage.FINAL and (more := self._seeds_for_the_level(sample)):
            sample = self._sample(x, more)
        simulated = sample.runs.mean(axis=0) if pools_runs(estimator) else few
        own = of_restrictions(objective, sizes.sampling_sd)
        data_sd, noise = self._covariance(sample, sizes)
        noise += own
        weights = weighting.weights(noise, self.rough_sd, early=stage is Stage.EARLY)
        estimator.evaluate.meter.progressed("estimating")
        whitening = with_restrictions(weights.whitening, objective, own, noise)
        criterion = Criterion(estimator, whitening, simulated - few)
        found = self._regress(criterion, x, stage)
        measured = self._slopes(criterion, x, stage, sample, bool(found))
        jacobian_t = measured.jacobian_t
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
            long &= not (measured.by_regression or is_large(estimator.evaluate.problem))
            goal = constrained_descent(criterion, x, self.improved).x if long else None
            move = ShortMove(criterion, start, fit, jacobian_t, sample, stage is Stage.FINAL)
            end = move.end(goal)
        else:
            found = self._on_common_seeds(criterion, start, fit, jacobian_t)
            end = Confirmed(found, len(estimator.seeds), drift=math.inf)  # it is not measured
        return Step(
            start, end, criterion, fit, measured, weighting, weights, sizes, data_sd, sample, stage
        )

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
        options, problem = self.weighting.options, self.estimator.evaluate.problem
        if not problem.stochastic:
            return []
        if self.weighting.is_fixed:
            count = (stage is Stage.FINAL and options.covariance_runs) or TUNING.level_runs[0]
        elif stage is Stage.FINAL:
            count = options.runs_for_covariance(problem)
        else:
            count = options.early_runs_for_covariance(problem)
        return seeds(problem.spec.seed, COVARIANCE_STREAM, count)

    def _seeds_for_the_level(self, first: Sample) -> list[int]:
        """Where the data give S: as many as the first runs show to be needed, and can be had."""
        estimator, weighting = self.estimator, self.weighting
        if not (first.seeds and weighting.is_fixed) or weighting.options.covariance_runs:
            return []
        problem = estimator.evaluate.problem
        count = weighting.options.runs_for_covariance(problem)
        if pools_runs(estimator):
            whitening = weighting.weights(weighting.given, self.rough_sd).whitening
            ratio = first.noise(Criterion(estimator, whitening)) ** 2 / np.min(first.defined)
            count = int(min(ratio / TUNING.simulation_share, TUNING.level_runs[1]))
        affordable = len(first.seeds) + estimator.evaluate.meter.left // TUNING.level_divisor
        count = int(max(min(count, affordable), TUNING.level_runs[0]))
        return seeds(problem.spec.seed, COVARIANCE_STREAM, count)

    def _sample(self, x: Floats, asked: list[int]) -> Sample:
        estimator, options = self.estimator, self.weighting.options
        if not asked:
            return Sample([], np.empty((0, len(estimator.objective.observed))), 0, 0)
        meter = estimator.evaluate.meter
        meter.progressed("running the model for the moments' covariance")
        runs = estimator.runs(x[None], asked)[0]
        meter.progressed("weighting the moments")
        kept = estimator.worked(runs)
        failed = int((~kept).sum())
        if kept.mean() < FEWEST_WORKING:
            raise NoCovarianceError(f"{failed:,} of the {len(asked):,} runs for it failed.")
        runs, run_seeds = runs if kept.all() else runs[kept], np.array(asked)[kept]
        odd = np.zeros(len(runs), bool)
        # A bootstrap is there to show such tails, and fixed weights do not suffer from them.
        if not (options.repeats or self.weighting.is_fixed):
            odd = outliers(runs, estimator.objective.fitted)
        undefined = estimator.evaluate.undefined_near(estimator.space.decode(x[None])[0])
        defined = undefined.defined if undefined else 1
        runs = runs[~odd] if odd.any() else runs
        return Sample(run_seeds[~odd].tolist(), runs, failed, int(odd.sum()), defined)

    def _covariance(self, sample: Sample, sizes: SampleSizes) -> tuple[Floats, ResidualCovariance]:
        """The data's own sd, and the covariance of the gaps, which has the simulation error too."""
        estimator, weighting = self.estimator, self.weighting
        if not sample.seeds:
            return weighting.given.sd, with_fixed_draws(
                estimator.objective, weighting.given, sizes.drawn_rows
            )
        one = between_seeds(estimator.objective, sample.runs)
        averaged = len(sample.seeds if pools_runs(estimator) else estimator.seeds) * sample.defined
        data = weighting.of_the_data(one, sizes.ratios)
        return data.sd, data.plus_a_little(one.scaled(averaged**-0.5))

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
        if regression.serves and end.loss < no_worse:
            return end
        if stage is Stage.ROUGH:  # it failed even from a good start
            self.regression = None
        return None

    def _slopes(
        self, criterion: Criterion, x: Floats, stage: Stage, sample: Sample, regressed: bool
    ) -> Slopes:
        estimator, whitening, regression = self.estimator, criterion.whitening, self.regression
        iterate = regression.iterate if regression else None
        guess = (
            iterate.unfiltered_jacobian_t if iterate and regression and regression.serves else None
        )
        if stage is not Stage.FINAL:
            found = (
                guess
                if regressed and guess is not None
                else slopes.for_a_move(estimator, x, whitening)
            )
            return Slopes(found, estimator.error)
        problem, spare = estimator.evaluate.problem, sample.seeds
        if not (self.weighting.is_fixed and problem.stochastic):
            spare = spare[: len(spare) // TUNING.runs_a_spare_seed]
            return Slopes(
                slopes.for_a_covariance(estimator, x, whitening, spare, guess), estimator.error
            )
        lacking = estimator.evaluate.meter.left < slopes.usual_runs(len(x), len(estimator.seeds))
        if regression and iterate and pools_runs(estimator) and (lacking or is_large(problem)):
            return slopes.of_a_regression(iterate, regression.latest_centres, sample.runs)
        spare = seeds(problem.spec.seed, COVARIANCE_STREAM, TUNING.most_spare_seeds)
        misfit = criterion.position(x, sample.runs.mean(axis=0)).loss / len(whitening.fitted)
        noise = sample.noise(criterion)
        found = slopes.for_a_covariance(estimator, x, whitening, spare, guess, noise, misfit)
        return Slopes(found, estimator.error)
