"""What a coordinator and a pool exchange: chunks of runs out, reports back."""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from calibrant_core.runs import Failure, FailureKind

_MICRO_DATA_BYTES = 2_000_000_000


@dataclass(frozen=True)
class ModelRef:
    bundle: str
    entry: str
    timeout: float | None
    output_limit: int
    attempt: str
    """Runners stay warm only within one attempt at one job, so none holds an old library."""
    reduction: str | None = None
    """The moments that take the place of each run's micro data."""
    requirements: bool = False
    """Whether a requirements.txt among its files gives it an environment."""

    @property
    def raw_limit(self) -> int:
        """Of a run's outputs, before they are reduced."""
        return max(self.output_limit, _MICRO_DATA_BYTES if self.reduction else 0)


@dataclass(frozen=True)
class Chunk:
    id: str
    pool: str
    model: ModelRef
    runs: list[tuple[str, int]]
    """Canonical parameters and a seed for each."""
    probe: list[str] | None = None
    """In place of runs: dependencies whose present state is wanted."""

    def to_wire(self) -> str:
        return json.dumps([self.id, self.pool, asdict(self.model), self.runs, self.probe])

    @classmethod
    def from_wire(cls, text: str) -> "Chunk":
        chunk_id, pool, model, runs, probe = json.loads(text)
        return cls(chunk_id, pool, ModelRef(**model), runs, probe)


class Result(NamedTuple):
    position: int
    seconds: float
    outputs: bytes = b""
    failure: Failure | None = None


@dataclass
class Report:
    """News of a chunk. One with nothing in it says that the chunk is still being worked on."""

    chunk: str
    results: list[Result] = field(default_factory=list)
    dependencies: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    probed: dict[str, str] | None = None
    done: bool = False
    lost: str | None = None
    """Why the runs that are still open will never be reported."""
    started: bool = True
    """False for a chunk that was lost before any worker had it."""

    def to_wire(self) -> bytes:
        """Outputs follow the JSON as they are, since JSON has no NaN and no bytes."""
        results = [
            (r.position, r.seconds, len(r.outputs), r.failure and asdict(r.failure))
            for r in self.results
        ]
        head = json.dumps(vars(self) | {"results": results}).encode()
        return b"".join([head, b"\n", *(result.outputs for result in self.results)])

    @classmethod
    def from_wire(cls, data: bytes) -> "Report":
        end = data.index(b"\n") + 1
        report = cls(**json.loads(data[:end]))
        rows: list[Any] = report.results
        report.results = []
        for position, seconds, size, failure in rows:
            outputs, end = data[end : end + size], end + size
            report.results.append(Result(position, seconds, outputs, failure and failed(failure)))
        return report


def failed(fields: dict[str, Any]) -> Failure:
    return replace(Failure(**fields), kind=FailureKind(fields["kind"]))
