"""Every run of a stochastic search, each at a point of its own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.optimise.stochastic.design_region import DesignRegion
from calibrant_core.parameters.step_sizes import ASTRONOMICAL


class Archive:
    def __init__(self, evaluate: Evaluate, replications: int | None = None):
        problem = evaluate.problem
        self.xs: Floats = np.empty((0, problem.space.size))
        self.values: Floats = np.empty((0, len(problem.objective.observed)))
        self.failures: Floats = self.xs
        self.stop: str | None = None
        self.replications = replications or problem.spec.replications or 1
        self._evaluate = evaluate

    def __len__(self) -> int:
        return len(self.xs) + len(self.failures)

    def run(self, xs: Floats) -> Mask:
        return self.begin(xs, None, at_once=False)()

    def begin(self, xs: Floats, pairs_from: int | None, at_once: bool) -> Callable[[], Mask]:
        """From `pairs_from` on, two points share each seed. The function waits for the runs, and
        says which worked.

        What the budget still covers is kept, and the next wait raises `Stop`.
        """
        drawing = self._evaluate.drawing(xs, "regression", self.replications, pairs_from, at_once)
        return partial(self._keep, xs, drawing)

    def _keep(self, xs: Floats, drawing: Callable[[], tuple[Floats, str | None]]) -> Mask:
        if self.stop:
            raise Stop(self.stop)
        runs, self.stop = drawing()
        values = np.reshape([rows.mean(axis=0) for rows in runs], (-1, self.values.shape[1]))
        needed = ~self._evaluate.problem.objective.holdouts
        worked = np.asarray(np.abs(values[:, needed]).max(axis=1) < ASTRONOMICAL**0.5)
        xs = xs[: len(worked)]
        self.xs, self.failures = (
            np.vstack([self.xs, xs[worked]]),
            np.vstack([self.failures, xs[~worked]]),
        )
        self.values = np.vstack([self.values, values[worked]])
        return worked

    def would_fail(self, region: DesignRegion, xs: Floats, neighbours: int = 3) -> Mask:
        """By the vote of the nearest runs."""
        if not len(self.failures):
            return np.zeros(len(xs), bool)
        known, asked = region.z(np.vstack([self.xs, self.failures])), region.z(xs)
        distances = (known**2).sum(axis=1) - 2 * asked @ known.T
        nearest = np.argsort(distances, axis=1, kind="stable")[:, :neighbours]
        return np.asarray((nearest >= len(self.xs)).mean(axis=1) > 0.5)
