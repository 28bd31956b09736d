"""Each observation meets the right rows of the model, or the job is refused with advice."""

import datetime as dt
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

from calibrant_core.errors import InputError
from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.runs import UnusableOutputError
from calibrant_workers.child.models.encoding import encode
from tests.support.in_process import problem, solve


def joined(returned, data, cautions=0, **keys):
    """What each row of `data`, which holds all but the column y, is compared with."""
    rows = len(next(iter(data.values())))
    keys = {"index": list(data)} | keys
    objective = problem(targets=[{"values": data | {"y": [1] * rows}} | keys]).objective
    values = objective.read(Outputs(encode(returned))).tolist()
    assert len(objective.targets.join_cautions()) == cautions, objective.targets.join_cautions()
    return values


def refused(words):
    return pytest.raises((UnusableOutputError, InputError), match=words)


def daily(count, first="2023-01-01", freq="D", **options):
    """Row n, from 1, has the value n."""
    dates = pd.date_range(first, periods=count, freq=freq, **options)
    return {"date": dates, "y": np.arange(1.0, count + 1)}


def total(first, last):
    return sum(range(first, last + 1))


SATURDAYS = {"date": ["2023-01-07", "2023-01-14"]}
MONTHS = [total(1, 31), total(32, 59)]


@pytest.mark.parametrize(
    ("dates", "period", "expected"),
    [
        (SATURDAYS["date"], {"days": 7, "dated": "end"}, [total(1, 7), total(8, 14)]),
        (SATURDAYS["date"], {"week": None, "dated": "start"}, [total(7, 13), total(14, 20)]),
        (["2023-01-07", "2023-01-08"], {"weeks": 1, "dated": "end"}, [28, 35]),
        (["2023-W01", "2023-W02"], None, [total(2, 8), total(9, 15)]),
        (["2023-01", "Feb 2023"], None, MONTHS),
        (["2023-01-01", "2023-02-01"], "month", MONTHS),
        (["2023-01-15", "2023-02-15"], "month", MONTHS),
        (["31/01/2023", "28/02/2023"], {"length": "month", "dated": "end"}, MONTHS),
        (["2023-01-06"], {"months": 1, "dated": "start"}, [total(6, 36)]),
        (["2023-03"], {"months": 3, "dated": "end"}, [total(1, 90)]),
        (["2023-01-01"], "quarter", [total(1, 90)]),
        (["2023Q1"], None, [total(1, 90)]),
        ([20230107], {"days": 7, "dated": "end"}, [28]),
        (SATURDAYS["date"], {"days": 1}, [7, 14]),
    ],
)
def test_a_row_takes_every_day_of_its_period(dates, period, expected):
    assert joined(daily(90), {"date": dates}, aggregate="sum", period=period) == expected


def test_a_mean_a_column_that_says_how_it_is_dated_and_dated_beside_the_period():
    week_ending = {"week_ending": SATURDAYS["date"]}
    keys = {"index": {"week_ending": "date"}, "aggregate": "mean", "period": "week"}
    assert joined(daily(20), week_ending, **keys) == [4, 11]
    assert joined(daily(20), week_ending, **keys, dated="start") == [10, 17]


@pytest.mark.parametrize(
    ("name", "keys", "period", "expected"),
    [
        ("day", [7, 14], {"days": 7, "dated": "end"}, [28, 77]),
        ("day", [7, 14], {"weeks": 1, "dated": "end"}, [28, 77]),
        ("age", [5, 10], {"length": 5, "dated": "start"}, [35, 60]),
        ("month", [12], {"years": 1, "dated": "end"}, [78]),
    ],
)
def test_plain_numbers_have_periods_too(name, keys, period, expected):
    steps = np.arange(1, 21)
    assert (
        joined({name: steps, "y": steps}, {name: keys}, aggregate="sum", period=period) == expected
    )


@pytest.mark.parametrize("aggregate", ["sum", "mean"])
@pytest.mark.parametrize(
    ("returned", "data"),
    [
        (daily(90), SATURDAYS),
        (daily(90), {"date": ["2023-01-07"]}),
        (daily(90), {"date": ["2023-01-01", "2023-02-01", "2023-03-01"]}),
        (daily(12, freq="MS"), {"date": ["2023-01-01", "2023-04-01"]}),
        (
            {"date": ["2023-01", "2023-02", "2023-03"], "y": [1, 2, 3]},
            {"date": ["2023-01-01", "2023-03-01"]},
        ),
        (daily(400, freq="h"), SATURDAYS),
        ({k: np.tile(v, 2) for k, v in daily(90).items()}, SATURDAYS),
        ({"day": range(20), "y": range(20)}, {"day": [7, 14]}),
        ({"year": 2000 + np.arange(12) / 4, "y": range(12)}, {"year": [2000, 2001]}),
    ],
)
def test_a_period_that_is_not_stated_is_not_guessed(returned, data, aggregate):
    with refused("does not say what stretch each stands for.*`period"):
        joined(returned, data, aggregate=aggregate)


def test_towns_are_still_summed_at_census_years_and_at_single_steps():
    years = {"year": np.repeat(np.arange(2000, 2011), 2), "y": [1, 2] * 11}
    assert joined(years, {"year": [2000, 2005, 2010]}, aggregate="sum") == [3, 3, 3]
    steps, data = {"t": years["year"] - 2000, "y": years["y"]}, {"t": [0, 5, 10]}
    with refused("give `period: {length: 1}`"):
        joined(steps, data, aggregate="sum")
    assert joined(steps, data, aggregate="sum", period={"length": 1}) == [3, 3, 3]


@pytest.mark.parametrize("bands", [[0, 5, 10], [0, 5, 12], [0]], ids=["even", "uneven", "one"])
def test_bands_of_age_are_not_taken_for_single_ages(bands):
    by_sex = {"age": np.repeat(np.arange(20), 2), "y": [1, 2] * 20}
    with refused("does not say what stretch"):
        joined(by_sex, {"age": bands}, aggregate="sum")
    period = {"length": 5, "dated": "start"}
    assert joined(by_sex, {"age": bands}, aggregate="sum", period=period) == [15] * len(bands)


def test_one_age_group_with_a_needless_aggregate_is_refused():
    with refused("remove `aggregate`"):
        joined({"age": [0, 15, 30], "y": VALUES}, {"age": [0]}, aggregate="sum")


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (daily(84), "has only 25 of the model's rows.*has 31"),
        (daily(89), "has only 30"),
        (daily(60, "2023-03-02"), "has only 30"),
        (pd.DataFrame(daily(120)).drop([70, 71]), "has only 29"),
        (pd.DataFrame(daily(89 * 24 + 1, freq="h")), "has only 721"),
        (daily(22, "2023-03-01", freq="B"), "has only 22.*has 23"),
        (daily(59), "ends at date 2023-02-28"),
        (daily(20, freq="7D"), "do not fit into the periods"),
    ],
)
def test_a_month_that_is_partly_simulated_is_refused(returned, words):
    with refused(words):
        joined(returned, {"date": ["2023-03"]}, aggregate="sum")


def test_each_region_must_cover_the_period_by_itself():
    north, south = (pd.DataFrame(daily(n)).assign(region=r) for n, r in ((31, "N"), (30, "S")))
    data = {"region": ["N", "S"], "date": ["2023-01"] * 2}
    with refused("region S, date 2023-01, but"):
        joined(pd.concat([north, south]), data, aggregate="sum")


def test_hours_fill_a_day_weekdays_a_month_and_weeks_a_week():
    two_days = {"date": ["2023-01-01", "2023-01-02"]}
    assert joined(daily(48, freq="h"), two_days, aggregate="sum") == [total(1, 24), total(25, 48)]
    assert joined(daily(48, freq="h"), two_days) == [1, 25]
    april = daily(20, "2023-04-03", freq="B")
    assert joined(april, {"date": ["2023-04"]}, aggregate="sum") == [total(1, 20)]
    week = {"aggregate": "sum", "period": {"days": 7, "dated": "end"}}
    assert joined(daily(4, freq="7D"), SATURDAYS, **week) == [1, 2]
    with refused("do not fit"):
        joined(daily(4, "2023-01-04", freq="7D"), SATURDAYS, **week)
    hours = {"aggregate": "sum", "period": {"hours": 6, "dated": "end"}}
    ends = {"date": ["2023-01-01 18:00", "2023-01-02 00:00"]}
    assert joined(daily(48, freq="h"), ends, **hours) == [total(14, 19), total(20, 25)]


def test_a_day_of_summer_time_has_23_hours():
    hourly = daily(24 + 23 + 24, "2023-03-25", freq="h", tz="Europe/Berlin")
    expected = [total(1, 24), total(25, 47), total(48, 71)]
    days = ["2023-03-25", "2023-03-26", "2023-03-27"]
    assert joined(hourly, {"date": days}, aggregate="sum") == expected
    zoned = [f"{day}T00:00+0{hours}:00" for day, hours in zip(days, (1, 1, 2), strict=True)]
    in_utc = hourly | {"date": hourly["date"].tz_convert("UTC")}
    assert joined(in_utc, {"date": zoned}, aggregate="sum") == expected


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"aggregate": "sum", "period": "week"}, "Add `dated: start` or `dated: end`"),
        ({"aggregate": "sum", "period": "year"}, "Add `dated"),
        ({"aggregate": "sum", "period": {"length": 7, "dated": "end"}}, "in days or months"),
        ({"aggregate": "sum", "period": "fortnight"}, "`fortnight` is not a known key"),
        ({"aggregate": "sum", "period": {"days": 7, "weeks": 1}}, "give one length"),
        ({"period": "week"}, "needs `aggregate: sum`"),
        ({"after_end": "first"}, "a number or `last`"),
        ({"after_end": {"z": 0}}, "`z` is not an output"),
        ({"interpolate": "linear", "index": []}, "needs an `index`"),
    ],
)
def test_keys_that_leave_a_doubt_are_refused(keys, words):
    with refused(words):
        joined(daily(400), SATURDAYS, **keys)


def test_weekly_totals_give_the_daily_level():
    def model(params, seed):
        return daily(28) | {"y": params["x"] * np.arange(28.0)}

    weeks = {"date": ["2023-01-07", "2023-01-14", "2023-01-21"], "y": [8.4, 28, 47.6]}
    target = {"values": weeks, "index": "date", "aggregate": "sum"}
    result, _ = solve(model, targets=[target | {"period": {"days": 7, "dated": "end"}}])
    assert result["best"]["parameters"]["x"] == pytest.approx(0.4)
    assert [(j["model_rows"], j["how"]) for j in result["joins"]] == [
        ([7, 7], "by date, over each 7 days, dated by its end")
    ]


def test_one_instant_joins_in_any_zone_and_a_time_with_none_is_not_guessed():
    tokyo = daily(24, "2023-01-01 09:00", freq="h", tz="Asia/Tokyo")
    instants = ["2023-01-01T00:00:00Z", "2022-12-31T22:00-05:00", "2023-01-01 10:30+0530"]
    assert joined(tokyo, {"date": instants}) == [1, 4, 6]
    with refused("only some of these times have a zone"):
        joined(tokyo, {"date": ["2023-01-01 10:00"]})
    assert joined(daily(3, tz="Asia/Tokyo"), {"date": ["2023-01-02"]}) == [2]


STEPS = {"t": [0, 1, 3, 3, 4], "y": [0, 10, 30, 100, 200]}


def test_interpolation_follows_the_steps_and_their_jumps():
    times = {"t": [0, 0.25, 2, 3, 3.5, 4]}
    assert joined(STEPS, times, interpolate="linear") == [0, 2.5, 20, 100, 150, 200]
    assert joined(STEPS, times, interpolate="previous") == [0, 0, 10, 100, 100, 200]
    assert joined(daily(3), {"date": ["2023-01-01 06:00"]}, interpolate="linear") == [1.25]


@pytest.mark.parametrize("way", ["linear", "previous"])
@pytest.mark.parametrize(("time", "words"), [(4.01, "ends at t 4"), (-0.01, "starts at t 0")])
def test_nothing_is_extrapolated(way, time, words):
    with refused(words):
        joined(STEPS, {"t": [time]}, interpolate=way)


def test_interpolation_keeps_sites_apart():
    sites = {"t": [0, 2, 0, 1, 2], "site": list("AABBB"), "y": [0, 2, 10, 30, 20]}
    assert joined(sites, {"t": [1, 1.5], "site": ["A", "b"]}, interpolate="linear") == [1, 25]
    with refused("more than once"):
        joined(sites, {"t": [1.5]}, interpolate="linear")
    chosen = {"index": ["t"], "where": {"site": "A"}, "interpolate": "linear"}
    assert joined(sites, {"t": [1.5], "site": ["A"]}, **chosen) == [1.5]


def test_a_solvers_own_steps_are_fitted_once_the_advice_is_followed():
    def model(params, seed):
        found = solve_ivp(lambda t, y: -params["x"] * y, (0, 5), [10.0], rtol=1e-8, max_step=0.05)
        return {"t": found.t, "y": found.y[0]}

    times = [0.33, 1.27, 2.71, 5]
    target = {"values": {"t": times, "y": [10 * math.exp(-0.3 * t) for t in times]}, "index": "t"}
    with refused("Give `interpolate: linear`"):
        solve(model, targets=[target])
    result, _ = solve(model, targets=[target | {"interpolate": "linear"}])
    assert result["best"]["parameters"]["x"] == pytest.approx(0.3, abs=1e-4)


def test_after_end_fills_only_what_follows_the_end():
    short, days = {"day": [1, 2, 4], "y": [5, 6, 7]}, {"day": [2, 4, 9]}
    assert joined(short, days, 1, after_end=0) == [6, 7, 0]
    assert joined(short, days, 1, after_end={"y": "last"}) == [6, 7, 7]
    assert joined(short, {"day": [3, 9]}, 1, after_end=-1, interpolate="linear") == [6.5, -1]
    assert joined({"y": [5]}, days, 1, after_end=2, index=[], columns="y") == [5, 2, 2]
    assert joined({"day": [], "y": []}, days, 1, after_end=0) == [0, 0, 0]
    for day in (0, 3):
        with refused(f"has day {day}, but"):
            joined(short, {"day": [day]}, after_end=0)


@pytest.mark.parametrize(
    ("aggregate", "after_end", "expected"),
    [
        ("sum", 0, [28, 27, 0]),
        ("sum", "last", [28, 67, 70]),
        ("mean", 0, [4, 27 / 7, 0]),
        ("mean", 2, [4, 5, 2]),
    ],
)
def test_after_end_fills_each_day_of_a_period(aggregate, after_end, expected):
    weeks = {"date": [*SATURDAYS["date"], "2023-01-21"]}
    keys = {"aggregate": aggregate, "after_end": after_end, "period": {"days": 7, "dated": "end"}}
    assert joined(daily(10), weeks, 1, **keys) == pytest.approx(expected)


def branching(params, seed):
    rng, sizes = np.random.default_rng(seed), [10]
    while len(sizes) < 11 and sizes[-1] > 0:
        sizes.append(rng.poisson(params["r"] * sizes[-1]))
    return {"gen": range(len(sizes)), "n": sizes}


BRANCHING = {"parameters": {"r": {"min": 0.5, "max": 1.5, "start": 1.4}}}
MEANS = {"gen": [2, 4, 6, 8, 10], "n": [10 * 0.9**gen for gen in (2, 4, 6, 8, 10)]}


@pytest.mark.parametrize("method", ["auto", "cma_es"])
def test_a_fit_of_the_survivors_is_not_reliable(method):
    target = {"values": MEANS, "index": "gen"}
    result, _ = solve(branching, **BRANCHING, targets=[target], method=method, budget={"runs": 600})
    assert not result["inference"]["reliable"]
    assert any("`after_end`" in reason for reason in result["inference"]["reasons"])


def test_extinct_runs_count_as_zeros_with_after_end():
    target = {"values": MEANS, "index": "gen", "after_end": 0}
    result, _ = solve(branching, **BRANCHING, targets=[target], budget={"runs": 1500})
    assert result["best"]["parameters"]["r"] == pytest.approx(0.9, abs=0.02)
    assert not any("fail" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    "short", [{"t": [0], "y": [0]}, {"t": [], "y": []}, {"t": [0, 1, 2], "y": [0]}]
)
def test_short_runs_in_most_of_the_box_are_failed_runs_like_any_other(short):
    def model(params, seed):
        return short if params["x"] > 0.3 else {"t": [0, 1, 2], "y": params["x"] * np.arange(3)}

    result, _ = solve(model, targets=[{"values": {"t": [1, 2], "y": [0.2, 0.4]}, "index": "t"}])
    assert result["best"]["parameters"]["x"] == pytest.approx(0.2)


def test_replicates_are_separate_residuals():
    t, y = np.repeat([1, 2, 3], 2), np.array([0.5, 0.3, 0.9, 0.6, 1.1, 1.4])
    target = {"values": {"t": t, "y": y}, "index": "t"}

    def model(params, seed):
        return {"t": [1, 2, 3], "y": params["x"] * np.arange(1, 4)}

    with refused("`replicates: true`"):
        solve(model, targets=[target])
    result, _ = solve(model, targets=[target | {"replicates": True}])
    slope = t @ y / (t @ t)
    se = math.sqrt(((y - slope * t) ** 2).sum() / 5 / (t @ t))
    found = result["inference"]["parameters"]["x"]
    assert (found["estimate"], found["se"]) == pytest.approx((slope, se), rel=1e-4)


YEARS, VALUES = [2000, 2001, 2002], [10, 11, 12]
NEWEST_FIRST = {"year": YEARS[::-1]}
BY_POSITION = {"index": [], "columns": "y"}


@pytest.mark.parametrize(
    ("returned", "data"),
    [
        ({"year": YEARS, "y": VALUES}, NEWEST_FIRST),
        ({"year": YEARS, "y": VALUES}, {"year": [2001, 2002, 2003]}),
        ({"year": YEARS, "y": VALUES}, {"year": [1990, 1995, 1997]}),
        ({"year": [0, 1, 2], "y": VALUES}, NEWEST_FIRST),
        ({"y": pd.Series(VALUES, pd.Index(YEARS, name="Year"))}, NEWEST_FIRST),
        ({"y": pd.Series(VALUES, YEARS)}, NEWEST_FIRST),
        (pd.DataFrame({"y": VALUES}, YEARS), NEWEST_FIRST),
        (pd.Series(VALUES, YEARS, name="y"), NEWEST_FIRST),
        (xr.Dataset({"y": ("year", VALUES)}, {"year": YEARS}), NEWEST_FIRST),
        ({"town": list("abc"), "y": VALUES}, {"town": list("BAC")}),
        ({"y": pd.Series(VALUES, list("abc"))}, {"town": list("bac")}),
        ({"conc": [0.1, 1, 10], "y": VALUES}, {"conc": [10, 1, 0.1]}),
        (daily(3), {"date": ["2 Jan 2023", "3 Jan 2023", "4 Jan 2023"]}),
    ],
)
def test_labels_that_both_sides_carry_are_not_contradicted(returned, data):
    with refused("rows are paired by position"):
        joined(returned, data, **BY_POSITION)


def test_either_advice_on_contradicted_labels_works():
    returned = {"year": YEARS, "y": VALUES}
    with refused("give `index: .year.`"):
        joined(returned, NEWEST_FIRST, index=[])
    assert joined(returned, NEWEST_FIRST) == VALUES[::-1]
    assert joined(returned, NEWEST_FIRST, **BY_POSITION, rename={"year": "data_year"}) == VALUES


@pytest.mark.parametrize(
    ("returned", "data"),
    [
        ({"year": YEARS, "y": VALUES}, {"year": ["2000", "2001", "2002"]}),
        (daily(3) | {"y": VALUES}, {"date": ["1 Jan 2023", "2 Jan 2023", "3 Jan 2023"]}),
        ({"deaths": [1, 3, 8], "y": VALUES}, {"deaths": [1, 3, 7]}),
        ({"deaths": [0, 2, 1], "y": VALUES}, {"deaths": [0, 1, 2]}),
        ({"y": pd.Series(VALUES, [5, 6, 7])}, {"day": [4, 5, 6]}),
    ],
)
def test_unused_outputs_row_numbers_and_other_counts_do_not_stop_a_job(returned, data):
    assert joined(returned, data, **BY_POSITION) == VALUES


@pytest.mark.parametrize(
    ("name", "theirs", "ours"),
    [("year", [0, 1, 2], YEARS), ("town", list("NSE"), ["north", "south", "east"])],
)
def test_labels_with_nothing_in_common_are_refused_until_one_is_renamed(name, theirs, ours):
    returned, data = {name: theirs, "y": VALUES}, {name: ours}
    with refused(f"`rename: {{{name}: data_{name}}}`"):
        joined(returned, data, **BY_POSITION)
    assert joined(returned, data, rename={name: f"data_{name}"}, **BY_POSITION) == VALUES


def test_a_label_outside_the_index_is_refused_when_it_disagrees():
    returned = {"year": YEARS, "region": ["South"] * 3, "y": VALUES}
    data, keys = {"year": [2001], "region": ["North"]}, {"where": {"region": "North"}}
    with refused("`rename: {region: data_region}`"):
        joined(returned, data, index="year", **keys)
    assert joined(returned, data, index="year", rename={"region": "data_region"}, **keys) == [11]


def test_a_series_is_joined_by_its_own_labels():
    for series in (pd.Series(VALUES, YEARS), pd.Series(VALUES, pd.Index(YEARS, name="year"))):
        assert joined({"y": series}, NEWEST_FIRST) == VALUES[::-1]
    pairs = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["site", "t"])
    assert joined({"y": pd.Series([1, 2, 3, 4], pairs)}, {"t": [1], "site": ["b"]}) == [3]
    with refused("rename_axis"):
        joined({"y": pd.Series(VALUES, [5, 6, 7])}, {"day": [5]})
    with refused("in another order than its `year`"):
        joined({"year": YEARS, "y": pd.Series(VALUES, YEARS[::-1])}, NEWEST_FIRST)


GRID = np.array([[1, 2, 3], [10, 20, 30]])
AXES = {"site": ["A", "B"], "t": [0, 1, 2]}


@pytest.mark.parametrize(
    "returned",
    [
        xr.Dataset({"y": (("site", "t"), GRID)}, AXES),
        xr.DataArray(GRID, AXES, name="y").T,
        {"y": xr.DataArray(GRID, AXES).isel(t=[2, 0, 1])},
        AXES | {"y": GRID},
        AXES | {"y": GRID.T},
        AXES | {"y": np.asfortranarray(GRID)},
        AXES | {"y": GRID.tolist()},
        {"results": AXES | {"y": list(GRID)}},
    ],
)
def test_an_array_is_joined_along_its_axes(returned):
    assert joined(returned, {"site": ["B", "A"], "t": [1, 2]}) == [20, 3]
    assert joined(returned, {"t": [0, 1, 2]}, aggregate="sum") == [11, 22, 33]
    assert joined(returned, {"t": [1], "site": ["B"]}, index="t", where={"site": "B"}) == [20]
    with refused("has the shape .* no `index`"):
        joined(returned, {"n": range(6)}, **BY_POSITION)


def test_the_axes_of_a_square_array_are_not_guessed():
    site, t, data = np.array(["A", "B"]), np.array([0, 1]), {"site": ["B"], "t": [0]}
    with refused("could run along more than one axis"):
        joined({"site": site, "t": t, "y": GRID[:, :2]}, data)
    assert joined({"site": site[:, None], "t": t[None, :], "y": GRID[:, :2]}, data) == [10]


def test_times_in_single_precision_join_and_no_others():
    returned = {"t": np.arange(20, dtype=np.float32) * np.float32(0.1), "y": range(20)}
    assert joined(returned, {"t": [0.1, 0.7, 1.9]}) == [1, 7, 19]
    with refused("between two of its steps"):
        joined({"t": [1e6, 1e6 + 1], "y": [1, 2]}, {"t": [1e6 + 0.25]})


def test_a_complex_output_is_called_that_at_once_and_only_if_it_is_compared():
    def model(params, seed):
        calls.append(params)
        return {"z": params["x"] + 1j * np.arange(2), "y": np.full(2, params["x"], complex)}

    calls = []
    with refused("`z` is complex. Return its real and imaginary parts"):
        solve(model, targets=[{"values": {"z": [1, 1]}}])
    assert len(calls) == 3
    result, _ = solve(model, targets=[{"values": {"y": [0.2, 0.2]}}])
    assert result["best"]["parameters"]["x"] == pytest.approx(0.2)


def test_a_root_of_a_negative_number_fails_only_its_own_points():
    result, _ = solve(
        lambda p, seed: {"y": (0.3 - p["x"]) ** 0.5}, targets=[{"values": {"y": 0.4}}]
    )
    assert result["best"]["parameters"]["x"] == pytest.approx(0.14)


def test_a_mappings_keys_are_never_taken_for_its_values():
    with refused("is a mapping inside a table"):
        joined({"table": {"y": {1: 10, 2: 20}}}, {"n": [1, 2]}, **BY_POSITION)


def test_dates_of_any_type_join():
    days = [dt.date(2023, 1, day) for day in (1, 2)]
    stamps = np.array(days, "datetime64[ns]")
    for dates in (days, stamps, list(stamps), np.ma.masked_array(stamps)):
        assert joined({"date": dates, "y": [1, 2]}, {"date": ["2023-01-02"]}) == [2]
