"""Calibrates a function in this process, with no store: quick, for the tests of the core."""

from benchmarks.direct import InProcess, posed
from calibrant_core.calibration import calibrate


def problem(files=None, **job):
    model = {"python": "model.py:simulate"}
    if "stochastic" in job:
        model["stochastic"] = job.pop("stochastic")
    files = {n: t.encode() if isinstance(t, str) else t for n, t in (files or {}).items()}
    return posed({"model": model, "parameters": {"x": {"min": 0, "max": 1}}} | job, files)


def solve(function, **job):
    """The result, and the backend that saw every run."""
    asked = problem(**job)
    backend = InProcess(function, asked.reduction)
    return calibrate(asked, backend), backend
