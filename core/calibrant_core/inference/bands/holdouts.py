"""Targets that were not fitted, held against the intervals that the model gives for them."""

from typing import Any

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import counted, listing
from calibrant_core.targets.objective import Objective

_MISSING = 0.05
"""The share of right 95% intervals that miss."""
_LEVEL = 0.1
"""Of the test that more do."""


def judged(
    objective: Objective, simulated: Floats, ends: Floats, cells: Mask
) -> tuple[list[dict[str, Any]], list[Diagnostic]]:
    """A row for each of the `cells`, and any warning. `ends` are before any transform."""
    (lows, highs), observed = ends, objective.as_shares(objective.raw_observed)
    sides = objective.per_cell(lambda series: 0 if series.censoring is None else series.censoring)
    inside = ((lows <= observed) | (sides > 0)) & ((observed <= highs) | (sides < 0))
    rows = [
        {
            key: row[key]
            for key in ("output", "target", "key", "observed", "simulated")
            if key in row
        }
        | {"pi95": [lows[at], highs[at]], "inside": inside[at]}
        for at, row in enumerate(objective.fit_table(simulated))
        if cells[at]
    ]
    outside = np.flatnonzero(cells & ~inside).tolist()
    if not outside or special.bdtrc(len(outside) - 1, len(rows), _MISSING) > _LEVEL:
        return rows, []
    return rows, [
        Code.HOLDOUTS_MISSED.says(
            f"{len(outside):,} of {len(rows):,} holdout values lie outside their 95% intervals, "
            f"such as {listing(map(objective.label, outside[:3]))}. The model does not predict "
            "what it was not fitted to."
        )
    ]


def not_judged(objective: Objective, known: Mask) -> list[Diagnostic]:
    cells = np.flatnonzero(objective.holdouts & ~known).tolist()
    if not cells:
        return []
    return [
        Code.LEFT_OUT.says(
            f"{counted(len(cells), 'holdout value')}, such as {objective.label(cells[0])}, cannot "
            "be judged without knowing how much they may err. Give them an `sd`."
        )
    ]
