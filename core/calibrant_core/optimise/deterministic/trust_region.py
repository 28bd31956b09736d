"""One descent of a deterministic model: derivative-free Gauss-Newton, at about a run a step.

The outline is that of DFO-GN [cartis2019]. With m the interpolated residuals and D a diagonal
scaling, each step solves

    minimise |m(s)|²    subject to    |Ds| ≤ radius,

and the radius follows the ratio of the actual gain to the predicted one. A poor ratio may be the
model's fault and not the radius's, so runs are then spent on the directions in which it is least
certain [conn2009]. Unlike DFO-GN, the model takes in all nearby runs, and has curvature.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.numerics.trust_region_step import lowest_point
from calibrant_core.optimise.deterministic.interpolation import Interpolation
from calibrant_core.parameters.step_sizes import ASTRONOMICAL, whole_steps

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.15, 0.5, 1e-8
"""As shares of the box. The first is wide enough to see past small bumps, the largest keeps a
step from crossing the box, and below the smallest a difference is mostly rounding."""
_STALE = 4.0
"""A direction is probed again if its gradient rests on runs this many radii away. Less gives a
surer model, for more runs."""
ENOUGH = 2e-4
"""A predicted gain below this share of the loss is left to the final polish."""
_GROWTH = 2.5
"""Of the radius after a good step, over that step's length."""
_GOOD_RATIO, _POOR_RATIO = 0.7, 0.1
"""Of the actual gain to the predicted one. They are the usual ones of trust-region methods."""


class TrustRegion:
    def __init__(self, evaluate: Evaluate, start: Score, rng: Generator, batch: int):
        self.best = start
        self.losses = [start.squares]
        """The best loss after each run."""
        self.promises = [np.inf] * 2
        """What the last two steps were to gain, if the radius did not hold them back."""
        self._evaluate, self._rng, self._batch = evaluate, rng, batch
        self._space, self._objective = evaluate.problem.space, evaluate.problem.objective
        self._scores = {start.x.tobytes(): start}
        self._radius = _FIRST_RADIUS
        self._scales = np.ones(self._space.size)

    def run(self, give_up: Callable[["TrustRegion"], bool]) -> "TrustRegion":
        size = self._space.size
        self._probe(np.eye(size), _FIRST_RADIUS)
        self._radius *= max(1, size**0.5 / 2)
        idle = 0
        while self._radius > _SMALLEST_RADIUS and self.best.squares > 0 and not give_up(self):
            known = len(self._scores)
            if not self._advance(give_up):
                break
            idle = 0 if len(self._scores) > known else idle + 1
            if idle > 1:
                self._radius /= 2
        return self

    def second_order(self) -> Floats:
        model = self._model()
        return model.second_order if model else np.zeros((self._space.size,) * 2)

    def bending(self) -> float:
        model = self._model()
        return model.bending if model else 0

    def _try(self, xs: Floats) -> list[Score]:
        scores = self._evaluate(xs)
        for score in scores:
            if score.x.tobytes() not in self._scores:
                self._scores[score.x.tobytes()] = score
                self.best = min(self.best, score)
                self.losses.append(self.best.squares)
        return scores

    def _model(self) -> Interpolation | None:
        best, size = self.best, self._space.size
        others = [s for s in self._scores.values() if s.squares < ASTRONOMICAL]
        others = [s for s in others if np.abs(s.x - best.x).max() > 1e-13]
        if not others:
            return None
        xs = np.array([score.x for score in others])
        # Enough for a gradient and some curvature, at a cost that does not grow with the runs.
        nearest = np.argsort(np.linalg.norm((xs - best.x) * self._scales, axis=1))[: 4 * size + 12]
        values = [score.simulated for score in (best, *(others[at] for at in nearest))]
        residuals = np.array([self._objective.residuals(v) for v in values if v is not None])
        return Interpolation(best.x, residuals[0], xs[nearest], residuals[1:], self._scales)

    def _advance(self, give_up: Callable[["TrustRegion"], bool]) -> bool:
        """False once no step is worth a run, by a model that can be trusted."""
        space, before = self._space, self.best
        if (model := self._model()) is None:
            self._radius /= 3
            self._probe(np.eye(space.size), self._radius)
            return self._radius > 1e-4
        metric, everything = np.diag(self._scales), np.ones(space.size, bool)
        radii = (
            self._radius
            * np.array([1, 0.4, 2.5, 0.15])[: max(self._batch // 3, self._batch - space.size, 1)]
        )
        xs = np.array([lowest_point(space, model, before.x, metric, r, everything) for r in radii])
        predicted = before.squares - float((model(xs[0])[0] ** 2).sum())
        length = float(np.linalg.norm((xs[0] - before.x) * self._scales))
        held_back = length > 0.8 * self._radius and predicted > 1e-9 * before.squares
        self.promises = [self.promises[1], np.inf if held_back else predicted]
        if predicted < ENOUGH * before.squares and not held_back:
            self._radius = max(length, self._radius / 8)
            return not give_up(self) and (self._refresh(model, self._radius) or self._radius > 0.01)
        spare = self._probes(
            model.directions[::-1][: self._batch - len(xs)], max(length / 2, 1e-7), xs[0]
        )
        score, *_ = self._try(np.vstack([xs, spare]))
        ratio = (before.squares - score.squares) / predicted
        if ratio > _GOOD_RATIO:
            self._radius = min(
                max(self._radius / 2, _GROWTH * length),
                _LARGEST_RADIUS * max(1, space.size**0.5 / 2),
            )
        elif ratio > _POOR_RATIO:
            self._radius = max(self._radius / 2, length)
        else:
            self._radius = min(self._radius, max(length, self._radius / 4))
            refreshed = score.ok and (model := self._model()) and self._refresh(model, self._radius)
            self._radius *= 0.8 if refreshed else 0.5
        if model:
            self._rescale(model.sensitivities)
        return True

    def _rescale(self, sensitivities: Floats) -> None:
        """A parameter that matters much for its range usually bends over a short distance too."""
        if sensitivities.any():
            shares = np.maximum(sensitivities / np.median(sensitivities[sensitivities > 0]), 0.1)
            self._scales = np.sqrt(self._scales * np.minimum(shares, 1e8))

    def _refresh(self, model: Interpolation, radius: float) -> bool:
        """Spend runs on the stalest directions, if there are any."""
        whole = whole_steps(self._space, self.best.x) * self._scales
        finest = np.maximum(radius, np.abs(model.directions) @ whole)
        stale = model.directions[model.staleness > _STALE * finest][::-1]
        known = len(self._scores)
        self._probe(stale[: max(self._batch, len(stale) // 4)], radius / 2)
        return len(self._scores) > known

    def _probe(self, directions: Floats, length: float) -> None:
        """A run along each direction, and one the other way where that fails."""
        centre = self.best.x
        if len(xs := self._probes(directions, length, centre)):
            failed = np.array([not score.ok for score in self._try(xs)])
            if failed.any():
                self._try(self._space.repair(2 * centre - xs[failed], centre))

    def _probes(self, directions: Floats, length: float, centre: Floats) -> Floats:
        space = self._space
        moves = directions * length / self._scales * self._rng.choice([-1, 1], (len(directions), 1))
        whole = whole_steps(space, centre)
        largest = np.abs(directions) >= np.abs(directions).max(axis=1, keepdims=True, initial=0)
        moves = np.where(largest, np.sign(moves) * np.maximum(np.abs(moves), whole), moves)
        one, other = (space.repair(centre + sign * moves, centre) for sign in (1, -1))
        reach = [np.abs(((xs - centre) * directions).sum(axis=1)) for xs in (one, other)]
        return np.where((reach[0] >= 0.7 * reach[1])[:, None], one, other)
