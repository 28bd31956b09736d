"""`lag` and `diff` in moments, against pandas."""

import numpy as np
import pandas as pd
import pytest

from calibrant_core.errors import InputError
from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.targets.reduction import reduced
from calibrant_workers.child.models.encoding import encode
from tests.support.in_process import problem, solve

RNG = np.random.default_rng(3)
SERIES = pd.DataFrame({"year": np.arange(1980, 2020), "x": RNG.uniform(1, 2, 40).cumsum()})
PANEL = pd.DataFrame(
    {
        "year": np.repeat(np.arange(2000, 2005), 8),
        "id": np.tile(np.arange(8), 5),
        "x": RNG.random(40),
    }
)


def both_sides(frame, moments, **keys):
    """The moments of the table as data, after checking that it gives the same as a model's."""
    target = {"file": "d.csv", "moments": moments} | keys
    posed = problem({"d.csv": frame.to_csv(index=False)}, targets=[target])
    simulated = posed.objective.read(Outputs(reduced(encode(frame), posed.reduction)))
    assert simulated == pytest.approx(posed.objective.observed)
    return simulated.tolist(), posed.notes


@pytest.mark.parametrize(
    ("moment", "expected"),
    [
        ("mean(diff(x))", SERIES.x.diff().mean()),
        ("sd(diff(log(x), 4))", np.log(SERIES.x).diff(4).std()),
        ("corr(x, lag(x, 2))", SERIES.x.corr(SERIES.x.shift(2))),
        ("var(diff(diff(x)))", SERIES.x.diff().diff().var()),
        ("mean(diff(x) > 1.5)", (SERIES.x.diff().dropna() > 1.5).mean()),
        ("cov(diff(x), lag(diff(x)))", SERIES.x.diff().cov(SERIES.x.diff().shift())),
    ],
)
def test_a_series(moment, expected):
    assert both_sides(SERIES, [moment]) == (pytest.approx([expected]), [])


def test_a_missing_value_costs_the_differences_that_touch_it():
    gappy = SERIES.assign(x=SERIES.x.where(SERIES.year != 1990))
    assert both_sides(gappy, ["mean(diff(x))"])[0] == pytest.approx([gappy.x.diff().mean()])


def test_no_lag_crosses_from_one_unit_or_group_to_another():
    changes = PANEL.groupby("id").x.diff()
    assert both_sides(PANEL, ["sd(diff(x, 1, id))"])[0] == pytest.approx([changes.std()])
    by_unit = changes.groupby(PANEL.id).mean().tolist()
    assert both_sides(PANEL, ["mean(diff(x))"], by="id")[0] == pytest.approx(by_unit)
    with pytest.raises(InputError, match=r"go back in time.*diff\(x, 1, id\)"):
        both_sides(PANEL.sort_values(["id", "year"]), ["sd(diff(x))"])
    with pytest.raises(InputError, match="meet rows with the same year"):
        both_sides(PANEL, ["sd(diff(x))"])


def test_a_file_with_the_newest_first_is_refused_until_it_is_ordered():
    with pytest.raises(InputError, match=r"`order_by: \[year\]`"):
        both_sides(SERIES[::-1], ["mean(diff(x))"])
    found, _ = both_sides(SERIES[::-1], ["mean(diff(x))"], order_by="year")
    assert found == pytest.approx([SERIES.x.diff().mean()])


def test_a_lag_across_a_gap_is_refused_until_the_job_says_what_is_meant():
    with pytest.raises(InputError, match=r"year has gaps.*`uneven_lags: true`"):
        both_sides(gappy := SERIES.drop(7), ["mean(diff(x))"])
    found, _ = both_sides(gappy, ["mean(diff(x))"], uneven_lags=True)
    assert found == pytest.approx([gappy.x.diff().mean()])
    blank = SERIES.assign(x=SERIES.x.mask(SERIES.index == 7))
    assert both_sides(blank, ["mean(diff(x))"])[0] == pytest.approx([blank.x.diff().mean()])


@pytest.mark.parametrize("moment", ["mean(lag(x, 0))", "mean(diff(x, id))", "mean(lag(x, 1.5))"])
def test_a_lag_is_a_whole_number_of_rows(moment):
    with pytest.raises(InputError, match="a whole number of rows above 0"):
        both_sides(PANEL, [moment])


def test_a_random_walk_is_estimated_from_its_differences():
    def walk(params, seed):
        steps = np.random.default_rng(seed).normal(params["drift"], params["sd"], 400)
        return {"x": steps.cumsum()}

    data = pd.DataFrame(walk({"drift": 0.5, "sd": 2}, 1))
    result, _ = solve(
        walk,
        files={"d.csv": data.to_csv(index=False)},
        parameters={"drift": {"min": -2, "max": 2}, "sd": {"min": 0.1, "max": 5}},
        targets=[{"file": "d.csv", "moments": ["mean(diff(x))", "sd(diff(x))"]}],
        method={"name": "msm", "covariance": "model", "covariance_runs": 400},
    )
    drift, steps = result["inference"]["parameters"]["drift"], data.x.diff()
    assert drift["estimate"] == pytest.approx(steps.mean(), abs=0.02)
    assert drift["se"] == pytest.approx(steps.sem(), rel=0.15)
