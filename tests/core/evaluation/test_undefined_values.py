"""Values that some runs lack."""

import numpy as np
import pytest
from numpy.random import default_rng

from calibrant_core.errors import JobFailedError
from calibrant_core.formats.run_outputs import UNDEFINED, Outputs
from calibrant_core.runs import UnusableOutputError, filled
from calibrant_core.targets.reduction import reduced
from calibrant_workers.child.models.encoding import encode
from tests.support.in_process import problem, solve

SPEED = {"speed": {"min": 5, "max": 20}}
LOOPS = 40
OBSERVED = 12 + 0.3 * default_rng(2**40).normal(size=LOOPS)
TARGET = {"values": {"v": OBSERVED}, "sd": 0.3}
SKIP = {"undefined": "skip"}


def detectors(p, seed):
    """Nine runs in ten have a gap somewhere."""
    rng = default_rng(seed)
    empty = rng.random(LOOPS) < np.where(np.arange(LOOPS) < 10, 0.2, 0)
    return {"v": np.where(empty, np.nan, p["speed"] + 0.1 * rng.normal(size=LOOPS))}


def test_filling_keeps_the_mean_and_the_variance_of_the_runs_that_have_a_value():
    values = default_rng(0).normal(size=(20, 3))
    values[::3, 0], values[:, 2] = np.nan, np.nan
    found = filled(values)
    assert found[:, :2].mean(axis=0) == pytest.approx(np.nanmean(values[:, :2], axis=0))
    assert found[:, :2].var(axis=0, ddof=1) == pytest.approx(
        np.nanvar(values[:, :2], axis=0, ddof=1)
    )
    assert np.isnan(found[:, 2]).all()


@pytest.mark.parametrize(
    "method",
    ["auto", "least_squares", "hill_climb", "cma_es", "ga", "two_stage", "msm", "posterior"],
)
def test_every_method_averages_over_the_runs_that_have_a_value_and_says_how_often(method):
    job = {"parameters": SPEED, "targets": [TARGET | SKIP], "budget": {"runs": 1500}}
    result, _ = solve(detectors, method=method, **job)
    se = 0.3 / LOOPS**0.5
    assert result["best"]["parameters"]["speed"] == pytest.approx(OBSERVED.mean(), abs=2 * se)
    assert result["inference"]["parameters"]["speed"]["se"] == pytest.approx(se, rel=0.25)
    shares = np.array([row.get("undefined", 0) for row in result["fit"]])
    # Each share rests on 30 runs or more.
    assert shares[:10].mean() == pytest.approx(0.2, abs=3 * (0.16 / 300) ** 0.5)
    assert not shares[10:].any()
    assert {"undefined_values"} <= (found := {each["code"] for each in result["diagnostics"]})
    assert "runs_failed" not in found


def test_a_search_on_one_seed_gets_the_seeds_that_it_needs():
    job = {"parameters": SPEED, "targets": [TARGET | SKIP], "replications": 1}
    result, _ = solve(detectors, method="least_squares", **job)
    assert result["best"]["parameters"]["speed"] == pytest.approx(OBSERVED.mean(), abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_nan_fails_the_run_unless_the_target_says_otherwise(seed):
    try:
        result, _ = solve(
            detectors, parameters=SPEED, targets=[TARGET], budget={"runs": 200}, seed=seed
        )
    except JobFailedError as error:
        said = str(error)
    else:
        said = " ".join(result["warnings"])
        assert result["details"]["stochastic"]
        assert not (result["inference"] or {}).get("reliable")
    assert "give the target `undefined: skip`" in said


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("method", ["auto", "cma_es", "msm"])
def test_a_point_gains_nothing_by_making_a_hard_target_vanish(method, noise):
    """Beyond 0.8 the hard one is gone, and the easy one is met at 0.9."""

    def model(p, seed):
        easy, hard = p["x"] + noise * default_rng(seed).normal(size=2)
        return {"easy": easy, "hard": hard + 5 if p["x"] < 0.8 else np.nan}

    targets = [{"values": {"easy": 0.9, "hard": 4.5}, "sd": 0.1} | SKIP]
    result, _ = solve(model, targets=targets, method=method)
    assert result["best"]["parameters"]["x"] == pytest.approx(0.2, abs=0.05)
    assert result["fit"][1]["simulated"] == pytest.approx(5.2, abs=0.05)


def test_a_value_that_no_run_has_ends_the_job_with_its_name():
    def model(p, seed):
        return {"a": p["x"] + default_rng(seed).random(), "b": np.nan}

    with pytest.raises(JobFailedError, match="No run has a value for b, which the data have"):
        solve(model, targets=[{"values": {"a": 1, "b": 1}} | SKIP])


def test_a_value_that_is_rare_at_the_answer_is_warned_of():
    def model(p, seed):
        rng = default_rng(seed)
        return {
            "a": p["x"] + 0.1 * rng.normal(),
            "b": 1 if seed % 16 == 0 or p["x"] > 0.4 else np.nan,
        }

    targets = [{"values": {"a": 0.1, "b": 1}, "sd": 0.1} | SKIP]
    result, _ = solve(model, targets=targets, method="cma_es", replications=200)
    assert result["fit"][1]["undefined"] > 0.9
    assert "rarely_defined" in {each["code"] for each in result["diagnostics"]}


def read(target, outputs):
    job, stored = problem(targets=[target]), encode(outputs)
    return job.objective.read(Outputs(reduced(stored, job.reduction) if job.reduction else stored))


PEOPLE = {"job": [1, 1, 2, 2, 3, 3], "wage": [1.0, 2, 3, 4, 5, 7]}
FEWER = {"job": [1, 1, 2], "wage": [2.0, 4, 9]}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            {"moments": ["mean(wage, job == 3)", "sd(wage, job == 2)", "mean(wage)"]},
            [np.nan, np.nan, 5],
        ),
        ({"moments": ["mean(wage)", "count()"], "by": ["job"]}, [3, 9, np.nan, 2, 1, 0]),
        ({"moments": ["mean(wage)", "total(wage)"], "where": {"job": 3}}, [np.nan, 0]),
    ],
)
def test_a_moment_of_an_empty_group_is_undefined_and_its_total_is_nothing(keys, expected):
    assert read({"values": PEOPLE} | keys, FEWER) == pytest.approx(expected, nan_ok=True)


def test_a_stray_nan_among_the_rows_still_fails_the_run_and_a_marked_one_is_skipped():
    target = {"values": PEOPLE, "moments": ["mean(wage)"]}
    with pytest.raises(UnusableOutputError, match="returned nan"):
        read(target, FEWER | {"wage": [2, np.nan, 4]})
    assert read(target, FEWER | {"wage": np.array([2, UNDEFINED, 4])}) == [3]


def test_groups_with_other_labels_are_still_refused():
    target = {"values": PEOPLE, "moments": ["mean(wage)"], "by": ["job"]}
    with pytest.raises(UnusableOutputError, match="job 1"):
        read(target, FEWER | {"job": ["a", "a", "b"]})


@pytest.mark.parametrize(
    ("aggregate", "expected"), [("mean", [2, np.nan, 5]), ("sum", [np.nan, np.nan, 10])]
)
def test_a_mean_over_rows_skips_those_that_are_undefined_and_a_total_cannot(aggregate, expected):
    target = {"values": {"town": ["a", "b", "c"], "v": [1, 1, 1]}, "index": ["town"]}
    outputs = {"town": list("aabbcc"), "v": [2, np.nan, np.nan, np.nan, 4, 6]}
    found = read(target | SKIP | {"aggregate": aggregate}, outputs)
    assert found == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("method", ["auto", "msm"])
def test_the_wage_of_an_occupation_that_nobody_chose_fails_no_run(method):
    def model(p, seed, people=60):
        rng = default_rng(seed)
        return {
            "job": 1 * (rng.random(people) < 0.02),
            "wage": p["x"] + 0.1 * rng.normal(size=people),
        }

    data = model({"x": 0.4}, 2**40, 3000)
    targets = [{"values": data, "moments": ["mean(wage)"], "by": ["job"]}]
    result, _ = solve(model, targets=targets, method=method)
    assert result["best"]["parameters"]["x"] == pytest.approx(0.4, abs=0.03)
    assert result["fit"][1]["undefined"] == pytest.approx(0.98**60, abs=3 * (0.21 / 30) ** 0.5)
    assert "runs_failed" not in {each["code"] for each in result["diagnostics"]}


def test_a_prediction_and_a_holdout_are_averaged_too():
    def model(p, seed):
        return detectors(p, seed) | {"later": detectors(p, seed + 1)["v"][:3]}

    targets = [TARGET | SKIP, {"values": {"later": [12] * 3}, "sd": 0.3, "role": "holdout"} | SKIP]
    job = {"parameters": SPEED, "targets": targets}
    result, _ = solve(model, **job)
    assert [row["inside"] for row in result["inference"]["holdouts"]] == [True] * 3
    method = {"name": "predict", "from": {key: result[key] for key in ("best", "inference")}}
    rows = solve(model, method=method, **job)[0]["details"]["predictions"]
    assert [row["mean"] for row in rows] == pytest.approx([OBSERVED.mean()] * (LOOPS + 3), abs=0.05)


def seldom(share):
    def model(p, seed):
        rng = default_rng(seed)
        often = p["x"] + 0.1 * rng.normal()
        return {"often": often, "seldom": p["x"] + rng.normal() if rng.random() < share else np.nan}

    return model


WIDE = {"x": {"min": -10, "max": 10}}


def test_a_value_that_most_runs_lack_keeps_its_own_spread_in_the_error():
    job = {"parameters": WIDE, "targets": [{"values": {"seldom": 1}, "sd": 0.1} | SKIP]}
    results = (solve(seldom(0.2), budget={"runs": 1000}, seed=seed, **job)[0] for seed in range(6))
    halves = [np.ptp(each["inference"]["parameters"]["x"]["ci95"]) / 3.92 for each in results]
    # So few runs give the slope to 30%, and the median of six to 15%.
    assert np.median(halves) == pytest.approx(1, rel=0.45)
    assert min(halves) > 0.5


def test_a_predictions_gaps_do_not_pass_for_estimation_error():
    job = {"parameters": WIDE, "targets": [{"values": {"often": 1, "seldom": 1}} | SKIP]}
    fit, _ = solve(seldom(0.3), **job | {"targets": [{"values": {"often": 1}, "sd": 0.1}]})
    method = {"name": "predict", "from": {key: fit[key] for key in ("best", "inference")}}
    _, row = solve(seldom(0.3), method=method, replications=6, **job)[0]["details"]["predictions"]
    # About a hundred degrees of freedom give that variance to 14%.
    assert row["variance"]["simulation"] == pytest.approx(1, rel=0.4)
    assert row["variance"]["estimation"] < 0.4


def test_sensitivity_averages_over_a_points_replications():
    targets = [{"values": {"often": 1, "seldom": 1}} | SKIP]
    job = {"parameters": WIDE, "targets": targets, "replications": 20, "budget": {"runs": 2000}}
    result, _ = solve(seldom(0.4), method="sensitivity", **job)
    totals = {row["output"]: row["total"] for row in result["details"]["sensitivity"]}
    assert totals["seldom"] == pytest.approx(1, abs=0.05)
    assert not any("lack" in warning for warning in result["warnings"])
