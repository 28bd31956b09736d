"""For a design: a model, true parameters from their prior, the data that follow, and the job.

Every world has two numbers that matter, p and q, so that a grid can give its exact posterior. They
set the `level` and the `rate` of a curve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.conformance.designs import Design

Array = Any
Document = dict[str, Any]


class Form(NamedTuple):
    """How a job states p and q."""

    job: Document
    names: tuple[str, str]
    ranges: tuple[tuple[float, float], tuple[float, float]]
    """Which hold all of the prior."""
    density: Callable[[Array, Array], Array]
    curve: Callable[[Array, Array], tuple[Array, Array]]
    """The level and the rate."""


def _bounds(low: float, high: float, **keys: Any) -> Document:
    return {"min": low, "max": high} | keys


def _of_shares(p: Array, q: Array) -> tuple[Array, Array]:
    return 30 + 220 * p, 0.05 + 0.6 * q


_NATURAL, _UNIT = ((20, 200), (0.05, 0.6)), ((0, 1), (0, 1))
FORMS = {
    "plain": Form(
        {"parameters": {"a": _bounds(20, 200), "b": _bounds(0.05, 0.6)}},
        ("a", "b"),
        _NATURAL,
        lambda p, q: 1 + 0 * p,
        lambda p, q: (p, q),
    ),
    "log": Form(
        {"parameters": {"a": _bounds(20, 2000, scale="log"), "b": _bounds(0.03, 0.8, scale="log")}},
        ("a", "b"),
        ((20, 2000), (0.03, 0.8)),
        lambda p, q: 1 / (p * q),
        lambda p, q: (p, q),
    ),
    "integer": Form(
        {"parameters": {"a": _bounds(10, 100, type="int"), "b": _bounds(0.05, 0.6)}},
        ("a", "b"),
        ((10, 100), (0.05, 0.6)),
        lambda p, q: 1 + 0 * p,
        lambda p, q: (2 * p, q),
    ),
    "vector": Form(
        {"parameters": {"v": {"min": [20, 0.05], "max": [200, 0.6]}}},
        ("v[0]", "v[1]"),
        _NATURAL,
        lambda p, q: 1 + 0 * p,
        lambda p, q: (p, q),
    ),
    "shares": Form(
        {"parameters": {"v": {"size": 3, "sum": 1, "prior": {"dirichlet": {"alpha": [2, 3, 4]}}}}},
        ("v[0]", "v[1]"),
        _UNIT,
        lambda p, q: p * q**2 * np.maximum(1 - p - q, 0) ** 3,
        _of_shares,
    ),
    "ordered": Form(
        {"parameters": {"v": _bounds(0, 1, size=2, order="decreasing")}},
        ("v[0]", "v[1]"),
        _UNIT,
        lambda p, q: 1.0 * (p >= q),
        _of_shares,
    ),
    "constrained": Form(
        {"parameters": {"a": _bounds(0, 1), "b": _bounds(0, 1)}, "constraints": ["a + b <= 1.3"]},
        ("a", "b"),
        _UNIT,
        lambda p, q: 1.0 * (p + q <= 1.3),
        _of_shares,
    ),
    "open prior": Form(
        {
            "parameters": {
                "a": {"prior": {"lognormal": {"meanlog": 4.4, "sdlog": 0.4}}},
                "b": {"prior": {"normal": {"mean": 0, "sd": 1}}},
            }
        },
        ("a", "b"),
        ((12, 500), (-4.5, 4.5)),
        lambda p, q: stats.lognorm.pdf(p, 0.4, scale=np.exp(4.4)) * stats.norm.pdf(q),
        lambda p, q: (p, 0.25 * np.exp(0.35 * np.clip(q, -50, 50))),
    ),
}
FORMS["one idle"] = FORMS["plain"]._replace(
    job={"parameters": FORMS["plain"].job["parameters"] | {"idle": _bounds(0, 1)}}
)
SHAPES: list[Callable[[Array, Array], Array]] = [
    lambda rate, t: 0.3 + np.exp(-rate * t),
    lambda rate, t: 0.2 + rate * (t + 0.5) / (1 + rate * t),
    lambda rate, t: 0.5 + rate * t / 4,
]
TIMES = np.arange(18)
HELD_OUT = 3
RUN_SD = 0.08
"""Of the log of each of a stochastic run's values."""
ERROR = 0.05
"""Of an observation, as a share of the true level."""
BACKGROUND = 0.2
"""What is counted in each period after a run has died out."""
FAILS_ABOVE = 0.5
"""The rate beyond which a model that fails in part does so."""
PEOPLE, PEOPLE_DRAWN_ONCE = 200, 1000
GAPS = 0.15
"""The share of a run's values that a model with gaps lacks."""
_METHODS: dict[str, Document] = {
    "msm diagonal": {"name": "msm", "weights": "diagonal"},
    "msm by model": {"name": "msm", "covariance": "model"},
    "msm by file": {"name": "msm", "covariance": {"file": "s.csv"}},
}


def chance_of_dying(rate: Array) -> Array:
    return special.expit(8 * (rate - 0.4))


@dataclass
class World:
    design: Design
    seed: int

    def __post_init__(self) -> None:
        rng = np.random.default_rng([self.seed, 2**40])
        (p_low, p_high), (q_low, q_high) = self.form.ranges
        p, q = rng.uniform(p_low, p_high, 50_000), rng.uniform(q_low, q_high, 50_000)
        if self.design.parameters == "integer":
            p = rng.integers(int(p_low), int(p_high) + 1, len(p)).astype(float)
        weights = self.prior(p, q)
        chosen = rng.choice(len(p), p=weights / weights.sum())
        self.truth = p[chosen], q[chosen]
        level, _ = self.form.curve(*self.truth)
        self.sd = ERROR * level * (1e4 if self.design.target == "no information" else 1)
        self.limit = float(np.quantile(self.means(*self.truth), 0.25))
        """Of detection, for censored values."""
        if self.design.target == "moments":
            self.data = self._people(*self.truth, rng)
        else:
            self.data = self.observed(self.run(*self.truth, rng), self.sd, rng)
        self.fitted = len(TIMES) - (HELD_OUT if self.design.then == "holdout" else 0) > TIMES

    @property
    def form(self) -> Form:
        return FORMS[self.design.parameters]

    def prior(self, p: Array, q: Array) -> Array:
        """A run that fails cannot have given the data."""
        works = self.design.model != "failing in part" or self.form.curve(p, q)[1] <= FAILS_ABOVE
        return self.form.density(p, q) * works

    def means(self, p: Array, q: Array) -> Array:
        """The last axis goes over the times."""
        level, rate = self.form.curve(np.asarray(p)[..., None], np.asarray(q)[..., None])
        return level * SHAPES[self.seed % len(SHAPES)](rate, TIMES)

    @property
    def run_sd(self) -> Array:
        """Where the data are rounded, the first value has no chance in it."""
        sd = np.full(len(TIMES), RUN_SD if self.design.is_stochastic else 0)
        return np.where((TIMES == 0) & (self.design.target == "rounded"), 0, sd)

    @property
    def is_one_run(self) -> bool:
        """Whether the data have no error but the model's own."""
        return self.design.is_stochastic and self.design.target in ("unstated", "rounded")

    def run(self, p: Array, q: Array, rng: np.random.Generator) -> Array:
        values = self.means(p, q)
        values = values * np.exp(self.run_sd * rng.normal(size=values.shape) - self.run_sd**2 / 2)
        if self.design.model != "dying out":
            return values
        died = rng.random(np.shape(p)) < chance_of_dying(self.form.curve(p, q)[1])
        return np.where(np.asarray(died)[..., None], BACKGROUND, values)

    def observed(self, values: Array, sd: Array, rng: np.random.Generator) -> Array:
        """Before any censoring."""
        if self.design.target == "counts":
            return np.asarray(rng.poisson(values), float)
        errors = 0 if self.is_one_run else rng.normal(size=values.shape)
        if self.design.target == "transformed":
            return values * np.exp(ERROR * errors)
        values = values + sd * errors
        return np.round(values) if self.design.target == "rounded" else values

    def _people(self, p: float, q: float, rng: np.random.Generator, count: int = PEOPLE) -> Array:
        level, rate = self.form.curve(p, q)
        return rng.normal(level, 100 * rate, count)

    def model(self, unit: float = 1) -> Callable[[Document, int], Document]:
        def simulate(parameters: Document, seed: int) -> Document:
            p, q = parameters["v"][:2] if "v" in parameters else (parameters["a"], parameters["b"])
            if self.design.model == "failing in part" and self.form.curve(p, q)[1] > FAILS_ABOVE:
                raise ArithmeticError("the solver has diverged")
            rng, echo = np.random.default_rng(seed), {"p": p, "q": q}
            if self.design.model == "drawn once":
                once = np.random.default_rng([self.seed, 2**42])
                return {"people": {"x": self._people(p, q, once, PEOPLE_DRAWN_ONCE)}} | echo
            if self.design.target == "moments":
                return {"people": {"x": self._people(p, q, rng)}} | echo
            times, values = TIMES, unit * self.run(p, q, rng)
            if self.design.model == "with gaps":
                values = np.where(rng.random(len(values)) < GAPS, np.nan, values)
            if self.design.target == "aggregated":
                times, values = np.arange(2 * len(TIMES)), np.outer(values, [0.4, 0.6]).ravel()
            return {"curve": {"t": times, "y": values}} | echo

        return simulate

    def _target(self, rows: Array, unit: float) -> Document:
        kind, sd, y = self.design.target, unit * self.sd, unit * self.data[rows]
        values: Document = {"t": TIMES[rows] * (2 if kind == "aggregated" else 1), "y": y}
        by_kind: dict[str, Document] = {
            "estimated noise": {"noise": "normal"},
            "unstated": {},
            "counts": {"noise": "poisson"},
            "rounded": {} if self.is_one_run else {"sd": float(np.hypot(sd, 12**-0.5))},
            "transformed": {"transform": "log", "noise": {"normal": {"sd": ERROR}}},
        }
        keys = by_kind.get(kind, {"noise": {"normal": {"sd": sd}}})
        if kind == "sd" or self.design.is_msm:
            # A fit takes an `sd` for the whole error, and a posterior adds it to the run's.
            of_a_run = unit * self.means(*self.truth)[rows] * self.run_sd[rows]
            values["sd"], keys = (
                np.hypot(sd, of_a_run * (not self.design.is_posterior)),
                {"sd": "sd"},
            )
        if kind == "censored":
            values["y"] = [
                v if v > unit * self.limit else f"<{unit * self.limit!r}" for v in y.tolist()
            ]
        if kind == "aggregated":
            keys |= {"aggregate": "sum", "period": {"length": 2, "dated": "start"}}
        if self.design.model == "with gaps":
            keys |= {"undefined": "skip", "name": "gappy"}
        return {"values": values, "table": "curve", "index": ["t"], "columns": ["y"]} | keys

    def job(self, unit: float = 1, shuffled: bool = False) -> Document:
        design, rows = self.design, TIMES[self.fitted]
        if design.target == "moments":
            targets = [
                {"values": {"x": self.data}, "table": "people", "moments": ["mean(x)", "sd(x)"]}
            ]
        else:
            rows = np.random.default_rng(self.seed).permutation(rows) if shuffled else rows
            targets = [self._target(rows, unit)]
            if not self.fitted.all():
                targets.append(self._target(TIMES[~self.fitted], unit) | {"role": "holdout"})
        method = _METHODS.get(design.method, {"name": design.method})
        if design.is_posterior:
            method = {"name": "posterior", "engine": design.method}
        return self.form.job | {"targets": targets, "method": method, "seed": self.seed}

    def files(self, job: Document) -> dict[str, bytes]:
        """The covariance of that job's fitted values, for a method that reads one."""
        if self.design.target == "moments":
            variances = self.data.var() / PEOPLE * np.array([1, 0.5])
        else:
            variances = np.atleast_1d(job["targets"][0]["values"].get("sd", 1)) ** 2
        rows = (",".join(map(repr, row)) for row in np.diag(variances).tolist())
        return {"s.csv": "\n".join(rows).encode()}
