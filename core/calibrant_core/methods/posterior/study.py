"""What every engine works with, and what it hands back."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Diagnostic
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import TIME_AFTERWARDS
from calibrant_core.evaluation.pipeline import Pending
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.evaluation.scores import Leaderboard, Score
from calibrant_core.formats.documents import Document
from calibrant_core.inference.bands.observation_error import ObservationError
from calibrant_core.methods.posterior.noise_priors import errors_of, noise_margins
from calibrant_core.numerics.mixtures import best_fitted
from calibrant_core.numerics.tempering import LogDensity, Tempering
from calibrant_core.runs import SEARCH_STREAM
from calibrant_core.targets.noise.observation_model import Nuisance
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.penalties import Penalties


@dataclass(frozen=True)
class Tuning:
    check_share: float = 0.12
    """Of the runs, for the check at the posterior."""
    most_check_runs: int = 1000
    fewest_check_runs: int = 25
    tails: tuple[float, float] = (0.3, 1.5)
    """The share and the width of the wider copy of the cloud from which sampling starts."""
    most_batches: int = 200
    """Of that cloud's draws, to find enough that the prior allows."""
    fewest_particles: int = 600
    most_particles: int = 2000
    """For sampling an emulated posterior."""


TUNING = Tuning()


EARLIER_DRAWS = 1000
"""From the round before the last. They give a mean to within 3% of the sd."""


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
        self.check_runs = int(
            min(max(TUNING.check_share * runs, TUNING.fewest_check_runs), TUNING.most_check_runs)
        )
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

    def keeping_time(self) -> AbstractContextManager[None]:
        """For the rounds. A budget of time must leave some for the check, and for the draws."""
        return self.evaluate.meter.holding_back(0, TIME_AFTERWARDS)

    def penalised(self) -> Evaluate:
        """For a search of the posterior's mode. Its values end with a cell for each prior."""
        problem, objective, space = self.problem, self.objective, self.problem.space
        unscaled, mixed = self.unstated.any(), self.unstated.any() and self.errors
        if (space.priors or mixed) and objective.loss_name in ("squared", "noise"):
            unscaled &= not any(series.spec.moments for series in objective.series)
            penalties = Penalties(list(space.priors), space.penalties, bool(unscaled))
            objective = Objective(objective.targets, "squared", penalties=penalties)
        return self.evaluate.using(
            replace(problem, objective=objective), Leaderboard(), 1, SEARCH_STREAM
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
        return self.submit(points).wait()

    def submit(self, points: Floats) -> Pending[RunTable]:
        self._begun += len(points)
        pending = self.evaluate.submit_draws(self.prior.to_box(points), "posterior")
        return pending.then(lambda served: self._received(points, *served))

    def _received(self, points: Floats, runs: RunTable, stop: str | None) -> RunTable:
        evaluate, objective, space = self.evaluate, self.objective, self.problem.space
        self._begun, self.stop = self._begun - len(points), stop or self.stop
        xs, values, runs = runs.points, runs.values, replace(runs, points=points[: len(runs)])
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
        cloud = best_fitted(around, rng).with_tails(*TUNING.tails)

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
        for _ in range(TUNING.most_batches):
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

    def sample(self, log_likelihood: LogDensity, around: Floats | None, count: int = 0) -> Floats:
        """Without a `count`, enough to compare with the final draws."""
        count = count or EARLIER_DRAWS
        particles = min(max(count, TUNING.fewest_particles), TUNING.most_particles)
        return self.sampler(log_likelihood, around, particles).run(self.say).draws(count)

    def widened(self, draws: Floats, count: int, factors: tuple[float, float]) -> Floats:
        """Each is moved away from the centre of its cluster, by a factor in this range."""
        clusters, rng = best_fitted(draws, self.rng), self.rng
        points = draws[np.resize(rng.permutation(len(draws)), count)]
        centres = clusters.means[clusters.nearest(points)]
        moved = centres + (points - centres) * rng.uniform(*factors, (count, 1))
        return np.where(np.isfinite(self.prior.log_density(moved))[:, None], moved, points)
