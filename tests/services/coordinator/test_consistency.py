"""A job's runs are all of one model, or it stops and says why."""

import pytest

from calibrant import JobFailedError, calibrate
from tests.support.folders import LINE, NOISY_LINE, JobFolder

SCALED = 'return {"t": [1, 2, 3], "y": [params["a"] + K * params["b"] * t for t in (1, 2, 3)]}'
KEEPING_STATE = {
    "an array that is changed in place": (
        "STOCK[0] *= 1.01\nK = STOCK[0]\n" + SCALED,
        "STOCK = [1.0]",
    ),
    "a generator that is seeded once": (
        NOISY_LINE.replace("random.", "own."),
        "own = random.Random(1)",
    ),
    "a result that is remembered for other parameters": (
        "K = MEMO.setdefault('K', 1 + params['a'] / 9)\n" + SCALED,
        "MEMO = {}",
    ),
}


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("kind", KEEPING_STATE)
def test_a_model_that_keeps_state_is_stopped_early(tmp_path, kind, workers):
    folder = JobFolder(tmp_path, *KEEPING_STATE[kind], method={"name": "ga", "plateau": 10**6})
    with pytest.raises(JobFailedError, match="keeps state between runs: "):
        calibrate(folder.path, workers=workers, budget={"runs": 100_000})
    assert len(folder.executed()) < 1000


def test_a_sound_memo_is_no_state(tmp_path):
    body = "K = MEMO.setdefault(params['a'], 1)\n" + SCALED
    result = calibrate(JobFolder(tmp_path, body, "MEMO = {}").path)
    assert (result.best.parameters.b, result.warnings) == (pytest.approx(2), [])


def changes_midway(root, reading):
    (factor := root / "factor").write_text("1")
    count = f"len(open({str(root / 'executed.log')!r}).readlines())"
    body = f"K = int({reading.format(str(factor))})\n"
    body += f"if {count} == 6: os.system('echo 2 > {factor}')\n"
    return JobFolder(root, body + SCALED, "import subprocess", method="least_squares")


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        ("open({!r}).read()", "it loads .*factor, which changed"),
        (
            "subprocess.check_output('cat ' + {!r}[:-1] + '?', shell=True)",
            "something outside its folder changed",
        ),
    ],
    ids=["seen", "unseen"],
)
def test_a_model_that_changes_midway_stops_and_the_next_job_is_right(tmp_path, reading, cause):
    folder = changes_midway(tmp_path, reading)
    with pytest.raises(JobFailedError, match=f"no longer the one that the job began with: {cause}"):
        calibrate(folder.path, workers=1)
    again = calibrate(folder.path, workers=1)
    assert (again.best.parameters.b, again.runs.cached) == (pytest.approx(1), 0)


def test_an_edit_to_a_library_that_is_already_loaded_does_not_stop_the_job(tmp_path, monkeypatch):
    (tmp_path / "outside.py").write_text("K = 1")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    body = f"if params['b']: os.system('echo K = 20 > {tmp_path / 'outside.py'}')\n" + SCALED
    folder = JobFolder(tmp_path, body, "from outside import K", method="least_squares")
    assert calibrate(folder.path, workers=1).best.parameters.b == pytest.approx(2)
    assert calibrate(folder.path, workers=1).best.parameters.b == pytest.approx(0.1)


def test_a_random_model_that_is_declared_deterministic_gets_no_intervals(tmp_path):
    body = LINE.replace("* t for", "* t + random.SystemRandom().gauss(0, 1e-3) for")
    model = {"python": "model.py:simulate", "stochastic": False}
    result = calibrate(JobFolder(tmp_path, body, model=model).path, budget={"runs": 100})
    assert [each["ci95"] for each in result.inference.parameters.values()] == [None, None]
    assert any("model.stochastic: true" in text for text in result.inference.reasons)
