"""`posterior`, from the choice of an engine to the checked draws."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.diagnostics import Code
from calibrant_core.errors import JobFailedError, listing
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.outcome import Outcome
from calibrant_core.evaluation.scores import Score
from calibrant_core.inference.sample_sizes import measure_sizes
from calibrant_core.methods.posterior.checks import (
    FEWEST_CHECKED,
    data_are_possible,
    prior_conflicts,
    rounds_agree,
    uninformed,
    uses_the_data,
)
from calibrant_core.methods.posterior.emulator.deterministic import emulate_outputs
from calibrant_core.methods.posterior.emulator.stochastic import emulate_likelihood
from calibrant_core.methods.posterior.ensemble import smooth
from calibrant_core.methods.posterior.laplace import approximate_by_laplace
from calibrant_core.methods.posterior.options import Posterior
from calibrant_core.methods.posterior.rounding import rounding_of
from calibrant_core.methods.posterior.smc import approximate, tempered
from calibrant_core.methods.posterior.study import Sampled, Study
from calibrant_core.methods.posterior.summary import columns_of, inference_of, marginals
from calibrant_core.numerics.mixtures import best_fitted
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator
from calibrant_core.numerics.tempering import NotArrivedError, NothingPossibleError
from calibrant_core.problem import Problem


@dataclass(frozen=True)
class Tuning:
    prior_draws: int = 20_000
    """With which the posterior is compared."""
    sizes_agree: float = 1.25
    """A ratio between the sizes of a run's sample and of the data's that counts as 1."""
    thin: float = 0.2
    """A point lies between modes if its density is below that of all but this share of the
    draws."""
    parameters_at_full_draws: int = 10
    """With more, there are fewer of those draws."""
    fewest_prior_draws: int = 4000


TUNING = Tuning()


_ENGINES = {
    "emulator": (emulate_outputs, emulate_likelihood),
    "smc": (tempered, approximate),
    "ensemble": (smooth, smooth),
    "laplace": (approximate_by_laplace, approximate_by_laplace),
}
"""For a deterministic model, and for a stochastic one."""
_OF_A_PLANE = ("ensemble", "laplace")
"""These estimate a noise's own parameters, and do not draw them."""


def _assumptions(study: Study, engine: str) -> list[str]:
    if study.problem.stochastic:
        errors = "The data came about as one run of the model does"
        errors += ", with each target's `noise` or `sd` on top" if study.errors else ""
    elif not study.unstated.any():
        errors = "The errors are as each target's `noise` or `sd` says"
    elif engine in _OF_A_PLANE:
        errors = "The errors are independent and normal, and of one size in each series"
    else:
        errors = (
            "The errors may be correlated or uneven, in the ways that the residuals cannot rule out"
        )
    assumptions = ["The model and the priors are right.", f"{errors}."]
    if engine in _OF_A_PLANE:
        assumptions.append("The posterior has one mode, and the likelihood is about normal.")
    if len(rounded := np.flatnonzero(study.rounding).tolist()):
        first = (
            f"{study.objective.label(rounded[0])} is within {study.rounding[rounded[0]] / 2:.2g}"
        )
        assumptions.append(
            f"A value that the model leaves to no chance is exact but for rounding: {first}."
        )
    return assumptions


def _central(study: Study, sampled: Sampled) -> Score:
    """The medians; or the draw in the thickest part, if they fall between modes.

    Parameters that an equation ties together take their means, which meet it as medians do not.
    """
    prior, evaluate, draws, space = study.prior, study.evaluate, sampled.draws, study.problem.space
    density, point = best_fitted(draws, study.rng).log_density, np.median(draws, axis=0)[None]
    for at in (space.names.index(n) for d in space.derived for n in d.weights if n in space.names):
        point[0, at] = prior.margins[at].places(prior.margins[at].values(draws[:, at]).mean())
    thin = density(point)[0] < np.quantile(density(draws), TUNING.thin)
    if thin or not np.isfinite(prior.log_density(point)[0]):
        point = draws[np.argmax(density(draws)), None]
    x = space.snap(prior.to_box(point))[0]
    runs = sampled.checked[sampled.checked.worked]
    if not study.problem.stochastic:
        with suppress(Stop):
            if (score := evaluate.one(x)).ok:
                return score
    if not len(runs):
        assert evaluate.board.best
        return evaluate.board.best
    mean = runs.values.mean(axis=0)
    return Score(x, study.problem.space.decode(x[None])[0], study.objective.loss(mean), mean)


def _check_sample_sizes(study: Study) -> list[str]:
    """The moments of a run of another size than the data's vary by more or less than those."""
    if not (study.problem.stochastic and any(series.micro for series in study.objective.series)):
        return []
    ratios = measure_sizes(
        JacobianEstimator(study.evaluate, study.evaluate.seeds), study.problem.start
    ).ratios
    worst = float(np.exp(np.abs(np.log(ratios[study.objective.fitted])).max()))
    return [
        f"The model's sample and the data's differ in size by a factor of {worst:.3g}, so a run's "
        "moments do not vary as the data's do. Make the model return as many rows as were observed."
    ] * (worst > TUNING.sizes_agree)


def posterior(problem: Problem, evaluate: Evaluate, rng: Generator, options: Posterior) -> Outcome:
    options.check(problem)  # the trial has settled whether the model is stochastic
    engine, why = options.chosen(problem)
    study = Study(
        evaluate, rng, options.typical_runs(problem), options.draws, engine not in _OF_A_PLANE
    )
    with evaluate.meter.holding_back(0):  # what follows depends on the budget, which may be raised
        sizes = list(map(Code.ROUGH_INTERVALS.says, _check_sample_sizes(study)))
        study.rounding = rounding_of(study)
    try:
        sampled = _ENGINES[engine][problem.stochastic](study)
    except NothingPossibleError:
        raise JobFailedError(
            "The data are impossible at every draw of the priors. Widen the priors, or the `noise`."
        ) from None
    except NotArrivedError:
        raise JobFailedError(
            "The posterior is too narrow beside the priors to be drawn. Narrow the priors, or give "
            "the targets a wider `noise`."
        ) from None
    prior = study.prior.sample(
        max(
            TUNING.prior_draws // max(study.prior.size // TUNING.parameters_at_full_draws, 1),
            TUNING.fewest_prior_draws,
        ),
        rng,
    )
    sampled.reasons += sizes + rounds_agree(study, sampled) + prior_conflicts(study, sampled, prior)
    if problem.stochastic:
        sampled.reasons += data_are_possible(study, sampled) or uses_the_data(study, sampled)
    if (checked := int(sampled.checked.worked.sum())) < FEWEST_CHECKED:
        sampled.reasons.append(
            Code.BUDGET_CUT_CHECKS.says(
                f"Only {checked} runs were made and worked at the posterior, which is too few to "
                "check it. Resume the job with a larger budget."
            )
        )
    failures = ["A run that fails could not have given the data."] * (
        checked < len(sampled.checked)
    )
    columns = columns_of(study, sampled.draws)
    inference, notes = inference_of(study, sampled, columns, _assumptions(study, engine) + failures)
    if idle := uninformed(study, sampled, prior):
        notes.append(
            Code.UNINFORMED.says(
                f"The data say next to nothing of {listing(idle)}: the posterior is the prior. Add "
                "a target that depends on it, or report it as an assumption."
            )
        )
    details = {
        "engine": engine,
        "chosen": engine,
        "why": why,
        "draws": len(sampled.draws),
        "rounds": sampled.rounds,
    }
    details |= {
        "checks": sampled.checks | {"runs": checked},
        "marginals": marginals(study, columns, columns_of(study, prior)),
    }
    return Outcome(
        _central(study, sampled),
        study.stop or "completed",
        settled=True,
        repetitions=sampled.checked.values[sampled.checked.worked] if problem.stochastic else None,
        inference=inference | {"uninformed": idle},
        details=details,
        diagnostics=sampled.reasons + notes,
        artifacts={
            "draws": [
                list(columns),
                *map(list, zip(*(each.tolist() for each in columns.values()), strict=True)),
            ]
        },
    )
