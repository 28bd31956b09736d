"""Profiles, rival minima, and the bands of a new observation."""

import numpy as np
import pytest
from scipy import optimize, stats

from tests.support.in_process import solve

T = np.arange(12.0)
NOISE = np.random.default_rng(3).normal(size=200)


def codes(result):
    return [each["code"] for each in result["diagnostics"]]


def test_a_curved_models_interval_is_the_profile_likelihoods():
    def saturating(top, half):
        return top * T / (half + T)

    y = saturating(10, 8) + 0.5 * NOISE[:12]
    result, _ = solve(
        lambda p, seed: {"y": saturating(**p)},
        parameters={"top": {"min": 0, "max": 200}, "half": {"min": 0.1, "max": 200}},
        targets=[{"values": {"y": y.tolist()}, "noise": {"normal": {"sd": 0.5}}}],
    )

    def profile(half):
        return np.linalg.lstsq(saturating(1, half)[:, None], y)[1][0] / 0.25

    half = result["inference"]["parameters"]["half"]
    best = half["estimate"]
    ends = [
        optimize.brentq(lambda h: profile(h) - profile(best) - stats.chi2.ppf(0.95, 1), best, far)
        for far in (0.1, 200)
    ]
    assert ends[1] - best > 1.5 * (best - ends[0])
    assert (half["ci95"], half["interval"]) == (pytest.approx(ends, rel=0.04), "profile")


@pytest.mark.parametrize("narrowness", [10, 20, 80, 300])
def test_a_profile_is_followed_along_a_curved_valley_or_else_called_rough(narrowness):
    result, _ = solve(
        lambda p, seed: {"y": [narrowness * (p["b"] - np.sin(2 * p["a"])), p["a"]]},
        parameters={"a": {"min": -5, "max": 5}, "b": {"min": -3, "max": 3}},
        targets=[{"values": {"y": [0, 0]}, "sd": 0.3}],
    )
    found, reach = result["inference"]["parameters"], 1.96 * 0.3
    assert found["a"]["ci95"] == pytest.approx([-reach, reach], rel=0.05)
    followed = found["b"]["ci95"] == pytest.approx(np.sin([-2 * reach, 2 * reach]), rel=0.05)
    assert followed or (narrowness > 10 and "nonlinear" in codes(result))


def test_an_interval_never_leaves_the_bounds():
    result, _ = solve(
        lambda p, seed: {"y": [p["x"]] * 3}, targets=[{"values": {"y": [0.3, 0.9, 0.5]}}]
    )
    assert result["inference"]["parameters"]["x"]["ci95"] == [0, 1]


@pytest.mark.parametrize(("true_level", "has_intervals"), [(120, False), (100, True)])
def test_a_bound_that_the_data_refute_leaves_no_narrow_interval_around_a_distorted_estimate(
    true_level, has_intervals
):
    y = true_level * 1.04**T + 0.5 * NOISE[:12]
    result, _ = solve(
        lambda p, seed: {"y": p["level"] * (1 + p["growth"]) ** T},
        parameters={"level": {"min": 0, "max": 100}, "growth": {"min": 0, "max": 1}},
        targets=[{"values": {"y": y.tolist()}}],
    )
    ends = result["inference"]["parameters"]["growth"]["ci95"]
    assert ends[0] < 0.04 < ends[1] if has_intervals else ends is None
    assert any("distorts the estimate of growth" in w for w in result["warnings"]) != has_intervals


def test_a_second_minimum_that_fits_as_well_is_shown_and_is_not_reliable():
    y = 4 * T + 0.1 * NOISE[:12]
    result, _ = solve(
        lambda p, seed: {"y": p["x"] ** 2 * T},
        parameters={"x": {"min": -5, "max": 5, "start": 1}},
        targets=[{"values": {"y": y.tolist()}}],
        method={"name": "auto", "batch": 16},
    )
    found, best = result["inference"], result["best"]["parameters"]["x"]
    assert found["rival"]["parameters"]["x"] == pytest.approx(-best, rel=1e-2)
    assert (found["reliable"], codes(result)) == (False, ["rival_minimum"])


def test_a_small_value_is_not_at_its_bound_because_the_other_is_huge():
    y = 10 * np.exp(-0.3 * T) + 0.05 * NOISE[:12]
    best, covariance = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, y, [10, 0.3])
    result, _ = solve(
        lambda p, seed: {"y": p["a"] * np.exp(-p["k"] * T)},
        parameters={
            "a": {"min": -1e9, "max": 1e9, "start": 5},
            "k": {"min": 0, "max": 1e9, "start": 0.5},
        },
        targets=[{"values": {"y": y.tolist()}}],
    )
    k = result["inference"]["parameters"]["k"]
    assert (k["estimate"], k["se_independent"]) == pytest.approx(
        (best[1], covariance[1, 1] ** 0.5), rel=1e-2
    )
    assert "at_bound" not in codes(result)


def test_a_jacobian_lost_in_noise_for_want_of_runs_says_run_more():
    def faint(p, seed):
        luck = np.random.default_rng([seed, int(p["a"] * 1e9), int(p["b"] * 1e9)]).normal(size=1200)
        return {"y": 3 * p["a"] + 0.03 * p["b"] * np.tile(T - 5.5, 100) + luck}

    parameters = {name: {"min": 0, "max": 1} for name in "ab"}
    targets = [{"values": {"y": np.random.default_rng(0).normal(1.5, size=1200).tolist()}}]
    result, _ = solve(faint, parameters=parameters, targets=targets, budget={"runs": 150})
    assert "noisy_jacobian" in codes(result)
    assert "not_identified" not in codes(result)
    assert result["inference"]["unresolved"] == ["b"]


DAYS = np.arange(200)
FLOW = 100 * np.exp(-0.02 * DAYS)
RIVERS = {
    "stated sd": (FLOW + 20 + 5 * NOISE, {"sd": 5}),
    "unstated": (FLOW + 20 + 5 * NOISE, {}),
    "skewed": ((FLOW + 20) * np.exp(0.6 * NOISE), {"noise": "lognormal"}),
    "counts": (np.random.default_rng(0).poisson(FLOW + 20), {"noise": "poisson"}),
}


def river(p, seed):
    return {"day": DAYS, "flow": 20 + p["a"] * np.exp(-p["k"] * DAYS)}


@pytest.mark.parametrize("name", RIVERS)
def test_the_fits_band_its_holdouts_and_predict_agree_and_hold_the_observations(name):
    y, keys = RIVERS[name]
    targets = [
        {"values": {"day": DAYS[rows].tolist(), "flow": y[rows].tolist()}, "index": ["day"]}
        | {"role": role}
        | keys
        for role, rows in (("fit", DAYS[::2]), ("holdout", DAYS[1::2]))
    ]
    job = {
        "parameters": {"a": {"min": 1, "max": 500}, "k": {"min": 0, "max": 1}},
        "targets": targets,
    }
    fit, _ = solve(river, **job)
    predicted, _ = solve(river, **job, method={"name": "predict", "from": fit, "index": ["day"]})
    band = np.array([row["pi95"] for row in predicted["details"]["predictions"]])
    assert 0.92 <= np.mean((band[:, 0] <= y) & (y <= band[:, 1])) <= 0.98
    assert band.min() > 0
    for rows in (fit["inference"]["holdouts"], predicted["details"]["holdouts"]):
        assert np.array([row["pi95"] for row in rows]) == pytest.approx(band[1::2], rel=0.06)
    assert np.transpose(fit["inference"]["bands"]["pi95"])[:100] == pytest.approx(
        band[::2], rel=0.06
    )


def test_a_positive_quantity_gets_a_positive_band_with_no_noise_stated():
    y = FLOW * np.exp(0.8 * NOISE)
    result, _ = solve(
        lambda p, seed: {"y": p["x"] * 300 * np.exp(-0.02 * DAYS)},
        targets=[{"values": {"y": y.tolist()}}],
    )
    assert min(result["inference"]["bands"]["pi95"][0]) > 0
