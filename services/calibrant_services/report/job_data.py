"""What there is to show of one job, gathered with a fixed number of rows however long it ran."""

import json
import math
import threading
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calibrant_core.errors import InputError
from calibrant_core.formats.bundles import unpack
from calibrant_core.formats.documents import Document
from calibrant_core.formats.validation import validated
from calibrant_core.kinds import needs
from calibrant_core.methods.base import Options
from calibrant_core.methods.registry import chosen_method
from calibrant_core.parameters.dimensions import Dimension
from calibrant_core.parameters.space import Space
from calibrant_core.runs import MAIN_MODEL
from calibrant_core.spec.job import JobSpec
from calibrant_core.targets.objective import Objective
from calibrant_core.traits import Need
from calibrant_services.results import documents
from calibrant_services.store import Store
from calibrant_services.submission.validation import stored_problem
from calibrant_services.views.plots import thinned
from calibrant_services.views.result_data import ResultData, identity_of

_SAMPLED_RUNS = 1000
_FAILURES_AT_EACH_END = 250
_IMPROVEMENTS = 100
_KEPT_OBJECTIVES = 8
_objectives: OrderedDict[str, Objective | None] = OrderedDict()
_objectives_lock = threading.Lock()


@dataclass(frozen=True)
class Point:
    """One run of the whole model, within the job's own box."""

    number: int
    parameters: Document
    loss: float | None


def spread_numbers(count: int, most: int) -> list[int]:
    """One from each stretch. They stay the same as the job grows, and fall on no fixed seed."""
    step = 2 ** max(math.ceil(math.log2(max(count, 1) / most)), 0)
    picks = (start + start // step * 2654435761 // 65536 % step for start in range(0, count, step))
    return [pick + 1 for pick in picks if pick < count]


class JobData(ResultData):
    def __init__(self, store: Store, status: Document):
        self._store = store
        self.job = job = store.jobs.get(status["id"], whole=True)
        super().__init__(documents.result_view(job))
        note = status["note"] if status["status"] == job["status"] else None
        self.status = documents.status_view(job) | {"note": note}
        self.id, self.runs = job["id"], self.status["runs"]
        self.has_model = needs(job["spec"], Need.MODEL)

    @cached_property
    def spec(self) -> JobSpec:
        """This, `options` and `space` are only of a job that has a model."""
        return validated(JobSpec, self.job["spec"])

    @cached_property
    def options(self) -> Options:
        return chosen_method(self.spec.on_slots(self.job["state"].get("batch", 1)))[1]

    @cached_property
    def space(self) -> Space:
        return Space(self.spec.parameters)

    @cached_property
    def dimensions(self) -> dict[str, Dimension]:
        return self.space.scalars if self.has_model else {}

    @property
    def objective(self) -> Objective | None:
        """Kept between views, since reading a large data file takes seconds."""
        with _objectives_lock:
            if self.job["identity"] in _objectives:
                return _objectives[self.job["identity"]]
        found = None
        with suppress(InputError):  # a limit may have been lowered since
            files = unpack(self._store.bundles.get(self.job["data_bundle"]))
            found = stored_problem(self.job["spec"], files).objective
        with _objectives_lock:
            _objectives[self.job["identity"]] = found
            while len(_objectives) > _KEPT_OBJECTIVES:
                _objectives.popitem(last=False)
        return found

    @cached_property
    def fit(self) -> list[Document]:
        """The best point's, so far. Each row also has what is known of its `source`, `loss`, `sd`
        and `pi95`."""
        rows = self.with_bands((self.job["findings"] or {}).get("fit", []) if self.best else [])
        if rows and (objective := self.objective) and objective.observed_cells.stop == len(rows):
            simulated = np.zeros(len(objective.observed))
            simulated[: len(rows)] = np.array([row["simulated"] for row in rows], float)
            losses = objective.cell_losses(simulated)
            for series, part in objective.observed_parts:
                plain = series.sd is not None and not series.spec.transform
                for at, row in enumerate(rows[part], part.start):
                    row |= {
                        "source": series.source,
                        "series": part.start,
                        "loss": float(losses[at]),
                    }
                    row["sd"] = float(objective.sd[at]) if plain else None
        judged = {identity_of(row): row for row in self.found("holdouts") or ()}
        for row in rows if judged else ():
            if row["role"] == "holdout" and (found := judged.get(identity_of(row))):
                row["pi95"] = found["pi95"]
        return rows

    def _in_the_box(self, row: Any) -> Document | None:
        """Long runs and scenarios change what is fixed, and their losses mean something else."""
        values = self.space.scattered(json.loads(row["parameters"]))
        same = all(values.get(name) == value for name, value in self.space.fixed.items())
        return values if row["model"] == MAIN_MODEL and same and self.space.holds(values) else None

    @cached_property
    def points(self) -> list[Point]:
        numbers = set(spread_numbers(self.runs["requested"], _SAMPLED_RUNS))
        numbers |= {entry["runs"] for entry in thinned(self.result["history"], _IMPROVEMENTS)}
        rows = self._store.runs.numbered(self.id, numbers)
        return [
            Point(row["number"], values, row["loss"])
            for row in rows
            if (row["failure"] or row["loss"] is not None) and (values := self._in_the_box(row))
        ]

    @property
    def is_thinned(self) -> bool:
        return bool(self.runs["requested"] > _SAMPLED_RUNS)

    @cached_property
    def failures(self) -> list[Document]:
        if not self.runs["failed"]:
            return []
        return list(
            map(
                documents.run_view,
                self._store.runs.first_and_last_failed(self.id, _FAILURES_AT_EACH_END),
            )
        )
