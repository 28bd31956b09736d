"""Fitting a stochastic model path by path drives its noise to zero [klevmarken1998].

The expected loss of one run is the squared bias plus the run's variance, so less noise always pays.
"""

from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.confirmation import FINAL_STREAM
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.problem import Problem
from calibrant_core.runs import SEARCH_STREAM, seeds, successful
from calibrant_core.targets.objective import Objective


@dataclass(frozen=True)
class Tuning:
    shortest_path: int = 8
    """Fewer values are more likely a few statistics than a path."""
    shrunk: float = 0.5
    """A ratio of variances. Those elsewhere come from two runs, so only a large change counts."""


TUNING = Tuning()


PATH_RUNS = 2


def fits_a_path(problem: Problem) -> bool:
    paths = [
        s for s in problem.objective.targets.series if s.spec.role == "fit" and not s.spec.moments
    ]
    return problem.stochastic and any(len(s.observed) >= TUNING.shortest_path for s in paths)


def _stated_sd(objective: Objective, compared: Floats) -> Floats:
    sd = np.zeros(len(compared))
    for noise, cells in objective.observation_model().parts:
        if not noise.estimated:
            sd[cells] = noise.family.sd(compared[cells], noise.options({}))
    return sd


def path_warning(best: Score, repetitions: Floats | None, evaluate: Evaluate) -> list[Diagnostic]:
    """The sign: runs scatter less than they did elsewhere, and less than the data do beyond their
    stated errors. `repetitions` are the runs at the best point."""
    problem = evaluate.problem
    if not fits_a_path(problem) or best.simulated is None:
        return []
    objective, job_seed = problem.objective, problem.spec.seed

    def size(raw_residuals: Floats) -> float:
        return float(objective.weights[objective.fitted] @ raw_residuals[objective.fitted] ** 2)

    def noise(x: Floats, stream: int | str) -> float:
        requests = evaluate.requests(problem.space.decode(x[None])[0], seeds(job_seed, stream, 2))
        try:
            pair = successful(evaluate.runs(requests))
        except Stop:
            return np.nan
        return (
            size(objective.compared(pair[0]) - objective.compared(pair[1])) / 2
            if len(pair) == 2
            else np.nan
        )

    with np.errstate(all="ignore"):
        if repetitions is not None and len(repetitions) > 2:
            at_best = size(objective.compared_rows(repetitions).std(axis=0, ddof=1))
        else:
            at_best = noise(best.x, FINAL_STREAM)
        scatter = size(objective.raw_residuals(best.simulated))
        explained = at_best + size(_stated_sd(objective, objective.compared(best.simulated)))
        elsewhere = (noise(x, SEARCH_STREAM) for x in (problem.start, problem.space.interior))
        if not (
            explained < TUNING.shrunk * scatter
            and any(at_best < TUNING.shrunk * n for n in elsewhere)
        ):
            return []
    return [
        Code.NOISE_COLLAPSED.withholds(
            "This stochastic model was fitted path by path, and the fit has shrunk its noise: its "
            f"runs scatter only {np.sqrt(at_best / scatter):.0%} as much as the data do. Such a "
            "fit drives noise parameters to zero, and biases those tied to them. Match moments, "
            "such as variances, with `method: msm`."
        )
    ]
