"""A requirements.txt gives a model its own environment. The wheels here need no network."""

from pathlib import Path

import numpy
import pytest

import calibrant
from tests.support.folders import JobFolder, nearly_free
from tests.support.processes import run, run_json
from tests.support.wheels import SCALED, write_wheel


@pytest.fixture
def folder(tmp_path):
    made = JobFolder(tmp_path, SCALED, "import scaler")
    write_wheel(made.path, 2)
    return made


def test_it_is_built_once_and_again_when_what_it_is_made_of_changes(folder, home):
    def built():
        return {path: path.stat().st_mtime_ns for path in home.glob("environments/*/pyvenv.cfg")}

    result = calibrant.calibrate(folder.path, workers=3)
    assert result.best.parameters["a"] == pytest.approx(7 / 12)
    assert result.provenance.model_libraries == {"scaler": "1.0"}
    first = built()
    assert nearly_free(calibrant.calibrate(folder.path))
    folder.write("other.py", "")
    calibrant.calibrate(folder.path)
    assert (built(), len(first)) == (first, 1)
    write_wheel(folder.path, 4)
    assert calibrant.calibrate(folder.path).best.parameters["a"] == pytest.approx(7 / 24)
    assert len(built()) == 2


def test_a_command_finds_that_python_first(folder):
    script = "import scaler; print('t,y', *(f'{t},{scaler.FACTOR}' for t in (1, 2, 3)), sep='\\n')"
    model = {"command": ["python", "-c", script], "output": "stdout"}
    model["as_written"] = ["{t}", "{scaler.FACTOR}"]
    result = calibrant.calibrate(folder.path, model=model, budget={"runs": 1})
    assert [row["simulated"] for row in result.fit] == [2, 2, 2]


def test_a_function_takes_the_environment_that_it_lists(folder):
    def model(params, seed):
        return {"t": [1, 2, 3], "y": [__import__("scaler").FACTOR] * 3}

    listed = {"python": model, "files": ["requirements.txt", "wheels"]}
    result = calibrant.calibrate(folder.path, model=listed, budget={"runs": 1})
    assert [row["simulated"] for row in result.fit] == [2, 2, 2]


def test_it_has_nothing_of_ours_unless_the_job_asks_for_that(folder):
    folder.model("return {'t': [1, 2, 3], 'y': numpy.ones(3)}", "import numpy")
    with pytest.raises(calibrant.InputError, match=r"numpy.*list what it imports in requirements"):
        calibrant.calibrate(folder.path)
    model = folder.job["model"] | {"requirements": False}
    assert calibrant.calibrate(folder.path, model=model, budget={"runs": 1}).status == "succeeded"


def test_it_can_import_align_with_only_numpy(folder):
    places = str(Path(numpy.__file__).parent.parent)  # borrowed, since the tests have no index
    head = f"""
        import importlib.machinery, importlib.util
        spec = importlib.machinery.PathFinder.find_spec("numpy", [{places!r}])
        sys.modules["numpy"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["numpy"])
        assert not importlib.util.find_spec("scipy")
        from calibrant import align
    """
    folder.model("return {'t': [1, 2, 3], 'y': align.proportional([1, 2, 3], 12)}", head)
    result = calibrant.calibrate(folder.path, budget={"runs": 1})
    assert [row["simulated"] for row in result.fit] == [2, 4, 6]


def test_a_failed_install_fails_the_job_with_the_installers_words(folder):
    folder.write("requirements.txt", "--no-index\nabsent-package==9\n")
    result = run_json("run", folder.path, code=1)
    assert result["status"] == "failed"
    assert "absent-package was not found" in " ".join(result["error"]["message"].split())
    assert "requirements.txt cannot be installed" in run("check", folder.path, code=1).stderr
