"""The local model of a deterministic search: interpolation, at about a run a step.

The outline is that of DFO-GN [cartis2019]. Unlike there, the model takes in all nearby runs, and
has curvature. It improves itself by runs in the directions in which it is least certain.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.optimise import trust_region
from calibrant_core.optimise.deterministic.interpolation import Interpolation
from calibrant_core.optimise.trust_region import LocalModel, Step, is_held_back
from calibrant_core.parameters.step_sizes import ASTRONOMICAL, whole_steps
from calibrant_core.tuning import PerParameter, heuristic


@dataclass(frozen=True)
class Tuning:
    first_radius: float = 0.15
    """As a share of the box. It is wide enough to see past small bumps."""
    largest_radius: float = 0.5
    """It keeps a step from crossing the box."""
    smallest_radius: float = 1e-8
    """Below it, a difference is mostly rounding."""
    trusted_radius: float = 0.01
    """A model that promises nothing is believed only within this radius."""
    last_radius_without_runs: float = 1e-4
    """If every run fails down to this radius, the descent ends."""
    closing_in: float = 8
    """By this factor the radius falls when the model promises nothing."""
    stale_radii: float = heuristic(4.0, off=np.inf)
    """A direction is probed again if its gradient rests on runs this many radii away."""
    refreshed_share: float = 0.25
    """Of the stale directions, those that are probed at once."""
    credit_for_refreshing: float = heuristic(1.6, off=1)
    """The radius shrinks by this factor less if a stale model may have caused the poor step."""
    least_gain: float = 2e-4
    """A predicted gain below this share of the loss is left to the final polish."""
    nearest_runs: PerParameter = PerParameter(4, 12)
    """Those that are interpolated: enough for a gradient and some curvature."""
    slots_a_step: int = 3
    """A wide round gives one slot in so many to a further step, and the others to probes."""
    least_scale: float = 0.1
    """Of a parameter, against the median one. A parameter that matters much for its range usually
    bends over a short distance too, so the scales follow the sensitivities."""
    most_scale: float = heuristic(1e8, off=1)
    shortest_probe: float = 0.7
    """Where a bound cuts a probe to less than this share of the opposite one, that is taken."""


TUNING = Tuning()


class Interpolated(LocalModel[Score]):
    def __init__(self, evaluate: Evaluate, start: Score, rng: Generator, batch: int):
        space = evaluate.problem.space
        super().__init__(space, start, np.ones(space.size, bool))
        self.width = max(batch // TUNING.slots_a_step, batch - space.size, 1)
        self.losses = [start.squares]
        """The best loss after each run."""
        self.promises = [np.inf] * 2
        """What the last two steps were to gain, if the radius did not hold them back."""
        self._evaluate, self._rng, self._batch = evaluate, rng, batch
        self._objective = evaluate.problem.objective
        self._scores = {start.x.tobytes(): start}
        self._stretch = max(1, space.size**0.5 / 2)
        self._latest: Interpolation | None = None

    def begin(self) -> float:
        self._probe(np.eye(self.space.size), TUNING.first_radius)
        return float(TUNING.first_radius * self._stretch)

    def surrogate(self) -> Interpolation | None:
        self._latest = self._model()
        return self._latest

    @property
    def least_gain(self) -> float:
        return TUNING.least_gain * self.best.squares

    def steps(self, radii: Floats) -> list[Step]:
        steps = super().steps(radii)
        unknown = self._latest is None or is_held_back(steps[0], self.best.squares)
        self.promises = [self.promises[1], np.inf if unknown else steps[0].gain]
        return steps

    def attempt(self, steps: list[Step]) -> Score:
        assert self._latest
        stalest = self._latest.directions[::-1][: self._batch - len(steps)]
        length = max(steps[0].length / 2, TUNING.smallest_radius)
        probes = self._probes(stalest, length, steps[0].x)
        return self._try(np.vstack([*(step.x for step in steps), probes]))[0]

    def after_step(self, step: Step, ratio: float, radius: float) -> float:
        if -np.inf < ratio <= trust_region.TUNING.poor_ratio:
            model = self.surrogate()
            if model and self._refresh(model, 2 * radius):
                radius *= TUNING.credit_for_refreshing
        if self._latest:
            self._rescale(self._latest.sensitivities)
        radius = min(radius, TUNING.largest_radius * self._stretch)
        return radius if radius > TUNING.smallest_radius else 0

    def sharpen(self, step: Step) -> float:
        radius = step.radius / TUNING.closing_in
        if self._latest is None:
            self._probe(np.eye(self.space.size), radius)
            return radius if radius > TUNING.last_radius_without_runs else 0
        radius = max(radius, min(step.length, trust_region.TUNING.held_back * step.radius))
        goes_on = self._refresh(self._latest, radius) or radius > TUNING.trusted_radius
        return radius if goes_on and radius > TUNING.smallest_radius else 0

    def second_order(self) -> Floats:
        model = self._model()
        return model.second_order if model else np.zeros((self.space.size,) * 2)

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
        best, size = self.best, self.space.size
        others = [s for s in self._scores.values() if s.squares < ASTRONOMICAL]
        others = [s for s in others if np.abs(s.x - best.x).max() > 1e-13]
        if not others:
            return None
        xs = np.array([score.x for score in others])
        most = TUNING.nearest_runs(size)
        nearest = np.argsort(np.linalg.norm((xs - best.x) * self.scales, axis=1))[:most]
        values = [score.simulated for score in (best, *(others[at] for at in nearest))]
        residuals = np.array([self._objective.residuals(v) for v in values if v is not None])
        return Interpolation(best.x, residuals[0], xs[nearest], residuals[1:], self.scales)

    def _rescale(self, sensitivities: Floats) -> None:
        if sensitivities.any():
            shares = sensitivities / np.median(sensitivities[sensitivities > 0])
            self.scales = np.sqrt(self.scales * shares.clip(TUNING.least_scale, TUNING.most_scale))

    def _refresh(self, model: Interpolation, radius: float) -> bool:
        """Spend runs on the stalest directions, if there are any."""
        whole = whole_steps(self.space, self.best.x) * self.scales
        finest = np.maximum(radius, np.abs(model.directions) @ whole)
        stale = model.directions[model.staleness > TUNING.stale_radii * finest][::-1]
        known = len(self._scores)
        self._probe(stale[: max(self._batch, int(TUNING.refreshed_share * len(stale)))], radius / 2)
        return len(self._scores) > known

    def _probe(self, directions: Floats, length: float) -> None:
        """A run along each direction, and one the other way where that fails."""
        centre = self.best.x
        if len(xs := self._probes(directions, length, centre)):
            failed = np.array([not score.ok for score in self._try(xs)])
            if failed.any():
                self._try(self.space.repair(2 * centre - xs[failed], centre))

    def _probes(self, directions: Floats, length: float, centre: Floats) -> Floats:
        space = self.space
        moves = directions * length / self.scales * self._rng.choice([-1, 1], (len(directions), 1))
        whole = whole_steps(space, centre)
        largest = np.abs(directions) >= np.abs(directions).max(axis=1, keepdims=True, initial=0)
        moves = np.where(largest, np.sign(moves) * np.maximum(np.abs(moves), whole), moves)
        one, other = (space.repair(centre + sign * moves, centre) for sign in (1, -1))
        reach = [np.abs(((xs - centre) * directions).sum(axis=1)) for xs in (one, other)]
        return np.where((reach[0] >= TUNING.shortest_probe * reach[1])[:, None], one, other)
