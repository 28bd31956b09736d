"""Rounds of runs that overlap, so that slots do not wait for each round's slowest run.

A round is drawn before the results of the last few are used. How many those are depends on the job
alone, and never on which runs have finished.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Tuning:
    runs_a_slot: float = 2.2
    """Begun beyond the round that is awaited. With run times that vary by a factor of 1.6 either
    way, this keeps the slots about nine tenths busy."""


TUNING = Tuning()


def lag_for(batch: int, most: float = math.inf, runs_a_slot: float | None = None) -> int:
    """In runs. One slot never waits for another."""
    return int(max(min((runs_a_slot or TUNING.runs_a_slot) * batch, most), 0)) if batch > 1 else 0


@dataclass(frozen=True)
class Pending(Generic[T]):
    """A round that has been submitted. Its runs are charged when it is waited for."""

    runs: int
    wait: Callable[[], T]

    def then(self, use: Callable[[T], U]) -> "Pending[U]":
        return Pending(self.runs, lambda: use(self.wait()))


class Pipeline(Generic[T]):
    """Gives back its rounds in order, each once `lag` later runs are under way."""

    def __init__(self, lag: int = 0):
        self.lag = lag
        self._rounds: deque[Pending[T]] = deque()

    def __len__(self) -> int:
        return len(self._rounds)

    @property
    def runs(self) -> int:
        return sum(each.runs for each in self._rounds)

    @property
    def is_full(self) -> bool:
        return bool(self._rounds) and self.runs - self._rounds[0].runs >= self.lag

    def add(self, pending: Pending[T]) -> None:
        self._rounds.append(pending)

    def take(self) -> T:
        return self._rounds.popleft().wait()

    def due(self) -> Iterator[T]:
        while self.is_full:
            yield self.take()

    def rest(self) -> Iterator[T]:
        while self._rounds:
            yield self.take()
