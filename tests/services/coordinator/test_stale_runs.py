"""A change that no fingerprint shows, in a part of the model that the first run does not reach."""

import pyarrow
import pytest
from pyarrow import parquet

from calibrant import JobFailedError, calibrate
from tests.support.folders import JobFolder

POLICY = """
    share = 1 - params["policy"] * EFFECT
    return {"t": [1, 2, 3], "y": [(params["a"] + params["b"] * t) * share for t in (1, 2, 3)]}
"""
PARAMETERS = {"a": {"min": -99, "max": 99}, "b": {"min": -99, "max": 99}, "policy": {"value": 0}}
SCRIPT = """
    . {outside}
    awk -v a=$1 -v b=$2 -v p=$3 -v e=$EFFECT 'BEGIN {{
        print "t,y"; for (t = 1; t <= 3; t++) printf "%d,%.17g\\n", t, (a + b * t) * (1 - p * e) }}'
"""


def sourced_by_a_script(root):
    folder = JobFolder(root, name="line", parameters=PARAMETERS)
    folder.write("run.sh", SCRIPT.format(outside=root / "effect.sh"))
    folder.edit(model={"command": ["sh", "run.sh", "{a}", "{b}", "{policy}"], "output": "stdout"})
    return folder, lambda effect: (root / "effect.sh").write_text(f"EFFECT={effect}")


def read_by_a_native_library(root):
    file = str(root / "effect.parquet")
    head = f"from pyarrow import parquet\nEFFECT = parquet.read_table({file!r})[0][0].as_py()"
    folder = JobFolder(root, POLICY, head, name="line", parameters=PARAMETERS)
    return folder, lambda effect: parquet.write_table(pyarrow.table({"e": [effect]}), file)


def prediction():
    scenarios = {"policy": {"policy": 1}}
    return calibrate(
        method={"name": "predict", "from": "line", "scenarios": scenarios, "draws": 40}
    )


def share_left(result):
    last = {row["scenario"]: row["mean"] for row in result.details.predictions}
    return pytest.approx(last["policy"] / last["baseline"])


@pytest.mark.parametrize("arrange", [sourced_by_a_script, read_by_a_native_library])
def test_a_scenario_is_not_served_from_before_a_change(tmp_path, arrange):
    folder, set_effect = arrange(tmp_path)
    set_effect(0.1)
    calibrate(folder.path)
    assert share_left(prediction()) == 0.9
    unchanged = prediction()
    assert (share_left(unchanged), unchanged.warnings) == (0.9, [])
    assert unchanged.runs.cached > 0.9 * unchanged.runs.requested
    set_effect(0.5)
    assert share_left(prediction()) == 0.5


def test_a_prediction_inherits_that_its_fit_uses_no_cache(tmp_path):
    folder, set_effect = sourced_by_a_script(tmp_path)
    set_effect(0.1)
    calibrate(folder.path, cache=False)
    assert [prediction().runs.cached for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(
    ("parameter", "condition"),
    [
        ({"choices": list("pqrstuvw")}, "params['c'] == 'v'"),
        ({"min": 0, "max": 5, "type": "integer"}, "params['c'] == 4"),
        ({"min": 0, "max": 1}, "params['c'] > 0.6"),
    ],
    ids=["one choice", "one level", "a part of the box"],
)
def test_a_change_in_a_part_of_the_space_is_found(tmp_path, monkeypatch, parameter, condition):
    body = f"return {{'y': params['a'] + ({condition}) * int(os.environ['K'])}}"
    parameters = {"a": {"min": 0, "max": 1, "start": 0.5}, "c": parameter}
    folder = JobFolder(tmp_path, body, parameters=parameters, targets=[{"values": {"y": 0.5}}])
    folder.edit(method={"name": "sample", "points": 1000})
    monkeypatch.setenv("K", "1")
    calibrate(folder.path)
    folder.forget_executed()
    again = calibrate(folder.path)
    assert again.runs.requested >= 1000
    assert len(folder.executed()) <= 0.05 * again.runs.requested
    monkeypatch.setenv("K", "2")
    assert calibrate(folder.path).runs.cached == 0


@pytest.mark.parametrize("noise", [0, 0.1])
def test_estimates_are_not_carried_to_a_model_that_has_changed_since(tmp_path, monkeypatch, noise):
    body = POLICY.replace("* share", f"* share * float(os.environ['K']) + random.gauss(0, {noise})")
    folder = JobFolder(tmp_path, body, "EFFECT = 0.1", name="line", parameters=PARAMETERS)
    monkeypatch.setenv("K", "1")
    calibrate(folder.path, budget={"runs": 300})
    before = prediction().details.predictions[2]["mean"]
    monkeypatch.setenv("K", "0.5")
    with pytest.raises(
        JobFailedError, match=r"no longer the one that was fitted.*Run the fit again"
    ):
        prediction()
    calibrate(folder.path, budget={"runs": 300})
    assert prediction().details.predictions[2]["mean"] == pytest.approx(before, rel=0.05)
