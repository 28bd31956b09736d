"""Conditional densities of a model's outputs y given its parameters t, from simple to flexible.

    y = m(t) + s(t) e

m is a regression, and s is 1 or a regression on the log of the variance. With a normal e this is a
synthetic likelihood [wood2010]. Here e is Student's t, a mixture of normals, or a mixture of local
regressions on t [haggstrom2024]. It is fitted to held-out residuals, so it holds m's own error too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.numerics.mixtures import fitted, log_sum_exp
from calibrant_core.numerics.regression import Design, Features, Regression, flat
from calibrant_core.tuning import PerParameter, heuristic


@dataclass(frozen=True)
class Tuning:
    dofs: tuple[float, ...] = (1.5, 2.5, 4, 7, 12, 25, 60, 300)
    """Of Student's t, that are tried."""
    outliers: float = 0.005
    """The weight of a heavy-tailed term beside a mixture, so that no one surprise is decisive."""
    em_steps: int = 6
    """For its scatter matrix."""
    heavy_tails: int = 20
    """With fewer degrees of freedom, the mean is fitted again with outliers weighted down."""
    reach: int = 6
    """In sd of the inputs. The variance's trend is not carried further."""
    least_square: float = 1e-3
    """As a share of the median square, so that its log is finite."""
    largest_ratio: int = 8
    """Of a square to its fitted variance, in a step of Fisher scoring."""
    most_pooled: int = 6000
    """Residuals from which the outputs' common mixture is fitted."""
    first_cuts: tuple[float, ...] = (0.1, 0.5, 0.9)
    """The quantiles between that mixture's components, at the start of EM."""
    iterations: int = 25
    """Of EM for it."""
    outlier_width: int = 8
    """Of its heavy-tailed term."""
    least_log_density: int = -40
    """Of one output."""
    kinds: tuple[str, ...] = heuristic(("linear", "even", "uneven", "alike"), off=("even",))
    """The densities that are always tried: see `Family.density`."""
    mixtures: tuple[int, ...] = heuristic((2, 5, 12), off=())
    experts: tuple[int, ...] = heuristic((2, 4, 8, 16, 32), off=())
    """The numbers of components that are tried. Those of experts depend on the parameters."""
    runs_a_dimension: int = 5
    """That each component needs."""
    dimensions: PerParameter = PerParameter(1, 3)
    """Of a component that does not depend on the parameters, by the number of outputs."""
    runs_for_the_largest: int = 1500
    """Of those mixtures."""


TUNING = Tuning()


Density = Callable[[Floats, Floats], Floats]
"""From m rows of outputs and n of parameters, the m × n log densities."""
_JITTER = 1e-7
_MEDIAN_SQUARE = 0.455
"""Of a standard normal."""
_GRID = np.sinh(np.linspace(-9, 9, 1201))
"""On which one output's density is tabulated."""


def _log_t(squares: Floats, dof: float, size: int) -> Floats:
    constant = (
        special.gammaln((dof + size) / 2)
        - special.gammaln(dof / 2)
        - size / 2 * np.log(dof * np.pi)
    )
    return np.asarray(constant - (dof + size) / 2 * np.log1p(squares / dof))


class StudentT:
    """Its scatter matrix is drawn towards its diagonal, as far as its few rows call for."""

    def __init__(self, residuals: Floats):
        count, size = residuals.shape
        self.weights, self.dof = np.ones(count), float(TUNING.dofs[-1])
        for _ in range(TUNING.em_steps):
            scatter = (residuals.T * self.weights) @ residuals / self.weights.sum()
            sd = np.sqrt(np.diag(scatter)) + 1e-12
            correlations = scatter / sd / sd[:, None] - np.eye(size)
            # The share of the correlations that is only sampling noise [schafer2005].
            noise = (((1 - correlations**2) ** 2).sum() - size) / count
            shrinkage = np.clip(noise / ((correlations**2).sum() + 1e-12), 0, 1) ** 2 + _JITTER
            root = (
                np.linalg.cholesky((1 - shrinkage) * correlations + np.eye(size) * (1 + _JITTER))
                * sd[:, None]
            )
            self.whitener = np.linalg.inv(root).T
            squares = ((residuals @ self.whitener) ** 2).sum(axis=1)
            self.dof = float(max(TUNING.dofs, key=lambda dof: _log_t(squares, dof, size).sum()))
            self.weights = (self.dof + size) / (self.dof + squares)
            if self.dof == TUNING.dofs[-1]:
                break


def _variance_design(inputs: Floats, curves: Features) -> Design:
    return Design(
        inputs,
        lambda at: np.hstack([at.clip(-TUNING.reach, TUNING.reach), curves(at) / 2]),
        free=flat,
    )


class LocationScale:
    def __init__(self, inputs: Floats, outputs: Floats, curves: Features, uneven: bool = False):
        self.inputs, self._log_variances = inputs, list[Regression]()
        self._mean = Regression(Design(inputs, curves), outputs)
        self.tails = StudentT(self._mean.held_out)
        of_variances = _variance_design(inputs, curves) if uneven else None
        for _ in range(2 if uneven else self.tails.dof < TUNING.heavy_tails):
            weights = self.tails.weights
            if of_variances:
                self._fit_variances(self._mean.held_out, of_variances)
                weights = StudentT(self._mean.held_out / self._sd(inputs)).weights / np.exp(
                    2 * np.log(self._sd(inputs)).mean(axis=1)
                )
            self._mean = Regression(Design(inputs, curves, weights / weights.mean()), outputs)
            self.tails = StudentT(self._mean.held_out / self._sd(inputs))

    def _fit_variances(self, residuals: Floats, design: Design) -> None:
        """A part that all outputs share, and then each one's own, by Fisher scoring."""
        inputs, squares = self.inputs, residuals**2 / (residuals**2).mean(axis=0)
        logs, self._log_variances = (
            np.log(squares + TUNING.least_square * np.median(squares, axis=0) + 1e-300),
            [],
        )
        for step in range(2):
            shared = Regression(design, logs.mean(axis=1, keepdims=True))
            own = Regression(design, logs - shared(inputs), rotated=False)
            self._log_variances = [shared, own]
            found = shared(inputs) + own(inputs)
            self._range = found.min(axis=0), found.max(axis=0)
            if not step:
                ratios = squares / np.exp(found)
                logs = (
                    found
                    + np.minimum(
                        ratios / np.median(ratios, axis=0) * _MEDIAN_SQUARE, TUNING.largest_ratio
                    )
                    - 1
                )

    def _sd(self, inputs: Floats) -> Floats:
        if not self._log_variances:
            return np.ones((len(inputs), 1))
        return np.asarray(
            np.exp(np.clip(sum(each(inputs) for each in self._log_variances), *self._range) / 2)
        )

    @cached_property
    def residuals(self) -> Floats:
        """The held-out residuals, whitened by the scale and the scatter matrix."""
        return np.asarray(self._mean.held_out / self._sd(self.inputs) @ self.tails.whitener)

    def _whitened(self, outputs: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """Residuals by output row and input row; and the log of their Jacobian, less a constant."""
        sd = self._sd(inputs)
        residuals = (outputs[:, None] - self._mean(inputs)) / sd
        return residuals @ self.tails.whitener, -np.log(sd).sum(axis=1)

    def student(self, outputs: Floats, inputs: Floats) -> Floats:
        residuals, jacobian = self._whitened(outputs, inputs)
        return (
            _log_t(np.einsum("mni,mni->mn", residuals, residuals), self.tails.dof, outputs.shape[1])
            + jacobian
        )

    def alike(self, rng: Generator) -> Density:
        """The outputs' errors are independent, and come from one mixture, each at its own scale."""
        residuals = self._mean.held_out / self._sd(self.inputs)
        units = np.median(np.abs(residuals), axis=0) + 1e-12
        pooled = (residuals / units).ravel()[: TUNING.most_pooled]
        labels = np.digitize(pooled, np.quantile(pooled, TUNING.first_cuts))
        mixture = fitted(
            pooled[:, None], len(TUNING.first_cuts) + 1, rng, labels, TUNING.iterations
        )
        mixture = mixture.with_tails(TUNING.outliers, TUNING.outlier_width)
        table = mixture.log_density(_GRID[:, None]).clip(TUNING.least_log_density)

        def density(outputs: Floats, inputs: Floats) -> Floats:
            sd = self._sd(inputs)
            scaled = (outputs[:, None] - self._mean(inputs)) / (sd * units)
            return np.asarray(np.interp(scaled, _GRID, table).sum(axis=-1) - np.log(sd).sum(axis=1))

        return density

    def mixed(self, count: int, local: bool, rng: Generator) -> Density:
        """With `count` normal components, which if they are `local` depend on the parameters."""
        size, squares = self.inputs.shape[1] * local, (self.residuals**2).sum(axis=1)
        # Two components that start as a core and a halo find a mixture of scales.
        labels = (
            (squares > np.median(squares)).astype(np.intp) if count == 2 and not local else None
        )
        joint = fitted(np.hstack([self.inputs[:, :size], self.residuals]), count, rng, labels)
        across = joint.covariances[:, :size, size:]
        slopes = np.linalg.solve(joint.covariances[:, :size, :size], across)
        roots = np.linalg.cholesky(
            joint.covariances[:, size:, size:] - across.transpose(0, 2, 1) @ slopes
        )
        whiteners, gate = np.linalg.inv(roots).transpose(0, 2, 1), joint.marginal(size)
        sizes = np.log(np.diagonal(roots, axis1=1, axis2=2) * (2 * np.pi) ** 0.5).sum(axis=1)

        def density(outputs: Floats, inputs: Floats) -> Floats:
            residuals, jacobian = self._whitened(outputs, inputs)
            gates = gate.joint(inputs[:, :size])
            gates = gates - log_sum_exp(gates) - sizes[:, None]
            means = joint.means[:, None, size:] + (inputs[:, :size] - gate.means[:, None]) @ slopes
            terms = [
                np.log(TUNING.outliers)
                + _log_t(np.einsum("mni,mni->mn", residuals, residuals), 2, outputs.shape[1])
            ]
            for weight, mean, whitener in zip(gates, means, whiteners, strict=True):
                own = (residuals - mean) @ whitener
                terms.append(weight - np.einsum("mni,mni->mn", own, own) / 2)
            return log_sum_exp(np.array(terms)) + jacobian

        return density


@dataclass
class Family:
    """The candidates on one set of runs, each fitted when it is first asked for."""

    inputs: Floats
    outputs: Floats
    curves: Features
    rng: Generator

    @cached_property
    def _even(self) -> LocationScale:
        return LocationScale(self.inputs, self.outputs, self.curves)

    @cached_property
    def _uneven(self) -> LocationScale:
        return LocationScale(self.inputs, self.outputs, self.curves, uneven=True)

    @staticmethod
    def names(runs: int, parameters: int, outputs: int) -> list[tuple[str, int]]:
        """Those for which there are runs enough."""
        names = [(kind, 0) for kind in TUNING.kinds]
        each = TUNING.runs_a_dimension
        mixed = [n for n in TUNING.mixtures if runs > n * each * TUNING.dimensions(outputs)]
        local = [n for n in TUNING.experts if runs > n * each * (outputs + parameters + 2)]
        mixed = mixed if runs > TUNING.runs_for_the_largest else mixed[:2]
        return names + [("mixed", n) for n in mixed] + [("local", n) for n in local[::-2][:2]]

    def density(self, kind: str, count: int) -> Density:
        """The first three have Student's errors: about a plane, a curved mean, and that with a
        scale that depends on the parameters. The others give that last one other errors."""
        if kind == "linear":
            return LocationScale(self.inputs, self.outputs, flat).student
        if kind in ("even", "uneven"):
            return (self._even if kind == "even" else self._uneven).student
        if kind == "alike":
            return self._uneven.alike(self.rng)
        return self._uneven.mixed(count, kind == "local", self.rng)
