"""The job file's sections."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from calibrant_core import limits
from calibrant_core.errors import InputError
from calibrant_core.formats.validation import Count, Duration, Names, Section, Whole, validated
from calibrant_core.keys.period_spec import PeriodSpec
from calibrant_core.spec.model import ModelSpec
from calibrant_core.spec.noise import COUNTS, BoxCox, NoiseSpec
from calibrant_core.spec.parameter import ParameterSpec, scalars
from calibrant_core.tables.read_options import Layout, Where

LossName = Literal["squared", "absolute", "max", "relative", "poisson", "nse", "kge"]
Role = Literal["fit", "holdout", "constraint"]
POOL_NAME = r"^[A-Za-z0-9_.-]{1,64}$"


def _a_year_is_a_name(given: Any) -> Any:
    return str(given) if type(given) is int else given


def _columns_keep_their_names(given: Any) -> Any:
    names = [given] if isinstance(given, str) else given
    return {str(name): str(name) for name in names} if isinstance(names, list) else given


def method_name(document: Mapping[str, Any]) -> object:
    """Of a job that has not been checked yet."""
    method = document.get("method")
    return method.get("name") if isinstance(method, dict) else method


def method_references(method: object) -> list[dict[str, Any]]:
    """The options that may name a data file. A bare name is rewritten as `{file: NAME}`."""
    if not isinstance(method, dict):
        return []
    if isinstance(method.get("points"), str) and not method["points"].isdigit():
        method["points"] = {"file": method["points"]}
    return [method[key] for key in ("points", "covariance") if isinstance(method.get(key), dict)]


JobName = Annotated[str, Field(min_length=1, max_length=200), BeforeValidator(_a_year_is_a_name)]
PoolName = Annotated[str, Field(pattern=POOL_NAME)]
Priority = Annotated[int, Field(ge=-100, le=100)]
ColumnNames = Annotated[
    dict[str, str], Field(min_length=1), BeforeValidator(_columns_keep_their_names)
]
ENVIRONMENT, ALL_SLOTS = "environment", "slots"
_OF_MOMENTS = ("by", "burn_in", "order_by", "uneven_lags", "known_rows_only", "cluster", "strata")


class TargetSpec(Layout):
    name: JobName | None = None
    """Labels the target's rows in results. Left out, rows that would share a label are told apart
    by their `table`, or else by their file."""
    file: str | None = None
    """The data file. Give this or `values`."""
    values: Annotated[dict[str, Any], Field(min_length=1)] | None = None
    """A table written in the job file, as in `{day: [1, 2], in_bed: [3, 8]}`."""
    index: Names = Field(default_factory=list)
    """The columns that say which of the model's rows an observation belongs to, such as `[year]`.
    Write `{file column: model column}` if their names differ. Without it, rows are paired by
    position."""
    columns: ColumnNames | None = None
    """The columns to compare, or `{file column: model output}`. Left out, all the other columns are
    compared."""
    where: Where = Field(default_factory=dict)
    """Keeps only some rows, as in `{region: North, sex: [m, f], year: {from: 2001, to: 2010}}`."""
    weight: Any = None
    """How much each value counts in the loss. It is a number or a column's name, or a mapping with
    one of those for each output. With `moments`, a column holds the sampling weights of the
    rows."""
    sd: Any = None
    """The standard deviation of each observation's error, in the same forms as `weight`. It sets
    the weight to 1/sd², and lets Calibrant test the fit."""
    role: Role = "fit"
    """A `holdout` is judged but not fitted. A `constraint` is a benchmark, which the model must
    meet."""
    noise: NoiseSpec | None = None
    """How an observation scatters about the model, such as `poisson` or `{normal: {ar1:
    estimate}}`."""
    transform: Literal["log", "sqrt"] | BoxCox | None = None
    """`log`, `sqrt` or `{boxcox: 0.3}`. It is applied to the data and to the model before they are
    compared."""
    share: Names | None = None
    """Compares proportions: of the whole if `true`, or within groups of these index columns.
    Missing cells are left out of both sides, and an `sd` is that of the proportion."""
    aggregate: Literal["sum", "mean"] | None = None
    """Adds up or averages the model's rows that belong to one observation, such as a week's
    days."""
    period: PeriodSpec | None = None
    """The stretch of time that each row stands for, as in `month` or `{days: 7, dated: end}`. It
    goes with `aggregate`."""
    interpolate: Literal["linear", "previous"] | None = None
    """How to read the model at a time between two of its steps."""
    after_end: Any = None
    """The value to use after a run has ended early: a number, or `last` to repeat the last one. A
    mapping gives one for each output."""
    undefined: Literal["fail", "skip"] = "fail"
    """What a NaN from the model does. It fails the run, or with `skip` the value is averaged over
    the runs that have it."""
    replicates: bool = False
    """Whether rows with the same index are separate observations of one simulated value."""
    group: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """A name. The method `nsga2` treats the targets of one group as one loss."""
    table: str | None = None
    """Which of the model's tables holds the output, if it returns several."""
    moments: Annotated[Names, Field(min_length=1)] | None = None
    """Statistics to take of micro data, such as `"mean(income)"`. The same are taken of the model's
    rows."""
    by: Names = Field(default_factory=list)
    """Columns to group by. Each of the `moments` is taken in each group."""
    burn_in: Whole | None = None
    """How many of the model's rows to drop from the start of each group, before `moments` are
    taken."""
    order_by: Names = Field(default_factory=list)
    """Columns that put the rows in the order of time, for `lag`, `diff` and `autocorr`."""
    uneven_lags: bool = False
    """Whether `lag` and `diff` take the row before even where its time is the same, or long ago."""
    known_rows_only: Names = Field(default_factory=list)
    """Columns with missing values, whose totals and counts are meant to be of the other rows."""
    cluster: str | None = None
    """The column of micro data whose rows were sampled together."""
    strata: str | None = None
    """The column of micro data within whose values the sample was drawn."""

    @model_validator(mode="before")
    @classmethod
    def _dated_may_stand_beside_its_period(cls, given: Any) -> Any:
        if isinstance(given, dict) and "dated" in given and isinstance(given.get("period"), str):
            period = {given["period"]: 1, "dated": given["dated"]}
            return {key: each for key, each in given.items() if key != "dated"} | {"period": period}
        return given

    @model_validator(mode="before")
    @classmethod
    def _index_may_rename(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(index := given.get("index"), dict):
            rename = given.get("rename", {})
            rename = index | rename if isinstance(rename, dict) else rename
            where = given.get("where", {})
            if isinstance(where, dict):  # it may go by either name
                where = {str(index.get(name, name)): each for name, each in where.items()}
            return given | {"index": list(index.values()), "rename": rename, "where": where}
        return given

    @model_validator(mode="after")
    def _where_may_use_the_name_in_the_file(self) -> Self:
        new_names = set(self.rename.values())
        where = {n if n in new_names else self.rename.get(n, n): c for n, c in self.where.items()}
        return self if list(where) == list(self.where) else self.model_copy(update={"where": where})

    @field_validator("transform", mode="plain")
    @classmethod
    def _name_or_power(cls, given: Any) -> Any:
        if isinstance(given, dict):
            try:
                return validated(BoxCox, given)
            except InputError as error:
                raise ValueError(str(error)) from None
        if given not in ("log", "sqrt", None):
            raise ValueError(f"`{given}` is not a choice here. Write log, sqrt or {{boxcox: 0.3}}.")
        return given

    @field_validator("after_end")
    @classmethod
    def _number_or_last(cls, given: Any) -> Any:
        for each in given.values() if isinstance(given, dict) else [given]:
            number = type(each) in (int, float) and abs(each) < 1e300
            if not number and each not in ("last", None):
                raise ValueError(f"must be a number or `last`, and is {each!r}.")
        return given

    @field_validator("share", mode="before")
    @classmethod
    def _share_of_the_whole(cls, given: Any) -> Any:
        return ([] if given else None) if isinstance(given, bool) else given

    @field_validator("weight", "sd")
    @classmethod
    def _number_or_column(cls, given: Any) -> Any:
        for each in given.values() if isinstance(given, dict) else [given]:
            if isinstance(each, bool) or not isinstance(each, int | float | str):
                raise ValueError(f"must be a number or a column's name, and is {each!r}.")
        return given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.file is None) == (self.values is None):
            raise ValueError("give either `file` or `values`.")
        self._check_moment_keys()
        self._check_join_keys()
        self._check_noise()
        if self.loss_weight is not None and self.sd is not None:
            raise ValueError("give `weight` or `sd`, not both: an sd means a weight of 1/sd².")
        if self.loss_weight is not None and self.role == "constraint":
            raise ValueError("a constraint has no weight. It is met exactly, or within its `sd`.")
        if unexpected := [name for name in self.share or [] if name not in self.index]:
            raise ValueError(f"`share` groups by index columns. Add `{unexpected[0]}` to `index`.")
        return self

    def _check_noise(self) -> None:
        if self.noise is None:
            return
        name = self.noise.name
        others = {"moments": self.moments, "role: constraint": self.role == "constraint"}
        if name in (*COUNTS, "lognormal"):
            others["transform"] = bool(self.transform)
        if name in COUNTS:
            others |= {
                "share": self.share is not None,
                "sd": self.sd is not None,
                "weight": self.weight is not None,
            }
        if wrong := [key for key, given in others.items() if given]:
            raise ValueError(f"`noise: {name}` and `{wrong[0]}` do not go together. Remove one.")
        if "sd" in self.noise.options and (self.sd is not None or self.weight is not None):
            raise ValueError(
                "the `noise` has its own `sd`, so remove the target's `sd` or `weight`."
            )

    def _check_join_keys(self) -> None:
        for key in ("period", "interpolate", "replicates", "after_end"):
            if (given := getattr(self, key)) is None or given is False:
                continue
            if self.moments:
                raise ValueError(f"`moments` take no `{key}`. Remove it.")
            if not self.index and key != "after_end":
                raise ValueError(f"`{key}` needs an `index` to join the rows by. Add one.")
        if self.period and not self.aggregate:
            raise ValueError(
                "`period` needs `aggregate: sum` for a total over it, or `aggregate: mean` for an "
                "average. Add one."
            )
        if self.period and self.interpolate:
            raise ValueError("`period` and `interpolate` do not go together. Remove one.")

    def _check_moment_keys(self) -> None:
        if self.moments is None:
            for key in _OF_MOMENTS:
                if getattr(self, key):
                    raise ValueError(f"`{key}` goes with `moments`. Add those, or remove it.")
        elif self.index or self.columns or self.share is not None:
            raise ValueError("`moments` take no `index`, `columns` or `share`. Group with `by`.")
        elif self.aggregate:
            raise ValueError("`moments` take no `aggregate`. Use the moments total() and mean().")
        elif len(set(self.moments)) < len(self.moments):
            raise ValueError("a moment is listed twice. List each once.")

    @property
    def sampling_weight(self) -> str | None:
        """A column of micro data weights its rows, not the moments."""
        return self.weight if self.moments and isinstance(self.weight, str) else None

    @property
    def loss_weight(self) -> Any:
        return None if self.sampling_weight else self.weight


def _listed_target(given: Any) -> Any:
    return [given] if isinstance(given, dict) else given


TargetList = Annotated[list[TargetSpec], BeforeValidator(_listed_target)]


class ComponentSpec(Section):
    """An agent, with a model and data of its own."""

    parameters: Annotated[Names, Field(min_length=1)]
    """The names of the job's parameters that belong to this agent."""
    model: ModelSpec
    """The function or command that runs this agent alone."""
    targets: Annotated[TargetList, Field(min_length=1)]
    """The agent's own data."""


class SampleSpec(Section):
    """How the rows of the model's table were drawn from a population."""

    table: str | None = None
    """Which of the model's tables holds the rows, if it returns several."""
    weight: str | None = None
    """The column of sampling weights."""
    cluster: str | None = None
    """The column that names the units which were drawn first, such as villages."""
    strata: str | None = None
    """The column within whose values the sample was drawn."""
    fpc: str | None = None
    """The column with each stratum's number of units in the population, or the share of them that
    was drawn."""
    household: str | None = None
    """The column that names each row's household."""


class MethodSpec(Section):
    """A method's name. The other keys are its options, which the method validates."""

    model_config = ConfigDict(extra="allow")
    name: str = "auto"

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str) else given

    @property
    def wants_all_slots(self) -> bool:
        return (self.model_extra or {}).get("batch") == ALL_SLOTS

    @property
    def files(self) -> list[str]:
        parts = method_references(dict(self.model_extra or {}))
        return [part["file"] for part in parts if isinstance(part.get("file"), str)]


class Budget(Section):
    runs: Count | None = None
    """The most runs. Runs from the cache count too, so that the cache never changes an answer."""
    time: Duration | None = None
    """The longest time, in seconds or as in `90s`, `30m`, `2h` and `1d`."""
    loss: float | None = None
    """A loss that is good enough to stop at."""


class JobSpec(Section):
    name: JobName = "job"
    """A label for the job. Left out, it is the name of the folder, or of the job file."""
    model: ModelSpec
    """The Python function or the command that makes one run."""
    parameters: dict[str, ParameterSpec]
    """Each of the model's parameters by name, whether it is to be found or is fixed."""
    constraints: Names = Field(default_factory=list)
    """Conditions on the parameters, such as `"gamma <= beta"`. A point that breaks one is never
    run."""
    targets: TargetList = Field(default_factory=list)
    """The data that the model should match."""
    components: Annotated[dict[str, ComponentSpec], Field(max_length=100)] = Field(
        default_factory=dict
    )
    """Agents that have a model and data of their own, for the method `decomposed`."""
    minimize: str | None = None
    """The name of an output that is itself the loss. Any `targets` are then only shown beside the
    model."""
    maximize: str | None = None
    """Like `minimize`, for an output that should be as large as possible."""
    estimates: Names = Field(default_factory=list)
    """Statistics of a model's micro data, such as `"mean(income)"`, for `predict` and
    `sensitivity`."""
    by: Names = Field(default_factory=list)
    """Columns that split the `estimates` into groups."""
    sample: SampleSpec | None = None
    """How the rows of the model's micro data were drawn from a population, for `predict`."""
    loss: LossName | None = None
    """How the misses add up to one number. Left out, it is `squared`, or the likelihood if a target
    has a `noise`."""
    replications: Annotated[Count, Field(le=100_000)] | None = None
    """How many runs, on different seeds, are averaged at each point. Left out, the method
    decides."""
    method: MethodSpec = MethodSpec()
    """A method's name, or a mapping with its `name` and its options."""
    budget: Budget = Budget()
    """When to stop at the latest. The first limit that is reached ends the job."""
    seed: Whole = 0
    """The source of every run's seed and of every random choice. The same seed gives the same
    answer."""
    pool: PoolName = "default"
    """The group of workers that runs the model, on a server."""
    priority: Priority = 0
    """On a server, a free slot goes to the job with the highest priority."""
    cache: bool = True
    """With `false`, the job uses no other job's runs."""
    run_ahead: bool = True
    """With `false`, idle slots make no runs before the method has asked for them."""

    @field_validator("parameters", mode="before")
    @classmethod
    def _few_enough(cls, given: Any) -> Any:
        if isinstance(given, dict):
            limits.PARAMETERS.check(len(given), "the number of parameters")
        return given

    @field_validator("parameters")
    @classmethod
    def _elements_are_few_and_distinct(cls, given: dict[str, ParameterSpec]) -> Any:
        count = sum(len(spec.keys) if spec.is_vector else 1 for spec in given.values())
        limits.PARAMETERS.check(count, "the number of parameters")
        if len(scalars(given)) < count:
            raise ValueError("a parameter has the name of a vector's element. Rename it.")
        return given

    @model_validator(mode="after")
    def _has_something_to_estimate(self) -> Self:
        if (self.by or self.sample) and not self.estimates:
            raise ValueError('`by` and `sample` apply to `estimates`. Add some: ["mean(income)"].')
        return self

    @model_validator(mode="after")
    def _seed_is_not_hidden(self) -> Self:
        if "seed" in self.parameters and any(model.command for model in self.models.values()):
            raise ValueError("{seed} is a command's random seed. Give the parameter another name.")
        return self

    def on_slots(self, slots: int) -> Self:
        """With that number for `batch: slots`."""
        method = self.method.model_copy(
            update={"batch": slots} if self.method.wants_all_slots else {}
        )
        return self.model_copy(update={"method": method})

    @property
    def own_loss(self) -> str | None:
        """The output that is minimised or maximised."""
        return self.minimize if self.maximize is None else self.maximize

    @property
    def models(self) -> dict[str, ModelSpec]:
        """By the field that names each."""
        own = {f"components.{name}.model": each.model for name, each in self.components.items()}
        return {"model": self.model} | own

    @property
    def data_files(self) -> list[str]:
        targets = [*self.targets, *(t for each in self.components.values() for t in each.targets)]
        return list(dict.fromkeys([*(t.file for t in targets if t.file), *self.method.files]))
