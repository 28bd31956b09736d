"""In a real IPython kernel: a cell's function is a model, and its result is shown."""

import json
import subprocess
import sys

import pytest

import calibrant
from tests.support.folders import JobFolder

# The kernel speaks over Unix sockets in the test's own folder.
DRIVER = """
import json, sys
from jupyter_client import KernelManager
manager = KernelManager(transport="ipc", ip="kernel")
manager.start_kernel()
client = manager.client()
client.start_channels()
client.wait_for_ready(120)
shown = []
keep = lambda message: shown.append(message["content"].get("data"))
for cell in json.load(sys.stdin):
    reply = client.execute_interactive(cell, output_hook=keep)
    assert reply["content"]["status"] == "ok", reply["content"]
manager.shutdown_kernel(now=True)
print(json.dumps([each for each in shown if each]))
"""
DEFINES = """
import calibrant
class Scale:
    factor = FACTOR
def make(offset):
    return lambda params, seed: {"<b>y</b>": Scale.factor * params["x"] + offset}
"""
FITS = """
job = dict(parameters={"x": {"min": 0, "max": 4}}, targets={"values": {"<b>y</b>": 7}})
result = calibrant.calibrate(model=make(1), **job)
result
"""
SAYS = "[round(result.best.parameters['x'], 6), result.runs.executed]"


def in_a_kernel(folder, *cells):
    command = [sys.executable, "-c", DRIVER]
    return json.loads(
        subprocess.check_output(command, input=json.dumps(cells), text=True, cwd=folder)
    )


def test_a_cells_closure_keeps_its_runs_over_a_restart_and_loses_them_at_an_edit(
    tmp_path, monkeypatch
):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    two, three = (DEFINES.replace("FACTOR", factor) for factor in "23")
    shown, first = in_a_kernel(tmp_path, two, FITS, SAYS)
    assert "<th" in shown["text/html"]
    assert '<img alt="Chart: Model against data" src="data:image/png' in shown["text/html"]
    assert "&lt;b&gt;y&lt;/b&gt;" in shown["text/html"]
    assert "<b>" not in shown["text/html"]
    assert "Parameter" in shown["text/plain"]
    _, again, _, edited = in_a_kernel(tmp_path, "pass", two, FITS, SAYS, three, FITS, SAYS)
    first, again, edited = (json.loads(each["text/plain"]) for each in (first, again, edited))
    assert (first[0], again, edited[0]) == (3, [3, 3], 2)
    assert min(first[1], edited[1]) > again[1]


def test_a_result_converts_to_data_frames(tmp_path):
    result = calibrant.calibrate(JobFolder(tmp_path).path)
    assert result.to_frame().set_index("t")["observed"].to_dict() == {1: 3, 2: 5.5, 3: 7}
    estimates = result.to_frame("parameters").set_index("parameter")
    assert estimates.loc["b", ["estimate", "se"]].tolist() == pytest.approx([2, 12**-0.5])
    assert result.to_frame("history")["loss"].min() == result.best.loss
    with pytest.raises(calibrant.InputError, match="no table `front`"):
        result.to_frame("front")
