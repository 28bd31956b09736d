"""Jobs in which two features meet, each with its closed form."""

import numpy as np
import pytest
from numpy.random import default_rng
from scipy import optimize, stats

from benchmarks.direct import draws_of
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.inference.residual_covariance import ResidualCovariance
from calibrant_core.runs import PlainBackend
from calibrant_core.spec.job import Budget
from tests.support.in_process import problem, solve

Z = stats.norm.ppf(0.975)
WIDE = {"x": {"min": 0, "max": 10}}


def values(y, **keys):
    return [{"values": {"y": np.asarray(y).tolist()}} | keys]


def predicted(model, job, **options):
    fit, _ = solve(model, **job)
    parent = {key: each for key, each in fit.items() if key != "artifacts"}
    method = {"name": "predict", "from": parent, "draws": 1000} | options
    return fit, solve(model, **job | {"method": method, "budget": {}})[0]["details"]["predictions"]


def codes(result):
    return [each["code"] for each in result["diagnostics"]]


@pytest.mark.parametrize("noise", [{"normal": {"sd": 1}}, "normal"], ids=["stated", "estimated"])
def test_a_stochastic_models_own_noise_counts_once_beside_a_noise(noise):
    y = default_rng(2**40).normal(5, 2**0.5, 400)
    result, _ = solve(
        lambda p, seed: {"y": default_rng(seed).normal(p["x"], 1, len(y))},
        parameters=WIDE,
        targets=values(y, noise=noise),
        budget={"runs": 400},
    )
    half_widths = np.ptp(result["inference"]["bands"]["pi95"], axis=0) / 2
    # An sd from 400 values errs by 3.5%, and the runs' part of a mean's, from 40 runs, by 6%.
    assert half_widths.mean() == pytest.approx(Z * 2**0.5, rel=3 * 0.035)
    assert result["inference"]["parameters"]["x"]["se"] == pytest.approx((2 / 400) ** 0.5, rel=0.18)


def test_to_predict_a_parameter_gives_back_its_interval():
    job = {
        "parameters": {"k": {"min": 0.001, "max": 1000, "scale": "log"}},
        "targets": values([1, 3, 2, 5, 4], sd=3),
    }
    t = np.arange(1, 6)
    fit, (row,) = predicted(
        lambda p, seed: {"y": np.log(p["k"]) * t, "k": p["k"]}, job, outputs=["k"]
    )
    exact = np.exp(stats.norm.interval(0.95, t @ [1, 3, 2, 5, 4] / (t @ t), 3 / (t @ t) ** 0.5))
    assert fit["inference"]["parameters"]["k"]["ci95"] == pytest.approx(exact, rel=1e-3)
    assert row["ci95"] == pytest.approx(exact, rel=0.02)


def test_an_interval_that_a_bound_cuts_is_predicted_as_it_is():
    job = {"parameters": WIDE, "targets": values([0.5], sd=1)}
    fit, (row,) = predicted(lambda p, seed: {"y": p["x"]}, job)
    assert fit["inference"]["parameters"]["x"]["ci95"] == pytest.approx([0, 0.5 + Z])
    assert row["ci95"] == pytest.approx([0, 0.5 + Z], abs=0.02)


def test_a_forecasts_band_is_that_of_the_mixture_however_low_it_goes():
    def model(p, seed):
        return {"day": [1, 2, 3, 30], "y": [p["x"]] * 3 + [p["x"] * np.exp(p["later"])]}

    noise = {"negative_binomial": {"dispersion": 25}}
    job = {
        "parameters": {
            "x": {"min": 500, "max": 2000},
            "later": {"prior": {"normal": {"mean": 0, "sd": 1.2}}},
        },
        "targets": [
            {"values": {"day": [1, 2, 3], "y": [900, 1100, 1000]}, "index": ["day"], "noise": noise}
        ],
        "method": "posterior",
    }
    fit, rows = predicted(model, job)
    sample = fit["inference"]["sample"]
    means = np.array(sample["x"]) * np.exp(sample["later"])
    chances = [stats.nbinom.cdf(end, 25, 25 / (25 + means)).mean() for end in rows[-1]["pi95"]]
    assert chances == pytest.approx([0.025, 0.975], abs=0.003)


@pytest.mark.parametrize("method", ["auto", "posterior"])
def test_a_count_where_the_model_allows_none_fails_the_test_and_is_named(method):
    result, _ = solve(
        lambda p, seed: {"y": p["x"] * np.arange(6)},
        parameters={"x": {"min": 1, "max": 100}},
        targets=values([25, 21, 38, 61, 80, 99], noise="poisson"),
        method=method,
    )
    (reason,) = result["inference"]["reasons"]
    assert "y at row 1 is 25" in reason
    assert result["inference"]["j_test"]["p_value"] < 1e-9


def test_a_search_goes_on_from_a_fit_that_rules_out_a_count():
    y = [0, 1, 0, 0, 0, 2, 6, 9, 12, 15, 18, 21]

    def means(onset, slope):
        return slope * np.maximum(0, np.arange(12) - onset)

    def loss(x):
        return -stats.poisson.logpmf(y, means(*x)).sum()

    exact = optimize.minimize(loss, [0.5, 1.5], method="Nelder-Mead", bounds=[(0, 0.999), (0.1, 9)])
    result, _ = solve(
        lambda p, seed: {"y": means(p["a"], p["b"])},
        parameters={"a": WIDE["x"], "b": WIDE["x"]},
        targets=values(y, noise="poisson"),
    )
    assert result["best"]["loss"] == pytest.approx(exact.fun, abs=1e-3)


def test_running_totals_of_counts_get_advice_that_can_be_followed():
    t = np.arange(40)
    y = default_rng(0).poisson(3 * np.exp(0.1 * t)).cumsum()
    result, _ = solve(
        lambda p, seed: {"y": np.cumsum(p["x"] * np.exp(0.1 * t))},
        parameters=WIDE,
        targets=values(y, noise="poisson"),
    )
    assert "fit the count of each period" in result["inference"]["reasons"][-1]


def test_a_posterior_tests_its_fit_as_the_point_fit_does():
    t = np.arange(1, 6)
    job = {"parameters": WIDE, "targets": values([2.1, 3.8, 6.1, 8.1, 9.9], sd=0.1)}
    fit, posterior = (
        solve(lambda p, seed: {"y": p["x"] * t}, **job, method=method)[0]["inference"]["j_test"]
        for method in ("auto", "posterior")
    )
    assert posterior["dof"] == fit["dof"] == 4
    # The mean of 120 draws misses the best fit by a χ² of 1/120 on average.
    assert posterior["statistic"] == pytest.approx(fit["statistic"], abs=11 / 120)


def test_a_posteriors_best_point_treats_like_shares_alike():
    result, _ = solve(
        lambda p, seed: {"y": 4 * np.array(p["v"])},
        parameters={"v": {"size": 5, "sum": 1}},
        targets=values([3, 0, 1, 0, 0], noise="poisson"),
        method="posterior",
        budget={"runs": 500},
    )
    assert result["best"]["parameters"]["v"] == pytest.approx(
        np.array([4, 1, 2, 1, 1]) / 9, abs=0.02
    )


def test_a_dirichlet_prior_in_a_point_fit_has_its_own_mode_and_curvature():
    alpha = np.array([11, 21, 31])
    result, _ = solve(
        lambda p, seed: {"y": p["v"]},
        parameters={"v": {"size": 3, "sum": 1, "prior": {"dirichlet": {"alpha": alpha.tolist()}}}},
        targets=values([0.3, 0.3, 0.4], sd=100),
    )
    mode, found = (alpha - 1) / 60, list(result["inference"]["parameters"].values())
    assert [each["estimate"] for each in found] == pytest.approx(mode, abs=1e-4)
    assert [each["se"] for each in found] == pytest.approx(
        (mode * (1 - mode) / 60) ** 0.5, rel=0.01
    )
    assert result["inference"]["reliable"]


def test_a_prior_with_no_bounds_keeps_its_sd_where_the_data_say_nothing():
    result, _ = solve(
        lambda p, seed: {"y": p["b"] + p["a"] + default_rng(seed).normal(size=1000)},
        parameters={"b": {"min": -5, "max": 5}, "a": {"prior": {"normal": {"mean": 1, "sd": 0.2}}}},
        targets=values(default_rng(2**40).normal(2, 1, 1000), moments=["mean(y)"]),
        method={"name": "msm", "covariance_runs": 300},
    )
    assert result["inference"]["parameters"]["a"]["se"] == pytest.approx(0.2, rel=0.02)


def test_a_profile_lets_a_whole_number_move_too():
    t = np.linspace(1, 2, 12)
    result, _ = solve(
        lambda p, seed: {"y": p["n"] + p["x"] * t},
        parameters={"n": {"min": 0, "max": 200, "type": "int"}, "x": {"min": -99, "max": 99}},
        targets=values(100 + 5 * t + np.tile([8, -8], 6), sd=8),
    )
    se = 8 / (t.std() * 12**0.5)
    assert np.ptp(result["inference"]["parameters"]["x"]["ci95"]) == pytest.approx(
        2 * Z * se, rel=0.07
    )


def test_both_of_two_mirrored_modes_are_drawn_on_a_small_budget():
    t = np.arange(1, 61, 5)

    def alive(a, b):
        return np.exp(-a * t) / 2 + np.exp(-b * t) / 2

    bounds = {"min": 0.02, "max": 0.2}
    y = alive(0.04, 0.15) + default_rng(0).normal(0, 0.004, len(t))
    shares = []
    for seed in range(5):
        result, _ = solve(
            lambda p, seed: {"y": alive(p["a"], p["b"])},
            parameters={"a": bounds, "b": bounds},
            targets=values(y, sd=0.004),
            method="posterior",
            budget={"runs": 200},
            seed=seed,
        )
        shares.append(np.mean(np.subtract(*draws_of(result).T) > 0))
    assert sum(0.35 < share < 0.65 for share in shares) >= 4


def test_the_posterior_after_an_outbreak_that_died_out():
    def reports(r0, rng):
        ill, cases = np.full(np.shape(r0), 2), []
        for _ in range(8):
            cases.append(0.4 * (ill := rng.poisson(r0 * np.minimum(ill, 300))) + 0.1)
        return np.array(cases)

    r0 = (rng := default_rng(2**40)).lognormal(0.7, 0.35, 400_000)
    exact = rng.choice(r0, 20_000, p=(w := np.exp(-reports(r0, rng).sum(axis=0))) / w.sum())
    result, _ = solve(
        lambda p, seed: {"y": reports(p["x"], default_rng(seed))},
        parameters={"x": {"prior": {"lognormal": {"meanlog": 0.7, "sdlog": 0.35}}}},
        targets=values([0] * 8, noise="poisson"),
        method="posterior",
    )
    # The runs are worth about 130 that gave these data. The prior's own sd is 0.35.
    logs, sd = np.log(draws_of(result)), np.log(exact).std()
    assert logs.mean() == pytest.approx(np.log(exact).mean(), abs=3.5 * sd / 130**0.5)
    assert logs.std() == pytest.approx(sd, rel=3.5 / 260**0.5)


def test_a_value_with_no_chance_in_it_is_taken_as_rounded():
    def model(p, seed):
        return {"y": [p["a"] * p["b"], *default_rng(seed).normal(p["a"], 1, 5)]}

    result, _ = solve(
        model,
        parameters={"a": {"min": 5, "max": 15}, "b": {"min": 5, "max": 15}},
        targets=values([100, 9, 11, 10, 9, 11]),
        method="posterior",
    )
    a, b = draws_of(result).T
    assert a.std() == pytest.approx(5**-0.5, rel=0.25)
    assert (a * b).std() == pytest.approx(12**-0.5, rel=0.5)
    assert "exact but for rounding" in result["inference"]["assumptions"][-1]


@pytest.mark.parametrize("design", ["auto", "sobol"])
def test_the_variance_far_out_in_a_prior_counts(design):
    result, _ = solve(
        lambda p, seed: {"y": 10 ** p["k"] + p["x"]},
        parameters={
            "k": {"prior": {"normal": {"mean": 0, "sd": 0.9}}},
            "x": {"min": 0, "max": 210},
        },
        method={"name": "sensitivity", "design": design},
    )
    of_k = stats.lognorm.var(0.9 * np.log(10))
    share, k = of_k / (of_k + 210**2 / 12), result["details"]["summary"][0]
    assert [k["first"], k["total"]] == pytest.approx([share] * 2, abs=0.015)
    assert result["details"]["reliable"]


def test_a_tail_whose_variance_has_no_end_is_not_relied_on():
    result, _ = solve(
        lambda p, seed: {"y": np.exp(p["k"] ** 2 / 2) + p["x"]},
        parameters={"k": {"prior": {"normal": {"mean": 0, "sd": 1}}}} | WIDE,
        method="sensitivity",
    )
    assert "values of k far out" in " ".join(result["warnings"])
    assert not result["details"]["reliable"]


def test_morris_ranks_linear_effects_as_their_variances_do():
    result, _ = solve(
        lambda p, seed: {"y": p["a"] + p["x"]},
        parameters={"a": {"prior": {"normal": {"mean": 0, "sd": 4}}}} | WIDE,
        method={"name": "sensitivity", "design": "morris"},
    )
    sizes = [row["mu_star"] for row in result["details"]["summary"]]
    assert sizes == pytest.approx([4 * 12**0.5, 10], rel=0.01)


def test_sensitivity_says_where_an_output_is_astronomical():
    result, _ = solve(
        lambda p, seed: {"y": 1e300 if p["x"] < 3 else p["x"] + p["z"]},
        parameters=WIDE | {"z": WIDE["x"]},
        method="sensitivity",
        budget={"runs": 120},
    )
    assert "where x is at most 2.9" in result["warnings"][0]
    assert "1e+300" in result["warnings"][-1]
    assert not result["details"]["reliable"]


def test_restarts_of_any_search_show_a_rival_minimum():
    for method in ("hill_climb", "cma_es", "least_squares"):
        result, _ = solve(
            lambda p, seed: {"y": [p["x"] ** 2] * 2},
            parameters={"x": {"min": -5, "max": 5, "start": 1}},
            targets=values([3.9, 4.1], sd=0.1),
            method={"name": method, "restarts": 12},
        )
        assert "rival_minimum" in codes(result), method


@pytest.mark.parametrize("tiny", [1e-9, 1e-13, 0])
def test_an_output_near_zero_changes_no_other_slope(tiny):
    targets = [{"values": {"y": 2}, "transform": "log"}, {"values": {"z": 0}}]
    changes = problem(targets=targets).objective.changes(np.array([2, tiny]), np.ones((1, 2)))
    assert changes.tolist() == [[0.5, 1]]


def test_the_slopes_of_transformed_shares_are_those_of_differences():
    targets = values([1, 2, 5], share=[], transform="sqrt")
    objective, at, move = (
        problem(targets=targets).objective,
        np.array([2.0, 3, 4]),
        np.array([1.0, -2, 0.5]),
    )
    differences = (
        objective.compared(at + 1e-6 * move) - objective.compared(at - 1e-6 * move)
    ) / 2e-6
    assert objective.changes(at, move[None])[0] == pytest.approx(differences, rel=1e-6)


def test_reservations_of_the_budget_may_end_in_any_order():
    meter = BudgetMeter(PlainBackend(), Budget(runs=100))
    one, other = meter.keeping(10), meter.keeping(5)
    one.__enter__(), other.__enter__()
    one.__exit__(None, None, None)
    assert meter.left == 95
    other.__exit__(None, None, None)
    assert meter.left == 100


def test_correlated_errors_stay_so_when_scaled_and_added_to():
    root, sd = np.linalg.cholesky([[1, 0.8], [0.8, 1]]), np.array([1.0, 2])
    chain = ResidualCovariance(sd, np.empty((0, 2)), chains=((sd, lambda rows: rows @ root),))
    total = chain.scaled(3) + ResidualCovariance.independent(np.ones(2))
    assert total.through(np.eye(2)) == pytest.approx(np.array([[10, 14.4], [14.4, 37]]))


def test_without_runs_ahead_the_whole_budget_is_the_searchs():
    def spent(**keys):
        meter_left = []
        original = BudgetMeter.planned
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                BudgetMeter,
                "planned",
                lambda self, width: (
                    meter_left.append(self.left + self.used) or original(self, width)
                ),
            )
            solve(
                lambda p, seed: {"y": p["x"]}, targets=values([0.3]), budget={"runs": 600}, **keys
            )
        return meter_left[0]

    assert spent(run_ahead=False) == 600 > spent()
