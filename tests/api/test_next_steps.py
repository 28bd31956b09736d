"""From a finished job to the next: by REST, from Python, and with `--method`."""

import pytest

from calibrant import CalibrantError, InputError
from tests.support.folders import JobFolder
from tests.support.processes import run_json


def test_the_next_job_has_the_same_model_and_its_runs(client, tmp_path):
    folder = JobFolder(tmp_path, method="least_squares", budget={"runs": 10}, name="line")
    folder.write("extra/notes.txt", "a file of the model's")
    first = client.wait(client.submit(folder.path))
    second = client.wait(client.next(first, "least_squares", budget={"runs": 99}))
    assert (second.name, second.stop_reason) == ("line: least_squares", "converged")
    assert second.provenance.fingerprint == first.provenance.fingerprint
    assert second.runs.cached
    assert second.best.parameters == pytest.approx({"a": 7 / 6, "b": 2})
    scenario = {"name": "predict", "scenarios": {"flat": {"b": 0}}, "draws": 40}
    third = client.wait(client.next(second, scenario))
    assert third.details["from"] == second.id
    assert len({row["mean"] for row in third.details.predictions if row["scenario"] == "flat"}) == 1
    with pytest.raises(CalibrantError, match="has no next step"):
        client.next(third, "posterior")
    with pytest.raises(InputError, match="needs at least"):
        client.next(first, "posterior", budget={"runs": 10})


def test_another_method_on_the_command_line_drops_the_budget_and_the_same_keeps_it(tmp_path):
    folder = JobFolder(tmp_path, method={"name": "sample", "design": "sobol"}, budget={"runs": 9})
    same = run_json("run", folder.path, "--method", "sample")
    assert (same["details"]["sample"]["design"], same["runs"]["requested"]) == ("sobol", 9)
    other = run_json("run", folder.path, "--method", "least_squares")
    assert (other["method"], other["stop_reason"]) == ("least_squares", "converged")
