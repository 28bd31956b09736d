"""Targets that the fit did not see, judged against the prediction."""

from typing import Any

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.inference.holdouts import judged
from calibrant_core.inference.linear import t_quantile
from calibrant_core.inference.noise import stated
from calibrant_core.inference.scatter import implied_sd
from calibrant_core.methods.predict.error import total_error
from calibrant_core.methods.predict.options import Fitted
from calibrant_core.problem import Problem


def judged_holdouts(
    problem: Problem, fitted: Fitted, values: Floats
) -> tuple[list[dict[str, Any]], list[str]]:
    """`values` are indexed by draw, seed and holdout. An observation has an error of its own."""
    objective = problem.objective
    cells = objective.holdouts
    whole = np.tile(objective.raw_observed, (values.shape[0] * values.shape[1], 1))
    whole[:, cells] = values.reshape(len(whole), -1)
    compared = np.array([objective.compared(row) for row in whole]).reshape(*values.shape[:2], -1)
    mean = whole.mean(axis=0)
    with np.errstate(all="ignore"):
        own = stated(objective, cells).sd ** 2
        if problem.stochastic:  # of which a run's own noise may already be a part
            own = np.maximum(own - compared.var(axis=1, ddof=1).mean(axis=0), 0)
    if fitted.inference and fitted.inference.residual_sd:
        outputs = {s.output for s in objective.targets.series if s.spec.role == "fit"}
        alike = objective.per_cell(lambda series: series.output in outputs)
        scatter = fitted.inference.residual_sd * implied_sd(objective, mean) * alike
        dof = fitted.inference.dof or np.inf
        scatter *= t_quantile(dof) / t_quantile(np.inf)
        own = np.where(own > 0, own, scatter**2)
    ends = total_error(compared, own, estimated=True).pi95
    return judged(objective, mean, ends, cells & np.isfinite(ends).all(axis=0))
