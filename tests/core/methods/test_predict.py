import numpy as np
import pytest
from scipy import stats

from calibrant_core.errors import InputError, JobFailedError
from tests.support.in_process import solve
from tests.support.samples import reweighted

PARAMETERS = {"a": {"min": -50, "max": 50}, "b": {"min": -50, "max": 50}, "tax": {"value": 0}}
PEOPLE = np.random.default_rng(2**40).normal(0, 10, 400)


def fit(**inference):
    covariance = {"parameters": ["a", "b"], "matrix": [[4, -1], [-1, 1]]}
    found = {"covariance": covariance, "reliable": True} | inference
    return {"best": {"parameters": {"a": 10, "b": 2}}, "inference": found}


def economy(p, seed):
    year, luck = np.arange(p.get("years", 3)), np.random.default_rng(seed).normal(0, 3)
    return {"year": year, "income": p["a"] + p["b"] * (1 - p["tax"]) * year + luck}


def predicted(model=economy, source=None, job=None, **options):
    method = {"name": "predict", "from": source or fit(), "draws": 600} | options
    method = ({"index": ["year"]} if model is economy else {}) | method
    return solve(model, **{"parameters": PARAMETERS, "method": method} | (job or {}))[0]


def row(result, scenario="baseline", **key):
    (found,) = (
        each
        for each in result["details"]["predictions"]
        if (each["scenario"], each["key"]) == (scenario, key)
    )
    return found


def around(centre, variance, abs):
    return pytest.approx(stats.norm.interval(0.95, centre, variance**0.5), abs=abs)


def test_the_variance_splits_into_estimation_and_simulation():
    last = row(predicted(), year=2)  # a + 2b has the variance 4 + 4 - 4
    expected = {"estimation": 4, "simulation": 9, "total": 13}
    assert last["variance"].pop("sampling") is last["variance"].pop("observation") is None
    assert last["variance"] == pytest.approx(expected, rel=0.25)
    assert last["mean"] == pytest.approx(14, abs=0.25)
    assert (last["ci95"], last["pi95"]) == (around(14, 4, abs=0.8), around(14, 13, abs=0.8))


def test_a_difference_is_paired_so_the_seeds_luck_cancels():
    result = predicted(scenarios={"taxed": {"tax": 0.5}})
    change = row(result, "taxed", year=2)["difference"]  # -b
    assert change["mean"] == pytest.approx(-2)
    assert change["variance"]["estimation"] == pytest.approx(1)
    assert change["variance"]["simulation"] == pytest.approx(0, abs=1e-20)
    assert change["ci95"] == around(-2, 1, abs=0.1)
    assert row(result, year=2)["difference"] is None
    assert (result["best"], result["warnings"]) == (None, [])


def test_a_longer_horizon_is_compared_where_the_baseline_reaches():
    job = {"parameters": PARAMETERS | {"years": {"value": 2}}}
    result = predicted(job=job, scenarios={"long": {"years": 4, "tax": 1}}, draws=50)
    assert [row(result, "long", year=y)["difference"] is None for y in range(4)] == [0, 0, 1, 1]


def test_an_interval_keeps_the_skew_of_its_output():
    result = predicted(lambda p, seed: {"y": np.exp(p["b"])})
    assert row(result)["ci95"] == pytest.approx(np.exp([2 - 1.96, 2 + 1.96]), rel=0.12)
    assert result["details"]["replications"] == 1


def test_bootstrap_estimates_take_the_place_of_the_normal_draws():
    source = fit(bootstrap={"a": [1.0, 3.0] * 300, "b": [0.0] * 600})
    assert row(predicted(lambda p, seed: {"y": p["a"]}, source))["ci95"] == pytest.approx([1, 3])


def households(p, seed):
    people = np.random.default_rng(p["draw"]).choice(PEOPLE, 400) if p.get("draw") else PEOPLE
    income = p["a"] + (1 - p["tax"]) * people + np.random.default_rng(seed).normal(0, 20, 400)
    return {"income": income}


@pytest.mark.parametrize(
    ("job", "options"),
    [
        ({"sample": {}}, {}),
        ({"parameters": PARAMETERS | {"draw": {"value": 0}}}, {"resample": "draw"}),
    ],
    ids=["a design", "a resampled start"],
)
def test_sampling_variance_is_that_of_the_starting_sample_alone(job, options):
    job = job | {"estimates": ["mean(income)"]}
    result = predicted(households, job=job, scenarios={"taxed": {"tax": 0.5}}, draws=200, **options)
    sampling = stats.sem(PEOPLE) ** 2
    assert row(result)["variance"]["sampling"] == pytest.approx(sampling, rel=0.3)
    assert row(result)["variance"]["simulation"] == pytest.approx(1, rel=0.3)
    change = row(result, "taxed")["difference"]["variance"]
    assert change["sampling"] == pytest.approx(sampling / 4, rel=0.3)


@pytest.mark.parametrize("unit", ["cluster", "household"])
def test_a_design_gives_the_sampling_variance_that_it_gives_a_reweighting(unit):
    home = np.arange(400) // 4
    rows = {"y": np.sort(PEOPLE.reshape(20, 20)).ravel(), "home": home, "w": 1 + home % 3}
    rows |= {"part": home % 2, "n": np.full(400, 100)}
    design = {"weight": "w", unit: "home", "strata": "part", "fpc": "n"}
    job = {"sample": design, "estimates": ["mean(y)"]}
    result = predicted(lambda p, seed: rows, job=job, draws=40)
    se = reweighted(rows, design=design, estimates=["mean(y)"]).findings["estimates"]["mean(y)"][
        "se"
    ]
    assert row(result)["variance"]["sampling"] == pytest.approx(se**2, rel=0.3)


def test_holdouts_are_judged_against_one_runs_interval():
    holdout = {"values": {"year": [1, 2], "income": [17, 40]}, "index": ["year"], "role": "holdout"}
    result = predicted(job={"targets": [holdout]})
    assert [each["inside"] for each in result["details"]["holdouts"]] == [True, False]
    assert result["details"]["holdouts"][1]["pi95"] == pytest.approx(row(result, year=2)["pi95"])


@pytest.mark.parametrize(
    "inference",
    [
        None,
        {"covariance": {"parameters": ["a"], "matrix": [[4]]}, "unidentified": ["b"]},
    ],
)
def test_a_fit_without_errors_gives_means_and_no_intervals(inference):
    result = predicted(source=fit() | {"inference": inference}, draws=50)
    last = row(result, year=2)
    assert (last["ci95"], last["pi95"], last["variance"]["estimation"]) == (None, None, None)
    assert last["mean"] == pytest.approx(14, abs=1)
    assert "so there are no intervals" in result["warnings"][-1]


def test_the_fits_doubts_carry_over():
    doubts = {"diagnostics": [{"severity": "bad", "text": "J fails."}]}
    result = predicted(source=fit(reliable=False) | doubts, draws=50)
    assert result["warnings"] == ["The fit was not reliable. J fails."]
    assert not result["details"]["reliable"]


def test_no_draw_leaves_the_bounds():
    def model(p, seed):
        assert p["b"] >= 1.5
        return economy(p, seed)

    job = {"parameters": PARAMETERS | {"b": {"min": 1.5, "max": 9}}}
    result = predicted(model, job=job, draws=50)
    assert (result["warnings"], result["details"]["draws"]) == ([], 50)


def test_draws_that_break_a_constraint_are_moved_and_counted():
    result = predicted(job={"constraints": ["b >= 1.5"]}, draws=50)
    assert "broke a constraint" in result["warnings"][0]


def test_failed_draws_are_left_out_of_every_scenario_and_counted():
    def model(p, seed):
        return economy(p, seed) if p["a"] < 12 or not p["tax"] else 1 / 0

    result = predicted(model, scenarios={"taxed": {"tax": 0.5}}, draws=100)
    assert result["details"]["draws"] == pytest.approx(84, abs=4)
    assert not result["details"]["reliable"]
    with pytest.raises(JobFailedError, match="In the scenario broken: ZeroDivisionError"):
        predicted(model, scenarios={"broken": {"tax": 1, "a": 20}})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": {"x": {"taxx": 1}}}, "`taxx` is not a parameter. Did you mean `tax`"),
        ({"scenarios": {"baseline": {}}}, "Choose another name"),
        ({"outputs": ["incme"]}, "Did you mean `income`"),
        ({"index": ["yaer"]}, "Did you mean `year`"),
        ({"resample": "a"}, "must be a fixed parameter"),
        ({"job": {"budget": {"runs": 100}}}, "600 draws in each scenario take"),
        ({"job": {"replications": 1}}, "it takes 2 or more"),
        ({"job": {"parameters": PARAMETERS | {"c": {"min": 0, "max": 1}}}}, "no estimate of c"),
        (
            {"job": {"parameters": PARAMETERS | {"a": {"min": 0, "max": 1}}}},
            "not within this range",
        ),
    ],
)
def test_a_bad_prediction_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        predicted(**options)


@pytest.mark.parametrize("seed", range(5))
def test_a_rare_event_is_not_taken_for_a_certainty(seed):
    def event(p, seed):
        return {"y": np.random.default_rng(seed).random() < 0.1}

    found = row(predicted(event, job={"seed": seed}, draws=200))
    assert found["mean"] == pytest.approx(0.1, abs=0.05)
    assert found["pi95"] == pytest.approx([0, 1], abs=0.05)


def test_the_interval_of_a_mean_covers_though_noise_hides_the_estimation_error():
    def noisy(p, seed):
        return {"y": p["b"] + np.random.default_rng(seed).normal(0, 10)}

    results = [predicted(noisy, job={"seed": seed}, draws=200) for seed in range(12)]
    chances = [np.diff(stats.norm.cdf(row(each)["ci95"], 2)) for each in results]
    assert np.mean(chances) > 0.94
    assert any("Raise `replications`" in text for each in results for text in each["warnings"])
