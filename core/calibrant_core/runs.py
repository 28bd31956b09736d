"""The seam between methods and whatever runs models: requests in, runs out."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.errors import storable
from calibrant_core.formats.run_outputs import MalformedOutputsError, Outputs

MAIN_MODEL = "main"
SEARCH_STREAM = 0
TOLERABLE_FAILURES = 0.02
"""The share of runs at an answer that may fail. Were they the most extreme ones, the mean of the
rest would be off by a twentieth of a run's standard deviation."""
MISLEADING_FAILURES = 0.1
"""Past this share, the mean of the rest could be off by a fifth of a run's standard deviation."""
_canonical = json.JSONEncoder(sort_keys=True, separators=(",", ":"), allow_nan=False).encode


class FailureKind(StrEnum):
    INSTALL = "install"  # its requirements cannot be installed
    LOAD = "load"  # it cannot be imported, built or started
    FORM = "form"  # its outputs lack a name, or are of a type that cannot be stored
    DOUBTFUL = "doubtful"  # its outputs could be read in two ways, which ends the job
    ROWS = "rows"  # its outputs lack rows, perhaps only at this point
    NOT_FINITE = "not_finite"
    RAISED = "raised"
    CRASHED = "crashed"
    TIMEOUT = "timeout"
    LOST = "lost"


@dataclass(frozen=True, slots=True)
class Failure:
    kind: FailureKind
    message: str
    detail: str = ""
    """The traceback, or else the tail of what the model printed."""
    missing: str | None = None
    """A file or module that the model looked for in vain."""
    exit_code: int | None = None
    """Of its process, if that ended. A signal's number is negative."""

    def __post_init__(self) -> None:
        for name in ("message", "detail", "missing"):
            object.__setattr__(self, name, (text := getattr(self, name)) and storable(text))


class UnusableOutputError(Exception):
    def __init__(self, kind: FailureKind, message: str):
        super().__init__(message)
        self.failure = Failure(kind, message)

    def showing(self, detail: str) -> "UnusableOutputError":
        self.failure = replace(self.failure, detail=detail.replace("\0", ""))
        return self


class Reader(Protocol):
    """What a request wants from a run's outputs."""

    def read(self, outputs: Outputs, parameters: str) -> Floats:
        """NaN is a value that the run lacks. `UnusableOutputError` makes the run a failed one."""

    def recorded_loss(self, simulated: Floats) -> float:
        """What the job's list of runs shows."""


def canonical_parameters(parameters: Mapping[str, Any]) -> str:
    return _canonical(parameters)


@dataclass(slots=True)
class Request:
    parameters: str
    """Every parameter, free and fixed, as `canonical_parameters` writes them."""
    seed: int
    reader: Reader | None = None
    model: str = MAIN_MODEL
    verify: bool = False
    """It decides the answer. So if it comes from the cache, it is executed again as a check."""
    scenario: str = ""
    """A scenario may use parts of the model that no other does, so its runs are checked apart."""
    identity: bytes = field(init=False)

    def __post_init__(self) -> None:
        text = f"{self.model}\0{self.parameters}\0{self.seed}"
        self.identity = hashlib.sha256(text.encode()).digest()


@dataclass(frozen=True, slots=True)
class Run:
    """Holds one of: what the request's reader read, the outputs if it had none, or a failure."""

    values: Floats | None = None
    outputs: Outputs | None = None
    failure: Failure | None = None
    violation: float = 0
    """In place of those: by how much the point broke a condition, so that it was not run."""


def successful(runs: Sequence[Run]) -> Floats:
    """Of one point: a row for each run that did not fail, `filled`."""
    return filled(np.array([run.values for run in runs if run.values is not None]))


def by_seed(runs: Sequence[Run], size: int) -> Floats:
    """The same with a row for every run. That of a failed one is all NaN."""
    values = np.full((len(runs), size), np.nan)
    for row, run in zip(values, runs, strict=True):
        row[:] = np.nan if run.values is None else run.values
    worked = np.array([run.values is not None for run in runs], bool)
    if (np.isnan(values).any(axis=1) & worked).any():
        values[worked] = filled(values[worked])
    return values


def filled(values: Floats) -> Floats:
    """Runs at one point, with a number for each undefined value that any of them has.

    The mean and the variance of a column are those of the runs that have it.
    """
    if len(values) <= 1 or not (gaps := np.isnan(values)).any():
        return values
    cells, values = gaps.any(axis=0), values.copy()
    having = (~gaps[:, cells]).sum(axis=0)
    with np.errstate(all="ignore"):
        means = np.nansum(values[:, cells], axis=0) / having
        deviations = np.where(gaps[:, cells], 0, values[:, cells] - means)
        values[:, cells] = means + deviations * np.sqrt((len(values) - 1) / (having - 1).clip(1))
    return values


def read_run(request: Request, stored: bytes) -> Run:
    try:
        outputs = Outputs(stored)
        return (
            Run(request.reader.read(outputs, request.parameters))
            if request.reader
            else Run(outputs=outputs)
        )
    except MalformedOutputsError as error:
        return Run(failure=Failure(FailureKind.FORM, str(error)))
    except UnusableOutputError as error:
        return Run(failure=error.failure)


@dataclass(frozen=True)
class Batch:
    requests: Sequence[Request]
    numbers: Sequence[int]
    """Each request's place among the job's distinct runs, from 1. A repeat keeps its number."""
    digest: bytes | None = None
    """Set while a replay must ask for the very same batch."""
    deadline: float | None = None
    """No run is started once the job has used this many seconds."""


Group = Sequence[Request]
"""Runs that are of use only together, such as one point's replications."""


class Served(NamedTuple):
    groups: list[list[Run]]
    stop: str | None = None
    """Why only the first groups were served."""


class Simulate(Protocol):
    def __call__(self, groups: Sequence[Group]) -> Served: ...


class Width(NamedTuple):
    """About how many slots a method can keep busy."""

    slots: int
    widens: bool
    """A larger `batch` would raise that."""


class Backend(Protocol):
    def run(self, batch: Batch) -> list[Run]:
        """The runs in request order; only the first ones if the deadline passes."""

    def expect(self, requests: Sequence[Request]) -> None:
        """Begin runs that will be asked for, without waiting for them."""

    def run_ahead(
        self, task: Callable[[Simulate], object], most_unused: float
    ) -> Callable[[], None]:
        """Let a task use idle slots for runs that will probably be asked for. It may never start.

        This gives the function that ends it. `most_unused` bounds the runs of all such tasks that
        have not been asked for.
        """

    def planned(self, width: Width) -> None:
        """For those who watch."""

    def check_repeats(self, request: Request, run: Run, times: int) -> None:
        """Execute a run again, and find the cause if it differs. The budget sees nothing."""

    def progressed(self, stage: str) -> None:
        """Say what a method is doing between its batches. It raises if the job must halt."""

    def improved(
        self,
        best: Mapping[str, Any],
        history: Sequence[Mapping[str, Any]],
        fit: Callable[[], list[dict[str, Any]]],
    ) -> None:
        """`fit` gives the best point's rows, which are costly enough not to make every time."""


def seeds(job_seed: int, stream: int | str, count: int, first: int = 0) -> list[int]:
    """The same stream gives the same seeds at every point: common random numbers."""
    texts = (f"{job_seed}/{stream}/{at}".encode() for at in range(first, first + count))
    return [1 + int.from_bytes(hashlib.sha256(text).digest()[:8]) % (2**31 - 1) for text in texts]


class PlainBackend:
    """The parts of a `Backend` that one can do without. It runs nothing ahead."""

    def expect(self, requests: Sequence[Request]) -> None:
        pass

    def run_ahead(self, *_: object) -> Callable[[], None]:
        return lambda: None

    def planned(self, width: Width) -> None:
        pass

    def progressed(self, stage: str) -> None:
        pass

    def improved(self, *_: object) -> None:
        pass
