"""Scoring points: the thin layer over runs that methods call."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.ahead import Ahead
from calibrant_core.evaluation.budget import BudgetMeter, Stop
from calibrant_core.evaluation.gaps import Undefined
from calibrant_core.evaluation.imputation import Donors
from calibrant_core.evaluation.lockstep import lockstep
from calibrant_core.evaluation.pipeline import Pending
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.evaluation.scores import Leaderboard, Score
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem
from calibrant_core.runs import (
    SEARCH_STREAM,
    Request,
    Run,
    Simulate,
    by_seed,
    canonical_parameters,
    seeds,
    successful,
)

_NUMBERS_A_SCORE = 200
_NUMBERS_A_PARAMETER = 20
"""What a remembered score costs beside its values, in numbers."""

T = TypeVar("T")
_REMEMBERED_NUMBERS = 5_000_000
"""About 40 MB of scores. A forgotten point costs no run, only a look in the cache."""
_STALE_POINTS = 2_000
"""After this many known points in a row, a search has used up a finite space, or is stuck."""


class Evaluate:
    """Scores points on the same seeds each time. Raises `Stop` when the search must end."""

    def __init__(
        self,
        problem: Problem,
        meter: BudgetMeter,
        board: Leaderboard,
        replications: int = 1,
        stream: int | str = SEARCH_STREAM,
    ):
        self.problem = problem
        self.meter = meter
        self.board = board
        self.seeds = seeds(problem.spec.seed, stream, replications)
        self.simulate: Simulate = meter
        self.batch = 1
        """The slots that its rounds are meant for."""
        self._runs_ahead = False
        self._known: dict[str, Score] = {}
        numbers_a_point = (
            _NUMBERS_A_SCORE
            + len(problem.objective.observed)
            + _NUMBERS_A_PARAMETER * problem.space.size
        )
        self._capacity = _REMEMBERED_NUMBERS // numbers_a_point
        self._points_since_a_new_run = 0
        self._seeds_drawn: Counter[str] = Counter()
        self._donors = Donors()

    def begin_again(self, problem: Problem, replications: int) -> None:
        """Forget every score, for a search that starts over on a changed problem."""
        self.problem, self.board = problem, self.board.anew()
        self.seeds = seeds(problem.spec.seed, SEARCH_STREAM, replications)
        self._known, self._points_since_a_new_run = {}, 0

    def using(
        self, problem: Problem, board: Leaderboard, replications: int, stream: int | str
    ) -> "Evaluate":
        """For a part of a method with its own problem or seeds, in the same task and budget."""
        other = Evaluate(problem, self.meter, board, replications, stream)
        other.simulate, other._runs_ahead = self.simulate, self._runs_ahead
        other.batch = self.batch
        return other

    def unranked(self) -> "Evaluate":
        """On its first seed, for points that are no candidates for the answer."""
        other = self.using(self.problem, Leaderboard(), 1, SEARCH_STREAM)
        other.seeds = self.seeds[:1]
        return other

    def through(self, simulate: Simulate) -> "Evaluate":
        """The same, with its requests passing through `simulate`."""
        other = copy.copy(self)
        other.simulate = simulate
        return other

    def __call__(self, xs: Floats) -> list[Score]:
        scores, stop = self.as_many_as_allowed(xs)
        if stop:
            raise Stop(stop)
        return scores

    def as_many_as_allowed(
        self, xs: Floats, typed: list[Parameters] | None = None
    ) -> tuple[list[Score], str | None]:
        """The scores of the first rows, and why the rest have none.

        `typed` are the rows as the user gave them: feasible, and free of the box's rounding errors.
        """
        if self.board.goal_met:
            return [], "budget_loss"
        space = self.problem.space
        xs = space.snap(xs)
        points = typed or space.decode(xs)
        texts = [self._text(point) for point in points]
        scores = {text: self._known[text] for text in texts if text in self._known}
        feasible = space.feasible(xs) | bool(typed)
        new = {text: at for at, text in enumerate(texts) if feasible[at] and text not in scores}
        used, stop = self.meter.used, None
        if new:
            served, stop = self.simulate([self._requests(text, self.seeds) for text in new])
            scored = {
                text: self._score(xs[at].copy(), points[at], runs)
                for (text, at), runs in zip(new.items(), served, strict=False)
            }
            self.board.record(list(scored.values()), self.meter.used)
            if stop:
                texts = texts[: list(new.values())[len(served)]]
            scores |= scored
            if len(self._known) > self._capacity:
                self._known.clear()
            self._known |= scored
        self._points_since_a_new_run += max(len(xs), 1)
        if self.meter.used > used or (self._runs_ahead and new):
            self._points_since_a_new_run = 0
        elif self._points_since_a_new_run > _STALE_POINTS:
            stop = stop or "no_new_points"
        found = [scores.get(text) or Score(xs[at], points[at]) for at, text in enumerate(texts)]
        return found, stop

    def expect(self, xs: Floats, run_seeds: Sequence[int]) -> None:
        """Start runs that will be asked for, in this order, if other slots would be idle."""
        if self.batch > 1:
            points = self.problem.space.decode(xs)
            self.meter.expect([r for point in points for r in self.requests(point, run_seeds)])

    def submit(self, xs: Floats) -> Pending[tuple[list[Score], str | None]]:
        """A round of feasible points. It gives what `as_many_as_allowed` does."""
        self.expect(self.problem.space.snap(xs), self.seeds)
        return Pending(len(xs) * len(self.seeds), partial(self.as_many_as_allowed, xs))

    def one(self, x: Floats) -> Score:
        return self(x[None])[0]

    def has_slots_for(self, points: int) -> bool:
        """Whether so many may be asked for together, though only the first is sure to be of use."""
        return self._runs_ahead or self.batch >= points

    def _text(self, point: Parameters) -> str:
        return canonical_parameters(self.problem.space.arguments(point))

    def _score(self, x: Floats, point: Parameters, runs: list[Run]) -> Score:
        if len(values := successful(runs)) < len(runs):
            return Score(x, point, violation=max(run.violation for run in runs))
        with np.errstate(all="ignore"):
            simulated = values[0] if len(values) == 1 else np.mean(values, axis=0)
        loss = self.problem.objective.loss(simulated)
        score = Score(x, point, loss, simulated, squares=self.problem.objective.squares(loss))
        if not score.ok:
            self.board.without_loss += 1
            if self.board.why_no_loss is None:
                self.board.why_no_loss = self.problem.objective.why_no_loss(simulated)
        return score

    def requests(
        self, point: Parameters, run_seeds: Sequence[int], verify: bool = False
    ) -> list[Request]:
        return self._requests(self._text(point), run_seeds, verify)

    def _requests(self, text: str, run_seeds: Sequence[int], verify: bool = False) -> list[Request]:
        objective, model = self.problem.objective, self.problem.model
        return [Request(text, seed, objective, model, verify) for seed in run_seeds]

    def runs(self, requests: Sequence[Request]) -> list[Run]:
        """Each run by itself, for methods that need more than a loss. All of them, or `Stop`."""
        served, stop = self.simulate([requests])
        if stop:
            raise Stop(stop)
        return served[0]

    def replicates(self, xs: Floats, run_seeds: Sequence[int]) -> Floats:
        """Simulated values by point, seed and target, with NaN for a run that failed.

        Every point has the same seeds. All of them, or `Stop`.
        """
        points = self.problem.space.decode(xs)
        requests = [request for point in points for request in self.requests(point, run_seeds)]
        runs, count = self.runs(requests) if requests else [], len(run_seeds)
        size = len(self.problem.objective.observed)
        found = [by_seed(runs[at * count : (at + 1) * count], size) for at in range(len(xs))]
        return found[0][None] if len(xs) == 1 else np.reshape(found, (len(xs), count, size))

    def undefined_near(self, point: Parameters) -> Undefined | None:
        """How often the runs there have lacked each value, if any run has."""
        return self.meter.gaps.near(self.requests(point, [0])[0], self.problem.objective)

    def each_on(self, xs: Floats, run_seeds: Sequence[int]) -> Floats:
        """One run at each point, on the seed in the same place. A failed one is all NaN."""
        points = zip(self.problem.space.decode(xs), run_seeds, strict=True)
        runs = self.runs([self.requests(point, [seed])[0] for point, seed in points])
        return np.vstack([by_seed([run], len(self.problem.objective.observed)) for run in runs])

    def table(self, xs: Floats) -> RunTable:
        """One run at each point, on the first seed."""
        return RunTable.of(self.problem.objective, xs, self.replicates(xs, self.seeds[:1]))

    def submit_draws(
        self, xs: Floats, stream: str, replications: int = 1, pairs_from: int | None = None
    ) -> Pending[tuple[RunTable, str | None]]:
        """A round for a sampler. It gives a row for each point, or why only the first have one.

        Every run has a seed that `stream` has not given before, so nothing is remembered or shared;
        but from `pairs_from` on, two points share their seeds. Undefined values are imputed.
        A point outside the box or the
        constraints is not run, and is NaN as a failure is.
        """
        space, job_seed = self.problem.space, self.problem.spec.seed
        fresh = seeds(job_seed, stream, len(xs) * replications, self._seeds_drawn[stream])
        self._seeds_drawn[stream] += len(fresh)
        own = np.reshape(fresh, (-1, replications)).tolist()
        if pairs_from is not None:
            own[pairs_from + 1 :: 2] = own[pairs_from:-1:2]
        allowed = np.flatnonzero(((xs >= 0) & (xs <= 1)).all(axis=1))
        allowed = allowed[space.feasible(xs[allowed])]
        points = zip(space.decode(xs[allowed]), allowed, strict=True)
        groups = [self.requests(point, own[at]) for point, at in points]
        if self.batch > 1:
            self.meter.expect([request for group in groups for request in group])

        def table() -> tuple[RunTable, str | None]:
            served, stop = self.simulate(groups)
            count = allowed[len(served)] if stop else len(xs)
            found = np.full((count, len(self.problem.objective.observed)), np.nan)
            worked = np.zeros(count, bool)
            for at, runs in zip(allowed, served, strict=False):
                if len(values := successful(runs)) == replications:
                    found[at], worked[at] = values.mean(axis=0), True
            table = RunTable(self.problem.objective, xs[:count], found)
            return self._donors.completed(table, worked) if self.problem.stochastic else table, stop

        return Pending(len(xs) * replications, table)

    def ahead(self) -> Ahead[Callable[["Evaluate"], object]]:
        """For tasks that change nothing but the `Evaluate` that they are given."""

        def on_a_copy(task: Callable[[Evaluate], object], simulate: Simulate) -> None:
            problem = replace(self.problem, objective=self.problem.objective.unrecorded())
            own = Evaluate(problem, self.meter, Leaderboard())
            own.seeds, own.simulate, own._runs_ahead = self.seeds, simulate, True
            task(own)

        def begin(task: Callable[[Evaluate], object]) -> Callable[[], None]:
            if self._runs_ahead:
                return lambda: None
            return self.meter.run_ahead(partial(on_a_copy, task))

        return Ahead(begin)

    def in_lockstep(
        self,
        tasks: Sequence[Callable[["Evaluate", Generator], T]],
        rng: Generator,
        share: int | None = None,
    ) -> list[T | None]:
        """Run searches side by side, each with its own generator and at most `share` runs.

        A task that lets a `Stop` through gives None.
        """

        def member(
            task: Callable[[Evaluate, Generator], T], own_rng: Generator, simulate: Simulate
        ) -> T:
            own = self.through(simulate)
            own.batch = -(-self.batch // len(tasks))
            return task(own, own_rng)

        pairs = zip(tasks, rng.spawn(len(tasks)), strict=True)
        return lockstep([partial(member, *pair) for pair in pairs], self.simulate, share)

    def all_in_lockstep(
        self, tasks: Sequence[Callable[["Evaluate", Generator], T]], rng: Generator
    ) -> list[T]:
        """Like `in_lockstep`, but a `Stop` in any of them is raised here once all have ended."""

        def catching(
            task: Callable[[Evaluate, Generator], T], own: Evaluate, own_rng: Generator
        ) -> tuple[T] | Stop:
            try:
                return (task(own, own_rng),)
            except Stop as stop:
                return stop

        ends = self.in_lockstep([partial(catching, task) for task in tasks], rng)
        for end in ends:
            if isinstance(end, Stop):
                raise end
        return [end[0] for end in ends if isinstance(end, tuple)]
