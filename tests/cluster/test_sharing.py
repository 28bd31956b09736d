"""Several jobs, owners and coordinators on one set of workers."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from calibrant import Client
from tests.support.folders import LINE, JobFolder
from tests.support.gates import GatedJob
from tests.support.processes import TOKEN, run, run_json
from tests.support.waiting import wait_until


def endless(root, **job):
    method = {"name": "ga", "population": 5000, "generations": 10**6, "plateau": 10**6}
    return JobFolder(root, "\n    time.sleep(0.05)" + LINE, method=method, **job)


@pytest.mark.parametrize("coordinators", [1, 2])
def test_a_small_job_finishes_behind_a_huge_one(new_cluster, tmp_path, coordinators):
    cluster = new_cluster(coordinators=coordinators)
    cluster.add_worker(2)
    huge = cluster.client.submit(endless(tmp_path / "huge").path)
    cluster.wait_for_runs(huge, 20)
    small = cluster.client.submit(JobFolder(tmp_path / "small", method="least_squares").path)
    assert cluster.client.wait(small).best.loss == pytest.approx(1 / 6)
    assert cluster.status(huge)["runs"]["requested"] < 5000  # still within its first batch
    assert len({cluster.holder(huge), cluster.holder(small)}) == coordinators


@pytest.mark.parametrize("coordinators", [1, 2])
def test_a_priority_takes_the_slots_and_can_be_changed(new_cluster, tmp_path, coordinators):
    cluster = new_cluster(coordinators=coordinators)
    cluster.add_worker(2)
    usual = cluster.client.submit(endless(tmp_path / "usual").path)
    cluster.wait_for_runs(usual, 5)
    urgent = run_json("submit", endless(tmp_path / "urgent").path, "--priority", 3)

    def waits(job):
        return "Waiting for a slot" in (cluster.status(job)["note"] or "")

    wait_until(lambda: waits(usual), "the usual job to give way")
    assert "has priority -1" in run("priority", urgent["id"], -1).stdout
    wait_until(lambda: waits(urgent) and not waits(usual), "them to change places")
    assert "Priority" in run("jobs").stdout


def test_a_worker_serves_only_its_own_pool(cluster, tmp_path):
    cluster.add_worker(2)
    other = cluster.add_worker(2, pool="gpu")
    folder = GatedJob(tmp_path, 4)
    run("submit", folder.path, "--pool", "gpu")
    held = folder.wait_for_held(2)
    assert sorted(c.pid for runner in cluster.runners(other) for c in runner.children()) == held
    assert cluster.runners(cluster.workers[0]) == []


def test_fifty_jobs_run_at_once_and_coordinators_share_them(new_cluster):
    cluster = new_cluster(coordinators=2)
    jobs = {
        goal: cluster.client.submit(
            model=lambda p, seed: {"y": 2 * p["x"]},
            parameters={"x": {"min": 0, "max": 100}},
            targets=[{"values": {"y": 2 * goal}}],
            method="least_squares",
            cache=False,
        )
        for goal in range(1, 51)
    }
    wait_until(lambda: cluster.client.jobs(status="running")["total"] == 50, "all to be taken up")
    wait_until(lambda: all(map(cluster.holder, jobs.values())), "all to be logged", pause=0.2)
    assert 24 <= sum(cluster.holder(job) is cluster.coordinators[0] for job in jobs.values()) <= 26
    cluster.add_worker(2)
    for goal, job in jobs.items():
        assert cluster.client.wait(job).best.parameters["x"] == pytest.approx(goal)


def test_a_job_past_the_most_that_run_at_once_says_so(processes, tmp_path):
    server = processes.serve(max_running_jobs=1)
    with Client(server.url, TOKEN) as client:
        first, second = (client.submit(GatedJob(tmp_path / name, 3).path) for name in "ab")
        note = wait_until(lambda: client.status(second)["note"], "a note", pause=0.2)
        assert "CALIBRANT_MAX_RUNNING_JOBS" in note
        client.cancel(first)
        wait_until(lambda: client.status(second)["status"] == "running", "its turn")


def test_status_is_answered_while_large_results_are_written(processes, database_url, tmp_path):
    body = """
    return {"t": [1, 2, 3], "y": [params["a"]] * 3, "rest": {"x": numpy.random.rand(500_000)}}"""
    folder = JobFolder(tmp_path, body, "import numpy", method={"name": "sample", "points": 40})
    folder.edit(replications=1)
    server = processes.serve(database_url=database_url)

    def poll(job):
        with Client(server.url, TOKEN) as client:
            counts = set()
            while not (status := client.status(job))["finished"]:
                counts.add(status["runs"]["executed"])
                client.runs(job, limit=5)
            return counts

    with Client(server.url, TOKEN) as client, ThreadPoolExecutor(2) as threads:
        job = client.submit(folder.path)
        assert all(len(counts) > 2 for counts in threads.map(poll, [job] * 2))
        assert client.result(job).runs.failed == 0
        assert client.cache()["runs"]["bytes"] > 160_000_000
    assert "locked" not in server.log.read_text()
