"""Could the data have come from the model and their stated errors? Fits and posteriors both ask.

The overall test is χ², of Pearson's residuals for counts and of whitened ones otherwise. A value
whose residual is nothing like normal is tested by itself, by its exact tail: a count that can
hardly vary, or a censored value. The last test is of the correlation of neighbouring residuals.
"""

import math
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.inference.errors.residual_checks import check_independence
from calibrant_core.inference.sandwich import chi_square_test
from calibrant_core.inference.summary import REJECT, rejection
from calibrant_core.spec.noise import COUNTS, DEFAULTS
from calibrant_core.targets.noise.observation_model import Nuisance, ObservationModel
from calibrant_core.targets.noise.series_noise import SeriesNoise

_SINGLE_VALUE_LEVEL = REJECT / 10
"""For all the single values together, so that they add little to the false alarms."""


class FitTest(NamedTuple):
    chi_square: dict[str, float] | None
    reasons: list[Diagnostic]
    residuals: Floats
    """Whitened, and 0 for each cell that has no such residual."""


def _is_regular(noise: SeriesNoise, mean: Floats, options: dict[str, float]) -> Mask:
    """Whether a cell's residual is about normal."""
    regular = noise.censoring == 0
    if noise.name in COUNTS:
        regular &= noise.family.sd(mean, options) >= 1
    return np.asarray(regular)


def tested_fit(
    errors: ObservationModel, compared: Floats, nuisance: Nuisance, absorbed: float
) -> FitTest:
    """`absorbed` are the degrees of freedom that the model's parameters have taken."""
    residuals, log_chances = np.zeros(len(compared)), np.zeros(len(compared))
    statistic, count, singles = 0.0, 0, 0
    for (noise, cells), found in zip(
        errors.parts, errors.evaluated(compared, nuisance), strict=True
    ):
        mean, options = compared[cells], noise.options(found.estimates)
        with np.errstate(all="ignore"):
            regular = _is_regular(noise, mean, options) & np.isfinite(found.residuals)
            residuals[cells] = pearson = np.where(regular, found.residuals, 0)
            if noise.name in COUNTS:
                pearson = (mean - noise.observed) / noise.family.sd(mean, options)
            if not regular.all():
                log_chances[cells] = np.where(regular, 0, _log_tail(noise, mean, options))
                singles += int((~regular).sum())
        if not (noise.estimates_its_size or noise.name == "student_t"):
            statistic += float((pearson[regular] ** 2).sum())
            count += int(regular.sum())

    reasons, worst = [], int(np.argmin(log_chances))
    if singles and log_chances[worst] < math.log(_SINGLE_VALUE_LEVEL / singles):
        reasons.append(_impossible(errors, compared, worst))
        statistic, count = statistic - 2 * float(log_chances[worst]), count + 1
    test = chi_square_test(statistic, count - round(absorbed * count / errors.count), math.inf)
    if not reasons:
        counts = any(noise.name in ("poisson", "binomial") for noise, _ in errors.parts)
        advice = "Either the model is wrong or the stated errors are too small, and the intervals "
        advice += "with them. For counts, try `negative_binomial`." if counts else "with them."
        reasons += rejection(test, advice)
    if (alike := check_independence(errors.order, residuals)) is not None:
        reasons.append(
            Code.CORRELATED_ERRORS.says(
                "Neighbouring residuals are more alike than the stated errors allow (correlation "
                f"{alike:.2f}), so the intervals are probably too narrow. "
                + _advice_on_correlation(errors, residuals)
            )
        )
    return FitTest(test, reasons, residuals)


def _log_tail(noise: SeriesNoise, mean: Floats, options: dict[str, float]) -> Floats:
    """The chance of each value, or of one further out."""
    below, above = noise.family.tails(noise.observed, mean, options)
    sided = np.where(noise.censoring < 0, below, above)
    tail = np.where(noise.censoring == 0, np.minimum(below, above), sided)
    return np.where(np.isnan(tail), 0, tail)


def _impossible(errors: ObservationModel, compared: Floats, cell: int) -> Diagnostic:
    noise, cells = next(part for part in errors.parts if cell in part[1])
    row = int(noise.order.cells[cells == cell][0])
    series, side = noise.series, int(noise.censoring[cells == cell][0])
    observed = ("", "at least ", "at most ")[side] + f"{series.observed[row]:.6g}"
    return Code.MODEL_REJECTED.says(
        f"The model cannot produce these data: {series.label(row)} is {observed}, which "
        f"`{noise.name}` noise all but rules out where the model gives {compared[cell]:.4g}. "
        "Correct that value, or change the model, as by adding a background rate."
    )


def _advice_on_correlation(errors: ObservationModel, residuals: Floats) -> str:
    def products(part: tuple[SeriesNoise, np.ndarray]) -> float:
        return float(residuals[part[1]][1:] @ residuals[part[1]][:-1])

    noise, _ = max(errors.parts, key=products)
    output, follows = noise.series.output, np.isfinite(noise.order.gaps)
    if noise.name in COUNTS and (np.diff(noise.observed, prepend=0)[follows] >= 0).all():
        return f"If `{output}` is a running total, fit the count of each period instead."
    if "ar1" in DEFAULTS[noise.name] and "ar1" not in noise.estimated and not noise.censoring.any():
        line = f"noise: {{{noise.name}: {{ar1: estimate}}}}"
        return f"Give the target of `{output}` `{line}`, with any options that it has now."
    return f"Leave out the `noise` of `{output}`, and the intervals will allow for that."
