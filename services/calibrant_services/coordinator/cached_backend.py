"""Answers a method's batches: from the cache where it can, and from the pool where it must."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from calibrant_core.errors import InputError
from calibrant_core.evaluation.repeatability import disagreements, unseeded_warning
from calibrant_core.formats.run_outputs import is_first_form
from calibrant_core.problem import Problem
from calibrant_core.runs import Batch, FailureKind, Request, Run, Simulate, Width, read_run
from calibrant_core.targets.first_form import lost_something
from calibrant_services.coordinator.cache_audit import CacheAudit, Wanted
from calibrant_services.coordinator.consistency import Consistency
from calibrant_services.coordinator.journal import Fit, Journal
from calibrant_services.coordinator.repeats import Made
from calibrant_services.coordinator.runs_ahead import RunsAhead
from calibrant_services.scheduler.executor import Execution
from calibrant_services.store import Store
from calibrant_services.store.caches import Cache
from calibrant_services.store.runs import StoredRun
from calibrant_workers.messages import ChunkUpdate, Result

_TRIES_OF_A_STORED_RUN = 2
"""One chance failure must not cost the whole cache."""


class StaleCacheError(Exception):
    """A stored run gave other outputs when it was executed again."""


class MisreadCacheError(StaleCacheError):
    """It was stored in the first form of outputs, which did not keep what the model returns."""


class CachedBackend:
    def __init__(
        self, store: Store, journal: Journal, execution: Execution, cache: Cache, problem: Problem
    ):
        self._problems = problem.by_model
        self.cache = cache
        self.highest_number = 0
        self._store = store
        self._journal = journal
        self._execution = execution
        self._prefixes = execution.key_prefixes(cache.id)
        self._may_run_ahead = problem.spec.run_ahead
        self._ahead = RunsAhead(journal, execution, cache.id, lambda r: self._wanted(0, r).key)
        self._audit = CacheAudit(problem)
        self.consistency = Consistency(execution, problem, self._heard_of_a_check, self._unseeded)
        self._seed_checked: set[str] = set()

    def close(self) -> None:
        self.consistency.close()
        self._ahead.close()

    def expect(self, requests: Sequence[Request]) -> None:
        self._ahead.expect(requests)

    def run_ahead(
        self, task: Callable[[Simulate], object], most_unused: float
    ) -> Callable[[], None]:
        return (
            self._ahead.add(task, most_unused)
            if self._may_run_ahead and most_unused
            else lambda: None
        )

    def planned(self, width: Width) -> None:
        self._journal.remember(width=list(width))

    def progressed(self, stage: str) -> None:
        self._execution.check_halt()
        if stage != self._journal.state.get("stage"):
            self._journal.remember(stage=stage)
        self._ahead.collect(self._heard)
        self._journal.flush_if_due()

    def improved(
        self, best: Mapping[str, Any], history: Sequence[Mapping[str, Any]], fit: Fit
    ) -> None:
        self._journal.improved(best, history, fit)

    def check_repeats(self, request: Request, run: Run, times: int) -> None:
        """Once for each model, unless a stored run has just been repeated."""
        if request.model in self._seed_checked or self._journal.has_verified(request.model):
            return
        self._seed_checked.add(request.model)
        if stored := next(self._journal.stored([self._wanted(0, request).key])):
            self.consistency.check_seed(Made(request, run, str(stored.worker)), times)

    def _unseeded(self, model: str) -> None:
        self._journal.warn(unseeded_warning(self._problems[model], self.cache.versions))

    def finish(self) -> None:
        """Nothing is reported until the stored runs are shown to be current, and all to agree."""
        self._ahead.expect_no_more()
        self.consistency.conclude()
        self._verify(self._audit.chosen())
        for _ in self._results([], in_the_background=self.consistency.under_way):
            pass

    def _wanted(self, number: int, request: Request) -> Wanted:
        key = hashlib.sha256(self._prefixes[request.model] + request.identity).digest()
        return Wanted(number, key, request)

    def run(self, batch: Batch) -> list[Run]:
        self._execution.check_halt()
        self._journal.next_batch(batch.digest)
        wanted = list(map(self._wanted, batch.numbers, batch.requests))
        runs: list[Run | None] = [None] * len(wanted)
        self._ahead.collect(self._heard)
        places = list(range(len(wanted)))
        while places:
            places = self._serve(wanted, places, runs, batch.deadline or math.inf)
        self._journal.flush_if_due()
        served = []
        for number, run in zip(batch.numbers, runs, strict=True):
            if run is None:
                break
            served.append(run)
            self.highest_number = max(self.highest_number, number)
        return served

    def _serve(
        self, wanted: list[Wanted], places: list[int], runs: list[Run | None], deadline: float
    ) -> list[int]:
        """Gives the places whose runs were under way already, and have not been recalled."""
        missing = self._recall_each(wanted, places, runs)
        begun = {key: missing.pop(key) for key in self._execution.background.promote(missing)}
        pruned = [
            key for key, at in missing.items() if self._journal.has(wanted[at[0]].number, key)
        ]
        if pruned:  # their time was charged when they first ran
            with self._journal.off_the_clock():
                self._execute(wanted, {key: missing.pop(key) for key in pruned}, runs, math.inf, {})
        self._execute(wanted, missing, runs, deadline, begun)
        late = self._journal.seconds >= deadline
        background = self._execution.background
        waiting = (at for key in begun if not (late and key in background) for at in begun[key])
        return sorted(at for at in waiting if runs[at] is None)

    def _recall_each(
        self, wanted: list[Wanted], places: list[int], runs: list[Run | None]
    ) -> dict[bytes, list[int]]:
        """Gives the places of those that are missing, by key."""
        missing: dict[bytes, list[int]] = {}
        found = self._journal.stored([wanted[at].key for at in places])
        for at, stored in zip(places, found, strict=True):
            runs[at] = self._recall(wanted[at], stored)
            if runs[at] is None:
                missing.setdefault(wanted[at].key, []).append(at)
        return missing

    def _recall(self, wanted: Wanted, stored: StoredRun | None) -> Run | None:
        number, key, request = wanted
        if (result := self._ahead.claim(key)) and (result.failure or stored):
            run = self._execution.run_of(
                request, result._replace(outputs=stored.outputs if stored else b"")
            )
            self._place_executed(wanted, run, result)
            return run
        journal = self._journal
        if failure := journal.failures.get(key):
            run, stored = Run(failure=failure), StoredRun(self.cache.id, 0, b"")
        elif stored is None:
            return None
        else:
            run = read_run(request, stored.outputs)
        if not journal.has(number, key):
            cached = not self._execution.inherits(key)
            journal.place(number, key, request, run, stored.seconds, cached, stored.worker)
        if failure:
            return run
        old = is_first_form(stored.outputs)
        if journal.is_fresh(number, key) and not old:
            if number > self.highest_number:  # it is from before this attempt
                self.consistency.saw(Made(request, run, str(stored.worker)), warm=True)
            return run
        # The first is checked at once, so that a wholly stale cache wastes no new run.
        checks = [request.model, f"{request.model}, first form"] if old else [request.model]
        if at_once := not all(map(journal.has_verified, checks)):
            self._verify([wanted], checks)
        self._audit.served(wanted, executed=at_once, failed=bool(run.failure))
        return None if old and run.failure else run  # perhaps only for what that form lost

    def _place_executed(self, wanted: Wanted, run: Run, result: Result) -> None:
        self._journal.place(*wanted, run, result.seconds, False, result.worker)
        self.consistency.saw(Made(wanted.request, run, str(result.worker)), result.warm)

    def _verify(self, wanted: list[Wanted], checks: Sequence[str] = ()) -> None:
        """Execute stored runs. Raises `StaleCacheError` unless each gives what is stored."""
        numbers = [each.number for each in wanted]
        for _ in range(_TRIES_OF_A_STORED_RUN):
            results = (result for results in self._results(wanted) for result in results)
            wanted = [
                wanted[r.position] for r in results if not self._agrees(wanted[r.position], r)
            ]
            if not wanted:
                return self._journal.verified(numbers, checks)
        raise StaleCacheError

    def _agrees(self, wanted: Wanted, result: Result) -> bool:
        """False if the run has failed, which may have been by chance."""
        request, stored = wanted.request, next(self._journal.stored([wanted.key]))
        run = self._execution.run_of(request, result)
        if run.failure and run.failure.kind == FailureKind.LOAD:
            raise InputError(f"{run.failure.message}\n\n{run.failure.detail}".strip())
        if stored is None or result.failure:
            return False
        targets = self._problems[request.model].objective.targets
        if is_first_form(stored.outputs) and lost_something(
            stored.outputs, result.outputs, targets
        ):
            raise MisreadCacheError
        if disagreements(read_run(request, stored.outputs), run):
            raise StaleCacheError
        self._journal.place(*wanted, run, result.seconds, False, result.worker)
        return True

    def _execute(
        self,
        wanted: list[Wanted],
        missing: dict[bytes, list[int]],
        runs: list[Run | None],
        deadline: float,
        begun: Mapping[bytes, list[int]],
    ) -> None:
        """And wait for the runs that were `begun` ahead."""
        if not (missing or begun) or self._journal.seconds >= deadline:
            return
        places, open_keys, awaited = list(missing.values()), set(missing), list(begun)

        def in_the_background() -> bool:
            while awaited and awaited[-1] not in self._execution.background:
                awaited.pop()
            return bool(awaited)

        def meanwhile() -> None:
            come = self._ahead.collect(self._heard)
            # At once, so that the status shows them, and a stop finds them in the journal.
            self._recall_each(wanted, [at for key in come for at in begun.get(key, ())], runs)
            if (open_keys or in_the_background()) and self._journal.seconds < deadline:
                self._ahead.advance(open_keys.__contains__)

        firsts = [wanted[same[0]] for same in places]
        for results in self._results(firsts, deadline, in_the_background, meanwhile):
            for result in results:
                first, *repeats = places[result.position]
                _, key, request = wanted[first]
                open_keys.discard(key)
                runs[first] = run = self._execution.run_of(request, result)
                if run.failure is None:
                    self._journal.keep_outputs(key, self.cache.id, result)
                self._place_executed(wanted[first], run, result)
                for at in repeats:
                    runs[at] = run if run.failure else read_run(wanted[at].request, result.outputs)

    def _results(
        self,
        wanted: list[Wanted],
        deadline: float = math.inf,
        in_the_background: Callable[[], bool] = lambda: False,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> Iterator[list[Result]]:
        journal, execution = self._journal, self._execution
        requests, keys = [each.request for each in wanted], [each.key for each in wanted]
        for reports in execution.reports(
            requests, keys, lambda: journal.seconds >= deadline, in_the_background
        ):
            for report in reports:
                self._heard(report)
                yield report.results
                journal.acknowledge_later(report.receipt)
            self.consistency.collect()
            meanwhile()
            journal.slots = execution.slots
            journal.flush_if_due(execution.note)

    def _heard(self, report: ChunkUpdate) -> None:
        self.consistency.learn(report, of_a_check=False)
        if not report.dependencies.items() <= self.cache.dependencies.items():
            caches = self._store.caches
            self.cache = caches.learn(self.cache.id, report.dependencies, report.versions)

    def _heard_of_a_check(self, report: ChunkUpdate, in_its_own_process: bool) -> None:
        if in_its_own_process:
            self.consistency.learn(report, of_a_check=True)
        else:
            self._heard(report)
        self._journal.acknowledge_later(report.receipt)
