"""Rounds for a deterministic model: its likelihood is known, so only its outputs are emulated.

The first round is drawn about each mode, from the model as a plane. Real runs at draws of the last
posterior check the emulator by their importance weights, and then join the runs that it is fitted
to.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.emulate.clusters import best_emulator
from calibrant_core.emulate.failures import chance_of_working
from calibrant_core.emulate.support import Support
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.methods.posterior.emulator.modes import (
    Mode,
    find_modes,
    likelihood_of,
    lost_modes,
)
from calibrant_core.methods.posterior.likelihoods import LogLikelihood
from calibrant_core.methods.posterior.study import Sampled, Study
from calibrant_core.numerics.tempering import effective_size
from calibrant_core.tuning import PerParameter, heuristic


@dataclass(frozen=True)
class Tuning:
    search_share: float = 0.45
    """Of the runs, for finding the modes."""
    rounds: int = 5
    """That share the rest."""
    widening: tuple[float, float] = heuristic((1.0, 1.7), off=(1.0, 1.0))
    """The range of the factor by which a round is wider than the posterior."""
    most_training_runs: int = 2000
    """The latest that fit well."""
    good_enough: float = 0.5
    """The effective share of the check's runs. At a half, the log likelihood errs by about 0.8."""
    fewest_working: PerParameter = PerParameter(1, 4)
    """Runs, for any emulator at all."""
    fewest_runs: PerParameter = PerParameter(6, 12)
    """In a round, and for an emulator to be fitted to."""
    depth: PerParameter = PerParameter(2, 12)
    """Runs within so much of the best log posterior are kept."""
    draws_a_mode: int = 300
    """From its plane."""
    draws_a_round: int = 600
    """From which the round's points are taken."""
    least_mean: float = 1e-3
    """Of a count, as a share of the least one observed."""


TUNING = Tuning()


_MOST_NUMBERS = 4_000_000
"""Of emulated outputs, that are held at once."""


class _EmulatedLikelihood:
    def __init__(self, study: Study, runs: RunTable, failed: RunTable, likelihood: LogLikelihood):
        self._study, self._likelihood, rng = study, likelihood, study.rng
        self._limits = _limits(study)
        self.around, points = runs.points, self._inputs(runs.points)
        outputs = np.where(study.objective.fitted, runs.compared, 0)
        self._support = Support(runs.points[:, : points.shape[1]], rng)
        self._emulator = best_emulator(points, outputs, rng, study.say)
        self._log_chance = None
        if len(failed := failed[self._support.beyond(self._inputs(failed.points)) < 1]):
            tried = runs + failed
            self._log_chance = chance_of_working(self._inputs(tried.points), tried.worked, rng)
        self._ceiling = float(likelihood(runs.compared, runs.points).max())

    def _inputs(self, points: Floats) -> Floats:
        return self._study.prior.snapped(points[:, : self._study.problem.space.size])

    def of_the_outputs(self, points: Floats) -> Floats:
        inputs, found = self._inputs(points), np.empty(len(points))
        step = max(_MOST_NUMBERS // len(self._study.objective.observed), 1)
        for rows in (slice(first, first + step) for first in range(0, len(points), step)):
            outputs = self._emulator(inputs[rows]).clip(*self._limits)
            found[rows] = self._likelihood(outputs, points[rows])
        return found

    def __call__(self, points: Floats) -> Floats:
        found = self._support.limited(
            self.of_the_outputs(points), points[:, : self._study.problem.space.size], self._ceiling
        )
        return found + (self._log_chance(self._inputs(points)) if self._log_chance else 0)


def _emulator(study: Study, runs: RunTable, likelihood: LogLikelihood) -> _EmulatedLikelihood:
    """Of the runs that fit well enough to matter, or of the better half if those are few."""
    size = study.prior.size
    study.need(runs, TUNING.fewest_working(size))
    good = runs[runs.worked]
    log_posteriors = likelihood(good.compared, good.points) + study.prior.log_density(good.points)
    least = np.sort(log_posteriors)[-max(len(good) // 2, TUNING.fewest_runs(size)) :][0]
    kept = good[log_posteriors >= min(log_posteriors.max() - (TUNING.depth(size)), least)][
        -TUNING.most_training_runs :
    ]
    return _EmulatedLikelihood(study, kept, runs[~runs.worked], likelihood)


def emulate_outputs(study: Study) -> Sampled:
    size, meter = study.problem.space.size, study.evaluate.meter
    with meter.holding_back(0, 0.5):
        modes, ends, doubts = find_modes(study, int(TUNING.search_share * study.runs))
    likelihood, each = (
        likelihood_of(study, modes[0]),
        max(study.left // TUNING.rounds, TUNING.fewest_runs(size)),
    )

    def as_a_plane(mode: Mode, points: Floats) -> Floats:
        return likelihood(mode(points[:, :size]).clip(*_limits(study)), points)

    about_each = [
        study.sample(partial(as_a_plane, mode), None, TUNING.draws_a_mode) for mode in modes
    ]
    with study.keeping_time():
        study.say("running round 1")
        runs, rounds = (
            study.simulate(
                study.widened(np.vstack(about_each), min(each, study.left), TUNING.widening)
            ),
            1,
        )
        while study.left >= each // 2:
            study.say(f"learning from round {rounds}")
            emulator = _emulator(study, runs, likelihood)
            points = study.widened(
                study.sample(emulator, emulator.around, TUNING.draws_a_round),
                min(each, study.left),
                TUNING.widening,
            )
            study.say(f"running round {(rounds := rounds + 1)}")
            runs += study.simulate(points)
    emulator = _emulator(study, runs, likelihood)
    earlier = study.sample(emulator, emulator.around)
    checked = study.simulate(np.resize(earlier, (study.last_round, earlier.shape[1])))
    good = checked[checked.worked]
    log_weights = likelihood(good.compared, good.points) - emulator.of_the_outputs(good.points)
    study.say("drawing")
    emulator = _emulator(study, runs + checked, likelihood)
    sampled = Sampled(
        study.sample(emulator, emulator.around, study.wanted), checked, earlier, rounds + 1
    )
    if len(good):
        sampled.checks["effective_share"] = share = (
            effective_size(log_weights) / len(good) if np.isfinite(log_weights).any() else 0
        )
        if share < TUNING.good_enough:
            sampled.reasons.append(
                Code.EMULATOR_WRONG.withholds(
                    f"At {len(good)} draws of the posterior, real runs disagreed with the "
                    "emulator: by their importance weights they were worth only "
                    f"{share * len(good):.0f}. Resume the job with more runs, or use `engine: smc`."
                )
            )
    sampled.reasons += doubts or lost_modes(study, ends, sampled.draws)
    likelihood.describe(sampled)
    return sampled


def _limits(study: Study) -> tuple[Floats, Floats]:
    """A regression may pass below 0 or above the trials, where there is no likelihood."""
    objective = study.objective
    floor, ceiling = np.outer([-np.inf, np.inf], np.ones(len(objective.observed)))
    for noise, cells in study.errors.parts:
        if noise.name not in ("normal", "student_t"):
            floor[cells] = TUNING.least_mean * min(
                noise.observed[noise.observed > 0].min(initial=1), 1
            )
            ceiling[cells] = noise.given.get("trials", np.inf) - floor[cells]
    return floor, ceiling
