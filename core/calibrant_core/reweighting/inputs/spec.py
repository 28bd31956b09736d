"""The job file of a reweighting, which has a sample and totals in place of a model."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from calibrant_core.formats.validation import Count, Names, Section, Whole, in_a_list
from calibrant_core.spec.job import ColumnNames, JobName, PoolName, Priority
from calibrant_core.tables.read_options import Layout, Where

_OF_A_MODEL = ("model", "parameters", "targets", "constraints", "loss", "replications", "budget")


class Reweight(Section):
    name: Literal["reweight"]
    """The method's name."""
    distance: Literal["linear", "raking", "logit", "truncated"] = "raking"
    """How a change in a weight is measured. `raking` never gives a negative weight. `logit` and
    `truncated` keep within `bounds`."""
    bounds: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    """The least and the greatest factor by which a weight may be multiplied, such as `[0.5,
    2.2]`."""
    replicates: Annotated[Count, Field(ge=20, le=100_000)] = 500
    """The number of bootstrap replicates, for the standard errors of quantiles and the like."""

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _bounds_suit_the_distance(self) -> Self:
        bounded = self.distance in ("logit", "truncated")
        if bounded and self.bounds is None:
            raise ValueError(f"`{self.distance}` needs `bounds` for the factors, such as [0.5, 2].")
        if self.bounds and not bounded:
            raise ValueError(
                f"`{self.distance}` takes no `bounds`. Use `distance: logit` or `truncated`."
            )
        low, high = self.bounds or (0, 2)
        if not (low < 1 < high if self.distance == "logit" else low <= 1 <= high and low < high):
            raise ValueError(
                "`bounds` limit the factor by which a weight is multiplied, so 1 must lie between "
                f"them, and they are [{low:g}, {high:g}]."
            )
        return self


class SampleFile(Layout):
    file: str
    """The data file, with a row for each member of the sample."""
    weight: str | None = None
    """The column of first weights. Without it they come from `fpc`, or else are all 1."""
    cluster: str | None = None
    """The column that names the units which were drawn first. Their names may repeat between
    strata."""
    strata: str | None = None
    """The column that names each row's stratum."""
    fpc: str | None = None
    """The column with the stratum's number of clusters, households or rows in the population. A
    value of at most 1 is the share that was drawn."""
    household: str | None = None
    """The column that names each household. Its members get one weight, and count as drawn
    together."""
    id: Names = Field(default_factory=list)
    """Columns to copy into the file of weights."""
    known_rows_only: Names = Field(default_factory=list)
    """Columns with missing values, whose totals and counts are meant to be of the other rows."""

    @field_validator("weight", "cluster", "strata", "fpc", "household", mode="before")
    @classmethod
    def _one_column(cls, given: Any) -> Any:
        if not isinstance(given, str | None):
            first = ", that of the first stage" * isinstance(given, list)
            raise ValueError(f"must be the name of one of the sample's columns{first}.")
        return given


class TotalsFile(Layout):
    file: str
    """The data file that holds the totals."""
    index: Names = Field(default_factory=list)
    """The columns that hold the categories. Left out, they are the columns of words that the sample
    also has."""
    columns: ColumnNames | None = None
    """The columns that hold totals, or `{file column: what it is the total of}`."""
    sd: float | str | None = None
    """A number or a column. It makes the totals soft, with this standard deviation."""
    shares: bool = False
    """Whether the totals give only proportions."""
    where: Where = Field(default_factory=dict)
    """Keeps only some rows, as in `{year: 2021}`."""


def names_a_file(entry: object) -> bool:
    return isinstance(entry, dict) and isinstance(entry.get("file"), str)


class ReweightSpec(Section):
    name: JobName = "job"
    """A label for the job."""
    method: Reweight
    """`reweight`, alone or with its options."""
    sample: SampleFile
    """The sample whose weights are to change."""
    totals: Annotated[list[dict[str, Any]], BeforeValidator(in_a_list)] = Field(
        default_factory=list
    )
    """The known totals: a mapping, a file, or a list of those."""
    free: dict[str, Annotated[list[str | int | float], BeforeValidator(in_a_list)]] = Field(
        default_factory=dict
    )
    """Categories that are meant to have no total, as in `{sex: [other]}`. Only the other totals
    hold their rows."""
    estimates: Names = Field(default_factory=list)
    """Statistics to estimate with the new weights, such as `"mean(income)"`."""
    by: Names = Field(default_factory=list)
    """Columns that split the `estimates` into groups."""
    seed: Whole = 0
    """The seed of the bootstrap."""
    pool: PoolName = "default"
    """It has no effect, since a reweighting needs no worker."""
    priority: Priority = 0
    """The order in which waiting jobs are taken up. The highest goes first."""

    @model_validator(mode="before")
    @classmethod
    def _has_no_model(cls, given: Any) -> Any:
        if isinstance(given, dict) and (unexpected := [key for key in _OF_A_MODEL if key in given]):
            raise ValueError(
                f"`reweight` runs no model, and takes no `{unexpected[0]}`. Remove it."
            )
        return given

    @model_validator(mode="after")
    def _has_something_to_do(self) -> Self:
        if not (any(self.totals) or self.estimates):
            raise ValueError("give `totals` to meet, or `estimates` to make, or both.")
        if self.by and not self.estimates:
            raise ValueError('`by` applies to `estimates`. Add some: ["mean(income)"].')
        return self

    @property
    def data_files(self) -> list[str]:
        named = (entry["file"] for entry in self.totals if names_a_file(entry))
        return list(dict.fromkeys([self.sample.file, *named]))
