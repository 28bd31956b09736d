"""Rounds for a deterministic model: its likelihood is known, so only its outputs are emulated.

The first round is drawn about each mode, from the model as a plane. Real runs at draws of the last
posterior check the emulator by their importance weights, and then join the runs that it is fitted
to.
"""

from functools import partial

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.emulate.failures import chance_of_working
from calibrant_core.emulate.outputs import OutputEmulator
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.methods.posterior.emulator.modes import (
    Mode,
    find_modes,
    likelihood_of,
    lost_modes,
)
from calibrant_core.methods.posterior.emulator.support import Support
from calibrant_core.methods.posterior.likelihoods import LogLikelihood
from calibrant_core.methods.posterior.study import Sampled, Study
from calibrant_core.numerics.mixtures import best_fitted
from calibrant_core.numerics.tempering import effective_size

_SEARCH_SHARE, _ROUNDS = 0.45, 5
_WIDER = (1.0, 1.7)
_MOST_TAUGHT, _MOST_NUMBERS = 2000, 4_000_000
_GOOD_ENOUGH = 0.5
"""The effective share of the check's runs. At a half, the log likelihood errs by about 0.8."""


class _Emulator:
    """One expert for all the runs, or one for each cluster of them if those predict better."""

    def __init__(self, study: Study, runs: RunTable, failed: RunTable, likelihood: LogLikelihood):
        self._study, self._likelihood, rng = study, likelihood, study.rng
        self._limits = _limits(study)
        self.around, points = runs.points, self._inputs(runs.points)
        outputs = np.where(study.objective.fitted, runs.compared, 0)
        self._support, self._clusters = (
            Support(runs.points[:, : points.shape[1]], rng),
            best_fitted(runs.points[:, : points.shape[1]], rng),
        )
        self._experts = [OutputEmulator(points, outputs, rng)]
        if len(self._clusters.weights) > 1:
            labels, misses, experts = self._clusters.nearest(points), np.zeros_like(outputs), []
            for at, distances in enumerate(self._clusters.distances(points)):
                study.say()
                own = labels == at
                own[np.argsort(distances)[: max(int(1.3 * own.sum()), 4 * points.shape[1] + 8)]] = (
                    True
                )
                experts.append(expert := OutputEmulator(points[own], outputs[own], rng))
                misses[labels == at] = expert.held_out[labels[own] == at]
            if np.abs(misses).sum() < np.abs(self._experts[0].held_out).sum():
                self._experts = experts
        self._log_chance = None
        if len(failed := failed[self._support.beyond(self._inputs(failed.points)) < 1]):
            tried = runs + failed
            self._log_chance = chance_of_working(self._inputs(tried.points), tried.worked, rng)
        self._ceiling = float(likelihood(runs.compared, runs.points).max())

    def _inputs(self, points: Floats) -> Floats:
        return self._study.prior.snapped(points[:, : self._study.problem.space.size])

    def of_the_outputs(self, points: Floats) -> Floats:
        inputs, found = self._inputs(points), np.empty(len(points))
        labels = self._clusters.nearest(inputs) * (len(self._experts) > 1)
        step = max(_MOST_NUMBERS // len(self._study.objective.observed), 1)
        for at, expert in enumerate(self._experts):
            own = np.flatnonzero(labels == at)
            for rows in (own[first : first + step] for first in range(0, len(own), step)):
                found[rows] = self._likelihood(
                    expert(inputs[rows]).clip(*self._limits), points[rows]
                )
        return found

    def __call__(self, points: Floats) -> Floats:
        found = self._support.limited(
            self.of_the_outputs(points), points[:, : self._study.problem.space.size], self._ceiling
        )
        return found + (self._log_chance(self._inputs(points)) if self._log_chance else 0)


def _emulator(study: Study, runs: RunTable, likelihood: LogLikelihood) -> _Emulator:
    """Of the runs that fit well enough to matter, or of the better half if those are few."""
    size = study.prior.size
    study.need(runs, size + 4)
    good = runs[runs.worked]
    merits = likelihood(good.compared, good.points) + study.prior.log_density(good.points)
    least = np.sort(merits)[-max(len(good) // 2, 6 * size + 12) :][0]
    kept = good[merits >= min(merits.max() - 12 - 2 * size, least)][-_MOST_TAUGHT:]
    return _Emulator(study, kept, runs[~runs.worked], likelihood)


def emulate_outputs(study: Study) -> Sampled:
    size, meter = study.problem.space.size, study.evaluate.meter
    with meter.holding_back(0, 0.5):
        modes, ends, doubts = find_modes(study, int(_SEARCH_SHARE * study.runs))
    likelihood, each = likelihood_of(study, modes[0]), max(study.left // _ROUNDS, 6 * size + 12)

    def as_a_plane(mode: Mode, points: Floats) -> Floats:
        return likelihood(mode(points[:, :size]).clip(*_limits(study)), points)

    about_each = [study.sample(partial(as_a_plane, mode), None, 300) for mode in modes]
    with meter.holding_back(0, 0.15):
        study.say("running round 1")
        runs, rounds = (
            study.simulate(study.widened(np.vstack(about_each), min(each, study.left), _WIDER)),
            1,
        )
        while study.left >= each // 2:
            study.say(f"learning from round {rounds}")
            emulator = _emulator(study, runs, likelihood)
            points = study.widened(
                study.sample(emulator, emulator.around, 600), min(each, study.left), _WIDER
            )
            study.say(f"running round {(rounds := rounds + 1)}")
            runs += study.simulate(points)
    emulator = _emulator(study, runs, likelihood)
    earlier = study.sample(emulator, emulator.around, 1000)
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
        if share < _GOOD_ENOUGH:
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
            floor[cells] = 1e-3 * min(noise.observed[noise.observed > 0].min(initial=1), 1)
            ceiling[cells] = noise.given.get("trials", np.inf) - floor[cells]
    return floor, ceiling
