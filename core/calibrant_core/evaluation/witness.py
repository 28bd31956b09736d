"""One run of a fit, kept with its result. A later job repeats it, to see that the model which it
has is still the one that was fitted."""

from typing import Any

import numpy as np
from pydantic import BaseModel

from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.repeatability import disagreements
from calibrant_core.runs import Request, Run

_MOST_VALUES = 24


class Witness(BaseModel):
    parameters: str
    """As the model got them, in JSON."""
    seed: int
    values: list[tuple[int, float, float]]
    """For some of the targets: their place among all, the observed value, and the model's."""


def witness_of(evaluate: Evaluate) -> dict[str, Any] | None:
    objective, latest = evaluate.problem.objective, evaluate.meter.latest_verified
    if latest is None or latest[0].reader is not objective or latest[1].values is None:
        return None
    request, values = latest[0], latest[1].values
    cells = np.flatnonzero(np.isfinite(values[objective.observed_cells]))
    cells = cells[
        np.unique(np.linspace(0, len(cells) - 1, min(_MOST_VALUES, len(cells))).astype(int))
    ]
    rows = zip(
        cells.tolist(), objective.raw_observed[cells].tolist(), values[cells].tolist(), strict=True
    )
    return {"parameters": request.parameters, "seed": request.seed, "values": list(map(list, rows))}


def check_unchanged(witness: Witness, evaluate: Evaluate) -> None:
    """Of the targets that this job still has."""
    objective = evaluate.problem.objective
    observed = objective.raw_observed
    shared = [
        (at, then) for at, y, then in witness.values if at < len(observed) and observed[at] == y
    ]
    if not shared:
        return
    cells, before = map(np.array, zip(*shared, strict=True))
    (run,) = evaluate.runs([Request(witness.parameters, witness.seed, objective, verify=True)])
    if run.values is not None and disagreements(Run(before), Run(now := run.values[cells])):
        worst = int(np.argmax(np.abs(now - before)))
        raise JobFailedError(
            "The model is no longer the one that was fitted, so the estimates do not hold: a run "
            f"of the fit gave {before[worst]:.7g} for {objective.label(int(cells[worst]))}, and "
            f"now gives {now[worst]:.7g}. Something outside its folder has changed. Run the fit "
            "again. If the change is meant for this job alone, give it the `model` too."
        )
