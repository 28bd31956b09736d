"""A short move along the slopes, confirmed by real runs.

The moments at the new point are the mean of all the covariance runs at the old one, plus the mean
change on the first n of their N seeds. If one seed's change has variance v, that differs from the
mean of all N at the new point by a variance of v (1/n − 1/N). So a smooth model needs few seeds.
Where the runs disagree with the slopes, the move is corrected with the same Jacobian: the chord
method.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.budget import Stop
from calibrant_core.inference.residual_covariance import outliers
from calibrant_core.inference.sandwich import LinearFit, holding
from calibrant_core.methods.msm.foresight import a_step_from, foreseeing
from calibrant_core.methods.msm.identification import sweeps
from calibrant_core.numerics.whitening import PENALTY
from calibrant_core.optimise.criterion import Criterion, Position
from calibrant_core.optimise.trust_region import LocalModel, Step, minimise


@dataclass(frozen=True)
class Tuning:
    fewest_seeds: int = 30
    """Enough to measure v, and to see a jump that one seed in ten makes."""
    enough_for_benchmarks: float = 0.001
    """An exact benchmark is to be met, and not only approached."""
    most_tries: int = 4
    """A move that needs more is too long for one Jacobian."""
    more_seeds: float = 1.2
    """Times those that seem enough, since the variance is itself an estimate."""


TUNING = Tuning()


FEWEST_WORKING = 0.6
"""The share of a point's runs that must work, for the rest to stand for them."""
_ERROR = {True: 0.01, False: 0.05}
"""The variance that too few seeds may add to a moment, as a share of its own, in a final step and
in a rough one. The first adds 1% to J."""
_ENOUGH = {True: 0.25, False: 1.0}
"""A gain that is not worth a correction: half a standard error squared, or a whole one."""


@dataclass(frozen=True)
class Sample:
    """The covariance runs that count, with a row for each of the seeds."""

    seeds: list[int]
    runs: Floats
    failed: int
    outliers: int
    defined: Floats | float = 1
    """For each value, the share of the runs that have it."""

    def noise(self, criterion: Criterion) -> float:
        return criterion.spread(self.runs) if self.seeds else 0


@dataclass(frozen=True)
class Confirmed:
    position: Position
    runs: int
    """Those that were made at it."""
    shortfall: float = 0
    """The loss that the slopes say is still to be gained."""
    drift: float = 0
    """By what share the moments' variance differs from that at the start, beyond the seeds' luck:
    in all, or along the residuals, which is what J depends on."""
    error: float = 0
    """The variance that too few seeds add to each whitened residual."""


def linear_step(
    criterion: Criterion, here: Position, fit: LinearFit, jacobian_t: Floats
) -> tuple[Floats, float]:
    """The minimum by the slopes, and the square of its distance in standard errors."""
    penalised = replace(criterion, whitening=criterion.whitening.with_penalty(PENALTY))
    x = penalised.step(here, penalised.jacobian(here, jacobian_t), holding(fit.unidentified))
    return x, float(((criterion.jacobian(here, jacobian_t) @ (x - here.x)) ** 2).sum())


class ShortMove(LocalModel[Position]):
    """The plane through the last point that real runs bore out, always with the same Jacobian."""

    def __init__(
        self,
        criterion: Criterion,
        start: Position,
        fit: LinearFit,
        jacobian_t: Floats,
        sample: Sample,
        final: bool,
    ):
        super().__init__(criterion.estimator.space, start, criterion.estimator.free)
        self._criterion, self._start, self._jacobian_t = criterion, start, jacobian_t
        self._fit, self._sample, self._final = fit, sample, final
        self._exact = bool(criterion.whitening.exact.any())
        self._count, self._tries = min(TUNING.fewest_seeds, len(sample.seeds)), 0
        self._here = Confirmed(start, len(sample.seeds), self._linear_step(start)[1])

    def _linear_step(self, here: Position) -> tuple[Floats, float]:
        return linear_step(self._criterion, here, self._fit, self._jacobian_t)

    def end(self, goal: Floats | None = None) -> Confirmed:
        """From the start, or from a `goal` that a search found, if real runs bear that out."""
        start = self._here
        meter = self._criterion.estimator.evaluate.meter
        with suppress(Stop), meter.keeping(len(self._criterion.estimator.seeds)):
            if goal is not None:
                self._try(goal)
            minimise(self, lambda: self._tries >= TUNING.most_tries)
        # Slopes, rivals and the bootstrap all need the search's own seeds to work there.
        return self._here if self._criterion.at(self.best.x[None])[0].ok else start

    def begin(self) -> float:
        return math.inf

    @property
    def least_gain(self) -> float:
        if self.best is self._start and not self._tries:
            return 0
        return TUNING.enough_for_benchmarks if self._exact else _ENOUGH[self._final]

    def steps(self, radii: Floats) -> list[Step]:
        """Along the way to the plane's minimum, which keeps to any benchmarks."""
        x, (goal, shortfall) = self.best.x, self._linear_step(self.best)
        length = min(whole := float(np.linalg.norm(goal - x)), radii[0])
        goal = self.space.repair((x + (goal - x) * length / (whole or 1))[None], x)[0]
        return [Step(goal, shortfall, length, math.inf)]

    def attempt(self, steps: list[Step]) -> Position:
        self._tries += 1
        return self._try(steps[0].x)

    def after_step(self, step: Step, ratio: float, radius: float) -> float:
        return math.inf if np.array_equal(self.best.x, step.x) else step.length / 2

    def _try(self, x: Floats) -> Position:
        if self._better(tried := self._at(x), self._here):
            self._here, self.best = tried, tried.position
        return tried.position

    def _better(self, new: Confirmed, old: Confirmed) -> bool:
        """A rise that the seeds' luck can explain is no reason to stop short. Nor is the price of
        meeting a benchmark."""
        rise = new.position.loss - old.position.loss
        luck = 2 * (2 * math.sqrt(old.position.loss * (new.error + old.error)))  # two sd
        return rise < 0 or (new.shortfall < old.shortfall and (self._exact or rise < luck))

    def _at(self, x: Floats) -> Confirmed:
        criterion, seeds, most = self._criterion, self._sample.seeds, _ERROR[self._final]
        estimator, exact = criterion.estimator, criterion.whitening.exact
        following = partial(sweeps, x=x, fit=self._fit) if self._final else a_step_from(x)
        while True:
            with foreseeing(estimator, following):
                runs = estimator.runs(x[None], seeds[: self._count])[0]
            good = estimator.worked(runs)
            if good.mean() < FEWEST_WORKING:
                return Confirmed(criterion.position(x, self._start.simulated * np.nan), 0, math.inf)
            if self._sample.outliers:
                good[good] = ~outliers(runs[good], estimator.objective.fitted)
            runs, before = runs[good], self._sample.runs[: self._count][good]
            variances = self._deviations(runs - before).var(axis=0, ddof=1)
            moments, benchmarks = np.split(variances, [len(criterion.whitening.fitted)])
            variance = float(benchmarks[exact].max(initial=moments.mean()))
            error = variance * (1 / self._count - 1 / len(seeds))
            if error <= most or self._count == len(seeds):
                break
            self._count = min(
                math.ceil(TUNING.more_seeds / (most / variance + 1 / len(seeds))), len(seeds)
            )
        here = criterion.position(x, self._start.simulated + (runs - before).mean(axis=0))
        if here.loss == math.inf:
            return Confirmed(here, 0, math.inf)
        shortfall, drift = self._linear_step(here)[1], self._drift(here, runs, before)
        return Confirmed(here, len(runs), shortfall, drift, error)

    def _deviations(self, runs: Floats) -> Floats:
        changes = self._criterion.estimator.objective.changes
        return self._criterion.whitening(changes(self._start.simulated, runs - runs.mean(axis=0)))

    def _drift(self, here: Position, runs: Floats, before: Floats) -> float:
        residuals = self._criterion.residuals(here.simulated)
        new, old = (
            np.array([(each**2).sum(axis=1), (each @ residuals) ** 2])
            for each in map(self._deviations, (runs, before))
        )
        luck = 2 * (new - old).std(axis=1) / math.sqrt(len(runs))
        beyond = np.abs((new - old).mean(axis=1)) - luck
        return float((beyond / (old.mean(axis=1) + 1e-300)).max(initial=0))
