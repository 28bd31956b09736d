"""The families of `noise`: how an observation y scatters about the model's output, its `mean`.

`own` holds a family's options, each a number or an array over the observations.
"""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.targets.losses import POISSON_FLOOR

Own = Mapping[str, Any]


class Family(Protocol):
    def log_density(self, y: Floats, mean: Floats, own: Own) -> Any: ...

    def tails(self, y: Floats, mean: Floats, own: Own) -> tuple[Any, Any]:
        """The log of the chance of at most y, and of at least y."""

    def residuals(self, y: Floats, mean: Floats, own: Own) -> Any:
        """Deviance residuals: the signed root of twice the log-likelihood lost to the miss."""

    def sd(self, mean: Floats, own: Own) -> Any:
        """One over the root of the Fisher information about the mean."""

    def quantile(self, share: Any, mean: Floats, own: Own) -> Any: ...

    def cdf(self, y: Floats, mean: Floats, own: Own) -> Any:
        """The chance of at most y. For counts it is interpolated smoothly, from 0 at y = -1."""


class Normal:
    def _scale(self, mean: Floats, own: Own) -> Any:
        return np.hypot(own["sd"], own.get("relative_sd", 0) * mean)

    def residuals(self, y: Floats, mean: Floats, own: Own) -> Any:
        return (mean - y) / self._scale(mean, own)

    def log_density(self, y: Floats, mean: Floats, own: Own) -> Any:
        squares = self.residuals(y, mean, own) ** 2
        return -(squares + np.log(2 * np.pi)) / 2 - np.log(self._scale(mean, own))

    def tails(self, y: Floats, mean: Floats, own: Own) -> tuple[Any, Any]:
        z = self.residuals(y, mean, own)
        return special.log_ndtr(-z), special.log_ndtr(z)

    def sd(self, mean: Floats, own: Own) -> Any:
        """A spread that grows with the mean tells of the mean too."""
        scale = self._scale(mean, own)
        return scale / np.sqrt(1 + 2 * (own["relative_sd"] ** 2 * mean / scale) ** 2)

    def quantile(self, share: Any, mean: Floats, own: Own) -> Any:
        return mean + special.ndtri(share) * self._scale(mean, own)

    def cdf(self, y: Floats, mean: Floats, own: Own) -> Any:
        return special.ndtr(-self.residuals(y, mean, own))


class Lognormal(Normal):
    """The model's output is the median."""

    def residuals(self, y: Floats, mean: Floats, own: Own) -> Any:
        return (np.log(mean) - np.log(y)) / own["sd"]

    def log_density(self, y: Floats, mean: Floats, own: Own) -> Any:
        return super().log_density(y, mean, own) - np.log(y)

    def sd(self, mean: Floats, own: Own) -> Any:
        return own["sd"] * mean

    def quantile(self, share: Any, mean: Floats, own: Own) -> Any:
        return mean * np.exp(special.ndtri(share) * own["sd"])


class StudentT:
    """Its `sd` is the scale, as in SciPy."""

    def residuals(self, y: Floats, mean: Floats, own: Own) -> Any:
        z, dof = (mean - y) / own["sd"], own["dof"]
        return np.sign(z) * np.sqrt((dof + 1) * np.log1p(z**2 / dof))

    def log_density(self, y: Floats, mean: Floats, own: Own) -> Any:
        peak = -special.betaln(0.5, own["dof"] / 2) - np.log(own["sd"] * np.sqrt(own["dof"]))
        return peak - self.residuals(y, mean, own) ** 2 / 2

    def tails(self, y: Floats, mean: Floats, own: Own) -> tuple[Any, Any]:
        z = (y - mean) / own["sd"]
        return np.log(special.stdtr(own["dof"], z)), np.log(special.stdtr(own["dof"], -z))

    def sd(self, mean: Floats, own: Own) -> Any:
        return own["sd"] * np.sqrt((own["dof"] + 3) / (own["dof"] + 1)) * np.ones(len(mean))

    def quantile(self, share: Any, mean: Floats, own: Own) -> Any:
        return mean + special.stdtrit(own["dof"], share) * own["sd"]

    def cdf(self, y: Floats, mean: Floats, own: Own) -> Any:
        return special.stdtr(own["dof"], (y - mean) / own["sd"])


class Counts:
    """A subclass has the part of the log density that depends on the mean, and the rest."""

    def _kernel(self, y: Floats, mean: Floats, own: Own) -> Any:
        return special.xlogy(y, mean) - mean

    def _constant(self, y: Floats, own: Own) -> Any:
        return -special.gammaln(y + 1)

    def _variance(self, mean: Floats, own: Own) -> Any:
        return mean

    def _frozen(self, stats: Any, mean: Floats, own: Own) -> Any:
        return stats.poisson(mean)

    def _possible(self, mean: Floats, own: Own) -> Floats:
        """NaN beyond the range, and never quite on its edge, where one miss would hide all else."""
        most = own.get("trials", np.inf)
        inside = np.clip(mean, POISSON_FLOOR, most - POISSON_FLOOR)
        return np.where(np.abs(mean - inside) > 1e-6, np.nan, inside)

    def _distribution(self, mean: Floats, own: Own) -> Any:
        from scipy import stats  # slow to load

        return self._frozen(stats, self._possible(mean, own), own)

    def log_density(self, y: Floats, mean: Floats, own: Own) -> Any:
        return self._kernel(y, self._possible(mean, own), own) + self._constant(y, own)

    def residuals(self, y: Floats, mean: Floats, own: Own) -> Any:
        lost = self._kernel(y, y, own) - self._kernel(y, self._possible(mean, own), own)
        return np.sign(mean - y) * np.sqrt(2 * np.maximum(lost, 0))

    def tails(self, y: Floats, mean: Floats, own: Own) -> tuple[Any, Any]:
        """Far out, where a tail underflows, its first term is nearly all of it."""
        distribution, first = self._distribution(mean, own), self.log_density(y, mean, own)
        return np.maximum(distribution.logcdf(y), first), np.maximum(
            distribution.logsf(y - 1), first
        )

    def sd(self, mean: Floats, own: Own) -> Any:
        return np.sqrt(self._variance(self._possible(mean, own), own))

    def quantile(self, share: Any, mean: Floats, own: Own) -> Any:
        return self._distribution(np.clip(mean, 0, own.get("trials", np.inf)), own).ppf(share)

    def cdf(self, y: Floats, mean: Floats, own: Own) -> Any:
        return special.gammaincc(np.maximum(y + 1, 0), np.maximum(mean, POISSON_FLOOR))


class NegativeBinomial(Counts):
    def _kernel(self, y: Floats, mean: Floats, own: Own) -> Any:
        k = own["dispersion"]
        return special.xlogy(y, mean) - (y + k) * np.log1p(mean / k)

    def _constant(self, y: Floats, own: Own) -> Any:
        k = own["dispersion"]
        return -special.betaln(y + 1, k) - np.log(y + k) - y * np.log(k)

    def _variance(self, mean: Floats, own: Own) -> Any:
        return mean + mean**2 / own["dispersion"]

    def _frozen(self, stats: Any, mean: Floats, own: Own) -> Any:
        return stats.nbinom(own["dispersion"], own["dispersion"] / (own["dispersion"] + mean))

    def cdf(self, y: Floats, mean: Floats, own: Own) -> Any:
        k = own["dispersion"]
        return special.betainc(k, np.maximum(y + 1, 1e-300), k / (k + np.maximum(mean, 0)))


class Binomial(Counts):
    """Its mean is the model's probability times the trials."""

    def _kernel(self, y: Floats, mean: Floats, own: Own) -> Any:
        trials = own["trials"]
        return special.xlogy(y, mean / trials) + special.xlogy(trials - y, (trials - mean) / trials)

    def _constant(self, y: Floats, own: Own) -> Any:
        return -special.betaln(y + 1, own["trials"] - y + 1) - np.log(own["trials"] + 1)

    def _variance(self, mean: Floats, own: Own) -> Any:
        return mean * (own["trials"] - mean) / own["trials"]

    def _frozen(self, stats: Any, mean: Floats, own: Own) -> Any:
        return stats.binom(own["trials"], mean / own["trials"])

    def cdf(self, y: Floats, mean: Floats, own: Own) -> Any:
        n = own["trials"]
        below = special.betainc(
            np.maximum(n - y, 1e-300), np.maximum(y + 1, 1e-300), np.clip(1 - mean / n, 0, 1)
        )
        return np.where(y >= n, 1, below)


FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "lognormal": Lognormal(),
    "student_t": StudentT(),
    "poisson": Counts(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
}
