"""Rounds for a stochastic model: run, learn the likelihood near the posterior, and draw anew.

A likelihood is learnt rightly from runs at any parameters, so no round needs a correction for where
it drew them [papamakarios2019]. Rounds are of the same sizes whatever the budget, so that a job
which is resumed with more runs finds its earlier ones.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Code
from calibrant_core.emulate.support import Support
from calibrant_core.evaluation.pipeline import Pending, Pipeline, lag_for
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.methods.posterior.emulator.direct_likelihood import direct_likelihood
from calibrant_core.methods.posterior.emulator.learnt_likelihood import LearntLikelihood
from calibrant_core.methods.posterior.study import EARLIER_DRAWS, Sampled, Study
from calibrant_core.tuning import PerParameter, heuristic


@dataclass(frozen=True)
class Tuning:
    round_size: int = 80
    small_budget: int = 700
    """Below this many runs, the rounds are smaller."""
    fewest_lags: int = 14
    """Rounds overlap only so far that the budget holds this many times their lag."""
    late_share: float = 0.45
    """Of the runs from the prior, at most. If rounds overlap, the next is drawn without them."""
    power: float = heuristic(0.6, off=1.0)
    """Of the likelihood from which a round is drawn, so that it is wider, and keeps lesser
    modes."""
    from_the_prior: float = heuristic(0.06, off=0.0)
    """The share of each round that is drawn from the prior, in case a mode was lost."""
    most_training_runs: int = 2500
    most_final_runs: int = 8000
    """The latest near runs that are learnt from: between rounds, and at the end."""
    held: float = 0.9
    """The level of the intervals that new runs check."""
    too_few_held: float = 0.8
    """A coverage below this is a fault, unless chance explains it."""
    round_a_parameter: int = 8
    """A round has at least so many runs for each parameter."""
    rounds_if_small: int = 9
    least_round: int = 20
    """On a small budget: the number of rounds, and their least size."""
    from_the_prior_first: PerParameter = PerParameter(8, 30)
    """The least runs before anything is learnt, and the least that count as near."""
    fewest_working: PerParameter = PerParameter(4, 16)
    """Of those."""
    final_folds: int = 5
    folds: int = 3
    """Of the cross-validation that weights the densities."""
    near: float = 0.002
    """Runs with a likelihood above this quantile of a round's count as near."""
    rounds_before_growing: int = 10
    growth: float = 0.4
    """After so many rounds, each has this share of the runs so far."""
    region_draws: int = 600
    """That mark out a round's region."""
    widening: tuple[float, float] = heuristic((1, 1.3), off=(1, 1))
    """The range of the factor by which they are moved outwards."""
    false_alarms: float = 0.002
    """Of the check, for all the parameters together."""


TUNING = Tuning()


class _Round(NamedTuple):
    size: int
    """Without the points from the prior."""
    region: Floats
    runs: RunTable


class _Rounds:
    def __init__(self, study: Study, lag: int):
        self.study, objective, size = study, study.objective, study.prior.size
        self.size = (
            max(TUNING.round_size, TUNING.round_a_parameter * size)
            if study.runs >= TUNING.small_budget
            else max(study.runs // TUNING.rounds_if_small, TUNING.least_round)
        )
        self._least = max(2 * self.size, TUNING.from_the_prior_first(size))
        self._observed = objective.observed[objective.fitted]
        numbers = np.repeat(
            np.arange(len(objective.parts)), [len(s.observed) for s in objective.series]
        )
        self._series = numbers[objective.fitted]
        first = study.prior.sample(min(self._least, study.left), study.rng)
        late = first[len(first) - min(lag, int(TUNING.late_share * len(first))) :]
        early = study.submit(first[: len(first) - len(late)])
        self.pipeline = Pipeline[_Round](lag)
        if lag:
            self.pipeline.add(study.submit(late).then(partial(_Round, 0, late)))
        self.runs = early.wait()
        if lag and self.runs.worked.sum() < self._least / 2:
            self.runs += self.pipeline.take().runs
        while self.runs.worked.sum() < self._least / 2 and study.left > study.runs / 2:
            self.runs += study.simulate(study.prior.sample(self.size, study.rng))
        study.need(self.runs, TUNING.fewest_working(size))
        self.values = study.as_observed(self.runs)
        self.near: Mask = np.ones(len(self.runs), bool)
        self.count = 1

    def learn(self, last: bool = False) -> None:
        study, points = self.study, self.study.prior.snapped(self.runs.points)
        study.say(f"learning from round {self.count}")
        most = TUNING.most_final_runs if last else TUNING.most_training_runs
        kept = np.cumsum(self.near[::-1])[::-1] <= most
        self.learnt = LearntLikelihood(
            points[kept],
            self.values[kept],
            self.near[kept],
            self._observed,
            self._series,
            study.rng,
            study.say,
            TUNING.final_folds if last else TUNING.folds,
        )
        self._around = self.runs.points[kept][self.learnt.training]
        self._support = Support(self._around, study.rng)
        self._ceiling = float(self.learnt.of_the_outputs(study.prior.snapped(self._around)).max())
        self.direct = direct_likelihood(study, self.runs, self._learnt)

    def _learnt(self, points: Floats, power: float = 1) -> Floats:
        working = self.learnt.of_working(self.study.prior.snapped(points))
        return self._of_the_outputs(points, power) + working

    def _of_the_outputs(self, points: Floats, power: float = 1) -> Floats:
        own = self.learnt.of_the_outputs(self.study.prior.snapped(points))
        return self._support.limited(power * own, points, power * self._ceiling)

    def draws(self, count: int, power: float = 1) -> Floats:
        if direct := self.direct:
            return self.study.sample(lambda points: power * direct(points), None, count)
        return self.study.sample(partial(self._learnt, power=power), self._around, count)

    def region(self, least: int = 0) -> Floats:
        """Draws that are wider than the posterior, at which a round may be run."""
        count = max(least, TUNING.region_draws)
        return self.study.widened(self.draws(count, TUNING.power), count, TUNING.widening)

    def submit(self, points: Floats, region: Floats, explored: int = 0) -> Pending[_Round]:
        study = self.study
        every = np.vstack([points, study.prior.sample(explored, study.rng)]) if explored else points
        study.say(f"running round {self.count + 1}")
        return study.submit(every).then(partial(_Round, len(points), region))

    def add(self, done: _Round) -> tuple[RunTable, Floats]:
        """Take in its runs, and keep near all those that lie in the region of its draws."""
        study, region, new = self.study, done.region, done.runs
        values, before = study.as_observed(new), len(self.runs)
        self.runs, self.values, self.count = (
            self.runs + new,
            np.vstack([self.values, values]),
            self.count + 1,
        )
        log_likelihoods, usable = (
            self._of_the_outputs(self.runs.points),
            np.isfinite(self.values).all(axis=1),
        )
        enough = np.sort(log_likelihoods[usable])[-self._least :][0]
        self.near = log_likelihoods >= min(
            np.quantile(self._of_the_outputs(region), TUNING.near), enough
        )
        self.near[before : before + done.size] = True
        return new, values


def emulate_likelihood(study: Study) -> Sampled:
    lag = lag_for(study.evaluate.batch, study.runs / TUNING.fewest_lags)
    rounds = _Rounds(study, lag)
    pipeline = rounds.pipeline
    with study.keeping_time():
        while study.left >= rounds.size // 2:
            rounds.learn()
            size = rounds.size
            if len(rounds.runs) >= TUNING.rounds_before_growing * size:
                size = int(TUNING.growth * len(rounds.runs))
            region = rounds.region(size)
            explored = int(TUNING.from_the_prior * min(size, study.left))
            points = region[: min(size, study.left) - explored]
            pipeline.add(rounds.submit(points, region, explored))
            for done in pipeline.due():
                rounds.add(done)
    rounds.learn()
    earlier, count = rounds.draws(max(study.check_runs, EARLIER_DRAWS)), study.last_round
    learnt, region = rounds.learnt, rounds.region()
    check = rounds.submit(np.resize(earlier, (count, earlier.shape[1])), region)
    for done in pipeline.rest():
        rounds.add(done)
    checked, values = rounds.add(check.wait())
    ranks = learnt.ranks(study.prior.snapped(checked.points), values)
    rounds.learn(last=True)
    study.say("drawing")
    sampled = Sampled(rounds.draws(study.wanted), checked, earlier, rounds.count)
    if ranks.size and not rounds.direct:
        held = (np.abs(ranks - 0.5) <= TUNING.held / 2).mean(axis=0)
        sampled.checks["emulator_coverage"] = worst = float(held.min())
        if worst < TUNING.too_few_held and special.bdtr(
            round(worst * len(ranks)), len(ranks), TUNING.held
        ) < TUNING.false_alarms / len(held):
            sampled.reasons.append(
                Code.EMULATOR_WRONG.withholds(
                    f"On {len(ranks)} new runs, the emulator's 90% intervals held the true "
                    f"{study.prior.margins[int(held.argmin())].name} only {worst:.0%} of the time. "
                    "Resume the job with more runs, or fit fewer and smoother statistics."
                )
            )
    return sampled
