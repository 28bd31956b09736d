"""What the commands print and write. Results go to standard output, and progress to error."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click
from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from calibrant.display import rerun_hint, result_display
from calibrant.display.parts import Escaped
from calibrant.result import Result
from calibrant_core.errors import InputError, printable
from calibrant_core.formats.csv_text import csv_lines
from calibrant_core.formats.documents import Document
from calibrant_services.results.formatting import number, runs_line
from calibrant_services.submission.own_outputs import (
    refuse_to_replace,
    remember_written,
    write_own_file,
)
from calibrant_services.views.tables import (
    REPORT_FILE,
    RESULT_FILE,
    RUNS_FILE,
    out_files,
    table_files,
    table_rows,
)

if TYPE_CHECKING:
    from calibrant.client import Client
    from calibrant_services.service import JobService

_LOG_SECONDS = 10


def say(message: str) -> None:
    click.echo(printable(message), err=True)


def _json(document: Document) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def show(document: Document, as_json: bool, display: Callable[[Document], RenderableType]) -> None:
    if as_json:
        click.echo(_json(document), nl=False)
    else:
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
        Console(highlight=False, width=None if sys.stdout.isatty() else 120).print(
            Escaped(display(document))
        )


def _progress_line(status: Document) -> str:
    best = f", best loss {number(status['best']['loss'])}" if status["best"] else ""
    runs = runs_line(status["runs"]) if status["runs"]["requested"] else status["status"]
    return status["note"] or f"{runs}{best}" + (
        f"; {status['stage']}" if status.get("stage") else ""
    )


@contextmanager
def progress_display() -> Iterator[Callable[[Document], None]]:
    """A live bar on a terminal; elsewhere a line now and then."""
    console = Console(stderr=True)
    if not console.is_terminal:
        logged = time.monotonic()

        def log(status: Document) -> None:
            nonlocal logged
            if time.monotonic() - logged >= _LOG_SECONDS:
                logged = time.monotonic()
                say(_progress_line(status))

        yield log
        return
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=None)

        def update(status: Document) -> None:
            done, total = status["runs"]["requested"], status["budget_runs"]
            line = _progress_line(status)
            bar.update(task, completed=done, total=total, description=printable(line), refresh=True)

        yield update


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        problem = f"{folder} cannot be written: {error.strerror}. Choose another folder."
        raise InputError(problem, field="--out") from None


def write(path: Path, pieces: Iterable[str]) -> None:
    with (
        _writing_to(path.parent),
        path.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.writelines(pieces)
    remember_written(path)


def write_file(path: Path, data: bytes) -> None:
    with _writing_to(path.parent):
        write_own_file(path, data, "--out")


def _refuse_to_write_over_data(folder: Path, job: Path) -> None:
    from calibrant_services.submission.from_folder import data_to_be_replaced

    if path := data_to_be_replaced(job, folder):
        problem = f"the job reads {path}, which its result would replace. Choose another folder."
        raise InputError(problem, field="--out")


def prepare_out(folder: Path | None, job: Document, job_file: Path | None = None) -> None:
    """Find out before the job, not after it, that its result cannot be written.

    `job` needs only its `method`.
    """
    if folder:
        if job_file:
            _refuse_to_write_over_data(folder, job_file)
        refuse_to_replace((folder / name for name in out_files(job)), "--out")
        with _writing_to(folder):
            (probe := folder / ".calibrant-write-test").touch()
            probe.unlink()


def _table_csv(result: Document, name: str) -> Iterator[str]:
    return csv_lines(table_rows(result, name))


def conclude(
    result: Document, as_json: bool, out: Path | None, connection: "Client | JobService"
) -> None:
    """Print and write a result, and end with the exit code that it calls for."""
    if as_json or not result["error"]:
        show(result, as_json, result_display)
    if out:
        from calibrant_services.submission.from_folder import jobs_called

        for job in jobs_called(result["name"], [out, *out.absolute().parents, Path()]):
            _refuse_to_write_over_data(out, job)
        files: dict[str, Callable[[], Iterable[str]]] = {
            RESULT_FILE: lambda: [_json(result)],
            RUNS_FILE: partial(connection.runs_csv, result["id"]),
            **{f: partial(_table_csv, result, name) for f, name in table_files(result).items()},
            **{
                f"{name}.csv": partial(connection.table_csv, result["id"], name)
                for name in result.get("artifacts", ())
            },
            REPORT_FILE: lambda: [connection.report(result["id"])],
        }
        refuse_to_replace((out / name for name in files), "--out")
        for name, pieces in files.items():
            write(out / name, pieces())
    if result["error"] and (hint := rerun_hint(result)):
        result = result | {
            "error": result["error"] | {"message": f"{result['error']['message']}\n{hint}"}
        }
    Result(result).raise_if_failed()
    if result["status"] != "succeeded":
        sys.exit(1)
