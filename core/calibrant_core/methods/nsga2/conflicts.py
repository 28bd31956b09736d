"""Which groups of targets cannot be met together.

A front is rough, and shows conflicts where there are none and hides real ones among its gaps. So a
local search finishes each point that a verdict rests on.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Mask
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Leaderboard
from calibrant_core.formats.documents import Document
from calibrant_core.methods.hill_climb import HillClimb, hill_climb
from calibrant_core.methods.nsga2.groups import Groups
from calibrant_core.optimise.differenced import Stopping, settle
from calibrant_core.parameters.space import Parameters
from calibrant_core.runs import SEARCH_STREAM, seeds, successful
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.series import Targets


@dataclass(frozen=True)
class Tuning:
    level: float = 0.01
    """Strict, since every pair of groups is tested."""
    unresolved_squares: float = 1e-12
    unresolved: float = 1e-4
    """As a share of a random point's loss: what the local search cannot tell from nothing."""
    tolerance_if_noisy: float = 1e-2
    tolerance: float = 1e-4
    iterations: int = 50
    """Of the descent to one group's own best fit."""
    first_step: float = 0.02
    last_step: float = 1e-6
    """Of the climb that takes its place for other losses."""
    fewest_dof: int = 4
    """Of the residuals, for the loss that chance explains."""


TUNING = Tuning()


class Conflicts:
    def __init__(
        self, evaluate: Evaluate, groups: Groups, details: Document, noise_runs: int, rng: Generator
    ):
        self._evaluate, self._problem, self._groups = evaluate, evaluate.problem, groups
        self._points: list[Document] = list(details["front"])
        self._typical = {name: each["typical"] for name, each in details["groups"].items()}
        self._noise_runs, self._rng = noise_runs, rng
        self._finished: set[tuple[str, ...]] = set()

    def of_each_set(self) -> list[Document]:
        """Each pair, and all together unless a pair says it more exactly."""
        names = list(self._groups.cells)
        found = [self._judged(pair) for pair in combinations(names, 2)]
        if len(names) > 2 and not any(each["conflict"] for each in found):
            found.append(self._judged(tuple(names)))
        return found

    def _least(self, names: Sequence[str]) -> tuple[float, Parameters]:
        sums = [sum(point["losses"][name] for name in names) for point in self._points]
        return min(sums), self._points[int(np.argmin(sums))]["parameters"]

    def _judged(self, names: tuple[str, ...]) -> Document:
        cells = np.any([self._groups.cells[name] for name in names], axis=0)
        noise = None
        with suppress(Stop):
            for each in (names, *zip(names)):
                self._finish(each)
            noise = self._noise(self._least(names)[1], cells)
        apart, together = sum(self._least([name])[0] for name in names), self._least(names)[0]
        threshold = self._by_chance(len(names), cells, apart) + (noise or 0)
        squares = self._problem.objective.sum_of_squares
        least = min(self._typical[name] for name in names)
        threshold = max(
            threshold, least * (TUNING.unresolved_squares if squares else TUNING.unresolved)
        )
        figures = {"apart": apart, "together": together, "threshold": threshold}
        conflict = None if noise is None else together - apart > threshold
        return {"groups": list(names), **figures, "conflict": conflict}

    def _finish(self, names: tuple[str, ...]) -> None:
        if names in self._finished:
            return
        objective = self._problem.objective
        series = [
            each if self._groups.of(each) in names else replace(each, weights=0 * each.weights)
            for each in objective.targets.series
        ]
        part = Objective(Targets(series, []), objective.loss_name, whole=objective)
        own = replace(self._problem, objective=part)
        evaluate = self._evaluate.using(own, Leaderboard(), 1, SEARCH_STREAM)
        evaluate.seeds = self._evaluate.seeds
        try:
            start = evaluate.one(own.space.encode(self._least(names)[1]))
            if objective.sum_of_squares:
                tolerance = TUNING.tolerance_if_noisy if own.stochastic else TUNING.tolerance
                settle(
                    evaluate,
                    start,
                    self._rng,
                    Stopping(tolerance=tolerance, iterations=TUNING.iterations),
                )
            else:
                options = HillClimb(step=TUNING.first_step, min_step=TUNING.last_step, restarts=0)
                hill_climb(replace(own, start=start.x), evaluate, self._rng, options)
        except Stop as stop:
            if stop.reason != "no_new_points":
                raise
        finally:
            if best := evaluate.board.best:
                losses = self._groups.named(self._groups.losses(best.simulated))
                self._points.append({"parameters": best.parameters, "losses": losses})
        self._finished.add(names)

    def _by_chance(self, count: int, cells: Mask, apart: float) -> float:
        """Fitted apart, each group has the parameters to itself, and they soak up some errors."""
        size, values = self._problem.space.size, int(cells.sum())
        freed = min(size * (count - 1), values)
        if self._problem.objective.in_units_of_sd[cells].all():
            return float(special.chdtri(freed, TUNING.level))
        left = max(values - size * count, values / 2, TUNING.fewest_dof)
        return float(freed * special.fdtri(freed, left, 1 - TUNING.level) * apart / left)

    def _noise(self, point: Parameters, cells: Mask) -> float:
        """The most that the noise in a mean of runs is likely to add to the loss."""
        problem, evaluate = self._problem, self._evaluate
        if not problem.stochastic:
            return 0
        fresh = seeds(problem.spec.seed, "front", self._noise_runs)
        runs = successful(evaluate.runs(evaluate.requests(point, fresh)))
        if len(runs) < 2:
            raise Stop("failed")
        mean, loss = runs.mean(axis=0), problem.objective.loss_of
        deviations = (runs - mean) / math.sqrt(len(evaluate.seeds))
        both = [
            loss(mean + deviation, cells) + loss(mean - deviation, cells)
            for deviation in deviations
        ]
        added = float(np.mean(both)) / 2 - loss(mean, cells)
        return max(added, 0) * float(special.chdtri(1, TUNING.level))
