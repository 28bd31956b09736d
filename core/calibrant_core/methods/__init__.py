"""The registry. A new method is one file and one line here."""

from typing import Any

from calibrant_core.errors import InputError, suggestion
from calibrant_core.methods.auto import Auto, auto
from calibrant_core.methods.base import Method, Options
from calibrant_core.methods.cma_es import CmaEs, cma_es
from calibrant_core.methods.ga import Ga, ga
from calibrant_core.methods.hill_climb import HillClimb, hill_climb
from calibrant_core.methods.least_squares import LeastSquares, least_squares
from calibrant_core.methods.msm import Msm, msm
from calibrant_core.methods.predict import Predict, predict
from calibrant_core.schema import validated
from calibrant_core.spec import JobSpec

METHODS: dict[str, Method[Any]] = {
    "auto": Method(Auto, auto),
    "cma_es": Method(CmaEs, cma_es),
    "ga": Method(Ga, ga),
    "hill_climb": Method(HillClimb, hill_climb),
    "least_squares": Method(LeastSquares, least_squares),
    "msm": Method(Msm, msm),
    "predict": Method(Predict, predict),
}


def chosen_method(spec: JobSpec) -> tuple[Method[Any], Options]:
    name = spec.method.name
    if name not in METHODS:
        raise InputError(
            f"there is no method `{name}`. {suggestion(name, METHODS)}", field="method"
        )
    return METHODS[name], validated(METHODS[name].options, spec.method.model_extra or {}, "method")
