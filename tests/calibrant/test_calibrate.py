import json
import subprocess
import sys
import threading

import numpy as np
import pytest

import calibrant
from tests.support.folders import JobFolder, answer, nearly_free

X = {"parameters": {"x": {"min": 0, "max": 4}}, "targets": [{"values": {"y": np.float64(6)}}]}


def test_takes_a_path_or_a_dict(tmp_path, monkeypatch):
    folder = JobFolder(tmp_path)
    result = calibrant.calibrate(str(folder.path / "job.yaml"))
    assert result.best.parameters == pytest.approx({"a": 7 / 6, "b": 2})
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    assert "Loss 0.16667" in str(result)
    monkeypatch.chdir(folder.path)
    assert answer(calibrant.calibrate(folder.job)) == answer(result)


def test_a_closure_is_a_model_and_what_it_holds_is_part_of_its_fingerprint():
    def scaled_by(factor):
        return lambda params, seed: {"y": factor * params["x"]}

    two, three, again = (calibrant.calibrate(model=scaled_by(k), **X) for k in (2, 3, 2))
    assert [r.best.parameters["x"] for r in (two, three, again)] == pytest.approx([3, 2, 3])
    assert (three.runs.cached, nearly_free(again)) == (0, True)


def test_a_script_needs_no_main_guard_and_may_use_its_own_modules(tmp_path):
    (tmp_path / "script.py").write_text(
        "import calibrant, helper\n"
        "def model(params, seed): return {'y': helper.scale(params['x'])}\n"
        "job = dict(parameters={'x': {'min': 0, 'max': 4}}, targets={'values': {'y': 6}})\n"
        "print(calibrant.calibrate(model=model, **job).best.parameters['x'])\n"
    )
    for factor in (2, 3.0):
        (tmp_path / "helper.py").write_text(f"def scale(x): return {factor} * x")
        printed = subprocess.check_output([sys.executable, tmp_path / "script.py"])
        assert float(printed) == pytest.approx(6 / factor)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": lambda p, seed, lock=threading.Lock(): p}, "cannot be sent"),  # noqa: B008
        ({"model": lambda p: p}, "two arguments"),
        ({"model": lambda p, seed: p, "budgets": 1}, "Did you mean `budget`"),
        ({"model": lambda p, seed: p, "workers": 0}, "workers: must be"),
    ],
)
def test_bad_input_raises_an_input_error(keys, message):
    with pytest.raises(calibrant.InputError, match=message):
        calibrant.calibrate(**X, **keys)
