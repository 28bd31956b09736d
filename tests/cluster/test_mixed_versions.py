"""Workers whose installed simulators differ are never mixed into one answer."""

import os
import re

import pytest

from tests.support.folders import JobFolder

SIMULATOR = """#!/bin/sh
# {release}
sleep 0.02
awk -v a="$1" -v b="$2" -v k="{factor}" -v s="{seed}" 'BEGIN {{
    srand(s % 1000003); print "t,y"
    for (t = 1; t <= 3; t++) printf "%d,%.12f\\n", t, a + k * b * t + (rand() - 0.5) / 10 }}'
"""
MODEL = {"command": ["simulator", "{a}", "{b}", "{seed}"], "output": "stdout"}


def add_worker(cluster, root, monkeypatch, release, factor, seed="$3"):
    (program := root / release / "simulator").parent.mkdir()
    program.write_text(SIMULATOR.format(release=release, factor=factor, seed=seed))
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(program.parent), prepend=os.pathsep)
    return cluster.add_worker(1)


def outcome(cluster, root):
    folder = JobFolder(root, model=MODEL, budget={"runs": 150})
    return cluster.client.wait(cluster.client.submit(folder.path))


@pytest.mark.parametrize("seed", ["$3", "$$"], ids=["seeded", "unseeded"])
def test_other_versions_stop_the_job_which_names_them(cluster, tmp_path, monkeypatch, seed):
    releases = {"old": 1, "new": 1.2}.items()
    workers = [add_worker(cluster, tmp_path, monkeypatch, *each, seed) for each in releases]
    message = outcome(cluster, tmp_path).error["message"]
    assert "different versions of simulator" in message
    assert all(f"-{worker.pid}-" in message for worker in workers)


def test_a_difference_that_no_file_shows_stops_the_job(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("FACTOR", "1")
    add_worker(cluster, tmp_path, monkeypatch, "shared", "$FACTOR")
    monkeypatch.setenv("FACTOR", "1.2")
    cluster.add_worker(1)
    assert "not run the same model: a program" in outcome(cluster, tmp_path).error["message"]


def test_other_builds_that_agree_are_used_and_each_run_names_its_worker(
    cluster, tmp_path, monkeypatch
):
    workers = [add_worker(cluster, tmp_path, monkeypatch, name, 1) for name in ("one", "other")]
    result = outcome(cluster, tmp_path)
    assert result.best.parameters.b == pytest.approx(2, abs=0.1)
    makers = {run["worker"] for run in cluster.client.runs(result)["items"]}
    assert {int(re.search(r"-(\d+)-[^-]*$", name)[1]) for name in makers} == {
        worker.pid for worker in workers
    }
