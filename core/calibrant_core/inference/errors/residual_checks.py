"""What the residuals of a least-squares fit say of the errors in the data.

Independence is tested by the correlation r of neighbouring residuals: r √n is about standard normal
if there is none. Equal variance is tested by comparing the standard errors with those of the
estimator HC2 [mackinnon1985], which takes each error's variance to be e² / (1 − leverage).
"""

import math
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.inference.residual_covariance import ResidualCovariance
from calibrant_core.inference.sandwich import LinearFit
from calibrant_core.inference.summary import InferenceSummary
from calibrant_core.targets.losses import POISSON_FLOOR
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.sequences import Sequences


@dataclass(frozen=True)
class Tuning:
    telling: float = 0.2
    """A lesser correlation widens a mean's standard error by under a quarter."""
    fewest_independent: int = 4
    """The residuals follow a pattern if they are worth fewer independent ones."""
    uneven: float = 1.5
    enough_to_tell: int = 20
    """The ratio of HC2's standard error to the ordinary one that counts, and the fewest residuals
    for which that ratio is steady enough to go by."""
    clear: int = 3
    """Standard errors of a correlation that chance does not explain."""
    least_freedom: float = 0.05
    """Of a residual, so that one which the fit absorbs is not magnified."""


TUNING = Tuning()


_ONE_PERCENT = 2.33
"""The normal's one-sided 1% point."""


def implied_sd(objective: Objective, simulated: Floats) -> Floats:
    """Each error's size, up to a common factor, for which the loss is the right one."""
    sizes = np.ones(len(simulated))
    if objective.loss_name == "relative":
        sizes = np.abs(objective.observed)
    elif objective.loss_name == "poisson":
        sizes = np.sqrt(np.fmax(objective.compared(simulated), POISSON_FLOOR))
    return np.asarray(sizes / np.sqrt(np.where(objective.weights > 0, objective.weights, 1)))


def are_counts(objective: Objective) -> bool:
    """Whether Poisson's own variance is a floor for the errors."""
    fitted = [series.spec for series in objective.targets.series if series.spec.role == "fit"]
    as_given = all(spec.share is None and not spec.transform for spec in fitted)
    unweighted = (objective.weights[objective.fitted] == 1).all()
    return bool(objective.loss_name == "poisson" and as_given and unweighted)


def neighbours_correlation(order: Sequences, residuals: Floats) -> tuple[float, int]:
    """And the number of pairs behind it. `residuals` are whitened, and run over all the targets."""
    own, follows = residuals[order.cells], np.isfinite(order.gaps)
    products = float((own * np.roll(own, 1))[follows].sum())
    return products / (float(own @ own) or 1), int(follows.sum())


def check_independence(order: Sequences, residuals: Floats) -> float | None:
    """The correlation of neighbours, if that refutes it."""
    correlation, pairs = neighbours_correlation(order, residuals)
    return (
        correlation
        if correlation > TUNING.telling and correlation * math.sqrt(pairs) > _ONE_PERCENT
        else None
    )


def pattern_in(order: Sequences, residuals: Floats, cumulated: bool) -> list[Diagnostic]:
    """Residuals that make only a few waves cannot tell slow errors from a wrong model."""
    if cumulated:
        residuals, changes = residuals.copy(), np.diff(residuals[order.cells], prepend=0)
        residuals[order.cells] = np.where(np.isfinite(order.gaps), changes, 0)
    correlation, pairs = neighbours_correlation(order, residuals)
    waves = pairs * (1 - correlation) / (1 + correlation)
    if correlation * math.sqrt(pairs) <= TUNING.clear or waves >= TUNING.fewest_independent:
        return []
    return [
        Code.CORRELATED_ERRORS.says(
            f"Neighbouring residuals are alike (correlation {correlation:.2f}), and are worth "
            f"only about {max(waves, 1):.0f} independent ones. That is too few for the "
            "intervals to allow for. The model may miss a pattern in the data."
        )
    ]


def check_scatter(findings: InferenceSummary, fit: LinearFit, residuals: Floats) -> None:
    """`residuals` are those after the fit, and 0 for a cell that is not fitted."""
    if (
        findings.covariance is None
        or findings.shown is None
        or len(fit.whitening.fitted) < TUNING.enough_to_tell
    ):
        return
    own = np.abs(residuals) / np.sqrt(np.maximum(1 - fit.leverages(), TUNING.least_freedom))
    robust = np.diag(ResidualCovariance.independent(own).through(fit.response))
    ratio = np.sqrt(robust / np.diag(findings.covariance).clip(1e-300))[findings.shown].max(
        initial=0
    )
    if ratio > TUNING.uneven:
        findings.doubt(
            Code.UNEVEN_ERRORS,
            "The residuals scatter more in some targets than their weights allow for, and the "
            f"standard errors may be {ratio:.1f} times as large as shown. Give the targets an "
            "`sd`, a `transform` or another `noise`.",
        )
