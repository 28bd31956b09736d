"""Estimates and their standard errors, against the textbook's formulas and repeated sampling."""

import numpy as np
import pytest
from scipy import stats

from calibrant_core.errors import InputError
from tests.support.samples import SIX, columns_of, people, reweighted, totals_under


def estimate(rows, text, totals=None, **keys):
    return reweighted(rows, totals, estimates=[text], **keys).findings["estimates"][text]


def spread(parts, sampled=0):
    """The variance of the sum of one stratum's parts."""
    return (1 - sampled) * len(parts) * np.var(parts, ddof=1)


@pytest.mark.parametrize("fpc", [60, 0.1], ids=["a size", "a share"])
@pytest.mark.parametrize("weight", ["w", None])
def test_a_simple_random_sample(fpc, weight):
    rows, design = SIX | {"n": [fpc] * 6}, {"fpc": "n", "weight": weight}
    mean, total = (estimate(rows, f"{name}(y)", design=design) for name in ("mean", "total"))
    se = stats.sem(SIX["y"]) * 0.9**0.5
    assert [mean["value"], mean["se"], total["value"], total["se"]] == pytest.approx(
        [4, se, 240, 60 * se]
    )
    assert mean["ci95"] == pytest.approx(stats.t.interval(0.95, 5, 4, se))


def test_clusters_within_strata_whose_names_repeat():
    rows = people(1)
    rows |= {"psu": np.arange(300) % 5, "n": np.where(rows["b"] == "u", 10, 50)}
    parts = {
        key: np.bincount(rows["psu"], rows["w"] * rows["y"] * (rows["b"] == key)) for key in "uv"
    }
    found = estimate(rows, "total(y)", design={"strata": "b", "cluster": "psu", "fpc": "n"})
    assert found["se"] ** 2 == pytest.approx(spread(parts["u"], 0.5) + spread(parts["v"], 0.1))
    sizes = {key: np.bincount(rows["psu"], rows["w"] * (rows["b"] == key)) for key in "uv"}
    shares = np.r_[0.5 * sizes["u"] ** 2, 0.9 * sizes["v"] ** 2]
    assert found["dof"] == round(4 / 5 * shares.sum() ** 2 / (shares @ shares)) == 6


@pytest.mark.parametrize(("heavy", "dof"), [(10, 38), (30, 15), (1e4, 9)])
def test_strata_of_unequal_weight_have_welchs_degrees_of_freedom(heavy, dof):
    rows = {"y": np.arange(1, 41), "s": [1] * 10 + [2] * 30, "w": [heavy] * 10 + [10] * 30}
    few, many = 10 * heavy**2, 30 * 10**2
    assert round((few + many) ** 2 / (few**2 / 9 + many**2 / 29)) == dof
    found = estimate(rows, "total(y)", design={"strata": "s"})
    assert found["ci95"] == pytest.approx(stats.t.interval(0.95, dof, found["value"], found["se"]))


def test_intervals_cover_though_a_few_clusters_carry_the_weight():
    rng, ours, by_count = np.random.default_rng(0), [], []
    for _ in range(300):
        rows = {"psu": np.arange(60), "w": rng.lognormal(0, 1.5, 60), "y": rng.normal(size=60)}
        found = estimate(rows, "mean(y)", design={"cluster": "psu"})
        ours.append(found["ci95"][0] < 0 < found["ci95"][1])
        by_count.append(abs(found["value"]) < stats.t.ppf(0.975, 59) * found["se"])
    assert np.mean(by_count) < 0.92 < np.mean(ours) < 0.99


def test_a_stratum_that_was_taken_whole_adds_no_variance():
    rows = SIX | {"s": [1, 1, 1, 1, 1, 2], "n": [50] * 5 + [1], "w": [10] * 5 + [1]}
    found = estimate(rows, "total(y)", design={"strata": "s", "fpc": "n"})
    assert (found["value"], found["se"] ** 2) == pytest.approx(
        (159, spread(range(10, 51, 10), 0.1))
    )


def test_households_are_drawn_whole():
    found = estimate(SIX | {"home": [1, 1, 2, 2, 3, 3]}, "total(y)", design={"household": "home"})
    assert found["se"] ** 2 == pytest.approx(spread([30, 70, 140]))


@pytest.mark.parametrize("distance", ["linear", "raking"])
def test_after_calibration_only_the_residuals_vary(distance):
    rows = people(2)
    x, d, y = columns_of(rows), rows["w"], rows["y"]
    totals = totals_under(rows, d * (1 + rows["x"] / 100))
    texts = ["total(y)", "mean(y)", "total(x)"]
    found, weights = reweighted(rows, totals, {"distance": distance}, estimates=texts)
    total, mean, known = (found["estimates"][text] for text in texts)
    residuals = y - x @ np.linalg.solve(x.T * d @ x, x.T * d @ y)
    assert total["se"] ** 2 == pytest.approx(spread(weights * residuals))
    assert mean["se"] == pytest.approx(total["se"] / weights.sum())
    assert (total["value"], total["before"]) == pytest.approx((weights @ y, d @ y))
    assert (known["value"], known["se"]) == (pytest.approx(totals["x"]), 0)


def test_a_group_is_a_domain_of_the_whole_sample():
    rows = people(3)
    found = estimate(rows, "mean(y)", by=["a", "b"])
    assert [group["key"] for group in found["groups"]] == [
        {"a": a, "b": b} for a in "pqr" for b in "uv"
    ]
    weights = rows["w"] * (rows["a"] == "p") * (rows["b"] == "v")
    mean = np.average(rows["y"], weights=weights)
    variance = spread(weights * (rows["y"] - mean) / weights.sum())
    assert (found["groups"][1]["value"], found["groups"][1]["se"] ** 2) == pytest.approx(
        (mean, variance)
    )


def test_a_ratio_and_a_share():
    rows = people(4)
    w, x, y = rows["w"], rows["x"], rows["y"]
    ratio = w @ y / (w @ x)
    found = estimate(rows, "total(y) / total(x)")
    assert (found["value"], found["se"] ** 2) == pytest.approx(
        (ratio, spread(w * (y - ratio * x) / (w @ x)))
    )
    assert estimate(SIX, "mean(sex == 'f')")["se"] == pytest.approx((2 / 9 / 5) ** 0.5)


def test_a_group_within_one_cluster_has_no_standard_error_and_says_so():
    found, _ = reweighted(SIX, design={"cluster": "sex"}, estimates=["mean(y)"], by=["sex"])
    assert [group["se"] for group in found["estimates"]["mean(y)"]["groups"]] == [None, None]
    assert "no standard error for mean(y) at sex f" in found["warnings"][-1]


@pytest.mark.parametrize("text", ["mean(y, {})", "total(y * ({0})) / total({0})", "gini(x, {})"])
def test_a_condition_rests_on_as_few_clusters_as_its_group(text):
    rows = people(8) | {"psu": np.arange(300) % 20}
    one, five = (
        estimate(rows, text.format(f"psu < {n}"), design={"cluster": "psu"}) for n in (1, 5)
    )
    assert (one["se"], one["ci95"], five["dof"]) == (None, None, 4)


@pytest.mark.parametrize("fpc", [None, "n"])
def test_totals_that_say_little_of_a_group_leave_its_replicated_error_about_as_it_was(fpc):
    rows = people(9, 2000) | {"psu": np.arange(2000) // 20, "n": [10_000] * 2000}
    rows |= {"region": rows["psu"] // 4, "z": np.random.default_rng(0).lognormal(size=2000)}
    keys = {"design": {"cluster": "psu", "fpc": fpc}, "by": ["region"]}
    free, held = (
        [group["se"] for group in estimate(rows, "gini(z)", totals, **keys)["groups"]]
        for totals in (None, totals_under(rows, 1.1 * rows["w"]))
    )
    assert held == pytest.approx(free, rel=0.3)


def test_a_replicate_that_lacks_a_small_category_still_counts_it():
    rows = {"kind": ["big"] + ["small"] * 99, "y": [1000, *range(99)], "w": [10] * 100}
    totals = {"kind": {"big": 10, "small": 990}}
    smooth, rough = (estimate(rows, f"mean(y){more}", totals) for more in ("", " + 0 * gini(y)"))
    assert rough["se"] == pytest.approx(smooth["se"], rel=0.15)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"fpc": "n", "id": "psu", "cluster": None}, ""),
        ({"fpc": "n", "id": "psu", "cluster": "psu"}, ""),
        ({"cluster": "a"}, "With 3 clusters"),
        ({"cluster": "uneven"}, "A few of the 40 clusters carry much of the weight"),
    ],
)
def test_a_design_that_looks_amiss_gets_a_warning(design, words):
    rows = people(1) | {"psu": np.arange(300) % 40, "n": [400] * 300, "w": [10] * 300}
    rows["uneven"] = np.where(np.arange(300) < 200, rows["psu"], rows["psu"] % 4)
    found, _ = reweighted(rows, design=design, estimates=["mean(y)"])
    assert [words in each for each in found["warnings"]] == [True] * bool(words)


@pytest.mark.parametrize(
    ("design", "words"),
    [({"fpc": "n"}, "has 400 rows, but by the weights 3,000"), ({"id": "psu"}, "`psu` repeats")],
)
def test_signs_of_a_forgotten_cluster_are_refused(design, words):
    rows = people(1) | {"psu": np.arange(300) % 40, "n": [400] * 300, "w": [10] * 300}
    with pytest.raises(InputError, match=f"{words}.*`cluster: null`"):
        reweighted(rows, design=design, estimates=["mean(y)"])


def test_a_total_for_each_row_leaves_no_standard_error():
    found, _ = reweighted(SIX, {"y": dict.fromkeys(SIX["y"], 12)}, estimates=["mean(y)"])
    assert "6 distinct totals for 6 weights" in found["warnings"][0]
    assert found["estimates"]["mean(y)"]["se"] is None


def test_many_totals_do_not_shrink_the_standard_error():
    """With two rows in each of 100 equal cells, the mean's variance is that of a row over 200."""
    rng, totals = np.random.default_rng(0), {"cell": dict.fromkeys(range(100), 20)}
    samples = (
        {"cell": np.arange(200) // 2, "y": y, "w": [10] * 200} for y in rng.normal(size=(20, 200))
    )
    found = (reweighted(rows, totals, estimates=["mean(y)"])[0] for rows in samples)
    variances = [200 * each["estimates"]["mean(y)"]["se"] ** 2 for each in found]
    assert np.mean(variances) == pytest.approx(1, abs=4 * np.sqrt(2 / 100 / 20))


def test_a_total_of_a_column_with_gaps_is_refused_until_the_known_rows_are_meant():
    rows = SIX | {"z": [1, "", 3, 4, 5, 7]}
    with pytest.raises(InputError, match=r"`total\(z\)` would be too low.*known_rows_only: \[z\]"):
        reweighted(rows, estimates=["total(z)"])
    found, _ = reweighted(rows, design={"known_rows_only": ["z"]}, estimates=["total(z)"])
    assert found["estimates"]["total(z)"]["value"] == 200
    found, _ = reweighted(rows, estimates=["total(z) / total(y)"])
    assert found["estimates"]["total(z) / total(y)"]["value"] == pytest.approx(20 / 22)


def test_replicates_leave_out_the_rows_that_a_total_of_zero_does():
    rows = people(2)
    totals = {"a": {"p": 0, "q": 1000, "r": 1000}, "b": {"u": 900, "v": 1100}}
    smooth, rough = (estimate(rows, f"mean(y){more}", totals) for more in ("", " + 0 * gini(x)"))
    assert rough["se"] == pytest.approx(smooth["se"], rel=0.1)


def test_a_missing_value_is_left_out_of_its_own_estimates_with_a_warning():
    rows = SIX | {"z": [1, "", 3, 4, 5, 7]}
    found, _ = reweighted(rows, estimates=["mean(z)", "mean(y)"])
    assert [(each["value"], each["rows"]) for each in found["estimates"].values()] == [
        (4, 5),
        (4, 6),
    ]
    assert "`z` is missing in 1 row" in found["warnings"][0]


def test_quantiles_and_the_gini_are_those_of_the_population_that_the_weights_describe():
    totals = {"sex": {"f": 4, "m": 6}}
    copies = np.repeat(SIX["y"], [1, 1, 1, 1, 3, 3])
    gini = np.abs(copies - copies[:, None]).mean() / (2 * copies.mean())
    assert estimate(SIX, "gini(y)", totals)["value"] == pytest.approx(gini)
    assert estimate(SIX, "quantile(y, 0.25)", totals)["value"] == pytest.approx(
        np.quantile(copies, 0.25)
    )


@pytest.mark.parametrize("sd", [0, 1000])
def test_replicates_agree_with_linearisation_where_both_apply(sd):
    rows = people(5) | {"psu": np.arange(300) % 40, "n": [100] * 300}
    totals = totals_under(rows, rows["w"] * 1.3)
    totals["x"] = {"value": totals["x"], "sd": sd}
    keys = {"design": {"cluster": "psu", "fpc": "n"}, "method": {"replicates": 4000}}
    smooth = estimate(rows, "mean(y)", totals, **keys)
    rough = estimate(rows, "mean(y) + 0 * gini(x)", totals, **keys)
    assert (smooth["se_from"], rough["se_from"]) == ("linearisation", "replicates")
    assert rough["se"] == pytest.approx(smooth["se"], rel=0.05)


def test_replicates_follow_the_seed_alone():
    first, again, other = (estimate(people(6), "median(y)", seed=seed)["se"] for seed in (1, 1, 2))
    assert first == again != other


def test_standard_errors_match_the_spread_over_repeated_samples():
    population, rng = people(7, 4000), np.random.default_rng(7)
    totals = totals_under(population, np.ones(4000))
    texts, found = ["mean(y)", "median(y)", "gini(x)"], []
    for _ in range(200):
        drawn = rng.choice(4000, 200, replace=False)
        rows = {name: column[drawn] for name, column in population.items()}
        rows |= {"w": [20] * 200, "n": [4000] * 200}
        soft = {"x": {"value": totals["x"] + rng.normal(0, 3000), "sd": 3000}}
        result = reweighted(rows, totals | soft, {"replicates": 50}, {"fpc": "n"}, estimates=texts)
        found.append([(e["value"], e["se"]) for e in result.findings["estimates"].values()])
    values, errors = np.transpose(found, (2, 0, 1))
    assert np.sqrt(np.mean(errors**2, axis=0)) == pytest.approx(values.std(axis=0), rel=0.15)
