"""A text file gives the clean file's table, or a message with the flag that settles it."""

import bz2
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.cli.flags import FileFlags
from jaxpanel.data.files import delimited
from jaxpanel.data.files.request import Wanted, names_in
from jaxpanel.data.files.source import read_data
from jaxpanel.errors import Notes

CLEAN = """firm,year,région,y,wage
1,2001,Zürich,0,1.25
1,2002,Zürich,1,-2.5
2,2001,Genève,1,
2,2002,Genève,0,1234.5
"""
HEADER, *BODY = CLEAN.splitlines(keepends=True)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    "firm": [1, 1, 2, 2],
    "year": [2001, 2002, 2001, 2002],
    "région": ["Zürich", "Zürich", "Genève", "Genève"],
    "y": [0, 1, 1, 0],
    "wage": [1.25, -2.5, np.nan, 1234.5],
}
WANTED = Wanted(outcome={"y"}, regressors={"wage", "région"}, groups={"firm"}, time={"year"})
X = Wanted(regressors={"x"})


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=WANTED, **flags):
        path, notes = tmp_path / "data", Notes()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(str(path), wanted, FileFlags(**flags), notes), " ".join(notes)

    return read


def column(*cells, delimiter=","):
    return "".join(
        f'{j}{delimiter}"{cell}"\n' for j, cell in zip("iabcdef", ["x", *cells], strict=False)
    )


def assert_clean(frame):
    np.testing.assert_equal({name: frame[name].tolist() for name in EXPECTED}, EXPECTED)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r").rstrip(),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "announced delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",\n", ",.\n").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "row numbers": "," + HEADER + "".join(f"{j},{row}" for j, row in enumerate(BODY)),
    "typographic minus": CLEAN.replace("-", "−"),
    "brackets": CLEAN.replace("-2.5", "(2.5)"),
    "trailing minus": CLEAN.replace("-2.5", "2.5-"),
    "full-width digits": CLEAN.replace("1.25", "１．２５"),
    "currency": CLEAN.replace("1.25", "$1.25").replace("-2.5", "-$2.5"),
    "float identifiers": CLEAN.replace("1,2001", "1.0,2001"),
    **{
        f"missing {code}": CLEAN.replace(",\n", f",{code}\n")
        for code in [".", ".a", "NA", "..", "#DIV/0!"]
    },
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(panel=CLEAN),
}
NOTED = {
    "title": ("Wages, by firm\n\n" + CLEAN, "row 3"),
    "title over semicolons": ("Wages, 2001, 2002\n" + EUROPEAN, "row 2"),
    "details": ("year,2001\nsource,survey\n" + CLEAN, "row 3"),
    "groups of columns": ("Keys,,Place,Values,\n" + CLEAN, "row 2"),
    "footer": (CLEAN + "Total,,,2,1233.25\nSource: a survey\n", "row 6, 7"),
    "files joined": (HEADER + BODY[0] + HEADER + "".join(BODY[1:]), "1 row repeating"),
    "capitals": (HEADER.upper() + "".join(BODY), "letter case"),
    "short row": (CLEAN.replace(",\n", "\n"), "too few cells (4)"),
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252"),
}
REFUSED = {
    "empty": ("", "empty"),
    "no data": (HEADER, "no data"),
    "no names": ("1,2\n3,4\n", "--header-row"),
    "long row": (CLEAN.replace("1234.5", "1,234.5"), "Row 5 has 6 cells.*--drop-rows 5"),
    "open quote": (CLEAN.replace("1,2002,Z", '1,2002,"Z'), "quote in row 3"),
    "two open quotes": (CLEAN.replace("1,Z", '1,"Z').replace("2,Gen", '2,"Gen'), "quote in row 2"),
    "word": (CLEAN.replace("1.25", "about 1"), "Row 2 of 'wage'.*--missing='about 1'"),
    "two marks": (EUROPEAN.replace("1,25", "1.25"), "'1.25' in row 2, and '-2,5' in row 3"),
    "name twice": (CLEAN.replace("year", "wage"), "Several columns are named 'wage'"),
    "stray byte": (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "Row 2 of 'région'"),
    "binary": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01\x02" * 9, "not a CSV"),
    "cut short": (gzip.compress(CLEAN.encode())[:40], "damaged"),
    "several files": (zipped(a=CLEAN, b=CLEAN), "holds 'a', 'b'"),
}


@pytest.mark.parametrize("kind", SAME)
def test_same_table_without_a_word(read, kind):
    frame, notes = read(SAME[kind])
    assert_clean(frame)
    assert not notes


@pytest.mark.parametrize("kind", NOTED)
def test_same_table_with_a_note(read, kind):
    frame, notes = read(NOTED[kind][0])
    assert_clean(frame)
    assert NOTED[kind][1] in notes


@pytest.mark.parametrize("kind", REFUSED)
def test_refusal_names_the_cause(read, kind):
    with pytest.raises(jp.DataError, match=REFUSED[kind][1]):
        read(REFUSED[kind][0])


def test_flags_settle_the_layout(read):
    content = ("Wages\n" + HEADER + "-,-,-,-,EUR\n" + "".join(BODY)).replace(",", "^")
    with pytest.raises(jp.DataError, match="--drop-rows 3"):
        read(content, delimiter="^")
    frame, notes = read(content, delimiter="^", header_row=2, drop_rows=[3])
    assert_clean(frame)
    assert not notes
    with pytest.raises(jp.OptionError, match="--sheet does not apply to a text file"):
        read(CLEAN, sheet="1")


@pytest.mark.parametrize(
    ("page", "name", "labels"),
    [
        ("gb18030", "地区", ["是", "否"]),
        ("cp1251", "регион", ["да", "нет"]),
        ("cp1250", "město", ["Plzeň", "Třebíč"]),
        ("cp932", "地域", ["東京", "大阪"]),
        ("cp949", "지역", ["서울", "부산"]),
        ("cp874", "ภาค", ["เหนือ", "ใต้"]),
    ],
)
def test_a_name_in_the_formula_settles_the_code_page(read, page, name, labels):
    content = column(*labels).replace("x", name).encode(page)
    assert read(content, Wanted(regressors={name}))[0][name].tolist() == labels


def test_unclear_code_page_matters_only_for_labels_in_the_formula(read):
    content = column("是", "否", "是").encode("gb18030")
    with pytest.raises(jp.DataError, match="'是' with --encoding gb18030"):
        read(content, X)
    assert read(content, X, encoding="gbk")[0]["x"].tolist() == ["是", "否", "是"]
    assert pd.factorize(read(content, Wanted(groups={"x"}))[0]["x"])[0].tolist() == [0, 1, 0]
    with pytest.raises(jp.DataError, match="Row 2 is not valid utf-8"):
        read(content, X, encoding="utf-8")
    with pytest.raises(jp.OptionError, match="unknown"):
        read(content, X, encoding="klingon")


@pytest.mark.parametrize(
    ("cell", "delimiter", "point", "comma"),
    [("1,200", ",", 1200, 1.2), ("1.200", ";", 1.2, 1200), ("1,200", ";", 1200, 1.2)],
)
def test_a_mark_before_three_digits_needs_evidence(read, cell, delimiter, point, comma):
    content = column(cell, 7, delimiter=delimiter)
    with pytest.raises(jp.DataError, match=r"could be .*--decimal comma"):
        read(content, X)
    for mark, value in ((".", point), (",", comma)):
        assert read(content, X, decimal=mark)[0]["x"].tolist() == [value, 7]
        beside = content.replace("a", f'"0{mark}5"')
        assert read(beside, X)[0]["x"].tolist() == [value, 7]


def test_points_are_decimal_in_a_comma_separated_file(read):
    assert read(column("1.200", 7), X)[0]["x"].tolist() == [1.2, 7]
    with pytest.raises(jp.DataError, match="not a number with --decimal ','"):
        read(column("1.25"), X, decimal=",")


def test_numbers_keep_every_digit_in_a_long_file(read):
    rng = np.random.default_rng(0)
    values = rng.normal(size=60_000) * 10.0 ** rng.integers(-20, 20, 60_000)
    content = pd.DataFrame({"x": values}).to_csv()
    np.testing.assert_array_equal(read(content, X)[0]["x"], values)


def test_percent(read):
    frame, notes = read(column("5%", "12.5 %"), X)
    assert frame["x"].tolist() == [5, 12.5] and "percent" in notes
    with pytest.raises(jp.DataError, match="'5%'"):
        read(column("5%", 0.2, 0.3), X)


@pytest.mark.parametrize(
    "labels",
    [
        ["7", "007"],
        ["1.1", "1.10"],
        [2**53, 2**53 + 1],
        [10**20, 10**20 + 1],
        [1, 2, "3+"],
        ["1e2", 100],
    ],
)
def test_labels_stay_apart(read, labels):
    for wanted in (Wanted(groups={"x"}), Wanted(factors={"x"})):
        assert read(column(*labels), wanted)[0]["x"].nunique() == len(labels)


def test_missing_labels(read):
    def labels(*cells, **flags):
        return read(column(*cells), X, **flags)[0]["x"].dropna().tolist()

    assert labels("north", "NA", "none", ".") == ["north", "none"]
    assert labels("TRUE", "NA", "false") == [True, False]
    assert labels("1", "-99.0", "?", missing=["-99", "?"]) == [1]
    with pytest.raises(jp.DataError, match="--missing NA"):
        labels("ZA", "NA")
    assert labels("ZA", "NA", missing=["NA"]) == ["ZA"]
    assert labels("ZA", "NA", missing=["."]) == ["ZA", "NA"]


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        (["2001-02-01", "2001/3/13"], None),
        (["01/02/2001", "13/03/2001"], None),
        (["2/1/01", "3/13/01"], None),
        (["01.02.2001"], None),
        (["01feb2001", "13 March 2001"], None),
        (["01/02/2001"], "dmy"),
        (["02/01/2001"], "mdy"),
        ([36923, 36963], "serial"),
    ],
)
def test_dates(read, cells, dates):
    frame, _ = read(column(*cells), Wanted(time={"x"}), dates=dates)
    assert frame["x"].astype(str).tolist() == ["2001-02-01", "2001-03-13"][: len(cells)]


def test_dates_as_levels_sort_in_time(read):
    frame, _ = read(column("31/01/2001", "01/02/2001"), Wanted(factors={"x"}))
    assert frame["x"].tolist() == ["2001-01-31", "2001-02-01"]


def test_unclear_dates(read):
    time = Wanted(time={"x"})
    with pytest.raises(jp.DataError, match="--dates dmy or --dates mdy"):
        read(column("01/02/2001"), time)
    with pytest.raises(jp.DataError, match="mix day first"):
        read(column("13/02/2001", "02/13/2001"), time)
    assert "--dates serial" in read(column(36923, 36963), time)[1]


def test_a_fault_in_an_unused_column_stops_nothing(read):
    content = "x,z,z,w,name\n1,2,2,about 3,éééé\n2,2,2,4,b\n3,2,2,5,".encode() + b"\xfc\n"
    assert read(content, X)[0]["x"].tolist() == [1, 2, 3]


def test_a_quoted_cell_may_be_long_and_have_several_lines(read):
    cells = ["one\n\ntwo, three\nfour\n\n", "a" * 200_000]
    assert read(column(*cells), X)[0]["x"].tolist() == [cell.strip() for cell in cells]


def test_names_in_a_formula():
    formula = "a + np.log(b.c) + C(d, Treatment('e')) + I(`f g` * Q('h')) + i.abs() + C( `j` ):工资"
    assert names_in(formula) == ({"a", "b.c", "f g", "h", "i", "工资"}, {"d", "j"})


LONG = HEADER + "".join(BODY) * 100
LONG_FILES = {
    "clean": (LONG, True),
    "byte-order mark": ("\ufeff" + LONG, True),
    "windows lines": (LONG.replace("\n", "\r\n"), True),
    "quotes": (LONG.replace("Zürich", '"Zürich, (""ZH"")"'), True),
    "space before a quote": (LONG.replace("Zürich", ' "Zürich"'), False),
    "announced delimiter": ("sep=,\n" + LONG, False),
    "padded": (LONG.replace(",", " , "), True),
    "decimal commas": (LONG.replace(",", ";").replace(".", ","), True),
    "word": (LONG + "3,2001,Bern,0,about 1\n", True),
    "mac lines": (LONG.replace("\n", "\r"), False),
    "title": ("Wages,,,,\n" + LONG, False),
    "empty top": (",,,,\n" + LONG, False),
    "empty line": (LONG + "\n" + BODY[0], False),
    "empty cells": (LONG + ",,,,\n" + BODY[0], False),
    "files joined": (LONG + "\ufeff" + LONG, False),
    "total": (LONG + "Total,,,2,1233.25\n\n", False),
    "short row": (LONG + "3,2001,Bern\n" + BODY[0], False),
    "open quote": (LONG + '3,2001,Bern,0,"1\n', False),
    "cell of two lines": (LONG + '3,2001,"Be\nrn",0,1\n' + BODY[0], False),
}


@pytest.mark.parametrize("kind", LONG_FILES)
def test_the_quick_readers_change_nothing(read, monkeypatch, kind):
    def outcome():
        try:
            frame, notes = read(content)
        except jp.DataError as error:
            return str(error)
        return frame.to_csv(), frame.dtypes.to_dict(), notes

    def spy(*args):
        taken.append(plain(*args))
        return taken[-1]

    (content, is_plain), plain, taken = LONG_FILES[kind], delimited._read_plain, []
    monkeypatch.setattr(delimited, "_read_plain", spy)
    quick = outcome()
    assert (taken[0] is not None) == is_plain
    monkeypatch.setattr(delimited, "_read_plain", lambda *_: None)
    monkeypatch.setattr("jaxpanel.data.files.values._Reader._plain", lambda *_: None)
    assert quick == outcome()
