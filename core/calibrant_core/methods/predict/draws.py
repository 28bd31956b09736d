"""Parameter values, as they might be for all that the fit can tell."""

from dataclasses import dataclass

from numpy.random import Generator

from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import InputError, listing
from calibrant_core.inference.uncertainty import allowed_draws, uncertainty_in
from calibrant_core.methods.predict.options import Fitted
from calibrant_core.parameters.dimensions import Category
from calibrant_core.parameters.space import Parameters, Space


@dataclass(frozen=True)
class Tuning:
    often: float = 0.05
    """Cutting off more than this share changes a 95% interval."""


TUNING = Tuning()


_CURVED_RIDGE = Code.ROUGH_INTERVALS.says(
    "The good fits lie along a curved ridge, which draws about the estimates leave. So the "
    "intervals may be far too wide. Predict from `method: posterior` instead."
)


@dataclass(frozen=True)
class Draws:
    points: list[Parameters]
    complete: bool
    """Whether they show all of the estimates' error that matters."""
    reasons: list[Diagnostic]


def draw_parameters(space: Space, fitted: Fitted, count: int, rng: Generator) -> Draws:
    estimates = {name: fitted.best.scalars[name] for name in space.names}
    inference, reasons = fitted.inference, []
    uncertainty = uncertainty_in(inference.model_dump(), estimates, space) if inference else None
    if inference and not inference.reliable:
        cautions = (each.text for each in fitted.diagnostics if each.severity != "note")
        reasons.append(
            Code.DOUBTFUL_PARENT.says(" ".join(["The fit was not reliable.", *cautions]))
        )
    if inference and inference.curved_ridge:
        reasons.append(_CURVED_RIDGE)
    names = uncertainty.names if uncertainty else []
    held = [name for name in space.names if name not in names]
    if held and inference and inference.sample:
        raise InputError(
            f"that posterior has no draws of {listing(held)}. Give it a `value`.",
            field="method.from",
        )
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
    if not (uncertainty and names):
        return Draws([estimates] * count, complete, reasons)
    points, broken = allowed_draws(uncertainty, space, estimates, count, rng)
    if broken > TUNING.often:
        reasons.append(
            Code.ROUGH_INTERVALS.says(
                f"{broken:.0%} of the draws broke a constraint, and were moved to its edge. That "
                "narrows the intervals."
            )
        )
    return Draws(points, complete, reasons)
