"""Stata, Parquet and Excel files."""

import datetime
import decimal
import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.files import Format, Wanted, read_data
from jaxpanel.errors import Notes

X = Wanted(regressors={"x"})
REGIONS = {1: "west", 2: "east", 3: "north"}


def read(path, wanted=X, **flags):
    notes = Notes()
    return read_data(str(path), wanted, Format(**flags), notes), " ".join(notes)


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
