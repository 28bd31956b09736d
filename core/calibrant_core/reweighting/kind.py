"""Reweighting as a kind of job."""

from collections.abc import Callable

from calibrant_core.diagnostics import diagnostics_in, reported
from calibrant_core.errors import counted
from calibrant_core.formats.documents import Document
from calibrant_core.formats.doubts import doubts_together
from calibrant_core.formats.validation import validated
from calibrant_core.reweighting.inputs.spec import ReweightSpec
from calibrant_core.reweighting.outcome import Reweighting, reweight
from calibrant_core.reweighting.problem import ReweightingProblem
from calibrant_core.reweighting.weights_file import weights_csv
from calibrant_core.spec.job import method_name
from calibrant_core.traits import DataKind, Need


def _file_references(job: Document) -> list[object]:
    """A bare name becomes `{file: name}`."""
    if isinstance(job.get("sample"), str):
        job["sample"] = {"file": job["sample"]}
    entries = totals if isinstance(totals := job.get("totals"), list) else [totals]
    if any(isinstance(entry, str) for entry in entries):
        job["totals"] = entries = [{"file": e} if isinstance(e, str) else e for e in entries]
    return [job.get("sample"), *entries]


def _load(job: Document, read: Callable[[str], bytes]) -> ReweightingProblem:
    with doubts_together():
        return ReweightingProblem(validated(ReweightSpec, job), read)


def _solve(problem: ReweightingProblem, checkpoint: Callable[[], None]) -> Document:
    findings, weights = reweight(problem, checkpoint)
    return findings | {"artifacts": {"weights": weights_csv(problem, weights)}}


def _check(problem: ReweightingProblem) -> Document:
    """Solves it, since only that shows whether its totals can be met."""
    problem.estimands = []
    found, table = reweight(problem).findings, problem.sample.columns.table
    totals = found["details"]["totals"]
    how = [words for words in table.how if not words.startswith("data on")]
    return (
        {
            "targets": [{"output": t["of"], "key": t["key"], "value": t["target"]} for t in totals],
            "read": [{"file": table.source, "how": [*how, counted(problem.sample.size, "row")]}],
        }
        | {"details": found["details"]}
        | reported(diagnostics_in(found))
    )


def _settings(job: Document) -> Document:
    spec = validated(ReweightSpec, job)
    return {
        "Its options": spec.method.model_dump(exclude_none=True, exclude={"name"}),
        "Sample": spec.sample.model_dump(exclude_defaults=True),
        "Replicate weights": {"seed": spec.seed},
    }


REWEIGHTING = DataKind(
    needs=Need(0),
    details=(Reweighting,),
    artifacts=("weights",),
    recognises=lambda job: (
        method_name(job) == "reweight" or ("totals" in job and "model" not in job)
    ),
    file_references=_file_references,
    load=_load,
    solve=_solve,
    check=_check,
    settings=_settings,
)
