"""Step 1: a rough estimate under plain weights, from the start and from distant points."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.methods.msm.regression import Aim, RegressionSearch
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.optimise.criterion import Criterion, Position, descend
from calibrant_core.optimise.multistart import Minima, Minimum, Multistart, Rule, ScoutedStarts
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    scouts_a_restart: int = heuristic(10, off=1)
    """A scout costs one run, and a restart hundreds."""
    most_waves: int = 3
    """Of restarts. They are limited, since a wrong model never fits well."""
    same_loss: float = 1.05
    """Two searches agree within this ratio, since each is only rough."""
    within_chance: float = 5
    """Times the loss that chance alone gives on average. Plain weights let one moment rule the
    loss, which then has a long tail."""
    jacobians_if_noisy: int = 40
    jacobians: int = 300
    """The most of one descent."""


TUNING = Tuning()


@dataclass(frozen=True, eq=False)
class _End(Minimum):
    regression: RegressionSearch | None = None


@dataclass
class FirstStep:
    """Regression serves from afar if it arrives from the start. If not, each search is a
    Gauss-Newton descent on common seeds. There are more rounds of restarts while the best fits
    poorly and no other search confirms it."""

    estimator: JacobianEstimator
    whitening: Whitening
    restarts: int
    chance_loss: Callable[[Floats], float]
    rng: Generator
    improved: Callable[[Position], None]
    is_final: bool
    """The weights will not change, so the first search goes all the way, before any restart."""
    regresses: bool = False
    settled: bool = False
    """Some search has reached its aim."""

    def __post_init__(self) -> None:
        self._minima = Minima[_End](same_loss=TUNING.same_loss)
        self._criterion = Criterion(self.estimator, self.whitening)
        self._pilot = RegressionSearch(self.estimator.evaluate, self.rng)

    @property
    def ends(self) -> list[Position]:
        """The best first. If the budget has cut the first search, it is where that stands."""
        ends = [end for end in self._minima.scores if isinstance(end, Position)]
        if not ends and (iterate := self._pilot.iterate):
            return [self._criterion.position(iterate.x, iterate.simulated)]
        return ends

    @property
    def regression(self) -> RegressionSearch | None:
        """That of the best end."""
        return min(self._minima.ends).regression if self._minima.ends else self._pilot

    @property
    def is_refined(self) -> bool:
        return self.is_final and self.regression is self._pilot

    def run(self) -> None:
        """Raises `Stop` if the budget ends."""
        evaluate, problem = self.estimator.evaluate, self.estimator.evaluate.problem
        restarts, minima = self.restarts, self._minima

        def is_within_chance() -> bool:
            best = min(minima.ends).score
            chance = TUNING.within_chance * self.chance_loss(best.x)
            return multistart.begun > restarts and best.loss < chance

        starts = ScoutedStarts(problem, self.rng, self._scouts, 2 * restarts + 1, self._losses)
        evaluate.expect(starts.scouts(0)[1:], self.estimator.seeds[:1])  # beside the first search
        rule = Rule(1 + TUNING.most_waves * restarts, agreeing=2, is_conclusive=is_within_chance)
        multistart = Multistart(starts, self._search, rule, minima, side_by_side=1 + restarts)
        aim = Aim.FINE if self.is_final else Aim.BASIN
        if problem.stochastic:
            pilot = self._pilot.descend(self._criterion, problem.start, aim, self.improved)
            self.settled = self._pilot.arrived
            if self._pilot.serves and pilot.ok:
                minima.ends.append(_End(pilot, self._pilot))
                self.regresses, multistart.begun = True, 1
                multistart.side_by_side = max(restarts, 1)
        multistart.run(evaluate, self.rng)
        self.settled = True

    def _search(self, x: Floats, own: Evaluate, rng: Generator) -> _End:
        criterion = Criterion(JacobianEstimator(own, self.estimator.seeds), self.whitening)
        if self.regresses:
            regression = RegressionSearch(own, rng)
            return _End(regression.descend(criterion, x, Aim.BASIN, self.improved), regression)
        most = TUNING.jacobians_if_noisy if own.problem.stochastic else TUNING.jacobians
        return _End(descend(criterion, x, most, None, self.improved))

    def _scouts(self, number: int) -> int:
        """All of a wave's are drawn together, with the job's own start for the first."""
        begins_a_wave = not number or (number > 1 and (number - 1) % self.restarts == 0)
        return TUNING.scouts_a_restart * self.restarts if begins_a_wave else 0

    def _losses(self, xs: Floats, own: Evaluate) -> list[float]:
        """The job's own start comes first, whatever its loss."""
        estimator = JacobianEstimator(own, self.estimator.seeds[:1])
        return [-1, *(each.loss for each in Criterion(estimator, self.whitening).at(xs[1:]))]
