"""A job that takes a finished one further: the same model and data, with another method."""

from calibrant_core.errors import ConflictError, InputError
from calibrant_core.formats.bundles import unpack
from calibrant_core.formats.documents import Document
from calibrant_core.kinds import needs
from calibrant_core.spec.job import method_name
from calibrant_core.traits import Need
from calibrant_services.store import Store
from calibrant_services.store.jobs import Job, finished
from calibrant_services.submission.from_parent_job import model_of
from calibrant_services.submission.job_names import Origin
from calibrant_services.submission.validation import Submission

_OF_THE_METHOD = ("method", "budget", "replications", "components")
_LONGEST_STEM = 150


def with_method(document: Document, method: object) -> Document:
    """Without the keys that were set to suit another method."""
    if method_name({"method": method}) == (method_name(document) or "auto"):
        own = isinstance(method, str) and "method" in document
        return document if own else document | {"method": method}
    kept = {key: each for key, each in document.items() if key not in _OF_THE_METHOD}
    return kept | {"method": method}


def can_be_followed(job: Job) -> bool:
    has_its_own_model = needs(job["spec"], Need.MODEL) and not needs(job["spec"], Need.PARENT_JOB)
    return finished(job) is not None and has_its_own_model


def next_submission(job_id: str, changes: Document, store: Store) -> Submission:
    """`changes` are keys of a job file."""
    if not isinstance(changes.get("method"), str | dict):
        raise InputError("name the method of the next job, such as `posterior`.", field="method")
    job = store.jobs.get(job_id, whole=True)
    if not can_be_followed(job):
        raise ConflictError(
            f"Job {job['id']} ({job['method']}, {job['status']}) has no next step. Only a job "
            "with a model of its own has one, once it has succeeded."
        )
    method, origin = changes["method"], Origin(job["origin"])
    method = dict(method) if isinstance(method, dict) else {"name": method}
    name = {"name": f"{job['name'][:_LONGEST_STEM]}: {str(method.get('name', 'auto'))[:30]}"}
    if needs({"method": method}, Need.PARENT_JOB):
        return Submission(
            name | changes | {"method": method | {"from": job["id"]}}, {}, origin=origin
        )
    model, files = model_of(job, store)
    document = with_method(job["spec"], changes["method"]) | {"model": model} | name
    document |= {key: each for key, each in changes.items() if key != "method"}
    return Submission(
        document, {**unpack(store.bundles.get(job["data_bundle"])), **files}, origin=origin
    )
