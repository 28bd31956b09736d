"""Each moment against each parameter: is it flat, noisy, or not monotone [jalali2015]?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.inference.sandwich import LinearFit
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator


@dataclass(frozen=True)
class Tuning:
    sweep_share: float = 0.1
    """The least of a range that a sweep covers each way."""
    sweep_errors: int = 3
    """It covers at least so many standard errors too."""
    clear: int = 4
    """A change counts if it is so many times its error between seeds."""
    telling: float = 0.25
    """And this share of the moment's own sd."""


TUNING = Tuning()


_OFFSETS = np.linspace(-1, 1, 7)


def sweep_runs(parameters: int, replications: int) -> int:
    return parameters * (len(_OFFSETS) - 1) * replications


def sweeps(estimator: JacobianEstimator, x: Floats, fit: LinearFit) -> dict[str, dict[str, Any]]:
    """Each parameter by itself, over a tenth of its range or 3 standard errors each way."""
    space, objective = estimator.space, estimator.objective
    lines = {}
    for at in np.flatnonzero(estimator.free):
        width = np.clip(TUNING.sweep_errors * fit.se[at], TUNING.sweep_share, 0.5)
        xs = np.unique(space.snap(x + np.outer(width * _OFFSETS, np.eye(space.size)[at])), axis=0)
        lines[space.names[at]] = xs[space.feasible(xs)]
    runs = estimator.runs(np.vstack(list(lines.values())))
    cells, labels = np.flatnonzero(objective.fitted), objective.labels()
    found = {}
    for name, xs in lines.items():
        own, runs = runs[: len(xs)], runs[len(xs) :]
        good = estimator.worked(own).all(axis=1)
        if good.sum() < 2:
            continue
        own, means = own[good], own[good].mean(axis=1)
        with np.errstate(invalid="ignore"):
            steps = np.diff([objective.compared(mean) for mean in means], axis=0)
        errors = np.diff(own, axis=0).std(axis=1) / np.sqrt(max(own.shape[1] - 1, 1))
        errors = np.abs(objective.changes(means[len(means) // 2], errors))
        sd = fit.noise.sd
        found[name] = {
            "values": [point[name] for point in space.decode(xs[good])],
            "moments": {
                labels[c]: {
                    "shape": _shape(steps[:, c], errors[:, c], sd[c]),
                    "values": means[:, c],
                }
                for c in cells
            },
        }
    return found


def _shape(steps: Floats, errors: Floats, sd: float) -> str:
    """`sd` is the moment's own error: a change much smaller than that tells nothing."""
    steps = np.nan_to_num(steps, posinf=0, neginf=0)
    if np.ptp(np.cumsum([0, *steps])) <= 0.5 * sd:
        return "flat"
    clear = np.abs(steps) > np.maximum(TUNING.clear * errors, TUNING.telling * sd)
    if (steps[clear] > 0).any() and (steps[clear] < 0).any():
        return "non-monotone"
    return (
        "monotone"
        if clear.any() or abs(steps.sum()) > TUNING.clear * np.median(errors)
        else "noisy"
    )


def useless_moments(swept: dict[str, dict[str, Any]]) -> list[str]:
    """Those that no parameter moves."""
    shapes: dict[str, set[str]] = {}
    for sweep in swept.values():
        for label, moment in sweep["moments"].items():
            shapes.setdefault(label, set()).add(moment["shape"])
    return [label for label, seen in shapes.items() if seen <= {"flat", "noisy"}]
