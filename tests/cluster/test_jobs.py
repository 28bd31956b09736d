"""`serve` on Postgres and Redis, with Celery workers that share no folder with it."""

import json

import pytest

from calibrant import Client, analyse, calibrate, weights
from tests.support.folders import NOISY_LINE, JobFolder, answer, with_components
from tests.support.processes import TOKEN, run, run_json
from tests.support.waiting import wait_until


def test_the_cluster_gives_the_laptops_result(cluster, tmp_path):
    for _ in range(2):
        cluster.add_worker()
    run("init", tmp_path / "flu")
    body = "    if params['a'] > 4.5: os._exit(1)\n    params = helper.same(params)" + NOISY_LINE
    noisy = JobFolder(tmp_path, body, "import helper", method="ga", budget={"runs": 400})
    noisy.write("helper.py", "same = lambda value: value")
    for folder in (tmp_path / "flu", noisy.path):
        remote = run_json("submit", folder, "--wait", "--out", tmp_path / "out")
        local = calibrate(folder)
        assert remote | {"id": local.id} == local
        assert len((tmp_path / "out/runs.csv").read_text().splitlines()) > local.runs.requested
    assert remote["runs"]["failed"] > 0
    assert cluster.client.workers()["pools"][0]["workers"] == 2
    assert run_json("result", remote["id"]) == run_json("watch", remote["id"]) == remote


def test_msm_and_a_prediction_from_it_are_the_same_on_the_cluster(cluster, tmp_path):
    folder = tmp_path / "earnings"
    cluster.add_worker(2)
    run("init", folder, "--example", "earnings")
    method = {"name": "msm", "restarts": 0, "covariance_runs": 100}
    remote = cluster.client.wait(cluster.client.submit(folder, method=method))
    assert answer(remote) == answer(calibrate(folder, method=method))
    method = {"name": "predict", "from": "earnings", "draws": 40}
    there = cluster.client.wait(cluster.client.submit(folder / "reform.yaml", method=method))
    here = calibrate(folder / "reform.yaml", method=method)
    assert there.details["from"] == remote.id
    assert there.details.predictions == here.details.predictions != []


def test_components_and_analyses_are_the_same_on_the_cluster(cluster, tmp_path):
    cluster.add_worker(2)
    folder = with_components(tmp_path)
    remote, local = cluster.client.wait(cluster.client.submit(folder.path)), calibrate(folder.path)
    assert answer(remote) == answer(local)
    assert remote.details.verdict == "valid"
    there = cluster.client.analyse(remote.id, tail_index=2)
    assert there | {"id": local.id} == analyse(local.id, tail_index=2)
    assert there["points"] > 10


def test_a_reweighting_needs_no_worker_and_gives_the_laptops_weights(cluster, tmp_path):
    run("init", tmp_path / "survey", "--example", "survey")
    done = run("submit", tmp_path / "survey", "--json", "--out", tmp_path / "out")
    remote, local = json.loads(done.stdout), calibrate(tmp_path / "survey")
    assert (answer(remote), "no worker" in done.stderr) == (answer(local), False)
    assert cluster.client.weights(remote).tolist() == weights(local).tolist()
    assert len((tmp_path / "out/weights.csv").read_text().splitlines()) == 1 + 1725


def test_a_command_runs_on_a_worker_and_its_failed_run_is_repeated_here(cluster, tmp_path):
    cluster.add_worker()
    script = "#!/bin/sh\ncase $1 in -*) echo negative; exit 3;; esac\necho y=$1 > out.txt\n"
    model = {"command": ["./run.sh", "{a}"], "output": "out.txt"}
    job = {"targets": [{"values": {"y": 1}}], "method": {"name": "sample", "points": 12}}
    folder = JobFolder(tmp_path, model=model, **job)
    folder.write("run.sh", script)
    remote = cluster.client.wait(cluster.client.submit(folder.path))
    assert answer(remote) == answer(calibrate(folder.path))
    (failed,) = cluster.client.runs(remote.id, limit=1, failed=True)["items"]
    assert (failed["error"]["exit_code"], failed["error"]["detail"]) == (3, "negative")
    assert "negative" in run("rerun", failed["id"], "--into", tmp_path / "kept", code=1).stderr
    assert (tmp_path / "kept/run.sh").read_text() == script


def test_a_job_waits_for_a_worker_of_its_pool_and_says_so(cluster):
    cluster.add_worker()
    job = cluster.client.submit(
        model=lambda p, seed: {"y": 2 * p["x"]},
        parameters={"x": {"min": 0, "max": 1}},
        targets=[{"values": {"y": 1.2}}],
        pool="big",
    )
    assert "--pool big" in wait_until(lambda: cluster.client.status(job)["note"], "a note")
    with pytest.raises(TimeoutError):
        cluster.client.wait(job, timeout=0)
    cluster.add_worker(pool="big")
    assert cluster.client.wait(job).best.parameters["x"] == pytest.approx(0.6)


def test_the_api_and_a_coordinator_may_be_separate_processes(processes, postgres, tmp_path):
    database = postgres.new_database()
    server = processes.serve("--no-coordinator", database_url=database)
    with Client(server.url, TOKEN) as client:
        job = client.submit(JobFolder(tmp_path).path)
        assert job["status"] == "queued"
        assert "`calibrant coordinator`" in client.status(job)["note"]
        processes.start("coordinator", database_url=database)
        assert client.wait(job).best.loss == pytest.approx(1 / 6)


def test_a_coordinator_with_no_broker_leaves_a_clusters_job_alone(
    processes, postgres, redis_server, tmp_path
):
    database = postgres.new_database()
    servers = [
        processes.serve("--no-coordinator", database_url=database, broker_url=url)
        for url in (redis_server.url, "")
    ]
    stray = processes.start("coordinator", database_url=database, brokr_url=redis_server.url)
    with Client(servers[0].url, TOKEN) as theirs, Client(servers[1].url, TOKEN) as local:
        folder = JobFolder(tmp_path)
        job = theirs.submit(folder.path)
        assert local.wait(local.submit(folder.path)).status == "succeeded"
        assert theirs.status(job)["started"] is None
        assert "CALIBRANT_BROKER_URL" in theirs.status(job)["note"]
    assert "Did you mean `CALIBRANT_BROKER_URL`?" in stray.log.read_text()


@pytest.mark.parametrize(
    ("name", "value"), [("MAX_BUNDLE_BYTES", "200MB"), ("HEALTH_FILE", "no/such/folder")]
)
def test_a_bad_setting_is_refused_at_the_start(monkeypatch, name, value):
    monkeypatch.setenv(f"CALIBRANT_{name}", value)
    assert f"CALIBRANT_{name}: " in run("coordinator", code=2).stderr
