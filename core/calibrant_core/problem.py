"""What a method is asked to solve."""

from dataclasses import dataclass

from calibrant_core.arrays import Floats
from calibrant_core.moments.reduction import reduction_of
from calibrant_core.objective import Objective
from calibrant_core.space import Space
from calibrant_core.spec import JobSpec
from calibrant_core.target_loading import ReadFile, load_targets


@dataclass(frozen=True)
class Problem:
    spec: JobSpec
    space: Space
    objective: Objective
    start: Floats
    """A point that meets the constraints. After the trial, one at which the model runs."""
    stochastic: bool

    @property
    def reduction(self) -> str | None:
        return reduction_of(self.objective.targets)


def load_problem(spec: JobSpec, read: ReadFile) -> Problem:
    space = Space(spec.parameters, spec.constraints)
    if spec.minimize is not None:
        objective = Objective.minimizing(spec.minimize)
    else:
        objective = Objective(load_targets(spec, read), spec.loss or "squared")
    if spec.method.name != "predict":
        objective.check_fitted()
    return Problem(spec, space, objective, space.start, bool(spec.model.stochastic))
