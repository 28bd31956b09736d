"""Rounds for a stochastic model: run, learn the likelihood near the posterior, and draw anew.

A likelihood is learnt rightly from runs at any parameters, so no round needs a correction for where
it drew them [papamakarios2019]. Rounds are of the same sizes whatever the budget, so that a job
which is resumed with more runs finds its earlier ones.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Code
from calibrant_core.evaluation.overlap import lag_for
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.methods.posterior.emulator.direct_likelihood import direct_likelihood
from calibrant_core.methods.posterior.emulator.learnt_likelihood import LearntLikelihood
from calibrant_core.methods.posterior.emulator.support import Support
from calibrant_core.methods.posterior.study import Sampled, Study

_ROUND, _SMALL_BUDGET = 80, 700
_FEWEST_STEPS = 14
"""Rounds overlap only so far that the budget holds this many times their lag."""
_LATE_SHARE = 0.45
"""Of the runs from the prior, at most. If rounds overlap, the next is drawn without them."""
_POWER = 0.6
"""Of the likelihood from which a round is drawn, so that it is wider, and keeps lesser modes."""
_FROM_THE_PRIOR = 0.06
_MOST_TAUGHT, _MOST_TAUGHT_AT_LAST = 2500, 8000
_HELD, _TOO_FEW_HELD = 0.9, 0.8


class _Round(NamedTuple):
    size: int
    """Without the points from the prior."""
    region: Floats
    wait: Callable[[], RunTable]


class _Rounds:
    def __init__(self, study: Study, lag: int):
        self.study, objective, size = study, study.objective, study.prior.size
        self.size = (
            max(_ROUND, 8 * size) if study.runs >= _SMALL_BUDGET else max(study.runs // 9, 20)
        )
        self._least = max(2 * self.size, 8 * size + 30)
        self._observed = objective.observed[objective.fitted]
        numbers = np.repeat(
            np.arange(len(objective.parts)), [len(s.observed) for s in objective.series]
        )
        self._series = numbers[objective.fitted]
        first = study.prior.sample(min(self._least, study.left), study.rng)
        late = first[len(first) - min(lag, int(_LATE_SHARE * len(first))) :]
        wait = study.begin(first[: len(first) - len(late)], at_once=lag > 0)
        self.begun = [_Round(0, late, study.begin(late))] if lag else []
        """Those that are under way, the oldest first."""
        self.runs = wait()
        if self.begun and self.runs.worked.sum() < self._least / 2:
            self.runs += self.begun.pop().wait()
        while self.runs.worked.sum() < self._least / 2 and study.left > study.runs / 2:
            self.runs += study.simulate(study.prior.sample(self.size, study.rng))
        study.need(self.runs, 4 * size + 16)
        self.values = study.as_observed(self.runs)
        self.near: Mask = np.ones(len(self.runs), bool)
        self.count = 1

    def learn(self, last: bool = False) -> None:
        study, points = self.study, self.study.prior.snapped(self.runs.points)
        study.say(f"learning from round {self.count}")
        most = _MOST_TAUGHT_AT_LAST if last else _MOST_TAUGHT
        kept = np.cumsum(self.near[::-1])[::-1] <= most
        self.learnt = LearntLikelihood(
            points[kept],
            self.values[kept],
            self.near[kept],
            self._observed,
            self._series,
            study.rng,
            study.say,
            5 if last else 3,
        )
        self._around = self.runs.points[kept][self.learnt.taught]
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

    def begin(self, points: Floats, region: Floats, explored: int = 0) -> _Round:
        study = self.study
        every = np.vstack([points, study.prior.sample(explored, study.rng)]) if explored else points
        return _Round(len(points), region, study.begin(every, study.evaluate.batch > 1))

    def add(self, begun: _Round) -> tuple[RunTable, Floats]:
        """Wait for its runs, and keep near all those that lie in the region of its draws."""
        study, region = self.study, begun.region
        study.say(f"running round {self.count + 1}")
        new = begun.wait()
        values, before = study.as_observed(new), len(self.runs)
        self.runs, self.values, self.count = (
            self.runs + new,
            np.vstack([self.values, values]),
            self.count + 1,
        )
        merits, usable = (
            self._of_the_outputs(self.runs.points),
            np.isfinite(self.values).all(axis=1),
        )
        enough = np.sort(merits[usable])[-self._least :][0]
        self.near = merits >= min(np.quantile(self._of_the_outputs(region), 0.002), enough)
        self.near[before : before + begun.size] = True
        self._readmit(np.asarray(usable))
        return new, values

    def _readmit(self, usable: Mask) -> None:
        """A far run that came as close to the data as near ones do may show a mode that was
        lost."""
        distances = np.full(len(usable), np.inf)
        distances[usable] = (
            (self.learnt.scales(self.values[usable]) - self.learnt.scales.observed) ** 2
        ).sum(axis=1)
        strays = np.flatnonzero(
            ~self.near & (distances < np.quantile(distances[self.near & usable], 0.2))
        )
        scaled = self.runs.points / self.runs.points.std(axis=0)
        for stray in strays[np.argsort(distances[strays])[:10]]:
            self.near[np.argsort(((scaled - scaled[stray]) ** 2).sum(axis=1))[:5]] = True


def emulate_likelihood(study: Study) -> Sampled:
    lag = lag_for(study.evaluate.batch, study.runs / _FEWEST_STEPS)
    rounds = _Rounds(study, lag)
    begun = rounds.begun
    with study.evaluate.meter.holding_back(0, 0.15):
        while study.left >= rounds.size // 2:
            rounds.learn()
            size = max(
                rounds.size, int(0.4 * len(rounds.runs)) * (len(rounds.runs) >= 10 * rounds.size)
            )
            region = study.widened(rounds.draws(max(size, 600), _POWER), max(size, 600), (1, 1.3))
            explored = int(_FROM_THE_PRIOR * min(size, study.left))
            begun.append(rounds.begin(region[: min(size, study.left) - explored], region, explored))
            while begun and sum(each.size for each in begun[1:]) >= lag:
                rounds.add(begun.pop(0))
    rounds.learn()
    earlier, count = rounds.draws(max(study.check_runs, 1000)), study.last_round
    learnt, region = rounds.learnt, study.widened(rounds.draws(600, _POWER), 600, (1, 1.3))
    check = rounds.begin(np.resize(earlier, (count, earlier.shape[1])), region)
    for each in begun:
        rounds.add(each)
    checked, values = rounds.add(check)
    ranks = learnt.ranks(study.prior.snapped(checked.points), values)
    rounds.learn(last=True)
    study.say("drawing")
    sampled = Sampled(rounds.draws(study.wanted), checked, earlier, rounds.count)
    if ranks.size and not rounds.direct:
        held = (np.abs(ranks - 0.5) <= _HELD / 2).mean(axis=0)
        sampled.checks["emulator_coverage"] = worst = float(held.min())
        if worst < _TOO_FEW_HELD and special.bdtr(
            round(worst * len(ranks)), len(ranks), _HELD
        ) < 0.002 / len(held):
            sampled.reasons.append(
                Code.EMULATOR_WRONG.withholds(
                    f"On {len(ranks)} new runs, the emulator's 90% intervals held the true "
                    f"{study.prior.margins[int(held.argmin())].name} only {worst:.0%} of the time. "
                    "Resume the job with more runs, or fit fewer and smoother statistics."
                )
            )
    return sampled
