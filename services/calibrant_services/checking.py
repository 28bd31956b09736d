"""`calibrant check`: a trial of the job that stores nothing."""

import math
import secrets
import statistics
import threading
from contextlib import closing

import numpy as np

from calibrant_core.archives import digest_of, unpack
from calibrant_core.calibration import typical_runs
from calibrant_core.documents import Document, strict
from calibrant_core.errors import ServiceError, counted
from calibrant_core.evaluation import Evaluate
from calibrant_core.ledger import Ledger
from calibrant_core.methods.registry import chosen_method
from calibrant_core.problem import Problem
from calibrant_core.reweighting.outcome import reweight
from calibrant_core.runs import MAIN_MODEL, Batch, Request, Run
from calibrant_core.scores import Leaderboard
from calibrant_core.spec import Budget
from calibrant_core.trial import differ, try_models
from calibrant_services.attempt import provenance
from calibrant_services.dispatcher import Dispatcher
from calibrant_services.execution import Execution
from calibrant_services.fairness import Standing
from calibrant_services.submission import Checked, CheckedReweighting, survey_of
from calibrant_workers.local_pool import LocalPool, available_cores
from calibrant_workers.messages import Channel

_UNSEEDED = (
    "The same seed gave different outputs, so results will not repeat and no run can be reused. "
    "Make every generator from the seed, as in `np.random.default_rng(seed)`, and keep no state "
    "between runs."
)


class _Unstored:
    """A backend that remembers runs only in memory."""

    def __init__(self, execution: Execution):
        self.seconds: list[float] = []
        self._execution = execution
        self._runs: dict[bytes, Run] = {}

    def run(self, batch: Batch) -> list[Run]:
        new: list[Request] = [r for r in batch.requests if r.verify or r.identity not in self._runs]
        keys = [secrets.token_bytes() for _ in new]
        for reports in self._execution.reports(new, keys) if new else []:
            if (note := self._execution.note) and not reports:  # only a full disk holds it up
                raise ServiceError(note.removeprefix("Waiting. "))
            for result in (result for report in reports for result in report.results):
                request = new[result.position]
                self._runs[request.identity] = self._execution.run_of(request, result)
                if request.model == MAIN_MODEL:
                    self.seconds.append(result.seconds)
        return [self._runs[request.identity] for request in batch.requests]

    def improved(self, *_: object) -> None:
        pass


class _Trial:
    """One model at its start, twice."""

    def __init__(self, problem: Problem, ledger: Ledger):
        self._problem = problem
        (self._start,) = problem.space.decode(problem.start[None])
        evaluate = Evaluate(problem, ledger, Leaderboard())
        (first,) = evaluate.runs(evaluate.requests(self._start, evaluate.seeds))
        (again,) = evaluate.runs(evaluate.requests(self._start, evaluate.seeds, verify=True))
        self.unseeded = differ(first, again)
        missing = np.full(len(problem.objective.observed), np.nan)
        self._values = missing if first.values is None else first.values

    def targets(self) -> list[Document]:
        cells = self._problem.objective.targets.cells()
        return [
            {"output": series.output, "key": series.key(at), "value": series.observed[at]}
            | {"weight": series.weights[at], "role": series.spec.role, "trial": value}
            for (series, at), value in zip(cells, self._values, strict=True)
        ]

    def summary(self) -> Document:
        loss = self._problem.objective.loss(self._values)
        return {"parameters": self._start, "loss": loss, "stochastic": self._problem.stochastic}


def _check_reweighting(job: CheckedReweighting) -> Document:
    """Solves it, since only that shows whether its totals can be met."""
    survey = survey_of(job.document, unpack(job.data_bundle))
    survey.estimands = []
    found, table = reweight(survey).findings, survey.sample.columns.table
    targets = [
        {"output": total["of"], "key": total["key"], "value": total["target"]}
        for total in found["details"]["totals"]
    ]
    how = [words for words in table.how if not words.startswith("data on")]
    about = {"name": job.spec.name, "method": job.spec.method.name, "targets": targets}
    read = [{"file": table.source, "how": [*how, counted(survey.sample.size, "row")]}]
    origin = provenance(job.fingerprint, job.spec.seed)
    return about | {
        "read": read,
        "details": found["details"],
        "warnings": found["warnings"],
        "provenance": origin,
    }


def check(job: Checked) -> Document:
    if isinstance(job, CheckedReweighting):
        return _check_reweighting(job)
    pool, bundle = LocalPool(), digest_of(job.model_bundle)
    dispatcher = Dispatcher(pool, lambda _: job.model_bundle)
    with closing(pool), dispatcher.serving(Channel(), job.spec.pool, Standing()) as traffic:
        execution = Execution(dispatcher, traffic, job.problem, bundle, threading.Event())
        backend = _Unstored(execution)
        ledger = Ledger(backend, Budget())
        problem = try_models(job.problem, ledger, np.random.default_rng(job.spec.seed))
        chosen_method(job.spec)[1].check(problem)  # now that it is known to be stochastic or not
        trials = {name: _Trial(each, ledger) for name, each in problem.by_model.items()}
    whole = trials.pop(MAIN_MODEL)
    warnings = [*problem.notes, *[_UNSEEDED] * whole.unseeded]
    warnings += [f"Component {name}: {_UNSEEDED}" for name, t in trials.items() if t.unseeded]
    if ledger.first_failure:
        warnings.append(f"A trial run failed: {ledger.first_failure[1].message}")
    seconds, runs, cores = (
        statistics.median(backend.seconds),
        typical_runs(problem),
        available_cores(),
    )
    in_all = min(runs * seconds / cores, job.spec.budget.time or math.inf)
    document: Document = strict(
        {
            "name": job.spec.name,
            "method": job.spec.method.name,
            "targets": [] if job.spec.minimize else whole.targets(),
            "read": [r for p in problem.by_model.values() for r in p.objective.targets.readings],
            "files": list(job.model_files),
            "trial": whole.summary() | {"seconds": seconds},
            "components": {
                name: {"targets": trial.targets(), "trial": trial.summary()}
                for name, trial in trials.items()
            },
            "estimate": {"runs": runs, "seconds": in_all, "workers": cores},
            "warnings": warnings,
            "provenance": provenance(job.fingerprint, job.spec.seed),
        }
    )
    return document
