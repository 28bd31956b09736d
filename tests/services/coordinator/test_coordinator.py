"""Jobs on the local pool: timing reaches no answer, and a stop loses no finished run."""

import json
import signal
import textwrap

import pytest
import sqlalchemy as sa

from calibrant import JobFailedError, calibrate
from calibrant.inputs.jobs import submission_of
from calibrant.local import local_service
from calibrant_services.coordinator.loop import Coordinator
from calibrant_services.service import JobService
from calibrant_services.settings import Settings
from calibrant_services.store.schema import batches
from calibrant_services.submission.validation import CheckedJob
from calibrant_workers.local_pool import LocalPool
from tests.support.folders import LINE, NOISY_LINE, JobFolder, answer, most_checks
from tests.support.processes import run, run_json
from tests.support.waiting import wait_until

GA = {"name": "ga", "generations": 3}


def before(line, body=LINE):
    return textwrap.dedent(line) + textwrap.dedent(body)


def test_one_worker_and_eight_give_identical_results(tmp_path):
    body = before("time.sleep(int.from_bytes(os.urandom(1)) / 50_000)", NOISY_LINE)
    folder = JobFolder(tmp_path, body, method="ga", budget={"runs": 500}, cache=False)
    assert answer(calibrate(folder.path, workers=1)) == answer(calibrate(folder.path, workers=8))


def test_one_points_replications_run_at_once(tmp_path):
    (tmp_path / "arrived").mkdir()
    barrier = f"""
        if params["a"]:  # past the start, no run ends until all twenty have begun
            open(f"{tmp_path}/arrived/{{seed}}", "w").close()
            while len(os.listdir("{tmp_path}/arrived")) < 20: time.sleep(0.05)
        time.sleep(0.25)
    """
    method = {"name": "hill_climb", "batch": 1}
    folder = JobFolder(tmp_path, before(barrier, NOISY_LINE), replications=20, method=method)
    folder.edit(model={"python": "model.py:simulate", "timeout": 60}, budget={"runs": 50})
    result = calibrate(folder.path, workers=20)
    assert result.runs.failed == 0
    assert len(list((tmp_path / "arrived").iterdir())) >= 20


def test_one_run_fifty_times_as_long_as_the_others_finishes(tmp_path):
    slow = f"time.sleep(1.5 if len(open('{tmp_path}/executed.log').readlines()) == 8 else 0.03)"
    result = calibrate(JobFolder(tmp_path, before(slow), method="least_squares").path, workers=1)
    assert result.runs.failed == 0
    with local_service() as service:
        assert max(run["seconds"] for run in service.runs(result.id)["items"]) >= 1.5


@pytest.mark.parametrize(
    ("fault", "kept"), [("1 / 0", "line 8, in simulate"), ("print('bye'); os._exit(1)", "bye")]
)
def test_failures_in_part_of_the_box_are_kept_with_their_parameters(tmp_path, fault, kept):
    folder = JobFolder(tmp_path, before(f"if params['a'] > 4: {fault}"), method=GA)
    result = calibrate(folder.path)
    with local_service() as service:
        failed = service.runs(result.id, failed=True)["items"]
    expected = [json.loads(line)[0] for line in folder.executed() if json.loads(line)[0]["a"] > 4]
    assert len(failed) == result.runs.failed == len(expected) > 0
    assert all(run["parameters"] in expected and kept in run["error"]["detail"] for run in failed)


def test_a_job_whose_every_run_fails_stops_early_with_the_first_error(tmp_path):
    folder = JobFolder(tmp_path, "raise ValueError('no licence')", method="ga")
    with pytest.raises(JobFailedError, match="ValueError: no licence") as caught:
        calibrate(folder.path)
    assert caught.value.result["runs"]["failed"] == len(folder.executed()) == 32


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_stopped_after_most_of_its_50_runs_only_the_rest_are_run(
    tmp_path, processes, monkeypatch, how
):
    hold = f"""
        if os.environ.get("HOLD") and len(open("{tmp_path}/executed.log").readlines()) > 37:
            time.sleep(600)
        if params["a"] > 4: raise ValueError
    """
    method = {"name": "ga", "generations": 1, "standard_errors": False}
    folder = JobFolder(tmp_path, before(hold), method=method)
    folder.edit(model={"python": "model.py:simulate", "stochastic": False})
    with monkeypatch.context() as held:
        held.setenv("HOLD", "1")
        process = processes.start("run", folder.path, "--workers", 1)
    wait_until(lambda: len(folder.executed()) == 38, "37 runs")
    done = len(finished := set(folder.executed()[:37]))
    if how == signal.SIGKILL:
        with local_service() as service:
            wait_until(lambda: service.jobs()["items"][0]["runs"]["executed"] == done, "the store")
    process.send_signal(how)
    assert process.wait() == (-9 if how == signal.SIGKILL else 130)
    folder.forget_executed()

    resumed = run_json("run", folder.path)
    assert len(finished) + len(new := set(folder.executed()) - finished) == 50
    assert len(folder.executed()) - len(new) <= 3 + most_checks(50)  # and 3 to check the cache
    unbroken = calibrate(folder.path, cache=False)
    assert answer(resumed) == answer(unbroken)
    assert resumed["runs"] == unbroken.runs


def test_resuming_with_more_runs_gives_the_answer_of_that_budget_and_reuses_the_search(tmp_path):
    folder = JobFolder(tmp_path, NOISY_LINE, method="ga", budget={"runs": 300})
    short = calibrate(folder.path)
    assert run_json("resume", short.id) == short
    assert "ask for 400" in run("resume", short.id, "--runs", 100, code=2).stderr
    paid = set(folder.executed())
    folder.forget_executed()
    longer = run_json("resume", short.id, "--runs", 900)
    assert len(paid & set(folder.executed())) <= 0.05 * len(paid)
    assert answer(longer) == answer(calibrate(folder.path, budget={"runs": 900}, cache=False))
    with local_service() as service:
        assert len(service.runs(short.id, limit=1000)["items"]) == longer["runs"]["requested"]


def test_a_replay_sees_its_failures_again_unless_told_to_retry_them(tmp_path, monkeypatch):
    folder = JobFolder(tmp_path, before("assert params['a'] < 3 or os.environ['FIXED']"), method=GA)
    monkeypatch.setenv("FIXED", "")
    first = calibrate(folder.path)
    monkeypatch.setenv("FIXED", "yes")
    assert run_json("resume", first.id)["runs"]["failed"] == first.runs.failed > 0
    retried = run_json("resume", first.id, "--retry-failed")
    assert answer(retried) == answer(calibrate(folder.path, cache=False))


def test_a_replay_that_diverges_says_so_and_goes_on_from_the_best_point(tmp_path):
    folder = JobFolder(tmp_path, method="hill_climb", budget={"runs": 40})
    first = calibrate(folder.path)
    with local_service() as service, service.store.database.writing() as connection:
        connection.execute(sa.update(batches).where(batches.c.number == 5).values(digest=b"?"))
    resumed = run_json("resume", first.id, "--runs", 100)
    assert "went on from the best stored point" in resumed["warnings"][0]
    assert resumed["history"][: len(first.history)] == first.history
    assert resumed["best"]["loss"] <= first.best.loss
    assert 40 < resumed["runs"]["requested"] <= 100


@pytest.mark.parametrize("body", [LINE, NOISY_LINE], ids=["deterministic", "stochastic"])
def test_a_time_budget_ends_the_job_in_the_middle_of_a_batch(tmp_path, body):
    method = {"name": "ga", "population": 5000}
    folder = JobFolder(tmp_path, before("time.sleep(0.02)", body), method=method)
    result = calibrate(folder.path, budget={"time": "2s"})
    assert result.stop_reason == "budget_time"
    assert result.runs.requested == len(set(folder.executed())) < 5000
    assert (result.best.loss_se is not None) == (body is NOISY_LINE)


def test_a_small_job_finishes_while_an_endless_one_runs(tmp_path, store):
    endless = JobFolder(tmp_path / "a", before("time.sleep(0.01)"), method="hill_climb")
    endless.edit(budget={"runs": 10**6})
    service = JobService(store)
    ids = [
        service.submit(CheckedJob(submission_of(folder.path, {})))["id"]
        for folder in (endless, JobFolder(tmp_path / "b"))
    ]
    with Coordinator(store, LocalPool(1), Settings()):
        wait_until(lambda: service.status(ids[1])["status"] == "succeeded", "the small job")
        assert service.status(ids[0])["status"] == "running"
    assert service.result(ids[1])["best"]["loss"] == pytest.approx(1 / 6)
    assert service.status(ids[0])["status"] == "queued"
