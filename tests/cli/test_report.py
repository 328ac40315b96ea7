import csv
import io

import numpy as np
import pandas as pd

from jaxpanel.cli.report import Printout


def test_csv_has_no_text_that_a_spreadsheet_would_run():
    active = ["=1+0", "+A1", "-1+2", "@SUM(A1)", " =1", "\t1", "＝1"]
    inert = ["-5", "+1.5e-3", "a=b", "x"]
    index = pd.Index([*active, *inert, "a\r=1"], name="=id")
    table = pd.DataFrame({"@x": -0.1 - 0.2, "n": -3, "gap": np.nan}, index)
    header, *rows = csv.reader(io.StringIO(Printout("", {"t": table}, {}).to_csv(), newline=""))
    assert header == ["'=id", "'@x", "n", "gap"]
    assert [row[0] for row in rows] == [*(f"'{text}" for text in active), *inert, "a\n=1"]
    assert rows[0][1:] == ["-0.30000000000000004", "-3", ""]
