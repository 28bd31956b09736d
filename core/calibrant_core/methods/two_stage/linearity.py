"""The symmetry and linearity of each output's response to each parameter [zellner1973]."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.formats.documents import Document
from calibrant_core.parameters.dimensions import Category, Integer
from calibrant_core.parameters.space import Parameters, Space
from calibrant_core.runs import successful


@dataclass(frozen=True)
class Tuning:
    multiples: tuple[int, ...] = (1, -1, 2, -2)
    """Of a step, at which the response is measured."""
    clear: int = 10
    """A squared response counts when it is this many times its variance between seeds."""


TUNING = Tuning()


def asymmetry(up: Floats, down: Floats) -> float:
    """0 if opposite moves have opposite effects, and 1 if they have the same."""
    return float(np.abs(up + down).sum() / (np.abs(up).sum() + np.abs(down).sum()))


def nonlinearity(once: Floats, twice: Floats) -> float:
    """0 if twice the move has twice the effect."""
    return float(np.abs(twice - 2 * once).sum() / np.abs(twice).sum())


def _moves(
    space: Space, best: Score, step: float
) -> dict[str, tuple[float, dict[int, Parameters]]]:
    """Each parameter's δ, and the points at those multiples of it that are allowed."""
    moves = {}
    for dimension in space.dimensions:
        if isinstance(dimension, Category):
            continue
        value = best.parameters[dimension.name]
        delta = step * dimension.slope(value)
        delta = max(round(delta), 1) if isinstance(dimension, Integer) else delta
        inside = (
            m for m in TUNING.multiples if dimension.low <= value + m * delta <= dimension.high
        )
        points = {m: best.parameters | {dimension.name: value + m * delta} for m in inside}
        allowed = {m: p for m, p in points.items() if space.feasible(space.encode(p)[None])[0]}
        moves[dimension.name] = (delta, allowed)
    return moves


def responses(evaluate: Evaluate, best: Score, step: float, seeds: list[int]) -> list[Document]:
    objective, moves = evaluate.problem.objective, _moves(evaluate.problem.space, best, step)
    points = [best.parameters, *(p for _, allowed in moves.values() for p in allowed.values())]
    runs = evaluate.runs([r for point in points for r in evaluate.requests(point, seeds)])
    found = (successful(runs[at : at + len(seeds)]) for at in range(0, len(runs), len(seeds)))
    values = (rows if len(rows) == len(seeds) else None for rows in found)
    centre, rows = next(values), []
    for name, (delta, allowed) in moves.items():
        moved = {multiple: next(values) for multiple in allowed}
        for series, part in objective.parts:
            changes = {
                multiple: (each - centre)[:, part]
                for multiple, each in moved.items()
                if each is not None and centre is not None
            }
            size = 0 if centre is None else float(np.abs(centre.mean(axis=0)[part]).sum())
            head = {"parameter": name, "delta": delta, "output": series.output}
            with np.errstate(all="ignore"):
                rows.append(head | {"source": series.source} | _measures(changes, size))
    return rows


def _measures(changes: dict[int, Floats], size: float) -> Document:
    """`changes` has a row for each seed. Ratios of rounding errors or of noise are left out."""
    means = {multiple: rows.mean(axis=0) for multiple, rows in changes.items()}
    nearest = [multiple for multiple in (1, -1) if multiple in means]
    effect = max((float(np.abs(means[multiple]).sum()) for multiple in nearest), default=0)
    largest = max((float(np.abs(mean).sum()) for mean in means.values()), default=0)
    why = None
    if not nearest:
        why = "no_runs"
    elif not largest > 1e-11 * size:
        why = "no_response"
    elif len(changes[nearest[0]]) > 1 and not any(_clear(changes[m]) for m in nearest):
        why = "noise"

    def measure(how: Callable[[Floats, Floats], float], *multiples: int) -> float | None:
        known = not why and all(multiple in means for multiple in multiples)
        return how(*(means[multiple] for multiple in multiples)) if known else None

    return {
        "change": effect / size if nearest and size else None,
        "asymmetry": measure(asymmetry, 1, -1),
        "nonlinearity": measure(nonlinearity, 1, 2),
        "nonlinearity_down": measure(nonlinearity, -1, -2),
        "left_out": why,
    }


def _clear(rows: Floats) -> bool:
    variance = rows.var(axis=0, ddof=1).sum() / len(rows)
    return bool((rows.mean(axis=0) ** 2).sum() > TUNING.clear * variance)
