"""Local searches from several starts, until they agree.

Each start is the best of some random scouts, since a scout costs one run and a search many. A
search may end as soon as it is bound for a known minimum. The starts do not depend on where the
searches end, so idle slots can run the next searches ahead of their turn.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.problem import Problem


@dataclass(frozen=True)
class Tuning:
    same_loss: float = 1.005
    """Two searches agree if their losses are within this ratio, since each stops a little short."""
    near: float = 0.05
    """As a share of each range. So near a known minimum, and at about its loss, a search ends."""
    leeway_at_a_worse_minimum: float = 1.1
    """The ratio of losses that is near enough, if the known minimum is not the lowest."""
    searches_ahead: int = 2
    """That idle slots run beyond those whose turn it is, or else all that agreement needs."""


TUNING = Tuning()


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a search ended."""

    score: Score

    def __lt__(self, other: "Minimum") -> bool:
        return self.score < other.score

    def attracts(self, here: Score) -> bool:
        """Whether what the search learnt of its surroundings holds all the way to `here`."""
        return False


M = TypeVar("M", bound=Minimum)


@dataclass
class Minima(Generic[M]):
    negligible: float = 0
    """A sum of squares that counts as 0."""
    same_loss: float = field(default_factory=lambda: TUNING.same_loss)
    ends: list[M] = field(default_factory=list)
    """One for each search. A search that joined a known minimum repeats it."""

    @property
    def distinct(self) -> list[M]:
        """The lowest first."""
        return sorted(dict.fromkeys(self.ends))

    @property
    def scores(self) -> list[Score]:
        return [end.score for end in self.distinct]

    @property
    def least_squares(self) -> float:
        return min((end.score.squares for end in self.ends), default=math.inf)

    def is_lowest(self, score: Score) -> bool:
        return score.squares <= self.least_squares * self.same_loss + self.negligible

    def is_record(self, score: Score) -> bool:
        return score.squares * self.same_loss < self.least_squares

    def joined(self, here: Score) -> M | None:
        """The known minimum that a search at `here` is bound for."""
        for end in self.distinct:
            lowest = self.is_lowest(end.score)
            leeway = self.same_loss if lowest else TUNING.leeway_at_a_worse_minimum
            near = np.abs(end.score.x - here.x).max() < TUNING.near
            close = near and here.squares <= end.score.squares * leeway
            if end.score.squares <= here.squares and (close or end.attracts(here)):
                return end
        return None

    @property
    def agreeing(self) -> int:
        """The searches that ended at the lowest minimum."""
        best = min(self.ends)
        return sum(self.is_lowest(end.score) or best.attracts(end.score) for end in self.ends)

    @property
    def since_the_lowest(self) -> int:
        """The searches since one first found it."""
        found = (at for at, end in enumerate(self.ends, 1) if self.is_lowest(end.score))
        return len(self.ends) - next(found, 0)


Starts = Callable[[int, Evaluate, Generator], Floats | None]
"""From the number of a search, from 0, to its start. None if no point is left that works."""


def random_starts(problem: Problem, best_of: int = 1) -> Starts:
    """The job's own start, and then random points."""

    def start(number: int, evaluate: Evaluate, rng: Generator) -> Floats:
        if not number:
            return problem.start
        xs = problem.space.sample(best_of, rng)
        return min(evaluate(xs)).x if best_of > 1 else np.asarray(xs[0])

    return start


def _losses(xs: Floats, evaluate: Evaluate) -> Sequence[float]:
    return [score.loss for score in evaluate(xs)]


class ScoutedStarts:
    """Each is the best scout that no earlier search has started from.

    Before search n, `scouts(n)` more points are drawn. The job's own start is the first scout. With
    a `choice` above 1, a start is the farthest from the earlier ones among so many of the best.
    `losses` is given every scout so far, and must not run one twice.
    """

    def __init__(
        self,
        problem: Problem,
        rng: Generator,
        scouts: Callable[[int], int],
        choice: int = 1,
        losses: Callable[[Floats, Evaluate], Sequence[float]] = _losses,
    ):
        self._problem, self._counts, self._choice, self._losses = problem, scouts, choice, losses
        self._entropy = int(rng.integers(2**63))
        self._drawn: dict[int, Floats] = {}

    def scouts(self, number: int) -> Floats:
        if number not in self._drawn:
            space, rng = self._problem.space, np.random.default_rng([self._entropy, number])
            count = self._counts(number)
            xs = space.sample(count, rng) if count else np.empty((0, space.size))
            self._drawn[number] = xs if number else np.vstack([self._problem.start, xs])
        return self._drawn[number]

    def __call__(self, number: int, evaluate: Evaluate, _: Generator) -> Floats | None:
        blocks = [self.scouts(at) for at in range(number + 1)]
        xs = np.vstack(blocks)
        losses, taken, start = np.array(self._losses(xs, evaluate)), list[int](), None
        for known in np.cumsum([len(block) for block in blocks]).tolist():
            order = np.argsort(losses[:known], kind="stable")
            best = order[np.isfinite(losses[order]) & ~np.isin(order, taken)][: self._choice]
            if not len(best):
                start = None
                continue
            apart = np.linalg.norm(xs[best, None] - xs[taken], axis=2).min(axis=1, initial=np.inf)
            taken.append(int(best[np.argmax(apart)]))
            start = xs[taken[-1]]
        return self._problem.start if start is None and not number else start


@dataclass(frozen=True)
class Rule:
    """When to start no further search."""

    most: float = math.inf
    """Searches in all."""
    most_if_suspect: float = 0
    patience: float = math.inf
    """Searches without a new lowest minimum."""
    agreeing: int | None = None
    """Searches that must end at the lowest minimum. With None, agreement ends nothing."""
    among_minima: int = 0
    """Searches in all, if any ended elsewhere: the lowest then takes more to be trusted."""
    is_conclusive: Callable[[], bool] = lambda: False
    """Whether the best fit is so good that a lower minimum would mean nothing."""
    is_suspect: Callable[[], bool] = lambda: False
    """Whether it is so poor that most starts may lead to it, and agreement proves little."""

    def agreed(self, minima: Minima[M]) -> bool:
        if self.agreeing is None or not (count := len(minima.ends)):
            return False
        if self.is_conclusive():
            return True
        agreeing = minima.agreeing
        return agreeing >= self.agreeing and (agreeing == count or count >= self.among_minima)

    def is_patience_spent(self, minima: Minima[M]) -> bool:
        return self.patience < math.inf and minima.since_the_lowest >= self.patience

    def wanted(self, minima: Minima[M], begun: int) -> float:
        """The most searches that may still begin."""
        suspect = bool(minima.ends) and self.is_suspect()
        if self.is_patience_spent(minima) or (self.agreed(minima) and not suspect):
            return 0
        return max(self.most, self.most_if_suspect if suspect else 0) - begun


@dataclass
class Multistart(Generic[M]):
    starts: Starts
    search: Callable[[Floats, Evaluate, Generator], M | None]
    """None, for a search whose end is not to count."""
    rule: Rule
    minima: Minima[M] = field(default_factory=Minima)
    side_by_side: int = 1
    runs_ahead: bool = False
    """Only for a search that changes nothing but the `Evaluate` that it is given."""
    before_a_wave: Callable[[], object] = lambda: None
    after_a_search: Callable[[], object] = lambda: None
    begun: int = 0

    def run(self, evaluate: Evaluate, rng: Generator) -> None:
        """Raises `Stop` if the budget ends. The `minima` then hold those that were found."""
        entropy = int(rng.integers(2**63))

        def search(number: int, own: Evaluate) -> M | None:
            own_rng = np.random.default_rng([entropy, number])
            start = self.starts(number, own, own_rng)
            return None if start is None else self.search(start, own, own_rng)

        def in_its_turn(number: int, own: Evaluate, _: Generator) -> None:
            """Those beside it learn of its end at once, and need not go all the way there."""
            if end := search(number, own):
                self.minima.ends.append(end)
                self.after_a_search()

        with evaluate.ahead() as ahead:
            while (
                count := int(min(self.rule.wanted(self.minima, self.begun), self.side_by_side))
            ) > 0:
                self.before_a_wave()
                wave = range(self.begun, self.begun + count)
                if self.runs_ahead:
                    last = max(wave.stop + TUNING.searches_ahead, self.rule.among_minima)
                    likely = range(wave.start + (count == 1), last)
                    ahead.follow({number: partial(search, number) for number in likely})
                if count == 1:
                    in_its_turn(wave.start, evaluate, rng)
                else:
                    evaluate.all_in_lockstep([partial(in_its_turn, n) for n in wave], rng)
                self.begun = wave.stop


def restarts_of(problem: Problem, given: int | None) -> Rule:
    """So many restarts. If none are given, they go on while a given budget lasts."""
    if given is not None:
        return Rule(most=1 + given)
    budget = problem.spec.budget
    return Rule(most=1 if budget.runs is None and budget.time is None else math.inf)
