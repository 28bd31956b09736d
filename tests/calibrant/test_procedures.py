"""The published procedures through the commands, the store and real processes."""

import csv
import re

import numpy as np
import pytest

import calibrant
from calibrant.local import local_service
from tests.support.folders import AGENTS, NOISY_LINE, JobFolder, answer, with_components
from tests.support.processes import run, run_json


def test_components_are_checked_run_and_cached_each_under_its_own_model(tmp_path, monkeypatch):
    folder = with_components(tmp_path)
    assert re.search(r"level +Observed(.|\n)* 7\.1 ", run("check", folder.path).stdout)
    first = run_json("run", folder.path, "--workers", 1, "--out", tmp_path / "out")
    assert first["details"]["verdict"] == "valid"
    assert first["best"]["parameters"] == pytest.approx({"a": 1.17, "b": 2}, abs=0.02)
    runs = list(csv.DictReader((tmp_path / "out/runs.csv").read_text().splitlines()))
    assert {row["model"] for row in runs} == {"main", "level", "slope"}
    shown = run("result", first["id"]).stdout
    assert "level (by BIC)" in shown
    assert "Every agent and the whole model pass their tests" in shown

    # An agent's data are no part of any model, and its code is part of every one.
    folder.write("level.csv", "y\n1.30\n2.20\n3.60\n4.50\n5.90\n7.10\n")
    again = run_json("run", folder.path)
    assert again["runs"]["executed"] <= 5 < again["runs"]["cached"]
    folder.write("agents.py", AGENTS.replace('params["b"] * t', 'params["b"] * t / 2'))
    assert run_json("run", folder.path)["details"]["verdict"] == "invalid_structure"

    folder.write("agents.py", AGENTS)
    folder.write("level.csv", "y\n1.3\n2.2\n3.6\n4.5\n5.9\n7.1\n")
    monkeypatch.setenv("CALIBRANT_HOME", str(tmp_path / "other"))
    assert answer(run_json("run", folder.path, "--workers", 3)) == answer(first)


def test_an_agent_that_cannot_run_is_named(tmp_path):
    folder = with_components(tmp_path)
    folder.write("agents.py", AGENTS.replace('params["b"]', 'params["a"]'))
    said = run("run", folder.path, code=1).stderr
    assert "slope" in said
    assert "KeyError: 'a'" in said


def test_components_may_be_functions():
    def agent(name):
        return lambda params, seed: {"y": params[name] * np.arange(1, 5)}

    values = {"a": [1.1, 1.9, 3.1, 3.9], "b": [2, 4.1, 5.9, 8]}
    result = calibrant.calibrate(
        model=lambda params, seed: {"y": [params["a"] + params["b"] * t for t in range(4)]},
        parameters={name: {"min": 0, "max": 5} for name in "ab"},
        components={
            name: {"parameters": [name], "model": agent(name), "targets": {"values": {"y": y}}}
            for name, y in values.items()
        },
        targets={"values": {"y": [1.1, 2.9, 5.1, 6.9]}},
        method="decomposed",
    )
    assert result.details.verdict == "valid"
    assert result.best.parameters == pytest.approx({"a": 1, "b": 2}, abs=0.03)


@pytest.mark.parametrize("body", [{}, {"body": NOISY_LINE}])
def test_the_stored_runs_of_a_sample_give_its_own_analyses(tmp_path, body):
    result = calibrant.calibrate(JobFolder(tmp_path, method="sample", **body).path)
    found = calibrant.analyse(result.id)
    assert (found["independent"], found["warnings"], found["points"]) == (True, [], 90)
    own = result.details.sample
    assert found["de_haan"] == pytest.approx(own["de_haan"])
    assert found["correlations"]["b"] == pytest.approx(own["correlations"]["b"])
    assert found["distribution"]["better_than_start"] == own["distribution"]["better_than_start"]


def test_the_runs_of_a_search_are_analysed_with_a_caution(tmp_path):
    folder = JobFolder(tmp_path, method="ga", budget={"runs": 200})
    result = run_json("run", folder.path)
    executed = len(folder.executed())
    found = run_json("analyse", result["id"], "--significance", 0.2, "--tail-index", 3)
    assert not found["independent"]
    assert (found["de_haan"]["significance"], found["de_haan"]["tail_index"]) == (0.2, 3)
    assert found["de_haan"]["upper"] <= result["best"]["loss"]
    shown = run("analyse", result["name"])
    assert "not drawn independently" in " ".join((shown.stdout + shown.stderr).split())
    assert "Cubic R²" in shown.stdout
    assert len(folder.executed()) == executed
    assert "tail_index" in run("analyse", result["id"], "--tail-index", "steep", code=2).stderr


def test_a_job_of_too_few_runs_keeps_them_and_names_what_is_left_out(tmp_path):
    result = run_json("run", JobFolder(tmp_path, method={"name": "sample", "points": 3}).path)
    assert (result["status"], result["runs"]["requested"] > 3) == ("succeeded", True)
    assert "needs 10 points" in run_json("analyse", result["id"])["left_out"]["de_haan"]


def test_the_front_is_written_and_shown(tmp_path):
    targets = [
        {"values": {"t": [t], "y": [y]}, "index": ["t"], "group": group, "sd": 0.1}
        for t, y, group in ((1, 3, "ends"), (2, 9, "middle"), (3, 7, "ends"))
    ]
    folder = JobFolder(tmp_path, targets=targets, method={"name": "nsga2", "generations": 15})
    shown = run("run", folder.path, "--out", tmp_path / "out")
    assert "middle alone" in shown.stdout
    assert "cannot be met together" in " ".join((shown.stdout + shown.stderr).split())
    rows = list(csv.DictReader((tmp_path / "out/front.csv").read_text().splitlines()))
    assert len(rows) > 20
    for row in rows:
        gap = float(row["a"]) + 2 * float(row["b"]) - 9
        assert float(row["loss.middle"]) == pytest.approx(100 * gap**2)


def test_the_list_of_runs_has_the_whole_loss_while_one_group_is_fitted_alone(tmp_path):
    targets = [{"values": {name: value}, "group": name} for name, value in (("u", 1), ("v", 3))]
    method = {"name": "nsga2", "population": 8, "generations": 3}
    folder = JobFolder(tmp_path, 'return {"u": params["a"], "v": params["a"]}', targets=targets)
    result = calibrant.calibrate(folder.path, method=method)
    with local_service() as service:
        runs = service.runs(result.id, limit=10_000)["items"]
    values = [run["parameters"]["a"] for run in runs]
    assert min(abs(a - 1) for a in values) < 1e-3
    assert [run["loss"] for run in runs] == pytest.approx(
        [(a - 1) ** 2 + (a - 3) ** 2 for a in values]
    )
