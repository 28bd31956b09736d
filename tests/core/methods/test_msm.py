"""`msm` with the errors from the model's own runs, as in the chapter."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks import coverage
from calibrant_core.errors import InputError
from calibrant_core.inference.sandwich import chi_square_test
from calibrant_services import examples
from tests.support.in_process import solve

N = 100
DATA = np.random.default_rng(2**40).normal(3, 2, N)
NORMAL = {"mu": {"min": -10, "max": 10}, "sigma": {"min": 0.1, "max": 10}}
SEM = stats.sem(DATA)


def normal(p, seed, rows=N):
    return {"x": p["mu"] + p["sigma"] * np.random.default_rng(seed).standard_normal(rows)}


def ready(p, seed, rows=N):
    x = normal(p, seed, rows)["x"]
    mean, sd = x.mean(), x.std(ddof=1)
    return {"mean": mean, "sd": sd, "sum": mean + sd, "rows": rows, "median": np.median(x)}


READY = ready({"mu": 3, "sigma": 2}, 2**40)


def moments(*names, **changed):
    return [{"values": {name: READY[name] for name in names} | changed}]


def estimated(model=normal, options=None, **job):
    micro = [{"values": {"x": DATA}, "moments": ["mean(x)", "sd(x)", "median(x)"]}]
    method = {"name": "msm", "covariance": "model", "restarts": 1} | (options or {})
    return solve(model, **{"parameters": NORMAL, "targets": micro, "method": method} | job)[0]


def of(result, name):
    return result["inference"]["parameters"][name]


def said(result, words):
    return any(words in warning for warning in result["warnings"])


def test_a_normal_sample_gets_its_textbook_estimates_and_errors():
    result = estimated()
    assert of(result, "mu")["estimate"] == pytest.approx(DATA.mean(), abs=0.15 * SEM)
    assert of(result, "mu")["se"] == pytest.approx(SEM, rel=0.08)
    assert of(result, "sigma")["se"] == pytest.approx(SEM / 2**0.5, rel=0.08)
    low, high = of(result, "mu")["ci95"]
    assert high - low == pytest.approx(2 * 1.959964 * of(result, "mu")["se"])
    test = result["inference"]["j_test"]
    assert (test["dof"], test["p_value"]) == (1, pytest.approx(stats.chi2.sf(test["statistic"], 1)))
    assert result["inference"]["reliable"]
    assert len(result["details"]["steps"]) >= 3
    assert any("as large as the data" in text for text in result["inference"]["assumptions"])
    losses = [entry["loss"] for entry in result["history"]]
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] == result["best"]["loss"]


@pytest.mark.parametrize("replications", [1, 4])
def test_given_replications_add_their_share_of_variance(replications):
    result = estimated(replications=replications)
    per_sigma = of(result, "mu")["se"] / of(result, "sigma")["estimate"]
    assert per_sigma == pytest.approx(((1 + 1 / replications) / N) ** 0.5, rel=0.08)


@pytest.mark.parametrize("rows", [25, 900])
def test_a_replication_of_another_size_gives_the_errors_of_the_data(rows):
    micro = estimated(lambda p, seed: normal(p, seed, rows))
    sizes = {"observed_n": N, "simulated_n": rows}
    made = estimated(lambda p, seed: ready(p, seed, rows), sizes, targets=moments("mean", "sd"))
    assert [of(each, "mu")["se"] for each in (micro, made)] == pytest.approx([SEM] * 2, rel=0.1)


def test_an_sd_far_above_the_models_noise_is_not_ignored():
    targets = [moments("mean", "sd")[0] | {"sd": {"mean": 1.5, "sd": 0.01}}]
    assert of(estimated(ready, targets=targets), "mu")["se"] == pytest.approx(1.5, rel=0.02)


def test_a_deterministic_model_takes_its_covariance_from_the_data_or_an_sd():
    def grid(p, seed):
        return {"x": p["mu"] + p["sigma"] * stats.norm.ppf((np.arange(500) + 0.5) / 500)}

    targets = [{"values": {"x": DATA}, "moments": ["mean(x)", "sd(x)"]}]
    se = of(estimated(grid, targets=targets), "mu")["se"]
    assert se == pytest.approx(SEM * (1 + N / 500) ** 0.5, rel=0.1)
    plain = {"values": {"mu": 3, "sigma": 2}}
    given = estimated(lambda p, seed: p, targets=[plain | {"sd": 0.3}])
    assert of(given, "mu")["se"] == pytest.approx(0.3)
    neither = estimated(lambda p, seed: p, targets=[plain])
    assert of(neither, "mu") == {"estimate": pytest.approx(3), "se": None, "ci95": None}
    assert said(neither, "Give the targets an `sd`")


def test_other_weights_get_the_sandwich():
    result = estimated(ready, {"weights": "identity"}, targets=moments("mean", "median", "sd"))
    # The mean of the mean and the median, whose variance is π/2 and covariance 1.
    expected = of(result, "sigma")["estimate"] * ((3 + np.pi / 2) / 4 / N) ** 0.5
    assert of(result, "mu")["se"] == pytest.approx(expected, rel=0.06)
    halfway = (READY["mean"] + READY["median"]) / 2
    assert of(result, "mu")["estimate"] == pytest.approx(halfway, abs=0.15 * SEM)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, p: (rng.random(400) < p).sum(),
        lambda rng, p: np.random.default_rng([rng.integers(2**30), int(p * 1e15)]).binomial(400, p),
    ],
    ids=["steps", "no common random numbers"],
)
def test_a_count_gets_the_binomial_error(draw):
    job = {"parameters": {"p": {"min": 0, "max": 1}}, "targets": [{"values": {"sick": 120}}]}
    result = estimated(lambda p, seed: {"sick": draw(np.random.default_rng(seed), p["p"])}, **job)
    se = (0.3 * 0.7 / 400) ** 0.5
    assert of(result, "p")["estimate"] == pytest.approx(0.3, abs=0.25 * se)
    assert of(result, "p")["se"] == pytest.approx(se, rel=0.2)


def test_a_wrong_model_fails_the_j_test():
    result = estimated(ready, targets=moments("mean", "sd", median=READY["mean"] + 1))
    assert result["inference"]["j_test"]["p_value"] < 1e-6
    assert not result["inference"]["reliable"]
    assert said(result, "misses the targets by more than chance")


def test_the_j_statistic_meets_its_table_and_allows_for_few_runs():
    assert chi_square_test(29.1412, 14, np.inf)["p_value"] == pytest.approx(0.01, rel=1e-4)
    hotelling = stats.f.ppf(0.95, 14, 36) * 49 * 14 / 36
    assert chi_square_test(hotelling, 14, 49)["p_value"] == pytest.approx(0.05)


def test_a_redundant_moment_is_named_and_changes_nothing():
    with_it, without = (
        estimated(ready, targets=moments("mean", "sd", *more)) for more in (["sum"], [])
    )
    assert said(
        with_it, "The moment sum is redundant: it varies only as mean, sd do. It was left out"
    )
    assert with_it["inference"]["j_test"] is None
    # The noise that is tolerated in each of the two Jacobians moves an error by up to 2%.
    assert of(with_it, "mu")["se"] == pytest.approx(of(without, "mu")["se"], rel=0.02 * 2**0.5)


@pytest.mark.parametrize(("rows", "reliable"), [(N, True), (N + 50, False)])
def test_a_constant_moment_is_named_and_still_compared(rows, reliable):
    result = estimated(ready, targets=moments("mean", "sd", rows=rows))
    assert result["details"]["constant_moments"] == ["rows"]
    assert said(result, "are constant")
    assert of(result, "mu")["se"] == pytest.approx(SEM, rel=0.08)
    assert result["inference"]["reliable"] == reliable


@pytest.mark.parametrize(
    ("model", "lost"),
    [
        (lambda p, seed: normal(p, seed), ["k"]),
        (lambda p, seed: normal(p, [seed, int(p["k"] * 1e12)]), ["k"]),
        (lambda p, seed: normal(p | {"mu": p["mu"] + 4 * p["k"]}, seed), ["mu", "k"]),
        (lambda p, seed: normal(p | {"sigma": p["sigma"] * p["k"]}, seed), ["sigma", "k"]),
    ],
    ids=["unused", "only reshuffles the noise", "a sum", "a product"],
)
def test_an_unidentified_parameter_is_named_and_gets_no_standard_error(model, lost):
    result = estimated(model, parameters=NORMAL | {"k": {"min": 0.2, "max": 3}})
    assert [name for name in ("mu", "sigma", "k") if of(result, name)["se"] is None] == lost
    assert of(result, "k")["interval"] == "range"
    assert np.ptp(of(result, "k")["ci95"]) > 0.9 * (3 - 0.2)
    assert said(result, "do not determine")
    assert not result["inference"]["reliable"]
    assert result["details"]["identification"]["rank"] == 2


@pytest.mark.parametrize("start", [{"sigma": 9, "k": 0.21}, {"sigma": 0.7, "k": 2.8}])
def test_neither_factor_of_a_product_gets_an_interval_at_either_end_of_its_valley(start):
    ranges = NORMAL | {"k": {"min": 0.2, "max": 3}}
    result = estimated(
        lambda p, seed: normal(p | {"sigma": p["sigma"] * p["k"]}, seed),
        parameters=ranges | {name: ranges[name] | {"start": at} for name, at in start.items()},
    )
    assert result["inference"]["unidentified"] == ["sigma", "k"]


def test_a_second_solution_is_reported():
    result = estimated(lambda p, seed: normal(p | {"mu": p["mu"] ** 2}, seed), {"restarts": 5})
    assert said(result, "A distant point fits about as well")
    assert (of(result, "mu")["ci95"], result["inference"]["reliable"]) == (None, False)
    assert of(result, "sigma")["ci95"]


def test_each_moment_is_swept_against_each_parameter():
    def model(p, seed):
        moment = ready(p, seed)
        return moment | {"bowl": (moment["median"] - 3) ** 2}

    result = estimated(model, targets=moments("mean", "sd", bowl=0.05))
    swept = result["details"]["identification"]["sweeps"]["mu"]["moments"]
    shapes = {name: each["shape"] for name, each in swept.items()}
    assert shapes == {"mean": "monotone", "sd": "flat", "bowl": "non-monotone"}


def test_a_parameter_on_a_bound_gets_no_interval():
    result = estimated(parameters=NORMAL | {"mu": {"min": -10, "max": DATA.mean() - 0.5 * SEM}})
    assert (of(result, "mu")["ci95"], result["inference"]["reliable"]) == (None, False)


def test_bounds_constraints_integers_and_failed_runs_are_respected():
    def model(p, seed):
        assert type(p["mu"]) is int
        assert p["sigma"] <= p["mu"] / 10
        return normal(p | {"mu": p["mu"] / 20}, seed) if p["sigma"] < 4 else 1 / 0

    parameters = NORMAL | {"mu": {"min": 1, "max": 200, "type": "int"}}
    result = estimated(model, parameters=parameters, constraints=["sigma <= mu / 10"])
    assert of(result, "mu")["estimate"] == pytest.approx(20 * DATA.mean(), abs=1.5)
    assert of(result, "mu")["se"] == pytest.approx(20 * SEM, rel=0.1)


def test_the_bootstrap_follows_a_skewed_estimate():
    def waits(p, seed):
        return {"mean": np.random.default_rng(seed).exponential(1 / p["rate"], 12).mean()}

    job = {"parameters": {"rate": {"min": 0.01, "max": 50}}, "targets": [{"values": {"mean": 0.5}}]}
    result = estimated(waits, {"bootstrap": 1000}, **job)
    expected = 1 / stats.gamma.ppf([0.975, 0.025], 12, scale=0.5 / 12)
    assert of(result, "rate")["ci95"] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("replications", [None, 10])
@pytest.mark.parametrize(("shift", "accepted"), [(0.5, True), (6, False)])
def test_a_benchmark_is_met_and_tested(shift, accepted, replications):
    def model(p, seed):
        return ready(p, seed) | {"expected": p["mu"]}

    value = READY["mean"] + shift * SEM
    targets = [*moments("mean", "sd"), {"values": {"expected": value}, "role": "constraint"}]
    result = estimated(model, targets=targets, replications=replications)
    assert of(result, "mu")["estimate"] == pytest.approx(value, rel=1e-6)
    assert of(result, "mu")["se"] < 1e-4
    assert result["inference"]["constraint_test"]["accepted"] == accepted


def test_a_benchmark_estimated_through_a_weighted_sample_carries_its_error():
    people = np.random.default_rng(5).normal(0, 4, 64)

    def model(p, seed):
        return ready(p, seed) | {"income": p["mu"] + people - people.mean(), "w": np.full(64, 50)}

    total = {"values": {"mean(income)": 3}, "moments": ["mean(income)"], "weight": "w"}
    result = estimated(model, targets=[*moments("sd"), total | {"role": "constraint"}])
    assert of(result, "mu")["se"] == pytest.approx(stats.sem(people), rel=0.15)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"targets": moments("mean")}, "1 moment cannot identify 2 parameters"),
        ({"budget": {"runs": 600}}, "600 runs are too few for msm, whose covariance step"),
        ({"options": {"covariance_runs": 5}}, "5 runs cannot give the covariance of 2 moments"),
        ({"options": {"observed_n": 5}}, "both `observed_n` and `simulated_n`"),
        ({"parameters": NORMAL | {"mu": {"choices": [1, 2]}}}, "msm needs slopes, which mu"),
        ({"loss": "max"}, "cannot use `max`"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_its_search(job, message):
    runs = []

    def model(p, seed):
        runs.append(seed)
        return ready(p, seed)

    with pytest.raises(InputError, match=message):
        estimated(model, **{"targets": moments("mean", "sd")} | job)
    assert len(runs) <= 2


def test_a_budget_that_ends_midway_gives_a_point_and_no_interval_and_a_larger_one_goes_on():
    job = {"parameters": NORMAL, "targets": moments("mean", "sd"), "method": "msm"}
    (short, first), (long, second) = (solve(ready, budget={"runs": n}, **job) for n in (1500, 9000))
    assert (short["stop_reason"], of(short, "mu")["se"]) == ("budget_runs", None)
    assert said(short, "before the covariance of the moments was settled")
    assert short["best"]["parameters"] == pytest.approx(long["best"]["parameters"], abs=0.2)
    assert first.asked == second.asked[: len(first.asked)]
    assert len(second.asked) / len(second.batches) > 20


def test_the_firm_model_gives_the_reference_profits():
    simulate = runpy.run_path(Path(examples.__file__).parent / "firms/model.py")["simulate"]
    profits = simulate(coverage.firms().truth | {"sigma": 0, "sd0": 0}, 1)["profit"][:1000:200]
    assert profits == pytest.approx([35.931310, 79.823794, 259.721948, 186.506563, 96.946877])


@pytest.mark.parametrize("study", ["earnings", "spells"])
def test_intervals_mostly_cover_the_truth(study):
    """A small version of benchmarks/coverage.py, where the figures come from."""
    method = coverage.METHOD | {"restarts": 0, "covariance_runs": 300}
    found = [coverage.fit(study, {"method": method}, n)["inference"] for n in range(12)]
    truth = coverage.STUDIES[study]().truth
    errors = [
        (each["parameters"][name]["estimate"] - value) / each["parameters"][name]["se"]
        for each in found
        for name, value in truth.items()
    ]
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4
    assert sum(each["j_test"]["p_value"] < 0.05 for each in found) <= 3


def micro(values, *moments, **keys):
    return {"values": values, "moments": list(moments)} | keys


def test_two_files_are_two_samples():
    more = np.random.default_rng(2**41).normal(3, 2, 9 * N)
    both = [micro({"x": x}, "mean(x)", "sd(x)") for x in (DATA, more)]
    assert of(estimated(targets=both), "mu")["se"] == pytest.approx(2 / (10 * N) ** 0.5, rel=0.12)
    result = estimated(targets=[both[0], micro({"x": more[:N]}, "mean(x)", role="holdout")])
    low, high = result["inference"]["holdouts"][0]["pi95"]
    assert high - low == pytest.approx(2 * 1.96 * SEM * 2**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("data", "moments", "keys", "rows"),
    [
        ({"w": [1] * 20 + [0] * 80}, ["mean(x, w == 1)", "sd(x, w == 1)"], {}, 20),
        ({"w": [9] * 10 + [1] * 90}, ["mean(x)", "sd(x)"], {"weight": "w"}, 180**2 / 900),
        (
            {"x": np.repeat(DATA[:25], 4), "c": np.arange(N) // 4},
            ["mean(x)", "sd(x)"],
            {"cluster": "c"},
            25,
        ),
    ],
    ids=["a subgroup", "unequal weights", "clusters"],
)
def test_the_errors_follow_the_datas_effective_rows(data, moments, keys, rows):
    targets = [micro({"x": DATA} | data, *moments, **keys)]
    result = estimated(lambda p, seed: normal(p, seed) | {"w": np.ones(N)}, targets=targets)
    expected = of(result, "sigma")["estimate"] / rows**0.5
    assert of(result, "mu")["se"] == pytest.approx(expected, rel=0.12)
