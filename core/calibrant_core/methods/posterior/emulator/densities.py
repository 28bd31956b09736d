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

Density = Callable[[Floats, Floats], Floats]
"""From m rows of outputs and n of parameters, the m × n log densities."""
_DOFS = np.array([1.5, 2.5, 4, 7, 12, 25, 60, 300])
_OUTLIERS = 0.005
"""The weight of a heavy-tailed term beside a mixture, so that no one surprise is decisive."""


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
        self.weights, self.dof = np.ones(count), float(_DOFS[-1])
        for _ in range(6):
            scatter = (residuals.T * self.weights) @ residuals / self.weights.sum()
            sd = np.sqrt(np.diag(scatter)) + 1e-12
            correlations = scatter / sd / sd[:, None] - np.eye(size)
            # The share of the correlations that is only sampling noise [schafer2005].
            noise = (((1 - correlations**2) ** 2).sum() - size) / count
            shrinkage = np.clip(noise / ((correlations**2).sum() + 1e-12), 1e-6, 1) ** 2 + 1e-7
            root = (
                np.linalg.cholesky((1 - shrinkage) * correlations + np.eye(size) * (1 + 1e-7))
                * sd[:, None]
            )
            self.whitener = np.linalg.inv(root).T
            squares = ((residuals @ self.whitener) ** 2).sum(axis=1)
            self.dof = float(max(_DOFS, key=lambda dof: _log_t(squares, dof, size).sum()))
            self.weights = (self.dof + size) / (self.dof + squares)
            if self.dof == _DOFS[-1]:
                break


def _variance_design(inputs: Floats, curves: Features) -> Design:
    return Design(inputs, lambda at: np.hstack([at.clip(-6, 6), curves(at) / 2]), free=flat)


class LocationScale:
    def __init__(self, inputs: Floats, outputs: Floats, curves: Features, uneven: bool = False):
        self.inputs, self._log_variances = inputs, list[Regression]()
        self._mean = Regression(Design(inputs, curves), outputs)
        self.tails = StudentT(self._mean.held_out)
        of_variances = _variance_design(inputs, curves) if uneven else None
        for _ in range(2 if uneven else self.tails.dof < 20):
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
        logs, self._log_variances = np.log(squares + 1e-3 * np.median(squares, axis=0) + 1e-300), []
        for step in range(2):
            shared = Regression(design, logs.mean(axis=1, keepdims=True))
            own = Regression(design, logs - shared(inputs), rotated=False)
            self._log_variances = [shared, own]
            found = shared(inputs) + own(inputs)
            self._range = found.min(axis=0), found.max(axis=0)
            if not step:
                ratios = squares / np.exp(found)
                logs = found + np.minimum(ratios / np.median(ratios, axis=0) * 0.455, 8) - 1

    def _sd(self, inputs: Floats) -> Floats:
        if not self._log_variances:
            return np.ones((len(inputs), 1))
        return np.asarray(
            np.exp(np.clip(sum(each(inputs) for each in self._log_variances), *self._range) / 2)
        )

    @cached_property
    def residuals(self) -> Floats:
        """Whitened."""
        return np.asarray(self._mean.held_out / self._sd(self.inputs) @ self.tails.whitener)

    def _whitened(self, outputs: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """And the log of the Jacobian, but for a constant."""
        sd = self._sd(inputs)
        residuals = (outputs[:, None] - self._mean(inputs)) / sd
        return residuals @ self.tails.whitener, -np.log(sd).sum(axis=1)

    def student(self, outputs: Floats, inputs: Floats) -> Floats:
        residuals, jacobian = self._whitened(outputs, inputs)
        return (
            _log_t(np.einsum("mni,mni->mn", residuals, residuals), self.tails.dof, outputs.shape[1])
            + jacobian
        )

    def separate(self, alike: bool, rng: Generator) -> Density:
        """The outputs' errors are independent, each a mixture. If `alike`, they share one."""
        residuals = self._mean.held_out / self._sd(self.inputs)
        units = np.median(np.abs(residuals), axis=0) + 1e-12
        columns = (residuals / units).reshape(1, -1)[:, :6000] if alike else (residuals / units).T
        mixtures = [
            fitted(
                own[:, None], 4, rng, np.digitize(own, np.quantile(own, [0.1, 0.5, 0.9])), 25
            ).with_tails(_OUTLIERS, 8)
            for own in columns
        ]
        grid = np.sinh(np.linspace(-9, 9, 1201))
        tables = [each.log_density(grid[:, None]).clip(-40) for each in mixtures]

        def density(outputs: Floats, inputs: Floats) -> Floats:
            sd = self._sd(inputs)
            scaled = (outputs[:, None] - self._mean(inputs)) / (sd * units)
            terms = (
                np.interp(scaled[..., at], grid, tables[at % len(tables)])
                for at in range(len(units))
            )
            return np.asarray(sum(terms) - np.log(sd).sum(axis=1))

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
                np.log(_OUTLIERS)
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
        names = [("linear", 0), ("even", 0), ("uneven", 0), ("alike", 0)]
        names += [("separate", 0)] * (outputs <= 12 and runs > 300)
        names += [
            ("mixed", count)
            for count in (2, 5, 12)
            if runs > count * 5 * (outputs + 3) and (count < 12 or runs > 1500)
        ]
        local = [
            count for count in (2, 4, 8, 16, 32) if runs > count * 5 * (outputs + parameters + 2)
        ]
        return names + [("local", count) for count in local[::-2][:2]]

    def density(self, kind: str, count: int) -> Density:
        if kind == "linear":
            return LocationScale(self.inputs, self.outputs, flat).student
        if kind in ("even", "uneven"):
            return (self._even if kind == "even" else self._uneven).student
        if kind in ("alike", "separate"):
            return self._uneven.separate(kind == "alike", self.rng)
        return self._uneven.mixed(count, kind == "local", self.rng)
