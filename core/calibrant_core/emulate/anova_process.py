"""A Gaussian process with an ANOVA kernel [durrande2013]: k = s ∏ᵢ (1 + kᵢ), each kᵢ with mean 0.

Each kᵢ is a sum over features of one input: polynomials for what is smooth, and cosines for kinks
and jumps. Their variances are chosen by maximum likelihood ([rasmussen2006], eq. 5.9), so an input
that does nothing drops out, and so do interactions that are not there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # its larger parts load on first use, which spares most commands
from scipy import linalg

from calibrant_core.arrays import Floats


@dataclass(frozen=True)
class Tuning:
    most_to_tune: int = 600
    """Points. The likelihood costs the cube of their number."""
    most_columns_to_tune: int = 32
    """Outputs. More would hardly change the kernel."""
    iterations: int = 60
    """Of the search for the hyperparameters."""
    least_nugget: float = 1e-6
    """Of the outputs' variance. With less, rounding errors would show in the variances."""
    tolerance: float = 3e-5
    """Of that search."""
    memory: int = 30
    """Of L-BFGS."""
    cost_unit: int = 20
    """The cost is divided by this, so that the search's first step is of about the right length."""
    log_scales: tuple[int, int] = (-9, 5)
    """The bounds of the log of the kernel's scale."""
    first_log_nugget: int = -3
    """Where its search starts."""
    kinks_less: int = 4
    """By this the cosines' log variance starts below the line's."""
    prior_sds: tuple[int, int] = (3, 10)
    """Of the logs of the scale and of the nugget."""
    decay_unit: float = 0.3
    """The unit of the polynomials' decay in that search."""


TUNING = Tuning()
_IMPOSSIBLE = 1e6
"""The cost of a kernel that cannot be factorised."""

_DEGREES, _COSINES = np.arange(1, 13), np.arange(1, 37)
_BOUNDS = np.array([(-18, 3), (0, 5), (-20, 2)])
"""Of an input's hyperparameters: the log variance of its line, how fast those of higher degrees
fall, and the log variance of its first cosine."""
_PRIOR_SD = np.array([6, 1.5, 6])
"""Of the same three, about where their search starts."""


class Features:
    """Of one input, with mean 0 over `nodes`, which are a large sample of its distribution."""

    def __init__(self, nodes: Floats, values: Callable[[Floats], Floats] | None):
        """`values` turns the input into the number that the model gets. A category has none."""
        self._levels, counts = np.unique(nodes, return_counts=True)
        self._ranks = (np.cumsum(counts) - counts / 2) / len(nodes)
        self._values = values
        raw = self._raw(nodes)
        self._means, self._scales = raw.mean(axis=0), np.ones(raw.shape[1])
        self.exponents, self.offsets = (
            np.zeros((raw.shape[1], len(_BOUNDS))),
            np.zeros(raw.shape[1]),
        )
        """The features' log variances are `exponents @ hyperparameters + offsets`."""
        if values is None:
            self.exponents[:, 0] = 1
            return
        self._scales[0] = raw[:, 0].std() or 1
        smooth = len(_DEGREES) + 1
        self.exponents[:smooth, 0], self.exponents[1:smooth, 1] = 1, 1 - _DEGREES
        self.exponents[smooth:, 2], self.offsets[smooth:] = 1, -2 * np.log(_COSINES)
        self.offsets[:2] = np.log(0.5)  # for a uniform input these two are the same line

    def _raw(self, xs: Floats) -> Floats:
        if self._values is None:
            return np.isclose(xs[:, None], self._levels).astype(float)
        ranks = np.interp(xs, self._levels, self._ranks)
        polynomials = np.polynomial.legendre.legvander(2 * ranks - 1, _DEGREES[-1])[:, 1:]
        cosines = np.sqrt(2) * np.cos(np.pi * ranks[:, None] * _COSINES)
        return np.column_stack([self._values(xs), polynomials * np.sqrt(2 * _DEGREES + 1), cosines])

    def __call__(self, xs: Floats) -> Floats:
        return np.asarray((self._raw(xs) - self._means) / self._scales)


class AnovaProcess:
    """One kernel for all the columns of `ys`, which have mean 0 and variance 1.

    The noise of a row is the nugget over its `counts`. `tick` is called often, and may raise.
    """

    def __init__(
        self,
        features: Sequence[Features],
        xs: Floats,
        ys: Floats,
        counts: Floats,
        tick: Callable[[], None],
    ):
        self.features = features
        self.seen = [each(column) for each, column in zip(features, xs.T, strict=True)]
        self._adopt(self._tuned(ys, counts, tick))
        self.noise = self.nugget / counts
        self.signal = self._product(self.seen)
        """The kernel between the points, without the nugget."""
        self.precision = _inverse(self.signal + np.diag(self.noise))[0]
        self.coefficients = self.precision @ ys
        self.held_out = self.coefficients / self.precision.diagonal()[:, None]
        """Each point's, from a fit to all the others ([rasmussen2006], eq. 5.12)."""

    def __call__(self, xs: Floats) -> Floats:
        columns = enumerate(zip(self.features, xs.T, self.seen, strict=True))
        terms = [self.term(at, features(x), seen) for at, (features, x, seen) in columns]
        return np.asarray(self.scale * np.prod(terms, axis=0) @ self.coefficients)

    def _adopt(self, hyperparameters: Floats) -> None:
        self.scale, self.nugget = np.exp(hyperparameters[:2])
        pairs = zip(self.features, hyperparameters[2:].reshape(-1, len(_BOUNDS)), strict=True)
        self.variances = [np.exp(each.exponents @ own + each.offsets) for each, own in pairs]

    def term(self, at: int, left: Floats, right: Floats) -> Floats:
        """1 + kᵢ, between two sets of features of input `at`."""
        term = (left * self.variances[at]) @ right.T
        term += 1
        return np.asarray(term)

    def _product(self, seen: Sequence[Floats], terms: list[Floats] | None = None) -> Floats:
        kernel = np.full((len(seen[0]),) * 2, self.scale)
        for at, own in enumerate(seen):
            kernel *= (term := self.term(at, own, own))
            if terms is not None:
                terms.append(term)
        return kernel

    def _tuned(self, ys: Floats, counts: Floats, tick: Callable[[], None]) -> Floats:
        size, step = len(self.seen), -(-ys.shape[1] // TUNING.most_columns_to_tune)
        ys, counts = ys[: TUNING.most_to_tune, ::step], counts[: TUNING.most_to_tune]
        seen = [own[: TUNING.most_to_tune] for own in self.seen]
        line = -np.log(size + 1)
        start = np.r_[
            0, TUNING.first_log_nugget, np.tile([line, 1, line - TUNING.kinks_less], size)
        ]
        sds = np.r_[TUNING.prior_sds, np.tile(_PRIOR_SD, size)]
        bounds = np.vstack(
            [TUNING.log_scales, (np.log(TUNING.least_nugget), 1), np.tile(_BOUNDS, (size, 1))]
        )
        units = np.r_[
            1, 1, np.tile([1, TUNING.decay_unit, 1], size)
        ]  # so that all curve about alike

        def objective(scaled: Floats) -> tuple[float, Floats]:
            tick()
            given, terms = scaled * units, list[Floats]()
            self._adopt(given)
            signal = self._product(seen, terms)
            try:
                precision, log_determinant = _inverse(signal + np.diag(self.nugget / counts))
            except linalg.LinAlgError:
                return _IMPOSSIBLE, np.zeros(len(given))
            solved = precision @ ys
            slope = precision - solved @ solved.T / ys.shape[1]
            by_nugget = slope.diagonal() @ (self.nugget / counts)
            slope *= signal
            gradient = [[slope.sum(), by_nugget]]
            for each, own, term, variances in zip(
                self.features, seen, terms, self.variances, strict=True
            ):
                by_feature = np.einsum("ij,ij->j", own, np.divide(slope, term, out=term) @ own)
                gradient.append((by_feature * variances) @ each.exponents)
            pulls = (given - start) / sds
            value = log_determinant + np.vdot(ys, solved) / ys.shape[1] + pulls @ pulls
            return value / TUNING.cost_unit, (
                np.concatenate(gradient) + 2 * pulls / sds
            ) * units / TUNING.cost_unit

        found = scipy.optimize.minimize(
            objective,
            start / units,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds / units[:, None],
            options={
                "maxfun": TUNING.iterations,
                "ftol": TUNING.tolerance,
                "maxcor": TUNING.memory,
            },
        )
        return np.asarray(found.x * units)


def _inverse(matrix: Floats) -> tuple[Floats, float]:
    """The inverse of a positive definite matrix, and the log of the matrix's determinant."""
    root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    log_determinant = 2 * np.log(root.diagonal()).sum()
    lower = linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T, log_determinant
