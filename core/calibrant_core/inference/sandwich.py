"""An estimator to first order, and so its covariance.

Let J be the Jacobian of the targets, W the weights, and S the covariance of the raw residuals g.
Minimising g'Wg moves the estimate by −Rg, so that [hansen1982]

    R = (J'WJ)⁻¹ J'W    and    Cov = R S R'.

With W = S⁻¹ that is (J'S⁻¹J)⁻¹. A weak ridge keeps R finite along directions that the data do not
see, and gives them a spread that marks them as not identified.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.inference.residual_covariance import ResidualCovariance
from calibrant_core.numerics.whitening import PENALTY, Whitening


@dataclass(frozen=True)
class Tuning:
    dragged: float = 0.07
    mostly_unseen: float = 0.9
    """A parameter that an unseen direction moves by this many widths, and that owes this share of
    its standard error to it, is not identified either. Along a curved valley, as of a product, it
    may move little here and much further on. Noise in the Jacobian alone moves one by up to half of
    this."""
    determined: float = 0.15
    """A standard error, as a share of the box."""
    singular: float = 1e-7
    """Of the Jacobian with unit columns. Finite differences are no more exact than this."""
    most_spread: float = 0.1
    """An exact benchmark's unit is at most this share of what the box moves it by."""
    holding: float = 20.0
    """The damping that keeps a parameter in place: a move across the box costs so many standard
    errors."""


TUNING = Tuning()


# In widths of the box, for tiny differences and for wide ones. A direction that the data
# do not see gets the first spread, and a parameter with more than the second is not identified.
_UNSEEN = {True: 1e3, False: 2.0}
_HOPELESS = {True: 1.0, False: 0.35}


@dataclass(frozen=True)
class LinearFit:
    """Parameters are in box units, and targets on the scale on which they are compared."""

    jacobian_t: Floats
    whitening: Whitening
    noise: ResidualCovariance
    fine: bool
    """The Jacobian comes from tiny differences."""

    @cached_property
    def _jacobian(self) -> Floats:
        jacobian = self.whitening(self.jacobian_t).T
        norms = np.linalg.norm(jacobian, axis=0)
        left, singular_values, right = np.linalg.svd(
            jacobian / np.where(norms, norms, 1), full_matrices=False
        )
        if singular_values.min() < TUNING.singular:  # what is left there is rounding
            jacobian = (
                (left * np.where(singular_values < TUNING.singular, 0, singular_values))
                @ right
                * norms
            )
        return jacobian

    @cached_property
    def _solution(self) -> tuple[Floats, Floats, Floats]:
        size, targets = self.jacobian_t.shape
        exact = np.concatenate([np.zeros(len(self.whitening.fitted), bool), self.whitening.exact])
        penalties = np.where(exact, PENALTY, 1)
        jacobian = self._jacobian * penalties[:, None]
        # Far below any true singular value, yet above the rounding of a removed one.
        damping = np.maximum(1 / _UNSEEN[self.fine], 1e-11 * np.linalg.norm(self._jacobian, axis=0))
        q, r = np.linalg.qr(np.vstack([jacobian, np.diag(damping)]))
        solved = np.linalg.solve(r, q.T)
        response = self.whitening.on_raw_residuals(solved[:, :-size] * penalties, targets)
        return response, solved[:, -size:] * damping, solved[:, :-size]

    @property
    def response(self) -> Floats:
        """The estimate moves by -response @ gaps."""
        return self._solution[0]

    @property
    def _unseen(self) -> Floats:
        return self._solution[1] * _UNSEEN[self.fine]

    @cached_property
    def covariance(self) -> Floats:
        """The sandwich, which is (D'S⁻¹D)⁻¹ under the best weights."""
        return np.asarray(self.noise.through(self.response) + self._unseen @ self._unseen.T)

    @property
    def se(self) -> Floats:
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @property
    def inverse_hessian(self) -> Floats:
        """(J'WJ)⁻¹, which would be the covariance were the weights the right ones."""
        own = self._solution[2]
        return np.asarray(own @ own.T + self._unseen @ self._unseen.T)

    @property
    def curvature_se(self) -> Floats:
        return np.asarray(np.sqrt(np.diag(self.inverse_hessian)))

    @property
    def unidentified(self) -> Mask:
        unseen = np.linalg.norm(self._unseen, axis=1)
        dragged = (
            (unseen > TUNING.dragged) & (unseen > TUNING.mostly_unseen * self.se) & (not self.fine)
        )
        return np.asarray((self.se > _HOPELESS[self.fine]) | dragged)

    @property
    def has_slopes(self) -> Mask:
        """Whether the data would determine each parameter, were all the others known."""
        return np.asarray(np.linalg.norm(self._jacobian, axis=0) * TUNING.determined > 1)

    @property
    def rank(self) -> int:
        return round(len(self.jacobian_t) - float(np.trace(self._solution[1])))

    def post_fit_residuals(self, raw_residuals: Floats) -> Floats:
        """The gaps that would remain at the minimum."""
        return raw_residuals - self.jacobian_t.T @ (
            self.response @ np.nan_to_num(raw_residuals, posinf=0, neginf=0)
        )

    def leverages(self) -> Floats:
        return np.asarray((self.jacobian_t * self.response).sum(axis=0))

    def prediction_covariance(self, cells: Mask) -> Floats:
        """The covariance of the leftover gaps of cells that were not fitted."""
        rows = -self.jacobian_t[:, cells].T @ self.response
        rows[np.arange(len(rows)), np.flatnonzero(cells)] += 1
        unseen = self.jacobian_t[:, cells].T @ self._unseen
        return np.asarray(self.noise.through(rows) + unseen @ unseen.T)

    def prediction_sd(self, cells: Mask) -> Floats:
        """The root of `prediction_covariance`'s diagonal, for any number of cells."""
        jacobian_t, noise = self.jacobian_t[:, cells], self.noise
        shared = noise.shared[:, cells] - noise.shared @ self.response.T @ jacobian_t
        own = self.response * noise.own
        spread = own @ own.T + self._unseen @ self._unseen.T
        variance = (
            noise.own[cells] ** 2 + (shared**2).sum(0) + (jacobian_t * (spread @ jacobian_t)).sum(0)
        )
        return np.asarray(np.sqrt(variance))

    def with_exact_restrictions_scaled(self) -> Whitening:
        """Each exact benchmark weighs as much as all else that is known of its value."""
        whitening = self.whitening
        jacobian_t = self.jacobian_t[:, whitening.restrictions[whitening.exact]]
        rest = LinearFit(self.jacobian_t, whitening.with_exact_root(0), self.noise, self.fine)
        spread = np.sqrt(np.maximum((jacobian_t * (rest.covariance @ jacobian_t)).sum(axis=0), 0))
        spread = np.minimum(spread, TUNING.most_spread * np.linalg.norm(jacobian_t, axis=0))
        return whitening.with_exact_root(1 / np.where(spread > 0, spread, np.inf))


def without(fit: LinearFit, parameters: Mask) -> LinearFit:
    """As if the data did not respond to those."""
    if not parameters.any():
        return fit
    return replace(fit, jacobian_t=np.where(parameters[:, None], 0, fit.jacobian_t))


def holding(parameters: Mask) -> Floats:
    """A damping that keeps these parameters from wandering off in a linear step."""
    return np.where(parameters, TUNING.holding, 0.0)


def t_quantile(dof: float, level: float = 0.95) -> float:
    """For an interval that holds this share."""
    upper = (1 + level) / 2
    return float(special.stdtrit(dof, upper) if math.isfinite(dof) else special.ndtri(upper))


Z95 = t_quantile(math.inf)


def chi_square_test(statistic: float, dof: int, noise_dof: float) -> dict[str, float] | None:
    """A covariance from few runs inflates a statistic [hotelling1931], so it is deflated."""
    if dof < 1 or noise_dof < dof:
        return None
    if math.isfinite(noise_dof):
        rest = noise_dof - dof + 1
        tail = float(special.fdtrc(dof, rest, statistic * rest / (noise_dof * dof)))
        statistic = min(float(special.chdtri(dof, tail)), statistic)
    return {"statistic": statistic, "dof": dof, "p_value": float(special.chdtrc(dof, statistic))}


def diagonal_test(fit: LinearFit, raw_residuals: Floats) -> dict[str, float] | None:
    """For a covariance that has no inverse. The weighted squares that the fit leaves are referred
    to a χ² with their mean and variance [satterthwaite1946]."""
    shared, dof = fit.noise.shared, fit.noise.dof
    rows = np.vstack([shared, np.diag(fit.noise.own)[fit.noise.own > 0]])
    left = fit.whitening(rows - rows @ fit.response.T @ fit.jacobian_t)
    products = left.T @ left
    mean = float(np.trace(products))
    squares = max(float((products**2).sum()) - mean**2 / dof, mean**2 / len(products))
    if len(products) <= fit.rank or not mean:
        return None
    count = max(round(mean**2 / squares), 1)
    ratio = float((fit.whitening(fit.post_fit_residuals(raw_residuals)) ** 2).sum()) / mean
    tail = float(special.fdtrc(count, count * dof, ratio))
    return chi_square_test(min(float(special.chdtri(count, tail)), count * ratio), count, math.inf)
