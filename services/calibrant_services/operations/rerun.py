"""`calibrant rerun`: a stored run again, or one at the answer, on this machine."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from itertools import count
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from calibrant_core.errors import InputError, JobFailedError
from calibrant_core.formats.bundles import unpack
from calibrant_core.formats.csv_text import csv_lines
from calibrant_core.formats.documents import Document, strict
from calibrant_core.formats.run_outputs import Column, Outputs
from calibrant_core.runs import Request, Run, UnusableOutputError, canonical_parameters, read_run
from calibrant_core.spec.model import PARAMETER_FILE
from calibrant_core.targets.joining.source import Source
from calibrant_core.targets.reduction import reduced
from calibrant_services.results.documents import BEST
from calibrant_services.scheduler.executor import model_refs
from calibrant_services.settings import load_settings
from calibrant_services.submission.validation import stored_problem
from calibrant_workers.messages import Chunk, ChunkUpdate
from calibrant_workers.runner.slot import Slot


def new_folder(run_id: str, wanted: Path | None) -> Path:
    """Not in the job's folder by default, where it would become part of the model."""
    if wanted and wanted.exists() and not (wanted.is_dir() and not any(wanted.iterdir())):
        raise InputError(f"{wanted} is not an empty folder. Choose another.")
    home = load_settings().home.expanduser() / "reruns"
    names = (run_id if number == 1 else f"{run_id}.{number}" for number in count(1))
    folder = wanted or next(home / name for name in names if not (home / name).exists())
    try:
        if wanted is None:
            (load_settings().made_home() / home.name).mkdir(0o700, exist_ok=True)
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}. Choose another.") from None
    return folder.resolve()


def rerun(run: Document, bundle: Callable[[str], bytes], folder: Path, timed: bool) -> Document:
    """`run` is as `JobService.run` gives it. Nothing is stored."""
    whole = stored_problem(run["spec"], unpack(bundle(run["data_bundle"])))
    model = model_refs(whole, run["model_bundle"])[run["model"]]
    at_the_answer, reduction = run["number"] is None, model.reduction
    model = model if timed else replace(model, timeout=None)
    if at_the_answer:  # its micro data are wanted too
        model = replace(model, reduction=None, output_limit=model.raw_limit)
    objective = whole.by_model[run["model"]].objective
    request = Request(canonical_parameters(run["parameters"]), run["seed"], objective)
    (folder / PARAMETER_FILE).write_text(json.dumps(run["parameters"], indent=1))
    slot, reports = Slot(bundle, folder), list[ChunkUpdate]()
    try:
        chunk = Chunk("rerun", "default", model, [(request.parameters, request.seed)])
        slot.execute(chunk, reports.append, lambda: False)
    finally:
        slot.close_idle(0)
    result = next((result for report in reports for result in report.results), None)
    if result is None:
        raise JobFailedError(reports[-1].lost or "The run was lost.")
    read = Run(failure=result.failure)
    if result.failure is None:
        read = _read(request, result.outputs, reduction if at_the_answer else None)
    failure, outputs = read.failure, Outputs(result.outputs) if result.outputs else None
    found = {
        "status": "failed" if failure else "succeeded",
        "loss": objective.loss(read.values) if read.values is not None else None,
        "seconds": result.seconds,
        "error": failure and {k: v for k, v in asdict(failure).items() if k != "missing"},
        "outputs": _by_name(outputs) if outputs else {},
        "shapes": _shapes(outputs) if outputs else {},
        "files": _write_tables(outputs, folder) if outputs else [],
        "folder": str(folder),
        "before": run["status"] and {key: run[key] for key in ("status", "loss", "error")},
    }
    document: Document = strict({key: run[key] for key in ("id", "parameters", "seed")} | found)
    return document


def on_another_seed(run: Document, seed: int | None) -> Document:
    """It is then no longer the run that was stored."""
    if seed is not None and not (type(seed) is int and 0 <= seed < 2**31):
        raise InputError(
            f"must be a whole number from 0 to 2³¹ − 1, and is {seed!r}.", field="seed"
        )
    return run if seed in (None, run["seed"]) else run | {"seed": seed, "status": None}


def _read(request: Request, stored: bytes, reduction: str | None) -> Run:
    try:
        return read_run(request, reduced(stored, reduction) if reduction else stored)
    except UnusableOutputError as error:
        return Run(failure=error.failure)


def _title(table: str, name: str) -> str:
    return f"{table}.{name}" if table else name


def _labels(outputs: Outputs, table: str, name: str) -> Iterator[tuple[str, Any]]:
    """Those along the output's own axes, with a cell for each of its values."""
    for each in outputs.layout[table][name].labels:
        source = Source(outputs, outputs.layout[table], name)
        yield each.name or "label", source.keys(source.along(each))


def _by_name(outputs: Outputs) -> Document:
    """Flat lists. An output's labels follow it, as in `y.site`."""
    found = {}
    for table, name, column in outputs.columns():
        found[title := _title(table, name)] = outputs.values(column)
        found |= {f"{title}.{own}": cells for own, cells in _labels(outputs, table, name)}
    return found


def _shapes(outputs: Outputs) -> Document:
    return {_title(t, n): c.shape for t, n, c in outputs.columns() if len(c.shape) > 1}


def _write_tables(outputs: Outputs, folder: Path) -> list[str]:
    """A CSV file for each set of outputs that have the same rows, the longest first."""
    tables: dict[tuple[str, tuple[int, ...], tuple[Column, ...]], Document] = {}
    for table, name, column in sorted(outputs.columns(), key=lambda each: -each[2].length):
        rows = table, column.shape, tuple(each.column for each in column.labels)
        if rows not in tables:
            tables[rows] = dict(_labels(outputs, table, name))
        tables[rows][_title(table, name)] = outputs.values(column)
    names = [f"all-outputs{f'-{at + 1}' * bool(at)}.csv" for at in range(len(tables))]
    for name, columns in zip(names, tables.values(), strict=True):
        cells = (np.asarray(each, object).tolist() for each in columns.values())
        with (folder / name).open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.writelines(csv_lines([list(columns), *zip(*cells, strict=True)]))
    return names


def rerun_from_python(
    run: Document,
    bundle: Callable[[str], bytes],
    seed: int | None,
    into: str | PathLike[str] | None,
) -> Document:
    """Without `into`, no folder is left behind. Raises `JobFailedError` if the model fails."""
    run = on_another_seed(run, seed)
    if into is not None:
        found = rerun(run, bundle, new_folder(run["id"], Path(into)), timed=True)
    else:
        with TemporaryDirectory(prefix="calibrant-rerun-", ignore_cleanup_errors=True) as folder:
            found = rerun(run, bundle, Path(folder), timed=True) | {"folder": None, "files": []}
    if (error := found["error"]) and not found["outputs"]:
        raise JobFailedError(f"{error['message']}\n\n{error['detail']}".strip(), found)
    return found


def run_named(run: str | Mapping[str, Any]) -> str:
    """In Python a job, by its id or its result, stands for its answer."""
    name = run if isinstance(run, str) else str(run["id"])
    return name if "-" in name else f"{name}-{BEST}"
