"""Where a file has one sensible reading it is taken. Where it has two, the advice gives each."""

import re

import numpy as np
import pytest

from calibrant_core.errors import InputError
from calibrant_core.formats.documents import read_document
from tests.support.in_process import problem
from tests.support.tables import read, series


def column(*cells):
    return "t,y\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells))


def advice(data, **keys):
    """Each line that the refusal offers, as the keys that it adds."""
    with pytest.raises(InputError) as refusal:
        series(data, **keys)
    lines = re.findall(r"`(\w+: [^`]+)`", str(refusal.value))
    return [read_document(line.encode(), "advice.yaml") for line in lines]


def values_under_each_advice(data, **keys):
    keys = {"index": ["t"]} | keys
    return [list(series(data, **keys | line)["y"].values()) for line in advice(data, **keys)]


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        ([10, 11, -999, 9], [-999]),
        ([-300, 250, -999, 120, -40, 10, -60, 20], [-999]),
        ([-4000, 2500, -999, 3100, -2200, 700], [-999]),
        ([-1.5, 0.2, -99.9, 2.5], [-99.9]),
        ([-5, 9999, 12], [9999]),
        ([4, -888, 5, -999, 6], [-999, -888]),
        ([1, 2, 98, 3, 99, 5], [98, 99]),
        ([0.5, 1e20, 0.7], [1e20]),
    ],
)
def test_a_code_for_a_missing_value_is_refused_and_either_answer_is_obeyed(cells, codes):
    real = [cell for cell in cells if cell not in codes]
    assert values_under_each_advice(column(*cells)) == [real, cells]


def test_a_code_is_found_among_inline_values_and_in_a_column_of_sds():
    with pytest.raises(InputError, match=r"item 2, column `y`: -999"):
        problem(targets=[{"values": {"y": [3, -999, 4]}}])
    with pytest.raises(InputError, match=r"line 3, column `s`: 9999"):
        series("t,y,s\n1,5,1\n2,6,9999\n3,7,2\n", index=["t"], sd="s")


@pytest.mark.parametrize("cells", [[-999, -950, 3], [99, 80, 70], [999, 400, 20], [-9, -3, 4]])
def test_a_value_among_its_like_is_no_code(cells):
    assert read(column(*cells), index=["t"]) == ({"y": dict(enumerate(cells))}, [])


def test_in_a_large_column_a_code_is_told_from_chance_by_how_often_it_occurs():
    cells = [*np.random.default_rng(0).integers(-5000, 5000, 20_000).tolist(), -999]
    assert len(series(column(*cells), index=["t"])["y"]) == len(cells)
    assert advice(column(*cells, *[-999] * 50), index=["t"])[0] == {"missing": [-999]}


@pytest.mark.parametrize(
    ("cells", "as_flags"),
    [
        ([900, "1.0 b", 980], [900, 1, 980]),
        (["1.2 b", "1.3 b"], [1.2, 1.3]),
        ([900, "1.1 (m)", 980], [900, 1.1, 980]),
        (["£1.20", "95p", "£1.10"], [1.2, 95, 1.1]),
    ],
)
def test_a_letter_that_could_be_a_unit_is_refused_until_it_is_called_a_flag(cells, as_flags):
    assert values_under_each_advice(column(*cells)) == [as_flags]


def test_a_letter_is_a_flag_among_values_of_its_size_and_in_eurostats_tables():
    assert series(column(900, "950 b", "3 e", 980), index=["t"])["y"][1] == 950
    eurostat = "unit,geo\\time\t2001\t2002\t2003\nNR,AT\t900\t1 b\t980\n"
    assert series(eurostat, index=["year"], columns=["y"])["y"][2002] == 1


@pytest.mark.parametrize(
    ("data", "kept"),
    [
        ("t,y\n1,2\n2,3\n\nrevised,series\n3,4\n4,5\n", [2, 3]),
        ("t,y\n1,2\n2,3\n\nLater years\nyear,value\n3,4\n", [2, 3]),
        ("t,y,z\nB,2,3\nC,4,5\nD,1.2k,3k\n", [2, 4]),
        ("t,y,z\nA,BDL,BDL\nB,2,3\nC,4,5\n", [2, 4]),
    ],
)
def test_lines_that_would_fit_the_table_are_not_left_out_unasked(data, kept):
    assert values_under_each_advice(data) == [kept]


def test_rows_under_a_stray_heading_are_kept_once_its_words_are_listed():
    data = "t,y\n1,2\n2,3\n\nrevised,series\n3,4\n"
    assert series(data, index=["t"], missing=["revised", "series"]) == {"y": {1: 2, 2: 3, 3: 4}}


@pytest.mark.parametrize("data", ["t,y\n2,3\n3,4\n\nTotal,7\n", "t,y\n#1,2\n2,3\n3,4\n"])
def test_a_total_or_a_row_that_is_commented_out_is_left_out_with_a_note(data):
    values, (note,) = read(data, index=["t"])
    assert (values, "was left out" in note) == ({"y": {2: 3, 3: 4}}, True)


def test_a_quote_over_what_look_like_rows_is_refused_until_it_is_called_one_cell():
    data = 't,y,note\n1,2,"a\nb,c,d"\n2,3,e\n'
    assert values_under_each_advice(data, columns=["y"]) == [[2, 3]]


def test_where_takes_another_spelling_that_completes_its_rows_and_leaves_one_that_matches_them():
    where = {"index": ["t"], "where": {"g": "Aa"}}
    assert series("t,g,y\n1,Aa,1\n2,aa,2\n3,AA,3\n", **where) == {"y": {1: 1, 2: 2, 3: 3}}
    assert series("t,g,y\n1,Aa,1\n2,Aa,2\n1,aa,3\n2,aa,4\n", **where) == {"y": {1: 1, 2: 2}}


def test_where_asks_about_another_spelling_if_no_index_tells():
    data, keys = "g,y\nAa,1\naa,5\nAa,3\n", {"where": {"g": "Aa"}, "moments": ["mean(y)"]}
    lines = advice(data, **keys)
    posed = (problem({"d": data}, targets=[{"file": "d"} | keys | line]) for line in lines)
    assert [each.objective.observed[0] for each in posed] == [3, 2]


@pytest.mark.parametrize(
    ("data", "moment", "observed"),
    [("g,y\na,1\nb,3\nTotal,4\n", "mean(y)", [2, 8 / 3]), ("g,y\na,1\nb,\nc,4\n", "total(y)", [5])],
    ids=["a row of totals", "a total with gaps"],
)
def test_micro_data_that_would_give_a_wrong_moment_are_refused(data, moment, observed):
    lines = advice(data, moments=[moment])
    posed = (problem({"d": data}, targets=[{"file": "d", "moments": [moment]} | k]) for k in lines)
    assert [each.objective.observed[0] for each in posed] == pytest.approx(observed)


def test_a_column_of_codes_does_not_decide_the_decimal_mark():
    data = 't,{},y\n1,1.5,"1,204"\n2,2.25,"3,100"\n'
    assert series(data.format("rate"), index=["t"], columns=["y"]) == {"y": {1: 1204, 2: 3100}}
    both = values_under_each_advice(data.format("section"), columns=["y"])
    assert both == [[1204, 3100], [1.204, 3.1]]


def test_a_label_that_is_not_found_in_a_guessed_encoding_names_that_as_a_cause():
    data = "t,g,y\n1,Łódź,1\n".encode("cp1250")
    with pytest.raises(InputError, match="`encoding`"):
        series(data, index=["t"], where={"g": "Lodz"})


def test_all_of_a_jobs_doubts_are_named_at_once():
    files = {
        "a": "t,y,z\n1,10,5%\n2,-999,(3)\n3,12,4\n\nmore,rows,here\n4,13,4\n",
        "b": column(900, "1.0 b", 980),
        "c": column(1, "many", 3),
    }
    with pytest.raises(InputError, match="6 things must be settled") as refusal:
        problem(files, targets=[{"file": name, "index": ["t"]} for name in files])
    for words in ("last_line: 4", "[-999]", "percent:", "brackets:", "flags: [b]", "'many'"):
        assert words in str(refusal.value)


@pytest.mark.parametrize("keys", [{}, {"fill": ["year"], "replicates": True}])
def test_a_total_with_no_key_of_its_own_is_no_observation(keys):
    files = {"y.csv": "area,year,y\nLeeds,2018,101\nLeeds,2019,98\nTotal,,199\n"}
    target = {"file": "y.csv", "index": ["year"], "columns": ["y"]} | keys
    with pytest.raises(InputError, match=r"this row is a total\. Leave it out with `last_line: 3`"):
        problem(files, targets=[target])
    found = problem(files, targets=[target | {"last_line": 3}])
    assert found.objective.observed.tolist() == [101, 98]
