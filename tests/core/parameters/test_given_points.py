"""`sample` with points that the job lists, or keeps in a table."""

import pytest

from benchmarks.direct import solve
from calibrant_core.errors import InputError
from tests.support.types import check_types

PARAMETERS = {
    "a": {"min": 0.1, "max": 70, "scale": "log"},
    "n": {"min": 1, "max": 5, "type": "int", "start": 2},
    "k": {"choices": ["x", True], "start": "x"},
    "fixed": {"value": 3},
}


def scored(points, table="", **job):
    job = {"parameters": PARAMETERS, "targets": [{"values": {"y": 5}}]} | job
    job["method"] = {"name": "sample", "points": points}
    result, backend = solve(lambda p, _: {"y": p["a"] * p["n"]}, job, {"p.csv": table.encode()})
    check_types(result | {"method": "sample"})
    return result, backend


@pytest.mark.parametrize(
    ("points", "table"),
    [
        ([{"a": 0.3, "k": True}, {"a": 1.1, "k": "x"}], ""),
        ("p.csv", "a,k,fixed\n0.3,TRUE,3\n1.1,x,3\n"),
        ({"file": "p.csv", "decimal": ","}, "k;a\ntrue;0,3\nx;1,100\n"),
    ],
)
def test_they_reach_the_model_as_typed_and_the_best_of_them_wins_over_the_start(points, table):
    result, backend = scored(points, table)
    first, second = {"a": 0.3, "n": 2, "k": True}, {"a": 1.1, "n": 2, "k": "x"}
    assert first | {"fixed": 3} in backend.points
    assert result["best"]["parameters"] == second
    assert result["details"]["ranking"] == [
        {"point": 2, "parameters": second, "loss": pytest.approx(2.8**2)},
        {"point": 1, "parameters": first, "loss": pytest.approx(4.4**2)},
    ]
    assert (result["warnings"], result["details"]["sample"]["de_haan"]) == ([], None)


def test_a_misspelt_column_is_not_passed_over_in_silence():
    with pytest.raises(InputError, match=r"m of p.csv name no parameter.*`rename: {m: n}`"):
        scored("p.csv", "a,m\n1,3\n2,4\n")


def test_a_vector_is_given_whole_and_its_shares_must_add_up():
    job = {"parameters": PARAMETERS | {"w": {"size": 3, "sum": 1}}}
    result, _ = scored([{"a": 1, "w": [0.2, 0.3, 0.5]}], **job)
    assert result["best"]["parameters"]["w"] == pytest.approx([0.2, 0.3, 0.5])
    with pytest.raises(InputError, match=r"it is 0\.6, but the others make it 0\.5"):
        scored([{"a": 1, "w": [0.2, 0.3, 0.6]}], **job)


@pytest.mark.parametrize(
    ("points", "table", "words"),
    [
        ("p.csv", "a,n\n1,2\n99,2\n", "line 3, column `a`: 99 is outside its range"),
        ("p.csv", "a,n\n1,2\n,2\n", "line 3, column `a`: it has no value"),
        ("p.csv", "a,n\n1,2.5\n", "must be a whole number"),
        ("p.csv", "a,n\n1,2\n9,1\n60,5\n", "line 4: the point breaks"),
        ("p.csv", "n,k\n1,x\n", "no column for a"),
        ("p.csv", "a,fixed\n1,4\n", "it is fixed at 3"),
        ("q.csv", "", "no file q.csv"),
        ([{"a": 1, "k": "y"}], "", r"points\[0\].k: 'y' is not among its choices"),
        ([{"a": 1}, {"aa": 1}], "", r"points\[1\].aa: it is not a parameter"),
        ([1, 2], "", "list the points as in"),
        (2.5, "", "method.points: must be a whole number"),
    ],
)
def test_a_bad_point_is_refused_by_its_place(points, table, words):
    with pytest.raises(InputError, match=words):
        scored(points, table, constraints=["a * n < 200"])
