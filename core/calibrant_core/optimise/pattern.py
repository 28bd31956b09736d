"""What a minimum's residuals say about whether a lower one is worth looking for."""

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.evaluation.scores import Score
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.sequences import sequences_of
from calibrant_core.targets.series import Series

_ALIKE = 0.4
"""A correlation of neighbouring residuals that is taken for a pattern."""
_SHORTEST_SERIES = 8


def _correlation(residuals: Floats) -> float:
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300))


def _in_order(objective: Objective, series: Series, part: slice) -> Ints:
    """Its fitted cells by group and by time, however the file lists them."""
    cells = part.start + sequences_of(series).cells
    return np.asarray(cells[objective.fitted[cells]])


def leaves_only_noise(objective: Objective, score: Score, residuals: Floats) -> bool:
    """It follows the data closely, with neighbouring residuals unrelated, and with more of them
    than the parameters could bend to."""
    if objective.joint or len(residuals) < 2 * len(score.x) + 10:
        return False
    if score.squares >= 0.05 * objective.loss_of_a_constant:
        return False
    cells = np.concatenate([_in_order(objective, *each) for each in objective.parts])
    ordered = residuals[np.cumsum(objective.fitted)[cells] - 1]
    return abs(_correlation(ordered)) < min(2 / len(residuals) ** 0.5, _ALIKE)


def misses_the_pattern(objective: Objective, score: Score) -> bool:
    """It leaves over half of the series' variation, and what it leaves is no noise.

    A flat line through data that oscillate is such a minimum, and most starts may lead to it.
    """
    if score.simulated is None:
        return False
    misses, verdicts = objective.raw_residuals(score.simulated), []
    for series, part in objective.observed_parts:
        cells = _in_order(objective, series, part)
        left, observed = misses[cells], objective.observed[cells]
        if len(left) >= _SHORTEST_SERIES:
            poor = np.mean(left**2) > observed.var() / 2
            verdicts.append(poor and _correlation(left - left.mean()) > _ALIKE)
    return bool(verdicts) and 2 * sum(verdicts) >= len(verdicts)
