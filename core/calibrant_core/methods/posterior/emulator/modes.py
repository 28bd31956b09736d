"""A deterministic model's best fits, and the model as a plane through each."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # its larger parts load on first use, which spares most commands
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Leaderboard, Score
from calibrant_core.methods.posterior.emulator.support import Support
from calibrant_core.methods.posterior.likelihoods import LogLikelihood, Unstated
from calibrant_core.methods.posterior.study import Study
from calibrant_core.optimise.deterministic.descent import Minima
from calibrant_core.optimise.deterministic.multistart import descend_until_agreed
from calibrant_core.optimise.levenberg_marquardt import Stopping, settle
from calibrant_core.optimise.pattern import misses_the_pattern
from calibrant_core.parameters.step_sizes import magnitudes, whole_steps
from calibrant_core.runs import SEARCH_STREAM
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.penalties import Penalties

_MOST_MODES, _MOST_DESCENTS = 8, 32
_SCOUT_SHARE = 0.2
_WAVES, _RUNS_A_DESCENT = 2, 7
"""Descents go side by side, in waves of which the runs allow at least so many, at so many runs for
each parameter. The second wave knows where the first has ended."""
_POLISH, _POLISH_STEPS = Stopping(tolerance=1e-4), 2
_LONGEST_SEARCH_SHARE = 0.7
_SAME = 0.02
"""Ends of descents this close, as a share of the box, are one mode."""


@dataclass(frozen=True)
class Mode:
    point: Floats
    """The model's parameters alone."""
    values: Floats
    compared: Floats
    jacobian_t: Floats

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(self.compared + (points - self.point) @ self.jacobian_t)


def _penalised(study: Study) -> Evaluate:
    problem, objective, space = study.problem, study.objective, study.problem.space
    unscaled, mixed = study.unstated.any(), study.unstated.any() and study.errors
    if (space.priors or mixed) and objective.loss_name in ("squared", "noise"):
        unscaled &= not any(series.spec.moments for series in objective.series)
        penalties = Penalties(list(space.priors), space.penalties, bool(unscaled))
        objective = Objective(objective.targets, "squared", penalties=penalties)
    return study.evaluate.using(
        replace(problem, objective=objective), Leaderboard(), 1, SEARCH_STREAM
    )


def _deviance(objective: Objective, end: Score, best: Score, stated: bool) -> float:
    """Twice the log likelihood by which an end falls short."""
    if objective.likelihood:
        return 2 * (end.loss - best.loss)
    # Errors that are not stated may be correlated, and so tell less.
    return (
        end.loss - best.loss
        if stated
        else min(objective.fitted.sum(), 30) * np.log((end.loss + 1e-300) / (best.loss + 1e-300))
    )


def _linearised(study: Study, end: Score, evaluate: Evaluate) -> Mode:
    space, prior, objective = study.problem.space, study.prior, study.objective
    assert end.simulated is not None
    steps = np.where(space.real, 1e-3 * magnitudes(space, end.x), whole_steps(space, end.x))
    xs = space.snap(end.x + np.diag(steps * np.where(end.x > 0.5, -1, 1)))
    xs = np.where(space.feasible(xs)[:, None], xs, space.snap(2 * end.x - xs))
    point, cells = prior.from_box(end.x[None])[0], slice(len(objective.observed))
    compared, moves = (
        objective.compared(end.simulated[cells]),
        np.diag(prior.from_box(xs) - point),
    )
    jacobian_t = np.zeros((space.size, len(compared)))
    for at, score in enumerate(evaluate.as_many_as_allowed(xs)[0]):
        if score.simulated is not None and moves[at]:
            jacobian_t[at] = (objective.compared(score.simulated[cells]) - compared) / moves[at]
    return Mode(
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
    with meter.at_most(_LONGEST_SEARCH_SHARE * study.runs - meter.used), suppress(Stop):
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
    starts = np.vstack([study.problem.start, space.sample(int(_SCOUT_SHARE * runs), rng)])
    scouts = sorted(score for score in evaluate.as_many_as_allowed(starts)[0] if score.ok)
    if not scouts:
        raise JobFailedError(
            "No draw of the priors could be scored. Narrow them to where the model runs."
        )
    minima = Minima(evaluate, scouts[0])
    waiting = scouts[: min(-(-len(scouts) * 2 // 3), _MOST_DESCENTS)]
    wave = max(int(meter.left // (_WAVES * _RUNS_A_DESCENT * (space.size + 2))), 1)

    def descend(start: Score, own: Evaluate, own_rng: Generator) -> None:
        minima.ends.append(minima.descend(start, 1, own, own_rng))

    with suppress(Stop), meter.keeping(_POLISH_STEPS * (space.size + 1)):
        while waiting:
            tasks, waiting = [partial(descend, start) for start in waiting[:wave]], waiting[wave:]
            evaluate.all_in_lockstep(tasks, rng)
    ends = sorted(end.score for end in dict.fromkeys(minima.ends))
    with suppress(Stop):
        settle(evaluate, evaluate.board.best or scouts[0], rng, _POLISH)
    best = evaluate.board.best or scouts[0]
    return [best, *(end for end in ends if end is not best)]


def find_modes(study: Study, runs: int) -> Modes:
    study.say("searching for the best fits")
    evaluate, space = _penalised(study), study.problem.space
    with evaluate.meter.at_most(runs):
        ends = _descents(study, evaluate, runs)
    doubts = _searched_on(study, evaluate, ends)
    objective, stated, distinct = (
        evaluate.problem.objective,
        not study.unstated.any(),
        list[Score](),
    )
    for end in ends:
        competes = _deviance(objective, end, ends[0], stated) < 20 + 2 * space.size
        if competes and all(np.abs(end.x - other.x).max() > _SAME for other in distinct):
            distinct.append(end)
    most = max(min(_MOST_MODES, study.left // (5 * space.size + 20)), 1)
    good = [end.x for end in ends if _deviance(objective, end, ends[0], stated) < 8 + space.size]
    modes = [_linearised(study, end, evaluate) for end in distinct[:most]]
    return Modes(modes, study.prior.from_box(np.array(good)), doubts)


def lost_modes(study: Study, ends: Floats, draws: Floats) -> list[Diagnostic]:
    """Good fits that the draws leave out; or so many that were met once that more must exist."""
    support = Support(draws := draws[:, : ends.shape[1]], study.rng)
    left_out = support.beyond(ends) > 3
    apart = scipy.spatial.distance.cdist(*[ends / (draws.std(axis=0) + 1e-300)] * 2) + np.diag(
        np.full(len(ends), np.inf)
    )
    alone = int((support.beyond((ends + ends[apart.argmin(axis=1)]) / 2) > 1).sum())
    if not left_out[: -(-len(ends) // 2)].any() and alone < max(3, len(ends) / 2):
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
