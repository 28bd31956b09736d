"""Step 1: a rough estimate under plain weights, from the start and from distant points."""

from collections.abc import Callable
from functools import partial
from itertools import chain, islice

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.methods.msm.regression import BASIN, Regression
from calibrant_core.numerics.gauss_newton import Criterion, Position, descend
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.numerics.whitening import Whitening

_CANDIDATES_A_RESTART, _ROUNDS = 10, 3
"""A candidate costs one run and a restart hundreds. The rounds are limited, since a wrong model
never fits well."""
_WITHIN_CHANCE = 5
"""Times the loss that chance alone gives on average. Plain weights let one moment rule the loss,
which then has a long tail."""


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

    def search(x: Floats, regress: bool, own: Evaluate, own_rng: Generator) -> Position:
        criterion = Criterion(JacobianEstimator(own, estimator.seeds), whitening)
        if regress:
            return Regression(own, own_rng).descend(criterion, x, BASIN, improved)
        return descend(criterion, x, 40 if problem.stochastic else 300, None, improved)

    scouts = JacobianEstimator(evaluate, estimator.seeds[:1])
    drawn = (problem.space.sample(_CANDIDATES_A_RESTART * restarts, rng) for _ in range(_ROUNDS))
    scouts.expect(first := next(drawn))  # they need not wait for the first search
    ends: list[Position] = []
    regress, tried = False, [problem.start]
    if problem.stochastic:
        regression, criterion = Regression(evaluate, rng), Criterion(estimator, whitening)
        pilot = regression.descend(criterion, problem.start, BASIN, improved)
        if regress := regression.arrived and pilot.loss < np.inf:
            ends.append(pilot)
    for candidates in islice(chain([first], drawn), _ROUNDS if restarts else 1):
        scouted = Criterion(scouts, whitening).at(candidates)
        tried += _apart(tried, scouted, restarts)
        searches = [partial(search, x, regress) for x in tried[len(ends) :]]
        ends += evaluate.all_in_lockstep(searches, rng)
        ends.sort(key=lambda end: end.loss)
        confirmed = len(ends) > 1 and ends[1].loss < 1.05 * ends[0].loss
        if confirmed or ends[0].loss < _WITHIN_CHANCE * chance_loss(ends[0].x):
            break
    return ends, regress


def _apart(tried: list[Floats], scouted: list[Position], count: int) -> list[Floats]:
    """Promising points that lie far from each other and from those tried."""
    working = sorted((p for p in scouted if p.loss < np.inf), key=lambda p: p.loss)
    pool = [p.x for p in working[: 2 * count]]
    starts: list[Floats] = []
    while pool and len(starts) < count:
        distances = [min(np.linalg.norm(x - other) for other in tried + starts) for x in pool]
        starts.append(pool.pop(int(np.argmax(distances)) if starts else 0))
    return starts
