"""No run is paid for twice, and no stale run is used."""

import os

import pytest

from calibrant import InputError, calibrate
from tests.support.folders import NOISY_LINE, JobFolder, answer, most_checks, nearly_free

SCALED = 'return {"t": [1, 2, 3], "y": [params["a"] + %s * params["b"] * t for t in (1, 2, 3)]}'


def slope(folder):
    result = calibrate(folder.path)
    return pytest.approx(result.best.parameters["b"]), result


@pytest.mark.parametrize("noisy", [False, True])
def test_running_a_job_again_is_nearly_free(tmp_path, database_url, monkeypatch, noisy):
    monkeypatch.setenv("CALIBRANT_DATABASE_URL", database_url)
    folder = JobFolder(tmp_path, *[NOISY_LINE] * noisy, budget={"runs": 300})
    first = calibrate(folder.path)
    assert first.runs.executed == len(set(folder.executed()))
    repeats = len(folder.executed()) - first.runs.executed
    assert repeats <= most_checks(first.runs.executed) + noisy  # to see that it heeds its seed
    folder.forget_executed()
    second = calibrate(folder.path)
    assert answer(second) == answer(first)
    assert nearly_free(second)
    assert second.runs.executed == len(folder.executed())


def test_editing_targets_weights_and_notes_keeps_every_run(tmp_path):
    folder = JobFolder(tmp_path, method={"name": "ga", "generations": 1}, minimize=None)
    folder.edit(model={"python": "model.py:simulate", "stochastic": False})
    calibrate(folder.path)
    folder.write("observed.csv", "t,y,w\n1,0,1\n3,1,9\n")
    folder.write("notes.md", "a note")
    folder.write("other.yaml", "{model: m.py:f, parameters: {}, targets: [{file: other.csv}]}")
    folder.write("other.csv", "t,y\n")
    folder.edit(targets=[{"file": "observed.csv", "index": "t", "weight": "w"}], loss="absolute")
    result = calibrate(folder.path)
    assert result.runs.requested == 50
    assert nearly_free(result)


def test_an_edit_to_the_model_names_the_file_and_uses_no_stale_run(tmp_path):
    folder = JobFolder(tmp_path, SCALED % "K", "from parts import K")
    folder.write("parts.py", "K = 1")
    assert slope(folder)[0] == 2
    folder.write("parts.py", "K = 2")
    found, result = slope(folder)
    assert (found, result.runs.cached) == (1, 0)
    assert "parts.py is edited" in result.warnings[0]


# At the trial point b is 0, so repeating the trial cannot reveal any of these edits.
@pytest.mark.parametrize(
    ("factor", "head"),
    [
        ("K", "from outside import K"),
        ("K", "sys.path.insert(0, {folder!r} + '/.'); from outside import K"),
        ("(params['b'] and __import__('outside').K)", ""),
        ("int(open(PATH).read()[4:])", "PATH = {folder!r} + '/outside.py'"),
    ],
    ids=["library", "library by path", "imported in part of the box", "data file"],
)
def test_an_edit_outside_the_folder_uses_no_stale_run(tmp_path, monkeypatch, factor, head):
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    if "{folder" not in head:
        monkeypatch.setenv("PYTHONPATH", str(elsewhere))

    def set_factor(value):  # the same size and time, so that only the content tells
        (elsewhere / "outside.py").write_text(f"K = {value}")
        os.utime(elsewhere / "outside.py", (1e9, 1e9))

    folder = JobFolder(tmp_path, SCALED % factor, head.format(folder=str(elsewhere)))
    set_factor(1)
    assert slope(folder)[0] == 2
    set_factor(2)
    found, result = slope(folder)
    assert (found, result.runs.cached) == (1, 0)
    assert "outside.py, which changed" in result.warnings[0]
    set_factor(1)
    found, result = slope(folder)
    assert (found, nearly_free(result)) == (2, True)


@pytest.mark.parametrize("start", [1, 0], ids=["at the trial", "only at the best point"])
def test_a_change_that_leaves_no_trace_is_caught_by_repeating_a_run(tmp_path, monkeypatch, start):
    folder = JobFolder(tmp_path, SCALED % "int(os.environ['K'])")
    folder.job["parameters"]["b"]["start"] = start
    folder.edit()
    monkeypatch.setenv("K", "1")
    assert slope(folder)[0] == 2
    monkeypatch.setenv("K", "2")
    found, result = slope(folder)
    assert (found, result.runs.cached) == (1, 0)
    assert "gave other outputs" in result.warnings[0]
    assert nearly_free(slope(folder)[1])


def test_a_model_that_ignores_its_seed_is_never_served_from_the_cache(tmp_path):
    folder = JobFolder(tmp_path, "random.seed()" + NOISY_LINE.replace("\n    ", "\n"))
    folder.edit(budget={"runs": 60})
    calibrate(folder.path)
    again = calibrate(folder.path)
    assert again.runs.cached == 0
    assert "do not come from its seed" in again.warnings[0]


def test_a_models_own_scratch_files_do_not_empty_the_cache(tmp_path):
    body = f"""
        path = {str(tmp_path)!r} + f"/scratch-{{os.getpid()}}"
        os.system(f"echo {{params['b']!r}} > {{path}}")
        {SCALED.replace('params["b"]', "float(open(path).read())") % 1}
    """
    folder = JobFolder(tmp_path, body)
    calibrate(folder.path)
    assert nearly_free(calibrate(folder.path))


def test_cache_false_neither_takes_nor_gives_runs(tmp_path):
    folder = JobFolder(tmp_path)
    assert [calibrate(folder.path, cache=c).runs.cached for c in (False, True, False)] == [0, 0, 0]


def test_failed_runs_are_not_served_to_other_jobs(tmp_path, monkeypatch):
    body = "if params['b'] > 3 and os.environ['FRAGILE']: return {'t': [1, 2, 3], 'y': [None] * 3}"
    folder = JobFolder(tmp_path, body + "\n" + SCALED % 1, method={"name": "ga", "generations": 2})
    monkeypatch.setenv("FRAGILE", "yes")
    assert calibrate(folder.path).runs.failed > 0
    monkeypatch.setenv("FRAGILE", "")
    assert calibrate(folder.path).runs.failed == 0


def test_a_model_that_can_no_longer_be_loaded_does_not_cost_its_cache(tmp_path, monkeypatch):
    folder = JobFolder(tmp_path, head="os.environ['LICENCE']")
    monkeypatch.setenv("LICENCE", "1")
    calibrate(folder.path)
    monkeypatch.delenv("LICENCE")
    with pytest.raises(InputError, match="cannot be loaded: KeyError"):
        calibrate(folder.path)
    monkeypatch.setenv("LICENCE", "1")
    assert nearly_free(calibrate(folder.path))


def test_an_edit_during_the_job_cannot_reach_it(tmp_path):
    body = f"open({str(tmp_path / 'job/k.txt')!r}, 'w').write('2')\n"
    folder = JobFolder(tmp_path, body + SCALED % "int(open('k.txt').read())")
    folder.write("k.txt", "1")
    assert slope(folder)[0] == 2


def test_changing_the_noise_reruns_nothing(tmp_path):
    folder = JobFolder(tmp_path, method={"name": "sample", "points": 20})
    results = [
        calibrate(folder.path, targets=[{"file": "observed.csv", "index": ["t"], "noise": noise}])
        for noise in ("normal", "normal", "student_t")
    ]
    assert results[0].best.loss != results[2].best.loss
    # Beside the checks that any repeat makes, only a new best point is tried on a second seed.
    new_best = results[2].best.parameters != results[1].best.parameters
    assert results[2].runs.executed == results[1].runs.executed + new_best
    assert results[2].runs.requested == results[1].runs.requested > 20
