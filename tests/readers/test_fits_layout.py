"""The layout of a FITS file, against astropy's."""

import io
import re
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from qufit import read_spectra
from qufit.errors import ReadError
from qufit.readers.fits_layout import read_hdus, regular_hdus, small_table
from testbed.archives import write_archive
from testbed.surveys import write_survey

TEXT = st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=30)
VALUES = TEXT | st.booleans() | st.integers(-(2**62), 2**62) | st.floats(-1e300, 1e300)


def written(*hdus):
    stream = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(stream)
    return stream.getvalue()


@given(values=st.lists(VALUES, max_size=45), shape=st.lists(st.integers(1, 30), max_size=2))
def test_headers_and_places_are_astropys(values, shape):
    primary = fits.PrimaryHDU(np.ones(shape, "i2") if shape else None)
    primary.header.update({f"KEY-{k}": (value, "a / comment") for k, value in enumerate(values)})
    primary.header["HISTORY"] = "it's = not a value"
    table = fits.BinTableHDU.from_columns([fits.Column("A", "PE()", array=[np.ones(3), np.ones(900)])])
    data = written(primary, table, fits.ImageHDU(np.ones(5)))
    ours = regular_hdus(io.BytesIO(data), len(data))
    with fits.open(io.BytesIO(data)) as theirs:
        for own, other in zip(ours, theirs, strict=True):
            assert (own.start, own.size) == (other.fileinfo()["datLoc"], other.size)
            for key in set(other.header) - {"HISTORY"}:
                # astropy can take a quote inside a text for its end, if a slash follows
                if "'" not in str(own.header[key]):
                    assert (own.header[key], type(own.header[key])) == (
                        other.header[key],
                        type(other.header[key]),
                    )
    for k, value in enumerate(values):
        if isinstance(value, str):
            assert ours[0].header[f"KEY-{k}"] == value.rstrip()


def test_cells_are_astropys():
    columns = [
        fits.Column("text", "8A", array=["one two", ""]),
        fits.Column("bits", "11X", array=np.ones((2, 11), bool)),
        fits.Column("truth", "L", array=[True, False]),
        fits.Column("unsigned", "I", bzero=32768, array=np.array([1, 65000], "u2")),
        fits.Column("several", "3D", array=np.arange(6.0).reshape(2, 3)),
        fits.Column("ragged", "PJ()", array=[np.arange(2), np.arange(5)]),
        fits.Column("last", "1E", array=[0.1, 2.5]),
    ]
    data = written(fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns, name="History"))
    stream = io.BytesIO(data)
    ours, theirs = (
        small_table(read_hdus(stream, len(data)), "HISTORY", stream),
        fits.getdata(io.BytesIO(data)),
    )
    for name in set(theirs.names) - {"bits"}:
        assert ours[name.upper()] == [np.asarray(cell).tolist() for cell in theirs[name]]


@pytest.mark.parametrize(
    "card", ["HIERARCH A LONG KEY = 3", "NOTSET  =", "ODD     = *", "PAIR    = (1.0, 2.0)", "lower   = 1"]
)
def test_an_irregular_header_is_left_to_astropy(tmp_path, card):
    path = tmp_path / "a.ar"
    write_archive(path, dedispersed=False)
    (expected,), data = read_spectra(path), path.read_bytes()
    end = data.index(b"END".ljust(80))
    assert end % 2880 < 2800
    path.write_bytes(data := data[:end] + f"{card:80}{'END':80}".encode() + data[end + 160 :])
    assert regular_hdus(io.BytesIO(data), len(data)) is None
    (found,) = read_spectra(path)
    assert (found.origin, found.q.tolist()) == (expected.origin, expected.q.tolist())


@pytest.mark.parametrize(
    ("card", "damaged"),
    [
        (rb"TTYPE\d+ *= 'RM_CORR *'", b""),
        (rb"(TTYPE\d+ *=) 'RM_CORR *'", rb"\1 0"),
        (rb"TTYPE\d+ *= 'DAT_WTS *'", b""),
        (rb"END {77}", b""),
        (rb"XTENSION= 'BINTABLE'", b"XTENSION= 'TABLE'"),
    ],
)
def test_a_damaged_header_does_not_hide_what_was_done_to_an_archive(tmp_path, card, damaged):
    path = tmp_path / "a.ar"
    write_archive(path, derotated=True)
    path.write_bytes(
        re.sub(card, lambda match: match.expand(damaged).ljust(len(match[0])), path.read_bytes(), count=1)
    )
    with pytest.raises(ReadError, match="is not a valid FITS file"):
        read_spectra(path)


def test_an_archive_and_a_survey_are_read_without_astropy(tmp_path):
    write_archive(tmp_path / "a.ar", dedispersed=False)
    write_survey(tmp_path / "b.fits", 300, in_heap=True)
    code = "import sys, qufit; print(*(len(qufit.read_spectra(p)) for p in sys.argv[1:]), 'astropy' in sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "a.ar", tmp_path / "b.fits"], capture_output=True, text=True
    )
    assert done.stdout.split() == ["1", "300", "False"]
