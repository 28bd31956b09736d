"""Every run of a stochastic search, each at a point of its own."""

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.emulate.failures import neighbours_failed
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.pipeline import Pending
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.optimise.stochastic.design_region import DesignRegion
from calibrant_core.optimise.stochastic.response_surface import Pairs


class Archive:
    def __init__(self, evaluate: Evaluate, replications: int | None = None):
        problem = evaluate.problem
        self.runs = self.failed = RunTable.empty(problem.objective, problem.space.size)
        """Those that have values, and the others."""
        self._pair_numbers = np.empty(0, np.intp)
        self._share_a_seed = np.empty(0, bool)
        """For each of the `runs`. Only the two of a mirrored pair have the same number."""
        self.stop: str | None = None
        self.replications = replications or problem.spec.replications or 1
        self.evaluate = evaluate

    def submit(
        self, xs: Floats, pairs_from: int | None = None, share_seeds: bool = False
    ) -> Pending[RunTable]:
        """From `pairs_from` on, each two points mirror each other.

        What the budget still covers is kept, and the next wait raises `Stop`.
        """
        shared_from = pairs_from if share_seeds else None
        pending = self.evaluate.submit_draws(xs, "regression", self.replications, shared_from)
        numbers = np.arange(len(xs))
        if pairs_from is not None:
            numbers[pairs_from + 1 :: 2] -= 1

        def received() -> RunTable:
            if self.stop:
                raise Stop(self.stop)
            new, self.stop = pending.wait()
            kept = numbers[: len(new)][new.has_values] + len(self.runs) + len(self.failed)
            self._pair_numbers = np.r_[self._pair_numbers, kept]
            self._share_a_seed = np.r_[self._share_a_seed, np.full(len(kept), share_seeds)]
            self.runs += new[new.has_values]
            self.failed += new[~new.has_values]
            return new

        return Pending(pending.runs, received)

    def pairs_among(self, rows: Ints) -> Pairs:
        first = np.flatnonzero(np.diff(self._pair_numbers[rows]) == 0)
        return Pairs(first, first + 1, self._share_a_seed[rows][first])

    def would_fail(self, region: DesignRegion, xs: Floats) -> Mask:
        if not len(self.failed):
            return np.zeros(len(xs), bool)
        return neighbours_failed(*map(region.z, (self.runs.points, self.failed.points, xs)))
