"""A deterministic sum of squares: descents from new starts until they agree, then a polish.

The descents are made one after another, so that no run is spent after the answer is sure. Their
starts do not depend on each other, so idle slots can run the next ones ahead.
"""

from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.scores import Score
from calibrant_core.numerics.finite_differences import residuals
from calibrant_core.numerics.second_order import SecondOrder
from calibrant_core.optimise.deterministic.descent import SAME_LOSS, Minima, Minimum
from calibrant_core.optimise.levenberg_marquardt import Stopping, settle
from calibrant_core.optimise.pattern import leaves_only_noise, misses_the_pattern
from calibrant_core.problem import Problem

_PATIENCE = 12
"""With one more for each parameter: the descents without a new lowest minimum before giving up."""
_AGREEING, _DESCENTS_AMONG_MINIMA = 3, 7
"""The descents that must end at the lowest minimum, and those in all if any ended elsewhere.
Seven all miss a basin that draws a third of the starts about once in 17 times."""
_DESCENTS_IF_NOISE_IS_LEFT = 4
"""A lower minimum could then only fit the noise. They are there to find one that is as good."""
_SCOUTS = 5
"""Random points for each start, and one more for each descent so far, up to 12. A point costs
one run and a descent many, so a good start pays."""
_POLISH, _POLISH_STEPS = Stopping(tolerance=1e-10), 3


def descent_width(problem: Problem, batch: int) -> int:
    """A Jacobian and steps of three lengths are all that one round of a descent can use."""
    return min(batch, problem.space.size + 3)


def widest(problem: Problem, batch: int, runs_ahead: bool) -> int:
    """About how many slots the search can use."""
    width = descent_width(problem, batch)
    return width * (
        _DESCENTS_AMONG_MINIMA if runs_ahead else min(batch // width, _DESCENTS_AMONG_MINIMA)
    )


def descend_until_agreed(
    problem: Problem, evaluate: Evaluate, rng: Generator, batch: int
) -> Outcome:
    search = _Restarts(problem, evaluate, rng, batch)
    ends, reason, doubts = search.minima.ends, "converged", []
    slopes_at = None
    try:
        if not search.run():
            reason = "budget_runs"
        elif not search.agreed:
            doubts.append(
                Code.RIVAL_MINIMUM.says(
                    f"Only {search.agreeing} of {len(ends)} searches from different starts ended "
                    "at the best point, so a lower minimum may exist. Narrow the bounds, or try "
                    "`method: cma_es`."
                )
            )
        slopes_at = search.polish(search.lowest, evaluate)
    except Stop as stop:
        reason = stop.reason
    settled = bool(ends) and (search.has_tried_enough or not search.misses_the_pattern)
    outcome = Outcome(None, reason, settled, doubts=doubts, slopes_at=slopes_at)
    return outcome.with_minima(end.score for end in dict.fromkeys(ends))


class _Restarts:
    def __init__(self, problem: Problem, evaluate: Evaluate, rng: Generator, batch: int):
        self._problem, self._evaluate = problem, evaluate
        self._start = evaluate.one(problem.start)
        self.minima = Minima(evaluate, self._start)
        self._width = descent_width(problem, batch)
        self._side_by_side = min(batch // self._width, _DESCENTS_AMONG_MINIMA)
        self._entropy = int(rng.integers(2**63))
        self._scouts = [np.empty((0, problem.space.size))]

    def _generator(self, *key: int) -> Generator:
        return np.random.default_rng([self._entropy, *key])

    def _scouted(self, number: int) -> Floats:
        """The random points that are run before descent `number`, from 0."""
        while (at := len(self._scouts)) <= number:
            count = _SCOUTS + min(at, 12)
            self._scouts.append(self._problem.space.sample(count, self._generator(0, at)))
        return np.vstack(self._scouts[: number + 1])

    def _descent(self, number: int, evaluate: Evaluate) -> Minimum | None:
        """From the best of the scouts that no earlier descent has started from."""
        start: Score | None = self._start
        scores, waiting = evaluate(self._scouted(number)) if number else [], list[Score]()
        for drawn in self._scouts[1 : number + 1]:
            new, scores = scores[: len(drawn)], scores[len(drawn) :]
            waiting = sorted(score for score in (*waiting, *new) if score.ok)
            start = waiting.pop(0) if waiting else None
        if start is None:
            return None
        return self.minima.descend(start, self._width, evaluate, self._generator(1, number))

    def polish(self, end: Minimum, evaluate: Evaluate) -> Floats:
        """Gives the point at which it last measured the slopes."""
        size = self._problem.space.size
        known = np.zeros((size, size)) if end.second_order is None else end.second_order
        return settle(
            evaluate, end.score, self._generator(2), _POLISH, SecondOrder(known)
        ).slopes_at

    def run(self) -> bool:
        """False if the budget has only the runs left that the polish needs."""
        evaluate, ends, begun = self._evaluate, self.minima.ends, 0
        size = self._problem.space.size
        with evaluate.ahead() as descents, evaluate.ahead() as polishes:

            def in_its_turn(number: int, own: Evaluate, _: Generator) -> None:
                """Those beside it learn of its end at once, and need not go all the way there."""
                if end := self._descent(number, own):
                    ends.append(end)
                    polishes.follow({min(ends): partial(self.polish, min(ends))})

            while not self.has_tried_enough:
                if self.agreed and not (self.misses_the_pattern or self._rules_out_the_data):
                    break
                if self.agreed:  # so that a budget which ends the further search leaves it exact
                    self.polish(min(ends), evaluate)
                numbers = range(begun, begun + self._side_by_side)
                likely = range(
                    begun + (len(numbers) == 1), max(numbers.stop + 2, _DESCENTS_AMONG_MINIMA)
                )
                descents.follow({n: partial(self._descent, n) for n in likely})
                tasks = [partial(in_its_turn, number) for number in numbers]
                try:
                    with evaluate.meter.keeping(_POLISH_STEPS * (size + 1) if ends else 0):
                        evaluate.all_in_lockstep(tasks, self._generator(3))
                except Stop as stop:
                    if ends and stop.reason == "budget_runs":
                        return False
                    raise
                begun = numbers.stop
        return True

    @property
    def lowest(self) -> Minimum:
        """Or the point of a descent that the budget cut short, if that is clearly lower."""
        end, best = min(self.minima.ends), self._evaluate.board.best
        if best and best.squares * SAME_LOSS < end.score.squares:
            return Minimum(best, residuals(self._evaluate, best))
        return end

    @property
    def agreeing(self) -> int:
        most = self.minima.lowest * SAME_LOSS + self.minima.negligible
        return sum(end.score.squares <= most for end in self.minima.ends)

    @property
    def agreed(self) -> bool:
        """The more minima have turned up, the more descents it takes to trust the lowest."""
        ends = self.minima.ends
        if self.minima.lowest <= self.minima.negligible:
            return True
        if len(ends) >= _DESCENTS_IF_NOISE_IS_LEFT and leaves_only_noise(
            self._problem.objective, min(ends).score, min(ends).residuals
        ):
            return True
        enough = self.agreeing == len(ends) or len(ends) >= _DESCENTS_AMONG_MINIMA
        return self.agreeing >= _AGREEING and enough

    @property
    def misses_the_pattern(self) -> bool:
        return misses_the_pattern(self._problem.objective, self.lowest.score)

    @property
    def _rules_out_the_data(self) -> bool:
        """Where a count is impossible, the loss has no slope that leads to where it is not."""
        likelihood, simulated = self._problem.objective.likelihood, self.lowest.score.simulated
        return bool(likelihood and simulated is not None and likelihood.errors.rules_out(simulated))

    @property
    def has_tried_enough(self) -> bool:
        """By the descents since one found the lowest minimum."""
        ends, most = self.minima.ends, self.minima.lowest * SAME_LOSS
        found = (at for at, end in enumerate(ends, 1) if end.score.squares <= most)
        return len(ends) - next(found, 0) >= _PATIENCE + self._problem.space.size
