"""The engine `laplace`, for tens of parameters.

1. It searches for the posterior's mode as `auto` does. A stochastic model's residuals are weighted
   by the inverse of their covariance S, as the runs so far show it.
2. There the model is a plane with the Jacobian J. An estimate moves by R = (J'S⁻¹J)⁻¹ J'S⁻¹ times
   any change in the data, so the parameters' likelihood is normal, with the covariance R S R'. That
   second S comes from other runs than the first, so a poor weighting costs width and not coverage.
3. `inference.laplace` draws that against the exact prior. Runs at the draws correct it for the
   model's bend, and a second round of them checks the result.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.emulate.failures import chance_of_working
from calibrant_core.errors import JobFailedError, listing
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.run_table import RunTable
from calibrant_core.evaluation.scores import Score
from calibrant_core.inference.bands.observation_error import stated_errors
from calibrant_core.inference.even_box import EvenBox
from calibrant_core.inference.laplace import Laplace, many_fit_poorly
from calibrant_core.methods.posterior.checks import runs_are_of_one_kind
from calibrant_core.methods.posterior.emulator.modes import find_modes
from calibrant_core.methods.posterior.likelihoods import check_the_errors
from calibrant_core.methods.posterior.residuals import Residuals, Weighted, errors_for_a_plane
from calibrant_core.methods.posterior.study import EARLIER_DRAWS, Sampled, Study
from calibrant_core.numerics.finite_differences import difference_jacobian
from calibrant_core.numerics.shrinkage import Covariance
from calibrant_core.numerics.truncation import UNIFORM_PRECISION
from calibrant_core.optimise.stochastic.iterate import Iterate
from calibrant_core.optimise.stochastic.local_search import ResponseSurfaceSearch
from calibrant_core.optimise.stochastic.search import NoisySearch
from calibrant_core.parameters.step_sizes import magnitudes
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    checking_share: float = 0.05
    """Of the runs, for each of the two rounds at draws."""
    repeating_share: float = 0.03
    """For repeats at the mode, which give its level."""
    fewest_runs: int = 24
    most_runs: int = 400
    """In any of those rounds."""
    growth: float = 0.4
    """Once the search has arrived, a round has this share of its runs so far."""
    most_numbers: int = 3_000_000
    """Runs times values, from which the weights are estimated."""
    shrinkages: tuple[float, ...] = (1, 0.5, 0.2, 0.06, 0.01)
    """Those that are tried for the weights."""
    box_sd: float = 0.29
    """Of a uniform distribution. Weights are judged with a prior of this sd."""
    search_share: float = 0.5
    """Of the runs of a deterministic model, for finding its mode."""
    recentrings: int = 4
    """Its Jacobian is then taken again up to so many times, towards the middle of the posterior."""
    backtracks: int = 3
    settled: float = 0.2
    """A move of so many of the posterior's sd ends that."""
    step: float = 1e-3
    """Of a difference, as a share of a parameter's size."""
    unseen: float = 2.0
    """The likelihood's sd in a direction that the data do not see, in widths of the box."""
    by_chance: float = 2.0
    """In its sd: by so much χ² may exceed its mean, before the data are given an error of their
    own."""
    scale_steps: int = 6
    """For the size of that error."""
    bent: float = 1.0
    """A bend that moves a parameter by this share of its sd is more than one step can mend."""
    tied: float = 0.8
    """The correlation from which two parameters may lie along a curved ridge. At a fit's 0.55, most
    posteriors of 60 parameters were doubted, though their intervals held."""
    least_response: float = 0.5
    """The share of a parameter's effect on the plane that runs at draws must show. With less, its
    interval should be twice as wide."""
    far_from_the_mode: PerParameter = PerParameter(2, 15)
    """A χ² of the estimates that neither a run's noise nor a draw would reach."""
    other_mode: float = 5
    """A good fit that the plane puts so many times as far off is another mode, and no bend."""
    parameters_a_bend: int = 5
    """One parameter in so many may be bent that far."""
    excess: float = 4.0
    """And so is a scatter about the bend with this many times the errors' variance."""


TUNING = Tuning()


_OTHER_MODE = Code.RIVAL_MINIMUM.says(
    "The searches found a good fit far from the draws, which the engine `laplace` leaves out. "
    "Narrow the priors to one of them, or use `engine: emulator`."
)


class _Plane(NamedTuple):
    x: Floats
    about: Residuals
    jacobian_t: Floats
    """Of the raw values, in the box."""
    weights: Covariance
    """Of the residuals of a run, for their weighting."""
    repeats: Floats
    """Other runs' deviations from their mean, in raw values."""
    averaged: float
    """The runs behind the mean."""


def _solved(jacobian_t: Floats, covariance: Covariance, prior_sd: float) -> tuple[Floats, Floats]:
    """R, and the inverse of the information, with a ridge that such a prior would give."""
    weighed = covariance.weigh(jacobian_t)
    information = weighed @ jacobian_t.T
    ridge = prior_sd**-2 + 1e-12 * np.diag(information)
    inverse = np.asarray(np.linalg.inv(information + np.diag(ridge)), float)
    return inverse @ weighed, inverse


class _Linear:
    """The likelihood that a plane gives, in the even box."""

    def __init__(self, plane: _Plane, box: EvenBox):
        self.plane, about = plane, plane.about
        self._jacobian_t = about.changes(plane.jacobian_t) * box.stretches(plane.x)[:, None]
        deviations, (place,) = about.changes(plane.repeats), box.places(plane.x[None])
        # Where no error's size is estimated, the model's own noise gives the shape of a misfit.
        shape = (
            np.asarray(about.sized, float)
            if about.sized.any()
            else plane.weights.variances + about.variances
        )
        self.scale = self._scale(shape, float(about.sized.any()))
        own = np.where(about.sized, 0, about.variances) + self.scale * shape
        self._variances = own + (deviations**2).sum(axis=0) / max(len(deviations), 1)
        self._response, inverse = _solved(self._jacobian_t, plane.weights.plus(own), TUNING.unseen)
        shifts = deviations @ self._response.T
        self.noise = shifts.T @ shifts / max(len(shifts), 1)
        covariance = self.noise * (1 + 1 / plane.averaged) + self._response * own @ self._response.T
        if len(shifts):  # from few runs it is by chance too small in some direction
            few = min(len(inverse) / len(shifts), 1) ** 2
            covariance += few * (inverse - covariance)
        centre = place - self._response @ about.at_the_mean
        self.laplace = Laplace(
            box.prior, place, centre, covariance + inverse @ inverse / TUNING.unseen**2
        )

    def _scale(self, shape: Floats, scale: float) -> float:
        """Of the further errors under which the fit would leave as much as chance does."""
        about, estimated = self.plane.about, bool(scale)
        known, count = np.where(about.sized, 0, about.variances), int((shape > 0).sum())
        count = len(shape) if estimated else count
        for _ in range(TUNING.scale_steps if estimated or len(self.plane.repeats) else 0):
            covariance = self.plane.weights.plus(known + scale * shape)
            response, _ = _solved(self._jacobian_t, covariance, TUNING.unseen)
            left = about.at_the_mean - response @ about.at_the_mean @ self._jacobian_t
            dof = max(count - float((response * self._jacobian_t).sum()), 1)
            allowed = dof + TUNING.by_chance * math.sqrt(2 * dof) * (not estimated)
            pulls = covariance.weigh(left)
            squares, slope = float(pulls @ left), float(pulls**2 @ shape) + 1e-300
            # Newton's step on 1 / χ², which is linear if these errors are all there is.
            scale = max(scale + squares * (squares / allowed - 1) / slope, 1e-12 * estimated)
        return scale

    def _changes(self, values: Floats) -> Floats:
        about = self.plane.about
        if len(self.plane.repeats):
            return about.changes(values - about.mean)
        return np.nan_to_num(
            about.of(about.study.objective.compared_rows(values)) - about.at_the_mean
        )

    def standardised(self, values: Floats) -> Floats:
        """Runs' departures from the mean."""
        variances = np.where(self._variances > 0, self._variances, np.inf)
        return np.asarray(self._changes(values) / np.sqrt(variances))

    def shifts(self, places: Floats, values: Floats) -> Floats:
        missed = self._changes(values) - (places - self.laplace.x) @ self._jacobian_t
        return np.asarray(missed @ self._response.T)


def _share(study: Study, share: float) -> int:
    return int(np.clip(share * study.runs, TUNING.fewest_runs, TUNING.most_runs))


def _weights(study: Study, iterate: Iterate, repeats: Floats) -> tuple[Residuals, Covariance]:
    """The covariance of the runs about the surface, shrunk so that the `repeats` vary the estimates
    least."""
    objective, cells = study.objective, len(study.objective.observed)
    about = Residuals(study, errors_for_a_plane(study), iterate.simulated[:cells])
    scatter = iterate.scatter(max(TUNING.most_numbers // cells, TUNING.fewest_runs))[:, :cells]
    counts = (iterate.values[:, :cells] % 1 == 0).all(axis=0) & study.unstated
    units = objective.changes(about.mean, counts[None].astype(float))[0, objective.fitted]
    # A count that the runs never moved could still have been another, as by rounding.
    sampled = Covariance.sampled(about.changes(scatter)).plus(units**2 / UNIFORM_PRECISION)
    jacobian_t = about.changes(iterate.raw_jacobian_t()[:, :cells])
    deviations = about.changes(repeats[-TUNING.most_runs :, :cells])

    def spread(covariance: Covariance) -> float:
        response, inverse = _solved(jacobian_t, covariance.plus(about.variances), TUNING.box_sd)
        variances = ((deviations @ response.T) ** 2).mean(axis=0) + response**2 @ about.variances
        return float(np.log(variances + (inverse**2).sum(axis=1) / TUNING.box_sd**2).sum())

    return about, min(map(sampled.shrunk, TUNING.shrinkages), key=spread)


def _regressed_plane(study: Study, runs: int) -> tuple[_Plane, list[Diagnostic]]:
    evaluate, cells = study.penalised(), len(study.objective.observed)
    observed, repeats = (
        evaluate.problem.objective.raw_observed,
        _share(study, TUNING.repeating_share),
    )
    rough = Weighted(Residuals(study, errors_for_a_plane(study), observed[:cells]), observed)
    searches = NoisySearch(evaluate.problem, evaluate, study.rng, evaluate.batch, rough)

    def reweight(search: ResponseSurfaceSearch) -> None:
        if search.iterate:
            about, covariance = _weights(study, search.iterate, search.repeat_deviations())
            search.reweight(Weighted(about, observed, covariance.plus(about.variances)))

    search, weighted_at = None, 0
    study.say("searching for the best fit")
    with study.keeping_time(), evaluate.meter.at_most(runs - repeats), suppress(Stop):
        searches.find_the_basin()
        search = searches.chosen()
        while True:
            if search.runs >= 2 * weighted_at:
                weighted_at = search.runs
                reweight(search)
            study.say()
            searches.advance(search, int(TUNING.growth * search.runs))
    search = search or searches.lowest
    reweight(search)
    if not (iterate := search.iterate):
        raise JobFailedError(
            "Too few runs worked to fit the model. Narrow the priors to where it runs."
        )
    outcome = searches.outcome("completed")
    assert outcome.linearisation
    about, weights = _weights(study, iterate, search.repeat_deviations())
    deviations, averaged = (
        outcome.linearisation.deviations[:, :cells],
        1 / iterate.surface.variance(iterate.at),
    )
    at_the_mode = study.simulate(np.tile(study.prior.from_box(iterate.x[None]), (repeats, 1)))
    if len(values := at_the_mode.values[at_the_mode.has_values]) > 1:
        # Without all its products, the surface's level may be biased.
        of_the_surface, mean = averaged * iterate.surface.basis.is_complete, values.mean(axis=0)
        averaged = of_the_surface + len(values)
        about = replace(about, mean=mean + (about.mean - mean) * of_the_surface / averaged)
        deviations = np.vstack([deviations, values - mean])
    doubts = list(outcome.doubts)
    if not (outcome.settled and iterate.is_resolved):
        doubts.append(
            Code.NOISY_JACOBIAN.says(
                "The runs were too few to find the best fit, and to tell the parameters' effects "
                "from the model's noise. So the posterior is rough. Resume the job with at least "
                "twice the runs."
            )
        )
    jacobian_t = outcome.linearisation.jacobian_t[:, :cells]
    return _Plane(
        iterate.x, about, jacobian_t, weights, np.nan_to_num(deviations), averaged
    ), doubts


def _differenced_plane(study: Study, score: Score) -> _Plane:
    def values(_: Evaluate, each: Score) -> Floats:
        assert each.simulated is not None
        return each.simulated

    space, evaluate = study.problem.space, study.evaluate
    steps = TUNING.step * magnitudes(space, score.x)
    jacobian = difference_jacobian(evaluate, score, steps, ~space.categorical, False, values)
    about = Residuals(study, errors_for_a_plane(study), values(evaluate, score))
    none = np.empty((0, len(about.variances)))
    weights = Covariance(np.zeros(len(about.variances)), none)
    return _Plane(
        score.x, about, np.nan_to_num(jacobian.T), weights, np.empty((0, len(about.mean))), math.inf
    )


def _recentred(study: Study, x: Floats, box: EvenBox, runs: int) -> _Plane:
    """Where the data say little, a best fit lies in some corner, and its Jacobian is not
    typical."""
    space, evaluate = study.problem.space, study.evaluate
    plane = _differenced_plane(study, evaluate.one(x))
    with evaluate.meter.at_most(runs), suppress(Stop):
        for _ in range(TUNING.recentrings):
            linear = _Linear(plane, box)
            laplace, move = linear.laplace, linear.laplace.middle - linear.laplace.x
            if np.abs(move / np.sqrt(np.diag(laplace.spread))).max() < TUNING.settled:
                break
            for _ in range(TUNING.backtracks):
                xs = box.xs((laplace.x + move)[None])
                score = evaluate.one(space.repair(xs, plane.x)[0])
                if score.ok and score.simulated is not None:
                    shift = linear.shifts(box.places(score.x[None]), score.simulated[None])[0]
                    if laplace.squares(shift) < space.size:
                        break
                move /= 2
            else:
                break
            plane = _differenced_plane(study, score)
    return plane


def approximate_by_laplace(study: Study) -> Sampled:
    space, rng, meter = study.problem.space, study.rng, study.evaluate.meter
    each, ends = _share(study, TUNING.checking_share), None

    def runs_left(kept: int) -> int:
        """With two for the best point."""
        return study.runs - meter.used - kept - 2

    if study.problem.stochastic:
        plane, doubts = _regressed_plane(study, runs_left(2 * each))
        box = EvenBox(space, plane.x, rng)
    else:
        with meter.holding_back(0, 0.5):
            modes, ends, doubts = find_modes(study, int(TUNING.search_share * study.runs))
        box = EvenBox(space, modes[0].x, rng)
        plane = _recentred(study, modes[0].x, box, runs_left(2 * each + space.size))
    linear, tried = _Linear(plane, box), RunTable.empty(study.objective, space.size)
    laplace, excess, dof = linear.laplace, 0.0, len(plane.repeats) or math.inf
    doubts += _mirrored_fits(study, linear, box, min(each // 2, runs_left(each)))
    for number in (1, 2):
        study.say(f"checking, round {number} of 2")
        earlier = laplace.draws(EARLIER_DRAWS if number > 1 else each, rng)
        checked = study.simulate(box.points(earlier[: max(min(each, runs_left(0)), 0)]))
        tried += replace(checked, points=earlier[: len(checked)])
        usable = tried.has_values if study.problem.stochastic else tried.worked
        if usable.sum() >= TUNING.fewest_runs / 2:
            shifts = np.nan_to_num(linear.shifts(tried.points[usable], tried.values[usable]))
            laplace, excess = linear.laplace.corrected(
                tried.points[usable], shifts, linear.noise, dof
            )
            if not usable.all():
                working = chance_of_working(tried.points, usable, rng)
                laplace = replace(laplace, prior=box.prior.times(working))
    study.say("drawing")
    straight = laplace.straight_draws(study.wanted, rng)
    draws = box.points(laplace.finished(straight))
    sampled = Sampled(draws, checked, box.points(earlier), 2, reasons=doubts)
    sampled.nuisance, errors = plane.about.rescaled(linear.scale), plane.about.errors
    sampled.observation_errors = stated_errors(study.objective, errors, sampled.nuisance)
    _check_the_shape(study, sampled, laplace, straight, excess)
    sampled.reasons += _unlike_the_plane(study, linear, tried[usable])
    sampled.reasons += runs_are_of_one_kind(plane.about.changes(plane.repeats[-TUNING.most_runs :]))
    if ends is not None:
        check_the_errors(study, sampled, errors)
        far = TUNING.far_from_the_mode(space.size) * (1 + excess) * TUNING.other_mode
        places = box.places(study.prior.to_box(ends))
        if not doubts and max(laplace.squares(place - laplace.centre) for place in places) > far:
            sampled.reasons.append(_OTHER_MODE)
    return sampled


def _check_the_shape(
    study: Study, sampled: Sampled, laplace: Laplace, straight: Floats, excess: float
) -> None:
    bends = laplace.bends(straight).std(axis=0) / (straight.std(axis=0) + 1e-300)
    sampled.checks |= {"bend": float(bends.max()), "misfit": excess}
    far, ridge = bends > TUNING.bent, laplace.on_a_curved_ridge(straight, TUNING.tied, excess > 1)
    bent = list(compress(study.problem.space.names, far | ridge))
    if far.sum() > len(far) // TUNING.parameters_a_bend or ridge.any() or excess > TUNING.excess:
        where = f", above all for {listing(bent)}" if bent else ""
        sampled.reasons.append(
            Code.NONLINEAR.says(
                f"The model is far from linear within the posterior{where}, so the draws are only "
                "a rough approximation. Narrow the priors, or fix the parameters that matter least."
            )
        )


def _unlike_the_plane(study: Study, linear: _Linear, runs: RunTable) -> list[Diagnostic]:
    """Where the model moves in steps or has a cap, its slopes at one point say little."""
    if len(runs) < TUNING.fewest_runs:
        return []
    responses = linear.laplace.responses(runs.points, linear.shifts(runs.points, runs.values))
    space = study.problem.space
    if deaf := list(compress(space.names, (responses < TUNING.least_response) & space.real)):
        found = f"the model hardly responds to {listing(deaf)}, though it seemed to at the best fit"
    elif many_fit_poorly(linear.standardised(runs.values), space.size):
        found = "many runs fit the data poorly"
    else:
        return []
    return [
        Code.NONLINEAR.says(
            f"At draws of the posterior, {found}. It may move in steps or have a cap, so the draws "
            "are rough. Narrow the priors, or use `engine: emulator`."
        )
    ]


def _mirrored_fits(study: Study, linear: _Linear, box: EvenBox, most: int) -> list[Diagnostic]:
    """A parameter that enters by its square or its size fits as well with the other sign."""
    laplace, prior = linear.laplace, study.prior
    points = np.tile(box.points(laplace.x[None]), (prior.size, 1)) * (1 - 2 * np.eye(prior.size))
    places = box.places(prior.to_box(points))
    expected = np.array([laplace.squares(place - laplace.x) for place in places])
    chance = TUNING.far_from_the_mode(prior.size)
    chosen = np.flatnonzero(np.isfinite(prior.log_density(points)) & (expected > 2 * chance))
    chosen = chosen[np.argsort(-expected[chosen], kind="stable")][: max(most, 0)]
    runs = study.simulate(points[chosen]) if len(chosen) else RunTable.empty(study.objective, 0)
    chosen, values = chosen[: len(runs)][runs.worked], runs.values[runs.worked]
    shifts = linear.shifts(np.tile(laplace.x, (len(values), 1)), values)
    found = [
        at for at, shift in zip(chosen, shifts, strict=True) if laplace.squares(shift) < chance
    ]
    return [
        Code.RIVAL_MINIMUM.says(
            f"The other sign of {listing(prior.margins[at].name for at in found)} fits as well, "
            "and the draws hold only one. Bound it at 0."
        )
    ] * bool(found)
