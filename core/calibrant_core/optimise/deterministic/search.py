"""A deterministic sum of squares: descents from new starts until they agree, then a polish."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.numerics.second_order import SecondOrder
from calibrant_core.optimise.deterministic.descent import Basin, descend, no_basins
from calibrant_core.optimise.differenced import Stopping, settle
from calibrant_core.optimise.multistart import Multistart, Rule, ScoutedStarts
from calibrant_core.optimise.pattern import leaves_only_noise, misses_the_pattern
from calibrant_core.problem import Problem
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    agreeing: int = 3
    """The descents that must end at the lowest minimum."""
    among_minima: int = 7
    """Descents in all, if any ended elsewhere. Seven all miss a basin that draws a third of the
    starts about once in 17 times."""
    if_noise_is_left: float = heuristic(4, off=np.inf)
    """Descents in all, if the best leaves only noise. A lower minimum could only fit that noise."""
    patience: int = 12
    """With one more for each parameter: descents without a new lowest minimum."""
    scouts: int = heuristic(5, off=1)
    """For each restart."""
    hops_from: float = heuristic(7, off=np.inf)
    hop_cycle: int = 3
    """After so many descents without agreement, all but one in so many start near the best."""
    idle: float = 0.1
    """A parameter that would change the residuals by less than this share over its whole range."""
    redrawn: tuple[float, float] = (0.7, 0.2)
    """The chance that a hop draws such a parameter anew, and that it so draws another."""
    hop_scouts: int = 3
    hop_span: float = 0.6
    """The middle share of a range in which it draws. Near its ends a parameter is often idle."""
    further_steps: int = 3
    """A wide round of a descent has a run for each parameter, and so many steps."""
    polish_tolerance: float = 1e-10
    polish_steps: int = 3
    """Their runs are kept back from the descents."""


TUNING = Tuning()


def descent_width(problem: Problem, batch: int) -> int:
    return min(batch, problem.space.size + TUNING.further_steps)


def widest(problem: Problem, batch: int, runs_ahead: bool) -> int:
    """About how many slots the search can use."""
    width, descents = descent_width(problem, batch), TUNING.among_minima
    return width * (descents if runs_ahead else min(batch // width, descents))


def descend_until_agreed(
    problem: Problem, evaluate: Evaluate, rng: Generator, batch: int
) -> Outcome:
    search = _Search(problem, evaluate)
    minima, rule, reason, doubts = search.minima, search.rule, "converged", []
    jacobian_at = None
    try:
        if not search.restart(rng, batch):
            reason = "budget_runs"
        elif not rule.agreed(minima):
            doubts.append(
                Code.RIVAL_MINIMUM.says(
                    f"Only {minima.agreeing} of {len(minima.ends)} searches from different starts "
                    "ended at the best point, so a lower minimum may exist. Narrow the bounds, or "
                    "try `method: cma_es`."
                )
            )
        jacobian_at = search.polish(search.lowest, evaluate)
    except Stop as stop:
        reason = stop.reason
    settled = bool(minima.ends) and (
        rule.is_patience_spent(minima)
        or not misses_the_pattern(problem.objective, search.lowest.score)
    )
    outcome = Outcome(None, reason, settled, doubts=doubts, jacobian_at=jacobian_at)
    return outcome.with_minima(minima.scores)


def _hop(end: Basin, evaluate: Evaluate, rng: Generator) -> Floats:
    """The best of some points that keep most of a minimum [wales1997]. Each draws anew a few of its
    parameters, and mostly those that have ceased to matter there, since no slope leads them
    back."""
    space, x = evaluate.problem.space, end.score.x
    idle = np.zeros(space.size, bool)
    if end.jacobian is not None:
        idle = (end.jacobian**2).sum(axis=0) < TUNING.idle * end.score.squares
    chances = np.where(idle, *TUNING.redrawn)
    anew = rng.random((TUNING.hop_scouts, space.size)) < chances
    anew[np.arange(len(anew)), rng.integers(space.size, size=len(anew))] = True
    drawn = space.sample(len(anew), rng)
    xs = np.where(anew, 0.5 + TUNING.hop_span * (drawn - 0.5), x)
    return min(evaluate(space.repair(xs, x))).x


class _Search:
    def __init__(self, problem: Problem, evaluate: Evaluate):
        self._problem, self._evaluate = problem, evaluate
        self.minima = no_basins(problem.objective, evaluate.one(problem.start))
        self.rule = Rule(
            patience=TUNING.patience + problem.space.size,
            agreeing=TUNING.agreeing,
            among_minima=TUNING.among_minima,
            is_conclusive=self._is_conclusive,
            is_suspect=self._is_suspect,
        )

    def restart(self, rng: Generator, batch: int) -> bool:
        """False if the budget has only the runs left that the polish needs."""
        problem, evaluate, minima = self._problem, self._evaluate, self.minima
        width = descent_width(problem, batch)

        def scouts(number: int) -> int:
            return TUNING.scouts if number else 0

        scouted, hopped = ScoutedStarts(problem, rng, scouts), set[bytes]()

        def start(number: int, own: Evaluate, own_rng: Generator) -> Floats | None:
            if number < TUNING.hops_from or not number % TUNING.hop_cycle or not minima.ends:
                return scouted(number, own, own_rng)
            x = _hop(min(minima.ends), own, own_rng)
            hopped.add(x.tobytes())
            return x

        def search(x: Floats, own: Evaluate, own_rng: Generator) -> Basin | None:
            """A hop counts only if it leads lower. To return from one is no agreement."""
            end = descend(minima, width, x, own, own_rng)
            return end if x.tobytes() not in hopped or minima.is_record(end.score) else None

        def before_a_wave() -> None:
            reserve.close()
            if self.rule.agreed(minima):  # so that a budget which ends the rest leaves it exact
                self.polish(min(minima.ends), evaluate)
            if minima.ends:
                runs = TUNING.polish_steps * (problem.space.size + 1)
                reserve.enter_context(evaluate.meter.keeping(runs))

        def polish_ahead() -> None:
            polishes.follow({min(minima.ends): partial(self.polish, min(minima.ends))})

        multistart = Multistart(
            start,
            search,
            self.rule,
            minima,
            side_by_side=min(batch // width, TUNING.among_minima),
            runs_ahead=True,
            before_a_wave=before_a_wave,
            after_a_search=polish_ahead,
        )
        with evaluate.ahead() as polishes, ExitStack() as reserve:
            try:
                multistart.run(evaluate, rng)
            except Stop as stop:
                if minima.ends and stop.reason == "budget_runs":
                    return False
                raise
        return True

    def polish(self, end: Basin, evaluate: Evaluate) -> Floats:
        """Gives the point at which it last measured the Jacobian."""
        size, stopping = self._problem.space.size, Stopping(TUNING.polish_tolerance)
        known = np.zeros((size, size)) if end.second_order is None else end.second_order
        rng = np.random.default_rng(0)  # it draws nothing
        return settle(evaluate, end.score, rng, stopping, SecondOrder(known)).jacobian_at

    @property
    def lowest(self) -> Basin:
        """Or the point of a descent that the budget cut short, if that is clearly lower."""
        best = self._evaluate.board.best
        if best and self.minima.is_record(best):
            return Basin(best, self._problem.objective)
        return min(self.minima.ends)

    def _is_conclusive(self) -> bool:
        minima, best = self.minima, min(self.minima.ends)
        if minima.least_squares <= minima.negligible:
            return True
        enough = len(minima.ends) >= TUNING.if_noise_is_left and best.score.ok
        return enough and leaves_only_noise(self._problem.objective, best.score, best.residuals)

    def _is_suspect(self) -> bool:
        """Where a count is impossible, the loss has no slope that leads to where it is not."""
        objective, best = self._problem.objective, self.lowest.score
        if misses_the_pattern(objective, best):
            return True
        likelihood, simulated = objective.likelihood, best.simulated
        return bool(likelihood and simulated is not None and likelihood.errors.rules_out(simulated))
