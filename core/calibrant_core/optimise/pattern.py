"""What a minimum's residuals say about whether a lower one is worth looking for."""

from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.evaluation.scores import Score
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.sequences import sequences_of
from calibrant_core.targets.series import Series
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    alike: float = 0.4
    """A correlation of neighbouring residuals that is taken for a pattern."""
    shortest_series: int = 8
    """In which a pattern is looked for."""
    fewest_residuals: PerParameter = PerParameter(2, 10)
    """With fewer, the parameters could bend to the noise."""
    unexplained: float = 0.05
    """The most of the data's variation that a close fit leaves."""


TUNING = Tuning()


def _correlation(residuals: Floats) -> float:
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300))


def _in_order(objective: Objective, series: Series, part: slice) -> Ints:
    """Its fitted cells by group and by time, however the file lists them."""
    cells = part.start + sequences_of(series).cells
    return np.asarray(cells[objective.fitted[cells]])


def leaves_only_noise(objective: Objective, score: Score, residuals: Floats) -> bool:
    """It follows the data closely, with neighbouring residuals unrelated, and with more of them
    than the parameters could bend to."""
    if objective.joint or len(residuals) < TUNING.fewest_residuals(len(score.x)):
        return False
    if score.squares >= TUNING.unexplained * objective.loss_of_a_constant:
        return False
    cells = np.concatenate([_in_order(objective, *each) for each in objective.parts])
    ordered = residuals[np.cumsum(objective.fitted)[cells] - 1]
    return abs(_correlation(ordered)) < min(2 / len(residuals) ** 0.5, TUNING.alike)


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
        if len(left) >= TUNING.shortest_series:
            poor = np.mean(left**2) > observed.var() / 2
            verdicts.append(poor and _correlation(left - left.mean()) > TUNING.alike)
    return bool(verdicts) and 2 * sum(verdicts) >= len(verdicts)
