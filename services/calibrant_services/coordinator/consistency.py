"""Makes sure that all of a job's runs are of one model: on every worker, and from first to last.

A few runs are made again. If one comes out otherwise, repeats in new processes find the cause:

- If they differ from each other, the model ignores its seed. Its runs are valid, and the job goes
  on.
- If they agree, but not with a run that follows another in its process, the model keeps state.
- Otherwise the workers have different programs, or the model has changed.
"""

import json
import math
from collections import deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from itertools import combinations

from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.repeatability import disagreements
from calibrant_core.evaluation.trial import describe_request
from calibrant_core.parameters.dimensions import Real
from calibrant_core.problem import Problem
from calibrant_core.runs import Request
from calibrant_services.coordinator.repeats import Check, Errand, Made, Repeats
from calibrant_services.coordinator.sites import Groups, Sites, dependency_names
from calibrant_services.scheduler.executor import Execution
from calibrant_workers.messages import ChunkUpdate

_FIRST_CHECK, _CHECK_GROWTH = 20, 4
"""A long job is also checked after this many runs, and whenever they have grown by this factor.
So a fault costs at most three quarters of the runs so far, and the checks a few in a hundred."""
_SHARE_FOR_SCENARIOS, _RUNS_A_SCENARIO = 0.05, 4
"""Sites are compared in each further scenario only while all repeats stay within this share of the
job's runs, beside these few for each scenario."""
_AGREEING_VALUES = 12
"""A random model repeats a small count by chance. So many agreements are taken for no chance."""
_MOST_PAIRS = 10
"""Of runs in new processes, where some of them fail."""
_RECENT_RUNS = 8
"""Those before a change in a file are the likeliest to show it."""


class InconsistentModelError(JobFailedError):
    """The job's runs are not all of one model, so none of them can be used."""


@dataclass(eq=False)
class _Kind:
    """The runs of one model in one scenario."""

    first: Made
    leads: bool
    """It is its model's first kind."""
    early: Made | None = None
    """The first that is away from `first`. A start such as 0 may hide a difference."""
    count: int = 0
    witnesses: dict[str, Made] = field(default_factory=dict)
    """A run of each worker, which is away from `first` for those that are `ready`."""
    ready: set[str] = field(default_factory=set)
    groups: Groups = field(default_factory=Groups)
    compared: list[str] = field(default_factory=list)
    """The workers whose comparison is under way."""


class Consistency:
    def __init__(
        self,
        execution: Execution,
        problem: Problem,
        heard: Callable[[ChunkUpdate, bool], None],
        found_unseeded: Callable[[str], None],
    ):
        """`heard` is as for `Repeats`. `found_unseeded` gets a model's name."""
        self.unseeded: set[str] = set()
        self._problems, self._found_unseeded = problem.by_model, found_unseeded
        self._repeats, self._sites = Repeats(execution, heard), Sites()
        self.collect, self.under_way = self._repeats.collect, self._repeats.under_way
        self.close = self._repeats.close
        self._kinds: dict[tuple[str, str], _Kind] = {}
        self._latest_warm: dict[str, Made] = {}
        self._recent: deque[Made] = deque(maxlen=_RECENT_RUNS)
        self._runs, self._next_check = 0, _FIRST_CHECK
        self._ending = self._builds_differ = False

    def learn(self, report: ChunkUpdate, of_a_check: bool) -> None:
        """From every report, before its runs are seen."""
        if self._sites.learn(report, of_a_check):
            self._refuse_what_no_repeat_can_settle()
            earliest = (each for kind in self._kinds.values() for each in (kind.first, kind.early))
            self._repeat_each([*earliest, *self._recent], fresh=True)

    def saw(self, made: Made, warm: bool) -> None:
        """A run that was executed for the job. `warm` says that it was not its process's first."""
        request = made.request
        if made.run.values is None:
            return
        if (kind := self._kinds.get((request.model, request.scenario))) is None:
            leads = all(model != request.model for model, _ in self._kinds)
            kind = self._kinds[request.model, request.scenario] = _Kind(made, leads)
        kind.count += 1
        self._runs += 1
        self._recent.append(made)
        if warm and self._is_python(request):
            self._latest_warm[request.model] = made
        if made.worker not in kind.ready:
            kind.witnesses[made.worker] = made
            if self._is_away(request, kind):
                kind.early = kind.early or made
                kind.ready.add(made.worker)
                self._compare_sites(kind)
        if self._runs == self._next_check:
            self._next_check *= _CHECK_GROWTH
            self._refuse_what_no_repeat_can_settle()
            self._repeat_each(kind.early for kind in self._kinds.values() if kind.leads)
            self._repeat_each(self._latest_warm.values(), fresh=True)

    def check_seed(self, made: Made, times: int) -> None:
        requests = [made.request] * times
        self._repeats.begin(self._repeated([made] * times, self._fresh(requests)))

    def conclude(self) -> None:
        """Begin the last checks. Early runs show a change, and a late one shows state."""
        self._ending, self._builds_differ = True, bool(self._sites.unlike_workers())
        self._refuse_what_no_repeat_can_settle()
        for kind in self._kinds.values() if self._runs > 1 else ():
            late = self._latest_warm.get(kind.first.request.model) if kind.leads else None
            short = late and self._runs < _FIRST_CHECK
            self._repeat_each([kind.first, None if short or not kind.leads else kind.early])
            self._repeat_each([late], fresh=True)
            self._compare_sites(kind)

    def _is_python(self, request: Request) -> bool:
        """A command has a new process for every run anyway."""
        return self._problems[request.model].spec.model.command is None

    def _fresh(self, requests: list[Request]) -> Collection[int]:
        return range(len(requests)) if self._is_python(requests[0]) else ()

    def _is_away(self, request: Request, kind: _Kind) -> bool:
        """Every real parameter has moved, or a search has had the runs to move them."""
        space = self._problems[request.model].space
        if kind.count > space.size + len(kind.witnesses) + 1:
            return True
        here, first = (
            space.scattered(json.loads(r.parameters)) for r in (request, kind.first.request)
        )
        reals = [name for name, each in space.scalars.items() if isinstance(each, Real)]
        return all(here.get(name) != first.get(name) for name in reals)

    def _repeat_each(self, originals: Iterable[Made | None], fresh: bool = False) -> None:
        for made in {made.request.identity: made for made in originals if made}.values():
            self._repeats.begin(
                self._repeated([made], self._fresh([made.request]) if fresh else ())
            )

    def _compare_sites(self, kind: _Kind) -> None:
        """One slot repeats a run from each of two groups of sites. Wherever that slot is, it then
        agrees with both or shows a difference. That takes about one run for each site."""
        allowed = _SHARE_FOR_SCENARIOS * self._runs + _RUNS_A_SCENARIO * len(self._kinds)

        def group(worker: str) -> str:
            return kind.groups.of(self._sites.of(worker))

        busy = set(map(group, kind.compared))
        workers = [*(kind.witnesses if self._ending else ()), *kind.ready]
        free = [worker for own, worker in {group(w): w for w in workers}.items() if own not in busy]
        while len(free) > 1 and kind.first.request.model not in self.unseeded:
            if not (kind.leads or self._builds_differ or self._repeats.runs < allowed):
                return
            self._repeats.begin(self._compared(kind, [free.pop(), free.pop()]))

    def _compared(self, kind: _Kind, workers: list[str]) -> Check:
        kind.compared += workers
        repeats = yield from self._repeated([kind.witnesses[worker] for worker in workers])
        for worker, again in zip(workers, repeats, strict=False):
            kind.groups.join(self._sites.of(worker), self._sites.of(again.worker))
        kind.compared = [worker for worker in kind.compared if worker not in workers]
        self._compare_sites(kind)

    def _repeated(self, originals: list[Made], fresh: Collection[int] = ()) -> Check:
        """Returns the repeats. One that fails shows nothing."""
        model = originals[0].request.model
        if model in self.unseeded:
            return []
        repeats = yield Errand([each.request for each in originals], fresh)
        # Outside files may be edited while the job's own processes go on with what they loaded.
        if fresh and self._sites.changed_unused and not self._sites.changed:
            return repeats
        for original, again in zip(originals, repeats, strict=True):
            if not again.run.failure and disagreements(original.run, again.run):
                yield from self._cause(original, again)
        return repeats

    def _cause(self, original: Made, again: Made) -> Check:
        """Raises `InconsistentModelError`, unless the model only ignores its seed."""
        request = original.request
        needed = max(math.ceil(_AGREEING_VALUES / disagreements(original.run, again.run)), 2)
        anew: list[Made] = []
        for _ in range(_MOST_PAIRS):
            if request.model in self.unseeded or len(anew) >= needed:
                break
            pair = yield Errand([request] * 2, self._fresh([request] * 2))
            anew += [each for each in pair if not each.run.failure]
            neighbours = (two for two in combinations(anew, 2) if self._same_site(*two))
            if any(disagreements(one.run, other.run) for one, other in neighbours):
                self._ignores_its_seed(request.model)
        if len(anew) < 2:
            self._ignores_its_seed(request.model)
        if request.model in self.unseeded:
            return
        if self._is_python(request):
            before = self._another_request(request)
            first, second, _, later = yield Errand([request, request, before, request], (0, 2))
            working = [each.run for each in (first, second, later) if not each.run.failure]
            if any(disagreements(working[0], run) for run in working[1:]):
                raise self._stop(request, _KEEPS_STATE)
        odd = original if disagreements(original.run, anew[0].run) else again
        if self._sites.changed:
            raise self._stop(request, _changed(self._sites.changed))
        if not self._same_site(odd, anew[0]):
            raise self._stop(request, self._workers_differ(odd.worker, anew[0].worker))
        if not self._same_site(original, again):
            raise self._stop(request, self._workers_differ(original.worker, again.worker))
        raise self._stop(request, _changed(()) + (_OR_STATE if self._is_python(request) else ""))

    def _same_site(self, one: Made, other: Made) -> bool:
        return self._sites.of(one.worker) == self._sites.of(other.worker)

    def _another_request(self, request: Request) -> Request:
        made = [*(kind.first for kind in self._kinds.values()), *self._recent]
        others = (each.request for each in made if each.request.model == request.model)
        return next((each for each in others if each.parameters != request.parameters), request)

    def _ignores_its_seed(self, model: str) -> None:
        if model not in self.unseeded:
            self.unseeded.add(model)
            self._found_unseeded(model)
            self._refuse_what_no_repeat_can_settle()

    def _refuse_what_no_repeat_can_settle(self) -> None:
        """Where the model ignores its seed, only its files can show that it is one model."""
        if self.unseeded and self._sites.changed:
            raise InconsistentModelError(f"{_changed(self._sites.changed)} {_NONE_KEPT}")
        if self.unseeded and (workers := self._sites.unlike_workers()):
            raise InconsistentModelError(
                f"{self._workers_differ(*workers)} Or seed the model, so that a run can show "
                f"whether they agree. {_NONE_KEPT}"
            )

    def _workers_differ(self, one: str, other: str) -> str:
        if files := self._sites.differences(one, other):
            cause = f"they have different versions of {dependency_names(files)}"
        else:
            cause = "a program, library, file or variable that it uses differs, or has just changed"
        return (
            f"The workers {one} and {other} do not run the same model: {cause}. Make them alike, "
            "or put them in different pools."
        )

    def _stop(self, request: Request, cause: str) -> InconsistentModelError:
        point = describe_request(self._problems[request.model], request)
        return InconsistentModelError(
            f"{cause} The run at {point} gave other outputs when it was repeated. {_NONE_KEPT}"
        )


_KEEPS_STATE = (
    "The model keeps state between runs: it gives the same outputs in each new process, and others "
    "after an earlier run. Copy what it loads before changing it, as in `stock = STOCK.copy()`, "
    "and make its random generators inside the function, from the seed."
)
_OR_STATE = " If nothing has changed, it keeps state between runs, in a variable or a file."
_NONE_KEPT = "The job has stopped, and none of its runs will be used again."


def _changed(dependencies: Collection[str]) -> str:
    what = (
        f"it loads {dependency_names(dependencies)}, which changed"
        if dependencies
        else "something outside its folder changed, such as a program, a file or a database"
    )
    return f"The model is no longer the one that the job began with: {what}. Run the job again."
