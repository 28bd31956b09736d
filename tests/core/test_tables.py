from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrant_core.errors import InputError
from calibrant_core.tables import read_table


@pytest.mark.parametrize(
    "data",
    [
        b"t,y\n1,1234.5\n2,7\n",
        b"\xef\xbb\xbft,y\r\n1,1234.5\r\n2,7",
        "t\ty\n1\t1234.5\n2\t7\n".encode("utf-16"),
        b"t;y\n1;1.234,5\n2;7\n",
        b"sep=;\nt;y\n1;1 234,5\n2;7\n",
        b'\n T , Y ,\n1, "1,234.5",\n\n,,\n2,7,\n',
        b'"","t","y"\n"1",1,1.2345e3\n"2",2,7\n',
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(data):
    table = read_table(data, "d.csv")
    assert (table.keys("t"), table.numbers("y").tolist()) == ([1, 2], [1234.5, 7])


@pytest.mark.parametrize("data", [b't,y\n1,"1,234"\n', b"t;y\n1;1.234\n", b"t;y\n1;1,234\n"])
def test_a_mark_that_could_be_either_is_refused_until_the_job_says(data):
    with pytest.raises(InputError, match=r"line 2, column `y`.*`decimal"):
        read_table(data, "d.csv").numbers("y")
    readings = {read_table(data, "d.csv", decimal=mark).numbers("y")[0] for mark in ".,"}
    assert readings == {1234, 1.234}


def test_a_code_page_is_never_guessed():
    data = "år,y\n1,2\n".encode("cp1252")
    with pytest.raises(InputError, match=r"line 1 is not UTF-8.*`encoding`"):
        read_table(data, "d.csv")
    assert read_table(data, "d.csv", "cp1252").keys("år") == [1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no data"),
        (b"t,y\n1,2,5\n", "line 2 has 3 cells"),
        (b"t,y\n1\n", "line 2 has 1 cells"),
        (b"t,y,y\n1,2,3\n", "two columns are named `y`"),
        (b"PK\x03\x04", "workbook"),
        (b"t,y\n1,inf\n", "not a number"),
        (b"t,y\n1,1_000\n", "not a number"),
    ],
)
def test_a_broken_file_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read_table(data, "d.csv").numbers("y")


@given(st.binary() | st.text(',;\t"\n\r.-e019 a').map(str.encode))
def test_any_bytes_give_a_table_of_equal_columns_or_a_message(data):
    with suppress(InputError):
        table = read_table(data, "d.csv")
        assert all(len(table.numbers(name)) == len(table.keys(name)) for name in table.columns)
