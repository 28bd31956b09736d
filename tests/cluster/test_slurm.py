"""`--slurm`, under a real Slurm."""

import json
import re
import shlex
import signal
import stat
from contextlib import closing, suppress

import psutil
import pytest

from calibrant import calibrate
from tests.support.folders import LINE, JobFolder, answer, most_checks
from tests.support.gates import GatedJob
from tests.support.processes import CALIBRANT, TOKEN, run, run_json
from tests.support.slurm import Slurm
from tests.support.waiting import wait_until
from tests.support.wheels import SCALED, write_wheel


@pytest.fixture
def slurm(tmp_path):
    with closing(Slurm(tmp_path / "slurm")) as started:
        yield started


def result_of(process):
    assert process.wait() == 0, process.log.read_text()
    return json.loads(re.search(r"(?ms)^\{$.*", process.log.read_text())[0])


def note_with(words):
    def found():
        notes = [job["note"] for job in run_json("jobs")["items"] if job["note"]]
        return next((note for note in notes if words in note), None)

    return wait_until(found, f"a note with {words!r}", pause=1)


def undisturbed(folder, monkeypatch, tmp_path):
    monkeypatch.setenv("CALIBRANT_HOME", str(tmp_path / "other home"))
    return answer(calibrate(folder.path))


def test_one_command_runs_a_job_keeps_its_secret_and_replaces_lost_workers(
    slurm, tmp_path, home, monkeypatch
):
    folder = GatedJob(tmp_path, 6)
    command = slurm.calibrant(
        "run", folder.path, "--slurm", "--workers", 2, "--json", CALIBRANT_RUN_TRIES="1"
    )
    model = psutil.Process(folder.wait_for_held(2)[0])
    assert "SLURM_JOB_ID" in model.environ()
    url = next(filter(None, (p.environ().get("CALIBRANT_BROKER_URL") for p in model.parents())))
    password, port = re.search(r":(\w{32,})@.*:(\d+)/", url).groups()
    assert "NOAUTH" in slurm.run(
        "bash", "-c", f"exec 3<>/dev/tcp/127.0.0.1/{port}; echo PING >&3; head -1 <&3"
    )
    shown = [slurm.run("scontrol", "show", "job"), command.log.read_text(), str(model.environ())]
    for process in slurm.processes():
        with suppress(psutil.Error):
            shown.append(" ".join(process.cmdline()))
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        if file.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
            shown.append(file.read_bytes().decode(errors="replace"))
    assert [text for text in shown if password in text] == []
    first = slurm.jobs()
    slurm.run("scancel", *first)  # with the signals of a pre-emption, or of a time limit
    folder.wait_for_held(4)
    assert len(slurm.jobs("running")) == 2
    folder.open()
    result = result_of(command)
    wait_until(lambda: not slurm.jobs(), "the jobs to be cancelled")
    assert list((home / "slurm").iterdir()) == []
    assert answer(result) == undisturbed(folder, monkeypatch, tmp_path)


def test_a_worker_near_its_time_limit_finishes_its_run_and_is_replaced(slurm, tmp_path):
    stop = tmp_path / "stop"
    paced = f"\n    time.sleep(2 * (not os.path.exists({str(stop)!r})))" + LINE
    folder = JobFolder(tmp_path, paced, method={"name": "sample", "points": 200})
    flags = ("--slurm", "--workers", 1, "--sbatch", "--time=1", "--json")
    command = slurm.calibrant("run", folder.path, *flags)
    (first,) = wait_until(slurm.jobs, "a job", pause=0.5)
    wait_until(lambda: set(slurm.jobs()) - {first}, "another", pause=1)
    assert "JobState=COMPLETED" in slurm.run("scontrol", "show", "job", first)
    stop.touch()
    executed = result_of(command)["runs"]["executed"]
    assert executed == len(set(folder.executed()))
    assert len(folder.executed()) <= executed + most_checks(executed)


def test_killed_its_workers_end_by_themselves_and_the_same_command_goes_on(slurm, tmp_path):
    folder = GatedJob(tmp_path, 4)
    arguments = ("run", folder.path, "--slurm", "--workers", 2, "--json")
    command = slurm.calibrant(*arguments)
    folder.wait_for_held(2)
    command.kill()
    wait_until(lambda: not slurm.jobs(), "the workers to end", pause=1)
    assert not any("redis" in process.name() for process in slurm.processes())
    folder.open()
    assert result_of(again := slurm.calibrant(*arguments))["status"] == "succeeded"
    assert "Going on with job" in again.log.read_text()


def test_it_says_that_it_is_queued_and_leaves_no_job_behind(slurm, tmp_path):
    arguments = ("run", JobFolder(tmp_path).path, "--slurm", "--workers", 4)
    killed = slurm.calibrant(*arguments, "--sbatch", "-p closed -c 3")
    assert "2 jobs of workers: pending" in note_with("PartitionDown")
    assert sorted(slurm.run("squeue", "--noheader", "--format=%C").split()) == ["1", "3"]
    killed.kill()
    killed.wait()
    left, interrupted = set(slurm.jobs()), slurm.calibrant(*arguments, "--sbatch", "-p closed")
    wait_until(lambda: len(now := slurm.jobs()) == 4 and not left & set(now), "new jobs", pause=0.5)
    interrupted.send_signal(signal.SIGINT)
    assert interrupted.wait() == 130
    assert slurm.jobs() == []


def test_a_refusal_is_given_in_slurms_words(slurm, tmp_path):
    arguments = ("run", JobFolder(tmp_path).path, "--slurm", "--workers", 1, "--sbatch")
    said = slurm.run(*CALIBRANT, *arguments, "--partition=nowhere", code=2)
    assert "invalid partition specified: nowhere" in said
    assert "leave out --array" in slurm.run(*CALIBRANT, *arguments, "-a 1-4", code=2)
    assert run_json("jobs")["items"] == []
    slurm.run("scontrol", "update", "PartitionName=main", "State=DRAIN")
    command = slurm.calibrant(*arguments, "", "--json")
    note_with("Required partition not available")
    slurm.run("scontrol", "update", "PartitionName=main", "State=UP")
    assert result_of(command)["status"] == "succeeded"


def test_nodes_that_cannot_reach_it_are_named_and_the_way_out_works(slurm, tmp_path):
    folder = JobFolder(tmp_path)
    arguments = ["run", str(folder.path), "--slurm", "--workers", "3", "--json"]
    command = slurm.calibrant(*arguments, CALIBRANT_SLURM_ADDRESS="127.0.0.1")
    assert re.search(r"on node1.*inside an allocation", note_with("cannot reach this machine"))
    command.send_signal(signal.SIGINT)
    command.wait()
    wait_until(lambda: not slurm.jobs(), "the jobs to be cancelled")
    for cpus, jobs in ((3, 1), (1, 4)):  # it uses its allocation, unless that is for itself alone
        out, name = tmp_path / f"{cpus}.json", ["--seed", str(cpus), "--batch", "slots"]
        before = len(slurm.run("squeue", "--noheader", "--states=all").splitlines())
        line = shlex.join([*CALIBRANT, *arguments, *name])
        slurm.run("sbatch", "--wait", f"-c{cpus}", f"-o{out}", "-e/dev/null", f"--wrap={line}")
        result = json.loads(out.read_text())
        assert result["best"]["loss"] == pytest.approx(1 / 6)
        assert result["details"]["batch"] == 3
        assert len(slurm.run("squeue", "--noheader", "--states=all").splitlines()) == before + jobs


def test_a_server_holds_workers_only_while_there_is_work_and_installs_for_them(slurm, tmp_path):
    folder = JobFolder(tmp_path, SCALED, "import scaler", pool="big-memory")
    write_wheel(folder.path, 2)
    (index := tmp_path / "index").mkdir()  # which only the login node can see
    (folder.path / "wheels").rename(index / "wheels")
    (folder.path / "requirements.txt").write_text(f"--no-index\n-f {index}/wheels\nscaler\n")
    slurm.node.new_disk(index)
    server = slurm.calibrant("serve", "--slurm", "--workers", 2, CALIBRANT_TOKEN=TOKEN)
    wait_until(lambda: "2 slots on Slurm" in server.log.read_text(), "the server")
    assert slurm.jobs() == []
    login = {"CALIBRANT_URL": "http://127.0.0.1:8000", "CALIBRANT_TOKEN": TOKEN}
    result = result_of(slurm.calibrant("submit", folder.path, "--wait", "--json", **login))
    assert result["best"]["parameters"]["a"] == pytest.approx(7 / 12)
    assert slurm.jobs()
    wait_until(lambda: not slurm.jobs(), "the workers to be given back", pause=1)
    assert result_of(slurm.calibrant("resume", result["id"], "--wait", "--json", **login))["best"]
    server.terminate()
    server.wait()
    wait_until(lambda: not slurm.jobs(), "the workers to be given back", seconds=15)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--slurm"], "needs --workers N"),
        (["--sbatch=-p x"], "Add --slurm"),
        (["--slurm", "--workers=2"], "no `sbatch` on the PATH"),
    ],
)
def test_without_what_it_needs_it_says_so(flags, said, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert said in run("run", JobFolder(tmp_path).path, *flags, code=2).stderr
