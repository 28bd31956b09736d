"""How long a job's page takes to open, with a thousand runs and with a million."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import httpx

from calibrant import Client

_browser, _processes, _servers = (
    import_module(f"tests.support.{name}") for name in ("browser", "processes", "servers")
)


def _model(params: dict[str, float], seed: int) -> dict[str, list[float]]:
    if hash(params["x0"]) % 97 == 0:
        raise ValueError(f"no solution at {params['x0']}")
    return {"y": [value * value for value in params.values()]}


def _median_seconds(action: Callable[[], object], times: int) -> float:
    seconds = []
    for _ in range(times):
        began = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def _open(page: Any, address: str) -> None:
    page.goto(address)
    _browser.wait_for_charts(page)


def measure(url: str, page: Any, runs: int) -> tuple[float, float, float]:
    """The server's seconds, the browser's until every chart is drawn, and the page's kilobytes."""
    method = {"name": "ga", "population": min(runs // 10, 1000), "mutation": 1}
    with Client(url, _processes.TOKEN) as client:
        job = client.submit(
            model=_model,
            parameters={f"x{at}": {"min": 0, "max": 1} for at in range(6)},
            targets=[{"values": {"y": [0.1, 0.2, 0.3, 0.4, 0.5, 2]}}],
            method=method | {"generations": 10**6, "plateau": 10**6},
            budget={"runs": runs},
        )
        assert client.wait(job).runs.requested > 0.9 * runs
    address = f"{url}/jobs/{job['id']}"
    with httpx.Client(headers={"Authorization": f"Bearer {_processes.TOKEN}"}) as http:
        size = len(http.get(address).raise_for_status().content) / 1000
        served = _median_seconds(partial(http.get, address), 15)
    return served, _median_seconds(partial(_open, page, address), 5), size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000_000)
    parser.add_argument("--postgres", action="store_true", help="in place of SQLite")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = f"sqlite:///{scratch}/calibrant.db"
        if arguments.postgres:
            database = stack.enter_context(closing(_servers.Postgres())).new_database()
        processes = stack.enter_context(closing(_processes.Processes(scratch)))
        url = processes.serve(database_url=database, broker_url="").url
        page = stack.enter_context(_browser.watched_page(stack.enter_context(_browser.chromium())))
        page.goto(f"{url}/sign-in?token={_processes.TOKEN}")
        small, large = (measure(url, page, runs) for runs in (1000, arguments.runs))
    for what, few, many in zip(("server, s", "browser, s", "page, kB"), small, large, strict=True):
        print(f"{what}: {few:.3g} and {many:.3g}, or {many / few:.2f} times")


if __name__ == "__main__":
    main()
