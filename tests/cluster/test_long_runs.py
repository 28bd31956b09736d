"""Runs that outlast everything but their worker. Idle slots stand by, to show a second start."""

import os
import signal
import time

import psutil
import pytest

from calibrant import calibrate
from calibrant_workers.cluster import redis_keys
from tests.support.faults import frozen
from tests.support.folders import CLOSING_CHECKS, LINE, JobFolder
from tests.support.gates import GatedJob
from tests.support.processes import events, run
from tests.support.waiting import is_gone, wait_until

SILENCE = 5


@pytest.fixture
def begin(new_cluster, tmp_path):
    def begin(slots=6, **options):
        cluster = new_cluster(silence_seconds=SILENCE, lease_seconds=4, **options)
        cluster.add_worker(slots)
        folder = GatedJob(tmp_path, 3)
        job = cluster.client.submit(folder.path)
        folder.wait_for_held(3)
        return cluster, folder, job

    return begin


def assert_each_ran_once(cluster, folder, job):
    folder.open()
    result, started = cluster.client.wait(job), folder.executed()
    assert len(set(started)) == result.runs.executed
    assert len(started) == len(set(started)) + CLOSING_CHECKS
    calm = calibrate(folder.path)
    assert result | {"id": calm.id} == calm


def wait_for_adoption(coordinator, times=1):
    def adopted():
        return sum(e["runs"] for e in events(coordinator) if "adopted" in e["event"]) >= 3 * times

    wait_until(adopted, "the runs to be adopted")


def test_coordinators_take_over_from_each_other_with_the_runs_under_way(begin):
    cluster, folder, job = begin(coordinators=1)
    (first,), second = list(cluster.coordinators), cluster.add_coordinator()
    with frozen(first):
        wait_for_adoption(second)
    wait_until(lambda: any("taken over" in e["event"] for e in events(first)), "it to wake")
    second.terminate()
    assert second.wait() == 0
    wait_for_adoption(first)
    cluster.kill(first)
    wait_for_adoption(cluster.add_coordinator())
    assert_each_ran_once(cluster, folder, job)


def test_runs_go_on_while_postgres_and_redis_are_away(begin):
    cluster, folder, job = begin(own_postgres=True)
    with cluster.redis.client() as redis:  # where Celery keeps what it would deliver again
        wait_until(lambda: not redis.exists("unacked"), "the tasks to be acknowledged")
    cluster.redis.close()
    wait_until(lambda: "Redis" in (cluster.status(job)["note"] or ""), "the job to say why")
    time.sleep(SILENCE)
    cluster.redis.start()
    time.sleep(SILENCE + 2)
    cluster.postgres.kill()
    folder.open()
    wait_until(
        lambda: any(e.get("job") and "waits" in e["event"] for e in events(cluster.server)), "a log"
    )
    time.sleep(SILENCE)
    cluster.postgres.start()
    cluster.status(job)
    assert_each_ran_once(cluster, folder, job)


@pytest.mark.parametrize("finished", [False, True], ids=["under way", "finished"])
def test_runs_outlast_the_loss_of_the_server_and_of_redis_together(begin, finished):
    cluster, folder, job = begin()
    wait_until(lambda: cluster.status(job)["runs"]["executed"] == 1, "the trial to be stored")
    cluster.processes.kill(cluster.server)
    if finished:
        time.sleep(1)  # shorter runs are not worth a worker's keeping
        folder.open()
        with cluster.redis.client() as redis:
            running = redis_keys.running(f"{job['id']}.0")
            wait_until(lambda: not redis.exists(running), "the results to reach Redis")
    cluster.redis.close()
    cluster.redis.start()
    cluster.restart_server()
    if not finished:
        wait_for_adoption(cluster.server)
    assert_each_ran_once(cluster, folder, job)


def test_a_worker_that_wakes_keeps_its_runs_if_no_other_has_them(begin):
    cluster, folder, job = begin(slots=3)
    with frozen(worker := cluster.workers[0]):
        wait_until(lambda: not cluster.listing(worker), "it to be given up")
        wait_until(lambda: cluster.server.log.read_text().count("sent again") == 3, "its runs too")
    wait_for_adoption(cluster.server)
    assert_each_ran_once(cluster, folder, job)


def test_sigterm_drains_a_worker_while_another_takes_the_rest(new_cluster, tmp_path):
    cluster, folder = new_cluster(silence_seconds=SILENCE), GatedJob(tmp_path, 5)
    leaving = cluster.add_worker(3)
    job = cluster.client.submit(folder.path)
    folder.wait_for_held(3)
    os.killpg(leaving.pid, signal.SIGTERM)
    wait_until(lambda: cluster.listing(leaving)["draining"], "it to drain")
    assert "(draining)" in run("workers").stdout
    cluster.add_worker(3)
    folder.wait_for_held(5)
    time.sleep(SILENCE + 1)
    assert leaving.poll() is None
    assert_each_ran_once(cluster, folder, job)
    assert leaving.wait() == 0
    assert cluster.listing(leaving) is None
    assert not [event for event in events(leaving) if event["level"] == "error"]
    assert "Draining, with 3 slots at work" in leaving.log.read_text()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGQUIT])
def test_no_model_outlives_its_worker(begin, number):
    cluster, folder, _ = begin(slots=3)
    cluster.workers[0].send_signal(number)
    wait_until(lambda: all(map(is_gone, folder.held())), "the models to end")


@pytest.mark.parametrize("trouble", ["none", "no coordinator", "Redis is away"])
def test_cancel_stops_the_running_models(begin, trouble):
    cluster, folder, job = begin(coordinators=1)
    if trouble == "no coordinator":
        cluster.kill(cluster.coordinators[0])
    if trouble == "Redis is away":
        cluster.redis.close()
    assert cluster.client.cancel(job)["status"] == "cancelled"
    if trouble == "Redis is away":
        wait_until(
            lambda: any("was cancelled" in e["event"] for e in events(cluster.coordinators[0])),
            "a log",
        )
        cluster.redis.start()
    wait_until(lambda: all(map(is_gone, folder.held())), "the models to be stopped")
    assert len(folder.held()) == 3
    if trouble == "none":
        folder.open()
        assert cluster.client.wait(cluster.client.resume(job)).runs.failed == 0


def test_a_run_that_kills_its_worker_is_given_up_and_its_neighbours_are_not(new_cluster, tmp_path):
    cluster = new_cluster(silence_seconds=3)
    (order := tmp_path / "deadly").mkdir()
    body = f"""
    if params["a"]:
        time.sleep(0.5)
    if os.path.exists({str(order)!r} + "/" + repr(params["a"])):
        os.killpg(os.getpgid(int(open(f"/proc/{{os.getppid()}}/stat").read().split()[3])), 9)
        time.sleep(600)"""
    method = {"name": "ga", "population": 4, "generations": 1, "standard_errors": False}
    folder = JobFolder(tmp_path, body + LINE, method=method)
    folder.edit(model={"python": "model.py:simulate", "stochastic": False})
    calibrate(folder.path)
    (order / (deadly := folder.executed()[-1].split()[1].rstrip(","))).touch()
    folder.forget_executed()
    worker, job = cluster.add_worker(3), cluster.client.submit(folder.path)
    while not cluster.status(job)["finished"]:
        if worker.poll() is not None:
            worker = cluster.processes.start("worker", "--slots", 3, broker_url=cluster.redis.url)
        time.sleep(0.1)
    (failed,) = cluster.client.runs(job, failed=True)["items"]
    assert (repr(failed["parameters"]["a"]), failed["error"]["kind"]) == (deadly, "lost")
    assert sum(deadly in line for line in folder.executed()) == 3
    assert cluster.client.result(job).status == "succeeded"


def test_a_runner_that_is_killed_is_replaced_and_leaves_nothing_behind(begin):
    cluster, folder, job = begin(slots=3)
    first, second, _ = folder.held()
    os.kill(first, signal.SIGKILL)
    psutil.Process(second).parent().kill()
    folder.wait_for_held(5)
    assert is_gone(second)
    folder.open()
    result, calm = cluster.client.wait(job), calibrate(folder.path)
    assert result | {"id": calm.id} == calm
