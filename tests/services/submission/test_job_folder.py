import pytest

from calibrant import InputError, calibrate
from calibrant.inputs.jobs import submission_of
from calibrant_services.submission.validation import CheckedJob
from tests.support.folders import LINE, JobFolder


def model_files(folder, **keys):
    return list(CheckedJob(submission_of(folder.path, keys)).model_files)


@pytest.fixture
def folder(tmp_path):
    made = JobFolder(tmp_path)
    for name in ("lib/a.py", "inputs/b.csv", ".git/x", ".env", "env/pyvenv.cfg", "env/x.py"):
        made.write(name, "x")
    for name in ("lib/__pycache__/a.pyc", "README.md", "n.ipynb", "out/fit.csv"):
        made.write(name, "x")
    made.write("out/runs.csv", "run,a,seed,loss,status,cached,seconds,error\n")
    for name in ("out/result.json", "saved.json"):
        made.write(
            name, '{"id": "1", "status": "succeeded", "stop_reason": null, "runs": {}, "fit": []}'
        )
    made.write("redirected.json", "")
    made.write("settings.json", '{"model": "sir", "parameters": {}}')
    return made


def test_the_default_leaves_out_what_is_no_part_of_the_model(folder, monkeypatch):
    monkeypatch.setenv("CALIBRANT_HOME", str(folder.path / "store"))
    folder.write("store/calibrant.db-wal", "x")
    assert model_files(folder) == [".env", "inputs/b.csv", "lib/a.py", "model.py", "settings.json"]


@pytest.mark.parametrize(
    ("globs", "names"),
    [
        (["**/*.py"], ["lib/a.py", "model.py"]),
        (["inputs", "*.csv"], ["inputs/b.csv", "model.py", "observed.csv"]),
        ([".env"], [".env", "model.py"]),
        ([], ["model.py"]),
    ],
)
def test_globs_choose_the_files(folder, globs, names):
    assert model_files(folder, model={"python": "model.py:simulate", "files": globs}) == names


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": {"python": "modle.py:simulate"}}, "no file modle.py.*Did you mean `model.py`"),
        ({"model": {"python": "model.py:f", "files": "*.R"}}, r"model.files: no file matches \*.R"),
        ({"model": {"python": "model.py:f", "files": "../x"}}, "lies outside"),
        ({"targets": [{"file": "obsreved.csv"}]}, "job.yaml: .*Did you mean `observed.csv`"),
    ],
)
def test_a_missing_file_is_named(folder, keys, message):
    with pytest.raises(InputError, match=message):
        model_files(folder, **keys)


def test_a_model_that_reads_a_target_file_is_told_to_list_it(tmp_path):
    folder = JobFolder(tmp_path, "    open('observed.csv')" + LINE)
    with pytest.raises(InputError, match=r"observed.csv is a target file.*`model.files`"):
        calibrate(folder.path)
    model = {"python": "model.py:simulate", "files": ["observed.csv"]}
    assert calibrate(folder.path, model=model).best.loss == pytest.approx(1 / 6)


def test_the_model_and_the_data_may_lie_in_other_folders(tmp_path):
    folder = JobFolder(tmp_path)
    (tmp_path / "study").mkdir()
    (folder.path / "job.yaml").rename(tmp_path / "study/job.yaml")
    (folder.path / "observed.csv").rename(tmp_path / "data.csv")
    keys = {"model": "../job/model.py:simulate", "targets": {"file": "../data.csv", "index": "t"}}
    assert calibrate(tmp_path / "study", **keys).best.loss == pytest.approx(1 / 6)


def test_links_are_followed_but_not_in_circles(folder, tmp_path):
    (tmp_path / "common").mkdir()
    (tmp_path / "common/c.py").write_text("")
    (folder.path / "common").symlink_to(tmp_path / "common")
    (folder.path / "lib/up").symlink_to(folder.path)
    assert [name for name in model_files(folder) if name.endswith(".py")] == [
        "common/c.py",
        "lib/a.py",
        "model.py",
    ]
