"""The pages that show jobs and workers."""

from collections import Counter
from typing import Annotated, get_args

from fastapi import APIRouter, Query, Request, Response

from calibrant_api.dashboard.frame import page
from calibrant_api.dashboard.next_steps import next_steps
from calibrant_api.dependencies import Service, TheServer, Viewer
from calibrant_api.routes import Position, Word
from calibrant_core.errors import ServiceError
from calibrant_services.report.comparison import compared
from calibrant_services.report.exports import FORMATS, exports_of
from calibrant_services.report.sections import sections_of
from calibrant_services.results.schemas import State
from calibrant_services.store.jobs import ACTIVE
from calibrant_services.views.result_data import Paging
from calibrant_services.views.verdict import BADGES

router = APIRouter()
_JOBS_A_PAGE, _RUNS_A_PAGE, _PARAMETERS_SHOWN = 25, 100, 40


@router.get("/")
def jobs_page(
    request: Request,
    caller: Viewer,
    service: Service,
    offset: Position = 0,
    status: Word = None,
    owner: Word = None,
    method: Word = None,
    search: Word = None,
    verdict: Word = None,
) -> Response:
    filters = {
        "status": status,
        "verdict": verdict,
        "owner": owner,
        "method": method,
        "search": search,
    }
    found = service.jobs(_JOBS_A_PAGE, offset, **filters)
    choices = {"status": get_args(State), "verdict": list(BADGES)} | {
        key: service.store.jobs.distinct(key) for key in ("owner", "method")
    }
    verdicts = {
        job["id"]: BADGES[job["verdict"]["code"]] if job["status"] == "succeeded" else None
        for job in found["items"]
    }
    return page(
        request,
        caller,
        "jobs.html",
        found=found,
        verdicts=verdicts,
        badges=BADGES,
        filters=filters,
        choices=choices,
    )


@router.get("/jobs/{id}")
def job_page(
    request: Request,
    caller: Viewer,
    service: Service,
    id: str,
    targets: Annotated[int, Query(ge=1, lt=2**31)] = 1,
) -> Response:
    data = service.job_data(id)
    return page(
        request,
        caller,
        "job.html",
        job=data.status,
        active=data.status["status"] in ACTIVE,
        has_model=data.has_model,
        next=next_steps(data) if caller.role != "viewer" else None,
        may_change=caller.may_change(data.job),
        formats=FORMATS,
        exports={name: each.printed.title for name, each in exports_of(data).items()},
        sections=sections_of(data, Paging(targets)),
    )


@router.get("/jobs/{id}/runs")
def runs_page(
    request: Request,
    caller: Viewer,
    service: Service,
    id: str,
    after: Position = 0,
    failed: bool = False,
) -> Response:
    data, found = service.job_data(id), service.runs(id, _RUNS_A_PAGE, after, failed)
    names = data.space.names[:_PARAMETERS_SHOWN] if data.has_model else []
    several = data.has_model and bool(data.spec.components)
    return page(
        request,
        caller,
        "runs.html",
        job=data.status,
        found=found,
        names=names,
        scattered=data.space.scattered if data.has_model else dict,
        several=several,
        failed=failed,
        after=after,
    )


@router.get("/compare")
def comparison_page(
    request: Request,
    caller: Viewer,
    service: Service,
    job: Annotated[list[str] | None, Query()] = None,
) -> Response:
    chosen = [each for each in job or [] if each]
    jobs_data = list(map(service.job_data, chosen[:2]))
    sections = compared((jobs_data[0], jobs_data[1])) if len(jobs_data) == 2 else []
    recent = {
        each["id"]: each for each in (*service.jobs(100)["items"], *(s.status for s in jobs_data))
    }
    return page(
        request,
        caller,
        "compare.html",
        sections=sections,
        chosen=chosen,
        recent=list(recent.values()),
    )


@router.get("/workers")
def workers_page(request: Request, caller: Viewer, server: TheServer) -> Response:
    store, trouble = server.service.store, None
    try:
        found = server.workers()
    except ServiceError as error:
        found, trouble = {"pools": [], "workers": []}, str(error)
    jobs: Counter[str] = Counter()
    for row in store.jobs.totals():
        jobs[row["pool"]] += row["jobs"] * (row["status"] in ACTIVE)
    served = {pool["name"]: pool for pool in found["pools"]}
    local = bool(server.pool and not server.pool.remote)
    if local:  # its slots serve every pool
        jobs = Counter({"default": jobs.total()})
    unserved = {name: {"name": name, "workers": 0, "slots": 0, "busy": 0} for name in +jobs}
    pools = [pool | {"jobs": jobs[name]} for name, pool in sorted((unserved | served).items())]
    coordinators = len(store.coordinators.live())
    return page(
        request,
        caller,
        "workers.html",
        pools=pools,
        workers=found["workers"],
        trouble=trouble,
        coordinators=coordinators,
        local=local,
    )
