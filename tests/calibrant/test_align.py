import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logit

from calibrant import align

Z = np.column_stack([np.ones(5), np.arange(1, 6)])
FITTED = Z @ [1.3, 0.9]


def test_proportional_alignment_scales_each_group():
    assert align.proportional([1, 3], 8) == pytest.approx([2, 6])
    found = align.proportional([1, 3, 5], {"a": 14, "b": 1}, weights=[4, 1, 2], groups=list("aab"))
    assert found == pytest.approx([2, 6, 0.5])


def test_groups_may_be_crossed_columns_of_a_data_frame():
    frame = pd.DataFrame({"sex": list("ffm"), "age": [1, 2, 1], "y": [1, 2, 3]}, index=[9, 8, 7])
    totals = 2 * frame.groupby(["sex", "age"]).y.sum()
    assert align.proportional(frame.y, totals, groups=(frame.sex, frame.age)).tolist() == [2, 4, 6]


def test_linear_alignment_is_prediction_from_the_constrained_coefficients():
    population = np.array([[1.0, 4], [1, 5]])  # with 50 of each, R is (100, 450)
    covariance, before = np.linalg.inv(Z.T @ Z), population @ [1.3, 0.9]
    found = align.linear(
        before, 600, regressors=population, covariance=covariance, weights=[50, 50]
    )
    assert found == pytest.approx(population @ [0.917647, 1.129412], abs=1e-5)
    known = {"known_for": (before, population), "weights": [50, 50]}
    others = align.linear(FITTED, 600, regressors=Z, covariance=covariance, **known)
    assert others == pytest.approx(Z @ [0.917647, 1.129412], abs=1e-5)


def test_with_a_constant_and_the_samples_own_covariance_it_is_a_shift():
    noisy = FITTED + np.array([0.1, -0.3, 0, 0.5, -0.3])
    assert align.linear(noisy, 25, regressors=Z * [1, 1e9]) == pytest.approx(noisy + 1)


def test_it_meets_as_many_totals_as_it_has_coefficients():
    found = align.linear(FITTED, {"a": 3, "b": 12}, regressors=Z, groups=list("aabbb"))
    assert found == pytest.approx([1, 2, 3, 4, 5])
    with pytest.raises(ValueError, match="by any change of the coefficients"):
        align.linear(FITTED, {"a": 3, "b": 7, "c": 9}, regressors=Z, groups=list("aabbc"))


def test_a_logit_shift_of_equal_chances_is_their_share():
    found = align.logit_shift([0.1, 0.1, 0, 1, 0.9], {1: 2.5, 2: 0.2}, groups=[1, 1, 1, 1, 2])
    assert found == pytest.approx([0.75, 0.75, 0, 1, 0.2])


@pytest.mark.parametrize(("count", "expected"), [(1, [0, 0, 0, 1]), (3, [1, 1, 0, 1])])
def test_the_fewest_and_the_most_events_that_can_be(count, expected):
    assert align.logit_shift([1e-30, 0.6, 0, 1], count) == pytest.approx(expected, abs=1e-9)
    assert align.events([1e-30, 0.6, 0, 1], count, rng=0).tolist() == expected


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.floats(1e-6, 0.99))
def test_a_logit_shift_meets_each_count_and_keeps_the_odds_ratios(seed, share):
    rng = np.random.default_rng(seed)
    chances, weights, groups = (
        rng.uniform(0.001, 0.999, 60),
        rng.uniform(1, 9, 60),
        np.arange(60) % 3,
    )
    counts = share * np.bincount(groups, weights) * [1, 0.5, 0.1]
    found = align.logit_shift(chances, dict(enumerate(counts)), weights=weights, groups=groups)
    assert np.bincount(groups, weights * found) == pytest.approx(counts, rel=1e-11)
    shifts = logit(found) - logit(chances)
    assert shifts == pytest.approx(shifts[groups], abs=1e-8)


def test_events_meet_each_count_exactly_and_happen_as_the_shifted_chances_say():
    chances, groups = np.tile([0.02, 0.1, 0.5, 0.9], 10_000), np.arange(40_000) // 20_000
    counts = {0: 3000, 1: 12_000}
    happened = align.events(chances, counts, groups=groups, rng=np.random.default_rng(0))
    assert np.bincount(groups, happened).tolist() == [3000, 12_000]
    shifted = align.logit_shift(chances, counts, groups=groups)
    rates = (each.reshape(2, -1, 4).mean(axis=1) for each in (happened, shifted))
    assert next(rates) == pytest.approx(next(rates), abs=0.02)


def test_weighted_events_meet_their_count_on_average():
    weights, rng = np.array([1, 5, 2, 9, 4]), np.random.default_rng(0)
    counts = [weights @ align.events([0.5] * 5, 8.5, weights=weights, rng=rng) for _ in range(2000)]
    assert np.mean(counts) == pytest.approx(8.5, abs=4 * np.std(counts) / 2000**0.5)
    assert np.abs(np.array(counts) - 8.5).max() < 9


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: align.proportional([1, np.nan], 2), r"missing or infinite value, at \[1\]"),
        (lambda: align.proportional([1, -1], 2), "sums to 0"),
        (lambda: align.proportional([1, 2], -2), "would turn every sign"),
        (lambda: align.proportional([1, 2], 2, weights=[1]), "`weights` must have 2 values"),
        (lambda: align.proportional([1, 2], 2, groups=[1, 2]), "a total for each"),
        (lambda: align.proportional([1, 2], {"a": 1}, groups=["a", "b"]), "'b' has rows but no"),
        (lambda: align.proportional([1], {"a": 1, "b": 1}, groups=["a"]), "'b' has no rows"),
        (lambda: align.proportional([1, 2], {1: 1}, groups=1), "a label for each"),
        (lambda: align.proportional([1, 2], {1: 1}, groups=[[1, 1], [1, 1]]), "a tuple of such"),
        (lambda: align.linear([1, 2, 3], 10, regressors=[[0.1], [0.2], [-0.3]]), "cannot reach 10"),
        (lambda: align.logit_shift([0.5, 1.5], 1), "from 0 to 1"),
        (lambda: align.logit_shift([0.5, 0, 1], 3), "from 1 to 2 events, and so not 3"),
        (lambda: align.linear(FITTED, 9, regressors=Z, covariance=-np.eye(2)), "negative variance"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
