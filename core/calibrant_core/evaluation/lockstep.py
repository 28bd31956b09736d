"""Independent searches side by side, in rounds, so that timing cannot reach them.

Each task has a thread, but only one moves at a time. A round lets every task, in order, go on
to its next request, and then sends all the requests as one batch.
"""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Generic, TypeVar

from calibrant_core.evaluation.budget import Stop
from calibrant_core.runs import Group, Served, Simulate

T = TypeVar("T")


class _Abandoned(BaseException):
    """Unwinds a task when the job as a whole has ended."""


class Coroutine(Generic[T]):
    """A task that pauses at each request, which is then `asked`."""

    def __init__(self, task: Callable[[Simulate], T], share: int | None = None):
        self.result: T | None = None
        self.asked: Sequence[Group] | None = None
        self._share = share
        self._seen: set[bytes] = set()
        self._error: BaseException | None = None
        self._answers: SimpleQueue[Served | None] = SimpleQueue()
        self._paused = threading.Semaphore(0)
        self._thread = threading.Thread(target=self._live, args=(task,), daemon=True)

    def _live(self, task: Callable[[Simulate], T]) -> None:
        try:
            self.result = task(self._ask)
        except (Stop, _Abandoned):
            pass
        except BaseException as error:
            self._error = error
        self.asked = None
        self._paused.release()

    def _ask(self, groups: Sequence[Group]) -> Served:
        self.asked = asked = self._within_share(groups)
        self._paused.release()
        served = self._answers.get()
        if served is None:
            raise _Abandoned
        return Served(served.groups, served.stop or ("share" if len(asked) < len(groups) else None))

    def _within_share(self, groups: Sequence[Group]) -> Sequence[Group]:
        if self._share is not None:
            for at, group in enumerate(groups):
                new = {request.identity for request in group} - self._seen
                if len(self._seen) + len(new) > self._share:
                    return groups[:at]
                self._seen |= new
        return groups

    def advance(self, served: Served | None = None) -> None:
        if served is None:
            self._thread.start()
        else:
            self._answers.put(served)
        self._paused.acquire()
        if self._error:
            raise self._error

    def abandon(self) -> None:
        """It has unwound when this returns, so that its clean-up races with nothing."""
        self._answers.put(None)
        if self._thread.is_alive():
            self._thread.join()


def lockstep(
    tasks: Sequence[Callable[[Simulate], T]], simulate: Simulate, share: int | None = None
) -> list[T | None]:
    """Each task's result, or None for one that a `Stop` ended. `share` caps each one's runs."""
    running = [Coroutine(task, share) for task in tasks]
    try:
        for each in running:
            each.advance()
        while waiting := [(s, s.asked) for s in running if s.asked is not None]:
            served, stop = simulate([group for _, asked in waiting for group in asked])
            for each, asked in waiting:
                own, served = served[: len(asked)], served[len(asked) :]
                each.advance(Served(own, stop if len(own) < len(asked) else None))
    finally:
        for each in running:
            each.abandon()
    return [each.result for each in running]
