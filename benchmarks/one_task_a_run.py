"""The plain way to use Celery, which the throughput benchmark compares with."""

import os
from typing import Any

from celery import Celery

_URL = os.environ.get("PLAIN_BROKER_URL")
app = Celery("plain", broker=_URL, backend=_URL)


def _run(params: dict[str, float], seed: int) -> dict[str, Any]:
    return {"y": params["x0"]}


run = app.task(name="run")(_run)
