"""`sensitivity`, on functions whose indices have closed forms."""

import numpy as np
import pytest

from benchmarks.direct import posed, solve
from benchmarks.sensitivity_functions import G_WEIGHTS, REPORTED_ON
from calibrant_core.errors import InputError, JobFailedError
from calibrant_core.formats.documents import read_document
from calibrant_services.views.blocks import Code
from calibrant_services.views.methods.sensitivity import VIEW
from calibrant_services.views.registry import view_sections
from calibrant_services.views.result_data import Paging, ResultData
from tests.support.types import check_types

UNIT = {"min": 0, "max": 1}
ABC = dict.fromkeys("abc", UNIT)
BY_VARIANCE = pytest.mark.parametrize("design", ["auto", "sobol"])
EVERY_DESIGN = pytest.mark.parametrize("design", ["auto", "sobol", "morris"])


def studied(model, parameters=ABC, design="auto", runs=None, options=None, **job):
    runs = runs or {"auto": 200, "sobol": 6000, "morris": 400}[design]
    method = {"name": "sensitivity", "design": design} | (options or {})
    job = {"parameters": parameters, "method": method, "budget": {"runs": runs}} | job
    result, backend = solve(model, job)
    check_types(result | {"method": "sensitivity"})
    assert len(backend.asked) <= runs
    assert view_sections([VIEW], ResultData(result), Paging())
    return result


def figures(result, key="total", part="summary", output=None):
    rows = result["details"][part]
    return {row["parameter"]: row[key] for row in rows if output in (None, row["output"])}


def codes(result):
    return {each["code"] for each in result["diagnostics"]}


def line(p, _):
    return {"y": 2 * p["a"] + p["b"]}


def ishigami_indices():
    one, two, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return np.array([[one, two, 0], [one + both, two, both]]) / (one + two + both)


def g_indices():
    parts = 1 / 3 / (1 + G_WEIGHTS) ** 2
    whole = np.prod(1 + parts)
    return np.array([parts, parts * whole / (1 + parts)]) / (whole - 1)


@pytest.mark.parametrize(("design", "runs"), [("auto", 500), ("sobol", 21_000)])
@pytest.mark.parametrize(
    ("name", "truth"), [("Ishigami", ishigami_indices()), ("g-function", g_indices())]
)
def test_the_indices_are_those_of_the_closed_forms(name, truth, design, runs):
    function = REPORTED_ON[name]
    result = studied(function.simulate, function.parameters, design, runs)
    for key, expected in zip(("first", "total"), truth, strict=True):
        assert list(figures(result, key, "sensitivity").values()) == pytest.approx(
            expected, abs=0.02
        )
        lows, highs = np.transpose(list(figures(result, f"{key}_ci95").values()))
        assert ((lows > expected + 1e-9) | (expected > highs)).sum() <= len(expected) // 8
    assert function.indices == pytest.approx(truth, abs=1e-3)
    assert (result["best"], result["details"]["reliable"]) == (None, True)


def test_the_elementary_effects_of_a_plane_are_its_rises_over_each_range():
    parameters = ABC | {"a": {"min": 10, "max": 13}}
    result = studied(lambda p, _: {"y": p["b"] - 2 * p["a"]}, parameters, "morris")
    assert figures(result, "mu_star", "sensitivity") == pytest.approx({"a": 6, "b": 1, "c": 0})
    assert figures(result, "mu") == pytest.approx({"a": -6, "b": 1, "c": 0})
    assert figures(result, "sigma") == pytest.approx(dict.fromkeys("abc", 0), abs=1e-9)


def noisy_line(p, seed):
    """Its noise follows `c`, and is not shared by points that share a seed."""
    noise = np.random.default_rng([seed, *(int(1e9 * p[name]) for name in "abc")]).normal()
    return {"y": 2 * p["a"] + p["b"] + p["c"] * noise}


@pytest.mark.parametrize(("design", "runs"), [("auto", 1500), ("sobol", 40_000)])
def test_noise_is_a_share_of_its_own_and_no_parameters(design, runs):
    result = studied(noisy_line, design=design, runs=runs)
    assert figures(result) == pytest.approx({"a": 0.8, "b": 0.2, "c": 0}, abs=0.06)
    (output,) = result["details"]["outputs"]
    assert output["seed_share"] == pytest.approx((1 / 3) / (1 / 3 + 5 / 12), abs=0.06)
    assert result["details"]["stochastic"]


def test_noise_is_no_elementary_effect():
    low, high = figures(studied(noisy_line, design="morris", runs=4000), "mu_star_ci95")["c"]
    assert low == 0 < high < 0.2


def test_an_output_of_pure_noise_has_no_indices():
    result = studied(lambda p, seed: line(p, 0) | {"z": np.random.default_rng(seed).normal()})
    assert set(figures(result, output="z").values()) == {None}
    assert any("beyond the seeds' noise" in text for text in result["warnings"])


@BY_VARIANCE
def test_priors_integers_and_categories_have_their_own_variances(design):
    parameters = {
        "a": {"prior": {"normal": {"mean": 5, "sd": 2}}},
        "n": {"min": 1, "max": 6, "type": "int"},
        "k": {"choices": ["x", "y", "z"]},
    }
    rises = {"x": 3, "y": 0, "z": 3}
    result = studied(lambda p, _: {"y": p["a"] + p["n"] + rises[p["k"]]}, parameters, design)
    variances = np.array([4, 35 / 12, 2])
    assert list(figures(result).values()) == pytest.approx(variances / variances.sum(), abs=0.015)
    curve = result["details"]["main_effects"][-1]
    assert curve["values"] == ["x", "y", "z"]
    assert curve["means"] == pytest.approx([11.5, 8.5, 11.5], abs=0.05)


@BY_VARIANCE
def test_a_vector_can_count_as_one_factor(design):
    parameters = {"v": UNIT | {"size": 3}, "b": UNIT}

    def model(p, _):
        return {"y": sum(p["v"]) + p["b"]}

    apart = studied(model, parameters, design)
    assert figures(apart) == pytest.approx(
        dict.fromkeys(["v[0]", "v[1]", "v[2]", "b"], 0.25), abs=0.01
    )
    whole = studied(model, parameters, design, options={"groups": ["v"]})
    assert figures(whole, "first") == pytest.approx({"v": 0.75, "b": 0.25}, abs=0.01)


@BY_VARIANCE
def test_parameters_that_a_constraint_links_are_one_factor(design):
    def model(p, _):
        assert p["a"] < p["b"]
        return {"y": p["a"] + p["c"]}

    result = studied(model, design=design, constraints=["a < b"])
    # The smaller of two uniform numbers has a variance of 1/18.
    assert figures(result) == pytest.approx({"a & b": 0.4, "c": 0.6}, abs=0.04)
    assert "runs_failed" not in codes(result)


@BY_VARIANCE
def test_where_runs_fail_is_found_and_the_rest_is_analysed(design):
    def model(p, _):
        return {"y": 2 * p["a"] + p["b"] + 0 / (p["a"] < 0.5)}

    result = studied(model, design=design, runs=300 if design == "auto" else 20_000)
    (region,) = result["details"]["failing"]
    assert (region["parameter"], region["side"]) == ("a", "at least")
    assert (region["value"], region["failed"]) == (pytest.approx(0.5, abs=0.01), region["points"])
    assert figures(result) == pytest.approx({"a": 0.5, "b": 0.5, "c": 0}, abs=0.03)
    assert not result["details"]["reliable"]


@EVERY_DESIGN
def test_scattered_failures_cost_only_their_own_rows(design):
    def model(p, _):
        return {"y": 2 * p["a"] + p["b"] + 0 / (hash(tuple(p.values())) % 25 > 0)}

    result = studied(model, design=design, options={"levels": 20} if design == "morris" else {})
    key, expected = ("mu_star", [2, 1, 0]) if design == "morris" else ("total", [0.8, 0.2, 0])
    assert list(figures(result, key).values()) == pytest.approx(expected, abs=0.03)
    assert "runs_failed" in codes(result)
    assert (result["details"]["failing"], result["details"]["reliable"]) == ([], True)


@BY_VARIANCE
def test_a_series_has_indices_over_time_and_a_summary_weighted_by_variance(design):
    def model(p, _):
        return {"day": [0, 1, 2], "y": [7, p["a"], p["a"] + 2 * p["b"]], "n": 5}

    result = studied(model, design=design)
    rows = [
        r for r in result["details"]["sensitivity"] if (r["output"], r["parameter"]) == ("y", "a")
    ]
    assert [row["key"] for row in rows] == [{"day": day} for day in range(3)]
    assert [row["total"] for row in rows] == pytest.approx([None, 1, 0.2], abs=0.01)
    assert figures(result, output="y") == pytest.approx({"a": 1 / 3, "b": 2 / 3, "c": 0}, abs=0.01)
    assert result["warnings"] == ["Nothing changed `n`."]


def test_a_value_that_some_runs_lack_costs_no_other_output():
    result = studied(lambda p, _: line(p, 0) | {"z": p["c"] if p["b"] < 0.8 else np.nan})
    assert figures(result, output="y") == pytest.approx({"a": 0.8, "b": 0.2, "c": 0}, abs=0.01)
    assert figures(result, output="z") == pytest.approx({"a": 0, "b": 0, "c": 1}, abs=0.01)
    assert "left_out" in codes(result)


def test_with_targets_the_loss_is_an_output_too():
    def model(p, _):
        return {"y": p["a"], "z": p["b"]}

    result = studied(model, targets=[{"values": {"y": 0.5}}])
    assert [row["output"] for row in result["details"]["outputs"]] == ["y", "z", "loss"]
    assert figures(result, output="loss") == pytest.approx({"a": 1, "b": 0, "c": 0}, abs=0.01)
    assert result["details"]["outputs"][-1]["variance"] == pytest.approx(1 / 180, rel=0.01)


@EVERY_DESIGN
def test_the_lines_that_it_prints_fix_the_idle_parameters(design):
    parameters = ABC | {
        "c": UNIT | {"start": 1e-7},
        "v": UNIT | {"size": 2},
        "w": {"choices": ["on", "no"]},
    }
    sections = view_sections([VIEW], ResultData(studied(line, parameters, design)), Paging())
    (code,) = (block for each in sections for block in each.blocks if isinstance(block, Code))
    fixed = read_document(code.text.encode(), "job.yaml")["parameters"]
    assert fixed.keys() == {"c", "v", "w"}
    assert (fixed["c"], fixed["v"]) == ({"value": 1e-7}, {"value": [0.5, 0.5]})
    assert posed({"parameters": parameters | fixed, "method": "sensitivity"}).space.names == [
        "a",
        "b",
    ]


def rough(p, _):
    return {"y": np.sin(300 * p["a"] * p["b"]) + p["c"]}


def test_a_poor_emulator_is_said_to_be_so_and_its_intervals_still_hold():
    result = studied(rough)
    assert ("emulator_wrong" in codes(result), result["details"]["reliable"]) == (True, False)
    low, high = figures(result, "total_ci95")["a"]
    assert low < 0.5 / (0.5 + 1 / 12) < high


def test_what_a_poor_emulator_cannot_see_is_neither_dismissed_nor_offered_for_fixing():
    details = studied(rough, options={"threshold": 0.6})["details"]
    assert not [row for row in details["summary"] if row["matters"] is False]
    assert None in [row["matters"] for row in details["summary"]]
    assert not details["idle"]["parameters"]


def test_a_poor_emulator_gives_way_to_sampling_if_the_budget_allows():
    result = studied(rough, runs=6000, options={"points": 150})
    assert (result["details"]["design"], result["details"]["reliable"]) == ("sobol", True)
    assert figures(result)["c"] == pytest.approx(1 / 7, abs=0.02)


def test_a_variance_that_rests_on_a_few_runs_is_not_reliable():
    result = studied(lambda p, _: {"y": 1 / (p["a"] * p["b"] + 1e-9)}, design="sobol")
    assert ("rough_intervals" in codes(result), result["details"]["reliable"]) == (True, False)


@EVERY_DESIGN
def test_a_larger_budget_reuses_every_run(design):
    job = {"parameters": ABC, "method": {"name": "sensitivity", "design": design}}
    few, more = (solve(noisy_line, job | {"budget": {"runs": n}})[1].asked for n in (200, 260))
    assert few == more[: len(few)]


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"options": {"outputs": ["yy"]}}, "no numbers named `yy`"),
        ({"options": {"outputs": ["loss"]}}, "`loss` needs `targets`"),
        ({"options": {"groups": {"g": ["a", "x"]}}}, "`x` is not a parameter"),
        ({"options": {"levels": 6}}, "goes with `design: morris`"),
        ({"options": {"points": 3}}, "takes 29 to 2,000"),
        ({"constraints": ["a + b + c < 1"]}, "none can vary by itself"),
        ({"parameters": ABC | {"c": {"min": 0, "start": 1}}}, "give it a `prior`"),
        ({"runs": 20}, "needs at least 39 runs"),
        ({"method": "morris"}, "design: morris"),
    ],
)
def test_what_cannot_be_analysed_is_refused_with_its_cause(job, words):
    with pytest.raises(InputError, match=words):
        studied(line, **job)


def test_a_model_that_ignores_its_parameters_is_said_to():
    with pytest.raises(JobFailedError, match="No parameter changed `y`"):
        studied(lambda p, _: {"y": 1})
