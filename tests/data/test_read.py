"""`jp.read`, which has no model to say what each column is for."""

import gzip
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp


@pytest.fixture
def read(tmp_path):
    def read(content, name="data", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return jp.read(tmp_path / name, **options)

    return read


def column(*cells):
    return "i,x\n" + "".join(f'{j},"{cell}"\n' for j, cell in enumerate(cells))


def test_a_clean_file_is_what_pandas_reads(read, tmp_path):
    frame = read("id,x,k,e,b,g\n1,0.5,1,,True,a\n2,-1.25,,,False,b\n")
    expected = pd.read_csv(tmp_path / "data").astype({"g": frame["g"].dtype})
    pd.testing.assert_frame_equal(frame, expected)
    assert frame.attrs["notes"] == [] and frame.equals(jp.read(str(tmp_path / "data")))


def test_options_and_notes(read):
    content = "Wages\nid^x\n-^EUR\n1^1,200\n2^-99\n"
    frame = read(content, delimiter="^", decimal="comma", missing=-99, drop_rows=3)
    np.testing.assert_array_equal(frame["x"], [1.2, np.nan])
    assert frame.attrs["notes"] == [
        "Took the column names from row 2, and skipped what is above it."
    ]
    assert str(read(column(36923), dates="serial", time="x")["x"][0].date()) == "2001-02-01"


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (column("1,200", 7), "decimal='point' or decimal='comma'"),
        (column(1, 2, "about 3"), r"missing=\['about 3'\] or drop_rows=\[4\]"),
        (column("01/02/2001"), "dates='dmy' or dates='mdy'"),
        (column("ZA", "NA"), r"missing=\['NA'\]"),
        (column("是", "否").encode("gbk"), "'是' with encoding='gb18030'"),
        (column("01jan00", "01jan40", "01jan80"), "four digits"),
        (column("19/11/01", "19/12/01", "20/01/01"), "dates='dmy' or dates='ymd'"),
    ],
)
def test_a_doubtful_column_stays_text_with_a_warning_that_names_keywords(read, content, advice):
    with pytest.warns(jp.JaxpanelWarning, match=advice) as caught:
        frame = read(content)
    assert frame["x"].dtype.kind == "O" and frame["i"][0] == 0
    assert str(caught[0].message) in frame.attrs["notes"] and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": 1}, "sheet= does not apply"),
        ({"encoding": "klingon"}, "encoding='klingon' is unknown"),
        ({"decimal": "dot"}, "decimal='dot'"),
        ({"dates": "serial"}, "time="),
        ({"dates": "serial", "time": "z"}, "time='z'"),
        ({"header_row": 0}, "at least 1"),
        ({"drop_rows": [0]}, "at least 1"),
        ({"delimiter": "::"}, "one character"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(jp.OptionError, match=message):
        read(column(1), **options)


@pytest.mark.parametrize(
    "labels", [["7", "007"], ["1.1", "1.10"], [2**53, 2**53 + 1], [10**20, 10**20 + 1]]
)
def test_identifiers_stay_apart(read, labels):
    assert read(column(*labels))["x"].nunique() == 2


@pytest.mark.parametrize(
    ("cells", "order", "dates"),
    [
        (["31dec55", "31dec65", "31dec85"], None, ["1955-12-31", "1965-12-31", "1985-12-31"]),
        (["01/01/68", "01/01/78"], None, ["1968-01-01", "1978-01-01"]),
        (["31-Dec-99", "31-Dec-00"], None, ["1999-12-31", "2000-12-31"]),
        (["31/03/19", "30/06/19", "30/09/19"], None, ["2019-03-31", "2019-06-30", "2019-09-30"]),
        (["19/12/01", "20/01/01"], "ymd", ["2019-12-01", "2020-01-01"]),
    ],
)
def test_two_digit_years(read, cells, order, dates):
    frame = read(column(*cells), dates=order)
    assert frame["x"].astype(str).tolist() == dates
    assert f"read as {dates[0][:4]}" in frame.attrs["notes"][0]


@pytest.mark.parametrize(
    "levels",
    [
        ["2019m9", "2019m10", "2020m1"],
        ["Q4 2019", "Q1 2020"],
        ["2019年9月", "2019年10月"],
        ["2019.9", "2019.10", "2020.1"],
    ],
)
def test_periods_are_levels_in_time_order(read, levels):
    x = read(column(*levels[::-1], ""))["x"]
    assert list(x.cat.categories) == levels and x.dropna().tolist() == levels[::-1]


@pytest.mark.parametrize(
    "content",
    [
        '"id" "x" "g"\n"1" 5 1e+05 "a \\"b\\" c"\n"2" 5 NA "d"\n',
        'id\tx\tg\n1\t5\t1e+05\ta "b" c\n2\t5\tNA\td\n',
        '"id","x","g"\n"p",5,1e+05,"a ""b"" c"\n"q",5,NA,"d"\n',
        '"","id","x","g"\n"1",5,1e+05,"a ""b"" c"\n"2",5,NA,"d"\n',
        '"";"id";"x";"g"\n"1";5;100000,0;"a ""b"" c"\n"2";5;NA;"d"\n',
    ],
)
def test_tables_written_by_r(read, content):
    expected = {"id": [5, 5], "x": [1e5, np.nan], "g": ['a "b" c', "d"]}
    np.testing.assert_equal(read(content).to_dict("list"), expected)


def test_an_extra_cell_is_a_row_name_only_if_those_differ(read):
    long = "id x\n" + "".join(f"{j} 5 {j}\n" for j in range(300))
    assert read(long)["x"].tolist() == list(range(300))
    with pytest.raises(jp.DataError, match=r"Row 2 has 3 cells.*drop_rows=\[2\]"):
        read("id,x\n1,0,5\n1,2,5\n")


@pytest.mark.parametrize(
    ("content", "name", "format"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1", mtime=0), "d", "rds.*readRDS"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "d", "RData"),
        (b"$FL2@(#) SPSS DATA FILE", "d", "SPSS"),
        (b"\0" * 12 + b"\xc2\xea\x81\x60", "d", "SAS"),
        (pickle.dumps({"x": [1]}), "d.csv", "pickle"),
        ('[{"x": 1, "y": 2},\n{"x": 2, "y": 3}]', "d", "JSON"),
        ('{\n "x": [1, 2]\n}', "d", "JSON"),
        ("<html><table><tr><td>1", "d.xls", "HTML"),
        (b"\3\1\2\5", "d.DBF", "dBase"),
        (b"\1\2\3", "d.sav.gz", "SPSS"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 9 else "",
)
def test_foreign_formats_are_named(read, content, name, format):
    with pytest.raises(jp.DataError, match=format):
        read(content, name)


def test_content_overrules_the_suffix(read):
    assert read(column(1, 2), "d.json")["x"].tolist() == [1, 2]


def test_an_old_workbook_names_its_package(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.raises(jp.DataError, match=r"\.xls workbook.*xlrd"):
        read(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")


def test_importing_the_package_leaves_the_readers_out():
    code = "import sys, jaxpanel; sys.exit('jaxpanel.data.files.source' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
