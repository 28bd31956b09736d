"""Every run of a stochastic search, each at a point of its own."""

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.emulate.failures import neighbours_failed
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.pipeline import Pending
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.optimise.stochastic.design_region import DesignRegion


class Archive:
    def __init__(self, evaluate: Evaluate, replications: int | None = None):
        problem = evaluate.problem
        self.runs = self.failed = RunTable.empty(problem.objective, problem.space.size)
        """Those that have values, and the others."""
        self.stop: str | None = None
        self.replications = replications or problem.spec.replications or 1
        self._evaluate = evaluate

    def submit(self, xs: Floats, pairs_from: int | None = None) -> Pending[RunTable]:
        """From `pairs_from` on, two points share each seed.

        What the budget still covers is kept, and the next wait raises `Stop`.
        """
        pending = self._evaluate.submit_draws(xs, "regression", self.replications, pairs_from)

        def kept() -> RunTable:
            if self.stop:
                raise Stop(self.stop)
            new, self.stop = pending.wait()
            self.runs += new[new.has_values]
            self.failed += new[~new.has_values]
            return new

        return Pending(pending.runs, kept)

    def would_fail(self, region: DesignRegion, xs: Floats) -> Mask:
        if not len(self.failed):
            return np.zeros(len(xs), bool)
        return neighbours_failed(*map(region.z, (self.runs.points, self.failed.points, xs)))
