"""One model with its own data: an agent alone, or the whole."""

import math
import zlib
from collections.abc import Sequence

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.confirmation import FINAL_STREAM
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Leaderboard
from calibrant_core.evaluation.trial import working_seeds
from calibrant_core.methods.decomposed.options import Decomposed
from calibrant_core.parameters.space import Parameters
from calibrant_core.problem import Problem
from calibrant_core.runs import MAIN_MODEL, SEARCH_STREAM, Request, Run, by_seed, seeds, successful

_EXACT = 1e-10
"""A sum of squares below this share of the data's own is only the search's error."""


class DataSet:
    """A `point` may hold the parameters of the whole. Each model gets its own."""

    def __init__(self, problem: Problem, evaluate: Evaluate, options: Decomposed):
        self.problem = problem
        self.name = problem.model
        self.comparison = options.comparison(problem)
        self.floor = _EXACT * self.comparison.ssr_constant + 1e-200
        replications = options.replications(problem) if problem.stochastic else 1
        self._own = evaluate.using(problem, Leaderboard(), replications, SEARCH_STREAM)

    def settle_seeds(self) -> None:
        if self.problem.stochastic:
            self._own.seeds = working_seeds(self._own)

    @property
    def seeds(self) -> list[int]:
        return self._own.seeds

    def own(self, point: Parameters) -> Parameters:
        return {name: point[name] for name in self.problem.space.names}

    def requests(self, point: Parameters, run_seeds: Sequence[int] = ()) -> list[Request]:
        """On the common seeds, unless the model is stochastic and others are given."""
        chosen = self.seeds
        if run_seeds and self.problem.stochastic:
            # The data sets are independent, and on one seed their models' noise might not be.
            shift = 0 if self.name == MAIN_MODEL else zlib.crc32(self.name.encode())
            chosen = [1 + (seed - 1 + shift) % (2**31 - 1) for seed in run_seeds]
        return self._own.requests(self.own(self.problem.space.scattered(point)), chosen)

    def ssr_of(self, runs: Sequence[Run]) -> float:
        values = successful(runs)
        if len(values) < len(runs):
            return math.inf
        return self.problem.objective.loss(values.mean(axis=0))

    def ssr(self, point: Parameters, evaluate: Evaluate) -> float:
        return self.ssr_of(evaluate.runs(self.requests(point)))

    def fresh(self, point: Parameters, count: int, evaluate: Evaluate) -> Floats:
        """A row for each seed that no search has used. That of a failed run is not a number."""
        runs = evaluate.runs(
            self.requests(point, seeds(self.problem.spec.seed, FINAL_STREAM, count))
        )
        return by_seed(runs, len(self.problem.objective.observed))
