"""What every engine works with, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Diagnostic
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.formats.documents import Document
from calibrant_core.inference.bands import ObservationError
from calibrant_core.methods.posterior.unknowns import Noises, Unknowns, unstated_cells
from calibrant_core.numerics.mixtures import best_fitted
from calibrant_core.numerics.tempering import LogDensity, Tempering

_CHECK_SHARE, _MOST_CHECK_RUNS = 0.12, 1000


@dataclass(frozen=True)
class Runs:
    points: Floats
    values: Floats
    """Raw, for every target. A run that failed is all NaN."""
    compared: Floats
    """The same on the scale on which they are compared."""
    worked: Mask

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray | slice) -> "Runs":
        return Runs(*(each[rows] for each in vars(self).values()))

    def __add__(self, other: "Runs") -> "Runs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Runs(*map(np.concatenate, pairs))


@dataclass
class Sampled:
    draws: Floats
    checked: Runs
    """Real runs at draws of the posterior."""
    earlier: Floats | None = None
    """Draws from a round before, which should agree."""
    rounds: int = 0
    checks: Document = field(default_factory=dict)
    reasons: list[Diagnostic] = field(default_factory=list)
    observation_errors: dict[int, ObservationError] = field(default_factory=dict)
    """For errors that were not among the unknowns, by the number of the series."""
    parts: Document = field(default_factory=dict)
    """Further keys of `inference`."""


class Study:
    def __init__(
        self, evaluate: Evaluate, unknowns: Unknowns, rng: Generator, runs: int, draws: int
    ):
        self.evaluate, self.unknowns, self.rng, self.wanted = evaluate, unknowns, rng, draws
        self.problem, self.objective = evaluate.problem, evaluate.problem.objective
        self.runs, self.unstated = runs, unstated_cells(self.objective, unknowns.noises)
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

    def observation_errors(
        self, noises: Noises, estimates: list[dict[str, float]]
    ) -> dict[int, ObservationError]:
        """By the number of the series."""
        numbers, errors = {id(series): at for at, series in enumerate(self.objective.series)}, {}
        for (noise, _), own in zip(noises, estimates, strict=True):
            typical = {key: float(np.median(value)) for key, value in noise.options(own).items()}
            errors[numbers[id(noise.series)]] = ObservationError.of(
                noise.series, noise=noise.name, options=typical
            )
        return errors

    def say(self, stage: str | None = None) -> None:
        self._stage = stage or self._stage
        self.evaluate.meter.progressed(self._stage)

    def simulate(self, points: Floats) -> Runs:
        """Only the first ones, if the time runs out."""
        return self.begin(points, at_once=False)()

    def begin(self, points: Floats, at_once: bool = True) -> Callable[[], Runs]:
        """Gives the function that waits for the runs."""
        xs = self.unknowns.in_the_box(points)
        self._begun += len(xs)
        return partial(
            self._runs, points, xs, self.evaluate.drawing(xs, "posterior", begin=at_once)
        )

    def _runs(
        self, points: Floats, xs: Floats, drawing: Callable[[], tuple[Floats, str | None]]
    ) -> Runs:
        evaluate, objective, space = self.evaluate, self.objective, self.problem.space
        self._begun -= len(xs)
        drawn, stop = drawing()
        values, self.stop = drawn[:, 0], stop or self.stop
        with np.errstate(all="ignore"):
            compared = np.reshape([objective.compared(row) for row in values], values.shape)
            worked = (np.abs(compared[:, objective.fitted]) < 1e100).all(axis=1)
            misses = ((compared - objective.observed) ** 2 * objective.weights)[
                :, objective.fitted
            ].sum(axis=1)
        if worked.any():  # for those who watch
            at = int(np.argmin(np.where(worked, misses, np.inf)))
            closest = Score(
                xs[at], space.decode(xs[at, None])[0], objective.loss(values[at]), values[at]
            )
            evaluate.board.record([closest], evaluate.meter.used)
        return Runs(points[: len(values)], values, compared, worked)

    def need(self, runs: Runs, least: int) -> None:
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

    def as_observed(self, runs: Runs) -> Floats:
        """The fitted values with the targets' noise added. A censored one says if it is beyond."""
        values, unknowns = runs.compared.copy(), self.unknowns
        for (noise, cells), estimates in zip(
            unknowns.noises, unknowns.estimates(runs.points), strict=True
        ):
            drawn = noise.drawn(values[:, cells], estimates, self.rng)
            within = np.where(
                np.isnan(drawn), np.nan, noise.censoring * (drawn - noise.observed) < 0
            )
            values[:, cells] = np.where(noise.censoring, noise.observed + within, drawn)
        return values[:, self.objective.fitted]

    def sampler(
        self, log_likelihood: LogDensity, around: Floats | None, particles: int
    ) -> Tempering:
        """Of prior × likelihood. It starts from a cloud `around` these points, or from the
        prior."""
        unknowns, rng = self.unknowns, self.rng
        if around is None:
            return Tempering(unknowns.draw(particles, rng), unknowns.log_prior, log_likelihood, rng)
        cloud = best_fitted(around, rng).with_tails(0.3, 1.5)

        def log_ratio(points: Floats) -> Floats:
            found = unknowns.log_prior(points)
            possible = np.isfinite(found)
            found[possible] += (
                log_likelihood(points[possible]) - cloud.log_density(points[possible])
                if possible.any()
                else 0
            )
            return found

        points = np.empty((0, unknowns.size))
        for _ in range(200):
            more = cloud.draw(particles, rng)
            if (
                len(points := np.vstack([points, more[np.isfinite(unknowns.log_prior(more))]]))
                >= particles
            ):
                break
        return Tempering(
            np.resize(points if len(points) else around, (particles, unknowns.size)),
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
        return np.where(np.isfinite(self.unknowns.log_prior(moved))[:, None], moved, points)
