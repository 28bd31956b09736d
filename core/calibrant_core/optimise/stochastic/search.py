"""A stochastic sum of squares: every run has its own point, and regression pools them all."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import counted
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Linearisation, Outcome
from calibrant_core.evaluation.pipeline import lag_for
from calibrant_core.evaluation.scores import Score
from calibrant_core.optimise.multistart import Minima, Minimum, Multistart, Rule, ScoutedStarts
from calibrant_core.optimise.pattern import misses_the_pattern
from calibrant_core.optimise.stochastic.archive import Archive
from calibrant_core.optimise.stochastic.iterate import Iterate
from calibrant_core.optimise.stochastic.local_search import ResponseSurfaceSearch, SumOfSquares
from calibrant_core.problem import Problem
from calibrant_core.tuning import PerParameter, heuristic


@dataclass(frozen=True)
class Tuning:
    scouts: PerParameter = heuristic(PerParameter(3, 9), off=PerParameter(0, 4))
    """They are drawn again for each restart while the best fit misses the data's pattern."""
    most_scouted: int = 15
    """Parameters. Of more, every scout is poor in some, and the first search does better
    without."""
    costly_search: int = 200
    """Runs. After one that took more, it is refined before any rival is tried."""
    choice_of_starts: int = 6
    """A restart is the farthest from the earlier starts among so many of the best scouts."""
    most_searches: int = 4
    """Each costs hundreds of runs, and a model that cannot fit would otherwise never stop."""
    most_searches_for_a_pattern: int = 9
    """While the best fit misses the data's pattern, since most starts may lead to such a one."""
    within_the_noise: float = heuristic(3, off=0)
    """A lack of fit up to this many times one run's noise is what data from the model itself show,
    so such a fit needs no rival."""
    most_rounds_of_travel: int = 30
    more_runs_a_slot: int = 20
    """A search that has not arrived after those rounds, and these runs for each slot, is ended."""
    slots_a_run: int = 3
    """A round has at least one run for so many slots. The rounds behind it fill the others."""
    fewest_sequential_rounds: int = 20
    """Rounds overlap only so far that the budget allows this many in sequence. About ten bring a
    search to its minimum."""
    unseen_share: float = 0.2
    """Of a search's runs so far: as many may be under way once it has arrived."""
    long_search: float = 3
    """Times 1 / precision², which is twice the usual runs. A longer search allows an error that
    grows with its runs. To pin down what the data hardly see would take tens of thousands."""
    longest_search: PerParameter = PerParameter(4, 16)
    """Times 1 / precision²: the runs after which a search gives up on its precision."""
    roughest: float = 0.3
    """The precision at which that allowance ends."""


TUNING = Tuning()
_IMPRECISE = Code.NOT_CONVERGED.says(
    "The search ended short of its `precision`, after far more runs than that usually takes. The "
    "model may miss the data by much more than its own noise, or have no clear minimum."
)

Slack = Callable[[float], float]
"""How much of a loss is not worth gaining."""


def response_surface_search(
    problem: Problem,
    evaluate: Evaluate,
    rng: Generator,
    batch: int,
    precision: float,
    slack: Slack = lambda loss: 0,
    nearby: bool = False,
) -> Outcome:
    """With `nearby`, it tries no other start."""
    search, reason = NoisySearch(problem, evaluate, rng, batch), "converged"
    try:
        search.trust_the_start() if nearby else search.find_the_basin()
        search.refine(precision, slack)
        if search.try_deferred_rivals():
            search.refine(precision, slack)
    except Stop as stop:
        reason = stop.reason
    return search.outcome(reason)


@dataclass(frozen=True, eq=False)
class _Arrival(Minimum):
    search: ResponseSurfaceSearch

    def attracts(self, here: Score) -> bool:
        return self.search.covers(here.x)


class NoisySearch:
    """Descents from several starts, which share their runs."""

    def __init__(
        self,
        problem: Problem,
        evaluate: Evaluate,
        rng: Generator,
        batch: int,
        objective: SumOfSquares | None = None,
    ):
        """`objective` takes the place of the problem's own."""
        self._objective = objective
        self._deferred: Multistart[_Arrival] | None = None
        self._problem, self._evaluate, self._rng, self._batch = problem, evaluate, rng, batch
        self._archive = Archive(evaluate)
        self._searches: list[ResponseSurfaceSearch] = []
        self._minima = Minima[_Arrival]()
        self._scouts: list[float] = []
        """Their losses."""
        self._refined: ResponseSurfaceSearch | None = None
        self._size = problem.space.size
        self._runs = problem.spec.budget.runs or math.inf

    def advance(self, search: ResponseSurfaceSearch, least: int = 0) -> None:
        """By one round, of at `least` so many runs."""
        count = max(
            search.round_size(self._refined is search), least, self._batch // TUNING.slots_a_run
        )
        most = self._runs / TUNING.fewest_sequential_rounds - count
        if search.has_arrived:
            most = max(most, TUNING.unseen_share * search.runs)
        search.advance(count, self._rng, lag_for(self._batch, most))
        board = self._evaluate.board
        if search.iterate:
            board.record([self._score(search.iterate)], self._evaluate.meter.used)
        if board.goal_met:
            raise Stop("budget_loss")

    def _score(self, iterate: Iterate) -> Score:
        (parameters,) = self._problem.space.decode(iterate.x[None])
        squares = iterate.loss + iterate.prediction_variance
        own = self._problem.objective
        loss = own.loss(iterate.simulated) if self._objective else own.from_squares(squares)
        return Score(iterate.x, parameters, loss, iterate.simulated, squares=squares)

    def trust_the_start(self) -> None:
        self._searches.append(
            ResponseSurfaceSearch(self._problem, self._archive, self._problem.start)
        )

    def find_the_basin(self) -> None:
        """A search that fits within the noise needs no rival. Otherwise two must agree."""
        scouts, first = (
            max(TUNING.scouts(self._size), self._batch),
            self._size > TUNING.most_scouted,
        )

        def count(number: int) -> int:
            """The job's own start is one of them."""
            return scouts - 1 if number == first or (number and self._misses_the_pattern()) else 0

        starts = ScoutedStarts(
            self._problem,
            self._rng,
            count,
            TUNING.choice_of_starts,
            self._losses_of_scouts,
        )
        rule = Rule(
            TUNING.most_searches,
            TUNING.most_searches_for_a_pattern,
            agreeing=2,
            is_conclusive=lambda: self._fits_within_the_noise() or self._rivals_can_wait(),
            is_suspect=self._misses_the_pattern,
        )
        multistart = Multistart(
            starts, self._travel, rule, self._minima, before_a_wave=self._finish
        )
        multistart.run(self._evaluate, self._rng)
        self._deferred = multistart if self._rivals_can_wait() else None

    def _rivals_can_wait(self) -> bool:
        return not self._refined and self._searches[0].runs > TUNING.costly_search

    def try_deferred_rivals(self) -> bool:
        """Whether one of them is now the lowest."""
        if self._deferred:
            self._deferred.run(self._evaluate, self._rng)
        return bool(self._deferred) and self.lowest is not self._refined

    def _finish(self) -> None:
        for search in self._searches:
            search.finish()

    def _losses_of_scouts(self, xs: Floats, _: Evaluate) -> list[float]:
        if len(new := xs[len(self._scouts) :]):
            runs, loss = self._archive.submit(new).wait(), self._problem.objective.loss
            rows = zip(runs.values, runs.has_values, strict=True)
            self._scouts += [loss(values) if usable else math.inf for values, usable in rows]
            self._scouts += [math.inf] * (len(new) - len(runs))
        return self._scouts

    def _travel(self, start: Floats, *_: object) -> _Arrival:
        search = ResponseSurfaceSearch(self._problem, self._archive, start, self._objective)
        self._searches.append(search)
        best = min(self._minima.ends, default=None)
        most = TUNING.most_rounds_of_travel * 2 * (self._size + 2)
        most += TUNING.more_runs_a_slot * (self._batch - 1)
        while not search.has_arrived and search.runs < most:
            if best and best.search.covers(search.x):
                return best
            self.advance(search)
        end = self._score(search.iterate) if search.iterate else Score(search.x, {})
        return best if best and best.search.covers(search.x) else _Arrival(end, search)

    @property
    def lowest(self) -> ResponseSurfaceSearch:
        return min(self._searches, key=lambda each: each.loss)

    def _fits_within_the_noise(self) -> bool:
        best, replications = self.lowest.iterate, self._archive.replications
        return bool(best and best.lack_of_fit < TUNING.within_the_noise * best.noise * replications)

    def _misses_the_pattern(self) -> bool:
        if not (best := self.lowest.iterate) or self._fits_within_the_noise():
            return False
        return misses_the_pattern(self._problem.objective, self._score(best))

    def chosen(self) -> ResponseSurfaceSearch:
        """The lowest, which is refined from here on."""
        search, *others = sorted(self._searches, key=lambda each: each.loss)
        self._refined = search
        for other in others:
            other.finish()
        return search

    def refine(self, precision: float, slack: Slack) -> None:
        search, most = self.chosen(), TUNING.longest_search(self._size)
        while not self._precise(search, precision, slack):
            if search.runs * self._archive.replications > most / precision**2:
                search.finish()
                raise Stop("max_iterations")
            self.advance(search)
        search.finish()

    def _precise(self, search: ResponseSurfaceSearch, precision: float, slack: Slack) -> bool:
        if not (iterate := search.iterate) or not search.has_arrived:
            return False
        runs, count = search.runs * self._archive.replications, iterate.deviations.shape[1]
        allowed = min(runs * precision**3 / TUNING.long_search, TUNING.roughest)
        # The data's own errors blur the answer too, by a residual's variance for each parameter.
        blur = iterate.loss * min(self._size / count, 1)
        blur = max(blur, iterate.noise_that_matters * self._archive.replications)
        return iterate.expected_regret() <= max(
            max(precision, allowed) ** 2 * blur, slack(iterate.loss)
        )

    def outcome(self, reason: str) -> Outcome:
        # The refined one, even if another's loss, which is known less well, now seems lower.
        search = self._refined or min(self._searches, key=lambda each: each.loss, default=None)
        if search is None or search.iterate is None:
            return Outcome(stop_reason=reason)
        deviations = search.repeat_deviations()
        # A holdout may see what the fitted values do not.
        holdouts, iterate = self._problem.objective.holdouts, search.iterate
        jacobian_t = np.where(holdouts, iterate.unfiltered_jacobian_t, iterate.raw_jacobian_t())
        ends = [self._score(each.iterate) for each in self._searches if each.iterate]
        return Outcome(
            self._score(search.iterate),
            reason,
            settled=search.short_moves > 1,
            linearisation=Linearisation(jacobian_t, deviations, search.iterate.is_resolved),
            diagnostics=[_IMPRECISE] if reason == "max_iterations" else [],
            doubts=self._doubts(),
        ).with_minima(ends)

    def _doubts(self) -> list[Diagnostic]:
        if not self._misses_the_pattern():
            return []
        return [
            Code.RIVAL_MINIMUM.says(
                "The best fit misses the pattern of the data, by far more than the model's noise. "
                f"Either the model cannot follow it, or a better fit lies where "
                f"{counted(len(self._searches), 'start')} did not lead. Give the parameters a "
                "`start` or narrower bounds, or raise the budget."
            )
        ]
