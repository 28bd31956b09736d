"""Whether a bootstrap of the data's rows can be trusted to give the moments' errors."""

import math
from dataclasses import dataclass

import numpy as np

from calibrant_core.diagnostics import Code
from calibrant_core.errors import listing
from calibrant_core.inference.residual_covariance import between_seeds
from calibrant_core.inference.sandwich import LinearFit
from calibrant_core.inference.summary import InferenceSummary
from calibrant_core.methods.msm.step import Step
from calibrant_core.targets.series import Series


@dataclass(frozen=True)
class Tuning:
    fewest_dof: int = 3
    """Behind a moment's variance, over all its groups."""
    understated: float = 1.5
    """If the model's runs give a standard error so many times that of the data's bootstrap, the
    rows are probably not independent."""


TUNING = Tuning()


def check_the_rows_independence(findings: InferenceSummary, step: Step, fit: LinearFit) -> None:
    """A bootstrap cannot see what all rows share, such as a year's shock, but the model can."""
    weighting, problem = step.weighting, findings.problem
    cells = weighting.known & weighting.bootstrapped
    applies = weighting.options.covariance == "auto" and step.sample.seeds and cells.any()
    if findings.shown is None or not applies:
        return
    rows = np.where(np.isfinite(step.sizes.rows), step.sizes.rows, 1)
    of_runs = between_seeds(problem.objective, step.sample.runs).scaled(np.sqrt(rows) * cells)
    # Its correlations show dependence even if the model has the rows' own spread wrong.
    correlated = of_runs.scaled(step.data_sd / np.where(of_runs.sd > 0, of_runs.sd, np.inf))
    covariances = [each.through(fit.response) for each in (correlated, of_runs)]
    ratios = np.sqrt([np.diag(each) for each in covariances]) / (fit.se + 1e-300) * findings.shown
    if (ratios[1][findings.shown] * TUNING.understated < 1).any():
        findings.assumptions.append(
            "The model does not take its units from the data's own rows. Its runs vary less than "
            "those do, so if it does, the errors are too wide: give `covariance: model`."
        )
    if ratios.max() <= TUNING.understated:
        return
    text = (
        f"By the model's runs, the error of {problem.space.names[np.argmax(ratios.max(axis=0))]} "
        f"is {ratios.max():.2g} times what the data's rows give when they are resampled."
    )
    if ratios[0].max() > TUNING.understated:
        findings.widen_to(covariances[0])
        text += " The errors were widened to follow the model's correlations."
    findings.doubt(
        Code.CORRELATED_ERRORS,
        f"{text} If the rows depend on each other, give their `cluster`, or `covariance: model`. "
        "If they do not, give `covariance: data`.",
    )


def check_the_rows_number(findings: InferenceSummary, step: Step) -> None:
    def dof(series: Series) -> float:
        if not (micro := series.micro):
            return math.inf
        return float(micro.degrees_of_freedom[:, series.moment_column].sum())

    objective, weighting = findings.problem.objective, step.weighting
    few = weighting.known & weighting.bootstrapped & (objective.per_cell(dof) < TUNING.fewest_dof)
    if few.any():
        findings.withhold(
            Code.NO_INTERVALS,
            f"There are too few rows or clusters to show the error of "
            f"{listing(map(objective.label, np.flatnonzero(few).tolist()))}, so there are no "
            "intervals. A group that is a single cluster shows none. Give an `sd`, or "
            "`covariance: model`.",
        )
