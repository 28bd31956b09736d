"""Each numerical routine against SciPy, a refit, a difference or a closed form."""

import numpy as np
import pytest
from numpy.random import default_rng
from scipy import optimize, special, stats

from benchmarks.direct import InProcess
from calibrant_core.emulate import anova_process
from calibrant_core.emulate.outputs import OutputEmulator
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.scores import Leaderboard
from calibrant_core.numerics import mixtures, regression, tempering
from calibrant_core.numerics.damped_step import damped_step, damping_for
from calibrant_core.numerics.finite_differences import difference_jacobian
from calibrant_core.numerics.noisy_jacobian import JacobianEstimator, noise_filter
from calibrant_core.numerics.trust_region_step import lowest_point
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.optimise.criterion import Criterion, descend
from calibrant_core.spec.job import Budget
from tests.support.in_process import problem

SEEDS = range(5)
BOX = {"v": {"size": 4, "min": 0, "max": 1}}
ALL = np.ones(4, bool)
T = np.arange(8.0)


def space(**job):
    return problem(parameters=BOX, targets=[{"values": {"y": 0}}], **job).space


def linear_system(seed):
    rng = default_rng(seed)
    return rng.uniform(0.1, 0.3, 4), rng.normal(size=9), rng.normal(size=(9, 4))


def squares(residuals, jacobian, step, damping=0):
    return np.sum((residuals + jacobian @ step) ** 2) + np.sum((damping * step) ** 2)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("most", [4, 1.3])
def test_a_damped_step_is_the_constrained_minimum(seed, most):
    x, residuals, jacobian = linear_system(seed)
    within = space(constraints=[" + ".join(f"`v[{at}]`" for at in range(4)) + f" <= {most}"])
    found = damped_step(within, x, 3 * residuals, jacobian, np.full(4, 0.3), ALL)
    exact = optimize.minimize(
        lambda to: squares(3 * residuals, jacobian, to - x, 0.3),
        x,
        method="SLSQP",
        bounds=[(0, 1)] * 4,
        constraints=optimize.LinearConstraint(np.ones(4), ub=most),
        tol=1e-13,
    )
    assert found == pytest.approx(exact.x, abs=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_damping_holds_a_step_to_its_radius_and_the_region_finds_that_step(seed):
    x, residuals, jacobian = linear_system(seed)
    damping = damping_for(residuals, jacobian, 0.05)
    step = np.linalg.solve(jacobian.T @ jacobian + damping**2 * np.eye(4), -jacobian.T @ residuals)
    assert 0.05 / 1.1**2 <= np.linalg.norm(step) <= 0.05 * 1.001  # dampings are a tenth apart
    found = lowest_point(
        space(), lambda at: (residuals + jacobian @ (at - x), jacobian), x, np.eye(4), 0.05, ALL
    )
    assert found == pytest.approx(x + step, abs=1e-8)


def decay(noise):
    def model(p, seed):
        return {"y": p["a"] * np.exp(-p["k"] * T) + noise * default_rng(seed).normal(size=8)}

    parameters = {"a": {"min": 0, "max": 10}, "k": {"min": 0, "max": 1}}
    y = 5 * np.exp(-0.3 * T) + 0.1 * np.cos(3 * T)
    posed = problem(
        parameters=parameters, targets=[{"values": {"y": y.tolist()}}], stochastic=bool(noise)
    )
    return Evaluate(posed, BudgetMeter(InProcess(posed, model), Budget()), Leaderboard()), y


X = np.array([0.4, 0.25])
SLOPES = np.array([10 * np.exp(-0.25 * T), -4 * T * np.exp(-0.25 * T)])


@pytest.mark.parametrize(("central", "error"), [(False, 1e-3), (True, 1e-6)])
def test_differences_give_the_derivatives(central, error):
    evaluate, _ = decay(0)
    found = difference_jacobian(evaluate, evaluate.one(X), np.full(2, 1e-4), ALL[:2], central)
    assert pytest.approx(SLOPES, rel=error) == found.T


@pytest.mark.parametrize(("noise", "error"), [(0, 1e-6), (0.1, 0.01)])
def test_a_jacobian_on_common_seeds_gives_the_derivatives(noise, error):
    estimator = JacobianEstimator(decay(noise)[0], [1, 2, 3, 4] if noise else [1])
    found = estimator.estimate_settled(X, Whitening(np.arange(8), np.full(8, 10.0)))
    assert found == pytest.approx(SLOPES, rel=error, abs=error)


def test_gauss_newton_ends_where_scipy_does():
    evaluate, y = decay(0)
    criterion = Criterion(JacobianEstimator(evaluate, [1]), Whitening(np.arange(8), np.ones(8)))
    exact = optimize.least_squares(lambda x: 10 * x[0] * np.exp(-x[1] * T) - y, X, xtol=1e-14)
    assert descend(criterion, np.array([0.9, 0.9])).x == pytest.approx(exact.x, abs=1e-6)


def test_the_noise_filter_takes_out_each_directions_share():
    matrix, share = noise_filter(np.diag([1.0, 9]), np.diag([10.0, 10]))
    assert (matrix, share) == (pytest.approx(np.diag([0.9, 0])), pytest.approx(0.9))


def test_a_whitening_and_its_transpose_agree():
    rng = default_rng(0)
    whitening = Whitening(np.array([0, 2]), rng.normal(size=(2, 2)), np.array([3]), np.array([7.0]))
    rows, gaps = rng.normal(size=(2, 3)), rng.normal(size=4)
    assert whitening.on_raw_residuals(rows, 4) @ gaps == pytest.approx(rows @ whitening(gaps))


@pytest.mark.parametrize("seed", SEEDS)
def test_held_out_residuals_are_those_of_refits(seed):
    rng = default_rng(seed)
    inputs, weights = rng.normal(size=(25, 3)), rng.uniform(0.5, 2, 25)
    outputs = rng.normal(size=(25, 2)) + inputs[:, :2]
    found = regression.Regression(regression.Design(inputs, regression.flat, weights), outputs)
    design, root = np.column_stack([np.ones(25), inputs]), weights[:, None] ** 0.5
    for row in range(25):
        rest = np.arange(25) != row
        slopes = np.linalg.lstsq((design * root)[rest], (outputs * root)[rest])[0]
        assert found.held_out[row] == pytest.approx(outputs[row] - design[row] @ slopes)


def test_the_kernels_features_give_the_kernel_at_its_centres():
    centres = default_rng(0).normal(size=(12, 2))
    features = regression.kernel(centres, 0.8)(centres)[:, 3:]
    distances = ((centres[:, None] - centres) ** 2).sum(axis=2)
    assert features @ features.T == pytest.approx(np.exp(-distances / (2 * 0.8**2)), abs=1e-8)


def test_an_emulator_is_exact_for_a_quadratic_or_its_exponential_and_bears_a_constant():
    def model(x):
        bowl = x[:, 0] * x[:, 1] - x[:, 0] ** 2 / 4 + x[:, 1]
        return np.column_stack([bowl, np.exp(bowl), np.full(len(x), 7.0)])

    known, new = default_rng(0).normal(size=(2, 60, 2))
    found = OutputEmulator(known, model(known), default_rng(1))(new / 2)
    assert found == pytest.approx(model(new / 2), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_logistic_regression_finds_its_chances(seed):
    rng = default_rng(seed)
    inputs = rng.normal(size=(4000, 2))
    chances = special.expit(1 + inputs @ [2, -1])
    found = np.exp(regression.log_chance(inputs, rng.random(4000) < chances, rng)(inputs))
    # With three terms, the squared errors add up to about three times one observation's variance.
    assert np.sum((found - chances) ** 2 / (chances * (1 - chances))) < stats.chi2.isf(1e-4, 6)


def test_a_mixtures_density_draws_and_fit():
    means, covariances = (
        np.array([[0.0, 0], [7, 3]]),
        np.array([[[1, 0.6], [0.6, 1]], np.eye(2) / 2]),
    )
    exact = mixtures.Mixture(np.array([0.3, 0.7]), means, covariances)
    points = exact.draw(6000, rng := default_rng(0))
    parts = [
        w * stats.multivariate_normal(m, c).pdf(points)
        for w, m, c in zip(exact.weights, means, covariances, strict=True)
    ]
    assert exact.log_density(points) == pytest.approx(np.log(sum(parts)))
    assert mixtures.log_sum_exp(np.log(parts)) == pytest.approx(special.logsumexp(np.log(parts), 0))
    found = mixtures.best_fitted(points, rng)
    order = np.argsort(found.weights)
    # It is fitted to 1,500 of the points, of which the lesser part has 450.
    assert found.weights[order] == pytest.approx([0.3, 0.7], abs=4 * (0.21 / 1500) ** 0.5)
    assert found.means[order] == pytest.approx(means, abs=4 / 450**0.5)
    assert found.covariances[order] == pytest.approx(covariances, abs=4 * (2 / 450) ** 0.5)


def normal_tempering(sd):
    rng = default_rng(0)
    return tempering.Tempering(
        rng.normal(size=(2000, 3)),
        lambda x: -(x**2).sum(axis=1) / 2,
        lambda x: -((x - 1) ** 2).sum(axis=1) / (2 * sd**2),
        rng,
    )


def test_tempering_reaches_a_normal_posterior():
    draws, variance = normal_tempering(0.1).run().draws(2000), 1 / 101
    assert draws.mean(axis=0) == pytest.approx(100 / 101, abs=4 * (variance / 1000) ** 0.5)
    assert draws.var(axis=0) == pytest.approx(variance, rel=4 * (2 / 1000) ** 0.5)


def test_tempering_that_does_not_arrive_gives_no_draws(monkeypatch):
    monkeypatch.setattr(tempering, "TUNING", tempering.Tuning(most_steps=2))
    with pytest.raises(tempering.NotArrivedError):
        normal_tempering(1e-4).run()


def test_resampling_keeps_each_weight_to_within_one():
    weights = default_rng(0).dirichlet(np.ones(20))
    chosen = tempering.resampled(np.log(weights), 500, default_rng(1))
    assert np.abs(np.bincount(chosen, minlength=20) - 500 * weights).max() < 1
    assert tempering.effective_size(np.log(weights)) == pytest.approx(1 / (weights @ weights))


def test_the_process_has_the_gradient_of_its_likelihood_and_the_residuals_of_refits(monkeypatch):
    rng, minimize, errors = default_rng(0), optimize.minimize, []

    def checked(objective, start, **options):
        differences = optimize.approx_fprime(start, lambda at: objective(at)[0], 1e-6)
        errors.append(np.abs(objective(start)[1] - differences).max() / np.abs(differences).max())
        return minimize(objective, start, **options)

    monkeypatch.setattr(optimize, "minimize", checked)
    xs, counts = rng.random((30, 2)), rng.integers(1, 4, 30) * 1.0
    ys = stats.zscore(np.sin(4 * xs[:, :1]) * xs[:, 1:] + rng.normal(0, 0.1, (30, 2)))
    features = [anova_process.Features(rng.random(500), np.asarray) for _ in range(2)]
    process = anova_process.AnovaProcess(features, xs, ys, counts, lambda: None)
    assert 0 < max(errors) < 1e-4
    kernel = process.signal + np.diag(process.noise)
    for row in range(30):
        rest = np.arange(30) != row
        refitted = kernel[row, rest] @ np.linalg.solve(kernel[np.ix_(rest, rest)], ys[rest])
        assert process.held_out[row] == pytest.approx(ys[row] - refitted, abs=1e-6)
    assert process(xs) == pytest.approx(process.signal @ np.linalg.solve(kernel, ys), abs=1e-6)
