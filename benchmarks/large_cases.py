"""A large model with one set of data, and what an exact analysis of those data would give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from benchmarks import large_models as tuned
from benchmarks import large_unseen_models as unseen
from benchmarks.direct import posed, solve
from calibrant_core.arrays import Floats
from calibrant_core.formats.documents import Document
from calibrant_core.inference.even_box import EvenBox
from calibrant_core.inference.laplace import Laplace

Runs = Callable[[Floats, Any, int, float], Floats]
_LEVELS = 8
"""Of an integer parameter."""
_MANY_RUNS = 3000
_ALL_BUT_FLAT = 0.1


class _Expected:
    """In place of a generator, it gives each draw's mean."""

    def poisson(self, mean: Floats) -> Floats:
        return mean

    def binomial(self, trials: Floats, chance: Floats) -> Floats:
        return trials * chance

    def multinomial(self, trials: Floats, chances: Floats) -> Floats:
        return trials[..., None] * chances


@dataclass(frozen=True)
class Family:
    runs: Runs
    size: int
    integers: int = 0
    series: int = 5
    """Into which its values fall."""


@dataclass(frozen=True)
class LargeCase:
    family: Family
    seed: int

    @cached_property
    def truth(self) -> Floats:
        rng = np.random.default_rng([self.seed, self.family.size])
        return self.rounded(rng.uniform(0.15, 0.85, self.family.size))

    def rounded(self, us: Floats) -> Floats:
        us, whole = us.copy(), slice(self.family.integers)
        us[..., whole] = (np.floor(us[..., whole] * _LEVELS).clip(max=_LEVELS - 1) + 0.5) / _LEVELS
        return us

    def sample(self, u: Floats, seed: int, n: int, flaw: float = 0) -> Floats:
        return np.asarray(self.family.runs(u, np.random.default_rng(seed), n, flaw), float)

    def unit(self, values: Any) -> Floats:
        """From the parameters' values, in their order."""
        u = np.array(values, float)
        u[: self.family.integers] = (u[: self.family.integers] + 0.5) / _LEVELS
        return u

    def model(self, params: dict[str, Any], seed: int) -> dict[str, Floats]:
        return self._named(self.sample(self.unit([params[n] for n in self.names]), seed, 1)[0])

    def _named(self, values: Floats) -> dict[str, Floats]:
        return {f"y{at}": each for at, each in enumerate(np.split(values, self.family.series))}

    @property
    def names(self) -> list[str]:
        return [f"x{at}" for at in range(self.family.size)]

    @cached_property
    def observed(self) -> Floats:
        return np.asarray(self.sample(self.truth, 2**40 + self.seed, 1, flaw=1)[0])

    @cached_property
    def _at_the_truth(self) -> Floats:
        return self.sample(self.truth, 2**41, _MANY_RUNS)

    @cached_property
    def sd(self) -> Floats:
        """One run's, and at least that of rounding if the values are counts."""
        counts = not (self.observed % 1).any()
        return np.asarray(np.sqrt(self._at_the_truth.var(axis=0) + counts / 12))

    def job(self, with_sd: bool) -> Document:
        whole = {"min": 0, "max": _LEVELS - 1, "type": "int"}
        parameters = {
            name: whole if at < self.family.integers else {"min": 0, "max": 1}
            for at, name in enumerate(self.names)
        }
        targets: list[Document] = [
            {"values": {n: y}} for n, y in self._named(self.observed).items()
        ]
        for target, sd in zip(targets, self._named(self.sd).values(), strict=True):
            if with_sd:
                target |= {"sd": "sd", "values": target["values"] | {"sd": sd}}
        return {"parameters": parameters, "targets": targets, "seed": self.seed}

    def distance(self, u: Floats, with_sd: bool) -> float:
        """The squared distance of the model's mean from the data."""
        runs = (self.sample(u, 2**42, 1000) - self.observed) / (self.sd if with_sd else 1)
        return float((runs.mean(axis=0) ** 2 - runs.var(axis=0) / len(runs)).sum())

    def fitted(self, method: str, runs: int, with_sd: bool) -> Document:
        return solve(self.model, self.job(with_sd) | {"method": method, "budget": {"runs": runs}})[
            0
        ]

    def our_distance(self, runs: int) -> float:
        best = self.fitted("auto", runs, False)["best"]["parameters"]
        return self.distance(self.unit([best[name] for name in self.names]), False)

    def intervals(self, method: str, runs: int) -> dict[str, float]:
        """`auto` is told each value's sd, and `posterior` takes the data for one run."""
        found = self.fitted(method, runs, method == "auto")["inference"] or {}
        ends = [found.get("parameters", {}).get(name, {}).get("ci95") for name in self.names]
        low, high = np.transpose([each or [np.nan] * 2 for each in ends])
        (truth, widths), given = self.exact(method != "auto"), ~np.isnan(low)
        held = ((low <= truth) & (truth <= high))[given]
        return {
            "given": given.mean(),
            "covered": held.mean() if given.any() else np.nan,
            "width": float(np.median(((high - low) / widths)[given])) if given.any() else np.nan,
            "reliable": bool(found.get("reliable")),
        }

    def exact(self, efficient: bool) -> tuple[Floats, Floats]:
        """The parameters that best mimic the flawed model, and the widths of the 95% intervals.

        Those come from the true Jacobian and the true noise, within the box. The values are
        weighted by their sd, or if `efficient` by their covariance.
        """

        def mean(u: Floats, flaw: float = 0) -> Floats:
            return np.asarray(self.family.runs(u, _Expected(), 1, flaw)[0] / self.sd)

        moves = 1e-4 * np.eye(self.family.size)
        jacobian_t = np.array([mean(self.truth + m) - mean(self.truth - m) for m in moves]) / 2e-4
        noise = np.cov(self._at_the_truth / self.sd, rowvar=False) + 1e-4 * np.eye(len(self.sd))
        summaries = np.linalg.solve(noise, jacobian_t.T).T if efficient else jacobian_t
        slopes, spread = summaries @ jacobian_t.T, summaries @ noise @ summaries.T
        pulls = slopes.T @ np.linalg.pinv(spread, 1e-12, hermitian=True)
        information, space = pulls @ slopes, posed(self.job(False)).space
        rng = np.random.default_rng(0)
        flat = np.linalg.inv(information + _ALL_BUT_FLAT * np.eye(len(moves)))
        centre = self.truth + flat @ pulls @ summaries @ (
            (self.observed - self._at_the_truth.mean(axis=0)) / self.sd
        )
        laplace = Laplace(EvenBox(space, self.truth, rng).prior, self.truth, centre, flat)
        draws = laplace.straight_draws(2000, rng)
        shift = laplace.spread @ pulls @ summaries @ (mean(self.truth, 1) - mean(self.truth))
        return self.truth + shift, np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)


TUNED_ON = {
    "economy 75": Family(tuned.economy, 75),
    "network 75": Family(tuned.network, 75),
    "even network 75": Family(partial(tuned.network, evenly=True), 75),
    "network 11": Family(tuned.network, 11, integers=5),
    "towns 11": Family(tuned.towns, 11, integers=5, series=4),
    "labour 36": Family(tuned.labour, 36, series=1),
    "labour 60": Family(tuned.labour, 60, series=1),
    "towns 13": Family(tuned.towns, 13),
    "towns 23": Family(tuned.towns, 23, series=10),
    "towns 43": Family(tuned.towns, 43, series=20),
}
UNSEEN = {
    "food web 75": Family(unseen.food_web, 75),
    "rivers 75": Family(unseen.rivers, 75),
    "clinics 11": Family(unseen.clinics, 11, integers=5, series=2),
    "clinics 19": Family(unseen.clinics, 19, series=4),
    "clinics 51": Family(unseen.clinics, 51, series=12),
    "cohorts 24": Family(unseen.cohorts, 24, series=4),
    "cohorts 60": Family(unseen.cohorts, 60, series=10),
}
FAMILIES = TUNED_ON | UNSEEN
