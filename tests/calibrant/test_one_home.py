"""`calibrant run` on a disk that fills up, and beside another one."""

import json
import os
import time
from contextlib import closing, suppress

import pytest

from calibrant import calibrate
from tests.support.faults import frozen
from tests.support.folders import CLOSING_CHECKS, NOISY_LINE, JobFolder, answer, nearly_free
from tests.support.gates import GatedJob
from tests.support.hosts import Host
from tests.support.processes import CALIBRANT, run_json
from tests.support.waiting import wait_until

SCRIPT = """\
#!/bin/sh
while [ "$1" != 0.0 ] && [ ! -e {gate} ]; do touch {gate}.wanted; sleep 0.05; done
head -c 8000000 /dev/zero > scratch
echo "y=$1" > out.txt
exit 0
"""


@pytest.fixture
def host(tmp_path):
    with closing(Host(tmp_path / "host")) as made:
        made.new_disk("/mnt", "64m")
        yield made


def fill(host):
    with suppress(OSError), host.inside("/mnt/filler").open("wb", buffering=0) as file:
        while True:
            file.write(bytes(65536))


def printed_result(process):
    assert process.wait() == 0, process.log.read_text()
    text = process.log.read_text()
    return json.loads(text[text.index("{\n") :])


def test_runs_that_finish_while_the_store_is_full_are_kept_until_there_is_room(host, tmp_path):
    folder, settings = GatedJob(tmp_path, 6), os.environ | {"CALIBRANT_HOME": "/mnt/home"}
    process = host.start(*CALIBRANT, "run", folder.path, "--json", env=settings)
    folder.wait_for_held(1)
    fill(host)
    folder.open()
    wait_until(lambda: "disk is full" in process.log.read_text(), "a warning")
    wait_until(lambda: len(folder.executed()) >= 7, "the runs to go on")
    host.inside("/mnt/filler").unlink()
    result = printed_result(process)
    assert len(folder.executed()) == 7 + CLOSING_CHECKS
    assert answer(result) == answer(calibrate(folder.path))


def test_a_store_that_stays_full_ends_the_command_and_the_job_goes_on_later(host, tmp_path):
    folder, settings = GatedJob(tmp_path, 6), os.environ | {"CALIBRANT_HOME": "/mnt/home"}
    command = [*CALIBRANT, "run", folder.path, "--json"]
    process = host.start(*command, env=settings)
    folder.wait_for_held(1)

    def jobs():
        return json.loads(host.run(*CALIBRANT, "jobs", "--json", env=settings).stdout)["items"]

    wait_until(lambda: jobs()[0]["runs"]["executed"], "the trial to be stored")
    fill(host)
    assert process.wait() == 1
    last_words = process.log.read_text().splitlines()[-1]
    assert "disk is full" in last_words
    assert "repeat the command" in last_words
    assert (
        "Traceback" not in process.log.read_text() + host.run(*command, env=settings, code=1).stderr
    )
    host.inside("/mnt/filler").unlink()
    folder.open()
    again = host.run(*command, env=settings)
    assert "from its 1 runs" in again.stderr
    assert answer(json.loads(again.stdout)) == answer(calibrate(folder.path))


@pytest.mark.parametrize("room", [0, 6_000_000])
def test_a_full_disk_under_the_model_fails_no_run(host, tmp_path, room):
    gate, model = tmp_path / "gate", {"command": ["./run.sh", "{a}"], "output": "out.txt"}
    job = {"targets": [{"values": {"y": 1}}], "method": {"name": "sample", "points": 6}}
    folder = JobFolder(tmp_path, model=model, **job)
    folder.write("run.sh", SCRIPT.format(gate=gate))
    process = host.start(
        *CALIBRANT, "run", folder.path, "--json", env=os.environ | {"TMPDIR": "/mnt"}
    )
    wait_until(gate.with_suffix(".wanted").exists, "a run")
    fill(host)
    os.truncate(filler := host.inside("/mnt/filler"), filler.stat().st_size - room)
    gate.touch()

    def note():
        return run_json("jobs")["items"][0]["note"]

    assert "the disk that holds /mnt is too full" in wait_until(note, "a note")
    host.inside("/mnt/filler").unlink()
    result = printed_result(process)
    assert result["runs"]["failed"] == 0
    assert answer(result) == answer(calibrate(folder.path, cache=False))


def test_a_run_that_fills_the_disk_by_itself_fails(host, tmp_path):
    body = """
    while params["a"] > 2:
        with open("huge", "ab") as file: file.write(bytes(1_000_000))
    return {"t": [1, 2, 3], "y": [params["a"]] * 3}"""
    folder = JobFolder(tmp_path, body, method={"name": "sample", "points": 10})
    command = [*CALIBRANT, "run", folder.path, "--json", "--workers", 1]
    result = json.loads(host.run(*command, env=os.environ | {"TMPDIR": "/mnt"}).stdout)
    hogs = {line for line in folder.executed() if json.loads(line)[0]["a"] > 2}
    assert result["runs"]["failed"] == len(hogs) > 0
    assert "No space left" in str(result["warnings"])


@pytest.mark.parametrize("same_job", [False, True])
def test_two_commands_on_one_new_home_give_the_answers_of_one_alone(tmp_path, processes, same_job):
    first = JobFolder(tmp_path / "a", NOISY_LINE, method="ga", budget={"runs": 1500}, name="a")
    second = first if same_job else JobFolder(tmp_path / "b", method="ga", name="b")
    started = [processes.start("run", folder.path, "--json") for folder in (first, second)]
    results = list(map(printed_result, started))
    for folder, result in zip((first, second), results, strict=True):
        assert answer(result) == answer(calibrate(folder.path, cache=False))
        assert nearly_free(calibrate(folder.path))


def test_a_command_that_is_suspended_keeps_its_job(tmp_path, processes):
    folder = GatedJob(tmp_path, 3)
    process = processes.start("run", folder.path, "--json", lease_seconds=1)
    folder.wait_for_held(1)
    with frozen(process):
        time.sleep(1.5)
        assert run_json("jobs")["items"][0]["status"] == "running"
    folder.open()
    assert (
        printed_result(process)["runs"]["executed"] == len(folder.executed()) - CLOSING_CHECKS == 4
    )
