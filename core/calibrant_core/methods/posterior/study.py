"""What every engine works with, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Diagnostic
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.evaluation.scores import Score
from calibrant_core.formats.documents import Document
from calibrant_core.inference.bands.observation_error import ObservationError
from calibrant_core.methods.posterior.noise_priors import errors_of, noise_margins
from calibrant_core.numerics.mixtures import best_fitted
from calibrant_core.numerics.tempering import LogDensity, Tempering
from calibrant_core.targets.noise.observation_model import Nuisance

_CHECK_SHARE, _MOST_CHECK_RUNS = 0.12, 1000


@dataclass
class Sampled:
    draws: Floats
    checked: RunTable
    """Real runs at draws of the posterior."""
    earlier: Floats | None = None
    """Draws from a round before, which should agree."""
    rounds: int = 0
    checks: Document = field(default_factory=dict)
    reasons: list[Diagnostic] = field(default_factory=list)
    observation_errors: dict[int, ObservationError] = field(default_factory=dict)
    """For errors that were not among the unknowns, by the number of the series."""
    nuisance: Nuisance | None = None
    """The noise's own parameters, if they were estimated and not drawn."""
    parts: Document = field(default_factory=dict)
    """Further keys of `inference`."""


class Study:
    """Its points are those of `prior`: the model's parameters, and then the noise's."""

    def __init__(
        self, evaluate: Evaluate, rng: Generator, runs: int, draws: int, draws_the_noise: bool
    ):
        self.evaluate, self.rng, self.runs, self.wanted = evaluate, rng, runs, draws
        self.problem, self.objective = problem, objective = (
            evaluate.problem,
            evaluate.problem.objective,
        )
        self.errors = errors_of(problem)
        self.unstated = objective.fitted & ~self.errors.covered
        margins = noise_margins(self.errors, problem.stochastic) if draws_the_noise else []
        self.prior = problem.space.prior.including(margins)
        self.rounding = np.zeros(len(objective.observed))
        """The steps to which the data were rounded, where the model leaves them no chance."""
        self.stop: str | None = None
        self.check_runs = int(min(max(_CHECK_SHARE * runs, 25), _MOST_CHECK_RUNS))
        self._stage, self._begun = "", 0

    @property
    def left(self) -> int:
        """Before the runs of the check, and the two of the best point."""
        return (
            0
            if self.stop
            else self.runs - self.evaluate.meter.used - self._begun - self.check_runs - 2
        )

    @property
    def last_round(self) -> int:
        """The runs for the check. If time ended the rounds, some is still kept for these."""
        return max(
            min(self.runs - self.evaluate.meter.used - self._begun - 2, 2 * self.check_runs), 0
        )

    def nuisance(self, points: Floats) -> Nuisance:
        """As columns for an array of points, and as numbers for one point."""
        first, rows = self.problem.space.size, np.atleast_2d(points)
        columns = [m.values(rows[:, at, None]) for at, m in enumerate(self.prior.margins)][first:]
        return self.errors.nuisance_of([c.item() for c in columns] if points.ndim == 1 else columns)

    def typical_nuisance(self, sampled: Sampled) -> Nuisance:
        if sampled.nuisance is not None:
            return sampled.nuisance
        return self.nuisance(np.median(sampled.draws, axis=0))

    def stated_log_likelihood(self, compared: Floats, points: Floats) -> Floats:
        return self.errors.log_likelihood(compared, self.nuisance(points))

    def say(self, stage: str | None = None) -> None:
        self._stage = stage or self._stage
        self.evaluate.meter.progressed(self._stage)

    def simulate(self, points: Floats) -> RunTable:
        """Only the first ones, if the time runs out."""
        return self.begin(points, at_once=False)()

    def begin(self, points: Floats, at_once: bool = True) -> Callable[[], RunTable]:
        """Gives the function that waits for the runs."""
        xs = self.prior.to_box(points)
        self._begun += len(xs)
        return partial(
            self._runs, points, xs, self.evaluate.drawing(xs, "posterior", begin=at_once)
        )

    def _runs(
        self, points: Floats, xs: Floats, drawing: Callable[[], tuple[Floats, str | None]]
    ) -> RunTable:
        evaluate, objective, space = self.evaluate, self.objective, self.problem.space
        self._begun -= len(xs)
        drawn, stop = drawing()
        values, self.stop = drawn[:, 0], stop or self.stop
        runs = RunTable.of(objective, points[: len(values)], values)
        with np.errstate(all="ignore"):
            squares = (runs.compared - objective.observed) ** 2 * objective.weights
        worked, misses = runs.worked, squares[:, objective.fitted].sum(axis=1)
        if worked.any():  # for those who watch
            at = int(np.argmin(np.where(worked, misses, np.inf)))
            closest = Score(
                xs[at], space.decode(xs[at, None])[0], objective.loss(values[at]), values[at]
            )
            evaluate.board.record([closest], evaluate.meter.used)
        return runs

    def need(self, runs: RunTable, least: int) -> None:
        if runs.worked.sum() < least:
            advice = (
                "Give the job more time."
                if self.stop
                else "Narrow the priors to where the model runs."
            )
            raise JobFailedError(
                f"Only {runs.worked.sum()} of {len(runs)} runs worked, and a posterior needs "
                f"{least} to begin. {advice}"
            )

    def as_observed(self, runs: RunTable, nuisance: Nuisance | None = None) -> Floats:
        """The fitted values with the targets' noise and rounding added."""
        compared = runs.compared
        if self.rounding.any():
            errors = self.rounding * self.rng.uniform(-0.5, 0.5, compared.shape)
            compared = self.objective.compared_rows(runs.values + errors)
        nuisance = self.nuisance(runs.points) if nuisance is None else nuisance
        return self.errors.simulate(compared, nuisance, self.rng)[:, self.objective.fitted]

    def sampler(
        self, log_likelihood: LogDensity, around: Floats | None, particles: int
    ) -> Tempering:
        """Of prior × likelihood. It starts from a cloud `around` these points, or from the
        prior."""
        prior, rng = self.prior, self.rng
        if around is None:
            return Tempering(prior.sample(particles, rng), prior.log_density, log_likelihood, rng)
        cloud = best_fitted(around, rng).with_tails(0.3, 1.5)

        def log_ratio(points: Floats) -> Floats:
            found = prior.log_density(points)
            possible = np.isfinite(found)
            found[possible] += (
                log_likelihood(points[possible]) - cloud.log_density(points[possible])
                if possible.any()
                else 0
            )
            return found

        points = np.empty((0, prior.size))
        for _ in range(200):
            more = cloud.draw(particles, rng)
            if (
                len(points := np.vstack([points, more[np.isfinite(prior.log_density(more))]]))
                >= particles
            ):
                break
        return Tempering(
            np.resize(points if len(points) else around, (particles, prior.size)),
            cloud.log_density,
            log_ratio,
            rng,
        )

    def sample(self, log_likelihood: LogDensity, around: Floats | None, count: int) -> Floats:
        particles = min(max(count, 600), 2000)
        return self.sampler(log_likelihood, around, particles).run(self.say).draws(count)

    def widened(self, draws: Floats, count: int, factors: tuple[float, float]) -> Floats:
        """Each is moved away from the centre of its cluster, by a factor in this range."""
        clusters, rng = best_fitted(draws, self.rng), self.rng
        points = draws[np.resize(rng.permutation(len(draws)), count)]
        centres = clusters.means[clusters.nearest(points)]
        moved = centres + (points - centres) * rng.uniform(*factors, (count, 1))
        return np.where(np.isfinite(self.prior.log_density(moved))[:, None], moved, points)
