"""Intervals from the profile likelihood [seber1989], where the model is not linear enough for ± se.

A parameter's profile is the least sum of squares over all the others, at each of its values. Let τ
be the root of the profile's rise, in units of one residual's variance. For a linear model τ is the
distance in standard errors. An interval ends where τ is what a linear model would have at the end
of the ordinary one, so it keeps any allowance that this makes for the errors.

One run at each ordinary end shows whether that is right. If not, further runs follow the profile,
with the Jacobian kept up to date by secants [broyden1965].
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.numerics.damped_step import damped_step, rank_guard
from calibrant_core.numerics.finite_differences import difference_jacobian, secant_update
from calibrant_core.parameters.step_sizes import ASTRONOMICAL, magnitudes


@dataclass(frozen=True)
class Tuning:
    linear: float = 0.03
    near: float = 0.15
    """Relative errors in τ. Within the first, an ordinary end stands. Within the second, one secant
    step from there needs no run to confirm it."""
    slack: float = 0.2
    """What the other parameters could still gain at a point of the profile, as a share of the
    rise."""
    wild: int = 4
    most_wild: int = 4
    """A move that lands this many times the end's τ away has left the valley, and is tried shorter.
    After so many, the cause is more likely a cliff, which only a bracket can find."""
    far_beyond: float = 1.5
    well_within: float = 0.85
    """Multiples of the end's τ. From past the first, the last point inside is a better place to go
    on from. Short of the second, a lower rise would tell no more."""
    step: float = 1e-4
    """Of a difference, as a share of a parameter's size. It survives a solver's rounding."""
    most_steps: int = 20
    """Towards one end."""
    secant_steps: int = 3
    """A Jacobian costs a run for each parameter, so secants serve for so many steps, or until one
    fails."""
    backtracking: int = 3
    """Of a move of the other parameters that raised the loss."""
    shortest_retry: float = 0.1
    """The least share of a wild move that is tried again."""
    longest_secant: float = 1.5
    """Times `near`: a longer step needs a run to confirm it."""
    brackets: int = 3
    """A bracket this many times narrower than `linear` is closed."""
    widening: int = 4
    """The most by which a step goes further out."""


TUNING = Tuning()


class End(NamedTuple):
    place: float
    """In the box."""
    found: bool
    error: float
    """The factor by which τ was off at the ordinary end. NaN if that could not be run."""
    lowest: float
    """The least rise that was seen. Below 0, the estimate is not the best point."""
    runs: RunTable
    """Those that it made on its way, in the box. They are without those for a Jacobian."""


@dataclass(frozen=True)
class Profile:
    x: Floats
    residuals: Floats
    jacobian: Floats
    unit: float
    """The sum of squares that counts as 1."""
    se: Floats
    """By the curvature alone."""
    free: Mask
    damping: Floats

    def end(self, at: int, ordinary: float, evaluate: Evaluate, _: object = None) -> End:
        """`ordinary` is in the box's units, and may lie beyond it."""
        search = _Search(self, at, ordinary, evaluate)
        try:
            return search.run()
        except Stop:
            return search.end(search.distance, found=False)


class _Point(NamedTuple):
    x: Floats
    residuals: Floats
    jacobian: Floats


class _Search:
    def __init__(self, profile: Profile, at: int, ordinary: float, evaluate: Evaluate):
        self._profile, self._at, self._evaluate, self._space = (
            profile,
            at,
            evaluate,
            evaluate.problem.space,
        )
        self._sign, self._ordinary = (
            math.copysign(1, ordinary - profile.x[at]),
            abs(ordinary - profile.x[at]),
        )
        self._room = float(1 - profile.x[at] if self._sign > 0 else profile.x[at])
        self._goal, self.distance = self._ordinary / profile.se[at], min(self._ordinary, self._room)
        self._others = profile.free & (np.arange(len(profile.x)) != at)
        self._here = self._renewed = _Point(profile.x, profile.residuals, profile.jacobian)
        self._error, self._lowest = math.nan, 0.0
        self._runs = RunTable.empty(evaluate.problem.objective, len(profile.x))

    def end(self, distance: float, found: bool = True) -> End:
        place = self._profile.x[self._at] + self._sign * distance
        return End(
            float(self._sign > 0) if distance >= self._room else place,
            found,
            self._error,
            self._lowest,
            self._runs,
        )

    def _rise(self, residuals: Floats) -> float:
        start = self._profile.residuals
        return float((residuals - start) @ (residuals + start)) / self._profile.unit

    def _residuals(self, x: Floats) -> Floats | None:
        run = self._evaluate.table(x[None])
        self._runs += run
        if not run.worked[0]:
            return None
        found = self._evaluate.problem.objective.residuals(run.values[0])
        return found if np.abs(found).max() < ASTRONOMICAL**0.5 else None

    def _best_others(self, x: Floats) -> tuple[Floats, Floats]:
        """By the linear model: the point, and its residuals."""
        jacobian = self._here.jacobian
        residuals = self._here.residuals + jacobian @ (x - self._here.x)
        damping = self._profile.damping + rank_guard(jacobian)
        best = damped_step(self._space, x, residuals, jacobian, damping, self._others)
        return best, residuals + jacobian @ (best - x)

    def _least_rise(self) -> float:
        return max(self._rise(self._best_others(self._here.x)[1]), 0)

    def _is_settled(self, rise: float, least: float) -> bool:
        slack = TUNING.slack * max(least, self._goal**2)
        return rise - least <= slack or rise <= (TUNING.well_within * self._goal) ** 2

    def _move(self, caution: float) -> bool:
        """To `distance`. With `caution` below 1, the others go only that share of their way."""
        x, jacobian = self._here.x.copy(), self._here.jacobian
        x[self._at] = np.clip(self._profile.x[self._at] + self._sign * self.distance, 0, 1)
        goal = x + caution * (self._best_others(x)[0] - x)
        if not self._space.feasible(goal[None])[0] or (found := self._residuals(goal)) is None:
            return False
        step, change = goal - self._here.x, found - self._here.residuals
        jacobian = secant_update(jacobian, step, change, self._profile.se**-2)
        self._here = _Point(goal, found, jacobian)
        self._lowest = min(self._lowest, self._rise(found))
        return True

    def _renew_jacobian(self) -> None:
        x, residuals, jacobian = self._here
        evaluate, steps = self._evaluate.unranked(), TUNING.step * magnitudes(self._space, x)
        if (centre := evaluate.one(x)).ok:
            new = difference_jacobian(evaluate, centre, steps, self._others, False)
            usable = new.any(axis=0) & (np.abs(new).max(axis=0) < ASTRONOMICAL**0.5)
            jacobian = np.where(usable, new, jacobian)
        self._here = self._renewed = _Point(x, residuals, jacobian)

    def run(self) -> End:
        """`inside` and `outside` bracket the end. Each is a distance, and τ there."""
        inside, outside, unsettled, wild = (0.0, 0.0), (math.inf, math.inf), 0, 0
        last, caution, last_inside = inside, 1.0, self._here
        for step in range(TUNING.most_steps if self.distance > 0 else 0):
            tau, before = math.inf, self._here
            if self._move(caution):
                rise, least = self._rise(self._here.residuals), self._least_rise()
                if step == 0:
                    # From far outside the valley, the linear model cannot tell where its floor is.
                    seen = rise if rise > (TUNING.wild * self._goal) ** 2 else least
                    self._error = math.sqrt(seen) * self._profile.se[self._at] / self.distance
                if unsettled and rise > self._rise(before.residuals):  # the others went too far
                    self._here = before
                    caution /= TUNING.backtracking if before is self._renewed else 1
                    self._renew_jacobian()
                    continue
                caution = 1.0
                if not self._is_settled(rise, least):
                    if (
                        not unsettled
                        and rise > (TUNING.wild * self._goal) ** 2
                        and wild < TUNING.most_wild
                    ):
                        # The miss of a straight move grows with the square of its length.
                        share = max((self._goal**2 / rise) ** 0.25, TUNING.shortest_retry)
                        self.distance = inside[0] + share * (self.distance - inside[0])
                        self._here, wild = last_inside, wild + 1
                        continue
                    if unsettled % TUNING.secant_steps == TUNING.secant_steps - 1:
                        self._renew_jacobian()
                        least = self._least_rise()
                if not self._is_settled(rise, least):
                    unsettled += 1
                    continue
                tau = math.sqrt(least)
            unsettled, error = 0, abs(tau / self._goal - 1)
            if (step == 0 and error < TUNING.linear) or (
                self.distance >= self._room and tau < self._goal
            ):
                return self.end(self.distance)
            here = (self.distance, tau)
            if tau < self._goal:
                inside, last_inside = here, self._here
            else:
                outside = here
                self._here = last_inside if tau > TUNING.far_beyond * self._goal else self._here
            self.distance = min(self._next(last, here, inside[0], outside[0]), self._room)
            last = here
            near = (
                error < (2 * TUNING.linear if step else TUNING.near)
                and abs(self.distance / here[0] - 1) < TUNING.longest_secant * TUNING.near
            )
            if near or outside[0] - inside[0] < TUNING.linear / TUNING.brackets * self.distance:
                return self.end(self.distance)
        return self.end(self.distance, found=self.distance == 0)

    def _next(
        self, last: tuple[float, float], here: tuple[float, float], inside: float, outside: float
    ) -> float:
        """By the secant through the last two points, to at most four times as far. If that leaves
        the bracket, its middle: false position would creep up a steep end."""
        slope = (here[1] - last[1]) / (here[0] - last[0] or math.nan)
        secant = here[0] + (self._goal - here[1]) / slope if 0 < slope < math.inf else math.inf
        if outside == math.inf:
            return min(secant, TUNING.widening * inside)
        return secant if inside < secant < outside else (inside + outside) / 2
