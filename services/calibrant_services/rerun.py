"""`calibrant rerun`: one stored run again, on this machine, in a folder that stays."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path

from calibrant_core.archives import unpack
from calibrant_core.documents import Document, strict
from calibrant_core.errors import InputError, JobFailedError
from calibrant_core.model_spec import PARAMETER_FILE
from calibrant_core.outputs import Outputs
from calibrant_core.runs import Request, canonical_parameters, read_run
from calibrant_services.execution import model_refs
from calibrant_services.settings import load_settings
from calibrant_services.submission import problem_of
from calibrant_workers.messages import Chunk, Report
from calibrant_workers.slot import Slot


def new_folder(run_id: str, wanted: Path | None) -> Path:
    """Not in the job's folder by default, where it would become part of the model."""
    if wanted and wanted.exists() and not (wanted.is_dir() and not any(wanted.iterdir())):
        raise InputError(f"{wanted} is not an empty folder. Choose another.")
    home = load_settings().home.expanduser() / "reruns"
    names = (run_id if number == 1 else f"{run_id}.{number}" for number in count(1))
    folder = wanted or next(home / name for name in names if not (home / name).exists())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}. Choose another.") from None
    return folder.resolve()


def rerun(run: Document, bundle: Callable[[str], bytes], folder: Path, timed: bool) -> Document:
    """`run` is as `JobService.run` gives it. Nothing is stored."""
    whole = problem_of(run["spec"], unpack(bundle(run["data_bundle"])))
    model = model_refs(whole, run["model_bundle"])[run["model"]]
    model = model if timed else replace(model, timeout=None)
    objective = whole.by_model[run["model"]].objective
    request = Request(canonical_parameters(run["parameters"]), run["seed"], objective)
    (folder / PARAMETER_FILE).write_text(json.dumps(run["parameters"], indent=1))
    slot, reports = Slot(bundle, folder), list[Report]()
    try:
        chunk = Chunk("rerun", "default", model, [(request.parameters, request.seed)])
        slot.execute(chunk, reports.append, lambda: False)
    finally:
        slot.close_idle(0)
    result = next((result for report in reports for result in report.results), None)
    if result is None:
        raise JobFailedError(reports[-1].lost or "The run was lost.")
    read = None if result.failure else read_run(request, result.outputs)
    failure = read.failure if read else result.failure
    found = {
        "status": "failed" if failure else "succeeded",
        "loss": objective.loss(read.values) if read and read.values is not None else None,
        "seconds": result.seconds,
        "error": failure and {k: v for k, v in asdict(failure).items() if k != "missing"},
        "outputs": _by_name(Outputs(result.outputs)) if result.outputs else {},
        "folder": str(folder),
        "before": {key: run[key] for key in ("status", "loss", "error")},
    }
    document: Document = strict({key: run[key] for key in ("id", "parameters", "seed")} | found)
    return document


def _by_name(outputs: Outputs) -> Document:
    return {
        f"{table}.{name}" if table else name: outputs.values(column)
        for table, columns in outputs.layout.items()
        for name, column in columns.items()
    }
