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


def first_estimates(
    estimator: JacobianEstimator,
    whitening: Whitening,
    restarts: int,
    chance_loss: Callable[[Floats], float],
    rng: Generator,
    improved: Callable[[Position], None],
) -> tuple[list[Position], bool]:
    """Where each search ended, the best first; and whether regression serves from afar.

    It does if, from the start, it arrives. If not, each search is a Gauss-Newton descent on common
    seeds. There are more rounds of restarts while the best fits poorly and no other search confirms
    it.
    """
    evaluate, problem = estimator.evaluate, estimator.evaluate.problem

    minima, regress = Minima[Minimum](same_loss=TUNING.same_loss), False

    def search(x: Floats, own: Evaluate, own_rng: Generator) -> Minimum:
        criterion = Criterion(JacobianEstimator(own, estimator.seeds), whitening)
        if regress:
            return Minimum(
                RegressionSearch(own, own_rng).descend(criterion, x, Aim.BASIN, improved)
            )
        most = TUNING.jacobians_if_noisy if problem.stochastic else TUNING.jacobians
        return Minimum(descend(criterion, x, most, None, improved))

    def scouts(number: int) -> int:
        """All of a wave's are drawn together, with the job's own start for the first."""
        begins_a_wave = not number or (number > 1 and (number - 1) % restarts == 0)
        return TUNING.scouts_a_restart * restarts if begins_a_wave else 0

    def losses(xs: Floats, own: Evaluate) -> list[float]:
        """The job's own start comes first, whatever its loss."""
        scouted = Criterion(JacobianEstimator(own, estimator.seeds[:1]), whitening).at(xs[1:])
        return [-1, *(each.loss for each in scouted)]

    def is_within_chance() -> bool:
        best = min(minima.ends).score
        return multistart.begun > restarts and best.loss < TUNING.within_chance * chance_loss(
            best.x
        )

    starts = ScoutedStarts(problem, rng, scouts, 2 * restarts + 1, losses)
    evaluate.expect(starts.scouts(0)[1:], estimator.seeds[:1])  # beside the first search
    rule = Rule(1 + TUNING.most_waves * restarts, agreeing=2, is_conclusive=is_within_chance)
    multistart = Multistart(starts, search, rule, minima, side_by_side=1 + restarts)
    if problem.stochastic:
        regression, criterion = RegressionSearch(evaluate, rng), Criterion(estimator, whitening)
        pilot = regression.descend(criterion, problem.start, Aim.BASIN, improved)
        if regress := regression.arrived and pilot.ok:
            minima.ends.append(Minimum(pilot))
            multistart.begun, multistart.side_by_side = 1, max(restarts, 1)
    multistart.run(evaluate, rng)
    return [end for end in minima.scores if isinstance(end, Position)], regress
