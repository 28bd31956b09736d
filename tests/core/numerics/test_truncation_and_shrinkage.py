"""Against SciPy's distributions, rejection sampling and dense matrices."""

import numpy as np
import pytest
from scipy import stats

from calibrant_core.numerics.shrinkage import Covariance
from calibrant_core.numerics.truncation import box_precisions, gibbs, projected

FALSE_ALARMS = 0.001


@pytest.mark.parametrize("sd", [0.02, 0.15, 0.3, 2])
def test_the_box_adds_what_makes_the_variance_that_of_the_cut_off_normal(sd):
    (added,) = box_precisions(np.array([[sd**-2]]), np.array([True]))
    exact = stats.truncnorm.var(-0.5 / sd, 0.5 / sd, scale=sd)
    assert 1 / (sd**-2 + added) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("mean", "sd"), [(0.5, 0.1), (-3, 0.1), (40, 0.5), (0.2, 1e4)])
def test_gibbs_sampling_is_exact_far_into_a_tail(mean, sd):
    rng, precision = np.random.default_rng(0), np.array([[sd**-2]])
    xs = gibbs(
        np.full((2000, 1), 0.5),
        precision,
        precision[0] * mean,
        np.empty((0, 2)),
        np.array([[-0.3]]),
        rng,
    )
    exact = stats.truncnorm(-mean / sd, (1 - mean) / sd, mean, sd)
    assert stats.kstest(xs[:, 0], exact.cdf).pvalue > FALSE_ALARMS


def test_gibbs_sampling_agrees_with_rejection_in_a_slanting_valley_behind_a_wall():
    rng, mean = np.random.default_rng(0), np.array([0.9, 0.4, -0.1])
    root = np.array([[0.5, -0.45, 0.1], [0, 0.05, 0.2], [0, 0, 0.3]])
    every = mean + rng.normal(size=(50_000, 3)) @ root
    exact = every[((every > 0) & (every < 1)).all(axis=1) & (every[:, 0] > every[:, 1] + 0.1)]
    precision, xs = np.linalg.inv(root.T @ root), np.tile([0.8, 0.5, 0.5], (2000, 1))
    for _ in range(20):
        xs = gibbs(xs, precision, precision @ mean, np.array([[1, -1, 0, -0.1]]), root, rng)
    for weights in [*np.eye(3), np.ones(3)]:
        assert stats.ks_2samp(xs @ weights, exact @ weights).pvalue > FALSE_ALARMS


def test_a_point_beyond_a_bound_returns_along_its_valley():
    valley = np.array([[1, -0.999], [-0.999, 1]])
    (moved,) = projected(np.array([[1.2, 0.3]]), 0, 1, valley)
    assert moved == pytest.approx([1, 0.5], abs=1e-3)


@pytest.mark.parametrize("rows", [5, 50])
def test_a_shrunk_covariance_weighs_as_its_dense_inverse_does(rows):
    rng = np.random.default_rng(rows)
    deviations, other = rng.normal(size=(rows, 12)) @ rng.normal(size=(12, 12)), rng.normal(size=12)
    sample = deviations.T @ deviations / rows
    dense = 0.8 * sample + 0.2 * np.diag(np.diag(sample)) + 3 * np.eye(12)
    covariance = Covariance.sampled(deviations).shrunk(0.2).plus(np.full(12, 3))
    assert covariance.weigh(other) == pytest.approx(np.linalg.solve(dense, other))
    assert (covariance.whiten(other) ** 2).sum() == pytest.approx(
        other @ np.linalg.solve(dense, other)
    )
