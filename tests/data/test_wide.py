import pandas as pd
import pytest

from jaxpanel.data.wide import wide_hint


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("y", "y2019 y2020 x2019 x2020"),
        ("year", "y2019 y2020"),
        ("y", "y_1 y_2 x_1 x_2"),
        ("inc", "inc.80 inc.81 inc.82"),
        ("y", "y_w1 y_w2 y_w3"),
        ("y", "y_2019q4 y_2020q1"),
        ("收入", "收入2019 收入2020"),
    ],
)
def test_the_advice_reshapes_the_data(name, columns):
    frame = pd.DataFrame(0, range(3), columns.split()).assign(id=range(3))
    call = wide_hint(name, frame.columns).partition("period: ")[2].partition(" in Python")[0]
    long = eval(call, {"pd": pd, "df": frame})
    assert long.size == 3 * len(columns.split()) and len(long) > 3


@pytest.mark.parametrize(
    "columns", [[2019, 2020], ["2019 [YR2019]", "2020 [YR2020]"], ["2019_y", "2020_y"]]
)
def test_years_that_lead_the_names(columns):
    assert "look wide" in wide_hint("y", ["id", *columns])


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("x", "y x1 x2"),
        ("z", "x1 x2 x3"),
        ("y", "y2019 x"),
        ("wgae", "wage d1981 d1982"),
        ("y", ""),
    ],
)
def test_long_data_get_no_hint(name, columns):
    assert wide_hint(name, columns.split()) == ""
