"""A job as it is handed in, checked as far as is possible without running its model."""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

from calibrant_core.errors import InputError, errors_at, memory_for, suggestion
from calibrant_core.formats.bundles import Files, digest_of, pack, safe_name
from calibrant_core.formats.documents import Document
from calibrant_core.formats.doubts import doubts_set_aside, doubts_together
from calibrant_core.formats.validation import validated
from calibrant_core.kinds import data_kind, needs
from calibrant_core.methods.registry import chosen_method
from calibrant_core.problem import Problem, check_aim, load_problem
from calibrant_core.spec.job import JobSpec
from calibrant_core.traits import DataKind, Need
from calibrant_services.settings import load_settings
from calibrant_services.store import Store
from calibrant_services.submission.file_kinds import Folder
from calibrant_services.submission.from_parent_job import completed
from calibrant_services.submission.job_names import Origin
from calibrant_services.submission.model_files import (
    file_references,
    model_file_names,
)
from calibrant_workers.templates import check_placeholders


@dataclass(frozen=True)
class Submission:
    document: Document
    files: Files
    source: str | None = None
    """The job file's name, for messages."""
    origin: Origin = field(default_factory=Origin)
    stays_here: bool = False
    """Its files go no further than the user's own store, so the model may have private ones."""


@contextmanager
def errors_in(source: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.source = error.source or source
        raise


def reader(files: Files, field: str | None = None) -> Callable[[str], bytes]:
    def read(name: str) -> bytes:
        if name not in files:
            advice = suggestion(name, files) if files else ""
            raise InputError(f"there is no file {name} among the job's. {advice}", field=field)
        return files[name].data

    return read


def problem_of(document: Document, files: Files) -> Problem:
    spec = validated(JobSpec, document)
    method, options = chosen_method(spec)
    if Need.FITTED_TARGETS in method.needs:
        check_aim(spec)
    with doubts_together():
        with memory_for("the job's data"):
            problem = load_problem(spec, reader(files, "targets"), method.needs)
        options.check(problem)
    if spec.replications and spec.budget.runs and spec.replications > spec.budget.runs:
        raise InputError(
            f"{spec.budget.runs} runs do not cover one point's {spec.replications} replications. "
            "Raise the budget, or lower `replications`.",
            field="budget.runs",
        )
    return problem


def stored_problem(document: Document, files: Files) -> Problem:
    """Of a job that has been run, as it was read then."""
    with doubts_set_aside():
        return problem_of(document, files)


def manifest(files: Files) -> dict[str, str]:
    return {name: digest_of(files[name].data) for name in sorted(files)}


def _digest(*parts: Any) -> str:
    return digest_of(json.dumps(parts).encode())


OpenStore = Callable[[], AbstractContextManager[Store]]


def local_store() -> Store:
    return Store(load_settings().store_url)


def _clean_file_names(document: Document, field: str | None) -> None:
    for reference in file_references(document):
        with errors_at(field):
            reference["file"] = safe_name(reference["file"])


class CheckedJob:
    """A valid job, with its files split into the model's and the data's."""

    def __init__(self, submission: Submission, open_store: OpenStore = local_store):
        """The store is opened only for a job that builds on an earlier one."""
        self.document, files = submission.document, submission.files
        self.origin = submission.origin
        with errors_in(submission.source), doubts_together():
            if needs(self.document, Need.PARENT_JOB):
                with open_store() as store:
                    self.document, files = completed(self.document, files, store, self.origin)
            _clean_file_names(self.document, "targets")
            self.problem = problem_of(self.document, files)
            self.spec = spec = self.problem.spec
            folder = Folder(files.keys(), lambda n: files[n].data, lambda n: len(files[n].data))
            names = model_file_names(spec, folder, submission.stays_here)
            self.model_files = {name: files[name] for name in names}
            self.warnings = check_placeholders(self.problem, self.model_files)
            data_files = {name: files[name] for name in spec.data_files}
            self.model_bundle, self.data_bundle = pack(self.model_files), pack(data_files)
        reduction = filter(None, [self.problem.reduction])
        shared = ["without its requirements"] * (not spec.model.requirements)
        # Earlier releases stored such a mark as any other NaN.
        marks = ["marks are undefined"] * any(each.missing for each in spec.model.output)
        self.fingerprint = _digest(
            spec.model.entry, manifest(self.model_files), *reduction, *shared, *marks
        )
        self.identity = _digest(self.document, self.fingerprint, manifest(data_files))

    def row(self) -> dict[str, Any]:
        return _row(self) | {
            "budget_runs": self.spec.budget.runs,
            "budget_seconds": self.spec.budget.time,
        }


class CheckedDataJob:
    """A valid job that has data and no model."""

    def __init__(self, submission: Submission, kind: DataKind):
        self.kind, self.document, files = kind, submission.document, submission.files
        self.origin = submission.origin
        with errors_in(submission.source):
            _clean_file_names(self.document, None)
            self.spec = kind.load(
                self.document, reader(files)
            ).spec  # the rest is large, and not kept
            data_files = {name: files[name] for name in self.spec.data_files}
            self.model_bundle, self.data_bundle = pack({}), pack(data_files)
        self.fingerprint = _digest(self.spec.method.name, manifest(data_files))
        self.identity = _digest(self.document, self.fingerprint)

    def row(self) -> dict[str, Any]:
        return _row(self)


Checked = CheckedJob | CheckedDataJob


def checked(submission: Submission, open_store: OpenStore = local_store) -> Checked:
    if kind := data_kind(submission.document):
        return CheckedDataJob(submission, kind)
    return CheckedJob(submission, open_store)


def _row(job: Checked) -> dict[str, Any]:
    return {
        "name": job.spec.name,
        "origin": job.origin.folder,
        "method": job.spec.method.name,
        "pool": job.spec.pool,
        "priority": job.spec.priority,
        "spec": job.document,
        "identity": job.identity,
        "fingerprint": job.fingerprint,
        "model_bundle": digest_of(job.model_bundle),
        "data_bundle": digest_of(job.data_bundle),
    }
