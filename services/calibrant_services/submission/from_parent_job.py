"""A job that names a finished one as its parent takes from it whatever it does not give itself."""

from collections.abc import Iterator

from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import InputError, errors_at
from calibrant_core.formats.bundles import Files, unpack
from calibrant_core.formats.documents import Document
from calibrant_core.formats.validation import validated
from calibrant_core.kinds import needs
from calibrant_core.methods.predict.options import Fitted
from calibrant_core.traits import Need
from calibrant_services.results.documents import result_view
from calibrant_services.store import Store
from calibrant_services.store.jobs import Job, finished
from calibrant_services.submission.job_names import Origin, job_called

FIELD = "method.from"
_INHERITED = ("constraints", "pool", "loss", "cache", "run_ahead")


def essentials(result: object) -> Document:
    return validated(Fitted, result, "method", "from").model_dump(by_alias=True, mode="json")


def completed(
    document: Document, files: Files, store: Store, origin: Origin
) -> tuple[Document, Files]:
    """The job with the earlier result written into it, so that it stands by itself from now on."""
    method = document["method"] if isinstance(document["method"], dict) else {}
    source = method.get("from")
    if not isinstance(source, str | int | dict):
        raise InputError("give the id or name of a finished job, or its result.json.", field=FIELD)
    if isinstance(source, dict):
        fitted = essentials(source)
        whole = {"model", "parameters"} <= document.keys()
        earlier = None if whole else _fit(store, str(fitted["id"]), origin)
    else:
        earlier = _fit(store, str(source), origin)
        fitted = essentials(result_view(earlier))
    if "model" in document:  # which may well be another on purpose
        fitted["provenance"]["witness"] = None
    document = document | {"method": method | {"from": fitted}}
    if earlier is None:
        return document, files
    spec = earlier["spec"]
    inherited = {key: spec[key] for key in _INHERITED if key in spec}
    if "model" not in document:
        inherited["model"], model_files = model_of(earlier, store)
        files = {**files, **model_files}
    if "targets" not in document and "targets" in spec:
        inherited["targets"] = spec["targets"]
        files = {**unpack(store.bundles.get(earlier["data_bundle"])), **files}
    if isinstance(spec.get("method"), dict) and "burn_in" in spec["method"]:
        document["method"].setdefault("burn_in", spec["method"]["burn_in"])
    if isinstance(own := document.get("parameters", {}), dict):
        document["parameters"] = spec["parameters"] | own
    return inherited | document, files


def model_of(job: Job, store: Store) -> tuple[Document, Files]:
    """Its `model` with exactly the files that it had, so that its stored runs serve again."""
    files, model = unpack(store.bundles.get(job["model_bundle"])), job["spec"]["model"]
    return (model if isinstance(model, dict) else {"python": model}) | {"files": list(files)}, files


def parent_doubts(job: Job) -> Iterator[Diagnostic]:
    if needs(job["spec"], Need.PARENT_JOB):
        fitted = job["spec"]["method"]["from"].get("provenance", {}).get("model_files")
        if fitted not in (None, job["model_bundle"]):
            yield Code.DOUBTFUL_PARENT.says(
                "The model's files are not those that were fitted, so its estimates may not hold."
            )


def _fit(store: Store, reference: str, origin: Origin) -> Job:
    with errors_at(FIELD):
        job = job_called(reference, store, origin)
    if not (done := finished(job)) or not done["best"]:
        raise InputError(
            f"job {job['id']} ({job['method']}, {job['status']}) has no final estimates.",
            field=FIELD,
        )
    return {**done, "status": "succeeded"}
