"""Idle slots change how long a job takes, and never its answer."""

import pytest

from calibrant import InputError, calibrate
from calibrant.local import local_service
from calibrant_services.results.documents import status_view
from calibrant_services.store import Store
from tests.support.folders import NOISY_LINE, JobFolder, answer
from tests.support.processes import run, run_json

# It has several minima, and fails in a part of the box. Its runs are slow enough to be made ahead.
WAVE = """
    time.sleep(0.06 * random.Random(str(params)).lognormvariate(0, 0.5))
    assert params["b"] < 4
    return {"t": [1, 2, 3], "y": [params["a"] + 5 * math.sin(params["b"] * t) for t in (1, 2, 3)]}
"""
UNEVEN = "\n    time.sleep(0.01 * random.Random(os.urandom(8)).random())" + NOISY_LINE


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    def calibrated(folder, **keys):
        monkeypatch.setenv("CALIBRANT_HOME", str(tmp_path / f"home {keys}"))
        folder.forget_executed()
        return calibrate(folder.path, **keys)

    return calibrated


def test_runs_made_ahead_are_counted_apart_and_leave_the_answer_alone(tmp_path, afresh):
    folder = JobFolder(tmp_path, WAVE)
    frugal = afresh(folder, workers=8, run_ahead=False)
    in_turn = list(dict.fromkeys(folder.executed()))
    assert len(in_turn) == frugal.runs.executed
    assert "ahead" not in frugal.runs
    quick = afresh(folder, workers=8)
    made = list(dict.fromkeys(folder.executed()))
    assert answer(quick) == answer(frugal)
    assert quick.runs.failed > 0
    assert set(in_turn) <= set(made)
    assert len(made) <= quick.runs.executed + quick.runs.get("ahead", 0)
    turns = [in_turn.index(run) for run in made if run in in_turn]
    assert max(turn - at for at, turn in enumerate(turns)) > 16, "no run came before its turn"


def test_runs_made_ahead_stay_within_the_budget(tmp_path, afresh):
    folder = JobFolder(tmp_path, WAVE, budget={"runs": 230})
    wide = afresh(folder, workers=8)
    assert len(set(folder.executed())) <= wide.runs.requested + wide.runs.get("ahead", 0) <= 230
    assert answer(afresh(folder, workers=8, run_ahead=False)) == answer(wide)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "auto"},
        {"name": "msm", "covariance_runs": 60, "restarts": 0},
        {"name": "posterior", "draws": 500},
        {"name": "ga", "population": 16},
    ],
    ids=lambda method: method["name"],
)
def test_rounds_overlap_whichever_runs_finish_first(method, tmp_path, afresh):
    runs = 1500 if method["name"] in ("msm", "ga") else 400
    folder = JobFolder(tmp_path, UNEVEN, method=method | {"batch": 6}, budget={"runs": runs})
    narrow, wide = afresh(folder, workers=2), afresh(folder, workers=6)
    assert answer(narrow) == answer(wide)
    assert len(set(folder.executed())) <= runs
    assert wide.best.parameters == pytest.approx({"a": 7 / 6, "b": 2}, abs=0.15)


def test_batch_slots_is_counted_once_and_kept_when_the_job_is_resumed(tmp_path, afresh):
    folder = JobFolder(tmp_path, NOISY_LINE, method="cma_es", budget={"runs": 600})
    first = run_json("run", folder.path, "--batch", "slots", "--workers", 3)
    assert (first["method"], first["details"]["batch"]) == ("cma_es", 3)
    assert answer(run_json("resume", first["id"], "--workers", 1)) == answer(first)
    run("report", first["id"], "--out", tmp_path / "report.html")
    assert "batch = 3" in (tmp_path / "report.html").read_text()
    assert afresh(folder, batch=3, workers=1).best == first["best"]


@pytest.mark.parametrize("batch", ["all", 0, 1.5, True])
def test_a_batch_is_a_whole_number_or_slots(batch, tmp_path):
    with pytest.raises(InputError, match=r"method\.batch"):
        calibrate(JobFolder(tmp_path).path, batch=batch)


def test_the_status_counts_the_slots_and_advises_a_batch_where_it_would_help(tmp_path, home):
    result = calibrate(JobFolder(tmp_path, NOISY_LINE, budget={"runs": 200}).path, workers=2)
    with local_service() as service:
        slots = service.status(result.id)["slots"]
    assert (slots["pool"], slots["usable"], slots["advice"]) == (2, 4, None)
    with Store(f"sqlite:///{home}/calibrant.db") as store:
        job = dict(store.jobs.get(result.id)) | {"seconds": 100}
    job["state"] |= {"slots": 32, "work": 300}
    slots = status_view(job)["slots"]
    assert slots["busy"] == 3
    assert "`batch: slots`" in slots["advice"]
    job["state"]["work"] = 3000
    assert status_view(job)["slots"]["advice"] is None
