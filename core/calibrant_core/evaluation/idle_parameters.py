"""Finds the free parameters that change nothing, as when one is misspelt in a template."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import listing
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.trial import differ
from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.parameters.dimensions import Category
from calibrant_core.runs import Request, Run, UnusableOutputError


@dataclass(frozen=True)
class Tuning:
    other_bases: int = 2
    """A parameter may do nothing at the start only, as a factor of something that is 0 there."""
    most_choices: int = 8
    """Of a category, that are tried."""
    up: tuple[float, ...] = (0.9, 0.7, 0.1)
    down: tuple[float, ...] = (0.1, 0.3, 0.9)
    """Places in the box, of which the first allowed one is tried: from its lower half, and from its
    upper."""


TUNING = Tuning()


def idle_parameters(evaluate: Evaluate, rng: Generator) -> list[Diagnostic]:
    """Each parameter is moved by itself, on one seed, until it shows an effect."""
    problem, space = evaluate.problem, evaluate.problem.space
    idle, seen, elsewhere = set(range(space.size)), set[int](), set[int]()
    for base in [problem.start, *space.sample(TUNING.other_bases, rng)]:
        moves = [(at, x) for at in sorted(idle) for x in _moved(evaluate, base, at)]
        if not moves:
            continue
        points = space.decode(np.array([base, *(x for _, x in moves)]))
        requests = (evaluate.requests(point, evaluate.seeds[:1])[0] for point in points)
        here, *others = evaluate.runs(
            [Request(r.parameters, r.seed, None, r.model) for r in requests]
        )
        for (at, _), other in zip(moves, others, strict=True) if here.outputs else ():
            assert here.outputs
            seen.add(at)
            if other.outputs is None or _targets_differ(evaluate, here.outputs, other.outputs):
                idle.discard(at)
            elif not here.outputs.same_as(other.outputs):
                elsewhere.add(at)
    groups = {
        "no output": idle & seen - elsewhere,
        "no output that is compared with a target": idle & elsewhere,
    }
    return [
        Code.NO_EFFECT.says(
            f"Changing {listing(space.names[at] for at in sorted(own))} changes {what}, at any of "
            "the points tried, so no search can settle that. Does the model read it under that "
            "name? If it is not needed, fix it with `value`."
        )
        for what, own in groups.items()
        if own
    ]


def _moved(evaluate: Evaluate, base: Floats, at: int) -> Floats:
    """`base` with one parameter far from where it was, within the constraints."""
    space = evaluate.problem.space
    dimension = space.dimensions[at]
    categories = isinstance(dimension, Category)
    far = TUNING.up if base[at] < 0.5 else TUNING.down
    places = dimension.centres[: TUNING.most_choices] if isinstance(dimension, Category) else far
    xs = np.tile(base, (len(places), 1))
    xs[:, at] = places
    xs = space.snap(xs)
    xs = xs[space.feasible(xs) & (xs[:, at] != base[at])]
    return np.asarray(xs if categories else xs[:1])


def _targets_differ(evaluate: Evaluate, one: Outputs, other: Outputs) -> bool:
    try:
        return differ(*(Run(evaluate.problem.objective.targets_of(each)) for each in (one, other)))
    except UnusableOutputError:
        return True
