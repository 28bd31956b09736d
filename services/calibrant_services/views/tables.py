"""A result's tables, for `--out`, `to_frame` and REST."""

from collections.abc import Callable
from functools import cache

from calibrant_core.errors import NotFoundError, suggestion
from calibrant_core.formats.csv_text import Rows, names_apart
from calibrant_core.formats.documents import Document
from calibrant_core.kinds import DATA_KINDS, traits_of
from calibrant_core.methods.registry import METHODS
from calibrant_core.traits import Traits
from calibrant_services.views.registry import VIEWS, views_of
from calibrant_services.views.result_data import ResultData
from calibrant_services.views.view import View

RESULT_FILE, RUNS_FILE, REPORT_FILE = "result.json", "runs.csv", "report.html"


def _fit_rows(data: ResultData) -> Rows:
    fit = data.fit
    for row in fit:
        for key, name in (("ci95", "ci95"), ("band", "pi95")):
            row |= zip((f"{name}_low", f"{name}_high"), row.pop(key, ()), strict=False)
    index = list(dict.fromkeys(name for row in fit for name in row["key"]))
    figures = list(dict.fromkeys(key for row in fit for key in row if key not in ("output", "key")))
    figures = figures or ["observed", "simulated"]
    header = ["output", *names_apart(index, ["output", *figures], "key"), *figures]
    body = ([r["output"], *map(r["key"].get, index), *map(r.get, figures)] for r in fit)
    return [header, *body]


def _parameter_rows(data: ResultData) -> Rows:
    yield ["parameter", "estimate", "se", "ci95_low", "ci95_high"]
    for name, value in data.estimates.items():
        own = data.inference.get("parameters", {}).get(name, {})
        yield [name, value, own.get("se"), *(own.get("ci95") or (None, None))]


def _history_rows(data: ResultData) -> Rows:
    return [["runs", "loss"], *([each["runs"], each["loss"]] for each in data.result["history"])]


def table_rows(result: Document, name: str) -> Rows:
    data = ResultData(result)
    tables: dict[str, Callable[[ResultData], Rows]] = {"fit": _fit_rows}
    tables |= {"parameters": _parameter_rows, "history": _history_rows}
    tables |= {own: rows for view in views_of(data) for own, rows in view.tables.items()}
    if name not in tables:
        raise NotFoundError(f"This result has no table `{name[:80]}`. {suggestion(name, tables)}")
    return tables[name](data)


def _files(views: list[View]) -> dict[str, str]:
    named = {v.file_names.get(name, f"{name}.csv"): name for v in views for name in v.tables}
    return {"fit.csv": "fit"} | named


def table_files(result: Document) -> dict[str, str]:
    """The tables that `--out` receives, by the names of their files."""
    return _files(views_of(ResultData(result)))


def _out_files(traits: Traits) -> list[str]:
    tables = _files([view for view in VIEWS if view.details in traits.details])
    return [RESULT_FILE, RUNS_FILE, REPORT_FILE, *tables, *(f"{n}.csv" for n in traits.artifacts)]


def out_files(job: Document) -> list[str]:
    """All that `--out` may receive from this job, which may be a job file, a status or a result."""
    return _out_files(traits_of(job))


@cache
def every_out_file() -> set[str]:
    """Without the weights of a reweighting, which a model may well read."""
    return {name for each in (METHODS | DATA_KINDS).values() for name in _out_files(each)} - {
        "weights.csv"
    }
