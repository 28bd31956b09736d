import csv
import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.support.folders import LINE, JobFolder
from tests.support.processes import CALIBRANT, run, run_json
from tests.support.servers import free_port
from tests.support.waiting import wait_until


@pytest.fixture
def flu(tmp_path):
    run("init", tmp_path / "flu", "--example", "flu")
    return tmp_path / "flu"


def test_flu_gives_the_known_fit_and_its_own_outputs_do_not_spoil_the_cache(flu):
    with (flu / "saved.json").open("w") as saved:
        command = [*CALIBRANT, "run", "--json", "--out", "out"]
        subprocess.run(command, cwd=flu, stdout=saved, check=True)
    result = json.loads((flu / "saved.json").read_text())
    expected = {"beta": 1.669226, "gamma": 0.443450}
    assert result["best"]["parameters"] == pytest.approx(expected, abs=2e-6)
    assert result["best"]["loss"] == pytest.approx(4121.9415, abs=1e-3)
    assert result["warnings"] == []
    assert json.loads((flu / "out/result.json").read_text()) == result
    runs, fit = (
        list(csv.DictReader((flu / "out" / name).read_text().splitlines()))
        for name in ("runs.csv", "fit.csv")
    )
    assert min(float(row["loss"]) for row in runs) == result["best"]["loss"]
    assert (len(fit), fit[5]["day"], fit[5]["observed"]) == (14, "6", "298.0")
    shown = run("run", flu).stdout
    assert re.search(r"beta +1\.6692.*\ngamma +0\.4435", shown)
    assert "Loss 4121.9" in shown
    assert "(3 executed" in shown


@pytest.mark.parametrize("method", ["ga", "hill_climb"])
def test_the_other_methods_come_within_two_percent_on_flu(flu, method):
    with (flu / "job.yaml").open("a") as job:
        job.write(f"method: {method}\nbudget: {{runs: 1500}}\n")
    best = run_json("run", flu)["best"]
    assert best["loss"] == pytest.approx(4121.94, rel=0.02)
    assert best["parameters"] == pytest.approx({"beta": 1.6692, "gamma": 0.4435}, rel=0.02)


def test_check_shows_the_targets_as_read_and_stores_nothing(flu, home):
    check = run_json("check", flu)
    first = {key: check["targets"][0][key] for key in ("output", "key", "value")}
    assert first == {"output": "in_bed", "key": {"day": 1}, "value": 3}
    assert (len(check["targets"]), check["trial"]["stochastic"]) == (14, False)
    assert "flu is ready to run" in run("check", flu).stdout
    assert not home.exists()


def test_check_notices_randomness_that_does_not_come_from_the_seed(tmp_path):
    folder = JobFolder(tmp_path, "    params['a'] += random.SystemRandom().random()" + LINE)
    assert "same seed gave different outputs" in run_json("check", folder.path)["warnings"][0]


def test_init_overwrites_nothing(flu):
    (flu / "model.py").write_text("mine")
    assert "its own model.py" in run("init", flu, code=2).stderr
    assert (flu / "model.py").read_text() == "mine"
    assert "Did you mean `flu`" in run("init", "--example", "flue", code=2).stderr


def test_the_local_store_answers_for_jobs_status_and_result(tmp_path):
    result = run_json("run", JobFolder(tmp_path, name="[red]x").path, "--seed", 4)
    assert result["provenance"]["seed"] == 4
    assert re.search(
        rf"{result['id']} +\[red\]x +succeeded +auto +read the warn", run("jobs").stdout
    )
    assert "Loss 0.16667" in run("status", result["id"]).stdout
    assert run_json("result", result["id"]) == run_json("watch", result["id"]) == result
    assert "already succeeded" in run("cancel", result["id"], code=2).stderr
    assert "There is no job" in run("status", "nonsense", code=2).stderr


def test_cancel_from_another_terminal_ends_a_local_run(tmp_path, processes):
    folder = JobFolder(tmp_path, "time.sleep(600)")
    process = processes.start("run", folder.path)
    wait_until(folder.executed, "the model to start")
    assert run_json("cancel", run_json("jobs")["items"][0]["id"])["status"] == "cancelled"
    assert process.wait() == 1


@pytest.mark.parametrize(
    ("body", "code", "message"),
    [
        (
            "return {'t': [1, 2], 'y': [1, 2]}",
            2,
            "observed.csv has t 3, but the model's output ends",
        ),
        ("return [", 2, "The model cannot be loaded: SyntaxError"),
        ("raise ValueError('no licence')", 1, "ValueError: no licence"),
    ],
)
def test_exit_codes_tell_bad_input_from_a_failed_job(tmp_path, body, code, message):
    done = run("run", JobFolder(tmp_path, body).path, "--json", code=code)
    assert message in done.stderr
    assert json.loads(done.stdout)["status"] == "failed"


def test_bad_input_is_refused_before_any_run(tmp_path):
    folder = JobFolder(tmp_path)
    (tmp_path / "file").touch()
    assert "--out" in run("run", folder.path, "--out", tmp_path / "file/out", code=2).stderr
    folder.edit(parameters={"a": {"min": 0, "max": 1, "scale": "log"}})
    assert run("run", folder.path, code=2).stderr == (
        "Error: job.yaml, parameters.a: a log scale needs min above 0, and min is 0. "
        "Try min: 0.001.\n"
    )
    assert "no job file" in run("run", tmp_path / "nowhere", code=2).stderr
    assert folder.executed() == []


def test_a_server_that_is_missing_or_refuses_is_explained(tmp_path, processes, monkeypatch):
    folder = JobFolder(tmp_path)
    assert "CALIBRANT_URL" in run("submit", folder.path, code=2).stderr
    assert "CALIBRANT_BROKER_URL" in run("worker", code=2).stderr
    monkeypatch.setenv("CALIBRANT_URL", f"http://127.0.0.1:{free_port()}")
    assert "cannot be reached" in run("jobs", code=1).stderr
    server = processes.serve(token="")
    assert "Cannot listen" in run("serve", "--port", server.port, code=2).stderr
    monkeypatch.setenv("CALIBRANT_URL", server.url)
    assert "No token was given" in run("submit", folder.path, code=1).stderr
    monkeypatch.setenv("CALIBRANT_TOKEN", re.search(r"TOKEN=(\w+)", server.log.read_text())[1])
    job_id = run("submit", folder.path).stdout.strip()
    assert run_json("watch", job_id)["status"] == "succeeded"
    folder.edit(loss="relative", targets={"values": {"y": 0}})
    assert "divides by it" in run("submit", folder.path, code=2).stderr


def test_a_terminal_shows_a_bar_with_the_best_loss(tmp_path):
    folder = JobFolder(tmp_path, "    time.sleep(0.05)" + LINE, budget={"runs": 60}, method="ga")
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    command = [*CALIBRANT, "run", folder.path, "--json", "--workers", "1"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=environment
    ) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError), open(ours, "rb", 0) as terminal:
            while piece := terminal.read(4096):
                screen += piece
        assert json.load(process.stdout)["status"] == "succeeded"
    assert re.search(r"━.*\d+ runs .*best loss \d", screen.decode())


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], "numpy scipy pydantic sqlalchemy fastapi celery httpx rich"),
        (["run"], "celery redis fastapi"),
    ],
)
def test_a_command_imports_only_what_it_needs(flu, arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "calibrant", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=flu, check=True)
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "click" in imported
    assert not imported & set(unwanted.split())


def test_a_labels_escape_codes_are_shown_and_not_obeyed(tmp_path):
    folder = JobFolder(
        tmp_path, 'return {"t": ["\\x1b[31mred", "b"], "y": [params["a"], params["b"]]}'
    )
    folder.write("observed.csv", "t,y\n\x1b[31mred,1\nb,2\n")
    printed = [run("check", folder.path).stdout]
    folder.write("observed.csv", "t,y\n\x1b[2Jgone,1\nb,2\n")
    printed.append(run("run", folder.path, code=None).stderr)
    assert [("\\x1b[" in text, "\x1b" in text) for text in printed] == [(True, False)] * 2
