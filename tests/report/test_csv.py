import csv
import io
import math

from hypothesis import given
from hypothesis import strategies as st

from qufit.report.files.formats import csv_rows

COLUMNS = {"name": str, "rm": float, "n_chan": int}
ROWS = st.fixed_dictionaries(
    {
        "name": st.text('ab ,"\n;é').map("x{}".format),
        "rm": st.none() | st.floats().map(lambda value: value + 0.0),
        "n_chan": st.none() | st.integers(0, 3),
    }
)


@given(st.lists(ROWS, max_size=4), st.booleans())
def test_the_text_is_that_of_the_csv_module(rows, header):
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
    if header:
        writer.writeheader()
    writer.writerows(row if math.isfinite(row["rm"] or 0) else row | {"rm": None} for row in rows)
    assert csv_rows(COLUMNS, rows, header=header) == text.getvalue().encode()
