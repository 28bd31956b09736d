"""The likelihood of one series, with its noise's own parameters at their best."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy  # its larger parts load on first use, which spares most commands
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError
from calibrant_core.spec.noise import COUNTS, DEFAULTS, ESTIMATE
from calibrant_core.targets.noise.families import FAMILIES, Own
from calibrant_core.targets.sequences import autoregression, sequences_of
from calibrant_core.targets.series import Series
from calibrant_core.targets.transforms import transform_of

_RANGES = {"relative_sd": (1e-6, 100), "dispersion": (1e-4, 1e7), "dof": (0.5, 1e4)}
"""Within which each is estimated. At the far ends, the family is all but a simpler one."""
MOST_CORRELATION = 0.9999
_REMEMBERED_NUMBERS = 4_000_000
"""A search asks again for its recent points' residuals, and each time costs a minimisation."""


class Profiled(NamedTuple):
    estimates: dict[str, float]
    terms: Floats
    """Of the negative log-likelihood."""
    residuals: Floats


class SeriesNoise:
    """Its arrays run over `order.cells`, and are on the scale on which model and data are
    compared."""

    def __init__(self, series: Series, observed: Floats, untransformed: Floats):
        self.series, self.order = series, sequences_of(series)
        self.name = series.spec.noise.name if series.spec.noise else "normal"
        self.family, cells = FAMILIES[self.name], self.order.cells
        options: dict[str, Any] = DEFAULTS[self.name] | series.noise_options
        self.estimated = [key for key, value in options.items() if value is ESTIMATE]
        self.given = {
            k: v[cells] if np.ndim(v) else v for k, v in options.items() if v is not ESTIMATE
        }
        self.observed, self._gaps = observed[cells], self.order.gaps
        self.censoring = (
            np.zeros(len(cells)) if series.censoring is None else series.censoring[cells]
        )
        self._censored = bool(self.censoring.any())
        self._unit = 1.0 if series.sd is not None else series.weights[cells] ** -0.5
        # So that the likelihood is that of the data as given, whatever their transform.
        stretch = transform_of(series.spec.transform).derivative(untransformed[cells])
        self._log_jacobian = np.where(self.censoring, 0, np.log(np.abs(stretch)))
        self._check()
        self._profiled = lru_cache(max(_REMEMBERED_NUMBERS // (3 * len(cells) + 1000), 2))(
            self._profile
        )

    def _check(self) -> None:
        y, given, problem = self.observed, self.given, None
        correlated = "ar1" in self.estimated or given.get("ar1")
        wrong = ~np.isfinite(self._log_jacobian) | ((y <= 0) & (self.name == "lognormal"))
        if self.name in COUNTS:
            wrong = (y < 0) | (y % 1 != 0) | (y > given.get("trials", np.inf))
        if wrong.any():
            at = int(self.order.cells[np.argmax(wrong)])
            needs = "whole numbers from 0" if self.name in COUNTS else "values above 0 here"
            problem = f"{self.series.label(at)} is {self.series.observed[at]:g}, and `{self.name}` "
            problem += (
                f"needs {needs}{' to `trials`' * ('trials' in given)}. Choose another `noise`."
            )
        elif correlated and np.isinf(self._gaps).all():
            problem = (
                f"`ar1` needs rows in an order, and those of {self.series.output} have none. Give "
                "an `index` of times."
            )
        elif correlated and self._censored:
            problem = "`ar1` does not go with censored values. Remove it, or those values."
        elif self._censored and self.censoring.all() and self.estimated:
            problem = (
                f"every value of {self.series.output} is censored, so give its "
                f"`{self.estimated[0]}` as a number."
            )
        elif (
            "sd" in given
            and "relative_sd" not in self.estimated
            and not np.all(given["sd"] + given.get("relative_sd", 0))
        ):
            problem = f"the `sd` of {self.series.output} is 0. It must be above 0."
        if problem:
            raise InputError(problem, source=self.series.source)

    @property
    def estimates_its_size(self) -> bool:
        return not {"sd", "relative_sd", "dispersion"}.isdisjoint(self.estimated)

    @property
    def is_flexible(self) -> bool:
        """Whether its shape, and not only its size, can make up for a poor model."""
        relative = "relative_sd" in self.estimated or np.any(self.given.get("relative_sd", 0))
        return bool(relative or self.name in ("student_t", "negative_binomial"))

    @property
    def is_a_deviance(self) -> bool:
        """Whether twice the negative log-likelihood is the residuals' squares, plus a constant."""
        return not (self.estimated or np.any(self.given.get("relative_sd", 0)))

    def options(self, estimates: Own) -> dict[str, Any]:
        own = {**self.given, **estimates}
        return own | {key: own[key] * self._unit for key in ("sd", "relative_sd") if key in own}

    def evaluated(self, mean: Floats, estimates: dict[str, Any]) -> Profiled:
        """`mean` may have several rows, and each of the `estimates` then be a column."""
        own, y = self.options(estimates), self.observed
        terms = -self.family.log_density(y, mean, own) - self._log_jacobian
        residuals = self.family.residuals(y, mean, own)
        if np.any(own.get("ar1", 0)):
            phi = autoregression(own["ar1"], self._gaps)
            innovations = (residuals - phi * np.roll(residuals, 1, axis=-1)) / np.sqrt(1 - phi**2)
            terms += (innovations**2 - residuals**2 + np.log1p(-(phi**2))) / 2
            residuals = innovations
        if self._censored:
            tails = -np.where(self.censoring < 0, *self.family.tails(y, mean, own))
            terms = np.where(self.censoring, tails, terms)
            residuals = np.where(self.censoring, -self.censoring * np.sqrt(2 * tails), residuals)
        return Profiled(estimates, terms, residuals)

    def drawn(self, means: Floats, estimates: Own, rng: Generator) -> Floats:
        """Observations as they might have come about, a row for each row of `means`."""
        own, normal = self.options(estimates), rng.normal(size=means.shape)
        if np.any(own.get("ar1", 0)):
            phi = np.broadcast_to(autoregression(own["ar1"], self._gaps), means.shape)
            normal *= np.sqrt(1 - phi**2)
            for at in range(1, means.shape[1]):
                normal[:, at] += phi[:, at] * normal[:, at - 1]
        with np.errstate(all="ignore"):
            return np.asarray(self.family.quantile(special.ndtr(normal), means, own), float)

    def profiled(self, mean: Floats) -> Profiled:
        with np.errstate(all="ignore"):
            return self._profiled(mean.tobytes()) if self.estimated else self.evaluated(mean, {})

    def _profile(self, packed: bytes) -> Profiled:
        mean, lognormal = np.frombuffer(packed), self.name == "lognormal"
        misses = (np.log(mean / self.observed) if lognormal else mean - self.observed) / self._unit
        # An exact fit would have no finite likelihood.
        least = 1e-13 * (1 if lognormal else np.abs(self.observed / self._unit).max() or 1)
        spread = max(float(np.sqrt(np.mean(misses**2))), least)
        plain = self.name != "student_t" and not (self._censored or "relative_sd" in self.estimated)
        closed = "sd" in self.estimated and plain and not np.any(self.given.get("relative_sd", 0))
        searched = [key for key in self.estimated if not (closed and key == "sd")]

        def at(places: Any) -> Profiled:
            pairs = zip(searched, np.atleast_1d(places), strict=True)
            own = {key: float(np.tanh(p) if key == "ar1" else np.exp(p)) for key, p in pairs}
            if closed:
                residuals = self.evaluated(mean, own | {"sd": spread}).residuals
                own = {"sd": max(spread * float(np.sqrt(np.mean(residuals**2))), least)} | own
            return self.evaluated(mean, own)

        def loss(places: Any) -> float:
            return float(np.nan_to_num(at(places).terms.mean(), nan=1e100, posinf=1e100))

        if not (searched and spread < np.inf):
            return at(np.zeros(len(searched)))
        ranges = _RANGES | {"sd": (max(1e-5 * spread, least), 1e3 * spread)}
        edge = np.arctanh(MOST_CORRELATION)
        bounds = [(-edge, edge) if key == "ar1" else tuple(np.log(ranges[key])) for key in searched]
        if len(searched) == 1:
            return at(scipy.optimize.fminbound(loss, bounds[0][0], bounds[0][1], xtol=1e-9))
        typical = float(np.sqrt(np.mean((mean / self._unit) ** 2))) or 1
        starts = {"sd": spread / 2, "relative_sd": spread / typical / 2, "dof": 4, "ar1": 1.5}
        start = np.clip(np.log([starts[key] for key in searched]), *np.transpose(bounds))
        limits: Any = {"ftol": 1e-14, "gtol": 1e-8}
        return at(
            scipy.optimize.minimize(loss, start, jac="3-point", bounds=bounds, options=limits).x
        )
