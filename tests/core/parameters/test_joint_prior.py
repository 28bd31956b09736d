"""A prior's draws, density and normal scores agree, and every engine returns it."""

import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats

from benchmarks.direct import draws_of
from tests.support.in_process import problem, solve

NORMAL = {"normal": {"mean": 1, "sd": 2}}
UNIT = {"min": 0, "max": 1}
FORMS = {
    "log": (
        {"parameters": {"v": {"size": 2, "min": 1, "max": 100, "scale": "log"}}},
        stats.loguniform(1, 100),
    ),
    "open": ({"parameters": {"v": {"size": 2, "prior": NORMAL}}}, stats.norm(1, 2)),
    "cut": (
        {"parameters": {"v": {"size": 2, "min": 0, "prior": NORMAL}}},
        stats.truncnorm(-0.5, np.inf, 1, 2),
    ),
    "shares": (
        {"parameters": {"v": {"size": 3, "sum": 1, "prior": {"dirichlet": {"alpha": [2, 2, 4]}}}}},
        stats.beta(2, 6),
    ),
    "many shares": ({"parameters": {"v": {"size": 15, "sum": 1}}}, stats.beta(1, 14)),
    "increasing": (
        {"parameters": {"v": UNIT | {"size": 3, "order": "increasing"}}},
        stats.beta(1, 3),
    ),
    "many decreasing": (
        {"parameters": {"v": UNIT | {"size": 14, "order": "decreasing"}}},
        stats.beta(14, 1),
    ),
    "constrained": (
        {"parameters": {"v": UNIT | {"size": 2}}, "constraints": ["`v[0]` + `v[1]` <= 1"]},
        stats.beta(1, 2),
    ),
    "whole": (
        {"parameters": {"v": {"size": 2, "min": 1, "max": 6, "type": "int"}}},
        stats.randint(1, 7),
    ),
}
"""Each with the distribution of its first element."""
TARGETS = [{"values": {"y": 0}, "sd": 1e4}]


def assert_follows(values, exact, worth):
    """Within four standard errors, of a sample that is worth so many independent draws."""
    assert values.mean() == pytest.approx(exact.mean(), abs=4 * exact.std() / worth**0.5)
    error = ((exact.stats("k") + 2) / (4 * worth)) ** 0.5
    assert values.std() == pytest.approx(exact.std(), rel=4 * error)


@pytest.mark.parametrize("form", FORMS)
def test_its_draws_density_and_scores_agree(form):
    job, exact = FORMS[form]
    prior, rng = problem(**job, targets=TARGETS).space.prior, default_rng(0)
    first = prior.margins[0].values
    points = prior.sample(4000, rng)
    assert_follows(first(points[:, 0]), exact, 4000)

    mapped = prior.from_normal(rng.normal(size=(4000, prior.size)))
    mapped = mapped[np.isfinite(prior.log_density(mapped))]
    assert_follows(first(mapped[:, 0]), exact, len(mapped))
    assert prior.from_normal(prior.to_normal(mapped)) == pytest.approx(mapped, abs=1e-6)

    # Metropolis moves by the density leave a sample of it as it is.
    for _ in range(60):
        moved = points + rng.normal(size=points.shape) * points.std(axis=0) / prior.size
        gains = prior.log_density(moved) - prior.log_density(points)
        points = np.where((np.log(rng.random(len(points))) < gains)[:, None], moved, points)
    assert_follows(first(points[:, 0]), exact, 4000)


def test_a_region_too_thin_to_hit_still_follows_the_prior():
    parameters = {"a": UNIT | {"prior": {"beta": {"a": 2, "b": 8}}}, "b": UNIT}
    space = problem(
        parameters=parameters, constraints=["abs(a - b) <= 0.00001"], targets=TARGETS
    ).space
    assert_follows(space.sample(1000, default_rng(0))[:, 0], stats.beta(2, 8), 1000)


@pytest.mark.parametrize(
    ("form", "engine"),
    [
        (f, e)
        for f in FORMS
        for e in ("emulator", "ensemble", "laplace", "smc")
        if e in ("ensemble", "laplace") or "many" not in f
    ],
)
def test_with_no_information_every_engine_returns_the_prior(form, engine):
    job, exact = FORMS[form]
    result, _ = solve(
        lambda p, seed: {"y": p["v"][0]},
        **job,
        targets=TARGETS,
        method={"name": "posterior", "engine": engine, "draws": 1000},
        budget={"runs": 8000 if engine == "smc" else 300},
    )
    assert_follows(draws_of(result)[:, 0], exact, 300)
