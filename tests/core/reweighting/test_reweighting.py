"""The weights: closed forms, and the conditions that define each distance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.special import logit

from calibrant_core.errors import InputError
from tests.support.samples import DISTANCES, SIX, columns_of, people, reweighted, totals_under

each_distance = pytest.mark.parametrize("method", DISTANCES, ids=lambda each: each["distance"])
seeds = st.integers(0, 10**6)


def tilted(rows, strength=0.3):
    """Weights that are not of the form that any distance gives."""
    return rows["w"] * (1 + strength * np.sin(rows["x"] / 20) + strength * (rows["a"] == "p"))


@each_distance
def test_one_margin_is_post_stratification(method):
    found, weights = reweighted(SIX, {"sex": {"f": 30, "m": 50}}, method)
    assert weights == pytest.approx([7.5] * 4 + [25] * 2)
    details = found["details"]
    assert [(t["total"], t["target"], t["before"]) for t in details["totals"]] == [
        ("sex f", 30, 40),
        ("sex m", 50, 20),
    ]
    assert [t["after"] for t in details["totals"]] == pytest.approx([30, 50])
    assert [details["factors"][end] for end in ("min", "max")] == pytest.approx([0.75, 2.5])
    assert details["effective_size"] == pytest.approx({"before": 6, "after": 6400 / 1475})
    assert found["warnings"] == []


def test_linear_weights_are_the_regression_estimators():
    rows = people(1)
    x, d, wanted = columns_of(rows), rows["w"], tilted(rows)
    multipliers = np.linalg.solve(x.T * d @ x, x.T @ (wanted - d))
    weights = reweighted(rows, totals_under(rows, wanted), {"distance": "linear"}).weights
    assert weights == pytest.approx(d * (1 + x @ multipliers), rel=1e-10)


def test_raking_is_iterative_proportional_fitting():
    rows = people(2)
    totals, fitted = totals_under(rows, tilted(rows)), rows["w"].copy()
    del totals["x"]
    for name in "ab" * 100:
        for key, total in totals[name].items():
            fitted[rows[name] == key] *= total / fitted[rows[name] == key].sum()
    assert reweighted(rows, totals).weights == pytest.approx(fitted, rel=1e-10)


def test_truncated_weights_are_the_nearest_within_the_bounds():
    rows = people(3, 40)
    x, d, wanted = columns_of(rows), rows["w"], tilted(rows)
    x /= x.T @ d
    nearest = minimize(
        lambda g: d @ (g - 1) ** 2 / d.sum(),
        np.ones(40),
        bounds=[(0.97, 1.52)] * 40,
        constraints={"type": "eq", "fun": lambda g: x.T @ (d * g - wanted)},
        method="SLSQP",
        options={"ftol": 1e-14},
    )
    method = {"distance": "truncated", "bounds": [0.97, 1.52]}
    factors = reweighted(rows, totals_under(rows, wanted), method).weights / d
    assert factors == pytest.approx(nearest.x, abs=1e-5)
    assert np.isclose(factors[:, None], [0.97, 1.52]).any()


@settings(max_examples=25)
@given(seeds, st.sampled_from(DISTANCES), st.sampled_from([1e-6, 1, 1e9]))
def test_the_totals_are_met_by_factors_of_the_distances_own_form(seed, method, unit):
    rows = people(seed, 80)
    wanted, x = tilted(rows), columns_of(rows)
    rows["x"] = rows["x"] * unit
    weights = reweighted(rows, totals_under(rows, wanted), method).weights
    assert x.T @ weights == pytest.approx(x.T @ wanted, rel=1e-9)
    inverse = {"raking": np.log, "logit": lambda g: logit((g - 0.2) / 3.8)}
    scores = inverse.get(method["distance"], np.array)(weights / rows["w"])
    assert x @ np.linalg.lstsq(x, scores)[0] == pytest.approx(scores, abs=1e-8)


@settings(max_examples=60)
@given(seeds, st.sampled_from(["logit", "truncated"]), st.sampled_from([0.9, 0.999, 1.001, 1.1]))
def test_bounds_are_refused_just_when_a_linear_program_finds_them_too_narrow(seed, distance, room):
    rows = people(seed, 50)
    wanted, x, d = tilted(rows), columns_of(rows), rows["w"]
    within = np.block([[np.eye(50), -np.ones((50, 1))], [-np.eye(50), -np.ones((50, 1))]])
    sums = np.column_stack([x.T * d, np.zeros(5)])
    least = linprog(np.eye(51)[-1], within, np.zeros(100), sums, x.T @ (wanted - d), (None, None))
    method = {"distance": distance, "bounds": [1 - room * least.fun, 1 + room * least.fun]}
    if room < 1:
        with pytest.raises(InputError, match="with factors from"):
            reweighted(rows, totals_under(rows, wanted), method)
    else:
        weights = reweighted(rows, totals_under(rows, wanted), method).weights
        assert x.T @ weights == pytest.approx(x.T @ wanted, rel=1e-9)
        assert np.abs(weights / d - 1).max() <= room * least.fun + 1e-12


@pytest.mark.parametrize("growth", [1e-6, 1e7])
@pytest.mark.parametrize("exact", [{"count": 3500}, {"a == 'p'": 1100, "a != 'p'": 2400}, {}])
def test_raking_does_not_mind_the_scale_of_the_first_weights(growth, exact):
    rows, totals = people(4), exact | {"x": {"value": 150_000, "sd": 2000}}
    if not exact:
        totals |= {"count": {"value": 3500, "sd": 1e-3}}
    scaled = reweighted(rows | {"w": rows["w"] / growth}, totals).weights
    assert scaled == pytest.approx(reweighted(rows, totals).weights, rel=1e-8)


@each_distance
def test_totals_that_repeat_each_other_change_nothing(method):
    cells = {"f": {"young": 15, "old": 25}, "m": {"young": 12, "old": 18}}
    margins = {"count": 70, "sex": {"f": 40, "m": 30}, "age": {"young": 27, "old": 43}}
    found, weights = reweighted(SIX, [margins, {"sex, age": cells}, {"w": 700}], method)
    assert weights == pytest.approx([7.5, 7.5, 12.5, 12.5, 12, 18])
    assert sum(not total["redundant"] for total in found["details"]["totals"]) == 4


@pytest.mark.parametrize(
    ("totals", "file"),
    [
        ({"index": ["sex", "age"]}, "sex,age,n\nf,young,15\nf,old,25\nm,young,12\nm,old,18\n"),
        (
            {"index": ["age", "sex"], "columns": {"Leute": "count"}, "where": {"year": 2020}},
            "Zensus\n\nyear;sex;age;Leute\n2020;F;Young;15,0\n2020;F;Old;25,0\n2020;M;Young;12,0\n"
            "2020;M;Old;18,0\n2019;M;Old;17,5\n",
        ),
        (
            {},
            'variable,category,total\ncount,,70\nsex,f,40\nsex,m,30\n"sex, age","f, old",25\n'
            '"sex, age","m, old",18\n',
        ),
        ({}, "sex,age,Freq,Notes\nf,young,15,\nf,old,25,new\nm,young,12,\nm,old,18,\nTotal,,70,\n"),
        ({"index": ["sex", "age"]}, "sex,old,young,All\nf,25,15,40\nm,18,12,30\nAll,43,27,70\n"),
    ],
    ids=["a table", "as published", "a list", "no index", "a cross-table"],
)
def test_totals_come_from_a_file(totals, file):
    weights = reweighted(SIX, {"file": "t.csv"} | totals, files={"t.csv": file}).weights
    assert weights == pytest.approx([7.5, 7.5, 12.5, 12.5, 12, 18])


@pytest.mark.parametrize(
    "sexes", [{"sex": {"shares": {"f": 37.5, "m": 62.5}}}, {"file": "t.csv", "shares": True}]
)
def test_shares_are_scaled_to_the_count_or_else_to_the_sample(sexes):
    files = {"t.csv": "sex,share\nf,0.375\nm,0.625\n"}
    found, weights = reweighted(SIX, [sexes, {"count": 80}], files=files)
    assert (weights, found["warnings"]) == (pytest.approx([7.5] * 4 + [25] * 2), [])
    found, _ = reweighted(SIX, [sexes, {"count": {"value": 80, "sd": 5}}], files=files)
    assert "in spite of its sd" in found["warnings"][0]
    found, weights = reweighted(SIX, sexes, files=files)
    assert weights == pytest.approx([5.625] * 4 + [18.75] * 2)
    assert "the first weights' 60 is taken" in found["warnings"][0]


@pytest.mark.parametrize("whole", [1, 100])
def test_counts_that_look_like_shares_are_refused_until_the_size_is_given(whole):
    totals = {"sex": {"f": 0.6 * whole, "m": 0.4 * whole}}
    with pytest.raises(InputError, match=f"`sex` sums to {whole}.*`count: {whole}`"):
        reweighted(SIX, totals)
    assert reweighted(SIX, totals | {"count": whole}).weights.sum() == pytest.approx(whole)


def test_totals_of_a_column_by_group_and_of_an_expression():
    totals = {"y by sex": {"f": 120, "m": 150}, "y > 2.5": 44}
    weights, y = reweighted(SIX, totals).weights, np.array(SIX["y"])
    met = [weights[:4] @ y[:4], weights[4:] @ y[4:], weights[2:].sum()]
    assert met == pytest.approx([120, 150, 44])


def test_the_rounding_of_large_totals_does_not_fall_on_a_small_one():
    totals = {"count": 1_000_000_010.1, "sex": {"f": 1e9, "m": 10}}
    found, weights = reweighted(SIX, totals)
    assert weights == pytest.approx([2.5e8] * 4 + [5] * 2, rel=1e-9)
    assert [total["redundant"] for total in found["details"]["totals"]].count(True) == 1


def test_a_category_of_one_large_firm_makes_its_sum_redundant():
    rows = {"size": list("ppq"), "x": [10, 20, 12431165.17], "w": [10, 10, 1]}
    totals = {"size": {"p": 22, "q": 1}, "x by size": {"p": 330, "q": 12431165.17}}
    assert reweighted(rows, totals).weights == pytest.approx([11, 11, 1])


@each_distance
def test_columns_that_are_nearly_alike_are_still_told_apart(method):
    rows = people(7)
    year, wanted = rows["x"] // 15, tilted(rows)

    def weights(t):
        by = {key: (wanted * t**2)[rows["b"] == key].sum() for key in "uv"}
        margins = {"b": totals_under(rows, wanted)["b"], "t": wanted @ t, "t**2": wanted @ t**2}
        slopes = {"t by b": {key: (wanted * t)[rows["b"] == key].sum() for key in "uv"}}
        return reweighted(rows | {"t": t}, margins | slopes | {"t**2 by b": by}, method).weights

    assert weights(year + 2018) == pytest.approx(weights(year), rel=1e-6)


def test_a_category_with_no_total_is_refused_until_it_is_joined_or_called_free():
    rows, totals = SIX | {"sex": ["f", "f", "female", "female", "m", "m"]}, {"f": 52, "m": 28}
    with pytest.raises(InputError, match=r"`recode: {sex: {female: f}}`.*`free: {sex: \[.female"):
        reweighted(rows, {"sex": totals})
    joined = reweighted(rows, {"sex": totals}, design={"recode": {"sex": {"female": "f"}}})
    assert joined.weights == pytest.approx([13] * 4 + [14] * 2)
    found, weights = reweighted(rows, {"sex": totals}, free={"sex": ["female"]})
    assert (weights, found["warnings"]) == (pytest.approx([26, 26, 10, 10, 14, 14]), [])


def test_one_category_may_be_the_rest_of_the_count():
    weights = reweighted(SIX, {"sex": {"f": 20}, "count": 70}).weights
    assert weights == pytest.approx([5] * 4 + [25] * 2)
    with pytest.raises(InputError, match="no total is given"):
        reweighted(SIX | {"sex": list("ffFxmm")}, {"sex": {"f": 20}, "count": 70})


@pytest.mark.parametrize("method", DISTANCES[:2])
def test_a_total_of_zero_is_met_exactly_with_or_without_rows(method):
    found, weights = reweighted(SIX, {"sex": {"f": 20, "m": 0, "x": 0}}, method)
    assert weights.tolist() == [pytest.approx(5)] * 4 + [0, 0]
    assert "The weight of 2 rows is now 0" in found["warnings"][0]


def test_values_of_either_sign_can_be_brought_to_sum_to_zero():
    weights = reweighted({"gain": [-1, 4], "w": [1, 1]}, {"count": 10, "gain": 0}).weights
    assert weights == pytest.approx([8, 2])


def test_negative_weights_get_a_warning():
    found, weights = reweighted(SIX, {"count": 60, "y": 480}, {"distance": "linear"})
    assert weights == pytest.approx(10 + 6 * (np.array(SIX["y"]) - 4))
    assert "2 weights of 6 came out negative, the least -8." in found["warnings"][0]


@each_distance
def test_a_households_members_share_one_weight(method):
    rows = people(5)
    home = np.random.default_rng(5).integers(0, 120, 300)
    rows |= {"home": home, "w": rows["w"][home]}
    wanted = rows["w"] * (1.1 + 0.3 * np.sin(home))
    first = np.unique(home, return_index=True)[1]
    totals = totals_under(rows, wanted) | {"households": wanted[first].sum()}
    found, weights = reweighted(rows, totals, method, {"household": "home"})
    assert all(np.ptp(weights[home == each]) == 0 for each in set(home))
    assert columns_of(rows).T @ weights == pytest.approx(columns_of(rows).T @ wanted)
    assert weights[first].sum() == pytest.approx(wanted[first].sum())
    assert found["warnings"] == []


def test_linear_household_weights_are_lemaitre_and_dufours():
    rows = people(6)
    home = np.arange(300) * 100 // (np.arange(300) + 300)
    rows |= {"home": home, "w": rows["w"][home]}
    x, d, wanted = columns_of(rows), rows["w"], tilted(rows, 0.1)
    means = np.array([x[home == each].mean(axis=0) for each in home])
    expected = d * (1 + means @ np.linalg.solve(means.T * d @ means, x.T @ (wanted - d)))
    found = reweighted(rows, totals_under(rows, wanted), DISTANCES[0], {"household": "home"})
    assert found.weights == pytest.approx(expected)


def test_members_whose_weights_differ_start_from_their_mean():
    rows = {"home": [1, 1, 2], "w": [1, 3, 6]}
    found, weights = reweighted(rows, {"count": 20}, design={"household": "home"})
    assert weights == pytest.approx([4, 4, 12])
    assert found["warnings"] == [
        "In 1 household, the members' weights differ. Their mean was taken."
    ]


@pytest.mark.parametrize("sd", [1e-6, 30, 300, 1e9])
def test_a_soft_total_and_the_samples_estimate_are_combined_by_their_variances(sd):
    totals = {"count": 60, "y": {"value": 300, "sd": sd}}
    own = 100 * 40  # w² Σ(y - ȳ)²
    after = reweighted(SIX, totals, {"distance": "linear"}).weights @ SIX["y"]
    assert after == pytest.approx((240 / own + 300 / sd**2) / (1 / own + 1 / sd**2))


@each_distance
def test_soft_totals_may_disagree_and_a_far_one_is_named(method):
    soft = {"value": {"young": 40, "old": 40}, "sd": 1}
    found, weights = reweighted(SIX, {"sex": {"f": 40, "m": 20}, "age": soft}, method)
    assert weights == pytest.approx([10] * 6)
    assert "miss age young, age old by more than 3 sd" in found["warnings"][0].replace(" and", ",")


def test_sds_come_from_a_column_of_the_file_and_a_blank_one_is_exact():
    file = {"t.csv": "sex,count,sd\nf,30,\nm,50,10\n"}
    found = reweighted(SIX, {"file": "t.csv", "index": "sex"}, files=file)
    inline = reweighted(SIX, {"sex": {"f": 30, "m": {"value": 50, "sd": 10}}})
    assert found.weights == pytest.approx(inline.weights)
    assert found.weights[:4].sum() == pytest.approx(30)
    assert 20 < found.weights[4:].sum() < 49
