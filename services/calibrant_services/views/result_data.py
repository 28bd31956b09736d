"""What a view is given."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic

from typing_extensions import TypeVar

from calibrant_core.diagnostics import Code
from calibrant_core.formats.documents import Document
from calibrant_services.results.formatting import series_label

if TYPE_CHECKING:
    from calibrant_core.parameters.dimensions import Dimension
    from calibrant_core.targets.objective import Objective

DetailsT = TypeVar("DetailsT", default=Any)


@dataclass(frozen=True)
class Paging:
    """Which of a job's targets to draw."""

    page: int = 1
    size: int = 24
    linked: bool = True
    charts: bool = True


class ResultData(Generic[DetailsT]):
    """A result or a status by itself, as a client has it.

    Where the store is at hand, `JobData` fills in what is empty here. That may adorn a view, but
    must not change a verdict.
    """

    def __init__(self, result: Document):
        self.result = result
        self.details: DetailsT = result.get("details", {})
        self.inference: Document = result.get("inference") or {}
        self.best: Document = result.get("best") or {}
        self.scalars: Document = self.best.get("scalars") or self.best.get("parameters", {})
        """The best point, with each element of a vector by itself."""
        codes = [each["code"] for each in result.get("diagnostics", ())]
        self.finished = result.get("status") == "succeeded" or Code.EARLIER_RESULT in codes
        self.status: Document = result

    @cached_property
    def dimensions(self) -> dict[str, "Dimension"]:
        return {}

    @property
    def estimates(self) -> Document:
        """As `scalars`, but a posterior's are its medians."""
        inferred = self.inference.get("parameters", {})
        return self.scalars | {
            name: each["estimate"]
            for name, each in inferred.items()
            if self.inference.get("kind") == "posterior"
        }

    @property
    def objective(self) -> "Objective | None":
        return None

    @cached_property
    def fit(self) -> list[Document]:
        return self.with_bands(self.result.get("fit", ()))

    def with_bands(self, fit: Iterable[Document]) -> list[Document]:
        """Copies of the rows. `ci95` is of the model's mean, and `band` of a new observation."""
        rows, bands = [dict(row) for row in fit], self.inference.get("bands", {})
        for name, key in (("ci95", "ci95"), ("pi95", "band")):
            for row, low, high in zip(rows, *bands.get(name, ((), ())), strict=False):
                if low is not None and high is not None:
                    row[key] = [low, high]
        return rows

    def found(self, key: str) -> Any:
        """What inference says of a fit, a method without one may say in its details."""
        return self.inference.get(key, self.result.get("details", {}).get(key))


def identity_of(row: Mapping[str, Any]) -> tuple[str, str]:
    return series_label(row), json.dumps(row["key"], sort_keys=True)
