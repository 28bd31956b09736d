"""Each shipped example's next steps agree with the job that they start from."""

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


class Fitted:
    def __init__(self, name):
        self.files = {n: data for n, data in example_files(name).items() if n.endswith(".csv")}
        self.job = read_document(example_files(name)["job.yaml"], "job.yaml")
        self.job["model"] = {"python": "model.py:simulate"}
        self.model = fishery if name == "fishery" else Example(name).model
        self.result = direct.solve(self.model, self.job, self.files)[0]
        self.found = self.result["inference"]["parameters"]

    def then(self, method, model=None):
        return direct.solve(model or self.model, with_method(self.job, method), self.files)[0]

    def predicted(self, model=None, **options):
        parent = {key: each for key, each in self.result.items() if key != "artifacts"}
        return self.then({"name": "predict", "from": parent} | options, model)["details"]


@pytest.fixture(scope="module", params=["flu", "outbreak", "fishery", "earnings", "firms"])
def fitted(request):
    return Fitted(request.param)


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
    for name, each in fitted.found.items():
        (low, high), (other_low, other_high) = each["ci95"], inference["parameters"][name]["ci95"]
        assert max(low, other_low) < min(high, other_high), name
        assert other_high - other_low > (high - low) / 10, name
