"""The analyses of `sample`, on the runs that any job has made."""

import json
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from calibrant_core.diagnostics import Code, reported
from calibrant_core.errors import ConflictError
from calibrant_core.exploration.analysis import AnalysisOptions, Points, analysed
from calibrant_core.formats.bundles import unpack
from calibrant_core.formats.documents import Document, strict
from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.formats.validation import validated
from calibrant_core.kinds import needs
from calibrant_core.methods.registry import chosen_method
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem
from calibrant_core.runs import MAIN_MODEL, UnusableOutputError, filled
from calibrant_core.traits import Need
from calibrant_services.store import Store
from calibrant_services.store.jobs import Job
from calibrant_services.store.runs import read_each
from calibrant_services.submission.validation import stored_problem

_DEPENDENT = (
    "These points were not drawn independently: `{method}` chose them, or the job gave them. The "
    "figures describe where it looked, and not the box, so de Haan's interval and the p-values "
    "do not hold. `method: sample` gives ones that do."
)


@dataclass(slots=True)
class _Point:
    first_loss: float | None
    parameters: str
    keys: list[bytes | None] = field(default_factory=list)
    """Of its runs, in order. None for one that failed."""


def analysis_of(job: Job, store: Store, options: Document) -> Document:
    if not needs(job["spec"], Need.MODEL):
        raise ConflictError(f"Job {job['id']} ({job['method']}) has no runs to analyse.")
    problem = stored_problem(job["spec"], unpack(store.bundles.get(job["data_bundle"])))
    own = problem.spec.method.model_extra or {}
    inherited = {key: own[key] for key in AnalysisOptions.model_fields if key in own}
    settings = validated(AnalysisOptions, inherited | options)
    parameters, points = _points(job["id"], store, problem)
    # A loss falls with the runs that are averaged, so every point gets equally many.
    sizes = Counter(len(point.keys) for point in points).most_common(1)
    replications = sizes[0][0] if sizes else 1
    chosen = [at for at, point in enumerate(points) if len(point.keys) >= replications]
    losses = _losses([points[at] for at in chosen], replications, store, problem)
    start_loss, drawn = None, job["method"] == "sample" and isinstance(own.get("points") or 0, int)
    if drawn and chosen:
        # The trial's points come first, and the first of them that works is the start.
        count = ((job["findings"] or {}).get("details", {}).get("sample") or {}).get("points", 0)
        first = int(np.argmax(np.isfinite(losses)))
        start_loss, last = losses[first], first + 1 + (count or len(chosen))
        chosen, losses = chosen[first + 1 : last], losses[first + 1 : last]
    space = problem.space
    xs = np.reshape([space.encode(parameters[at]) for at in chosen], (len(chosen), space.size))
    found, warnings = analysed(problem, Points(xs, np.array(losses)), settings, start_loss)
    caution = [] if drawn else [Code.ROUGH_ANALYSIS.says(_DEPENDENT.format(method=job["method"]))]
    head = {key: job[key] for key in ("id", "name", "method")}
    about = {"independent": drawn, "replications": replications}
    document: Document = strict(head | about | found | reported(caution + warnings))
    return document


def _points(job_id: str, store: Store, problem: Problem) -> tuple[list[Parameters], list[_Point]]:
    """Those of the whole model, without long runs and scenarios, which change what is fixed."""
    by_text: dict[str, _Point] = {}
    for row in store.runs.each(job_id, ("number", "key", "model", "parameters", "loss", "failure")):
        if row["model"] == MAIN_MODEL:
            point = by_text.setdefault(row["parameters"], _Point(row["loss"], row["parameters"]))
            point.keys.append(None if row["failure"] else row["key"])
    parameters, points, space = [], [], problem.space
    for text, point in by_text.items():
        values = space.scattered(json.loads(text))
        if all(values.get(name) == value for name, value in space.fixed.items()) and space.holds(
            values
        ):
            parameters.append({name: values[name] for name in space.names})
            points.append(point)
    return parameters, points


def _losses(points: list[_Point], count: int, store: Store, problem: Problem) -> list[float]:
    """The loss of the mean of a point's runs, which is not the mean of their stored losses."""
    objective = problem.objective
    if Need.FITTED_TARGETS not in chosen_method(problem.spec)[0].needs:
        return [math.inf] * len(points)
    if count == 1:
        return [math.inf if point.first_loss is None else point.first_loss for point in points]
    keys = [key for point in points for key in point.keys[:count] if key]
    losses, found = [], read_each(store.runs, keys)
    for point in points:
        stored = {key: run for key in point.keys[:count] if key and (run := next(found))}
        if stored.keys() < set(filter(None, point.keys[:count])):
            raise ConflictError(
                "The outputs of this job's runs have been pruned. `calibrant resume` executes "
                "them again."
            )
        try:
            values = [
                objective.read(Outputs(stored[key or b""].outputs), point.parameters)
                for key in point.keys[:count]
            ]
            losses.append(objective.loss(filled(np.array(values)).mean(axis=0)))
        except (KeyError, UnusableOutputError):
            losses.append(math.inf)
    return losses
