"""The engine `smc`, which emulates nothing: every particle is a real run."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.methods.posterior.emulator.modes import find_modes, likelihood_of
from calibrant_core.methods.posterior.emulator.summaries import Summaries, features_of
from calibrant_core.methods.posterior.study import EARLIER_DRAWS, Sampled, Study
from calibrant_core.numerics.mixtures import Mixture, best_fitted, covariance_of
from calibrant_core.numerics.regression import Design, Regression, Whitener, flat, linear
from calibrant_core.numerics.tempering import effective_size, resampled
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    runs_a_particle: int = 60
    """A dozen steps of four moves, and some sweeps at the end."""
    generations: int = 10
    """Of ABC."""
    kept: float = 0.15
    """The share of a generation from which the next is proposed."""
    fewest_effective: int = 100
    """Independent draws, for a result to be reliable."""
    runs_a_search_run: int = 10
    most_search_runs: PerParameter = PerParameter(100, 200)
    """The search for the best fit has one run in so many, and at most these."""
    particles: tuple[int, int] = (50, 2000)
    """The least and the most."""
    time_afterwards: float = 0.05
    """The share of a budget of time that is kept for the check."""
    fewest_working: int = 100
    """In the first generation."""
    oversampling: int = 20
    """Of a proposal, since the prior rules some draws out."""
    soft_limit: int = 3
    """In mean deviations. Farther values count as their logarithm."""
    most_components: int = 4
    """Of a proposal."""
    broad_share: float = 0.2
    broad_variance: int = 4
    """Of its one broad part: the weight, and the variance over the population's."""
    pooled_generations: int = 3
    """The last ones."""
    runs_a_draw: int = 15
    fewest_draws: int = 200
    """One of the pooled runs in so many is kept, and at least these."""


TUNING = Tuning()


def _checked(study: Study, draws: Floats) -> RunTable:
    return study.simulate(
        draws[study.rng.integers(len(draws), size=min(study.last_round, study.check_runs))]
    )


def tempered(study: Study) -> Sampled:
    """For a deterministic model, whose likelihood is known."""
    best = (
        None
        if not study.unstated.any()
        else find_modes(
            study,
            min(study.runs // TUNING.runs_a_search_run, TUNING.most_search_runs(study.prior.size)),
        )[0][0]
    )
    likelihood = likelihood_of(study, best)

    def log_likelihood(points: Floats) -> Floats:
        if len(points) > study.left or len(runs := study.simulate(points)) < len(points):
            raise Stop(study.stop or "budget_runs")
        return np.where(runs.worked, likelihood(runs.compared, points), -np.inf)

    particles, sweeps, steps = (
        int(np.clip(study.left // TUNING.runs_a_particle, *TUNING.particles)),
        list[Floats](),
        0,
    )
    with study.evaluate.meter.holding_back(0, TUNING.time_afterwards):
        try:
            sampler = study.sampler(log_likelihood, None, particles)
        except Stop:
            raise JobFailedError(
                "The time ran out before the first particles were run. Give the job more."
            ) from None
        with suppress(Stop):
            while sampler.power < 1:
                study.say(f"at temperature {sampler.power:.2g} of 1, step {(steps := steps + 1)}")
                sampler.step()
                sampler.mix()
            while len(sweeps) < 2 or len(sweeps) * particles < study.wanted:
                study.say(f"drawing, sweep {len(sweeps) + 1}")
                sampler.mix(thoroughly=True)
                sweeps.append(sampler.points)
    points = np.vstack(sweeps or [sampler.points])
    draws = points[np.resize(study.rng.permutation(len(points)), study.wanted)]
    sampled = Sampled(
        draws,
        _checked(study, draws),
        np.vstack(sweeps[: len(sweeps) // 2]) if len(sweeps) > 1 else None,
        steps,
    )
    sampled.checks["distinct_draws"] = distinct = len(np.unique(draws, axis=0))
    if sampler.power < 1 or distinct < TUNING.fewest_effective:
        reached = (
            f"the likelihood had only the power {sampler.power:.2g}, so the draws are too wide"
            if sampler.power < 1
            else f"only {distinct} draws were distinct"
        )
        sampled.reasons.append(
            Code.BUDGET_CUT_SAMPLE.says(
                f"When the budget ran out, {reached}. Give it more runs, or use `engine: emulator`."
            )
        )
    likelihood.describe(sampled)
    return sampled


class _Population:
    """The runs so far. A run's weight is its prior over the proposal that it was drawn from."""

    def __init__(self, study: Study, size: int):
        self._study, objective = study, study.objective
        runs = study.simulate(study.prior.sample(size, study.rng))
        study.need(runs, TUNING.fewest_working)
        self.points, self._values = runs.points, study.as_observed(runs)
        self._observed = objective.observed[objective.fitted]
        self._series = np.repeat(
            np.arange(len(objective.parts)), [len(s.observed) for s in objective.series]
        )[objective.fitted]
        self._log_weights = np.zeros(len(runs))

    def add(self, proposal: Mixture, size: int, keep: bool) -> None:
        """With `keep`, the earlier generation stays, as another sample of the same target."""
        study = self._study
        points = proposal.draw(TUNING.oversampling * size, study.rng)
        runs = study.simulate(points[np.isfinite(study.prior.log_density(points))][:size])
        if len(runs) < size / 2:
            return
        log_weights = study.prior.log_density(runs.points) - proposal.log_density(runs.points)
        values, kept = study.as_observed(runs), slice(None if keep else 0)
        self.points, self._values = (
            np.vstack([self.points[kept], runs.points]),
            np.vstack([self._values[kept], values]),
        )
        self._log_weights = np.concatenate([self._log_weights[kept], log_weights])

    def closest(self, count: int, adjusted: bool) -> tuple[Floats, Floats]:
        """Points and log weights. If `adjusted`, each is moved as far as its miss explains
        [beaumont2002]."""
        usable = np.isfinite(self._values).all(axis=1)
        points, values = self.points[usable], np.vstack([self._values[usable], self._observed])
        middle = np.median(values, axis=0)
        scaled = np.arcsinh(
            (values - middle) / (TUNING.soft_limit * np.abs(values - middle).mean(axis=0) + 1e-300)
        )
        misses = scaled[:-1] - scaled[-1]
        if scaled.shape[1] > 2 * points.shape[1] + 1:
            features = features_of(scaled / (scaled.std(axis=0) + 1e-300), values, self._series)
            summaries = Summaries(Whitener(points)(points), features[:-1], scaled.shape[1])
            misses = (
                summaries.held_out - summaries(features[-1:]) if summaries.held_out.size else misses
            )
        nearest = np.argsort((misses**2).sum(axis=1), kind="stable")[:count]
        points, misses, log_weights = (
            points[nearest],
            misses[nearest],
            self._log_weights[usable][nearest],
        )
        if adjusted:
            weights = special.softmax(log_weights) * len(points) + 1e-9
            trend = Regression(Design(misses, linear, weights, flat), points, rotated=False)
            moved = points - trend(misses) + trend(0 * misses[:1])
            points = np.where(
                np.isfinite(self._study.prior.log_density(moved))[:, None], moved, points
            )
        return points, log_weights


def _proposal(points: Floats, log_weights: Floats, rng: Generator) -> Mixture:
    """Twice as wide as the population, and with one broad part that keeps the weights bounded."""
    tamed = np.minimum(log_weights, np.quantile(log_weights, 0.95))
    points = points[resampled(tamed, len(points), rng)]
    own = best_fitted(points, rng, most=TUNING.most_components)
    return Mixture(
        np.append((1 - TUNING.broad_share) * own.weights, TUNING.broad_share),
        np.vstack([own.means, points.mean(axis=0)]),
        np.vstack([2 * own.covariances, TUNING.broad_variance * covariance_of(points)[None]]),
    )


def approximate(study: Study) -> Sampled:
    """ABC by population Monte Carlo [beaumont2009], with distances scaled anew each time
    [prangle2017]."""
    size, rng, rounds = study.left // TUNING.generations, study.rng, 1
    with study.evaluate.meter.holding_back(0, TUNING.time_afterwards):
        population, earlier = _Population(study, size), None
        while study.left >= size:
            study.say(f"running generation {(rounds := rounds + 1)}")
            # The last generations share one proposal, and are pooled.
            if not (pooled := rounds > TUNING.generations - TUNING.pooled_generations):
                points, log_weights = population.closest(int(TUNING.kept * size), adjusted=False)
                proposal = _proposal(points, log_weights, rng)
            else:
                points, log_weights = population.closest(
                    max(len(population.points) // TUNING.runs_a_draw, TUNING.fewest_draws),
                    adjusted=True,
                )
                earlier = points[resampled(log_weights, EARLIER_DRAWS, rng)]
            population.add(proposal, size, keep=pooled)
    points, log_weights = population.closest(
        max(len(population.points) // TUNING.runs_a_draw, TUNING.fewest_draws), adjusted=True
    )
    draws = points[resampled(log_weights, study.wanted, rng)]
    sampled = Sampled(draws, _checked(study, draws), earlier, rounds)
    sampled.checks["distinct_draws"] = effective = round(effective_size(log_weights))
    if effective < TUNING.fewest_effective:
        sampled.reasons.append(
            Code.BUDGET_CUT_SAMPLE.says(
                f"The draws are worth only {effective} independent ones. Give it more runs, or use "
                "`engine: emulator`."
            )
        )
    return sampled
