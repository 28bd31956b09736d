"""Nothing of the user's is replaced, and a name means the user's own job."""

import stat

import pytest

from calibrant import InputError, calibrate
from tests.support.folders import JobFolder
from tests.support.processes import run, run_json


@pytest.mark.parametrize("name", ["runs.csv", "fit.csv", "result.json", "report.html"])
def test_out_refuses_before_any_run_to_replace_a_users_file(tmp_path, name):
    folder = JobFolder(tmp_path)
    (out := tmp_path / "out").mkdir()
    (out / name).write_text("run,seed\n1,mine\n")
    assert f"{name} would be replaced" in run("run", folder.path, "--out", out, code=2).stderr
    assert [(file.name, file.read_text()) for file in out.iterdir()] == [
        (name, "run,seed\n1,mine\n")
    ]
    assert folder.executed() == []


def test_out_replaces_its_own_files_until_one_is_edited(tmp_path, monkeypatch):
    folder, out = JobFolder(tmp_path), tmp_path / "out"
    run("run", folder.path, "--out", out)
    monkeypatch.setenv("CALIBRANT_HOME", str(tmp_path / "a colleague's"))
    latest = run_json("run", folder.path, "--out", out)
    assert latest["id"] in (out / "runs.csv").read_text()
    (out / "fit.csv").write_text(edited := (out / "fit.csv").read_text() + "my note\n")
    assert "fit.csv would be replaced" in run("run", folder.path, "--out", out, code=2).stderr
    assert (out / "fit.csv").read_text() == edited


def test_a_report_replaces_only_a_report(tmp_path):
    job = calibrate(JobFolder(tmp_path).path)
    for _ in range(2):
        run("report", job.id, "--out", tmp_path / "ours.html")
    (tmp_path / "mine.html").write_text("mine")
    run("report", job.id, "--out", tmp_path / "mine.html", code=2)
    assert (tmp_path / "mine.html").read_text() == "mine"


def project(root, level):
    folder = JobFolder(root, "return {'y': [params['a']] * 3}", name="model")
    targets = [{"values": {"y": [level - 1, level, level + 1]}, "sd": 1}]
    folder.edit(parameters={"a": {"min": 0, "max": 1000}}, targets=targets)
    folder.write("later.yaml", "method: {name: predict, from: model, draws: 40}")
    return folder


def predicted(job=None, **keys):
    return calibrate(job, **keys).details.predictions[0]["mean"]


def test_a_name_means_the_fit_from_the_same_folder(tmp_path, monkeypatch):
    north, south, unfitted = (project(tmp_path / str(level), level) for level in (10, 500, 70))
    fits = [calibrate(each.path) for each in (north, south)]
    assert predicted(north.path / "later.yaml") == pytest.approx(10, abs=1)
    assert predicted(south.path / "later.yaml") == pytest.approx(500, abs=1)
    with pytest.raises(InputError, match="Run this folder's own first"):
        predicted(unfitted.path / "later.yaml")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=f"several projects.*{fits[1].id}.*{fits[0].id}"):
        predicted(method={"name": "predict", "from": "model"})


def test_other_users_cannot_read_the_store(tmp_path, home):
    calibrate(JobFolder(tmp_path).path)
    modes = {stat.S_IMODE(each.stat().st_mode) for each in home.glob("calibrant.db*")}
    assert (stat.S_IMODE(home.stat().st_mode), modes) == (0o700, {0o600})
