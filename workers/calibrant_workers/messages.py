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


class Channel(NamedTuple):
    """One job's line to its workers, from its submission or resumption to its end.

    It outlasts coordinators, so that the next one finds the runs that are under way.
    """

    name: str = ""
    epoch: int = 0
    """Of the coordinator's lease. Workers heed only the latest."""


@dataclass(frozen=True)
class Chunk:
    id: str
    pool: str
    model: ModelRef
    runs: list[tuple[str, int]]
    """Canonical parameters and a seed for each."""
    probe: list[str] | None = None
    """In place of runs: dependencies whose present state is wanted."""
    names: list[str] = field(default_factory=list)
    """Of its runs. Every coordinator gives a run the same name."""
    channel: Channel = field(default_factory=Channel)
    fresh: list[int] = field(default_factory=list)
    """The positions of runs that each begin a new process. It serves no other chunk."""

    def to_wire(self) -> str:
        return json.dumps(vars(self) | {"model": asdict(self.model)})

    @classmethod
    def from_wire(cls, text: str) -> "Chunk":
        fields = json.loads(text)
        parts = {"model": ModelRef(**fields["model"]), "channel": Channel(*fields["channel"])}
        return cls(**fields | parts)

    def report(self, **news: Any) -> "ChunkUpdate":
        return ChunkUpdate(self.id, self.channel, **news)


class Result(NamedTuple):
    position: int
    seconds: float
    outputs: bytes = b""
    failure: Failure | None = None
    name: str = ""
    worker: str | None = None
    """This and `warm` are filled in from its report, as that is delivered."""
    warm: bool = True
    """Whether its runner had made a run before."""

    @property
    def could_not_load(self) -> bool:
        """Which may be for want of something that another worker has."""
        return bool(self.failure and self.failure.kind in (FailureKind.INSTALL, FailureKind.LOAD))


@dataclass
class ChunkUpdate:
    """News of a chunk. It may come twice, late, or to another coordinator than sent the chunk."""

    chunk: str
    channel: Channel
    results: list[Result] = field(default_factory=list)
    dependencies: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    probed: dict[str, str] | None = None
    done: bool = False
    lost: str | None = None
    """Why the runs that are still open will never be reported."""
    startup_seconds: float = 0
    """What it took to start a runner and load the model, if none was warm."""
    suspect: bool = False
    """It was lost with its worker, which one of its runs may have killed."""
    blameless: bool = False
    """It was lost through no doing of its runs, so this does not count against them."""
    under_way: list[str] | None = None
    """The runs of a chunk that turns out to be alive, and is followed from now on."""
    inherited: bool = False
    """An earlier coordinator sent the chunk."""
    worker: str | None = None
    """Its name, in a pool whose workers may differ in what they have installed."""
    site: str | None = None
    """The same for workers that share a machine and an environment, and so their programs."""
    receipt: bytes | None = None
    """For `Pool.acknowledge`."""

    def to_wire(self) -> bytes:
        """Outputs follow the JSON as they are, since JSON has no NaN and no bytes."""
        results = [
            (r.position, r.seconds, len(r.outputs), r.failure and asdict(r.failure), r.name)
            for r in self.results
        ]
        head = json.dumps(vars(self) | {"results": results}).encode()
        return b"".join([head, b"\n", *(result.outputs for result in self.results)])

    @classmethod
    def from_wire(cls, data: bytes) -> "ChunkUpdate":
        end = data.index(b"\n") + 1
        report = cls(**json.loads(data[:end]))
        rows: list[Any] = report.results
        report.results, report.channel = [], Channel(*report.channel)
        for position, seconds, size, failure, name in rows:
            outputs, end = data[end : end + size], end + size
            failure = failure and failed(failure)
            report.results.append(Result(position, seconds, outputs, failure, name))
        return report


def failed(fields: dict[str, Any]) -> Failure:
    return replace(Failure(**fields), kind=FailureKind(fields["kind"]))
