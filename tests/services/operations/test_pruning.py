"""Deleting and pruning give space back, and harm no other job."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from calibrant import InputError, analyse, calibrate, weights
from calibrant.inputs.jobs import submission_of
from calibrant.local import local_service
from calibrant_services.store.schema import artifacts, jobs
from calibrant_services.submission.validation import CheckedJob
from tests.support.folders import CLOSING_CHECKS, LINE, NOISY_LINE, JobFolder, answer
from tests.support.gates import GatedJob
from tests.support.processes import run, run_json

LARGE = """
    return {"t": [1, 2, 3], "y": [params["a"] + params["b"] * t for t in (1, 2, 3)],
            "rest": {"x": [0.5] * 50_000}}"""
DAY = 86400


@pytest.fixture
def service(database_url, monkeypatch):
    monkeypatch.setenv("CALIBRANT_DATABASE_URL", database_url)
    with local_service() as opened:
        yield opened


def counts(amounts):
    return amounts["runs"]["count"], amounts["bundles"]["count"]


def test_runs_stay_until_the_last_job_that_has_them_is_deleted(service, tmp_path):
    folder = JobFolder(tmp_path, method="hill_climb")
    longer, shorter = (calibrate(folder.path, budget={"runs": runs}) for runs in (60, 20))
    stored, _ = counts(service.cache())
    assert counts(service.prune()["removed"]) == (0, 0)
    service.delete(longer.id)
    assert counts(service.cache()) == (stored, 2)
    would, did = service.prune(dry_run=True), service.prune()
    assert would["removed"] == did["removed"]
    assert counts(service.cache()) == (shorter.runs.requested, 2)
    assert counts(did["removed"]) == (stored - shorter.runs.requested, 0)
    folder.forget_executed()
    assert answer(run_json("resume", shorter.id)) == answer(shorter)
    assert len(folder.executed()) <= 3 + CLOSING_CHECKS
    service.delete(shorter.id)
    assert counts(service.cache()) == (shorter.runs.requested, 0)
    service.prune()
    assert counts(service.cache()) == (0, 0)
    assert answer(calibrate(folder.path, budget={"runs": 60})) == answer(longer)


def test_deleting_takes_a_private_cache_and_the_files_of_no_other_job(service, tmp_path):
    folder = JobFolder(tmp_path, method="least_squares", cache=False)
    kept, gone = calibrate(folder.path), calibrate(folder.path)
    digest = service.store.jobs.get(gone.id)["model_bundle"]
    service.store.bundles.upload(service.bundle(digest))
    service.delete(gone.id)
    assert counts(service.cache()) == (kept.runs.requested, 2)
    service.delete(kept.id)
    assert counts(service.cache()) == (0, 0)
    service.store.bundles.upload(b"for a job that is yet to come")
    assert counts(service.prune()["removed"]) == (0, 0)
    assert counts(service.prune(older_than=1e-6)["removed"]) == (0, 1)


def test_a_reweightings_weights_outlast_pruning_and_go_with_their_job(service):
    job = {"method": "reweight", "sample": {"data": {"y": [1, 2]}}, "totals": {"count": 4}}
    kept, deleted = calibrate(job), calibrate(job)
    service.delete(deleted.id)
    service.prune(older_than=1e-6)
    with service.store.database.engine.connect() as connection:
        assert connection.scalars(sa.select(artifacts.c.job_id)).all() == [kept.id]
    assert weights(kept) == pytest.approx([2, 2])


def test_an_old_job_keeps_its_result_and_can_get_its_outputs_back(service, tmp_path):
    method = {"name": "sample", "points": 10}
    folder = JobFolder(tmp_path, NOISY_LINE, method=method, replications=2)
    old, recent = (calibrate(folder.path, seed=seed) for seed in (1, 2))
    analysed = analyse(old)
    with service.store.database.writing() as connection:
        connection.execute(
            sa.update(jobs).where(jobs.c.id == old.id).values(finished=time.time() - 31 * DAY)
        )
    assert service.prune(older_than="30d")["removed"]["runs"]["count"] == old.runs.requested
    assert service.result(old.id) == old
    assert analyse(recent)["points"] == 10
    with pytest.raises(InputError, match="have been pruned"):
        analyse(old)
    assert run_json("resume", old.id) == old
    assert analyse(old) == analysed


def test_executing_pruned_runs_again_takes_none_of_the_time_budget(tmp_path):
    slow = f"\n    time.sleep(0.2 * os.path.exists({str(tmp_path / 'slow')!r}))"
    folder = JobFolder(tmp_path, slow + LINE, method={"name": "ga", "generations": 1})
    first = calibrate(folder.path, budget={"time": 1000})
    with local_service() as service:
        service.prune(older_than=1e-6)
        with service.store.database.writing() as connection:
            connection.execute(sa.update(jobs).values(seconds=999))
    (tmp_path / "slow").touch()
    assert run_json("resume", first.id) == first


def test_a_running_jobs_model_keeps_even_the_runs_that_no_job_has(service, tmp_path, processes):
    folder = GatedJob(tmp_path, 3)
    folder.open()
    service.delete((earlier := calibrate(folder.path, seed=5)).id)
    (tmp_path / "gate").unlink()
    running = processes.start("run", folder.path)
    folder.wait_for_held(1)
    assert counts(service.prune(older_than=1e-6)["removed"]) == (0, 0)
    folder.open()
    assert running.wait() == 0
    assert counts(service.prune()["removed"]) == (earlier.runs.requested, 0)


def test_a_job_submitted_while_its_twin_is_deleted_has_its_files(service, tmp_path):
    job = CheckedJob(submission_of(JobFolder(tmp_path).path, {}))

    def submit_and_delete(_):
        for _ in range(15):
            stored = service.store.jobs.get(service.submit(job)["id"])
            assert service.bundle(stored["model_bundle"]) == job.model_bundle
            service.cancel(stored["id"])
            service.delete(stored["id"])

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(submit_and_delete, range(3)))
    assert counts(service.cache()) == (0, 0)


@pytest.mark.parametrize("written_by", ["this release", "an earlier one"])
def test_the_file_of_a_local_store_shrinks(tmp_path, home, written_by):
    def size():
        return sum(path.stat().st_size for path in home.glob("calibrant.db*"))

    result = calibrate(JobFolder(tmp_path, LARGE, method="hill_climb").path, budget={"runs": 30})
    if written_by == "an earlier one":
        with local_service() as service, service.store.database.reading() as connection:
            connection.connection.executescript("PRAGMA auto_vacuum = NONE; VACUUM")
    assert size() > 10_000_000
    assert "calibrant delete ID" in run("cache", "prune").stdout
    run("delete", result.id)
    assert "MB" in run("cache", "prune").stdout
    assert size() < 500_000
    assert (
        "--older-than: 'soon' is not"
        in run("cache", "prune", "--older-than", "soon", code=2).stderr
    )


def test_old_folders_go_but_not_an_environment_that_is_in_use(tmp_path, home, processes):
    folder = GatedJob(tmp_path, 3)
    folder.write("requirements.txt", "# nothing\n")
    running = processes.start("run", folder.path, "--workers", 1)
    folder.wait_for_held(1)
    for name in ("old", "new"):
        (home / "reruns" / name).mkdir(parents=True)
    for path in (home / "reruns/old", *(home / "environments").iterdir()):
        os.utime(path, (time.time() - 40 * DAY,) * 2)

    def removed():
        amounts = run_json("cache", "prune")["removed"]
        return amounts["environments"]["count"], amounts["reruns"]["count"]

    assert removed() == (0, 1)
    folder.open()
    assert running.wait() == 0
    for path in (home / "environments").iterdir():
        os.utime(path, (time.time() - 40 * DAY,) * 2)
    assert removed() == (1, 0)
    assert [path.name for path in (home / "reruns").iterdir()] == ["new"]
    assert calibrate(folder.path).status == "succeeded"
