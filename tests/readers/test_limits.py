"""What is refused is named, takes little memory, and opens nothing else."""

import io
import pickle
import socket
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from qufit import ReadError, read_spectra
from testbed import spectra
from testbed.files import PROGRAM
from testbed.forms import Form, write

COLUMNS = Form().columns(spectra.source(band="16ch"))


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def as_text(kind):
    buffer = io.StringIO()
    Table(COLUMNS).write(buffer, format=kind)
    return buffer.getvalue().encode()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (as_text("ascii.latex"), "LaTeX"),
        (as_text("ascii.html"), "web page"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (b"PAR1" + bytes(99), "Parquet"),
        (pickle.dumps(COLUMNS), "pickle"),
        (saved(fits.PrimaryHDU(np.zeros((4, 9, 8, 8))).writeto), "FITS cube"),
        (saved(lambda stream: np.save(stream, np.zeros((4, 9, 8)))), "a cube"),
        (saved(lambda stream: np.save(stream, np.random.default_rng(0).normal(size=(64, 99)))), "{stokes}"),
        (saved(lambda stream: np.savez(stream, a=np.array([{}]))), "pickled"),
        (b"PK\x03\x04" + bytes(99), "damaged"),
        (b'{"freq": [1, 2', "not a valid JSON"),
        (b'{"freq": [1], "freq": [2]}', "same key twice"),
        (b"[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_refused_is_named(tmp_path, content, words):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ReadError, match=words):
        read_spectra(tmp_path / "file")


def zipped(path, name, start, piece, count, others=()):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for other, content in others:
            archive.writestr(other, content)
        with archive.open(name, "w") as member:
            member.write(start)
            for _ in range(count):
                member.write(piece)


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(lambda stream: np.lib.format.write_array_header_1_0(stream, header))


def workbook_with(path, start, piece, count):
    with zipfile.ZipFile(write(path.with_name("plain"), COLUMNS, "xlsx")) as plain:
        others = [(name, plain.read(name)) for name in plain.namelist() if "sheet1" not in name]
    opening = b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>'
    zipped(path, "xl/worksheets/sheet1.xml", opening + start, piece, count, others)


BOMBS = {
    "an npy that promises terabytes": (
        lambda path: path.write_bytes(npy_header((10**12, 5))),
        "promises more",
    ),
    "an npz of zeros": (
        lambda path: zipped(path, "q.npy", npy_header((2**25,)), bytes(2**20), 256),
        "expands more",
    ),
    "a workbook of blanks": (lambda path: workbook_with(path, b"", b" " * 2**20, 128), "limit"),
    "a workbook of far cells": (
        lambda path: workbook_with(
            path,
            b"".join(b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>' % (k, k) for k in range(1, 5000)),
            b"",
            0,
        ),
        "limit",
    ),
    "JSON of empty lists": (lambda path: path.write_bytes(b"[" + b"[]," * 10**7 + b"[]]"), "limit"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.parametrize("name", BOMBS)
def test_limits_hold_under_a_cap_on_memory_and_time(tmp_path, name):
    make, words = BOMBS[name]
    make(tmp_path / "bomb")
    capped = [
        "bash",
        "-c",
        'ulimit -d 500000 -t 30 && exec "$@"',
        "-",
        *PROGRAM,
        "fit-powerlaw",
        tmp_path / "bomb",
    ]
    done = subprocess.run(capped, capture_output=True, text=True)
    assert done.returncode == 1 and words in done.stderr, done.stderr


@pytest.fixture
def connections(monkeypatch):
    """Every attempt to reach a host is recorded, and fails before it leaves this process."""
    tried = []

    def refuse(*arguments, **_):
        tried.append(arguments)
        raise OSError("no connections in this test")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    return tried


@pytest.mark.parametrize("element", ["FITS", "BINARY"])
def test_a_votable_cannot_point_to_another_file(tmp_path, connections, element):
    Table(COLUMNS).write(tmp_path / "other.fits")
    Table(COLUMNS).write(tmp_path / "t.xml", format="votable")
    start, _, rest = (tmp_path / "t.xml").read_text().partition("<TABLEDATA>")
    stream = f'<{element}><STREAM note=">" href="{(tmp_path / "other.fits").as_uri()}"/></{element}>'
    (tmp_path / "t.xml").write_text(start + stream + rest.partition("</TABLEDATA>")[2])
    with pytest.raises(ReadError, match="never opened"):
        read_spectra(tmp_path / "t.xml")
    (tmp_path / "t.xml").write_text(
        start.replace("<VOTABLE", '<!DOCTYPE VOTABLE [<!ENTITY a "b">]><VOTABLE') + rest
    )
    with pytest.raises(ReadError, match="entities"):
        read_spectra(tmp_path / "t.xml")
    assert not connections


@pytest.mark.parametrize("scale", ["ut1", "tdb"])
def test_a_time_column_fetches_nothing(tmp_path, connections, scale):
    Table(COLUMNS | {"epoch": Time([70000.5] * 16, format="mjd", scale=scale)}).write(tmp_path / "t.ecsv")
    assert read_spectra(tmp_path / "t.ecsv")[0].origin.mjd == pytest.approx(70000.5, abs=0.001)
    assert not connections
