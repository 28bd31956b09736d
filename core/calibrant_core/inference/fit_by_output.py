"""How well each indicator, one observed column, is met (Baqueiro's last step)."""

from dataclasses import replace
from typing import NotRequired

import numpy as np
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.formats.documents import Document
from calibrant_core.inference.sandwich import t_quantile
from calibrant_core.result_types import Number
from calibrant_core.targets.efficiency import scores
from calibrant_core.targets.objective import Objective


class Indicator(TypedDict):
    output: str
    target: NotRequired[str]
    source: str
    role: str
    values: int
    loss: Number
    share_of_loss: Number
    relative_error: Number
    bias: Number
    within_noise: Number


class Indicators(TypedDict):
    indicators: list[Indicator]
    """How well each observed column is met, over repeated runs of the answer."""


def indicators(objective: Objective, simulated: Floats, runs: Floats | None) -> list[Document]:
    """`runs` are those behind `simulated`, if the model is stochastic."""
    if objective.is_an_output:
        return []
    observed = objective.as_shares(objective.raw_observed)
    raw_residuals, total = objective.as_shares(simulated) - observed, objective.loss(simulated)
    inside = None if runs is None or len(runs) < 2 else _within_noise(objective, simulated, runs)
    rows = []
    for series, part in objective.parts:
        cells = np.zeros(len(observed), bool)
        cells[part] = True
        loss = objective.loss_of(simulated, cells) if objective.fitted[part].any() else None
        adds_up = loss is not None and total > 0 and objective.loss_name not in ("max", "noise")
        size = np.abs(observed[part]).sum()
        rows.append(
            {
                **series.naming,
                "source": series.source,
                "role": series.spec.role,
                "values": len(series.observed),
                "loss": loss,
                "share_of_loss": loss / total if adds_up and loss is not None else None,
                "relative_error": np.abs(raw_residuals[part]).sum() / size if size else None,
                "bias": raw_residuals[part].sum() / size if size else None,
                "within_noise": None if inside is None else inside[part].mean(),
            }
        )
    return rows


def efficiencies(objective: Objective, simulated: Floats) -> list[Document]:
    """Of each series of several values, before any transform, and without censored ones."""
    observed, simulated = (
        objective.as_shares(objective.raw_observed),
        objective.as_shares(simulated),
    )
    rows = []
    for series, part in objective.observed_parts:
        kept = (series.weights > 0) & (True if series.censoring is None else series.censoring == 0)
        if kept.sum() > 1:
            about = {**series.naming, "source": series.source, "role": series.spec.role}
            rows.append(
                about
                | {"values": int(kept.sum())}
                | scores(simulated[part][kept], observed[part][kept])
            )
    return rows


def _within_noise(objective: Objective, simulated: Floats, runs: Floats) -> Floats:
    """1 for each observation within the 95% range of one run, or of its own `sd` if wider."""
    with np.errstate(all="ignore"):
        spread = objective.changes(simulated, runs - runs.mean(axis=0)).std(axis=0, ddof=1)
        sd = np.hypot(np.fmax(spread, objective.sd), spread / np.sqrt(len(runs)))
        half_width = t_quantile(len(runs) - 1) * sd + 1e-12 * np.abs(objective.observed)
        return np.asarray(np.abs(objective.raw_residuals(simulated)) <= half_width, float)


def with_indicators(outcome: Outcome, evaluate: Evaluate, *_: object) -> Outcome:
    assert outcome.best is not None
    assert outcome.best.simulated is not None
    rows = indicators(evaluate.problem.objective, outcome.best.simulated, outcome.repetitions)
    return replace(outcome, details=outcome.details | {"indicators": rows})
