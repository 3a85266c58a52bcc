import io

import pytest
from rich.console import Console

from qufit import fit_powerlaw
from qufit.estimators.results import PowerLawResult
from qufit.report.rows import Report, columns_of, rows_of
from qufit.report.terminal.results import render_fits
from testbed import spectra

NAMES = ["J0437-4715", "PSR J1644-4559 as seen with a name that is longer than any narrow terminal is wide"]


@pytest.mark.parametrize("width", [60, 80, 200])
@pytest.mark.parametrize("count", [1, 2])
def test_a_name_is_never_broken_and_a_shared_file_is_named_once(width, count):
    (row,) = rows_of(fit_powerlaw(spectra.source()))
    rows = [row | {"source": f"data/survey.fits:{name}"} for name in NAMES[-count:]]
    console = Console(file=io.StringIO(), width=width)
    console.print(render_fits(Report(columns_of(PowerLawResult), rows)), crop=False)
    shown = console.file.getvalue()
    assert all(name in shown for name in NAMES[-count:]) and shown.count("survey.fits") == 1
    assert all(
        len(line.rstrip()) <= width for line in shown.splitlines() if NAMES[1] not in line and count > 1
    )
