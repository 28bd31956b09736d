"""The reader: a file as people save it gives what a clean one does, or a message."""

import csv
import datetime
import io
import json
import math
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibrant_core.errors import InputError, LimitError
from calibrant_core.tables import Layout, Wanted, read_table
from calibrant_core.tables.column import Column, packed
from calibrant_core.tables.numbers import NumberReader, UnreadableError
from calibrant_core.tables.sources.text_rows import TextRows
from tests.support.tables import read, series, workbook

CLEAN = {
    "clean": "t,y\n1,1234.5\n2,7\n",
    "mark and CRLF": b"\xef\xbb\xbft,y\r\n1,1234.5\r\n2,7",
    "old Mac": "t,y\r1,1234.5\r2,7\r",
    "UTF-16": "t\ty\n1\t1234.5\n2\t7\n".encode("utf-16"),
    "UTF-16 without a mark": "t\ty\n1\t1234.5\n2\t7\n".encode("utf-16-be"),
    "German": "t;y\n1;1.234,5\n2;7\n",
    "sep": "sep=;\nt;y\n1;1 234,5\n2;7\n",
    "Swiss": "t;y\n1;1’234.5\n2;7\n",
    "bars": "t|y\n1|1234.5\n2|7\n",
    "aligned by spaces": "  t       y\n  1  1234.5\n  2       7\n",
    "write.table": '"t" "y"\n"1" 1 1234.5\n"2" 2 7\n',
    "spaces and blank rows": '\n t , y ,\n1, "1,234.5",\n\n,,\n2,7,\n',
    "row numbers": '"","t","y"\n"1",1,1.2345e3\n"2",2,7\n',
    "title and footer": "Births, by year, 2020\n\nt,y\n1,1234.5\n2,7\n\nSource: office, 2021\n",
    "padded title and footer": "Table 1;\nt;y\n1;1234,5\n2;7\nSource: office;\n",
    "metadata": "Title,Births\nUpdated,2020-01-05\n\nt,y\n1,1234.5\n2,7\n",
    "units": "t,y\n(days),(people)\n1,1234.5\n2,7\n",
    "comments": "# made by hand\nt,y\n1,1234.5\n# checked\n2,7\n",
    "flags": "t,y\n1,1234.5 ep\n2,7*\n3,: c\n",
    "currency": "t,y\n1,$1234.5\n2,7 €\n",
    "missing": "t,y\n1,1234.5\n2,7\n3,..\n4,n.a.\n5,-\n6,#N/A\n7,\n",
    "a second table": "t,y\n1,1234.5\n2,7\n\nOther\nname,age,size\nx,1,2\n",
    "a remark at the side": "t,y,\n1,1234.5,revised\n2,7,\n",
    "a header as a comment": "# a run\n# t y\n1 1234.5\n2 7\n",
    "a header as a comment, with commas": "#t,y\n1,1234.5\n2,7\n",
    "spaces and tabs": "t y\n1 \t1234.5\n2\t7\n",
    "Windows' line ends, twice": "t,y\r\r\n1,1234.5\r\r\n2,7\r\r\n",
    "transposed": "name,1,2\ny,1234.5,7\n",
    "records": '[{"t": 1, "y": 1234.5}, {"t": "2", "y": "7"}, {"t": 3, "y": null}]',
    "columns": '{"t": [1, 2], "y": [1234.5, 7]}',
    "nested": '{"about": "births", "rows": [{"t": 1, "y": 1234.5}, {"t": 2, "y": 7}]}',
    "JSON rows": '[["t", "y"], [1, 1234.5], [2, 7]]',
    "JSON lines": '{"t": 1, "y": 1234.5}\n{"t": 2, "y": 7}\n',
    "pandas": '{"t": {"0": 1, "1": 2}, "y": {"0": 1234.5, "1": 7}}',
    "xlsx": workbook(About=[["Read me"]], Data=[["Births"], [], ["t", "y"], [1, 1234.5], [2, "7"]]),
}


@pytest.mark.parametrize("keys", [{}, {"columns": ["y"]}], ids=["all columns", "named"])
@pytest.mark.parametrize("name", CLEAN)
def test_a_file_as_people_save_it_reads_like_a_clean_one(name, keys):
    values, warnings = read(CLEAN[name], index=["t"], **keys)
    assert values == {"y": {1: 1234.5, 2: 7}}
    assert bool(warnings) == (name == "a second table")


PUBLISHED = {
    "flags, a compound column, years descending": (
        "unit,geo\\time\t2012 \t2011 \t2010 \nNR,AT\t: \t5 p\t4 \nNR,BE\t9 be\t8 \t7 \n",
        {"index": ["year"], "columns": ["n"], "where": {"geo": "BE"}},
        {"n": {2012: 9, 2011: 8, 2010: 7}},
    ),
    "titles, years across, a trailing comma": (
        '\ufeff"Source","Bank",\r\n\r\n"Updated","2025-06-05",\r\n\r\n"Name","Code","2001","2002",\r\n'
        '"Aruba","ABW","","",\r\n"Korea, Rep.","KOR","","31.5",\r\n',
        {"index": ["year"], "columns": ["gini"], "where": {"code": "KOR"}},
        {"gini": {2002: 31.5}},
    ),
    "a header of several rows, and a footer": (
        "Tabelle 1\nHaushalte;;;\n;Zahl;Anteil;Anteil\n;;Autos;Fahrräder\n;1000;Prozent;Prozent\n"
        '01.01.2000;34;74,4;-\n01.01.2001;35;75,1;78,1\n____\n"Ohne\n18 000 Euro"\n'.encode(
            "cp1252"
        ),
        {"index": ["day"], "columns": {"Fahrräder": "bikes", "Zahl": "homes"}},
        {"bikes": {"01.01.2001": 78.1}, "homes": {"01.01.2000": 34, "01.01.2001": 35}},
    ),
    "two things across": (
        '"People"\n\n"Age";"1998 Males";"1998 Females"\n"In 1st year";12;11\n"1 year";14;13\n',
        {"across": ["year", "sex"], "index": ["age", "sex"], "columns": ["n"]}
        | {"recode": {"age": {"In 1st year": 0, "1 year": 1}}, "where": {"sex": "females"}},
        {"n": {(0, "Females"): 11, (1, "Females"): 13}},
    ),
    "merged cells": (
        ",,2001,,2002,\nregion,age,m,f,m,f\nN,0,1,2,3,4\n,1,5,6,7,8\n",
        {"header": [1, 2], "across": ["year", "sex"], "fill": ["region"], "columns": ["n"]}
        | {"index": ["year", "sex"], "where": {"region": "N", "age": 1}},
        {"n": {(2001, "m"): 5, (2001, "f"): 6, (2002, "m"): 7, (2002, "f"): 8}},
    ),
    "no header, years and then months": (
        '"Title","Prices"\n"Released","18-02-2026"\n"Notes",\n'
        '"2019","9"\n"2020","10"\n"2020 JAN","9.5"\n',
        {"names": ["year", "index"], "index": ["year"], "where": {"year": {"from": 2000}}},
        {"index": {2019: 9, 2020: 10}},
    ),
    "thousands in quotes, and footnotes": (
        'Contents,,\n,,\nYear,Live births,Rate1\n,,\n2014,"695,233",1.83\n2013,"698,512",:\n,,\n'
        "1 The rate is an average,,\n",
        {"index": ["year"], "columns": {"live_births": "n"}},
        {"n": {2014: 695233, 2013: 698512}},
    ),
    "lines above the header, runs out of order": (
        '"Results"\n"a.nlogo"\n"min-x","max-x"\n"0","9"\n"[run number]","on","size"\n'
        '"2","true","7.5"\n"1","true","6.5"\n',
        {"index": {"[run number]": "run"}, "columns": ["size"]},
        {"size": {2: 7.5, 1: 6.5}},
    ),
    "constants in the first row only": (
        "Time\tmass\tposition\r\n0\t10\t50\r\n0.1\t\t49.9888\r\n",
        {"index": ["time"]},
        {"mass": {0: 10}, "position": {0: 50, 0.1: 49.9888}},
    ),
    "the second of three sheets": (
        workbook(
            About=[["Please note"]],
            Data=[["Births"], ["Place", "15-19", "20-24"], ["World"], ["  China", 4, 48]],
            Notes=[["Symbol", "Meaning"], [4, "A note"]],
        ),
        {"index": ["age"], "columns": ["n"], "where": {"Place": "China"}},
        {"n": {"15-19": 4, "20-24": 48}},
    ),
    "outputs in rows": (
        "what,unit,2001,2002\nbirths,n,1,2\ndeaths,k,3,4\nmoves,n,5,6\n",
        {"index": ["year"], "columns": ["deaths", "births"]},
        {"deaths": {2001: 3, 2002: 4}, "births": {2001: 1, 2002: 2}},
    ),
    "the later of two tables": (
        "t,a\n1,2\n\nDeaths\nt,b\n1,3\n2,4\n",
        {"index": ["t"], "columns": ["b"]},
        {"b": {1: 3, 2: 4}},
    ),
    "words in columns of no interest": (
        "site,y,a,b\nA,5,ND,ND\nB,6,1,7\nC,7,2,7\n",
        {"index": ["site"], "columns": ["y"]},
        {"y": {"A": 5, "B": 6, "C": 7}},
    ),
    "a mark of its own after an empty row": (
        "g,y\nA,1\n\nC,n/k\nD,4\n",
        {"index": ["g"], "missing": "n/k"},
        {"y": {"A": 1, "D": 4}},
    ),
    "a flagged year in a range": (
        "t,y\n2018,0\n2019,1\n2020*,2\n",
        {"index": ["t"], "where": {"t": {"from": 2019}}},
        {"y": {2019: 1, "2020*": 2}},
    ),
    "a second table with other years": (
        "Births,2019,2020\nN,5,6\n\nDeaths,2021,2022\nN,1,2\n",
        {"index": ["year"], "columns": ["N"]},
        {"N": {2019: 5, 2020: 6}},
    ),
    "ages with open ends": (
        "region,Under 1,1-4,5-9,Over 9\nN,5,6,7,8\n",
        {"index": ["age"], "columns": ["y"]},
        {"y": {"Under 1": 5, "1-4": 6, "5-9": 7, "Over 9": 8}},
    ),
    "months with dots": (
        "t;y\n01.2020;1.204,5\n10.2020;988\n",
        {"index": ["t"]},
        {"y": {"01/2020": 1204.5, "10/2020": 988}},
    ),
    "a comment among the rows, and a credit": (
        "t,y\n1,10\n# 2,600\n3,30\n4,40\n\nStatistics Norway,2021\n",
        {"index": ["t"]},
        {"y": {1: 10, 3: 30, 4: 40}},
    ),
    "a code with a comma, in a column of no interest": (
        'year,rate,codes\n2018,1.204,"2,5"\n2019,2.300,5\n',
        {"index": ["year"], "columns": ["rate"]},
        {"rate": {2018: 1.204, 2019: 2.3}},
    ),
    "a code with a comma, in the index": (
        'codes,rate\n"2,5",1.204\nb,2.300\n',
        {"index": ["codes"]},
        {"rate": {"2,5": 1.204, "b": 2.3}},
    ),
    "lines of numbers above, and spaces beside tabs": (
        "  40.00\n 100.00\nYear Day rain tmax\n2000 01\t1.50\t-2\n2000 02\t2.50\t-3\n",
        {"index": ["Day"], "columns": ["rain"]},
        {"rain": {1: 1.5, 2: 2.5}},
    ),
    "a label and years under merged cells": (
        workbook(
            A=[
                ["Table 1"],
                ["Area", "1 April", None, "Estimate", None, None],
                [None, "Census", "Base", 2010, 2011, 2012],
                ["Nation", 100, 101, 102, 103, 104],
                [".Alpha", 40, 41, 42, 43, 44],
            ]
        ),
        {"index": ["year"], "columns": ["pop"], "where": {"Area": ".Alpha"}},
        {"pop": {2010: 42, 2011: 43, 2012: 44}},
    ),
    "merged cells over the same names twice": (
        "region,Births,,Deaths,\n,m,f,m,f\nN,1,2,3,4\nS,5,6,7,8\n",
        {"index": ["region"], "columns": {"Deaths f": "y"}},
        {"y": {"N": 4, "S": 8}},
    ),
    "a range of ages, up to an open one": (
        "age y\n107 1\n108 2\n109 3\n110+ 4\n",
        {"index": ["age"], "where": {"age": {"from": 108, "to": 109}}},
        {"y": {108: 2, 109: 3}},
    ),
    "a range of age groups": (
        "age,y\nUnder 1,1\n1-4,2\n5-9,3\n10+,4\n",
        {"index": ["age"], "where": {"age": {"to": 9}}},
        {"y": {"Under 1": 1, "1-4": 2, "5-9": 3}},
    ),
    "a range of fiscal years": (
        "t,y\n2007/08,1\n2008/09,2\n2009/10,3\n",
        {"index": ["t"], "where": {"t": {"from": "2008-09"}}},
        {"y": {"2008/09": 2, "2009/10": 3}},
    ),
    "one place in two spellings": (
        "t,place,y\n1,NORTH,1\n2,North,2\n3,South,3\n",
        {"index": ["t"], "where": {"place": "north"}},
        {"y": {1: 1, 2: 2}},
    ),
    "hundreds after a space": ("t y\n1 100\n2 200\n", {"index": ["t"]}, {"y": {1: 100, 2: 200}}),
    "savetxt": ("# t,y\n1.0e+00,2.5e+00\n", {"index": ["t"]}, {"y": {1: 2.5}}),
    "a code for missing": (
        "t,y\n1,-999\n2,k.A.\n3,4\n",
        {"index": ["t"], "missing": [-999, "k.A."]},
        {"y": {3: 4}},
    ),
    "dates in a workbook": (
        workbook(
            A=[["day", "y"], [datetime.datetime(2020, 4, 3), 0], [datetime.date(2020, 4, 4), 1.234]]
        ),
        {"index": ["day"]},
        {"y": {"2020-04-03": 0, "2020-04-04": 1.234}},
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_files_of_the_kinds_that_offices_publish(name):
    data, keys, expected = PUBLISHED[name]
    assert series(data, **keys) == expected


@pytest.mark.parametrize(
    ("data", "message", "option", "value"),
    [
        ('t,y\n1,"1,234"\n', "line 2, column `y`.*`decimal", {"decimal": "."}, 1234),
        ("t;y\n1;1.234\n", "line 2, column `y`.*`decimal", {"decimal": ","}, 1234),
        ("t;y\n1;1,234 p\n", "line 2, column `y`.*`decimal", {"decimal": ","}, 1.234),
        ("k;1;2\ny;5;1,234\n", "line 2, column `2`.*`decimal", {"where": {"t": 1}}, 5),
        ("t,y\n1,12.3%\n", "line 2, column `y`.*`percent", {"percent": "fraction"}, 0.123),
        ("t,k,y\n1,a,2\n1,b,3\n", "t 1 is on lines 2 and 3.*`where`", {"where": {"k": "b"}}, 3),
        ("A\nt,y\n1,2\n\nB\nt,y\n1,3\n", "lines 2 and 6.*`header: 6`", {"header": 6}, 3),
        ("A\nt,y\n1,2\n\nB\nt,y\n1,3\n", "lines 2 and 6.*`header: 2`", {"header": 2}, 2),
        ('t,y\n1,"($1,234.50)"\n', "line 2.*`brackets", {"brackets": "negative"}, -1234.5),
        ("t;y\n1;(2,5)\n", "line 2.*`brackets", {"brackets": "plain"}, 2.5),
        ("t;y;z\n1;1.234;2,5\n", "line 2, column `y`.*`decimal", {"decimal": "."}, 1.234),
        ("a,t,y\nmax,4,9\n\nall,t,y\n,1,7\n", "lines 1 and 4.*`header: 4`", {"header": 4}, 7),
        ("t,y\n1,2\n3,see note\n", "line 3, column `y`", {"last_line": 2}, 2),
        (
            workbook(A=[["t", "y"], [1, 2]], B=[["t", "y"], [1, 3]]),
            "A, B.*`sheet`",
            {"sheet": 2},
            3,
        ),
        (
            '{"a": {"t": [1], "y": [2]}, "b": {"t": [1], "y": [3]}}',
            "a, b.*`sheet`",
            {"sheet": "b"},
            3,
        ),
    ],
    ids=range(15),
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(data, message, option, value):
    with pytest.raises(InputError, match=message):
        series(data, index=["t"], columns=["y"])
    assert series(data, index=["t"], columns=["y"], **option) == {"y": {1: value}}


@pytest.mark.parametrize(
    ("name", "page"), [("år", "cp1252"), ("Łódź", "cp1250"), ("год", "cp1251")]
)
def test_the_code_page_is_the_one_in_which_the_jobs_names_appear(name, page):
    table = read_table(f"{name},y\n1,2\n".encode(page), "d", wanted=Wanted([name]))
    assert (table.keys(name), table.how[0]) == ([1], page)


def test_a_single_column_keeps_its_gaps_and_its_decimal_commas():
    numbers = read_table(b"y\n1,5\n\n2,25\n", "d").numbers("y")
    assert numbers.tolist() == pytest.approx([1.5, math.nan, 2.25], nan_ok=True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no data"),
        (b"t,y\n", "no data"),
        (b"t,y\n1,2,5\n", "line 2 has 3 cells"),
        (b"t,y\n1\n", "line 2 has 1 cells"),
        (b"t,y\n1,2\n3\n", "line 3 has 1 cells"),
        (b"t,y,y\n1,2,3\n", "two columns are named `y`"),
        (b"PK\x03\x04", "workbook"),
        (b"\xd0\xcf\x11\xe0", "xls workbook"),
        (b"t,y\n1,inf\n", "not a number"),
        (b"t,y\n1,1_000\n", "not a number"),
        (b"t,y\n1,2\n2,12k\n", "line 3.*not a number"),
        (b"t,y\n1,2\n2,3 m\n", "line 3.*not a number"),
        (b"t,y\na,2\nb,twelve\n", "line 3.*not a number"),
        (b"t,y\na,twelve\nb,2\n", "line 2.*not a number"),
        (b"t,y\n1,2\n\nProvisional,\n2,3\n3,x y\n", "line 6.*not a number"),
        (b't,y\n1,2\n"2,3\n3,4\n4,5\n', "line 3 opens a quote"),
        (b'g\tsaid\ty\nf\tfine\t1\nm\t"good\t2\nf\tbad"\t3\nm\tok\t4\n', "line 3 opens a quote"),
        (b"g,y\nA,1\nB,2\n\nC,<5\nD,4\n", "line 5.*not a number"),
        (b"g,y\nA,1\nB,2\n\nC,few\nD,4\n", "line 5.*not a number"),
        (b"g,y\nA,#DIV/0!\nB,2\nC,3\n", "line 2.*not a number"),
        (b"g,y\nA,1\nB,2\nC,(3)\n", "line 4.*not a number"),
        (b"t,y,z\n1,<5,<5\n2,7,8\n3,9,10\n", "line 2.*not a number"),
        (b"t,y\n1,600 us\n2,3\n", "line 2.*not a number"),
        (b"t;y\n01.2020;1.204\n02.2020;988\n", "could have a decimal mark"),
        (b'[{"t": 1, "y": 2}', "not valid JSON"),
        (b'{"y": [1e999]}', "not a number"),
    ],
)
def test_a_broken_file_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read_table(data, "d.csv", wanted=Wanted(values=["y"])).numbers("y")


def test_row_numbers_never_stand_in_for_a_missing_index():
    with pytest.raises(InputError, match="no column `day`"):
        series('"","y"\n"1",5\n"3",6\n', index=["day"])


def with_sheet(xml):
    source = zipfile.ZipFile(io.BytesIO(workbook(A=[["t", "y"], [1, 2]])))
    with source, zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            data = source.read(name)
            archive.writestr(name, data.replace(b"</sheetData>", xml + b"</sheetData>"))
    return saved.getvalue()


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        (b" " * 30_000_000, "times its size"),
        (b'<row r="999999999"><c r="A999999999"><v>1</v></c></row>', "MAX_TABLE_ROWS"),
        (
            b"".join(b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>' % (n, n) for n in range(3, 99)),
            "MAX_TABLE_CELLS",
        ),
    ],
    ids=["spaces", "far down", "far right"],
)
def test_a_workbook_that_would_swell_is_refused(xml, message, monkeypatch):
    monkeypatch.setenv("CALIBRANT_MAX_TABLE_ROWS", "1000")
    monkeypatch.setenv("CALIBRANT_MAX_TABLE_CELLS", "100000")
    with pytest.raises(InputError, match=message):
        read_table(with_sheet(xml), "d.xlsx")


def test_too_many_rows_are_refused_before_any_is_parsed(monkeypatch):
    monkeypatch.setenv("CALIBRANT_MAX_TABLE_ROWS", "1000")
    with pytest.raises(LimitError, match="MAX_TABLE_ROWS"):
        read_table(b't,y\n"' + b"1,2\n" * 2000, "d.csv")


WORDS = st.text("abcdefghåéñ ,;'\"", min_size=1, max_size=8).map(lambda word: f"w{word}z")
VALUES = st.none() | st.integers(-(10**9), 10**9).map(lambda cents: cents / 100)


@st.composite
def tables(draw):
    names = draw(st.lists(WORDS, min_size=2, max_size=4, unique_by=lambda n: " ".join(n.split())))
    labels = st.integers(1900, 2100) if draw(st.booleans()) else WORDS
    keys = draw(st.lists(labels, min_size=2, max_size=6, unique=True))
    rows = [[key, *(draw(VALUES) for _ in names[1:])] for key in keys]
    rows[0][1:] = [value or 0.5 for value in rows[0][1:]]
    return names, rows


@st.composite
def dialects(draw):
    def one(*choices):
        return draw(st.sampled_from(choices))

    decimal = one(".", ",")
    thousands = one("", " ", "\xa0", "'", "," if decimal == "." else ".")
    missing, flag, pad = one("", "NA", "..", ":", "-"), one("", " p", "*", " (e)"), one("", " ")
    delimiter, ending, quoting = one(",", ";", "\t"), one("\n", "\r\n"), one(csv.QUOTE_ALL, 0)
    above = one(
        [], [["Table 1: births"], []], [["Office", "Sweden"], [], ["Updated", "2020-01-01"], []]
    )
    below = one([], [[], ["Source: the office"]], [["* provisional"]])
    declared, padded, gap = one("", f"sep={delimiter}{ending}"), one(True, False), one([], [[]])
    encoding = one("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")

    def cell(value):
        if value is None:
            return missing
        return pad + f"{value:_.2f}".replace(".", decimal).replace("_", thousands) + flag

    def write(names, rows):
        body = [[key, *map(cell, values)] for key, *values in rows]
        lines = [*above, [name.upper() + pad for name in names], body[0], *gap, *body[1:], *below]
        lines = [line + [""] * (len(names) - len(line)) * padded for line in lines]
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(
            lines
        )
        return (declared + text.getvalue()).encode(encoding)

    return write


def as_json(names, rows):
    return json.dumps([dict(zip(names, row, strict=True)) for row in rows]).encode()


def as_workbook(names, rows):
    return workbook(Notes=[["About"]], Data=[["Title"], names, *rows])


@settings(max_examples=400)
@given(tables(), st.one_of(*[dialects()] * 6, st.just(as_json), st.just(as_workbook)))
def test_a_table_in_any_dialect_reads_back_equal(table, write):
    names, rows = table
    expected = {
        name: {row[0]: row[at] for row in rows if row[at] is not None}
        for at, name in enumerate(names[1:], 1)
    }
    real = [value for values in expected.values() for value in values.values()]
    found = series(write(names, rows), index=names[:1], columns=names[1:], not_missing=real)
    assert found == expected


PIECES = [
    *',;\t"\n\n\n\r .-e019%:#\\[]{}',
    "t",
    "y",
    "2001",
    "2002",
    "NA",
    "sep=",
    "Jan",
    "\0",
    "é",
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header": st.lists(st.integers(1, 5), max_size=2),
        "last_line": st.integers(1, 5),
        "names": st.lists(st.sampled_from("ty"), max_size=3),
        "across": st.lists(st.sampled_from("tk"), max_size=2),
        "fill": st.just(["t"]),
        "index": st.just(["t"]),
        "columns": st.just(["y"]),
        "delimiter": st.sampled_from(" ,;a"),
        "where": st.sampled_from([{"t": 1}, {"t": {"from": "2001-01"}}, {"k": {"to": 3}}]),
    },
)
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["t", "y", "1"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["t", "y", "1", "data", "columns"]), inner)
    ),
)
FILES = st.one_of(
    st.binary(),
    st.lists(st.sampled_from(PIECES), max_size=40).map("".join),
    JSON.map(json.dumps),
)


@settings(max_examples=1000)
@given(FILES, OPTIONS)
def test_any_bytes_give_finite_observations_or_a_message(data, options):
    with suppress(InputError):
        found = series(data, **options)
        assert all(math.isfinite(value) for values in found.values() for value in values.values())


@settings(max_examples=40)
@given(st.data())
def test_a_damaged_workbook_gives_its_values_or_a_message(data):
    whole = bytearray(CLEAN["xlsx"])
    whole[data.draw(st.integers(4, len(whole) - 1))] ^= 0xFF
    with suppress(InputError):
        assert read_table(bytes(whole), "d", Layout(sheet="Data")).keys("t") == [1, 2]


def test_a_spreadsheets_error_in_the_index_does_not_hide_its_row():
    assert series("g,y\n#REF!,2\n2,3\n3,4\n", index=["g"]) == {"y": {"#REF!": 2, 2: 3, 3: 4}}


UNUSED = st.sampled_from(
    ["", "5", "2,5", "1.5", "1.234,5", "1,234.5", "ND", "a;b", "x|y", "#1", "2020"]
)
TEXT_ROWS = st.lists(st.sampled_from(["BDL", "Suppressed", "1.2k", "see note", "few"]), max_size=2)


@settings(max_examples=400)
@given(st.data(), st.sampled_from(",;\t"), TEXT_ROWS, TEXT_ROWS, st.integers(0, 3))
def test_unused_columns_and_rows_of_text_change_no_value_unremarked(data, mark, top, end, extra):
    def written(rows):
        csv.writer(text := io.StringIO(), delimiter=mark).writerows(rows)
        return text.getvalue()

    def outcome(rows):
        with suppress(InputError):
            return read(written(rows), index=["site"], columns=["y"])
        return None, ["refused"]

    values = data.draw(
        st.lists(st.sampled_from(["1.204", "7", "0.5", "2,25"]), min_size=2, max_size=5)
    )
    rows = [[f"s{at}", value] for at, value in enumerate(values)]
    plain, _ = outcome([["site", "y"], *rows])
    rows = [*([f"a{w}", w] for w in top), *rows, *([f"z{w}", w] for w in end)]
    rows = [
        ["site", "y", *"pqr"[:extra]],
        *([*r, *(data.draw(UNUSED) for _ in range(extra))] for r in rows),
    ]
    found, warnings = outcome(rows)
    assert found in (plain, None)
    assert bool(warnings) == bool(top or end or plain is None)


CELLS = st.lists(st.sampled_from([*',;" \n\t', "a", "1", "é", '"', "x" * 100]), max_size=30).map(
    "".join
)


@settings(max_examples=500)
@given(CELLS, st.sampled_from(",;\t §"))
def test_cells_are_found_where_the_csv_module_finds_them(text, mark):
    text = (text.replace("\t", " ") if mark == " " else text.replace("a", mark)) + "\n"
    parsed = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
    expected = [[cell.strip() for cell in row] for row in parsed]
    rows, every = TextRows(text.encode(), mark), np.arange(len(expected))
    assert len(rows.lines) == len(expected)
    for at in range(max(map(len, expected)) + 1):
        cells = list(Column.of(rows.cells(at, every)))
        assert cells == [row[at] if at < len(row) else "" for row in expected]


NUMBERS = st.lists(
    st.sampled_from([*"0159.,-+eE %*p(", "000", "−", "$", "D", ")", "[1]"]), max_size=7
)


@settings(max_examples=500)
@given(st.lists(NUMBERS.map("".join), min_size=1, max_size=3), st.sampled_from([".", ",", None]))
def test_cells_read_by_their_shape_have_the_values_of_those_read_singly(cells, decimal):
    def outcome(values):
        try:
            reader = NumberReader(decimal, Layout(percent="fraction", brackets="negative"))
            numbers, flagged = reader.column(Column.of(values))
        except UnreadableError as error:
            return error.row, str(error)
        return repr(numbers.tolist()), flagged

    cells = [cell.strip() for cell in cells]
    assert outcome(packed(cells)) == outcome(cells)
