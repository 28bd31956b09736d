"""Many parameters, few runs and long series. Expected values are closed forms, or a peer's."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

from benchmarks.large_cases import FAMILIES, LargeCase
from benchmarks.size import kalman_inversion
from tests.support.in_process import solve

BOX = {"min": 0, "max": 1}


def linear(design, noise):
    def model(p, seed):
        return {"y": design @ p["x"] + noise * np.random.default_rng(seed).normal(size=len(design))}

    return model


def cosines(values, size):
    return np.cos(np.pi * np.outer((np.arange(values) + 0.5) / values, np.arange(1, size + 1)))


def column(result, key):
    return np.array([each[key] for each in result["inference"]["parameters"].values()])


def test_with_75_parameters_200_runs_fit_better_than_a_kalman_ensemble():
    cases = [LargeCase(FAMILIES["economy 75"], seed) for seed in range(4)]
    ours = stats.gmean([case.our_distance(200) for case in cases])
    assert ours < stats.gmean([kalman_inversion(case, 200, 4, 1) for case in cases])


def test_fewer_runs_than_parameters_already_gain_most_of_the_way():
    case = LargeCase(FAMILIES["network 75"], 0)
    assert case.our_distance(70) < 0.1 * case.distance(np.full(75, 0.5), False)


@pytest.mark.parametrize("method", ["auto", "posterior"])
def test_with_36_parameters_every_interval_is_given_and_about_exact(method):
    found = [LargeCase(FAMILIES["labour 36"], seed).intervals(method, 2000) for seed in range(3)]
    assert [each["given"] for each in found] == [1] * 3
    assert np.mean([each["covered"] for each in found]) > stats.binom.ppf(0.001, 36, 0.95) / 36
    assert 0.9 < np.mean([each["width"] for each in found]) < 1.4


@pytest.mark.parametrize("noise", [0, 0.02])
def test_of_a_sum_each_term_keeps_its_range_and_the_sum_is_predicted_narrowly(noise):
    design, y = np.tile([[1, 1, 0, 0], [0, 0, 1, 0]], (4, 1)), [1.3, 0.4] * 4
    job = {"parameters": {"x": BOX | {"size": 4}}, "targets": [{"values": {"y": y}, "sd": 0.02}]}
    result, _ = solve(linear(design, noise), **job)
    found, half = result["inference"], 1.96 * 0.02 / 2
    expected = [[0.3175, 0.9825]] * 2 + [[0.4 - half, 0.4 + half], [0.025, 0.975]]
    assert column(result, "ci95") == pytest.approx(np.array(expected), abs=0.025)
    # A slope from 550 runs, each 0.55 sd from the centre, errs by 8%.
    assert column(result, "se")[2] == pytest.approx(0.01, rel=4 * 0.08)
    assert (found["unidentified"], found["reliable"]) == (["x[0]", "x[1]", "x[3]"], True)
    (combination,) = found["combinations"]
    assert combination["weights"] == pytest.approx({"x[0]": 1, "x[1]": 1}, abs=0.05)
    assert combination["se"] == pytest.approx(0.01, rel=0.3)

    def later(p, seed):
        return {"total": p["x"][0] + p["x"][1], "first": p["x"][0]}

    method = {"name": "predict", "from": {key: result[key] for key in ("best", "inference")}}
    predicted, _ = solve(later, parameters=job["parameters"], method=method)
    total, first = (row["ci95"] for row in predicted["details"]["predictions"])
    assert total == pytest.approx([1.3 - half, 1.3 + half], abs=half / 2)
    assert first == pytest.approx(expected[0], abs=0.05)


@pytest.mark.parametrize(("least", "observed"), [(1, 10), (0.1, 2)])
def test_the_factors_of_a_product_are_not_held_to_their_tangent(least, observed):
    def product(p, seed):
        return {"y": p["a"] * p["b"] + 0.1 * np.random.default_rng(seed).normal(size=6)}

    parameters = {name: {"min": least, "max": 10} for name in "ab"}
    result, _ = solve(product, parameters=parameters, targets=[{"values": {"y": [observed] * 6}}])
    assert column(result, "ci95").tolist() == [[least, 10]] * 2
    assert result["inference"]["combinations"] == []


@pytest.mark.parametrize("method", ["auto", "posterior"])
def test_with_more_parameters_than_values_the_priors_say_the_rest(method):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(12, 30)) / 30**0.5
    y = design @ rng.normal(size=30) + 0.3 * rng.normal(size=12)
    result, _ = solve(
        linear(design, 0.3),
        parameters={"x": {"size": 30, "prior": {"normal": {"mean": 0, "sd": 1}}}},
        targets=[{"values": {"y": y}} | ({"sd": 0.3} if method == "auto" else {})],
        method=method,
        budget={"runs": 1500},
    )
    covariance = np.linalg.inv(np.eye(30) + design.T @ design / 0.09)
    mean, sd = covariance @ design.T @ y / 0.09, np.sqrt(np.diag(covariance))
    assert column(result, "estimate") == pytest.approx(mean, abs=0.3 * sd.min())
    assert np.ptp(column(result, "ci95"), axis=1) == pytest.approx(3.92 * sd, rel=0.2)


def test_the_default_posterior_of_25_parameters_is_the_exact_one():
    rng, design = np.random.default_rng(0), cosines(100, 25)
    y = design @ rng.uniform(0.2, 0.8, 25) + 0.1 * rng.normal(size=100)
    job = {"parameters": {"x": BOX | {"size": 25}}, "targets": [{"values": {"y": y}}]}
    result, _ = solve(linear(design, 0.1), **job, method="posterior")
    sd = 0.1 / 50**0.5
    errors = (column(result, "estimate") - np.linalg.lstsq(design, y)[0]) / sd
    assert (result["details"]["engine"], result["inference"]["reliable"]) == ("laplace", True)
    assert np.sqrt(np.mean(errors**2)) < 0.5
    assert column(result, "se").mean() == pytest.approx(sd, rel=0.15)


def test_laplace_says_when_runs_are_of_two_kinds():
    def may_die_out(p, seed):
        rng = np.random.default_rng(seed)
        return {
            "y": (rng.random() < 0.7) * (5 + p["x"][0] + p["x"][1] * np.arange(9))
            + rng.normal(0, 0.1, 9)
        }

    job = {
        "parameters": {"x": BOX | {"size": 2}},
        "method": {"name": "posterior", "engine": "laplace"},
    }
    result, _ = solve(may_die_out, **job, targets=[{"values": {"y": 5.5 + np.arange(9) / 2}}])
    assert any("two groups" in reason for reason in result["inference"]["reasons"])


@pytest.mark.parametrize(("method", "noise"), [("auto", 0.1), ("posterior", 0)])
def test_a_long_series_gives_the_exact_errors_and_holds_nothing_of_its_length_squared(
    method, noise
):
    rng, design = np.random.default_rng(0), cosines(8000, 5)
    y = design @ rng.uniform(0.2, 0.8, 5) + 0.1 * rng.normal(size=8000)
    job = {"parameters": {"x": BOX | {"size": 5}}, "targets": [{"values": {"y": y}, "sd": 0.1}]}
    tracemalloc.start()
    try:
        result, _ = solve(linear(design, noise), **job, method=method, budget={"runs": 600})
        most = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    se = 0.1 / 4000**0.5
    assert column(result, "estimate") == pytest.approx(np.linalg.lstsq(design, y)[0], abs=se)
    assert column(result, "se") == pytest.approx(se, rel=0.3)
    assert most < 8 * 8000**2


@pytest.mark.parametrize("method", ["ga", "two_stage"])
@pytest.mark.parametrize(("runs", "replications"), [(200, 1), (1300, 3), (2100, 5)])
def test_a_small_budget_for_many_parameters_takes_fewer_replications(method, runs, replications):
    job = {"parameters": {"x": BOX | {"size": 20}}, "targets": [{"values": {"y": [0] * 30}}]}
    result, _ = solve(linear(cosines(30, 20), 0.1), **job, method=method, budget={"runs": runs})
    assert result["details"]["replications"] == replications


def test_hops_join_the_good_parts_of_minima_that_no_random_start_reaches():
    def bumpy(p, seed):
        x = np.array(p["x"]) - 0.37
        return {"y": np.r_[x, 2 * np.sin(7 * x), 1]}

    job = {"parameters": {"x": BOX | {"size": 10, "start": 0.9}}}
    job["targets"] = [{"values": {"y": [0] * 21}}]
    losses = [solve(bumpy, **job, seed=seed)[0]["best"]["loss"] for seed in range(3)]
    assert losses == pytest.approx([1] * 3)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        ({"exponential": {"mean": 1}}, stats.expon()),
        ({"triangular": {"min": 0, "mode": 0.3, "max": 1}}, stats.triang(0.3)),
        ({"lognormal": {"meanlog": 0, "sdlog": 1}}, stats.lognorm(1)),
    ],
)
def test_an_idle_parameter_keeps_a_prior_that_is_far_from_normal(prior, exact, noise):
    result, _ = solve(
        linear(np.outer(1 + np.arange(8), [1]), noise),
        parameters={"x": BOX | {"size": 1}, "idle": {"prior": prior}},
        targets=[{"values": {"y": 0.5 * (1 + np.arange(8))}, "sd": 0.02}],
        budget={"runs": 400},
    )
    low, high = exact.cdf(column(result, "ci95")[1])
    assert (low, high) == pytest.approx((0.02, 0.975), abs=0.025)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_sum_that_the_data_pull_beyond_its_bounds_has_no_intervals(noise):
    job = {
        "parameters": {"x": BOX | {"size": 2}},
        "targets": [{"values": {"y": [2.5] * 6}, "sd": 0.02}],
    }
    result, _ = solve(linear(np.ones((6, 2)), noise), **job)
    assert column(result, "ci95").tolist() == [None, None]
    assert not result["inference"]["reliable"]


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_holdout_allows_for_a_parameter_that_the_fit_leaves_open(noise):
    def model(p, seed):
        return linear(np.ones((6, 2)), noise)(p, seed) | {"first": p["x"][0]}

    held_out = {"values": {"first": 0.35}, "sd": 0.02, "role": "holdout"}
    targets = [{"values": {"y": [1.3] * 6}, "sd": 0.02}, held_out]
    result, _ = solve(
        model, parameters={"x": BOX | {"size": 2}}, targets=targets, budget={"runs": 400}
    )
    ((low, high),) = (row["pi95"] for row in result["inference"]["holdouts"])
    assert (low, high) == pytest.approx((0.3, 1), abs=0.1)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(
    ("effect", "observed"),
    [(np.square, 0.36), (lambda u: 0.2 * np.floor(5 * u), 0.4), (lambda u: min(u, 0.3), 0.3)],
    ids=["either sign", "steps", "a cap"],
)
def test_laplace_is_not_reliable_where_a_plane_misleads(effect, observed, noise):
    design = cosines(40, 13)

    def model(p, seed):
        return {"y": linear(design, noise)(p, seed)["y"] + effect(p["u"])}

    y = design @ np.full(13, 0.5) + observed + np.random.default_rng(0).normal(0, 0.05, 40)
    result, _ = solve(
        model,
        parameters={"x": BOX | {"size": 13}, "u": BOX | {"min": -1 if effect is np.square else 0}},
        targets=[{"values": {"y": y}} | ({} if noise else {"sd": 0.05})],
        method="posterior",
    )
    assert (result["details"]["engine"], result["inference"]["reliable"]) == ("laplace", False)


_TIMES = np.arange(12.0)
_PLATEAUS = {
    # Below these values of u, the best that a and b can do misses by 1.96 standard errors.
    "a cap": (lambda p: np.minimum(p["a"] * _TIMES / 4, p["u"]) + p["b"], 5.38),
    "a decay": (lambda p: p["a"] * np.exp(-p["u"] * _TIMES) + p["b"], 2.96),
}


def on_a_plateau(shape, seed, **job):
    mean = _PLATEAUS[shape][0]
    return solve(
        lambda p, seed: {"y": mean(p) + np.random.default_rng(seed).normal(0, 0.05, 12)},
        parameters={n: {"min": 0, "max": top} for n, top in (("a", 4), ("b", 2), ("u", 20))},
        targets=[{"values": {"y": mean({"a": 2, "b": 1, "u": 15})}, "sd": 0.05}],
        seed=seed,
        **job,
    )[0]["inference"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", _PLATEAUS)
def test_on_a_plateau_the_interval_runs_from_its_edge_to_the_bound(shape, seed):
    found = on_a_plateau(shape, seed)
    low, high = found["parameters"]["u"]["ci95"]
    # The last bisection leaves a 32nd of the range, and a distance errs by 18%.
    assert low == pytest.approx(_PLATEAUS[shape][1], abs=20 / 32 + 0.4)
    assert (high, found["unidentified"], found["reliable"]) == (20, ["u"], True)
    assert np.ptp(found["parameters"]["b"]["ci95"]) < 0.2


@pytest.mark.parametrize("shape", _PLATEAUS)
def test_a_plateau_whose_edge_the_budget_leaves_unknown_is_not_reliable(shape):
    for seed in range(3):
        found = on_a_plateau(shape, seed, budget={"runs": 150})
        assert not found["reliable"] or found["parameters"]["u"]["ci95"][0] > 1.5
