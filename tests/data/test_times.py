"""However a time is written, it has the spacing of its clean form, or is refused."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.periods import period_numbers

STEPS = [0, 1, 2, 4]
PACKED = [
    [201911, 201912, 202001, 202003],
    [201909, 201912, 202003, 202009],
    [201911, 201912, 20201, 20203],
    [201606, 201706, 201806, 202006],
    [20193, 20194, 20201, 20203],
    [201951, 201952, 202001, 202003],
    [202052, 202053, 202101, 202103],
    [20191130, 20191231, 20200131, 20200331],
    [20191223, 20191230, 20200106, 20200120],
    [2019364, 2019365, 2020001, 2020003],
    [2019123122, 2019123123, 2020010100, 2020010102],
    [199899, 199900, 200001, 200203],
    [2019.3, 2019.4, 2020.1, 2020.3],
    [2019.11, 2019.12, 2020.01, 2020.03],
    [2019.09, 2019.1, 2019.11, 2020.01],
    [2019.51, 2019.52, 2020.01, 2020.03],
]


def spacing(times):
    """The periods since the first, found from the rows in reverse and twice over."""
    times = pd.Series(times, name="t")
    numbers = period_numbers(pd.concat([times, times])[::-1])[::-1][: len(times)]
    return (numbers - numbers[0]).tolist()


@pytest.mark.parametrize("kind", [None, float, str, object, "category", "Float64"])
@pytest.mark.parametrize("codes", PACKED, ids=str)
def test_packed_codes(codes, kind):
    assert spacing(pd.Series(codes).astype(kind) if kind else codes) == STEPS


def test_packed_codes_in_single_precision():
    assert spacing(np.float32([2019.11, 2019.12, 2020.01, 2020.03])) == STEPS


@pytest.mark.parametrize(
    "numbers",
    [
        [1, 2, 3, 60],
        [0, 7, 30, 90],
        list(range(100)),
        [1998, 1999, 2000, 2004],
        [2001, 2002, 2011, 2012],
        [1901, 1911, 2001, 2011],
        [2019.5, 2019.75, 2020, 2020.25],
        [2019.25, 2019.5, 2020.25],
        [2019.8, 2019.9, 2020, 2020.1],
        list(2019 + np.arange(1, 15) / 12),
        [20193, 20194, 20195, 20201],
        [20301, 20332, 20363, 20393],
        [21915, 21946, 21975],
        [199998, 199999, 200000, 200002],
        [201901, 201902, 201904],
        [1577836800, 1577840400, 1577847600],
        [-2, -1, 0.5],
    ],
    ids=lambda numbers: str(numbers[:4]),
)
def test_years_and_period_numbers_stay_as_they_are(numbers):
    assert period_numbers(pd.Series(numbers, name="t")).tolist() == numbers


@pytest.mark.parametrize(
    "codes",
    [
        [201903, 201904, 202001],
        [20191, 20192, 20201],
        [2019.1, 2019.2, 2020.1],
        [2019.9, 2019.1, 2019.11],
        [201925, 201926, 202001],
        [201952, 202000, 202001],
        [202051, 202052, 202101],
        [201952, 201953, 202001],
        [98, 99, 0, 1],
        [1911, 1912, 2001],
        [221130, 221231, 230131],
        [112019, 122019, 12020],
        [30112019, 31122019, 31012020],
    ],
    ids=str,
)
def test_codes_with_several_readings_are_refused(codes):
    with pytest.raises(jp.DataError, match=rf"time 't' \({min(codes)}, .*2019q4"):
        spacing(codes)


@pytest.mark.parametrize(
    "labels",
    [
        "2019年11月30日|2019年12月31日|2020年1月31日|2020年3月31日",
        "2019年12月31日 22时|2019年12月31日23时00分|2020年1月1日 00:00|2020年1月1日2時",
        "2019년 11월 30일|2019년 12월 31일|2020년 1월 31일|2020년 3월 31일",
        "2019年11月|２０１９年１２月|2020年01月份|2020년 3월",
        "二〇一九年十月|二〇一九年十一月|二〇一九年十二月|二〇二〇年二月",
        "2019年第3季度|2019年四季度|2020年第1四半期|2020년 3분기",
        "2019年Q3|2019年4Q|2020年第一季|2020Q3",
        "2019年上半年|2019年下半年|2020年上半期|2021년 상반기",
        "2019年第51周|2019年第52周|2020年第1周|2020年第3周",
        "2016年|2017年度|2018년|2020年",
        "Q3 2019|4Q2019|2020:Q1|2020 q3",
        "2019h1|2019h2|2020H1|2021-S1",
        "2019.9|2019.10|2019.11|2020.1",
        "11/2019|12/2019|1/2020|3/2020",
        "Nov 2019|December 2019|Jan-2020|2020 Mar",
        "30nov2019|2019/12/31|2020.01.31|Mar 31, 2020",
        "2020w51|2020w52|2021w1|2021w3",
        "2020-W50|2020-W51|2020-W52|2021-W01",
    ],
)
def test_spelled_times(labels):
    assert spacing(labels.split("|")) == STEPS


@pytest.mark.parametrize("start", ["2020-10-31 21:00", "2020-03-07 21:00"])
@pytest.mark.parametrize("frequency", ["h", "30min", "2h", "24h"])
@pytest.mark.parametrize("kind", [None, str, object])
def test_even_times_across_a_clock_change(start, frequency, kind):
    times = pd.Series(pd.date_range(start, periods=12, freq=frequency, tz="US/Eastern"))
    assert spacing(times.astype(kind) if kind else times) == list(range(12))


@pytest.mark.parametrize("frequency", ["6h", "D", "B", "W", "MS", "ME", "QS"])
@pytest.mark.parametrize("zone", ["US/Eastern", "Europe/Berlin", "Asia/Shanghai"])
@pytest.mark.parametrize("kind", [None, str])
def test_local_dates_across_a_clock_change(frequency, zone, kind):
    times = pd.Series(pd.date_range("2020-10-23", periods=50, freq=frequency).tz_localize(zone))
    assert spacing(times.astype(kind) if kind else times) == list(range(50))


def test_a_fit_and_its_predictions_on_packed_months():
    rng, t = np.random.default_rng(0), np.tile(np.arange(4), 60)
    frame = pd.DataFrame({"id": np.repeat(np.arange(60), 4), "t": t, "x": rng.normal(size=240)})
    frame["y"] = rng.poisson(np.exp(2 + 0.3 * frame["x"] + 0.1 * t))
    options = {"entity": "id", "time": "t", "effects": "fixed", "trend": True}
    right = jp.poisson("y ~ x", frame, **options)
    fit = jp.poisson(
        "y ~ x", frame.assign(t=np.array([201909, 201910, 201911, 201912])[t]), **options
    )
    np.testing.assert_allclose(fit.params, right.params, rtol=1e-9)
    later = fit.predict(frame.assign(t=202002))
    np.testing.assert_allclose(later, right.predict(frame.assign(t=5)), rtol=1e-9)
