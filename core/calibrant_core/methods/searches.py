"""The methods that only find a point, which other methods may use in turn."""

from typing import Any

from calibrant_core.errors import InputError, suggestion
from calibrant_core.exploration.analysis import Sampled
from calibrant_core.formats.validation import validated
from calibrant_core.inference.fit_by_output import Indicators, with_indicators
from calibrant_core.methods.auto import Auto, Choice, auto
from calibrant_core.methods.base import Method
from calibrant_core.methods.cma_es import CmaEs, cma_es
from calibrant_core.methods.ga import Ga, ga
from calibrant_core.methods.hill_climb import Climbs, HillClimb, hill_climb
from calibrant_core.methods.least_squares import LeastSquares, least_squares
from calibrant_core.methods.nsga2 import Front, Nsga2, nsga2, with_front
from calibrant_core.methods.sample import Ranked, Sample, sample
from calibrant_core.methods.stages import point_estimate
from calibrant_core.methods.two_stage import Checked, TwoStage, examine, two_stage
from calibrant_core.result_types import Generations, Minima
from calibrant_core.spec.job import MethodSpec

SEARCHES: dict[str, Method[Any]] = {
    "auto": point_estimate(Auto, auto, Choice, Minima, Generations),
    "cma_es": point_estimate(CmaEs, cma_es, Minima),
    "ga": point_estimate(Ga, ga, Generations, Indicators, afterwards=with_indicators),
    "hill_climb": point_estimate(HillClimb, hill_climb, Climbs),
    "least_squares": point_estimate(LeastSquares, least_squares, Minima),
    "nsga2": point_estimate(Nsga2, nsga2, Generations, Front, afterwards=with_front),
    "sample": point_estimate(Sample, sample, Sampled, Ranked),
    "two_stage": point_estimate(
        TwoStage, two_stage, Sampled, Checked, Indicators, afterwards=examine
    ),
}


def chosen(
    methods: dict[str, Method[Any]], spec: MethodSpec, *path: str
) -> tuple[Method[Any], Any]:
    """The method that `spec` names, and its options."""
    if spec.name not in methods:
        here = " here" * (len(path) > 1)
        names = [*methods, *["reweight"] * (not here)]  # which has a job file of its own
        problem = f"there is no method `{spec.name}`{here}. {suggestion(spec.name, names)}"
        raise InputError(problem, field=".".join(path))
    method = methods[spec.name]
    return method, validated(method.options, spec.model_extra or {}, *path)
