"""A job's result in Python."""

import csv
import io
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

from calibrant_core.errors import InputError, JobFailedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fields(dict[str, Any]):
    """A dict whose keys can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no `{name}` here. There is: {', '.join(self)}.")
        value = self[name]
        return Fields(value) if type(value) is dict else value


def _typed(cells: tuple[str, ...]) -> list[Any]:
    """Exactly, which the reader of some versions of pandas is not."""
    for kind in (int, float):
        with suppress(ValueError):
            return list(map(kind, cells))
    return list(cells)


class Result(Fields):
    """The result document: `result["best"]["loss"]` and `result.best.loss` are the same."""

    _read_artifact: Callable[[str], str] | None = None

    def with_artifacts_from(self, read: Callable[[str], str]) -> Self:
        """By default they are in this machine's store."""
        self._read_artifact = read
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (dict(self),)

    def _artifact(self, name: str) -> str:
        if self._read_artifact:
            return self._read_artifact(name)
        from calibrant_services.service import JobService
        from calibrant_services.submission.validation import local_store

        with local_store() as store:
            return "".join(JobService(store).table_csv(self["id"], name))

    def raise_if_failed(self) -> Self:
        """Raise `InputError` or `JobFailedError` if the job failed, and else return the result."""
        if error := self.get("error"):
            if error["kind"] == "input":
                raise InputError(error["message"])
            raise JobFailedError(error["message"], self)
        return self

    def __str__(self) -> str:
        from calibrant.display import as_text, result_display

        return as_text(result_display(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        from calibrant.display.html import notebook_html

        return notebook_html(self)

    def plot(self, chart: str | None = None, *, residuals: bool = False) -> "Figure":
        """A Matplotlib figure of the job's answer. Its `savefig` writes a PDF, an SVG or a PNG.

        `chart` chooses another of the report's sections, such as `fit`, `posterior`, `pairs`,
        `sensitivity` or `predictions`. A name that the job lacks is refused with a list of those
        that it has. `residuals` adds the residuals and their autocorrelation to a fit.
        """
        from calibrant.display.figures import figure_of

        return figure_of(self, chart, residuals)

    def to_frame(self, table: str = "fit") -> Any:
        """A pandas data frame: of `fit`, `parameters`, `history`, or a method's own table.

        Those include `draws`, `predictions`, `front`, `estimates` and `totals`.
        """
        from calibrant_services.views.tables import table_rows

        try:
            import pandas
        except ImportError:
            raise ImportError("A data frame needs pandas. Install it: pip install pandas") from None
        if table in self.get("artifacts", ()):
            header, *rows = csv.reader(io.StringIO(self._artifact(table)))
            columns = zip(header, zip(*rows, strict=True), strict=True)
            return pandas.DataFrame({name: _typed(cells) for name, cells in columns})
        header, *rows = table_rows(self, table)
        return pandas.DataFrame(rows, columns=header)

    def to_arviz(self) -> Any:
        """A posterior's draws as one chain, with each vector as one variable, and the data."""
        if "draws" not in self.get("artifacts", ()):
            raise InputError("only a finished job with `method: posterior` has draws.")
        try:
            import arviz
        except ImportError:
            raise ImportError("This needs ArviZ. Install it: pip install arviz") from None
        from calibrant_services.results.formatting import series_label

        frame, variables, coords = self.to_frame("draws"), {}, {}
        for name, value in self["best"]["parameters"].items():
            if name not in frame:
                keys = coords[f"{name}_dim"] = list(
                    value if isinstance(value, dict) else range(len(value))
                )
                own = [f"{name}[{key}]" for key in keys]
                variables[name], frame = frame[own].to_numpy()[None], frame.drop(columns=own)
        dims = {name: [f"{name}_dim"] for name in variables}
        observed: dict[str, list[float]] = {}
        for row in self["fit"]:
            observed.setdefault(series_label(row), []).append(row["observed"])
        groups: Any = {
            "posterior": {name: frame[name].to_numpy()[None] for name in frame} | variables
        }
        groups["observed_data"] = {
            name: values for name, values in observed.items() if name not in dims
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)
