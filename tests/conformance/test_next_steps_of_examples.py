"""Each shipped example's next steps agree with the job that they start from."""

import subprocess

import numpy as np
import pytest

from benchmarks import direct
from benchmarks.conformance.judging import MOST_DISAGREEMENT
from benchmarks.shipped import Example
from calibrant_core.formats.documents import read_document
from calibrant_services.examples import example_files
from calibrant_services.submission.next_steps import with_method

FLEET = np.loadtxt(example_files("fishery")["fleet.csv"].decode().splitlines()[1:], delimiter=",")


def fishery(p, seed):
    """As its model.R, which takes a thousand times as long to start."""
    rng, stock, catches = np.random.default_rng(seed), p["capacity"], []
    for boats in FLEET[:, 1]:
        catches.append(stock * (1 - np.exp(-p["catchability"] * boats)))
        recruits = p["growth"] * stock * (1 - stock / p["capacity"]) * rng.lognormal(0, 0.05)
        stock += recruits - catches[-1]
    return {"year": FLEET[:, 0], "catch": catches}


def clinic(folder):
    (folder / "clinic.c").write_bytes(example_files("clinic")["clinic.c"])
    subprocess.run(["cc", "-O2", "-o", "clinic", "clinic.c", "-lm"], cwd=folder, check=True)

    def simulate(p, seed):
        arguments = map(str, (p["rate"], p["minutes"], p["patience"], seed))
        head, *rows = subprocess.check_output([folder / "clinic", *arguments], text=True).split()
        return dict(zip(head.split(","), np.loadtxt(rows, delimiter=",").T, strict=True))

    return simulate


class Fitted:
    def __init__(self, name, model=None, **changes):
        self.name = name
        self.files = {n: data for n, data in example_files(name).items() if n.endswith(".csv")}
        self.job = read_document(example_files(name)["job.yaml"], "job.yaml") | changes
        self.job["model"] = {"python": "model.py:simulate"}
        self.model, agents = (model, {}) if model else (Example(name).model, Example(name).agents)
        self.result = direct.solve(self.model, self.job, self.files, agents)[0]
        self.found = (self.result["inference"] or {}).get("parameters")

    def then(self, method, model=None):
        return direct.solve(model or self.model, with_method(self.job, method), self.files)[0]

    def predicted(self, model=None, **options):
        parent = {key: each for key, each in self.result.items() if key != "artifacts"}
        return self.then({"name": "predict", "from": parent} | options, model)["details"]


@pytest.fixture(
    scope="module", params=["flu", "outbreak", "fishery", "clinic", "earnings", "firms", "airline"]
)
def fitted(request, tmp_path_factory):
    if request.param == "clinic":
        return Fitted("clinic", clinic(tmp_path_factory.mktemp("clinic")))
    return Fitted(request.param, fishery if request.param == "fishery" else None)


def disagreement(one, other):
    return np.abs(np.subtract(one, other)).sum() / 2 / np.ptp(other, axis=0).sum()


def test_its_parameters_are_predicted_with_their_own_intervals(fitted):
    def with_its_parameters(p, seed):
        return {f"the {name}": p[name] for name in fitted.found}

    outputs = [f"the {name}" for name in fitted.found]
    job = {
        key: each
        for key, each in fitted.job.items()
        if key in ("model", "parameters", "constraints")
    }
    parent = {key: fitted.result[key] for key in ("best", "inference")}
    method = {"name": "predict", "from": parent, "outputs": outputs, "draws": 2000}
    rows = direct.solve(with_its_parameters, job | {"method": method})[0]["details"]["predictions"]
    for row, each in zip(rows, fitted.found.values(), strict=True):
        # A 2.5% point of 1,000 draws errs by 2% of the interval's width.
        assert disagreement(row["ci95"], each["ci95"]) < 3 * 0.022, row["output"]


def test_its_baseline_has_its_own_band(fitted):
    if not (bands := fitted.result["inference"].get("bands")):
        assert fitted.result["inference"]["method"] == "msm"
        return
    places = {
        (row["output"], str(row["key"])): row["pi95"] for row in fitted.predicted()["predictions"]
    }
    baseline = np.transpose(
        [places[row["output"], str(row["key"])] for row in fitted.result["fit"]]
    )
    assert disagreement(baseline, bands["pi95"]) < MOST_DISAGREEMENT / 2
    assert disagreement(baseline[:, -1], np.array(bands["pi95"])[:, -1]) < MOST_DISAGREEMENT


def test_its_posterior_overlaps_it(fitted):
    inference = fitted.then("posterior")["inference"]
    if fitted.name == "airline":  # the bookings alone, without the agents' own data, say too little
        assert not inference["reliable"]
        return
    for name, each in fitted.found.items():
        (low, high), (other_low, other_high) = each["ci95"], inference["parameters"][name]["ci95"]
        assert max(low, other_low) < min(high, other_high), name
        assert other_high - other_low > (high - low) / 10, name


@pytest.mark.parametrize(("name", "runs"), [("economy", 3000), ("region", 1500)])
def test_a_fit_without_intervals_has_its_own_values_for_a_baseline_and_no_band(name, runs):
    fitted = Fitted(name, budget={"runs": runs})
    details = fitted.predicted()
    rows = {(row["output"], str(row["key"])): row for row in details["predictions"]}
    fits = [row for row in fitted.result["fit"] if row["run_sd"]]
    shared = [(row, rows[key]) for row in fits if (key := (row["output"], str(row["key"]))) in rows]
    misses = [(row["simulated"] - other["mean"]) / row["run_sd"] for row, other in shared]
    # Each is a mean of at least ten runs.
    assert len(misses) > 10
    assert np.sqrt(np.mean(np.square(misses))) < 2 * (2 / 10) ** 0.5
    assert not details["reliable"]
    assert {row["pi95"] for row in rows.values()} == {None}


@pytest.mark.parametrize("name", ["outbreak", "fishery"])
def test_a_parameter_that_the_fit_determines_matters_in_its_sensitivity(name):
    fitted = Fitted(name, fishery if name == "fishery" else None)
    rows = fitted.then("sensitivity")["details"]["sensitivity"]
    assert {row["parameter"] for row in rows if (row["total"] or 0) > 0.01} == set(fitted.found)
