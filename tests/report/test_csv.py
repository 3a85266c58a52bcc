import csv
import io
import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qufit.report.files.formats import csv_rows

COLUMNS = {"name": str, "rm": float, "n_chan": int}
ROWS = st.fixed_dictionaries(
    {
        "name": st.text('ab ,"\n;é').map("x{}".format),
        "rm": st.none() | st.floats() | st.floats().map(np.float64),
        "n_chan": st.none() | st.integers(0, 3),
    }
)


@given(st.lists(ROWS, max_size=4), st.booleans())
def test_the_csv_module_reads_back_every_bit(rows, header):
    text = io.StringIO(csv_rows(COLUMNS, rows, header=header).decode())
    read = list(csv.DictReader(text, None if header else COLUMNS))
    assert [{name: COLUMNS[name](cell) if cell else None for name, cell in row.items()} for row in read] == [
        row if math.isfinite(row["rm"] or 0) else row | {"rm": None} for row in rows
    ]
