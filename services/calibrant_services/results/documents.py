"""Stored jobs and runs as the documents that users get."""

import json
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from calibrant_core.diagnostics import Code, diagnostics_in, reported
from calibrant_core.errors import NotFoundError
from calibrant_core.formats.csv_text import csv_lines, names_apart
from calibrant_core.formats.documents import Document
from calibrant_core.parameters.vectors import Vector
from calibrant_core.runs import MAIN_MODEL, SEARCH_STREAM, Width, seeds
from calibrant_core.spec.parameter import ParameterSpec, scalars
from calibrant_services.results.formatting import batch_advice
from calibrant_services.store.jobs import ACTIVE, Job, finished

BEST = "best"
_RUNS_FOR_A_PACE, _SECONDS_WORTH_ADVICE = 5, 3
_OF_A_FAILURE = ("kind", "message", "detail", "exit_code")

_EARLIER_RESULT = Code.EARLIER_RESULT.says(
    "This is the result that the job had before it was resumed, since it has not finished again."
)


def _counters(job: Job) -> dict[str, int]:
    requested = {"requested": job["executed"] + job["cached"]}
    ahead = {"ahead": job["state"]["ahead"]} if job["state"].get("ahead") else {}
    return requested | {key: job[key] for key in ("executed", "cached", "failed")} | ahead


def _slots(job: Job) -> Document | None:
    state = job["state"]
    if not (state.get("width") and state.get("work") and job["seconds"]):
        return None
    width, busy = Width(*state["width"]), state["work"] / job["seconds"]
    worth_advice = job["seconds"] > _SECONDS_WORTH_ADVICE and 0.3 < busy < state["slots"] / 2
    advice = batch_advice(width, state["slots"]) if worth_advice else None
    return {"pool": state["slots"], "usable": width.slots, "busy": round(busy, 2), "advice": advice}


def _moment(seconds: float | None) -> str | None:
    return (
        None if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat("T", "seconds")
    )


def _head(job: Job) -> Document:
    return {key: job[key] for key in ("id", "name", "status", "method", "stop_reason", "best")}


def _progress(job: Job) -> float | None:
    """The share of its budget that is used."""
    used = (
        (job["executed"] + job["cached"], job["budget_runs"]),
        (job["seconds"], job["budget_seconds"]),
    )
    return max((round(min(spent / budget, 1), 4) for spent, budget in used if budget), default=None)


def _seconds_left(job: Job) -> int | None:
    """Until its budget is used, at its pace so far. It may settle sooner."""
    if job["status"] != "running" or job["note"]:
        return None
    limits = [job["budget_seconds"] - job["seconds"]] if job["budget_seconds"] else []
    if job["budget_runs"] and job["executed"] >= _RUNS_FOR_A_PACE:
        runs = job["budget_runs"] - job["executed"] - job["cached"]
        limits.append(runs * job["seconds"] / job["executed"])
    return max(round(min(limits)), 0) if limits else None


def status_view(job: Job) -> Document:
    return (
        _head(job)
        | {"runs": _counters(job), "seconds": round(job["seconds"], 3)}
        | {key: job[key] for key in ("budget_runs", "pool", "priority", "owner", "note", "error")}
        | {"stage": job["state"].get("stage") if job["status"] == "running" else None}
        | {"slots": _slots(job)}
        | {"remote": job["remote"], "progress": _progress(job), "seconds_left": _seconds_left(job)}
        | {key: _moment(job[key]) for key in ("created", "started", "finished")}
    )


def token_view(token: Mapping[str, Any]) -> Document:
    dates = {key: _moment(token[key]) for key in ("created", "revoked")}
    return {"name": token["name"], "role": token["role"]} | dates


def _scalars(job: Job) -> dict[str, ParameterSpec]:
    given = job["spec"].get("parameters", {})
    return scalars({name: ParameterSpec.model_validate(each) for name, each in given.items()})


def result_view(job: Job) -> Document:
    """For a job that failed or was cancelled, this has the best point so far and little else,
    unless it had finished before it was resumed."""
    done = None if job["status"] in ACTIVE else finished(job)
    notes = [_EARLIER_RESULT] if done and job["status"] != "succeeded" else []
    job, findings = (done, done["findings"]) if done else (job, {})
    origin = {"fingerprint": job["fingerprint"], "seed": job["spec"].get("seed", 0)}
    result = _head(job) | {"history": job["history"], "runs": _counters(job)}
    result |= {"fit": [], "inference": None, "details": {}, "provenance": origin}
    parameters = _scalars(job).items()
    result["bounds"] = {n: [p.min, p.max] for n, p in parameters if None not in (p.min, p.max)}
    # Before format 0003, only a reweighting had an artifact, and its result did not say so.
    result["artifacts"] = ["weights"] * ("estimates" in findings)
    said = [*notes, *diagnostics_in(job["state"]), *diagnostics_in(findings)]
    return result | findings | reported(said) | {"error": job["error"]}


def run_view(row: Mapping[str, Any]) -> Document:
    failure = row["failure"]
    return {
        "id": f"{row['job_id']}-{row['number']}",
        "number": row["number"],
        "status": "failed" if failure else "succeeded",
        "parameters": json.loads(row["parameters"]),
        **{key: row[key] for key in ("model", "seed", "loss", "cached", "seconds")},
        **({"worker": row["worker"]} if row["worker"] else {}),
        "error": failure and {key: failure.get(key) for key in _OF_A_FAILURE},
    }


def best_run_view(job: Job) -> Document:
    """A run that need not have been made: a stochastic model's answer pools many others."""
    job = finished(job) or job
    if not job["best"]:
        raise NotFoundError(
            f"Job {job['id']} ({job['method']}, {job['status']}) has no best point to run."
        )
    given = job["spec"]["parameters"]
    fixed = {name: each["value"] for name, each in given.items() if "value" in each}
    (seed,) = seeds(int(job["spec"].get("seed", 0)), SEARCH_STREAM, 1)
    return {
        "id": f"{job['id']}-{BEST}",
        "parameters": fixed | job["best"]["parameters"],
        "model": MAIN_MODEL,
        "seed": seed,
    } | dict.fromkeys(("number", "status", "loss", "cached", "seconds", "error"))


def runs_csv(job: Job, runs: Iterable[Document]) -> Iterator[str]:
    names, given = list(_scalars(job)), job["spec"].get("parameters", {}).items()
    specs = ((name, ParameterSpec.model_validate(each)) for name, each in given)
    vectors = [Vector(name, spec) for name, spec in specs if spec.is_vector]
    plain = ["seed", "loss", "status", "cached", "seconds"]
    if job["spec"].get("components"):
        plain.insert(0, "model")

    def rows() -> Iterator[list[Any]]:
        ours = ["run", *plain, "error", "traceback", "worker"]
        yield [ours[0], *names_apart(names, ours, "parameter"), *ours[1:]]
        for run in runs:
            error = run["error"] or {}
            own = dict(run["parameters"])
            for vector in vectors:
                own |= vector.scattered(own.get(vector.name))
            values = list(map(own.get, names))
            outcome = [*(run[key] for key in plain), error.get("message"), error.get("detail")]
            yield [run["id"], *values, *outcome, run.get("worker")]

    return csv_lines(rows())
