"""Calibrates a function in this process, with no store: quick, for the tests of the core."""

import json

from calibrant_core.archives import File
from calibrant_core.calibration import calibrate
from calibrant_core.documents import plain_document
from calibrant_core.runs import Failure, FailureKind, Run, read_run
from calibrant_services.submission import problem_of
from calibrant_workers.child.encoding import encode


class InProcess:
    def __init__(self, function):
        self.function = function
        self.stored = {}
        self.asked = []
        self.batches = []

    def run(self, batch):
        self.batches.append(batch)
        return [self.one(request) for request in batch.requests]

    def one(self, request):
        if request.identity not in self.stored:
            parameters = json.loads(request.parameters)
            self.asked.append((parameters, request.seed))
            try:
                stored = encode(self.function(dict(parameters), request.seed))
            except (ArithmeticError, ValueError) as error:
                stored = Failure(FailureKind.RAISED, repr(error))
            self.stored[request.identity] = stored
        stored = self.stored[request.identity]
        return Run(failure=stored) if isinstance(stored, Failure) else read_run(request, stored)

    def improved(self, best, history):
        pass

    @property
    def points(self):
        return [parameters for parameters, _ in self.asked]


def problem(files=None, **job):
    job = {
        "model": {"python": "model.py:simulate"},
        "parameters": {"x": {"min": 0, "max": 1}},
    } | job
    if "stochastic" in job:
        job["model"] = job["model"] | {"stochastic": job.pop("stochastic")}
    files = {n: File(t.encode() if isinstance(t, str) else t) for n, t in (files or {}).items()}
    return problem_of(plain_document(job), files)


def solve(function, **job):
    """The result, and the backend that saw every run."""
    backend = InProcess(function)
    return calibrate(problem(**job), backend), backend
