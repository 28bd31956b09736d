"""A deterministic model's best fits, and the model as a plane through each."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # its larger parts load on first use, which spares most commands

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.emulate.support import Support
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Score
from calibrant_core.methods.posterior.likelihoods import LogLikelihood, Unstated
from calibrant_core.methods.posterior.study import Study
from calibrant_core.numerics.finite_differences import difference_jacobian
from calibrant_core.optimise.deterministic.descent import descend, no_basins
from calibrant_core.optimise.deterministic.search import descend_until_agreed
from calibrant_core.optimise.differenced import Stopping, settle
from calibrant_core.optimise.multistart import (
    Multistart,
    Rule,
    ScoutedStarts,
)
from calibrant_core.optimise.pattern import misses_the_pattern
from calibrant_core.parameters.step_sizes import magnitudes, whole_steps
from calibrant_core.targets.objective import Objective
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    most_modes: int = 8
    """That get a plane of their own."""
    most_descents: int = 32
    scout_share: float = 0.2
    """Of the search's runs, for draws of the prior."""
    started_share: float = 2 / 3
    """The better share of those, from which descents may start."""
    waves: int = 2
    runs_a_descent: int = 7
    """Descents go side by side, in waves of which the runs allow at least so many, at so many runs
    for each parameter. The second wave knows where the first has ended."""
    longest_search_share: float = 0.7
    """Of all the runs, while the best fit misses the data's pattern."""
    step: float = 1e-3
    """Of a difference, as a share of a parameter's size."""
    same: float = 0.02
    """Ends of descents this close, as a share of the box, are one mode."""
    most_independent: int = 30
    """Errors that are not stated may be correlated, so they count as at most so many."""
    competing: PerParameter = PerParameter(2, 20)
    """The deviance within which a mode is kept."""
    as_good: PerParameter = PerParameter(1, 8)
    """The deviance within which the draws must include an end."""
    runs_a_mode: PerParameter = PerParameter(5, 20)
    """That must be left for each one that is kept."""
    left_out: int = 3
    """Standard deviations beyond the draws."""
    fewest_alone: int = 3
    """So many good fits that were met only once suggest that there are more."""


TUNING = Tuning()


_POLISH, _POLISH_STEPS = Stopping(tolerance=1e-4), 2


@dataclass(frozen=True)
class Mode:
    x: Floats
    point: Floats
    """The model's parameters alone: in the box, and on their own scales."""
    values: Floats
    compared: Floats
    jacobian_t: Floats

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(self.compared + (points - self.point) @ self.jacobian_t)


def _deviance(objective: Objective, end: Score, best: Score, stated: bool) -> float:
    """Twice the log likelihood by which an end falls short."""
    if objective.likelihood:
        return 2 * (end.loss - best.loss)
    # Errors that are not stated may be correlated, and so tell less.
    return (
        end.loss - best.loss
        if stated
        else min(objective.fitted.sum(), TUNING.most_independent)
        * np.log((end.loss + 1e-300) / (best.loss + 1e-300))
    )


def _linearised(study: Study, end: Score, evaluate: Evaluate) -> Mode:
    space, prior, objective = study.problem.space, study.prior, study.objective
    assert end.simulated is not None
    point, cells = prior.from_box(end.x[None])[0], slice(len(objective.observed))

    def on_their_scale(_: Evaluate, score: Score) -> Floats:
        assert score.simulated is not None
        return objective.compared(score.simulated[cells])

    compared = on_their_scale(evaluate, end)
    steps = np.maximum(TUNING.step * magnitudes(space, end.x), whole_steps(space, end.x))
    jacobian_t = np.zeros((space.size, len(compared)))
    with suppress(Stop), np.errstate(invalid="ignore"):
        free = ~space.categorical
        jacobian_t = difference_jacobian(evaluate, end, steps, free, False, on_their_scale).T
    xs = space.snap(end.x + np.diag(steps * np.where(end.x > 0.5, -1, 1)))
    moves = np.diag(prior.from_box(xs) - point)
    jacobian_t *= (np.diag(xs - end.x) / np.where(moves, moves, np.inf))[:, None]
    return Mode(
        end.x,
        point,
        end.simulated[cells],
        np.nan_to_num(compared),
        np.nan_to_num(jacobian_t, posinf=0, neginf=0),
    )


class Modes(NamedTuple):
    planes: list[Mode]
    """The best first."""
    ends: Floats
    """Every end of a descent that fits about as well."""
    doubts: list[Diagnostic]


def _searched_on(study: Study, evaluate: Evaluate, ends: list[Score]) -> list[Diagnostic]:
    """A fit that misses the data's pattern gets `auto`'s search too, which may add to `ends`."""
    meter, objective = evaluate.meter, evaluate.problem.objective
    if not misses_the_pattern(objective, ends[0]):
        return []
    settled = False
    with meter.at_most(TUNING.longest_search_share * study.runs - meter.used), suppress(Stop):
        batch = study.evaluate.batch
        settled = descend_until_agreed(evaluate.problem, evaluate, study.rng, batch).settled
    if (best := evaluate.board.best) and best < ends[0]:
        ends.insert(0, best)
    if settled or not misses_the_pattern(objective, ends[0]):
        return []
    return [
        Code.RIVAL_MINIMUM.says(
            "The best fit found misses most of the pattern in the data, and the runs allowed only "
            "a few searches for a better one. Resume the job with more runs, or give each "
            "parameter a `start` near a good fit."
        )
    ]


def _descents(study: Study, evaluate: Evaluate, runs: int) -> list[Score]:
    """From the better draws of the prior, in waves. A start that a known minimum attracts costs
    nothing, and a descent ends once it is attracted, so the runs go to finding others."""
    space, rng, meter = study.problem.space, study.rng, evaluate.meter
    count = int(TUNING.scout_share * runs)

    def losses(xs: Floats, own: Evaluate) -> list[float]:
        found = [score.loss for score in own.as_many_as_allowed(xs)[0]]
        return found + [np.inf] * (len(xs) - len(found))

    starts = ScoutedStarts(evaluate.problem, rng, lambda n: 0 if n else count, losses=losses)
    starts(0, evaluate, rng)
    if not (scout := evaluate.board.best):
        raise JobFailedError(
            "No draw of the priors could be scored. Narrow them to where the model runs."
        )
    minima = no_basins(evaluate.problem.objective, scout)
    rule = Rule(min(math.ceil(TUNING.started_share * (count + 1)), TUNING.most_descents))
    wave = max(int(meter.left // (TUNING.waves * TUNING.runs_a_descent * (space.size + 2))), 1)
    with suppress(Stop), meter.keeping(_POLISH_STEPS * (space.size + 1)):
        Multistart(starts, partial(descend, minima, 1), rule, minima, wave).run(evaluate, rng)
    ends = minima.scores
    with suppress(Stop):
        settle(evaluate, evaluate.board.best or scout, rng, _POLISH)
    best = evaluate.board.best or scout
    return [best, *(end for end in ends if end is not best)]


def find_modes(study: Study, runs: int) -> Modes:
    study.say("searching for the best fits")
    evaluate, space = study.penalised(), study.problem.space
    with evaluate.meter.at_most(runs):
        ends = _descents(study, evaluate, runs)
    doubts = _searched_on(study, evaluate, ends)
    objective, stated, distinct = (
        evaluate.problem.objective,
        not study.unstated.any(),
        list[Score](),
    )
    for end in ends:
        competes = _deviance(objective, end, ends[0], stated) < TUNING.competing(space.size)
        if competes and all(np.abs(end.x - other.x).max() > TUNING.same for other in distinct):
            distinct.append(end)
    most = max(min(TUNING.most_modes, study.left // (TUNING.runs_a_mode(space.size))), 1)
    good = [
        end.x
        for end in ends
        if _deviance(objective, end, ends[0], stated) < TUNING.as_good(space.size)
    ]
    modes = [_linearised(study, end, evaluate) for end in distinct[:most]]
    return Modes(modes, study.prior.from_box(np.array(good)), doubts)


def lost_modes(study: Study, ends: Floats, draws: Floats) -> list[Diagnostic]:
    """Good fits that the draws leave out; or so many that were met once that more must exist."""
    support = Support(draws := draws[:, : ends.shape[1]], study.rng)
    left_out = support.beyond(ends) > TUNING.left_out
    apart = scipy.spatial.distance.cdist(*[ends / (draws.std(axis=0) + 1e-300)] * 2) + np.diag(
        np.full(len(ends), np.inf)
    )
    alone = int((support.beyond((ends + ends[apart.argmin(axis=1)]) / 2) > 1).sum())
    if not left_out[: -(-len(ends) // 2)].any() and alone < max(TUNING.fewest_alone, len(ends) / 2):
        return []
    return [
        Code.RIVAL_MINIMUM.says(
            "The searches found good fits in so many separate places that the draws may leave some "
            "out. Give it more runs, narrow the priors, or use `engine: smc`."
        )
    ]


def likelihood_of(study: Study, best: Mode | None) -> LogLikelihood:
    if not (best and study.unstated.any()):
        return LogLikelihood(study, None)
    cells, objective = study.unstated, study.objective
    return LogLikelihood(study, Unstated(objective, cells, best.values, best.jacobian_t, study.rng))
