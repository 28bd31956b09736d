"""The types of the parts of a result that several methods share.

A result is plain JSON, so these are typed dicts. A method's `details` are made of parts, each a
typed dict of some of their keys. The REST schemas and the views rest on these types, and the tests
validate every result against them.
"""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict  # pydantic cannot read typing's own before Python 3.12

Number = float | None
"""Null stands for what is not finite."""


VerdictCode = Literal[
    "passed", "no_fault", "judge_by_eye", "warnings", "failed_test", "not_done", "failed"
]


class Verdict(TypedDict):
    code: VerdictCode
    """Which of the verdicts it is. A code keeps its name in later releases."""
    text: str
    """The same in a sentence. The wording may change."""


class Point(TypedDict):
    parameters: dict[str, Any]
    """The free parameters, as the model gets them."""
    loss: Number
    """The loss at that point."""


class Best(Point):
    loss_se: Number
    """For a stochastic model, the standard error of the loss on fresh seeds."""
    scalars: NotRequired[dict[str, Any]]
    """Where there are vectors: the parameters with each element by itself."""


class Comparison(TypedDict):
    output: str
    """The model's output."""
    target: NotRequired[str]
    """The target's `name`, or else what tells it from another with the same rows."""
    key: dict[str, Any]
    """The row's value in each index column."""
    observed: float
    """The value in the data."""
    simulated: Number
    """The model's value. For a stochastic model it is a mean over runs."""


class FitRow(Comparison):
    role: str
    """The target's role: `fit`, `holdout` or `constraint`."""
    run_sd: NotRequired[Number]
    """For a stochastic model, the standard deviation of single runs."""
    undefined: NotRequired[Number]
    """The share of the runs at the answer that lacked this value, if any did."""
    censored: NotRequired[Literal["below", "above"]]
    """Set if the true value is only known to lie on this side of `observed`."""


class Holdout(Comparison):
    pi95: list[Number]
    """The interval that should hold 95% of new observations."""
    inside: bool
    """Whether the observed value lies in it."""


class Efficiency(TypedDict):
    output: str
    """The model's output."""
    target: NotRequired[str]
    """The target's `name`, or else what tells it from another with the same rows."""
    source: str
    """The file or inline table that its data came from."""
    role: str
    """The target's role."""
    values: int
    """The number of values in the series."""
    rmse: Number
    """The root mean square error, before any transform."""
    nse: Number
    """The Nash–Sutcliffe efficiency. 1 is perfect, and 0 is no better than the data's mean."""
    kge: Number
    """The Kling–Gupta efficiency of 2009. 1 is perfect."""


class ChiSquare(TypedDict):
    statistic: Number
    """The χ² statistic."""
    dof: int
    """Its degrees of freedom."""
    p_value: Number
    """The chance of a statistic this large if the model is right."""


class Settings(TypedDict):
    stochastic: bool
    """Whether the model's outputs depend on its seed."""
    replications: int
    """The number of runs that were averaged at each point."""
    batch: NotRequired[int]
    """The number of slots that the rounds were sized for, if the job said `batch: slots`."""


class Assessed(TypedDict, total=False):
    """What confirmation and inference add to a search."""

    confirmation: dict[str, Number]
    """For a stochastic model, the runs on fresh seeds that chose and measured the answer."""
    no_inference: str
    """Why there are no standard errors."""


class Minima(TypedDict):
    minima: list[Point]
    """Where each search ended, or was given up."""


class Generations(TypedDict):
    generations: list[dict[str, Any]]
    """Each has its `best` loss, and perhaps its `median` or the lowest of its `groups`."""
    best_generation: NotRequired[int]
    """The generation in which the best point appeared."""
