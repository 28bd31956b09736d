"""Parameter values, as they might be for all that the fit can tell."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import InputError, listing
from calibrant_core.methods.predict.options import Fitted
from calibrant_core.parameters.dimensions import Category
from calibrant_core.parameters.space import Parameters, Space

_OFTEN = 0.05
"""Cutting off more than this share changes a 95% interval."""


@dataclass(frozen=True)
class Draws:
    points: list[Parameters]
    complete: bool
    """Whether they show all of the estimates' error that matters."""
    reasons: list[Diagnostic]


def draw_parameters(space: Space, fitted: Fitted, count: int, rng: Generator) -> Draws:
    estimates = {name: fitted.best.scalars[name] for name in space.names}
    inference = fitted.inference
    known = inference.covariance.parameters if inference and inference.covariance else []
    names = [name for name in known if name in estimates]
    reasons = []
    if inference and not inference.reliable:
        cautions = (each.text for each in fitted.diagnostics if each.severity != "note")
        reasons.append(
            Code.DOUBTFUL_PARENT.says(" ".join(["The fit was not reliable.", *cautions]))
        )
    if inference and inference.sample:
        return Draws(_of_a_posterior(space, inference.sample, count, rng), True, reasons)
    held = [name for name in space.names if name not in names]
    # A prediction is for the choices that were fitted. A number that is held hides its error.
    complete = not held or (
        bool(names) and all(isinstance(space.scalars[n], Category) for n in held)
    )
    if held:
        effect = "the intervals take it as known" if complete else "there are no intervals"
        reasons.append(
            Code.DOUBTFUL_PARENT.says(
                f"The fit has no standard error for {listing(held)}, so {effect}."
            )
        )
    if not names:
        return Draws([estimates] * count, complete, reasons)
    points: list[Parameters] = []
    for _ in range(50):
        values = _values(fitted, names, count, rng)
        allowed = _allowed(space, estimates, names, values)
        if not points and len(allowed) < (1 - _OFTEN) * count:
            reasons.append(
                Code.ROUGH_INTERVALS.says(
                    f"{1 - len(allowed) / count:.0%} of the draws fell outside the bounds or "
                    "constraints, and were drawn again. That shifts and narrows the intervals."
                )
            )
        if len(points := points + allowed) >= count:
            return Draws(points[:count], complete, reasons)
    raise InputError("Nearly every draw of the estimates lies outside the bounds. Widen them.")


def _of_a_posterior(
    space: Space, sample: dict[str, list[Any]], count: int, rng: Generator
) -> list[Parameters]:
    if absent := [name for name in space.names if name not in sample]:
        raise InputError(
            f"that posterior has no draws of {listing(absent)}. Give it a `value`.",
            field="method.from",
        )
    rows = np.resize(rng.permutation(min(map(len, sample.values()))), count)
    return [{name: sample[name][row] for name in space.names} for row in rows]


def _values(fitted: Fitted, names: list[str], count: int, rng: Generator) -> Floats:
    inference = fitted.inference
    assert inference is not None
    assert inference.covariance is not None
    if inference.bootstrap and all(name in inference.bootstrap for name in names):
        repeats = np.array([inference.bootstrap[name] for name in names]).T
        return np.asarray(repeats[rng.choice(len(repeats), count, replace=count > len(repeats))])
    places = [inference.covariance.parameters.index(name) for name in names]
    covariance = np.array(inference.covariance.matrix)[np.ix_(places, places)]
    sd = np.sqrt(np.diag(covariance)) + 1e-300
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / sd / sd[:, None])
    normal = _balanced(count, len(names), rng)
    if inference.dof:  # the errors' size was itself estimated, as Student's t allows for
        shares = (rng.permutation(count) + 0.5) / count
        normal *= np.sqrt(inference.dof / special.chdtri(inference.dof, shares))[:, None]
    centre = np.array([fitted.best.scalars[name] for name in names], float)
    return np.asarray(centre + (normal * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T * sd)


def _balanced(count: int, size: int, rng: Generator) -> Floats:
    """Normal numbers whose mean and covariance are exact, so that few draws go far."""
    shares = np.array([(rng.permutation(count) + 0.5) / count for _ in range(size)]).T
    normal = special.ndtri(shares)
    if count < 2 * size:
        return np.asarray(normal)
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    return np.asarray(left @ right * np.sqrt(count - 1))


def _allowed(
    space: Space, estimates: Parameters, names: list[str], values: Floats
) -> list[Parameters]:
    with np.errstate(all="ignore"):
        xs = np.array(
            [space.encode(estimates | dict(zip(names, row, strict=True))) for row in values]
        )
    xs = space.snap(xs[((xs >= 0) & (xs <= 1)).all(axis=1)])
    return [
        estimates | {n: point[n] for n in names} for point in space.decode(xs[space.feasible(xs)])
    ]
