"""Calibrates a function in this process, with no store, for studies of thousands of jobs."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from calibrant_core.archives import File
from calibrant_core.calibration import calibrate
from calibrant_core.documents import Document, plain_document
from calibrant_core.moments.reduction import reduced
from calibrant_core.problem import Problem
from calibrant_core.runs import (
    Batch,
    Failure,
    FailureKind,
    Request,
    Run,
    UnusableOutputError,
    read_run,
)
from calibrant_services.submission import problem_of
from calibrant_workers.child.encoding import encode

Model = Callable[[dict[str, Any], int], Any]
A = TypeVar("A")
B = TypeVar("B")


class InProcess:
    """A backend that keeps its runs in memory."""

    def __init__(self, function: Model, reduction: str | None = None):
        self.asked: list[tuple[dict[str, Any], int]] = []
        self.batches: list[Batch] = []
        self._function = function
        self._reduction = reduction
        self._stored: dict[bytes, bytes | Failure] = {}

    def run(self, batch: Batch) -> list[Run]:
        self.batches.append(batch)
        return [self._one(request) for request in batch.requests]

    def _one(self, request: Request) -> Run:
        if request.identity not in self._stored:
            self._stored[request.identity] = self._execute(request)
        stored = self._stored[request.identity]
        return Run(failure=stored) if isinstance(stored, Failure) else read_run(request, stored)

    def _execute(self, request: Request) -> bytes | Failure:
        parameters = json.loads(request.parameters)
        self.asked.append((parameters, request.seed))
        try:
            stored = encode(self._function(dict(parameters), request.seed))
            return reduced(stored, self._reduction) if self._reduction else stored
        except UnusableOutputError as error:
            return error.failure
        except (ArithmeticError, ValueError) as error:
            return Failure(FailureKind.RAISED, repr(error))

    def improved(self, best: Mapping[str, Any], history: Sequence[Mapping[str, Any]]) -> None:
        pass

    @property
    def points(self) -> list[dict[str, Any]]:
        return [parameters for parameters, _ in self.asked]


def posed(job: Document, files: Mapping[str, bytes] | None = None) -> Problem:
    document = plain_document({"model": {"python": "model.py:simulate"}} | job)
    return problem_of(document, {name: File(data) for name, data in (files or {}).items()})


def solve(
    function: Model, job: Document, files: Mapping[str, bytes] | None = None
) -> tuple[Document, InProcess]:
    """The result, and the backend that saw every run."""
    problem = posed(job, files)
    backend = InProcess(function, problem.reduction)
    return calibrate(problem, backend), backend


def in_parallel(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        yield from pool.map(function, items)
