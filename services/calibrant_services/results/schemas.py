"""The types of the documents that users get. The REST schemas are made from them."""

import operator
from functools import reduce
from typing import Any, Literal, NotRequired, get_type_hints

from typing_extensions import TypedDict

from calibrant_core.diagnostics import Code, Severity
from calibrant_core.exploration.analysis import Analysis
from calibrant_core.formats.documents import Document
from calibrant_core.inference.summary import Inference
from calibrant_core.kinds import DATA_KINDS
from calibrant_core.methods.registry import METHODS
from calibrant_core.result_types import Best, Efficiency, FitRow, Number, Settings, Verdict
from calibrant_core.traits import Traits
from calibrant_workers.pool import WorkerInfo

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]


def details_type(name: str, traits: Traits) -> Any:
    """All of a method's parts in one. No key is required, since a budget may end it early."""
    keys = {k: t for part in (Settings, *traits.details) for k, t in get_type_hints(part).items()}
    return TypedDict(f"{name.title().replace('_', '')}Details", keys, total=False)  # type: ignore[operator]


Details: Any = reduce(
    operator.or_, (details_type(*each) for each in (METHODS | DATA_KINDS).items())
)


class Diagnostic(TypedDict):
    code: Code
    """Which kind of warning it is. A code keeps its name in later releases."""
    severity: Severity
    """A `note` needs no action, a `caution` should be read, and `bad` means that the answer should
    not be used."""
    text: str
    """The particulars, and what to do. The wording may change."""


class _Named(TypedDict):
    id: str
    """The job's id."""
    name: str
    """The job's name."""
    method: str
    """The method's name."""


class _Job(_Named):
    status: State
    """Where the job stands. `succeeded` says that it has an answer, and not that the answer is
    good."""
    verdict: Verdict
    """Whether it is done, and whether it is any good."""
    stop_reason: str | None
    """Why it ended, such as `converged`, `plateau`, `no_new_points`, `budget_runs`, `budget_time`
    or `budget_loss`."""
    best: Best | None
    """The answer, or the best point so far."""
    runs: dict[Literal["requested", "executed", "cached", "failed", "ahead"], int]
    """Counts of runs. `requested` is `executed` plus `cached`, and `failed` is a part of it. Those
    under `ahead` were made by idle slots and never used."""
    error: dict[Literal["kind", "message"], str] | None
    """For a job that failed, the `kind` of error and its `message`."""


class Slots(TypedDict):
    pool: int
    """The number of slots in the job's pool."""
    usable: int
    """About how many of them the method can use."""
    busy: float
    """How many it has kept busy, on average."""
    advice: str | None
    """How it could use more, if it could."""


class Status(_Job):
    slots: Slots | None
    """How well the job uses its slots."""
    seconds: float
    """How long it has been running."""
    budget_runs: int | None
    """Its budget of runs."""
    pool: str
    """The group of workers that runs its model."""
    priority: int
    """Its priority."""
    owner: str | None
    """The name of the token that submitted it."""
    note: str | None
    """Why it is waiting, if it is."""
    stage: str | None
    """What the method is doing now."""
    remote: bool
    """Whether its runs go to workers through Redis."""
    progress: float | None
    """The share of its budget that is used."""
    seconds_left: int | None
    """The time until its budget is used, at its pace so far. It may settle sooner."""
    created: str
    """When it was submitted."""
    started: str | None
    """When it began to run."""
    finished: str | None
    """When it ended."""


class Result(_Job):
    history: list[dict[Literal["runs", "loss"], Number]]
    """Each improvement's `loss`, with the `runs` that had been requested by the end of its
    batch."""
    fit: list[FitRow]
    """The model against the data, with a row for each target value."""
    scores: NotRequired[list[Efficiency]]
    """How well each series of several values is fitted."""
    joins: NotRequired[list[Document]]
    """For each output, `how` its rows were joined to the data, and the fewest and most `model_rows`
    in a value."""
    inference: Inference | None
    """Standard errors, intervals and tests, if there are any."""
    estimates: NotRequired[dict[str, Document]]
    """The estimates of a reweighting."""
    details: Details
    """The method's own findings."""
    bounds: dict[str, list[float]]
    """The `min` and `max` of each free number that has both."""
    artifacts: list[str]
    """The names of tables that are too large for the result, which are `draws` and `weights`."""
    warnings: list[str]
    """The text of each diagnostic."""
    diagnostics: list[Diagnostic]
    """What to know before you trust the answer."""
    provenance: Document
    """The model's fingerprint, the seed, and the versions of the libraries."""


class JobAnalysis(_Named, Analysis):
    independent: bool
    replications: int
    warnings: list[str]
    diagnostics: list[Diagnostic]


class JobPage(TypedDict):
    items: list[Status]
    total: int
    limit: int
    offset: int


class Run(TypedDict):
    id: str
    number: int | None
    status: State | None
    parameters: Document
    model: str
    seed: int
    loss: Number
    cached: bool | None
    seconds: float | None
    worker: NotRequired[str]
    """The worker that made it, or the machine's name for a local run."""
    error: Document | None


class RepeatableRun(Run):
    spec: Document
    model_bundle: str
    data_bundle: str


class RunPage(TypedDict):
    items: list[Run]
    total: int
    next: int | None


class Token(TypedDict):
    name: str
    role: str
    created: NotRequired[str]
    revoked: NotRequired[str | None]
    token: NotRequired[str]
    """The secret, only when it is made."""


class Tokens(TypedDict):
    items: list[Token]


class Bundle(TypedDict):
    digest: str
    files: int


class Workers(TypedDict):
    pools: list[dict[Literal["name", "workers", "slots", "busy"], str | int]]
    workers: list[WorkerInfo]


Space = dict[str, dict[Literal["count", "bytes"], int]]


class Pruned(TypedDict):
    removed: Space
    dry_run: bool
