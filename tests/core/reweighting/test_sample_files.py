"""Samples as they come: with an odd row far down, two spellings, or a weight of nothing."""

import numpy as np
import pytest

from calibrant_core.errors import InputError
from tests.support.samples import SIX, reweighted

ROWS = [f"{at},{'ab'[at % 2]},{at % 7}.5,1,note" for at in range(2500)]
TOTAL = sum(at % 7 + 0.5 for at in range(2500))


def with_row(row, at):
    text = "\n".join(["id,kind,x,w,remark", *ROWS[:at], row, *ROWS[at:], ""])
    found, weights = reweighted(
        text, estimates=["total(x)"], design={"known_rows_only": ["x"]}, by=["kind"]
    )
    return found["estimates"]["total(x)"], len(weights), found["warnings"]


@pytest.mark.parametrize("at", [2200, 2500], ids=["within", "last"])
@pytest.mark.parametrize(
    ("row", "value"),
    [
        *((f"1,a,{x},1,n", 2) for x in [" 2 ", "+2", '"2"', "2 p", "2e0", "2.0d0"]),
        *((f"1,a,{x},1,n", 0) for x in ["", "NA", ":"]),
        *((f"1,{kind},2,1,n", 2) for kind in [" a ", '"a"', ' "a"', "a\u00a0"]),
        *((f"1,a,2,1,{remark}", 2) for remark in ['"two\nlines"', '"a,""b"', '5" nail', "x" * 200]),
    ],
)
def test_one_odd_row_far_down_is_read(row, value, at):
    estimate, rows, _ = with_row(row, at)
    assert (estimate["value"], rows) == (pytest.approx(TOTAL + value), 2501)
    assert [group["key"] for group in estimate["groups"]] == [{"kind": "a"}, {"kind": "b"}]


@pytest.mark.parametrize("at", [2200, 2500], ids=["within", "last"])
@pytest.mark.parametrize(
    "row", ["1,a,inf,1,n", "1,a,1_0,1,n", "1,a,3%,1,n", "1,a,1,1", "1,a,1,1,n,5", "1,,1,1,n"]
)
def test_one_faulty_row_far_down_is_named(row, at):
    with pytest.raises(InputError, match=f"line {at + 2}"):
        with_row(row, at)


def test_thousands_marks_that_only_a_late_row_proves():
    text = "\n".join(["x;w", *["1.100;1"] * 2500, "1.234,5;1"])
    found, _ = reweighted(text, estimates=["total(x)"], design={"known_rows_only": ["x"]})
    assert found["estimates"]["total(x)"]["value"] == pytest.approx(2500 * 1100 + 1234.5)


def test_codes_that_are_one_number_are_two_households_and_in_doubt_as_categories():
    rows = {"code": ["7.1", "7.10", "7.2"] * 2, "w": [1] * 6}
    found, weights = reweighted(rows, {"households": 30}, design={"household": "code"})
    assert (found["details"]["households"], weights) == (3, pytest.approx([10] * 6))
    with pytest.raises(InputError, match=r"both 7.1 and 7.10.*`recode: {code: {7.1: 7.1}}`"):
        reweighted(rows, totals := {"code": {7.1: 8, 7.2: 6}})
    weights = reweighted(rows, totals, design={"recode": {"code": {"7.1": 7.1}}}).weights
    assert weights == pytest.approx([2, 2, 3] * 2)


def test_a_last_row_of_totals_is_no_member_of_the_sample():
    text = "id,y,w\na,1,10\nb,3,10\nTotal,4,20\n"
    with pytest.raises(InputError, match="`last_line: 3`"):
        reweighted(text, estimates=["mean(y)"])
    found, _ = reweighted(text, design={"last_line": 3}, estimates=["mean(y)"])
    assert found["estimates"]["mean(y)"]["value"] == 2


def test_two_spellings_are_one_category_unless_the_totals_tell_them_apart():
    rows = {"place": ["NORTH", "North", "South"], "w": [1, 1, 1]}
    found, weights = reweighted(rows, {"place": {"north": 8, "south": 2}})
    assert (weights, "both NORTH and North" in found["warnings"][0]) == (
        pytest.approx([4, 4, 2]),
        True,
    )
    assert reweighted(rows, {"place": {"NORTH": 3, "North": 5, "South": 2}})[1] == pytest.approx(
        [3, 5, 2]
    )


def test_a_row_of_weight_zero_keeps_its_place_and_changes_nothing():
    job = {"totals": {"sex": {"f": 55, "m": 55}}, "estimates": ["mean(y)"]}
    more = {"sex": "", "age": "old", "y": 1000, "w": 0}
    found, weights = reweighted({k: [*v[:2], more[k], *v[2:]] for k, v in SIX.items()}, **job)
    without, theirs = reweighted(SIX, **job)
    assert (found["estimates"], weights.tolist()) == (
        without["estimates"],
        np.insert(theirs, 2, 0).tolist(),
    )
