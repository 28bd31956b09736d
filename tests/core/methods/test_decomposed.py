"""Calibration agent by agent: the paper's tests, and the verdict."""

import json

import numpy as np
import pytest

from benchmarks.market import (
    SD,
    TRUTH,
    buyer,
    job,
    market,
    matching_market,
    noisy_market,
    with_a_buyer_of_noise,
)
from calibrant_core.errors import InputError
from calibrant_core.methods.decomposed.validity import Comparison
from tests.support.in_process import solve


def verdict(model, **asked):
    return solve(model, **job(**asked))[0]["details"]["verdict"]


@pytest.mark.parametrize(
    ("k", "f", "bound", "power"),
    [
        (35, 1.331778, 754.3499, 0.749472),
        (50, 1.278672, 737.3979, 0.662256),
        (130, 1.181844, 650.8905, 0.420694),
    ],
)
def test_the_corrected_bound_and_the_papers_power(k, f, bound, power):
    comparison = Comparison(n=800, k=k, ssr_constant=799)
    assert (comparison.f_critical, comparison.power) == pytest.approx((f, power), abs=1e-6)
    assert comparison.ssr_bound == pytest.approx(bound, abs=1e-4)
    assert comparison.judged(comparison.ssr_bound)["p_value"] == pytest.approx(0.1)


def test_a_regression_on_noise_passes_as_often_as_alpha_says():
    rng = np.random.default_rng(0)
    design, noise = np.vander(rng.random(40), 5), rng.normal(size=(40, 2000))
    sums = zip(40 * noise.var(axis=0), np.linalg.lstsq(design, noise)[1], strict=True)
    passed = [Comparison(40, 5, constant).judged(ssr)["valid"] for constant, ssr in sums]
    assert np.mean(passed) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(("k", "by_bic"), [(1, False), (4, True)])
def test_bic_takes_the_place_of_the_f_test(k, by_bic):
    comparison = Comparison(30, k, 100, by_bic=by_bic)
    at_bound = comparison.judged(comparison.ssr_bound)
    assert (at_bound["test"], at_bound["bic_gain"]) == ("bic", pytest.approx(2))
    assert not comparison.judged(comparison.ssr_bound * 1.001)["valid"]


def test_a_right_model_is_valid_and_every_step_is_reported():
    result, _ = solve(market, **job())
    details = result["details"]
    assert (details["verdict"], details["answer"], result["warnings"]) == ("valid", "joint", [])
    assert result["best"]["parameters"] == pytest.approx(TRUTH, rel=0.1)
    for agent in details["components"].values():
        assert agent["ssr_alone"] <= agent["ssr"] < agent["ssr_bound"]
    assert details["whole"]["ssr"] == min(climb["ssr"] for climb in details["climbs"])
    assert details["whole"]["ssr"] < details["environment"]["ssr"]
    for climb in details["climbs"]:
        turns = [step["component"] for step in climb["steps"]]
        assert all(turns.count(name) >= 2 for name in ("buyer", "seller", "environment"))
    test = details["joint_test"]
    ratios = [each["ssr_joint"] / each["ssr_separate"] for each in test["data_sets"].values()]
    assert (test["statistic"], test["dof"]) == (pytest.approx(20 * np.log(ratios).sum()), 4)


def test_a_right_model_is_seldom_rejected_and_its_intervals_hold_the_truth():
    results = [solve(market, **job(seed, climbs=1, patience=1))[0] for seed in range(40)]
    valid = [result for result in results if result["details"]["verdict"] == "valid"]
    assert len(valid) >= 38
    ends = [(each["inference"]["parameters"][n]["ci95"], TRUTH[n]) for each in valid for n in TRUTH]
    assert 0.88 < np.mean([low <= truth <= high for (low, high), truth in ends]) < 1


def test_an_agent_fitted_to_noise_is_invalid_and_the_procedure_stops_there():
    results = [solve(market, **with_a_buyer_of_noise(seed))[0] for seed in range(12)]
    invalid = [each for each in results if each["details"]["verdict"] == "invalid_agent"]
    assert len(invalid) >= 10  # at alpha = 0.1, noise passes now and then
    details = invalid[0]["details"]
    assert [each["valid"] for each in details["components"].values()] == [False, True]
    assert details["climbs"] == []
    assert invalid[0]["warnings"][0].startswith("The agent buyer fits its data no better than")
    assert invalid[0]["inference"] is None


@pytest.mark.parametrize("sd", [None, SD])
def test_a_wrong_interaction_passes_the_papers_test_but_not_the_joint_one(sd):
    result, _ = solve(matching_market, **job(sd=sd))
    details = result["details"]
    assert all(agent["valid"] for agent in details["components"].values())
    assert details["whole"]["valid"]
    assert not details["joint_test"]["passed"]
    assert details["verdict"] == "invalid_structure"
    assert result["inference"] is None


def test_residuals_too_large_for_their_sd_are_an_invalid_structure():
    assert verdict(market, sd=SD) == "valid"
    result, _ = solve(market, **job(sd=SD / 2))
    assert result["details"]["joint_test"]["passed"]
    assert result["details"]["verdict"] == "invalid_structure"
    assert "too large for their `sd`" in result["warnings"][0]


def test_step_four_keeps_every_agent_within_its_valid_set():
    asked = job(answer="paper", random_starts=True, climbs=3)
    asked["targets"] = [{"values": {"sold": np.linspace(0.1, 12, 20).tolist()}}]
    result, _ = solve(market, **asked)
    observed = asked["components"]["buyer"]["targets"][0]["values"]["wanted"]
    bound = result["details"]["components"]["buyer"]["ssr_bound"]
    ends = [buyer(climb["parameters"], 0)["wanted"] for climb in result["details"]["climbs"]]
    ssrs = [((wanted - observed) ** 2).sum() for wanted in ends]
    assert 0.5 * bound < max(ssrs) <= bound
    assert result["best"]["parameters"] == result["details"]["whole"]["parameters"]


@pytest.mark.parametrize(
    "inner", ["least_squares", "hill_climb", "cma_es", {"name": "nsga2", "generations": 8}]
)
def test_any_search_serves_as_the_inner_method(inner):
    options = {"inner": inner, "inner_runs": 300, "climbs": 1, "patience": 1}
    assert verdict(market, **options) == "valid"
    assert verdict(matching_market, **options) == "invalid_structure"


def test_a_stochastic_whole_gets_a_verdict_and_intervals():
    result, _ = solve(noisy_market, **job(sd=SD, climbs=1, patience=1))
    assert result["details"]["verdict"] == "valid"
    exact = solve(market, **job(sd=SD))[0]["inference"]["parameters"]
    for name, found in result["inference"]["parameters"].items():
        assert found["estimate"] == pytest.approx(exact[name]["estimate"], abs=exact[name]["se"])
        assert found["se"] == pytest.approx(exact[name]["se"], rel=0.3)


def test_a_stochastic_wholes_strain_has_a_simulation_error():
    """It has neither where the joint point happens to fit the whole better than its own fit
    does."""
    jobs = (job(sd=SD, climbs=1, patience=1) | {"seed": seed} for seed in range(10))
    tests = (solve(noisy_market, **each)[0]["details"]["joint_test"] for each in jobs)
    assert next(t for t in tests if t["data_sets"]["main"]["strain"] > 0)["simulation_se"] > 0


def test_a_search_that_is_cut_short_does_not_count_against_the_model():
    assert verdict(market, inner_runs=3, inner="hill_climb") == "valid"


def test_models_that_draw_the_same_random_numbers_are_still_independent_data_sets():
    t, rng = np.arange(12.0), np.random.default_rng(0)
    designs = [np.column_stack([t**0, t, curve * t**2 / 10]) for curve in (0, 1)]

    def model(design):
        def simulate(p, seed):
            theta = [p["a"], p["b"], p.get("e", 0)]
            return {"y": np.random.default_rng(seed).normal(design @ theta, 0.1)}

        return simulate

    agent, whole = (
        [{"values": {"y": rng.normal(design @ [1, 0.5, 0.7], 0.2)}, "sd": 0.2}]
        for design in designs
    )
    result, _ = solve(
        model(designs[1]),
        parameters={name: {"min": -2, "max": 3} for name in "abe"},
        components={
            "line": {"parameters": ["a", "b"], "model": model(designs[0]), "targets": agent}
        },
        targets=whole,
        method={"name": "decomposed", "climbs": 1},
    )
    stacked = np.vstack(designs)
    exact = 0.2 * np.sqrt(np.diag(np.linalg.inv(stacked.T @ stacked)))
    found = [each["se"] for each in result["inference"]["parameters"].values()]
    assert found == pytest.approx(exact, rel=0.15)


def test_agents_and_climbs_share_their_batches():
    _, seen = solve(market, **job(climbs=5))
    models = [{request.model for request in batch.requests} for batch in seen.batches]
    assert models.count({"buyer", "seller"}) > 10
    alone = solve(market, **job(climbs=1))[1]
    assert len(seen.asked) > 1.3 * len(alone.asked)
    assert len(seen.batches) - len(alone.batches) < 0.5 * len(alone.batches)


def test_an_agent_sees_its_own_parameters_and_the_fixed_ones():
    asked = job()
    asked["parameters"]["towns"] = {"value": 4}
    _, seen = solve(market, **asked)
    requests = (request for batch in seen.batches for request in batch.requests)
    seen_by = {tuple(json.loads(each.parameters)) for each in requests if each.model == "buyer"}
    assert seen_by == {("reach", "thrift", "towns")}


@pytest.mark.parametrize("runs", [10, 60, 150, 400])
def test_a_budget_is_kept_and_never_yields_a_false_verdict(runs):
    result, seen = solve(market, **job(), budget={"runs": runs})
    assert len(seen.asked) <= runs
    assert result["details"]["verdict"] == ("valid" if result["details"]["joint_test"] else None)
    assert result["details"]["verdict"] or "there is no verdict" in " ".join(result["warnings"])
    assert result["best"]["loss"] > 0


def edited(change):
    asked = job()
    change(asked, asked["components"]["buyer"])
    return asked


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda job, buyer: buyer["parameters"].append("cost"), "`cost`.*buyer.*seller"),
        (lambda job, buyer: buyer["parameters"].append("raech"), "`raech`.*reach"),
        (
            lambda job, buyer: buyer.update(targets=[{"values": {"wanted": [1, 2]}}]),
            "buyer.*2 observations for 2 parameters",
        ),
        (
            lambda job, buyer: job.update(targets=[{"values": {"sold": [1, 2, 3]}}]),
            "the whole model has 3 observations for 5 parameters",
        ),
        (lambda job, buyer: job.update(components={}), "at least one component"),
        (lambda job, buyer: job.update(loss="max"), "tests sums of squares"),
        (lambda job, buyer: job["method"].update(inner="msm"), "no method `msm` here"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        solve(market, **edited(change))
