"""Models that are programs of their own, and `calibrant rerun`."""

import json
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest

import calibrant
from calibrant import calibrate
from tests.support.folders import JobFolder, answer, nearly_free
from tests.support.processes import run, run_json
from tests.support.tools import require

HEAD = "import json, os, sys, time\np = json.load(open('params.json'))\n"
WRITES_THE_LINE = """
with open("output.csv", "w") as file:
    file.write("t,y\\n" + "".join(f"{t},{p['a'] + p['b'] * t!r}\\n" for t in (3, 1, 2)))
"""


def command_job(root, script=WRITES_THE_LINE, arguments=(), model=(), **job):
    command = [sys.executable, "-S", "program.py", *arguments]
    folder = JobFolder(root, model={"command": command} | dict(model), **job)
    (folder.path / "model.py").unlink()
    folder.write("program.py", HEAD + script)
    return folder


def first_fit(folder):
    result = calibrant.calibrate(folder.path, budget={"runs": 1})
    return [row["simulated"] for row in result.fit]


def test_a_command_gives_the_answer_of_the_same_function_on_any_number_of_workers(tmp_path):
    function = calibrant.calibrate(JobFolder(tmp_path / "function").path)
    folder = command_job(tmp_path / "command")
    folder.write("output.csv", "t,y\n1,0\n2,0\n3,0\n")  # left by a run by hand
    one = calibrant.calibrate(folder.path, workers=1)
    assert (one.best, one.history) == (function.best, function.history)
    folder.write("output.csv", "another run by hand")
    assert nearly_free(calibrant.calibrate(folder.path))
    assert answer(calibrant.calibrate(folder.path, workers=4, cache=False)) == answer(one)


def test_values_arrive_whole_and_exact_in_arguments_and_templates(tmp_path):
    word = "a b; $(touch x) 'q' {a} é"
    seen = f"open({str(tmp_path / 'seen')!r}, 'w')"
    script = f"json.dump([sys.argv[1:], open('in/model.cfg').read(), p], {seen})"
    folder = command_job(
        tmp_path,
        script + WRITES_THE_LINE,
        ["{a}", "--n={n}", "{word}", "{other}", "{seed}", 7, {"on": None}],
        {"templates": ["in/model.cfg"], "stochastic": False},
    )
    folder.write("in/model.cfg", 'f() { return {a} }; {"on": {on}} {list} ${a}')
    fixed = {"n": 3, "word": word, "on": True, "list": [1, 2.5]}
    parameters = folder.job["parameters"] | {name: {"value": v} for name, v in fixed.items()}
    folder.edit(parameters=parameters | {"a": {"min": 0, "max": 1, "start": 0.1 + 0.2}})
    first_fit(folder)
    arguments, template, written = json.loads((tmp_path / "seen").read_text())
    assert arguments.pop(4).isdigit()
    assert arguments == ["0.30000000000000004", "--n=3", word, "{other}", "7", "true"]
    assert template == 'f() { return 0.30000000000000004 }; {"on": true} [1, 2.5] ${a}'
    assert written == fixed | {"a": 0.1 + 0.2, "b": 0}


@pytest.mark.parametrize(
    ("output", "files"),
    [
        ("out/r.json", {"out/r.json": '{"t": [1, 2, 3], "y": [4, 5.125, 6], "z": NaN}'}),
        ("r.json", {"r.json": '[{"t": 1, "y": 4}, {"t": 2, "y": 5.125}, {"t": 3, "y": 6}]'}),
        ("r.csv", {"r.csv": '"";"t";"y"\n"1";1;4\n"2";2;5,125\n"3";3;6\n'}),
        ("r.tab", {"r.tab": "Time\ty\tk\n1\t4\tInf\n2\t5.125\t\n3\t6\t\n"}),
        ("r.dat", {"r.dat": " t y\n 1 0.4D+01\n 2 5.125\n 3 6.\n"}),
        ({"file": "r.txt", "names": ["t", "y"]}, {"r.txt": "1 4\n2 5.125\n3 6\n"}),
        ({"file": "r.tab", "across": "t"}, {"r.tab": "Time\t1\t2\t3\ny\t4\t5.125\t6\nk\t1\t\t\n"}),
        (["a.csv", "b.csv"], {"a.csv": "k,z\nx,1\n", "b.csv": "t,y\n1,4\n2,5.125\n3,6\n"}),
        ("stdout", {"": "Loading, please wait...\nt,y\n1,4\n2,5.125\n3,6\nDone in 3 s\n"}),
        ("stdout", {"": 't,y\n1,4\n2,5.125\n3,6\n{"done": true}\n'}),
        ("stdout", {"": 'step 1\n{"t": [1, 2, 3], "y": [4, 5.125, 6]}\nbye\n'}),
        ("stdout", {"": "Starting\nt = 1\ny = 4\nt = 2\ny = 5.125\nt: 3\ny: 6\n"}),
    ],
    ids=range(12),
)
def test_outputs_in_each_form(tmp_path, output, files):
    script = (
        f"for name, text in {files!r}.items(): print(text, file=name and open(name, 'w') or None)"
    )
    folder = command_job(tmp_path, script, model={"output": output})
    if output == "r.tab":
        folder.edit(targets=[{"file": "observed.csv", "index": {"t": "time"}}])
    assert first_fit(folder) == [4, 5.125, 6]


@pytest.mark.parametrize(
    ("printed", "name", "value"),
    [
        ('[1] "starting"\n[1] 0.25', "value", 0.25),
        ("seed: 3\n0.25\nDone", "value", 0.25),
        ("loss\n0.25", "loss", 0.25),
        ("2020-01-01 12:00 start\nloss = 1,23", "loss", 1.23),
    ],
)
def test_a_single_number_among_other_printing(tmp_path, printed, name, value):
    folder = command_job(tmp_path, f"print({printed!r})", model={"output": "stdout"})
    result = calibrant.calibrate(folder.path, targets=[], minimize=name, budget={"runs": 1})
    assert result.best.loss == value


def test_no_run_sees_what_another_did_and_a_large_file_is_not_copied(tmp_path):
    script = f"""
assert sorted(os.listdir()) == ["input.txt", "large.bin", "params.json", "program.py"]
assert open("input.txt").read() == "small" and open("large.bin", "rb").read(2) == b"00"
print(os.stat("large.bin").st_nlink, file=open({str(tmp_path / "links")!r}, "a"))
open("input.txt", "w").write(repr(p)), open("scratch.txt", "w")
if p["a"] > 2: open("large.bin", "r+b").write(b"11")
if p["a"] < -2: os.remove("large.bin")
time.sleep(0.01)
assert open("input.txt").read() == repr(p)
"""
    folder = command_job(
        tmp_path, script + WRITES_THE_LINE, method={"name": "sample", "points": 20}
    )
    folder.write("input.txt", "small")
    folder.write("large.bin", "0" * 2_000_000)
    result = calibrant.calibrate(folder.path, workers=2)
    assert (result.runs.failed, result.runs.executed > 20) == (0, True)
    assert set((tmp_path / "links").read_text().split()) == {"2"}
    assert (folder.path / "large.bin").read_text() == "0" * 2_000_000


def test_a_failed_run_keeps_its_exit_code_and_its_words_and_can_be_repeated(tmp_path):
    script = """
open("trace.txt", "w").write(str(p["a"]))
if p["a"] > 3: print("x" * 5000, "last words"); sys.exit(7)
"""
    folder = command_job(
        tmp_path, script + WRITES_THE_LINE, method={"name": "sample", "points": 20}
    )
    result = run_json("run", folder.path)
    assert f"calibrant rerun {result['id']}" in run("result", result["id"]).stdout
    folder.write("program.py", "edited since")

    again = run("rerun", result["id"], "--json", code=1)
    found = json.loads(again.stdout)
    before = found["before"]["error"]
    assert (before["exit_code"], found["error"]["exit_code"]) == (7, 7)
    assert before["detail"].endswith("last words")
    assert len(before["detail"]) <= 2000
    assert "last words" in again.stderr
    assert Path(found["folder"], "trace.txt").read_text() == str(found["parameters"]["a"])

    shown = run("rerun", f"{result['id']}-1", "--into", tmp_path / "kept").stdout
    assert "succeeded, with loss 88.25, as it did before" in " ".join(shown.split())
    assert (tmp_path / "kept/output.csv").exists()
    assert "not an empty folder" in run("rerun", result["id"], "--into", tmp_path, code=2).stderr
    assert "has no run 999" in run("rerun", f"{result['id']}-999", code=2).stderr


def test_a_python_run_can_be_repeated_too(tmp_path):
    folder = JobFolder(tmp_path, "print('hello'); return {'t': [1, 2, 3], 'y': [0, 0, math.nan]}")
    failed = run("run", folder.path, code=1).stderr
    again = run("rerun", failed.split()[-1], code=1)
    assert "hello" in again.stderr
    assert "The model returned nan for y at t 3" in again.stdout


def test_nothing_that_a_command_started_outlives_its_run(tmp_path):
    script = f"""
import subprocess
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
print(child.pid, file=open({str(tmp_path / "children")!r}, "a"), flush=True)
time.sleep(600 * (p["a"] > 3))
"""
    method = {"name": "sample", "design": "lhs", "points": 5}
    folder = command_job(tmp_path, script + WRITES_THE_LINE, model={"timeout": 3}, method=method)
    result = calibrant.calibrate(folder.path)
    assert "stopped at its timeout" in " ".join(result.warnings)
    assert not any(
        psutil.pid_exists(int(pid)) for pid in (tmp_path / "children").read_text().split()
    )


@pytest.mark.parametrize(
    ("model", "script", "message"),
    [
        ({"command": ["no-such-program"]}, "", "no program `no-such-program`"),
        ({"command": ["./program.py"]}, "", "name its interpreter first"),
        ({"command": "python program.py > output.csv"}, "", "no shell runs the command"),
        ({"templates": ["progrem.py"]}, "", "no file progrem.py.*program.py"),
        ({"output": "../out.csv"}, "", "not a file inside"),
        ({"python": "a.py:f"}, "", "either `python"),
        (
            {"build": [sys.executable, "-c", "exit('no luck')"]},
            "",
            "exited with code 1(.|\n)*no luck",
        ),
        ({}, "open('result.csv', 'w')", "wrote no output.csv. It wrote: result.csv"),
        ({}, "open('output.csv', 'w').write('t,y\\n1,2\\n3')", "output.csv: line 3 has 1 cells"),
        ({"output": "stdout"}, "", "stdout: there is nothing"),
        ({}, "open('observed.csv')", "observed.csv is a target file"),
    ],
    ids=range(11),
)
def test_a_command_that_cannot_work_says_why(tmp_path, model, script, message):
    with pytest.raises(calibrant.CalibrantError, match=message):
        calibrant.calibrate(command_job(tmp_path, script, model=model).path)


def test_check_shows_how_the_data_were_read(tmp_path):
    folder = command_job(tmp_path)
    folder.write("observed.csv", "Title\nt;y\n1;3\n2;5,5 p\n3;7\n")
    shown = " ".join(run("check", folder.path).stdout.split())
    assert "cells between semicolons; header on line 2; data on lines 3 to 5" in shown
    assert "decimal commas; y: dropped 1 flag" in shown


@pytest.mark.parametrize(
    ("example", "tool", "runs", "truth"),
    [
        ("clinic", "cc", 300, {"rate": 5, "minutes": 10, "patience": 45}),
        ("fishery", "Rscript", 120, {"growth": 0.5, "capacity": 10000, "catchability": 0.003}),
    ],
)
def test_the_examples_in_c_and_r_find_their_parameters(tmp_path, example, tool, runs, truth):
    require(tool)
    run("init", tmp_path / "job", "--example", example)
    result = calibrant.calibrate(tmp_path / "job", budget={"runs": runs})
    assert result.runs.failed == 0
    assert result.best.parameters == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize("file", ["out.parquet", "out.csv.gz"])
def test_a_command_may_write_a_binary_table(file, tmp_path):
    pd.DataFrame({"t": [1, 2, 3], "y": [1e-105, 5.5, 7]}).pipe(
        lambda frame: (frame.to_parquet if "parquet" in file else frame.to_csv)(tmp_path / file)
    )
    model = {"command": ["cp", str(tmp_path / file), "."], "output": file}
    result = calibrate(JobFolder(tmp_path, model=model, budget={"runs": 1}).path)
    assert [row["simulated"] for row in result.fit] == [1e-105, 5.5, 7]


@pytest.mark.parametrize("printed", ["total = {:,.0f}", "{:,.0f}", "t total\\n1 {:,.0f}"])
def test_a_printed_comma_that_could_group_thousands_is_refused_whenever_it_appears(
    tmp_path, printed
):
    name = "total" if "total" in printed else "value"
    job = {
        "parameters": {"a": {"min": 0, "max": 9000, "start": 500}},
        "targets": [{"values": {name: 2500}}],
        "method": {"name": "sample", "points": [{"a": 500}, {"a": 2500}, {"a": 900}]},
    }
    folder = command_job(tmp_path, f'print("{printed}".format(p["a"]))', (), {"output": "stdout"})
    with pytest.raises(calibrant.InputError, match=r'2,500 could have a decimal.*`decimal: "."`'):
        calibrate(folder.path, **job)
    model = folder.job["model"] | {"output": {"file": "stdout", "decimal": "."}}
    best = calibrate(folder.path, model=model, **job).best
    assert (best.parameters, best.loss) == ({"a": 2500}, 0)


@pytest.mark.parametrize("mark", [-999, "-999"])
@pytest.mark.parametrize(
    "printed", ["y\n1\n-999.00\n3", "y = 1\ny = -999\ny = 3", '{"y": [1, -999, 3]}']
)
def test_a_number_marks_a_missing_output_however_it_is_written(tmp_path, printed, mark):
    output = {"output": {"file": "stdout", "missing": [mark]}}
    folder = command_job(tmp_path, f"print({printed!r})", (), output)
    folder.edit(targets=[{"values": {"y": [1, None, 3]}}], budget={"runs": 1})
    outputs = calibrant.rerun(calibrate(folder.path)).outputs
    assert outputs["y"] == [1, None, 3]


@pytest.mark.parametrize("word", ["{bsae}", "{Base}", "{offset}", "{ base }", "{base[2]}"])
def test_a_placeholder_that_would_not_be_filled_is_refused_until_it_is_meant(tmp_path, word):
    script = f"import sys\nprint('y =', sys.argv[1], file=open({str(tmp_path / 'ran')!r}, 'w'))"
    folder = command_job(tmp_path, "", ["{a}", f"base={word}"], {"output": "stdout"})
    folder.write("program.py", script + "\nprint('y =', sys.argv[1])")
    parameters = {"a": {"min": 0, "max": 9}, "base": {"value": 100}}
    folder.edit(parameters=parameters, targets=[{"values": {"y": [3]}}])
    with pytest.raises(calibrant.InputError, match="would not be filled") as refusal:
        calibrate(folder.path)
    assert (f'`as_written: ["{word}"]`' in str(refusal.value), (tmp_path / "ran").exists()) == (
        True,
        False,
    )
    result = calibrate(folder.path, model=folder.job["model"] | {"as_written": [word]})
    assert result.best.parameters["a"] == pytest.approx(3)


def test_doubts_about_the_data_and_the_command_are_named_together(tmp_path):
    folder = command_job(tmp_path, arguments=["{sede}"])
    folder.write("observed.csv", "t,y\n1,3\n2,-999\n3,7\n")
    said = run("check", folder.path, code=2).stderr
    assert "`missing: [-999]`" in said
    assert "Did you mean `seed`?" in said


EMPTY_DETECTORS = """
import random
random.seed(os.environ["CALIBRANT_SEED"])
with open("output.csv", "w") as file:
    file.write("t,y\\n")
    for t in (1, 2, 3):
        y = p["a"] + p["b"] * t + random.gauss(0, 0.01)
        file.write(f"{t},{MARK if t == 3 and random.random() < 0.3 else y}\\n")
"""


@pytest.mark.parametrize("mark", [-1, "NA"])
def test_a_listed_mark_is_averaged_over_the_runs_that_have_the_value(tmp_path, mark):
    output = {"output": {"file": "output.csv", "missing": [mark]}}
    script = f"MARK = {mark!r}" + EMPTY_DETECTORS
    result = calibrate(command_job(tmp_path, script, model=output).path, budget={"runs": 200})
    assert result["best"]["parameters"] == pytest.approx({"a": 7 / 6, "b": 2}, abs=0.05)
    assert result["runs"]["failed"] == 0
    assert [bool(row.get("undefined")) for row in result.fit] == [False, False, True]
