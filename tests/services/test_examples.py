"""The examples of the published procedures. Their full budgets are for the benchmarks."""

import subprocess
import sys

import pytest
from scipy import stats

from benchmarks.shipped import Example
from calibrant_services.examples import example_files
from calibrant_services.starting import start_folder

NAMES = ["economy", "region", "airline", "sectors"]


@pytest.mark.parametrize("name", NAMES)
def test_the_script_makes_the_targets_that_ship(name, tmp_path):
    start_folder(tmp_path, name)
    for path in tmp_path.glob("*.csv"):
        path.unlink()
    subprocess.run([sys.executable, "make_targets.py"], cwd=tmp_path, check=True)
    made = {path.name: path.read_bytes() for path in tmp_path.glob("synthetic_*.csv")}
    assert made == Example(name).files != {}
    assert set(Example(name).truth) == set(Example(name).problem.space.names)


def test_the_surveys_script_makes_its_files_and_the_totals_in_its_job_file(tmp_path):
    for name, data in example_files("survey").items():
        if not name.endswith(".csv"):
            (tmp_path / name).write_bytes(data)
    command = [sys.executable, "make_targets.py"]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    regions, sums = printed.stdout.replace("'", "").splitlines()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == example_files("survey")
    assert regions in (tmp_path / "job.yaml").read_text()
    assert "income: 639517890" in sums


def test_economy_fits_as_well_as_its_errors_allow():
    economy = Example("economy")
    result, _ = economy.solve(method=economy.job["method"] | {"points": 200}, budget={"runs": 3500})
    assert result["best"]["loss"] < 79  # the 95% point of χ² for its 60 values
    assert result["details"]["checks"]["long_run"]["stable"]


def test_sectors_gives_all_its_parameters_intervals_that_hold_the_truth():
    sectors = Example("sectors")
    found = sectors.solve()[0]["inference"]["parameters"]
    held = [
        found[name]["ci95"][0] <= v <= found[name]["ci95"][1] for name, v in sectors.truth.items()
    ]
    assert sum(held) >= stats.binom.ppf(0.001, len(found), 0.95)
    assert len(held) == len(found) == 62


def test_region_gives_its_targets_back_at_the_true_parameters_and_not_elsewhere():
    region = Example("region")
    assert region.loss(region.truth, [0]) < 0.01  # the percentages are rounded
    typical = region.loss(region.truth, range(1, 11))
    for change in ({"children": 6}, {"split_chance": 0.2}, {"job_growth": 0.03}):
        assert region.loss(region.truth | change, range(1, 11)) > 1.5 * typical


@pytest.mark.parametrize(("seen", "verdict"), [("all", "valid"), ("cheapest", "invalid_structure")])
def test_airline_tells_the_right_interaction_from_a_plausible_one(seen, verdict):
    airline = Example("airline")
    known = {name: {"value": value} for name, value in airline.truth.items() if name[-1] in "234"}
    parameters = airline.job["parameters"] | known | {"customers_see": {"value": seen}}
    method = {
        "name": "decomposed",
        "repetitions": 20,
        "climbs": 1,
        "patience": 1,
        "inner_runs": 200,
    }
    details = airline.solve(parameters=parameters, method=method)[0]["details"]
    assert details["verdict"] == verdict
    assert all(each["valid"] for each in [details["whole"], *details["components"].values()])
