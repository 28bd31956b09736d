"""A Redis that is small, strict, far away or not up yet, and outputs that are large."""

import os
import time
from contextlib import closing

import pytest

from calibrant import Client, calibrate
from calibrant_workers.cluster import redis_keys
from tests.support.folders import CLOSING_CHECKS, LINE, JobFolder, answer, most_checks
from tests.support.gates import GatedJob
from tests.support.links import Link
from tests.support.processes import TOKEN, run
from tests.support.servers import Redis
from tests.support.waiting import is_gone, wait_until

PLAIN = {"python": "model.py:simulate", "stochastic": False}


def with_outputs(megabytes):
    unused = f'"unused": __import__("array").array("d", [0.5]) * {megabytes * 125_000}'
    return LINE.replace("{", f"{{{unused}, ")


def sampling(root, points, megabytes=0, files=0):
    """With so many megabytes of outputs in each run, and of files beside the model."""
    method = {"name": "sample", "points": points}
    folder = JobFolder(
        root, with_outputs(megabytes), model=PLAIN | {"files": ["*.py", "*.bin"]}, method=method
    )
    (folder.path / "table.bin").write_bytes(os.urandom(files * 1_000_000))
    return folder


def finished_once_each(cluster, folder):
    result = cluster.client.wait(cluster.client.submit(folder.path))
    assert result.status == "succeeded"
    assert (result.runs.failed, len(folder.executed())) == (
        0,
        result.runs.executed + CLOSING_CHECKS,
    )
    return result


def test_large_results_and_files_pass_a_limit_on_redis_buffers(cluster, tmp_path):
    cluster.redis.command("CONFIG", "SET", "client-output-buffer-limit", "normal 8mb 0 0")
    cluster.add_worker(4)
    finished_once_each(cluster, sampling(tmp_path, 12, megabytes=10, files=12))
    wait_until(lambda: not cluster.redis.command("KEYS", redis_keys.parcel("*")), "its room back")


def test_results_that_together_exceed_redis_memory_take_turns(cluster, tmp_path):
    cluster.redis.command("CONFIG", "SET", "maxmemory", "40mb")
    cluster.add_worker(6)
    finished_once_each(cluster, sampling(tmp_path, 12, megabytes=12))


def test_a_value_may_take_longer_to_send_than_the_timeout(new_cluster, redis_server, tmp_path):
    with closing(Link(redis_server.port, rate=2e6)) as link:
        url = f"redis://127.0.0.1:{link.port}/0?socket_timeout=2"
        cluster = new_cluster(broker_url=url, silence_seconds=4)
        cluster.add_worker(1, broker_url=url)
        finished_once_each(cluster, sampling(tmp_path, 1, megabytes=12, files=12))


def test_a_models_files_leave_redis_with_its_job(cluster, tmp_path):
    cluster.redis.command("CONFIG", "SET", "maxmemory", "20mb")
    cluster.add_worker(1)
    for edit in range(4):
        finished_once_each(cluster, sampling(tmp_path / str(edit), 2, files=7))
    wait_until(lambda: not cluster.redis.command("KEYS", redis_keys.bundle("*")), "its room back")


@pytest.mark.parametrize("large", ["files", "megabytes"])
def test_what_redis_has_no_room_for_says_so_and_holds_up_no_other_job(cluster, tmp_path, large):
    cluster.redis.command("CONFIG", "SET", "maxmemory", "10mb")
    cluster.add_worker(2)
    job = cluster.client.submit(sampling(tmp_path / "large", 2, **{large: 12}).path)
    assert "raise its `maxmemory`" in cluster.wait_for_note(job, "no room for 12.0 MB")
    finished_once_each(cluster, sampling(tmp_path / "small", 5))
    cluster.redis.command("CONFIG", "SET", "maxmemory", 0)
    assert cluster.client.wait(job).status == "succeeded"


@pytest.mark.parametrize("state", ["as_replica", "full"])
def test_a_worker_outlasts_a_redis_that_refuses_to_write(cluster, tmp_path, state):
    worker, folder = cluster.add_worker(2), GatedJob(tmp_path, 6)
    job = cluster.client.submit(folder.path)
    folder.wait_for_held(2)
    with getattr(cluster.redis, state)():
        cluster.wait_for_note(job, "Redis cannot be used")
        folder.open()
        wait_until(lambda: "wait to report" in worker.log.read_text(), "the worker to notice")
        time.sleep(3)
    assert answer(cluster.client.wait(job)) == answer(calibrate(folder.path))
    assert worker.poll() is None


@pytest.mark.parametrize("rules", [["~*", "-brpop"], ["~calibrant:*"]], ids=["command", "keys"])
def test_a_worker_that_an_acl_hinders_says_so_and_goes_on_once_it_is_mended(
    cluster, tmp_path, rules
):
    cluster.redis.command("ACL", "SETUSER", "w", "on", ">secret", "+@all", *rules)
    worker = cluster.add_worker(1, broker_url=cluster.redis.url.replace("//", "//w:secret@"))
    job = cluster.client.submit(JobFolder(tmp_path).path)
    assert "no permissions" in cluster.wait_for_note(job, "cannot take runs").lower()
    documented = ["resetkeys", "~calibrant:*", "~_kombu.*", "+@all", "-@dangerous"]
    cluster.redis.command("ACL", "SETUSER", "w", *documented)
    assert cluster.client.wait(job).status == "succeeded"
    assert worker.poll() is None


def test_a_worker_waits_for_a_redis_that_is_not_up_yet(processes, redis_server):
    redis_server.close()
    worker = processes.start("worker", "--slots", 1, broker_url=redis_server.url)
    wait_until(lambda: "The worker waits" in worker.log.read_text(), "the worker to try")
    redis_server.start()
    wait_until(lambda: redis_server.command("KEYS", "*:workers"), "the worker")


def test_idle_exit_ends_a_worker_without_work_or_redis_but_not_one_at_work(cluster, tmp_path):
    def worker():
        flags = ("worker", "--slots", 1, "--idle-exit", "4s")
        return cluster.processes.start(*flags, broker_url=cluster.redis.url)

    folder = GatedJob(tmp_path / "one", 3)
    job, first = cluster.client.submit(folder.path), worker()
    folder.wait_for_held(1)
    time.sleep(6)
    folder.open()
    assert cluster.client.wait(job).status == "succeeded"
    assert first.wait() == 0
    cluster.client.submit((folder := GatedJob(tmp_path / "two", 3)).path)
    second, (model,) = worker(), folder.wait_for_held(1)
    cluster.redis.close()
    assert (second.wait(), worker().wait()) == (1, 1)
    wait_until(lambda: is_gone(model), "its model to end")
    assert "not a length of time" in run("worker", "--idle-exit", "soon", code=2).stderr


@pytest.mark.parametrize(
    "url",
    [
        "redis://:a;b,c@{}?db=3",
        "redis://:a%3Bb,c@{}/3?socket_timeout=120&health_check_interval=5",
        "redis://{}/3?username=default&password=a%3Bb,c",
    ],
)
def test_every_part_reads_a_url_alike(processes, url, tmp_path):
    with closing(Redis("a;b,c")) as redis:
        url = url.format(f"127.0.0.1:{redis.port}")
        server = processes.serve(broker_url=url)
        processes.start("worker", "--slots", 1, broker_url=url)
        with Client(server.url, TOKEN) as client:
            assert client.wait(client.submit(JobFolder(tmp_path).path)).status == "succeeded"
        with redis.client() as client:
            assert list(client.info("keyspace")) == ["db3"]


@pytest.mark.parametrize(
    ("end", "said"),
    [
        ("/0?decode_responses=1", "unknown option"),
        ("/zero", "must be a Redis URL"),
        ("/99", "DB index"),
    ],
)
def test_a_url_that_cannot_work_is_refused(redis_server, end, said, monkeypatch):
    monkeypatch.setenv("CALIBRANT_BROKER_URL", redis_server.url.removesuffix("/0") + end)
    done = run("worker", code=None)
    assert (said in done.stderr, bool(done.returncode)) == (True, True)


def test_more_than_a_gigabyte_of_results_waits_out_postgres(new_cluster, tmp_path):
    cluster = new_cluster(own_postgres=True)
    folder = GatedJob(tmp_path, 80, with_outputs(15), method={"name": "sample", "points": 80})
    for _ in range(2):
        cluster.add_worker(40)
    job = cluster.client.submit(folder.path)
    folder.wait_for_held(80)
    cluster.postgres.kill()
    folder.open()
    wait_until(lambda: len(cluster.redis.command("KEYS", redis_keys.parcel("*"))) == 80, "results")
    cluster.postgres.start()
    result = cluster.client.wait(job)
    assert result.status == "succeeded"
    assert 0 <= len(folder.executed()) - result.runs.executed <= most_checks(result.runs.executed)
