"""Estimates, and predictions from them, through the commands and the store."""

import csv
import re

import pytest

from benchmarks import coverage
from calibrant import InputError, calibrate
from tests.support.folders import JobFolder
from tests.support.processes import run, run_json

TAXED = """
    return {"t": [1, 2, 3], "y": [params["a"] + params["b"] * t - params["tax"] for t in (1, 2, 3)]}
"""
PARAMETERS = {"a": {"min": -99, "max": 99}, "b": {"min": -99, "max": 99}, "tax": {"value": 0}}


@pytest.fixture
def folder(tmp_path):
    return JobFolder(tmp_path, TAXED, name="line", parameters=PARAMETERS)


def prediction(source, **keys):
    method = {"name": "predict", "from": source, "scenarios": {"taxed": {"tax": 2}}, "draws": 40}
    return calibrate(method=method, **keys)


def test_firms_recovers_all_six_parameters_from_the_papers_start(tmp_path):
    run("init", tmp_path / "firms", "--example", "firms")
    inference = run_json("run", tmp_path / "firms")["inference"]
    for name, truth in coverage.firms().truth.items():
        found = inference["parameters"][name]
        assert abs(found["estimate"] - truth) < 3 * found["se"], name
    assert (inference["reliable"], inference["j_test"]["dof"]) == (True, 14)


def test_a_fit_may_be_named_by_id_name_result_or_file(folder):
    fit = run_json("run", folder.path, "--out", folder.path / "out")
    sources = (fit["id"], "line", fit, str(folder.path / "out/result.json"))
    first, *others = (prediction(source).details for source in sources)
    assert others == [first] * 3
    middle = first.predictions[4]
    assert (middle["scenario"], middle["key"]) == ("taxed", {"t": 2})
    assert middle["difference"]["ci95"] == pytest.approx([-2, -2])


def test_a_prediction_prints_and_writes_its_table_and_leaves_the_fits_cache_alone(folder):
    run("run", folder.path)
    folder.write("later.yaml", "method: {name: predict, from: line, scenarios: {up: {tax: -1}}}")
    assert "predict takes roughly" in run("check", folder.path / "later.yaml").stdout
    shown = run("run", folder.path / "later.yaml", "--out", folder.path / "out").stdout
    assert re.search(r"up - baseline.*\n.*\ny, t 1 +1 ", shown)
    rows = list(csv.DictReader((folder.path / "out/predictions.csv").read_text().splitlines()))
    assert (len(rows), float(rows[-1]["difference_mean"])) == (6, pytest.approx(1))
    assert run_json("run", folder.path)["runs"]["executed"] <= 3


def test_a_prediction_uses_the_model_as_fitted_unless_given_another(folder, monkeypatch):
    calibrate(folder.path)
    before = prediction("line")
    folder.model(TAXED.replace("- params", "+ params"))
    assert prediction("line").details == before.details
    monkeypatch.chdir(folder.path)
    edited = prediction("line", model="model.py:simulate")
    assert edited.details.predictions[-1]["difference"]["mean"] == pytest.approx(2)
    assert any("not those that were fitted" in text for text in edited.warnings)


def test_a_fit_that_is_missing_or_has_no_estimates_is_refused(folder):
    with pytest.raises(InputError, match="no job that succeeded has the id or name 'line'"):
        prediction("line")
    with pytest.raises(InputError, match=r"method\.from: give the id or name"):
        calibrate(method="predict")
    calibrate(folder.path)
    with pytest.raises(InputError, match="has no final estimates"):
        prediction(prediction("line").id)


def test_other_moments_are_never_served_from_the_cache(tmp_path):
    body = "    return {'x': [params['a'], 3 * params['a'], 8 * params['a']]}"
    folder = JobFolder(tmp_path, body, parameters={"a": {"min": 0, "max": 9}})
    found = []
    for moment in ("mean(x)", "median(x)"):
        folder.edit(targets=[{"values": {"x": [11, 12, 13]}, "moments": [moment]}])
        found.append(calibrate(folder.path).best.parameters.a)
    assert found == pytest.approx([3, 4])


def test_micro_data_may_be_larger_than_what_a_run_may_store(tmp_path, monkeypatch):
    monkeypatch.setenv("CALIBRANT_MAX_OUTPUT_BYTES", "1000")
    job = {
        "parameters": {"a": {"min": 0, "max": 9}},
        "targets": [{"values": {"x": [1, 3]}, "moments": ["mean(x)"]}],
    }
    result = calibrate(model=lambda p, seed: {"x": [p["a"]] * 5000}, **job)
    assert result.best.parameters.a == pytest.approx(2)
    with pytest.raises(InputError, match="CALIBRANT_MAX_OUTPUT_BYTES"):
        calibrate(model=lambda p, seed: {"x": [p["a"]] * 5000, "z": [0] * 900}, **job)
