"""A stochastic sum of squares: every run has its own point, and regression pools them all."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import counted
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Linearisation, Outcome
from calibrant_core.evaluation.overlap import lag_for
from calibrant_core.evaluation.scores import Score
from calibrant_core.optimise.pattern import misses_the_pattern
from calibrant_core.optimise.stochastic.archive import Archive
from calibrant_core.optimise.stochastic.iterate import Iterate
from calibrant_core.optimise.stochastic.local_search import ResponseSurfaceSearch
from calibrant_core.problem import Problem

_SCOUTS = 3
"""Times the parameters and 3: the random points from which starts are picked."""
_ROUND = 2
"""Times the parameters and 2: a round's runs, which is about a mirrored pair for each parameter
and some repeats of the centre."""
_FEWEST_STEPS = 20
"""That a budget must allow a search, each knowing the last one's runs. About ten bring it there."""
_UNSEEN_SHARE = 0.2
"""Of a search's runs so far: as many may be under way once it has arrived, whatever the budget."""
_MOST_SEARCHES, _MOST_FOR_A_PATTERN = 4, 9
"""Each costs hundreds of runs, and a model that cannot fit would otherwise never stop. The second
holds while the best fit misses the data's pattern, since most starts may lead to such a one."""
_ARRIVED = 3
"""Short moves in a row. One or two may be luck."""
_WITHIN_THE_NOISE = 3
"""A lack of fit up to this many times one run's noise is what data from the model itself show."""
_LONG = 3
"""Times 1 / precision²: twice the usual runs. A longer search no longer pins down the directions
that the data hardly see, which would take tens of thousands of runs and tell nothing."""
_HARDLY_SEEN = 0.25
"""A standard error, as a share of the box, with which an interval spans the whole of it."""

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
    slack: Slack = lambda loss: 1e-4 * loss,
    nearby: bool = False,
) -> Outcome:
    """With `nearby`, it tries no other start."""
    multistart = _Multistart(problem, evaluate, rng, batch)
    reason = "converged"
    try:
        multistart.trust_the_start() if nearby else multistart.find_the_basin()
        multistart.refine(precision, slack)
    except Stop as stop:
        reason = stop.reason
    return multistart.outcome(reason)


class _Multistart:
    def __init__(self, problem: Problem, evaluate: Evaluate, rng: Generator, batch: int):
        self._problem, self._evaluate, self._rng, self._batch = problem, evaluate, rng, batch
        self._archive = Archive(evaluate)
        self._searches: list[ResponseSurfaceSearch] = []
        self._refined: ResponseSurfaceSearch | None = None
        self._size = problem.space.size
        self._runs = problem.spec.budget.runs or math.inf

    def _advance(self, search: ResponseSurfaceSearch, least: int = 0) -> None:
        count = max(_ROUND * (self._size + 2), self._batch // 3, least)
        most = self._runs / _FEWEST_STEPS - count
        if search.short_moves >= _ARRIVED:
            most = max(most, _UNSEEN_SHARE * search.runs)
        search.advance(count, self._rng, lag_for(self._batch, most))
        board = self._evaluate.board
        if search.iterate:
            board.record([self._score(search.iterate)], self._evaluate.meter.used)
        if board.goal_met:
            raise Stop("budget_loss")

    def _score(self, iterate: Iterate) -> Score:
        (parameters,) = self._problem.space.decode(iterate.x[None])
        return Score(
            iterate.x,
            parameters,
            self._problem.objective.from_squares(iterate.loss + iterate.prediction_variance),
            iterate.simulated,
        )

    def _scout(self, count: int) -> list[Floats]:
        """Starts, the most promising first."""
        problem, archive = self._problem, self._archive
        xs = problem.space.sample(max(count, self._batch), self._rng)
        if not self._searches:
            xs[0] = problem.start
        worked = archive.run(xs)
        first = len(archive.xs) - int(worked.sum())
        losses = [problem.objective.loss(row) for row in archive.values[first:]]
        return list(archive.xs[first:][np.argsort(losses, kind="stable")])

    def trust_the_start(self) -> None:
        self._searches.append(
            ResponseSurfaceSearch(self._problem, self._archive, self._problem.start)
        )

    def find_the_basin(self) -> None:
        """A search that fits within the noise needs no rival. Otherwise two must agree, on a fit
        that follows the data."""
        scouts = _SCOUTS * (self._size + 3)
        starts = self._scout(scouts) or [self._problem.start]
        while starts:
            search = ResponseSurfaceSearch(self._problem, self._archive, starts.pop(0))
            self._searches.append(search)
            self._travel(search)
            joined = self._joins(search)
            self._searches.sort(key=lambda each: each.loss)
            astray = self._misses_the_pattern()
            if self._fits_within_the_noise() or (joined and not astray):
                return
            search.finish()
            if len(self._searches) >= (_MOST_FOR_A_PATTERN if astray else _MOST_SEARCHES):
                return
            starts = self._scout(scouts) if astray else starts
            starts = sorted(starts[: len(starts) // 2 + 1], key=self._nearness)

    def _travel(self, search: ResponseSurfaceSearch) -> None:
        most = 60 * (self._size + 2) + 20 * (self._batch - 1)
        while search.short_moves < _ARRIVED and search.runs < most and not self._joins(search):
            self._advance(search)

    @property
    def _lowest(self) -> Iterate | None:
        return min(self._searches, key=lambda each: each.loss).iterate

    def _fits_within_the_noise(self) -> bool:
        best, replications = self._lowest, self._archive.replications
        return bool(best and best.lack_of_fit < _WITHIN_THE_NOISE * best.noise * replications)

    def _misses_the_pattern(self) -> bool:
        if not (best := self._lowest) or self._fits_within_the_noise():
            return False
        return misses_the_pattern(self._problem.objective, self._score(best))

    def _nearness(self, x: Floats) -> float:
        return -min(float(np.linalg.norm(x - search.x)) for search in self._searches)

    def _joins(self, search: ResponseSurfaceSearch) -> bool:
        """Whether it has come to where the best of the earlier ones ended."""
        best = self._searches[0]
        return best is not search and bool(np.linalg.norm(best.region.z(search.x)) < 2)

    def refine(self, precision: float, slack: Slack) -> None:
        search, *others = self._searches
        self._refined = search
        for other in others:
            other.finish()
        most = 4 * (self._size + 4) / precision**2 / self._archive.replications
        while not self._precise(search, precision, slack):
            if search.runs > most:
                search.finish()
                raise Stop("max_iterations")
            self._advance(search, search.runs // 8)
        search.finish()

    def _precise(self, search: ResponseSurfaceSearch, precision: float, slack: Slack) -> bool:
        if not (iterate := search.iterate) or search.short_moves < _ARRIVED:
            return False
        noise = iterate.noise_that_matters * self._archive.replications
        long = search.runs * self._archive.replications > _LONG / precision**2
        regret = iterate.expected_regret(_HARDLY_SEEN if long else math.inf)
        return regret <= max(precision**2 * noise, slack(iterate.loss))

    def outcome(self, reason: str) -> Outcome:
        # The refined one, even if another's loss, which is known less well, now seems lower.
        search = self._refined or min(self._searches, key=lambda each: each.loss, default=None)
        if search is None or search.iterate is None:
            return Outcome(stop_reason=reason)
        groups = search.recent_repeats()
        deviations = [(g - g.mean(axis=0)) * (len(g) / (len(g) - 1)) ** 0.5 for g in groups]
        deviations = np.vstack(deviations) * self._archive.replications**0.5
        ends = [self._score(each.iterate) for each in self._searches if each.iterate]
        return Outcome(
            self._score(search.iterate),
            reason,
            settled=search.short_moves > 1,
            linearisation=Linearisation(search.iterate.raw_jacobian_t(), deviations),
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
