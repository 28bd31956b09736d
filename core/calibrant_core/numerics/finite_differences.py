"""The Jacobian of the residuals by finite differences, one wide batch at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.parameters.space import Space
from calibrant_core.parameters.step_sizes import whole_steps

_VALUES_TO_LOOK_AT = 100


@dataclass(frozen=True)
class Tuning:
    widest: float = 0.2
    """As a share of a range. A parameter that changes nothing over this is taken to have no
    effect."""
    widening: int = 100
    """Of a step that changed nothing."""
    shortest: float = 0.1
    """A step that a bound cuts to less than this share is not taken."""
    shorter: float = 0.9
    """The step down comes first if the step up is cut to less than this share of it."""
    ways_inward: tuple[int, ...] = (4, 16, 64, 256)
    """Out of a corner of the constraints, in steps. They are tried in turn."""


TUNING = Tuning()


FINE_STEP = 1e-5
"""As a share of a parameter's size. It is near the cube root of the rounding error, as suits
central differences. A polish and the standard errors both take it, and so share their runs."""


def residuals(evaluate: Evaluate, score: Score) -> Floats:
    assert score.simulated is not None
    return evaluate.problem.objective.residuals(score.simulated)


def is_rounded(values: Floats) -> bool:
    """To single precision, or to as few digits in a file. A `FINE_STEP` would mostly show that."""
    some = values[np.isfinite(values) & (np.abs(values) < 1e30)][
        :: len(values) // _VALUES_TO_LOOK_AT + 1
    ]
    return all(each in (float(f"{each:.8g}"), float(np.float32(each))) for each in some.tolist())


def difference_jacobian(
    evaluate: Evaluate,
    centre: Score,
    steps: Floats,
    free: Mask,
    central: bool,
    of: Callable[[Evaluate, Score], Floats] = residuals,
) -> Floats:
    """A column for each parameter; zero for one that is not `free`, or that changes nothing.

    A step that fails is tried on the other side. One that changes nothing is widened, since a
    model may round its outputs or count individuals.
    """
    space = evaluate.problem.space
    steps = np.maximum(steps, whole_steps(space, centre.x))
    centre = _with_room(evaluate, centre, steps, free & space.real)
    base = of(evaluate, centre)
    jacobian = np.zeros((len(base), space.size))
    pending = dict.fromkeys(np.flatnonzero(free).tolist(), central)
    while pending:
        probes = [
            (at, x)
            for at, both in pending.items()
            for x in _sides(space, centre.x, at, steps[at])[: 2 if both else 1]
        ]
        scores = evaluate(np.array([x for _, x in probes])) if probes else []
        ends: dict[int, list[Score]] = {at: [] for at in pending}
        for (at, _), score in zip(probes, scores, strict=True):
            if score.ok:
                ends[at].append(score)
        for at, found in ends.items():
            if found:
                one, other = [*found, centre][:2]
                change = of(evaluate, one) - of(evaluate, other)
                jacobian[:, at] = change / (one.x[at] - other.x[at])
            if not found and not pending[at]:
                pending[at] = True
            elif found and not jacobian[:, at].any() and steps[at] < TUNING.widest:
                steps[at] = min(steps[at] * TUNING.widening, TUNING.widest)
            else:
                del pending[at]
    return jacobian


def secant_update(jacobian: Floats, step: Floats, change: Floats, weights: Floats) -> Floats:
    """The nearest, in the metric of `weights`, that explains a step's `change` [broyden1965]."""
    if not (size := (weighted := step * weights) @ step) > 0:
        return jacobian
    return jacobian + np.outer(change - jacobian @ step, weighted / size)


def difference_points(
    space: Space, x: Floats, steps: Floats, free: Mask, central: bool
) -> list[Floats]:
    """Those that `difference_jacobian` asks for first."""
    steps = np.maximum(steps, whole_steps(space, x))
    sides = (_sides(space, x, at, steps[at]) for at in np.flatnonzero(free).tolist())
    return [point for both in sides for point in both[: 1 + central]]


def _sides(space: Space, x: Floats, at: int, step: float) -> list[Floats]:
    """The allowed points a step up and a step down, the longer move first."""
    xs = np.tile(x, (2, 1))
    xs[:, at] += (step, -step)
    xs = space.snap(xs)
    moves = np.abs(xs[:, at] - x[at])
    allowed = space.feasible(xs) & (moves > TUNING.shortest * step)
    return [
        xs[side]
        for side in ((1, 0) if moves[0] < TUNING.shorter * moves[1] else (0, 1))
        if allowed[side]
    ]


def _with_room(evaluate: Evaluate, centre: Score, steps: Floats, free: Mask) -> Score:
    """In a corner of the constraints no single parameter can move, so step a little inside."""
    space = evaluate.problem.space
    if not space.constraints:
        return centre
    inward = (space.interior - centre.x) * free
    for share in (0, *(steps.max() * np.array(TUNING.ways_inward))):
        x = centre.x + min(share, 1) * inward
        if all(_sides(space, x, at, steps[at]) for at in np.flatnonzero(free).tolist()):
            moved = evaluate.one(x) if share else centre
            return moved if moved.ok else centre
    return centre
