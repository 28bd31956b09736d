import json
import random
import textwrap

import numpy as np
import pytest

from calibrant_core.formats.bundles import File, pack
from calibrant_core.formats.run_outputs import Outputs
from calibrant_workers.messages import Chunk, ChunkUpdate, ModelRef
from calibrant_workers.runner.slot import Slot
from tests.support.folders import JobFolder
from tests.support.waiting import is_gone, wait_until


@pytest.fixture
def execute():
    slots = []

    def run(body, xs=(0,), timeout=None, files=None, entry="model.py:simulate", cancelled=bool):
        body = textwrap.indent(textwrap.dedent(body), "    ")
        head = "import os, random, subprocess, sys, time\nimport numpy as np\n"
        texts = {"model.py": f"{head}def simulate(p, seed):\n{body}"} | (files or {})
        slots.append(Slot(lambda _: pack({n: File(t.encode()) for n, t in texts.items()})))
        runs = [(json.dumps({"x": x}), 7) for x in xs]
        chunk = Chunk("c", "default", ModelRef("b", entry, timeout, 10_000, "a"), runs)
        reports = []
        slots[-1].execute(Chunk.from_wire(chunk.to_wire()), reports.append, cancelled)
        assert [report.done for report in reports] == [False] * (len(reports) - 1) + [True]
        return [r for report in reports for r in ChunkUpdate.from_wire(report.to_wire()).results]

    yield run
    for slot in slots:
        slot.close_idle(0)


def columns(result):
    assert result.failure is None, result.failure
    outputs = Outputs(result.outputs)
    return {
        f"{table}.{name}".lstrip("."): list(outputs.values(column))
        for table, names in outputs.layout.items()
        for name, column in names.items()
    }


def test_global_generators_are_seeded_before_each_run(execute):
    results = execute('return {"a": random.random(), "b": np.random.rand()}', xs=(0, 1))
    expected = {"a": [random.Random(7).random()], "b": [np.random.RandomState(7).rand()]}
    assert [columns(result) for result in results] == [expected, expected]


def test_outputs_may_be_numbers_arrays_dates_frames_and_rows(execute):
    (result,) = execute("""
        import pandas as pd
        print("noise on standard output")
        days = pd.date_range("1978-01-22", periods=2, name="date")
        return {"n": np.int32(3), "r": range(2), "s": ["f", "m"], "rows": [{"k": 1}, {"k": 2}],
                "frame": pd.DataFrame({"v": [1.5, 2.5]}, index=days)}
    """)
    dates = ["1978-01-22", "1978-01-23"]
    plain = {"n": [3], "r": [0, 1], "s": ["f", "m"], "rows.k": [1, 2]}
    assert columns(result) == plain | {"frame.date": dates, "frame.v": [1.5, 2.5]}


@pytest.mark.parametrize(
    ("body", "kind", "message"),
    [
        ("return 3.5", "form", "a value of type float. Return a mapping"),
        ("pass", "form", "returned nothing"),
        ('return {"y": [[1], [2, 3]]}', "form", "holds lists of 1 to 2 values"),
        ('return {"y": [object()]}', "form", "holds a value of type object"),
        ('return {"y": np.ones(2000)}', "form", "CALIBRANT_MAX_OUTPUT_BYTES"),
        ("sys.exit(3)", "raised", "SystemExit: 3"),
        ("return input()", "raised", "EOFError"),
        ("return (", "load", "SyntaxError"),
    ],
)
def test_a_failure_says_what_the_model_did(execute, body, kind, message):
    (result,) = execute(body)
    assert result.failure.kind == kind
    assert message in result.failure.message


def test_a_traceback_shows_the_model_and_nothing_of_ours(execute):
    (result,) = execute("return 1 / 0")
    assert result.failure.detail.splitlines()[1] == '  File "model.py", line 4, in simulate'
    assert "calibrant" not in result.failure.detail


@pytest.mark.parametrize(
    ("death", "message"),
    [("os._exit(3)", "exited with code 3"), ("os.kill(os.getpid(), 9)", "SIGKILL")],
)
def test_a_run_that_kills_its_process_does_not_fail_its_neighbours(execute, death, message):
    body = f'print("at", p["x"])\nif p["x"] == 1: {death}\nreturn p'
    before, dead, after = execute(body, xs=(0, 1, 2))
    assert (columns(before), columns(after)) == ({"x": [0]}, {"x": [2]})
    assert message in dead.failure.message
    assert dead.failure.detail == "at 1"


HANG = """
    if p["x"] == 0:
        near = subprocess.Popen(["sleep", "600"])
        daemon = subprocess.Popen(["sh", "-c", "sleep 600 >/dev/null & echo $!"], stdout=-1,
                                  start_new_session=True).stdout.readline()
        open({path!r}, "w").write(f"{{os.getpid()}} {{near.pid}} {{int(daemon)}}")
        sum(range(10**15))  # holds the interpreter's lock
    return p
"""


def test_a_timeout_fails_the_run_and_leaves_no_descendant(execute, tmp_path):
    hung, after = execute(HANG.format(path=str(tmp_path / "pids")), xs=(0, 1), timeout=2)
    assert hung.failure.message == "The model was stopped at its timeout of 2 s."
    assert [is_gone(int(pid)) for pid in (tmp_path / "pids").read_text().split()] == [True] * 3
    assert columns(after) == {"x": [1]}


def test_cancelling_stops_the_run_and_reports_those_that_finished(execute, tmp_path):
    pids = tmp_path / "pids"
    results = execute(
        HANG.format(path=str(pids)), xs=(1, 0), cancelled=lambda: pids.exists() and pids.read_text()
    )
    assert [columns(result) for result in results] == [{"x": [1]}]
    assert all(is_gone(int(pid)) for pid in pids.read_text().split())


def test_a_runner_that_grows_is_replaced(execute):
    body = """
        globals().setdefault("leak", []).append(b"x" * 50_000_000)
        time.sleep(0.03)
        return {"kept": len(leak)}
    """
    assert max(columns(result)["kept"][0] for result in execute(body, xs=range(20))) <= 9


def test_a_model_may_import_siblings_use_processes_and_live_in_a_package(execute):
    files = {
        "sim/__init__.py": "",
        "sim/parts.py": "def square(x): return x * x",
        "sim/run.py": "from multiprocessing import Pool\nfrom .parts import square\n"
        "go = lambda p, seed: {'y': Pool(2).map(square, [p['x'], 4])}",
    }
    (result,) = execute("pass", xs=(3,), files=files, entry="sim/run.py:go")
    assert columns(result) == {"y": [9, 16]}


def test_a_model_sees_none_of_our_settings_and_one_thread(execute, monkeypatch):
    monkeypatch.setenv("CALIBRANT_TOKEN", "secret")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (result,) = execute("""
        ours = [name for name in os.environ if name.startswith("CALIBRANT")]
        return {"ours": len(ours), "threads": os.environ["OMP_NUM_THREADS"]}
    """)
    assert columns(result) == {"ours": [0], "threads": ["1"]}


def test_runners_die_with_a_parent_that_is_killed(processes, tmp_path):
    pids = tmp_path / "pids"
    body = "p = {'x': 0}\n" + textwrap.dedent(HANG.format(path=str(pids)))
    folder = JobFolder(tmp_path, body, "import subprocess")
    parent = processes.start("run", folder.path, "--workers", 1)
    started = wait_until(lambda: pids.exists() and pids.read_text().split(), "the model to start")
    processes.kill(parent)
    assert wait_until(lambda: all(is_gone(int(pid)) for pid in started), "the model to end")


@pytest.mark.parametrize("where", ["at the top", "in the run"])
def test_numpy_is_seeded_whenever_a_model_loads_it_and_not_loaded_otherwise(execute, where):
    model = f"""
import sys
loaded = "numpy" in sys.modules
{"import numpy.random" * (where == "at the top")}
def simulate(p, seed):
    import numpy as np
    return {{"y": [loaded, np.random.random()]}}
"""
    for result in execute("", xs=(0, 1), files={"model.py": model}):
        assert list(Outputs(result.outputs).numbers) == [0, np.random.RandomState(7).random()]


@pytest.mark.parametrize(("imported", "answers"), [("lost_library", False), ("math", True)])
def test_a_worker_without_the_models_library_does_not_say_that_it_changed(imported, answers):
    text = f"import {imported}\ndef simulate(p, seed): pass"
    slot, reports = Slot(lambda _: pack({"model.py": File(text.encode())})), []
    model, asked = ModelRef("b", "model.py:simulate", None, 10_000, "a"), "lib:lost_library.py"
    slot.execute(Chunk("c", "default", model, [], [asked], ["probe"]), reports.append, bool)
    slot.close_idle(0)
    (report,) = reports
    assert report.probed == ({asked: "absent"} if answers else None)
    assert [result.could_not_load for result in report.results] == [True] * (not answers)
