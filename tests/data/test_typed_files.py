"""Stata, Parquet and Excel files."""

import datetime
import decimal
import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.cli.flags import FileFlags
from jaxpanel.data.files.request import Wanted
from jaxpanel.data.files.source import read_data
from jaxpanel.errors import Notes

X = Wanted(regressors={"x"})
REGIONS = {1: "west", 2: "east", 3: "north"}


def read(path, wanted=X, **flags):
    notes = Notes()
    return read_data(str(path), wanted, FileFlags(**flags), notes), " ".join(notes)


@pytest.fixture
def labelled(tmp_path):
    def labelled(codes, labels, wanted=X, **flags):
        frame = pd.DataFrame({"x": codes})
        frame.to_stata(tmp_path / "d.dta", value_labels={"x": labels}, version=118)
        frame, notes = read(tmp_path / "d.dta", wanted, **flags)
        return frame["x"], notes

    return labelled


def test_a_labelled_one_is_the_event_whatever_its_label(labelled):
    x, notes = labelled([0, 1, 1], {0: "yes", 1: "no"}, Wanted(outcome={"x"}, binary=True))
    assert x.tolist() == [0, 1, 1] and "x = 1, labelled 'no'" in notes


def test_two_other_labelled_codes_are_levels_only_in_a_binary_model(labelled):
    labels = {1: "working", 2: "idle"}
    x, _ = labelled([2, 1], labels, Wanted(outcome={"x"}, binary=True))
    assert x.tolist() == ["idle", "working"] and list(x.cat.categories) == ["working", "idle"]
    assert labelled([2, 1], labels, Wanted(outcome={"x"}))[0].tolist() == [2, 1]


def test_partly_labelled_numbers_stay_numbers(labelled):
    x, notes = labelled([30, 45, 99], {99: "refused"})
    assert x.tolist() == [30, 45, 99] and "99 = refused" in notes
    x, notes = labelled([30, 45, 99], {99: "refused"}, missing=["99"])
    assert x.dropna().tolist() == [30, 45] and not notes


def test_repeated_labels_do_not_merge_codes(labelled):
    labels = {1: "low", 2: "low", 3: "high"}
    assert labelled([1, 2, 3], labels)[0].tolist() == [1, 2, 3]
    x, _ = labelled([1, 2, 3, 4], labels, Wanted(factors={"x"}))
    assert x.tolist() == list(x.cat.categories) == ["low (1)", "low (2)", "high", "4"]


def test_a_fully_labelled_regressor_needs_a_choice(labelled):
    with pytest.raises(jp.DataError, match=r"C\(x\).*--value-labels"):
        labelled([3, 1, 2], REGIONS)
    assert labelled([3, 1, 2], REGIONS, value_labels="numbers")[0].tolist() == [3, 1, 2]
    names = ["north", "west", "east"]
    assert labelled([3, 1, 2], REGIONS, value_labels="factors")[0].tolist() == names
    assert labelled([3, 1, 2], REGIONS, Wanted(groups={"x"}))[0].tolist() == [3, 1, 2]


def test_labels_are_found_under_a_name_of_their_own(tmp_path):
    path = tmp_path / "d.dta"
    pd.DataFrame({"qq": [1, 2]}).to_stata(path, value_labels={"qq": REGIONS}, version=114)
    path.write_bytes(path.read_bytes().replace(b"qq\0", b"x\0\0", 1))
    assert read(path, Wanted(factors={"x"}))[0]["x"].tolist() == ["west", "east"]


def test_extended_missing_values_are_missing(tmp_path):
    path, code = tmp_path / "d.dta", 2_147_483_622  # .a
    frame = pd.DataFrame({"x": np.int32([5, 123456, 7])})
    frame.to_stata(path, value_labels={"x": {code: "refused"}}, write_index=False)
    path.write_bytes(path.read_bytes().replace(struct.pack("=i", 123456), struct.pack("=i", code)))
    frame, notes = read(path)
    np.testing.assert_array_equal(frame["x"], [5, np.nan, 7])
    assert not notes


@pytest.mark.parametrize(("unit", "first"), [("td", None), ("tc", None), ("tq", 164), ("ty", 2001)])
def test_stata_times(tmp_path, unit, first):
    dates = pd.to_datetime(["2001-01-01", "2002-01-01", None])
    pd.DataFrame({"x": dates}).to_stata(tmp_path / "d.dta", convert_dates={"x": unit})
    x = read(tmp_path / "d.dta", Wanted(time={"x"}))[0]["x"]
    assert x.iloc[0] == (first or dates[0]) and x.isna().tolist() == [False, False, True]


def test_parquet_keeps_types_and_index_levels(tmp_path):
    frame = pd.DataFrame(
        {
            "id": ["a", "b"],
            "t": pd.period_range("2001Q1", periods=2, freq="Q"),
            "x": [decimal.Decimal("1.250"), None],
            "g": pd.Categorical(["lo", "hi"], ["lo", "hi"]),
        }
    )
    frame.set_index(["id", "t"]).to_parquet(tmp_path / "d")
    found, _ = read(tmp_path / "d", Wanted(regressors={"x", "g"}, groups={"id"}, time={"t"}))
    np.testing.assert_array_equal(found["x"], [1.25, np.nan])
    assert found["id"].tolist() == ["a", "b"]
    assert found["t"].dtype == frame["t"].dtype and list(found["g"].cat.categories) == ["lo", "hi"]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_excel_cells_of_mixed_types(tmp_path):
    rows = [
        ["Wages"],
        [],
        [None, "id", "t ", "x"],
        [None, 1, datetime.datetime(2001, 3, 31), 1.234],
        [],
        [None, "1", "2002-03-31", "2,5"],
        [None, 2, datetime.date(2001, 3, 31), "#DIV/0!"],
    ]
    wanted = Wanted(regressors={"x"}, groups={"id"}, time={"t"})
    frame, notes = read(workbook(tmp_path / "d.xlsx", data=rows), wanted)
    np.testing.assert_array_equal(frame["x"], [1.234, 2.5, np.nan])
    assert frame["id"].tolist() == [1, 1, 2] and frame["t"].dt.year.tolist() == [2001, 2002, 2001]
    assert frame.index.tolist() == [4, 6, 7] and "row 3" in notes


def test_the_sheet_is_the_one_with_the_columns(tmp_path):
    path = workbook(tmp_path / "d.xlsx", about=[["Read me"]], blank=[], first=[["x"], [1]])
    frame, notes = read(path)
    assert frame["x"].tolist() == [1] and "'first'" in notes
    workbook(path, first=[["x"], [1]], second=[["x"], [2]])
    with pytest.raises(jp.DataError, match="--sheet"):
        read(path)
    assert [read(path, sheet=sheet)[0]["x"].item() for sheet in ("second", "1")] == [2, 1]
    with pytest.raises(jp.OptionError, match="'first', 'second'"):
        read(path, sheet="third")


@pytest.mark.parametrize("suffix", ["stata", "parquet", "excel"])
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / "d.xlsx"
    getattr(pd.DataFrame({"x": np.arange(500.0)}), f"to_{suffix}")(path)
    path.write_bytes(path.read_bytes()[:-1001])
    with pytest.raises(jp.DataError, match="damaged or cut short"):
        read(path)


@pytest.mark.parametrize(
    ("display", "numbers", "levels"),
    [
        ("%td", [-1, 21608], ["1959-12-31", "2019-02-28"]),
        ("%d", [-1, 21608], ["1959-12-31", "2019-02-28"]),
        ("%-tdD", [-1, 21608], ["1959-12-31", "2019-02-28"]),
        ("%tc", [3.6e6, 7.2e6], ["1960-01-01 01:00:00", "1960-01-01 02:00:00"]),
        ("%tC", [0, 21608 * 8.64e7 + 27_000], ["1960-01-01", "2019-02-28"]),
        ("%tw", [3076, 3077], ["2019w9", "2019w10"]),
        ("%tm", [716, 717], ["2019m9", "2019m10"]),
        ("%tq", [-1, 0], ["1959q4", "1960q1"]),
        ("%th", [119, 120], ["2019h2", "2020h1"]),
        ("%ty", [2019, 2020], ["2019.0", "2020.0"]),
    ],
)
def test_stata_times_as_levels(tmp_path, display, numbers, levels):
    path = tmp_path / "d.dta"
    pd.DataFrame({"x": [*numbers[::-1], np.nan]}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%10.0g", display.encode().ljust(6, b"\0")))
    for x in (read(path, Wanted(factors={"x"}))[0]["x"], jp.read(path)["x"]):
        assert x.dropna().sort_values().astype(str).tolist() == levels
        assert x.isna().tolist() == [False, False, True]
    assert read(path)[0]["x"].dropna().tolist() == numbers[::-1]


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize(
    ("page", "name", "labels"),
    [
        ("gbk", "地区", ["北京", "上海"]),
        ("cp1251", "регион", ["Москва", "Казань"]),
        ("cp1252", "région", ["Zürich", "Genève"]),
        ("utf-8", "地区", ["北京", "上海"]),
    ],
)
def test_stata_text_in_any_code_page(tmp_path, version, page, name, labels):
    texts = [text.encode(page) for text in (name, *labels)]
    n, a, b = (letter * len(text) for letter, text in zip("QJZ", texts, strict=True))
    path, frame = tmp_path / "d.dta", pd.DataFrame({n: [a, b], "g": [1, 2]})
    frame.to_stata(path, value_labels={"g": {1: a, 2: b}}, version=version)
    content = path.read_bytes()
    for holder, text in zip((n, a, b), texts, strict=True):
        content = content.replace(holder.encode(), text)
    path.write_bytes(content)
    by_name = read(path, Wanted(factors={name, "g"}))[0]
    for found in (by_name, jp.read(path, encoding=page, value_labels="factors")):
        assert found[name].tolist() == found["g"].tolist() == labels


def test_stata_labels_and_bytes_in_python(tmp_path):
    path = tmp_path / "d.dta"
    pd.DataFrame({"x": np.int8([3, 1, 2])}).to_stata(path, value_labels={"x": REGIONS})
    with pytest.warns(jp.JaxpanelWarning, match="'x' has a label.*value_labels='factors'"):
        assert (jp.read(path)["x"] * 100).tolist() == [300, 100, 200]


MERGED = [
    ["Wages", None, None, None, None],
    ["id", "Values", None, "w", None],
    [None, "x", "z", None, None],
    ["a", 1, 2, 7, None],
    [None, 3, None, 8, None],
    ["b", None, 5, 9, None],
    ["Source: a survey", None, None, None, None],
]
# The first and last row, and the first and last column, from zero.
SPANS = [(0, 0, 0, 4), (1, 2, 0, 0), (1, 1, 1, 2), (1, 2, 3, 4), (3, 4, 0, 0), (4, 4, 1, 2)]
SPANS += [(3, 3, 3, 4), (6, 6, 0, 4)]


def merged_xlsx(path):
    book = openpyxl.load_workbook(workbook(path, data=MERGED))
    for top, bottom, left, right in SPANS:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)


def merged_xls(path):
    pytest.importorskip("xlrd")
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("data", cell_overwrite_ok=True)
    for span in SPANS:
        sheet.merge(*span)
    for (i, j), value in np.ndenumerate(np.array(MERGED, object)):
        sheet.write(i, j, value)
    book.save(path)


def merged_ods(path):
    pytest.importorskip("odf")
    from odf import opendocument, table

    with path.open("wb") as file:
        pd.DataFrame(MERGED).to_excel(file, engine="odf", header=False, index=False)
    book = opendocument.load(str(path))
    rows = book.getElementsByType(table.TableRow)
    for top, bottom, left, right in SPANS:
        rows[top].childNodes[left].setAttribute("numberrowsspanned", bottom - top + 1)
        rows[top].childNodes[left].setAttribute("numbercolumnsspanned", right - left + 1)
    book.save(str(path))


@pytest.mark.parametrize("save", [merged_xlsx, merged_xls, merged_ods])
def test_merged_cells_are_filled_and_empty_ones_are_not(tmp_path, save):
    save(tmp_path / "d.xlsx")
    frame = jp.read(tmp_path / "d.xlsx")
    expected = {"id": ["a", "a", "b"], "x": [1, 3, np.nan], "z": [2, 3, 5], "w": [7, 8, 9]}
    np.testing.assert_equal(frame.to_dict("list"), expected)
    assert "merged cells" in frame.attrs["notes"][0]
