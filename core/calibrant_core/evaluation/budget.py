"""Charges runs to the job's budget. Only distinct runs cost, whether cached or not."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import accumulate, chain

from calibrant_core.evaluation.gaps import Gaps
from calibrant_core.runs import (
    Backend,
    Batch,
    Failure,
    Group,
    Request,
    Run,
    Served,
    Simulate,
    Width,
)
from calibrant_core.spec.job import Budget

_DIGEST_BYTES = 16

BUDGET_STOPS = ("budget_runs", "budget_time")


class Stop(Exception):
    """The search must end here. A method may catch this to finish its details."""

    def __init__(self, reason: str):
        super().__init__(reason)
        self.reason = reason


class BudgetMeter:
    def __init__(self, backend: Backend, budget: Budget, spent: int = 0):
        self._backend = backend
        self._spent_before = spent
        self._numbers: dict[bytes, int] = {}
        self._whole = budget.runs or math.inf
        self._limits: dict[object, Callable[[float], float]] = {}
        """Each lowers what those before it leave. Tasks in lockstep end theirs in any order."""
        self._ahead = 0 if budget.runs else math.inf
        self._expected: set[bytes] = set()
        self._time = budget.time
        self._deadline: float | None = None
        self._repeatable = True
        self.first_failure: tuple[Request, Failure] | None = None
        self.failed: set[int] = set()
        self.gaps = Gaps()
        self.latest_success: Request | None = None
        self.latest_verified: tuple[Request, Run] | None = None

    def has_served(self, request: Request) -> bool:
        return request.identity in self._numbers

    @property
    def used(self) -> int:
        return self._spent_before + len(self._numbers)

    @property
    def left(self) -> float:
        most = self._whole
        for limit in self._limits.values():
            most = limit(most)
        return max(most - self.used, 0)

    @contextmanager
    def _limited(self, limit: Callable[[float], float]) -> Iterator[None]:
        self._limits[key := object()] = limit
        try:
            yield
        finally:
            del self._limits[key]

    def keeping(self, runs: int) -> AbstractContextManager[None]:
        """Keep runs for what follows the block."""
        return self._limited(lambda most: most - runs)

    def at_most(self, runs: float) -> AbstractContextManager[None]:
        """Allow the block no more new runs than these."""
        return self._limited(partial(min, self.used + runs))

    @contextmanager
    def holding_back(self, runs: int, time_share: float = 0) -> Iterator[None]:
        """Keep part of the budget for what follows the block. Time runs out only within one."""
        before = self._deadline
        self._deadline = None if self._time is None else self._time * (1 - time_share)
        try:
            with self.keeping(runs):
                yield
        finally:
            self._deadline = before
            self.depends_on_the_budget()

    def depends_on_the_budget(self) -> None:
        """Of what is asked from here on. A resume may raise it, and then rightly asks otherwise."""
        self._repeatable = False

    def __call__(self, groups: Sequence[Group]) -> Served:
        digest = None
        if self._repeatable:
            identities = (request.identity for request in chain.from_iterable(groups))
            digest = hashlib.sha256(b"".join(identities)).digest()[:_DIGEST_BYTES]
        before = self.used
        afforded = self._charge(groups)
        requests = list(chain.from_iterable(afforded))
        numbers = [self._numbers[request.identity] for request in requests]
        runs = self._backend.run(Batch(requests, numbers, digest, self._deadline))
        stop = "budget_runs" if len(afforded) < len(groups) else None
        if len(runs) < len(requests):
            stop = "budget_time"
            for _ in range(self.used - max([before, *numbers[: len(runs)]])):
                self._numbers.popitem()
        self._repeatable &= stop is None
        for request, number, run in zip(requests, numbers, runs, strict=False):
            if run.failure:
                self.failed.add(number)
                self.first_failure = self.first_failure or (request, run.failure)
            else:
                self.latest_success = request
                self.latest_verified = (request, run) if request.verify else self.latest_verified
        self.gaps.note(requests, runs)
        ends = zip(afforded, accumulate(map(len, afforded)), strict=True)
        return Served([runs[end - len(g) : end] for g, end in ends if end <= len(runs)], stop)

    def expect(self, requests: Sequence[Request]) -> None:
        """Begin as many as the budget covers. They are charged when they are asked for."""
        self._expected = {each for each in self._expected if each not in self._numbers}
        new = {r.identity: r for r in requests if r.identity not in self._numbers}
        room = int(max(min(self.left - len(self._expected), len(new)), 0))
        begun = [r for identity, r in new.items() if identity not in self._expected][:room]
        self._expected.update(request.identity for request in begun)
        self._backend.expect(begun)

    def keep_for_runs_ahead(self, runs: int) -> None:
        """On any number of slots, since the answer must not depend on whether they are made."""
        self._whole, self._ahead = self._whole - runs, self._ahead + runs

    def run_ahead(self, task: Callable[[Simulate], object]) -> Callable[[], None]:
        """As the backend's. The task's runs are charged only if the job asks for them itself."""
        return self._backend.run_ahead(task, self._ahead)

    def planned(self, width: Width) -> None:
        self._backend.planned(width)

    def progressed(self, stage: str) -> None:
        self._backend.progressed(stage)

    def check_repeats(self, request: Request, run: Run, times: int = 1) -> None:
        self._backend.check_repeats(request, run, times)

    def _charge(self, groups: Sequence[Group]) -> Sequence[Group]:
        for at, group in enumerate(groups):
            new = {r.identity: None for r in group if r.identity not in self._numbers}
            if len(new) > self.left:
                return groups[:at]
            for identity in new:
                self._numbers[identity] = self.used + 1
        return groups
