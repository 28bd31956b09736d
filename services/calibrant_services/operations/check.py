"""`calibrant check`: a trial of the job that stores nothing."""

import math
import secrets
import statistics
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from calibrant_core.calibration import typical_runs
from calibrant_core.diagnostics import Code, Diagnostic, reported
from calibrant_core.errors import ServiceError
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.idle_parameters import idle_parameters
from calibrant_core.evaluation.repeatability import unseeded_warning
from calibrant_core.evaluation.scores import Leaderboard
from calibrant_core.formats.bundles import digest_of, unpack
from calibrant_core.formats.documents import Document, strict
from calibrant_core.methods.registry import chosen_method
from calibrant_core.problem import Problem
from calibrant_core.runs import MAIN_MODEL, Batch, PlainBackend, Request, Run
from calibrant_core.spec.job import Budget
from calibrant_core.traits import Need
from calibrant_services.coordinator.attempt import provenance
from calibrant_services.coordinator.consistency import Consistency
from calibrant_services.coordinator.repeats import Made
from calibrant_services.results.formatting import batch_advice, duration
from calibrant_services.scheduler.dispatcher import Dispatcher
from calibrant_services.scheduler.executor import Execution
from calibrant_services.scheduler.fair_share import FairShare
from calibrant_services.submission.validation import Checked, CheckedDataJob, reader
from calibrant_workers.cores import available_cores
from calibrant_workers.local_pool import LocalPool
from calibrant_workers.messages import Channel, ChunkUpdate, Result

_PATIENCE_SECONDS = 120
"""Past this, the runs that try each parameter are made only on request."""


class _Unstored(PlainBackend):
    """A backend that remembers runs only in memory."""

    def __init__(self, execution: Execution, problem: Problem):
        self.seconds: list[float] = []
        self.libraries: set[str] = set()
        self.consistency = Consistency(execution, problem, self._heard, lambda _: None)
        self._execution = execution
        self._results: dict[bytes, Result] = {}

    def _heard(self, report: ChunkUpdate, of_a_check: bool = False) -> None:
        self.libraries.update(report.versions)
        self.consistency.learn(report, of_a_check)

    def run(self, batch: Batch) -> list[Run]:
        self._execute([r for r in batch.requests if r.identity not in self._results])
        return [self._execution.run_of(r, self._results[r.identity]) for r in batch.requests]

    def _execute(self, requests: Sequence[Request]) -> None:
        """And wait for the checks that are under way."""
        keys, execution = [secrets.token_bytes() for _ in requests], self._execution
        for reports in execution.reports(
            requests, keys, in_the_background=self.consistency.under_way
        ):
            if (note := execution.note) and not reports:  # only a full disk holds it up
                raise ServiceError(note.removeprefix("Waiting. "))
            for report in reports:
                self._heard(report)
                for result in report.results:
                    self._keep(requests[result.position], result)
            self.consistency.collect()

    def _keep(self, request: Request, result: Result) -> None:
        self._results[request.identity] = result
        run = self._execution.run_of(request, result)
        self.consistency.saw(Made(request, run, str(result.worker)), result.warm)
        if request.model == MAIN_MODEL:
            self.seconds.append(result.seconds)

    def check_repeats(self, request: Request, run: Run, times: int) -> None:
        worker = str(self._results[request.identity].worker)
        self.consistency.check_seed(Made(request, run, worker), times)
        self._execute([])

    def finish(self) -> None:
        self.consistency.conclude()
        self._execute([])


class _Trial:
    """One model at its start."""

    def __init__(self, problem: Problem, meter: BudgetMeter):
        self._problem = problem
        (self._start,) = problem.space.decode(problem.start[None])
        self.evaluate = evaluate = Evaluate(problem, meter, Leaderboard())
        (request,) = evaluate.requests(self._start, evaluate.seeds)
        run, whole = (evaluate.runs([each])[0] for each in (request, replace(request, reader=None)))
        if problem.spec.model.stochastic is False:  # which spares a job's trial the repeat
            meter.check_repeats(request, run)
        missing = np.full(len(problem.objective.observed), np.nan)
        self._values, self._rows = missing, missing.tolist()
        if run.values is not None and whole.outputs:
            self._values = run.values
            self._rows = problem.objective.model_rows(whole.outputs).tolist()

    def targets(self) -> list[Document]:
        cells = self._problem.objective.targets.cells()
        return [
            {**series.naming, "key": series.key(at), "value": series.observed[at]}
            | {"weight": series.weights[at], "role": series.spec.role, "trial": value}
            | {"model_rows": rows}
            for (series, at), value, rows in zip(cells, self._values, self._rows, strict=False)
        ]

    def summary(self) -> Document:
        loss = self._problem.objective.loss(self._values) if len(self._values) else None
        return {
            "parameters": self._problem.space.gathered(self._start),
            "loss": loss,
            "stochastic": self._problem.stochastic,
        }


def _of_a_model(
    trial: _Trial, backend: _Unstored, rng: np.random.Generator, thorough: bool
) -> list[Diagnostic]:
    """Whether it uses each of its parameters. If it ignores its seed, that cannot be told."""
    problem = trial.evaluate.problem
    if problem.model in backend.consistency.unseeded:
        return []
    seconds = statistics.median(backend.seconds) * problem.space.size / available_cores()
    if seconds > _PATIENCE_SECONDS and not thorough:
        return [
            Code.LEFT_OUT.says(
                "Whether each parameter changes an output was not tried, since that would take "
                f"about {duration(seconds)}. `check --thorough` tries it."
            )
        ]
    fits = Need.FITTED_TARGETS in chosen_method(problem.spec)[0].needs
    return idle_parameters(trial.evaluate, rng) if fits else []


def check(job: Checked, thorough: bool = False) -> Document:
    head: Document = {"name": job.spec.name, "method": job.spec.method.name}
    origin = {"provenance": provenance(job.fingerprint, job.spec.seed)}
    if isinstance(job, CheckedDataJob):
        loaded = job.kind.load(job.document, reader(unpack(job.data_bundle)))
        return head | job.kind.check(loaded) | origin
    pool, bundle = LocalPool(), digest_of(job.model_bundle)
    dispatcher = Dispatcher(pool, lambda _: job.model_bundle)
    with closing(pool), dispatcher.serving(Channel(), job.spec.pool, FairShare()) as job_queue:
        execution = Execution(dispatcher, job_queue, job.problem, bundle, threading.Event())
        backend = _Unstored(execution, job.problem)
        meter = BudgetMeter(backend, Budget())
        rng = np.random.default_rng(job.spec.seed)
        options = chosen_method(job.spec.on_slots(available_cores()))[1]
        problem = options.tried(job.problem, meter, rng)
        options.check(problem)  # now that it is known to be stochastic or not
        trials = {name: _Trial(each, meter) for name, each in problem.by_model.items()}
        joins, warnings = problem.joins, [*job.warnings, *problem.notes]
        if meter.first_failure:
            warnings.append(
                Code.RUNS_FAILED.says(f"A trial run failed: {meter.first_failure[1].message}")
            )
        for trial in trials.values():
            warnings += _of_a_model(trial, backend, rng, thorough)
        backend.finish()
        unseeded = (problem.by_model[model] for model in sorted(backend.consistency.unseeded))
        warnings += [unseeded_warning(each, backend.libraries) for each in unseeded]
    warnings += problem.join_cautions
    whole = trials.pop(MAIN_MODEL)
    seconds, runs, cores = (
        statistics.median(backend.seconds),
        typical_runs(problem),
        available_cores(),
    )
    width = options.width(problem)
    in_all = min(runs * seconds / min(cores, width.slots), job.spec.budget.time or math.inf)
    document: Document = strict(
        {
            "targets": whole.targets()[: -1 if problem.objective.is_an_output else None],
            "read": [r for p in problem.by_model.values() for r in p.objective.targets.readings],
            "joins": joins,
            "files": list(job.model_files),
            "trial": whole.summary() | {"seconds": seconds},
            "components": {
                name: {"targets": trial.targets(), "trial": trial.summary()}
                for name, trial in trials.items()
            },
            "estimate": {"runs": runs, "seconds": in_all, "workers": cores}
            | {"slots": width.slots, "advice": batch_advice(width, cores)},
        }
    )
    return head | document | reported(warnings) | origin
