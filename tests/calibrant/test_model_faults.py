"""What `check`, a first job and `rerun` tell of a model's formats, parameters and seeds."""

import csv
import json
import math
import re
import sys
import textwrap

import pandas as pd
import polars as pl
import pytest

import calibrant
from tests.support.folders import NOISY_LINE, JobFolder
from tests.support.processes import TOKEN, run, run_json

FIXED_WIDTH = """
line = open("in.dat").read()
a, b = float(line[:10]), float(line[10:20])
print("t,y")
for t in (1, 2, 3):
    print(f"{t},{a + b * t!r}")
"""


def templated(tmp_path, template, script=FIXED_WIDTH):
    command = [sys.executable, "-S", "program.py"]
    folder = JobFolder(
        tmp_path, model={"command": command, "templates": "in.dat", "output": "stdout"}
    )
    folder.write("program.py", script)
    folder.write("in.dat", template)
    return folder


def test_formats_fill_a_file_of_fixed_width(tmp_path):
    result = calibrant.calibrate(templated(tmp_path, "{a:10.5f}{b:10.6f}").path)
    assert result.best.parameters == pytest.approx({"a": 7 / 6, "b": 2}, abs=1e-3)
    assert result.warnings == []


def test_every_kind_of_format_is_filled_and_other_code_is_not(tmp_path):
    seen = tmp_path / "seen"
    script = (
        f"open({str(seen)!r}, 'w').write(open('in.dat').read()); print('t,y\\n1,0\\n2,0\\n3,0')"
    )
    folder = templated(
        tmp_path, "{a:+.6E}|{n:03d}|{word:>4}|{n:6.1f}|{a: 1}|{a: f}|${a:.1f}", script
    )
    fixed = {"a": {"min": 0, "max": 1, "start": 0.25}, "n": {"value": 7}, "word": {"value": "hi"}}
    calibrant.calibrate(folder.path, parameters=fixed, budget={"runs": 1})
    assert seen.read_text() == "+2.500000E-01|007|  hi|   7.0|{a: 1}|{a: f}|${a:.1f}"


@pytest.mark.parametrize(
    ("template", "warning"),
    [
        ("{a:10.1f}{b:10.6f}", "{a:10.1f} in in.dat rounds a to steps of 0.1, which is too coarse"),
        ("{a:10.2g}{b:10.6f}", "rounds a to steps of 0.1"),
        ("{a:10.5f}{b:10.8f}", "wider than its field"),
        ("{a:10.5f}{b:10.6f} {b:F10.4}", "{b:F10.4} in in.dat would not be filled"),
        ("{a:10.5f}{b:10.6f} {bb:.4f}", "Did you mean `b`?"),
    ],
)
def test_a_format_that_could_mislead_is_refused_by_check_and_by_the_job(
    tmp_path, template, warning
):
    folder = templated(tmp_path, template)
    assert warning in run("check", folder.path, code=2).stderr
    with pytest.raises(calibrant.InputError, match=re.escape(warning)):
        calibrant.calibrate(folder.path)


def test_a_coarse_format_that_the_job_insists_on_gets_a_warning(tmp_path):
    folder = templated(tmp_path, "{a:10.1f}{b:10.6f}")
    folder.edit(model=folder.job["model"] | {"as_written": ["{a:10.1f}"]})
    assert "too coarse" in calibrant.calibrate(folder.path, budget={"runs": 2}).warnings[0]


def test_a_format_that_cannot_write_its_parameter_is_refused(tmp_path):
    with pytest.raises(calibrant.InputError, match=r"\{a:10d\} in in.dat cannot write"):
        calibrant.calibrate(templated(tmp_path, "{a:10d}{b:10.6f}").path)


def test_an_interval_finer_than_the_rounding_is_not_reliable(tmp_path):
    folder = templated(tmp_path, "{a:10.3f}{b:10.6f}")
    folder.write("observed.csv", "t,y\n1,3\n2,5.0003\n3,7\n")
    assert not calibrant.calibrate(folder.path).inference.reliable


def test_check_names_the_parameters_that_change_nothing(tmp_path):
    body = """
        a, b = params["a"], params["b"]  # a * b is 0 at the start, whichever of them moves
        return {"t": [1, 2, 3], "y": [a * b + (params["rule"] == "z")] * 3, "other": params["side"]}
    """
    folder = JobFolder(tmp_path, body)
    more = {name: {"min": 0, "max": 1} for name in ("idle", "side")}
    folder.edit(parameters=folder.job["parameters"] | more | {"rule": {"choices": list("wxyz")}})
    idle, side = run_json("check", folder.path)["warnings"]
    assert idle.startswith("Changing idle changes no output, at")
    assert side.startswith("Changing side changes no output that is compared with a target")


def test_check_and_the_report_show_how_the_rows_were_joined(tmp_path):
    body = 'return {"t": range(1, 15), "y": [params["a"] + params["b"] * t for t in range(1, 15)]}'
    period = {"aggregate": "sum", "period": {"days": 7, "dated": "end"}}
    target = {"values": {"t": [7, 14], "y": [30, 80]}, "index": "t"} | period
    folder = JobFolder(tmp_path, body, targets=[target])
    assert [row["model_rows"] for row in run_json("check", folder.path)["targets"]] == [7, 7]
    words = "by t, over each 7 days, dated by its end. Each value takes the sum of 7 rows"
    assert words in " ".join(run("check", folder.path).stdout.split())
    run("run", folder.path, "--out", tmp_path / "out")
    assert words in (tmp_path / "out/report.html").read_text()


UNSEEDED = {
    "its own generator": ("random.seed()" + NOISY_LINE.replace("\n    ", "\n"), ""),
    "only away from the start": (
        'return {"t": [1, 2, 3], "y": [params["a"] + params["b"] * (t + own.random() / 1e6) '
        "for t in (1, 2, 3)]}",
        "own = random.Random()",
    ),
}


@pytest.mark.parametrize("kind", UNSEEDED)
def test_a_model_that_ignores_its_seed_is_found_out_by_its_first_job(tmp_path, kind):
    folder = JobFolder(tmp_path, *UNSEEDED[kind], budget={"runs": 80})
    warnings = calibrant.calibrate(folder.path, workers=1).warnings
    assert sum("The same seed gave different outputs" in each for each in warnings) == 1


def test_a_model_that_is_declared_deterministic_is_not_taken_at_its_word(tmp_path):
    model = {"python": "model.py:simulate", "stochastic": False}
    body = "random.seed()\n" + textwrap.dedent(NOISY_LINE)
    folder = JobFolder(tmp_path, body, model=model, budget={"runs": 200})
    for document in (run_json("check", folder.path), calibrant.calibrate(folder.path)):
        assert "unseeded" in [each["code"] for each in document["diagnostics"]]


def test_the_advice_fits_the_library_and_a_seeded_model_gets_none(tmp_path):
    folder = JobFolder(tmp_path / "a", NOISY_LINE, budget={"runs": 40})
    assert not any("same seed" in each for each in calibrant.calibrate(folder.path).warnings)
    draw = "noise = pl.Series(range(10**4)).sample(3) / 10**4"
    body = f'{draw}\nreturn {{"t": [1, 2, 3], "y": noise + params["a"] + params["b"]}}'
    folder = JobFolder(
        tmp_path / "b", "pl.set_random_seed(time.time_ns() % 2**31)\n" + body, "import polars as pl"
    )
    assert "`pl.set_random_seed(seed)`" in run_json("check", folder.path)["warnings"][0]


RICH = """
    y = [params["a"] + params["b"] * t for t in (1, 2, 3)]
    grid = xr.DataArray([y, [0, 0, seed]], {"site": ["A", "B"], "when": [1, 2, 3]})
    return {"t": [1, 2, 3], "y": y, "unit": params["unit"], "grid": grid}
"""


def test_the_model_runs_at_the_answer_from_the_command_line_and_from_python(tmp_path):
    folder = JobFolder(tmp_path, RICH, "import xarray as xr")
    folder.edit(parameters=folder.job["parameters"] | {"unit": {"value": "kg"}})
    result = calibrant.calibrate(folder.path)
    found = calibrant.rerun(result, seed=5)
    line = [7 / 6 + 2 * t for t in (1, 2, 3)]
    assert (found.outputs["y"], found.outputs["unit"]) == (pytest.approx(line), ["kg"])
    assert (found.loss, found.shapes, found.folder) == (result.best.loss, {"grid": [2, 3]}, None)
    assert found.outputs["grid"][3:] == [0, 0, 5]
    assert found.outputs["grid.site"] == list("AAABBB")
    for arguments in (["--best"], []):
        assert run_json("rerun", result.id, *arguments, "--seed", 5)["outputs"] == found.outputs
    assert "all-outputs.csv" in run("rerun", result.id, "--into", tmp_path / "kept").stdout
    with (tmp_path / "kept/all-outputs.csv").open() as file:
        header, first, *_ = csv.reader(file)
    assert (header, first[:2]) == (["site", "when", "grid"], ["A", "1"])
    assert json.loads((tmp_path / "kept/params.json").read_text())["unit"] == "kg"


def test_a_servers_answer_comes_with_the_micro_data_behind_its_moments(tmp_path, processes):
    body = 'return {"x": [params["a"] + params["b"] * n for n in range(100)]}'
    target = {"values": {"x": [1, 2, 6]}, "moments": ["mean(x)", "sd(x)"]}
    with calibrant.Client(processes.serve().url, TOKEN) as client:
        result = client.wait(client.submit(JobFolder(tmp_path, body, targets=[target]).path))
        found = client.rerun(result)
    values = pd.Series(found.outputs["x"])
    assert (len(values), values.mean(), values.std()) == pytest.approx((100, 3, math.sqrt(7)))
    assert found.loss == result.best.loss


def growth(params, seed):
    return {"year": [2000, 2001, 2002], "n": [params["n"] * step for step in (1, 2, 3)]}


def test_the_labels_of_data_from_python_are_kept():
    def fit(values, **keys):
        job = {"model": growth, "parameters": {"n": {"min": 0, "max": 9}}}
        return calibrant.calibrate(**job, targets={"values": values, **keys}).best.parameters["n"]

    series = pd.Series([6, 4, 2], [2002, 2001, 2000], name="n")
    frame = series.rename_axis("year").to_frame()
    for values in ({"n": series}, frame):
        with pytest.raises(calibrant.InputError, match="paired by position"):
            fit(values)
    for values in (series, frame, pl.from_pandas(frame.reset_index())):
        assert fit(values, index="year") == pytest.approx(2)
    assert fit({"n": series[::-1]}) == pytest.approx(2)
