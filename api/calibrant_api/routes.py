"""The routes of jobs, their runs and their files."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Header, HTTPException, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, JSONResponse, StreamingResponse

from calibrant_api.bodies import (
    DIGEST,
    Body,
    JobChange,
    NewJob,
    Resumption,
    answers,
    documented,
    parsed,
)
from calibrant_api.dependencies import (
    Credentials,
    Owner,
    Service,
    Submitter,
    TheServer,
    Viewer,
    require_token,
)
from calibrant_core.errors import ForbiddenError, InputError, NotFoundError, ServiceError, errors_at
from calibrant_core.formats.bundles import File, digest_of, safe_name, unpack
from calibrant_core.formats.documents import Document, plain_document
from calibrant_core.result_types import VerdictCode
from calibrant_services.operations.roles import Caller
from calibrant_services.report.exports import FORMATS
from calibrant_services.results import schemas
from calibrant_services.results.weight_files import WeightsFormat
from calibrant_services.service import JobService
from calibrant_services.store import Store
from calibrant_services.store.bundles import not_uploaded
from calibrant_services.store.jobs import ACTIVE
from calibrant_services.submission.job_names import Origin
from calibrant_services.submission.job_schema import job_schema
from calibrant_services.submission.next_steps import next_submission
from calibrant_services.submission.validation import Submission, checked

log = logging.getLogger(__name__)
router = APIRouter(prefix="/api/v1", dependencies=[Depends(require_token)])

Digest = Annotated[str, Path(pattern=DIGEST)]
Position = Annotated[int, Query(ge=0, lt=2**31)]
Word = Annotated[str | None, Query(max_length=200, pattern=r"^[^\x00]*$")]
IdempotencyKey = Annotated[str | None, Header(min_length=1, max_length=200)]
_EVENT_SECONDS, _QUIET_SECONDS, _TOKEN_SECONDS = 0.2, 10, 2
_EXAMPLE = {
    "spec": {
        "model": {"python": "model.py:simulate"},
        "parameters": {"x": {"min": 0, "max": 3}},
        "targets": [{"values": {"y": 2}}],
    },
    "files": {"model.py": "def simulate(params, seed):\n    return {'y': params['x'] ** 2}\n"},
}
_ARCHIVE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


@router.post(
    "/jobs",
    status_code=201,
    responses=answers(schemas.Status, 201),
    openapi_extra=documented(NewJob, _EXAMPLE, required=True),
)
def submit_job(
    caller: Submitter,
    body: Body,
    service: Service,
    response: Response,
    idempotency_key: IdempotencyKey = None,
) -> Document:
    """Check a job and queue it. The same `Idempotency-Key` gives the same job again."""
    new = parsed(NewJob, body)
    submission = _submission(new, caller, service.store)
    return queue(submission, caller, service, response, idempotency_key, new.bundle)


def _submission(new: NewJob, caller: Caller, store: Store) -> Submission:
    if new.after is not None:
        return next_submission(new.after, plain_document(new.spec), store)
    with errors_at("bundle" if new.bundle else "files"):
        if new.bundle and not caller.may_read_bundle(new.bundle, store):
            raise not_uploaded(new.bundle)
        if new.bundle:
            files = unpack(store.bundles.get(new.bundle))
        else:
            texts = (new.files or {}).items()
            files = {safe_name(name): File(text.encode(errors="replace")) for name, text in texts}
    return Submission(plain_document(new.spec), files, origin=Origin(new.origin, new.parent_origin))


def queue(
    submission: Submission,
    caller: Caller,
    service: JobService,
    response: Response,
    key: str | None,
    upload: str | None = None,
) -> Document:
    submission = replace(submission, origin=submission.origin._replace(owner=caller.name))
    job = checked(submission, lambda: nullcontext(service.store))
    status = service.submit(job, idempotency_key=key, owner=caller.name, upload=upload)
    log.info("Job submitted", extra={"job": status["id"], "by": caller.name})
    response.headers["Location"] = f"{router.prefix}/jobs/{status['id']}"
    return status


@router.put(
    "/bundles/{sha256}",
    status_code=201,
    responses=answers(schemas.Bundle, 201),
    openapi_extra={"requestBody": {"content": _ARCHIVE}},
)
def upload_bundle(caller: Submitter, sha256: Digest, body: Body, service: Service) -> Document:
    """Store a job folder, packed as a zip or tar archive with the job's files at its top."""
    if (digest := digest_of(body)) != sha256:
        raise InputError(f"the body's SHA-256 is {digest}. Upload it under that.", field="sha256")
    files = unpack(body)
    return {"digest": service.store.bundles.upload(body, caller.name), "files": len(files)}


@router.head("/bundles/{sha256}")
def has_bundle(caller: Viewer, sha256: Digest, service: Service) -> Response:
    """200 if the bundle is stored and is this token's, so that it need not be sent again."""
    if not caller.may_read_bundle(sha256, service.store):
        raise NotFoundError("There is no such bundle.")
    return Response()


@router.get("/bundles/{sha256}", response_class=Response)
def download_bundle(caller: Viewer, sha256: Digest, service: Service) -> Response:
    """A stored bundle, such as a run's `model_bundle`. Only its job's owner and admins get it."""
    if service.store.bundles.has(sha256) and not caller.may_read_bundle(sha256, service.store):
        raise ForbiddenError("Only a job's owner or an admin may fetch its files.")
    return Response(service.bundle(sha256), media_type="application/octet-stream")


@router.get("/runs/{id}", responses=answers(schemas.RepeatableRun))
def one_run(id: str, service: Service) -> JSONResponse:
    """A run, with its job's spec and bundles. A job's id stands for its first failed run, and
    ID-best for a run at its answer."""
    return JSONResponse(service.run(id))


@router.get("/jobs", responses=answers(schemas.JobPage))
def list_jobs(
    service: Service,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    offset: Position = 0,
    status: schemas.State | None = None,
    owner: Word = None,
    method: Word = None,
    pool: Word = None,
    search: Word = None,
    verdict: VerdictCode | None = None,
) -> Document:
    """Jobs, the newest first. `search` is a part of the name, or the id."""
    return service.jobs(
        limit, offset, status, owner=owner, method=method, pool=pool, search=search, verdict=verdict
    )


@router.get("/jobs/{id}", responses=answers(schemas.Status))
def job_status(id: str, service: Service) -> Document:
    """The job's status, its counts of runs, and the best point so far."""
    return service.status(id)


@router.get("/jobs/{id}/result", responses=answers(schemas.Result))
def job_result(id: str, service: Service) -> JSONResponse:
    """The result of a job that has ended; 409 before that."""
    return JSONResponse(service.result(id))


@router.get("/jobs/{id}/report", response_class=HTMLResponse)
def job_report(
    id: str,
    service: Service,
    format: Literal["html", "csv", "markdown", "latex"] = "html",
    table: str = "estimates",
) -> Response:
    """One HTML file that opens offline; or, in another format, one `table` alone: the
    `estimates`, or for `msm` the `moments` or the `moment_sensitivity`."""
    kind = "text/html" if format == "html" else FORMATS[format].media_type
    # The file has a policy of its own, which cannot say this.
    headers = {
        "Content-Security-Policy": "frame-ancestors 'none'",
        "X-Content-Type-Options": "nosniff",
    }
    return Response(service.report(id, format, table).encode(errors="replace"), 200, headers, kind)


@router.get("/jobs/{id}/runs", responses=answers(schemas.RunPage))
def job_runs(
    id: str,
    service: Service,
    request: Request,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
    after: Position = 0,
    failed: bool = False,
    format: Literal["json", "csv"] | None = None,
) -> Response:
    """A page of runs, whose `next` is the following page's `after`; or all of them as CSV."""
    if format == "csv" or (format is None and "text/csv" in request.headers.get("accept", "")):
        return StreamingResponse(service.runs_csv(id), media_type="text/csv")
    return JSONResponse(service.runs(id, limit, after, failed))


@router.get("/jobs/{id}/tables/{name}", response_class=StreamingResponse)
def job_table(id: str, name: str, service: Service) -> StreamingResponse:
    """As CSV: `fit`, `parameters`, `history`, a method's own table, or one of the `artifacts`."""
    return StreamingResponse(service.table_csv(id, name), media_type="text/csv")


@router.get("/jobs/{id}/draws", response_class=StreamingResponse)
def job_draws(id: str, service: Service) -> StreamingResponse:
    """A posterior's draws as CSV, with equal weights and a column for each scalar."""
    return StreamingResponse(service.draws_csv(id), media_type="text/csv")


@router.get("/jobs/{id}/weights", response_class=StreamingResponse)
def job_weights(id: str, service: Service, format: WeightsFormat = "csv") -> Response:
    """A reweighting's weights, in the order of the sample's rows: as CSV, Parquet or Stata."""
    if format == "csv":
        return StreamingResponse(service.weights_csv(id), media_type="text/csv")
    return Response(service.weights_file(id, format), media_type="application/octet-stream")


@router.get("/jobs/{id}/analysis", responses=answers(schemas.JobAnalysis))
def job_analysis(
    id: str, service: Service, significance: float | None = None, tail_index: str | None = None
) -> JSONResponse:
    """The analyses of the method `sample`, on the runs that this job has made so far."""
    return JSONResponse(service.analyse(id, significance=significance, tail_index=tail_index))


@router.get("/jobs/{id}/events", response_class=StreamingResponse)
def job_events(
    id: str, service: Service, request: Request, given: Credentials
) -> StreamingResponse:
    """Server-sent events: `progress` with the status whenever it changes, and `end` once."""

    async def events(status: Document) -> AsyncIterator[str]:
        sent, quiet, asked = None, 0.0, time.monotonic()
        while status["status"] in ACTIVE:
            if status != sent or quiet > _QUIET_SECONDS:
                yield f"event: progress\ndata: {json.dumps(status)}\n\n"
                sent, quiet = status, 0
            await asyncio.sleep(_EVENT_SECONDS)
            quiet += _EVENT_SECONDS
            if request.app.state.closing():
                return
            try:
                if time.monotonic() - asked > _TOKEN_SECONDS:  # it may have been revoked
                    await run_in_threadpool(require_token, request, given, service)
                    asked = time.monotonic()
                status = await run_in_threadpool(service.status, id)
            except ServiceError:  # the stream outlasts the database's outage
                await asyncio.sleep(1)
                quiet += 1
            except (HTTPException, NotFoundError):  # a client that asks again learns why
                return
        yield f"event: end\ndata: {json.dumps(status)}\n\n"

    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return StreamingResponse(events(service.status(id)), 200, headers, "text/event-stream")


@router.post("/jobs/{id}/cancel", responses=answers(schemas.Status))
def cancel_job(caller: Owner, id: str, service: Service) -> Document:
    """Stop the job and its running models. Finished runs are kept."""
    status = service.cancel(id)
    log.info("Job cancelled", extra={"job": id, "by": caller.name})
    return status


@router.post(
    "/jobs/{id}/resume",
    responses=answers(schemas.Status),
    openapi_extra=documented(Resumption, {"runs": 5000}, False),
)
def resume_job(caller: Owner, id: str, body: Body, service: Service) -> Document:
    """Queue an ended job again. It reuses every run that it has."""
    options = parsed(Resumption, body)
    status = service.resume(id, options.runs, options.retry_failed)
    log.info("Job resumed", extra={"job": id, "by": caller.name})
    return status


@router.patch(
    "/jobs/{id}",
    responses=answers(schemas.Status),
    openapi_extra=documented(JobChange, {"priority": 5}, True),
)
def change_job(caller: Owner, id: str, body: Body, service: Service) -> Document:
    """Change the job's priority, also while it runs."""
    status = service.set_priority(id, parsed(JobChange, body).priority)
    log.info("Job given priority %d", status["priority"], extra={"job": id, "by": caller.name})
    return status


@router.delete("/jobs/{id}", status_code=204)
def delete_job(caller: Owner, id: str, service: Service) -> None:
    """Remove an ended job and its files. Runs that other jobs could use stay in the cache."""
    service.delete(id)
    log.info("Job deleted", extra={"job": id, "by": caller.name})


@router.get("/job-schema", response_class=Response)
def job_file_schema() -> Response:
    """The JSON Schema of a job file."""
    return JSONResponse(job_schema(), media_type="application/schema+json")


@router.get("/workers", responses=answers(schemas.Workers))
def list_workers(server: TheServer) -> Document:
    """Pools and workers, with their slots and how many of those are busy."""
    return server.workers()
