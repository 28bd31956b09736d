"""Least squares, against the closed forms of linear regression."""

import numpy as np
import pytest
from scipy import stats

from tests.support.in_process import solve

T = np.arange(1.0, 6)
Y = [2, 3, 5, 4, 6]
LINE = {"a": {"min": -10, "max": 10}, "b": {"min": -10, "max": 10}}
OLS = stats.linregress(T, Y)


def line(p, seed):
    return {
        "y": p["a"] + p["b"] * T,
        "total": 100 * p["a"] + 450 * p["b"],
        "y9": p["a"] + 9 * p["b"],
    }


def fitted(model=line, y=Y, more=(), target=None, **job):
    targets = [{"values": {"y": y}} | (target or {}), *more]
    return solve(model, **{"parameters": LINE, "targets": targets} | job)[0]


def column(result, key):
    return [each[key] for each in result["inference"]["parameters"].values()]


def said(result, words):
    return any(words in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    "method", ["auto", "least_squares", "hill_climb", {"name": "ga", "plateau": 30}]
)
def test_every_method_gets_the_ordinary_errors_and_students_intervals(method):
    result = fitted(method=method)
    assert column(result, "se") == pytest.approx([OLS.intercept_stderr, OLS.stderr], rel=2e-3)
    half = stats.t.ppf(0.975, 3) * OLS.stderr
    assert column(result, "ci95")[1] == pytest.approx([0.9 - half, 0.9 + half], abs=0.02)
    assert result["inference"]["reliable"]
    assert "independent" in result["inference"]["assumptions"][1]


def test_a_log_scale_changes_no_error():
    result = fitted(parameters=LINE | {"b": {"min": 1e-3, "max": 1e3, "scale": "log"}})
    assert column(result, "se") == pytest.approx([OLS.intercept_stderr, OLS.stderr], rel=1e-5)


def test_a_given_sd_is_taken_at_its_word_and_tested():
    fair, strict = (fitted(target={"sd": sd}) for sd in (1, 0.1))
    assert column(fair, "se")[1] == pytest.approx(10**-0.5)
    expected = {"statistic": 1.9, "dof": 3, "p_value": stats.chi2.sf(1.9, 3)}
    assert fair["inference"]["j_test"] == pytest.approx(expected)
    assert (fair["inference"]["reliable"], strict["inference"]["reliable"]) == (True, False)


def test_poisson_counts_get_the_error_of_their_likelihood():
    job = {"parameters": {"rate": {"min": 1, "max": 50}}, "loss": "poisson"}
    result = fitted(lambda p, seed: {"y": [p["rate"]] * 4}, [9, 10, 11, 10], **job)
    assert column(result, "se") == pytest.approx([(10 / 4) ** 0.5], rel=1e-4)


def test_a_model_of_whole_numbers_gets_the_errors_of_its_trend():
    y = 1000 * np.array(Y)
    result = fitted(lambda p, seed: {"y": np.rint(1000 * line(p, 0)["y"])}, y)
    assert column(result, "se") == pytest.approx([OLS.intercept_stderr, OLS.stderr], rel=0.02)


def test_only_the_parameters_that_cannot_be_told_apart_keep_their_ranges():
    def tied(p, seed):
        return {"y": p["a"] + p["b"] * p["c"] * T}

    parameters = LINE | {"b": {"min": 0.1, "max": 5}, "c": {"min": 0.1, "max": 5}}
    result = fitted(tied, parameters=parameters)
    assert column(result, "se") == [pytest.approx(OLS.intercept_stderr, rel=1e-3), None, None]
    assert said(result, "The data do not determine b, c:")
    assert column(result, "ci95")[1:] == [[0.1, 5], [0.1, 5]]


def test_an_unused_parameter_is_named():
    result = fitted(parameters=LINE | {"idle": {"min": 0, "max": 1}})
    assert column(result, "se")[1:] == [pytest.approx(OLS.stderr, rel=1e-3), None]
    assert said(result, "The data do not determine idle:")
    assert column(result, "ci95")[2] == pytest.approx([0, 1], abs=0.04)
    assert result["inference"]["reliable"]


def test_an_unused_parameter_without_bounds_has_no_interval():
    result = fitted(parameters=LINE | {"idle": {"start": 1}})
    assert column(result, "ci95")[2] is None
    assert said(result, "idle is not identified")
    assert not result["inference"]["reliable"]


@pytest.mark.parametrize(
    "job",
    [{"parameters": LINE | {"b": {"min": -10, "max": 0.5}}}, {"constraints": ["b <= 0.5"]}],
)
def test_a_parameter_on_an_edge_gets_no_interval(job):
    result = fitted(**job)
    assert [se is None for se in column(result, "se")] == [False, True]
    assert said(result, "b is on a bound or a constraint")


def test_a_point_short_of_the_minimum_gets_no_interval():
    result = fitted(method={"name": "ga", "generations": 1, "population": 4})
    assert column(result, "ci95") == [None, None]
    assert said(result, "short of the minimum")


def test_as_many_targets_as_parameters_give_no_errors_and_say_why():
    result = fitted(lambda p, seed: {"y": [p["a"], p["b"]]}, [1, 2])
    assert result["inference"] is None
    assert "no more targets than parameters" in result["details"]["no_inference"]


def test_a_pattern_in_the_residuals_makes_the_intervals_unreliable():
    t = np.linspace(0, 1, 40)
    result = fitted(lambda p, seed: {"y": p["a"] + p["b"] * t}, t**2)
    assert said(result, "Neighbouring residuals are alike")
    assert not result["inference"]["reliable"]


@pytest.mark.parametrize("seed", range(8))
def test_uneven_scatter_is_allowed_for_or_makes_them_unreliable_too(seed):
    def levels(p, seed):
        return {"y": [p["a"]] * 10 + [p["b"]] * 40}

    y = np.random.default_rng(seed).normal(size=50) * ([1] * 10 + [0.01] * 40)
    right = y[:10].std(ddof=1) / 10**0.5
    result = fitted(levels, y + 5)
    assert said(result, "scatter more in some targets") or column(result, "se")[0] > right
    result = fitted(levels, y + ([5] * 10 + [0.05] * 40))  # the scatter goes with the level
    assert column(result, "se")[0] > 0.8 / 10**0.5 > column(result, "se_independent")[0]


def test_a_stochastic_models_errors_follow_its_own_correlated_noise():
    t = np.arange(20.0)

    def level(p, seed):  # one shock moves the whole path, and leaves no trace in the residuals
        return {"y": p["a"] + np.random.default_rng(seed).normal() + 0 * t}

    y = 3 + 0.01 * (-1) ** t
    result = fitted(level, y, parameters={"a": {"min": -20, "max": 20}}, method="least_squares")
    assert 0.7 < column(result, "se")[0] < 1.5


def benchmark(**keys):
    return [{"values": {"total": keys.pop("total", 600)}, "role": "constraint"} | keys]


@pytest.mark.parametrize("method", ["auto", "hill_climb"])
def test_klevmarkens_equation_19(method):
    result = fitted(more=benchmark(), method=method)
    assert column(result, "estimate") == pytest.approx([0.917647, 1.129412], abs=1e-6)
    assert result["fit"][-1]["simulated"] == pytest.approx(600, rel=1e-9)
    z, r = np.column_stack([T**0, T]), np.array([100, 450])
    v = 1.9 / 3 * np.linalg.inv(z.T @ z)
    after = v - np.outer(v @ r, v @ r) / (r @ v @ r)
    assert column(result, "se") == pytest.approx(np.sqrt(np.diag(after)), rel=1e-4)
    p_value = stats.f.sf(65**2 / (r @ v @ r), 1, 3)
    assert result["inference"]["constraint_test"]["p_value"] == pytest.approx(p_value, rel=1e-4)
    assert result["inference"]["constraint_test"]["accepted"]


def test_a_benchmark_with_an_sd_is_met_by_mixed_estimation():
    result = fitted(more=benchmark(sd=40))
    z, r = np.column_stack([T**0, T]), np.array([100, 450])
    v = 1.9 / 3 * np.linalg.inv(z.T @ z)
    gain = v @ r / (r @ v @ r + 40**2)
    assert column(result, "estimate") == pytest.approx([1.3, 0.9] + gain * 65, rel=1e-5)
    assert column(result, "se") == pytest.approx(
        np.diag(v - np.outer(gain, v @ r)) ** 0.5, rel=1e-4
    )


def test_a_curved_benchmark_is_met_exactly():
    def curved(p, seed):
        return line(p, seed) | {"total": p["a"] * p["b"] ** 2}

    best = fitted(curved, more=benchmark(total=2))["best"]
    assert best["parameters"]["a"] * best["parameters"]["b"] ** 2 == pytest.approx(2, rel=1e-7)
    b = np.linspace(0.5, 2, 100_001)[:, None]
    assert best["loss"] == pytest.approx(((2 / b**2 + b * T - Y) ** 2).sum(axis=1).min(), rel=1e-5)


def test_data_that_reject_a_benchmark_say_so():
    result = fitted(more=benchmark(total=1500))
    assert not result["inference"]["constraint_test"]["accepted"]
    assert not result["inference"]["reliable"]
    assert said(result, "The model needs changing, not forcing")


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"more": benchmark(total=9000)}, "The constraint on total could not be met"),
        ({"more": benchmark(), "budget": {"runs": 12}}, "the constraints may not be met"),
    ],
)
def test_a_benchmark_that_is_not_met_is_never_passed_over(job, words):
    result = fitted(**job)
    assert said(result, words)
    assert column(result, "se") == [None, None]


@pytest.mark.parametrize(("observed", "inside"), [(10, True), (30, False)])
def test_a_holdout_is_judged_by_its_prediction_interval_and_steers_nothing(observed, inside):
    holdout = {"values": {"y9": observed}, "columns": {"y9": "y9"}, "role": "holdout", "sd": 1}
    result = fitted(target={"sd": 1}, more=[holdout])
    assert column(result, "estimate") == pytest.approx([1.3, 0.9])
    half = 1.959964 * (1 + 1 / 5 + 36 / 10) ** 0.5
    (judged,) = result["inference"]["holdouts"]
    assert (judged["pi95"], judged["inside"]) == (pytest.approx([9.4 - half, 9.4 + half]), inside)
    assert said(result, "holdout values lie outside") != inside


def later(p, seed):
    return {"t": [*T, 9], "y": p["a"] + p["b"] * np.array([*T, 9])}


def held_out(fit, holdout):
    rows = [({"t": T, "y": Y}, fit), ({"t": [9], "y": [10]}, holdout | {"role": "holdout"})]
    targets = [{"values": values, "index": "t"} | keys for values, keys in rows]
    return solve(later, parameters=LINE, targets=targets)[0]


@pytest.mark.parametrize(
    ("fit", "sd", "quantile"),
    [({}, 0.79582, 3.18245), ({"weight": 100}, 0.79582, 3.18245), ({"sd": 2}, 2, 1.95996)],
)
def test_a_holdout_errs_as_the_fitted_values_of_its_output_do(fit, sd, quantile):
    half = quantile * sd * (1 + 1 / 5 + 36 / 10) ** 0.5
    (judged,) = held_out(fit, {})["inference"]["holdouts"]
    assert judged["pi95"] == pytest.approx([9.4 - half, 9.4 + half], rel=1e-4)


def test_a_holdout_on_another_scale_is_not_judged_by_guesswork():
    result = held_out({}, {"transform": "log"})
    assert result["inference"]["holdouts"] == []
    assert said(result, "cannot be judged")


def test_the_size_of_uniform_weights_changes_no_poisson_error():
    job = {"parameters": {"rate": {"min": 1, "max": 50}}, "loss": "poisson", "y": [2, 18, 5, 15]}
    found = [
        fitted(lambda p, seed: {"y": [p["rate"]] * 4}, target={"weight": w}, **job)
        for w in (1, 0.01)
    ]
    assert column(found[0], "se") == pytest.approx(column(found[1], "se"), rel=1e-4)


def test_a_linear_benchmark_is_met_on_a_small_budget():
    result = fitted(more=benchmark(), budget={"runs": 45})
    assert result["fit"][-1]["simulated"] == pytest.approx(600)
