"""What every method that runs a model promises, on a real store and real runners."""

from contextlib import suppress

import pytest

from calibrant import InputError, JobFailedError
from calibrant.local import local_service
from calibrant_core.methods.registry import METHODS
from calibrant_services.results import schemas
from tests.support.folders import NOISY_LINE, answer
from tests.support.methods import job_with
from tests.support.processes import run_json
from tests.support.types import check_types, conforms

pytestmark = pytest.mark.parametrize("method", METHODS)
FAILS_NOW_AND_THEN = "\n    assert random.Random(f'{params}{seed}').random() > 0.02" + NOISY_LINE


def test_the_answer_is_the_same_on_any_number_of_workers_and_when_replayed(
    method, tmp_path, monkeypatch
):
    results = []
    for workers in (1, 3):
        monkeypatch.setenv("CALIBRANT_HOME", str(tmp_path / f"home{workers}"))
        result, folder = job_with(method, tmp_path / "job", workers=workers)
        folder.path.rename(tmp_path / f"done{workers}")
        result["details"].pop("from", None)  # the parent's id
        results.append(result)
    assert answer(results[0]) == answer(results[1])
    conforms(results[1], schemas.Result)
    check_types(results[1])
    folder.forget_executed()
    again = run_json("resume", results[1].id)
    again["details"].pop("from", None)
    assert answer(again) == answer(results[1])
    assert len(folder.executed()) <= max(5, 0.05 * again["runs"]["requested"])


@pytest.mark.parametrize("runs", [7, 330])
def test_it_keeps_to_its_budget_or_refuses_it(method, runs, tmp_path):
    with suppress(InputError):
        result, _ = job_with(method, tmp_path, budget={"runs": runs})
        check_types(result)
    with local_service() as service:
        jobs = [job for job in service.jobs(method=method)["items"] if job["budget_runs"] == runs]
    assert all(job["runs"]["requested"] <= runs for job in jobs)
    assert jobs or runs == 7


def test_it_goes_on_past_failed_runs_and_says_so(method, tmp_path):
    keys = {"replications": 8} if method == "predict" else {}
    result, _ = job_with(method, tmp_path, FAILS_NOW_AND_THEN, **keys)
    assert result.runs.failed > 0
    own = (each for each in result.diagnostics if each["code"] != "doubtful_parent")
    (said,) = (each for each in own if "runs failed. The first" in each["text"])
    assert said["code"] == "runs_failed"
    assert said["text"].startswith(f"{result.runs.failed:,} of ")


def test_it_stops_early_when_every_run_fails(method, tmp_path):
    with pytest.raises(JobFailedError, match="ZeroDivisionError") as caught:
        job_with(method, tmp_path, "1 / 0")
    assert caught.value.result["runs"]["requested"] <= 32
