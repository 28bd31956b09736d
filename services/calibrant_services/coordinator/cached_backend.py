"""Answers a method's batches: from the cache where it can, and from the pool where it must."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from calibrant_core.diagnostics import Code
from calibrant_core.errors import InputError
from calibrant_core.evaluation.repeatability import unseeded_warning
from calibrant_core.evaluation.trial import differ
from calibrant_core.formats.run_outputs import is_first_form
from calibrant_core.problem import Problem
from calibrant_core.runs import Batch, FailureKind, Request, Run, Simulate, Width, read_run
from calibrant_core.targets.first_form import lost_something
from calibrant_services.coordinator.cache_validation import dependency_names
from calibrant_services.coordinator.journal import Fit, Journal
from calibrant_services.coordinator.repeat_checks import RepeatChecks
from calibrant_services.coordinator.runs_ahead import RunsAhead
from calibrant_services.scheduler.executor import Execution
from calibrant_services.store import Store
from calibrant_services.store.caches import Cache
from calibrant_services.store.runs import StoredRun
from calibrant_workers.messages import ChunkUpdate, Result

_SAYS_NOTHING = (FailureKind.TIMEOUT, FailureKind.LOST)


class StaleCacheError(Exception):
    """A stored run gave other outputs when it was executed again."""


class MisreadCacheError(StaleCacheError):
    """It was stored in the first form of outputs, which did not keep what the model returns."""


class _Wanted(NamedTuple):
    number: int
    key: bytes
    request: Request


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
        self._repeats = RepeatChecks(journal, execution, self._learn_dependencies, self._unseeded)

    def close(self) -> None:
        self._repeats.close()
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
        self._ahead.collect(self._learn_dependencies)
        self._journal.flush_if_due()

    def improved(
        self, best: Mapping[str, Any], history: Sequence[Mapping[str, Any]], fit: Fit
    ) -> None:
        self._journal.improved(best, history, fit)

    def check_repeats(self, request: Request, run: Run, times: int) -> None:
        self._repeats.begin(self._wanted(0, request).key, request, run, times)

    def _unseeded(self, model: str) -> None:
        self._journal.warn(unseeded_warning(self._problems[model], self.cache.versions))

    def finish(self) -> None:
        """Wait for the checks that the method did not."""
        if self._repeats.under_way():
            for _ in self._results([], in_the_background=self._repeats.under_way):
                pass

    def _wanted(self, number: int, request: Request) -> _Wanted:
        key = hashlib.sha256(self._prefixes[request.model] + request.identity).digest()
        return _Wanted(number, key, request)

    def run(self, batch: Batch) -> list[Run]:
        self._execution.check_halt()
        self._journal.next_batch(batch.digest)
        wanted = list(map(self._wanted, batch.numbers, batch.requests))
        runs: list[Run | None] = [None] * len(wanted)
        self._ahead.collect(self._learn_dependencies)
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
        self, wanted: list[_Wanted], places: list[int], runs: list[Run | None], deadline: float
    ) -> list[int]:
        """Gives the places whose runs were under way already, and can now be recalled."""
        missing: dict[bytes, list[int]] = {}
        found = self._journal.stored([wanted[at].key for at in places])
        for at, stored in zip(places, found, strict=True):
            runs[at] = self._recall(wanted[at], stored)
            if runs[at] is None:
                missing.setdefault(wanted[at].key, []).append(at)
        begun = {key: missing.pop(key) for key in self._execution.background.promote(missing)}
        pruned = [
            key for key, at in missing.items() if self._journal.has(wanted[at[0]].number, key)
        ]
        if pruned:  # their time was charged when they first ran
            with self._journal.off_the_clock():
                self._execute(wanted, {key: missing.pop(key) for key in pruned}, runs, math.inf)
        self._execute(wanted, missing, runs, deadline, list(begun))
        late = self._journal.seconds >= deadline
        background = self._execution.background
        return sorted(
            at for key, own in begun.items() for at in own if not (late and key in background)
        )

    def _recall(self, wanted: _Wanted, stored: StoredRun | None) -> Run | None:
        number, key, request = wanted
        if (result := self._ahead.claim(key)) and (result.failure or stored):
            run = self._execution.run_of(
                request, result._replace(outputs=stored.outputs if stored else b"")
            )
            self._journal.place(number, key, request, run, result.seconds, cached=False)
            return run
        if failure := self._journal.failures.get(key):
            run, seconds = Run(failure=failure), 0.0
        elif stored is None:
            return None
        else:
            run, seconds = read_run(request, stored.outputs), stored.seconds
            old = is_first_form(stored.outputs)
            checks = [request.model, *[f"{request.model}, first form"] * old]
            doubted = request.verify or not self._journal.has_verified(request.model)
            if (doubted and not self._journal.is_fresh(number, key)) or (
                old and not self._journal.has_verified(checks[-1])
            ):
                self._verify(wanted, run, stored)
                self._journal.verified(number, checks)
                self._journal.place(number, key, request, run, seconds, cached=False)
            if old and run.failure:  # perhaps only for what that form could not hold
                return None
        if not self._journal.has(number, key):
            inherited = self._execution.inherits(key)
            self._journal.place(number, key, request, run, seconds, cached=not inherited)
        return run

    def _verify(self, wanted: _Wanted, recalled: Run, stored: StoredRun) -> None:
        """Execute a stored run, since a model can change in ways that no fingerprint shows."""
        request = wanted.request
        for _ in range(2):  # one chance failure must not cost the whole cache
            run, result = self._executed(wanted)
            if run.failure is None or run.failure == recalled.failure:
                break
        if run.failure and run.failure.kind == FailureKind.LOAD:
            raise InputError(f"{run.failure.message}\n\n{run.failure.detail}".strip())
        if run.failure and run.failure.kind in _SAYS_NOTHING:
            return
        targets = self._problems[request.model].objective.targets
        old = is_first_form(stored.outputs) and result.outputs
        if old and lost_something(stored.outputs, result.outputs, targets):
            raise MisreadCacheError
        if differ(run, recalled):
            raise StaleCacheError

    def _executed(self, wanted: _Wanted) -> tuple[Run, Result]:
        (result,) = (each for results in self._results([wanted]) for each in results)
        return self._execution.run_of(wanted.request, result), result

    def _execute(
        self,
        wanted: list[_Wanted],
        missing: dict[bytes, list[int]],
        runs: list[Run | None],
        deadline: float,
        begun: Sequence[bytes] = (),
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
            self._ahead.collect(self._learn_dependencies)
            if (open_keys or in_the_background()) and self._journal.seconds < deadline:
                self._ahead.advance(open_keys.__contains__)

        firsts = [wanted[same[0]] for same in places]
        for results in self._results(firsts, deadline, in_the_background, meanwhile):
            for result in results:
                first, *repeats = places[result.position]
                number, key, request = wanted[first]
                open_keys.discard(key)
                runs[first] = run = self._execution.run_of(request, result)
                if run.failure is None:
                    stored = StoredRun(self.cache.id, float(result.seconds), result.outputs)
                    self._journal.keep_outputs(key, stored)
                self._journal.place(number, key, request, run, result.seconds, cached=False)
                for at in repeats:
                    runs[at] = run if run.failure else read_run(wanted[at].request, result.outputs)

    def _results(
        self,
        wanted: list[_Wanted],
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
                self._learn_dependencies(report)
                yield report.results
                journal.acknowledge_later(report.receipt)
            self._repeats.collect()
            meanwhile()
            journal.slots = execution.slots
            journal.flush_if_due(execution.note)

    def _learn_dependencies(self, report: ChunkUpdate) -> None:
        if report.dependencies.items() <= self.cache.dependencies.items():
            return
        self.cache = self._store.caches.learn(self.cache.id, report.dependencies, report.versions)
        known = self.cache.dependencies
        if changed := [name for name, state in report.dependencies.items() if known[name] != state]:
            self._journal.warn(
                Code.STALE_CACHE.says(
                    f"The model loads {dependency_names(changed)}, which changed during the job or "
                    "differs between workers. The result may mix two models: run the job again."
                )
            )
