import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table, vstack

from qufit import ReadError, read_spectra
from testbed import spectra

SOURCE = spectra.source(band="16ch")


def table():
    s = SOURCE
    return Table(
        {"FREQ": s.freq_hz / 1e9, "Q": s.q, "U": s.u * 1e3, "e_Q": s.q_err, "e_U": s.u_err * 1e3},
        units={"FREQ": "GHz", "Q": "Jy", "U": "mJy"},
    )


def assert_is_source(spectrum, keep=slice(None)):
    for name in ("freq_hz", "q", "u", "q_err", "u_err"):
        np.testing.assert_allclose(getattr(spectrum, name), getattr(SOURCE, name)[keep], rtol=1e-6)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "votable", "ascii.mrt", "ascii.ipac"])
def test_formats_are_recognised_by_content_with_their_units_and_masks(tmp_path, kind, packed):
    path, data = tmp_path / "spectrum.xyz", table()
    data["Q"] = MaskedColumn(data["Q"], mask=np.arange(16) == 0)
    data.write(path, format=kind)
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    (spectrum,) = read_spectra(path)
    assert_is_source(spectrum, slice(1, None))
    assert (spectrum.origin.flux_unit, spectrum.n_dropped) == ("Jy", 1)


def test_long_tables_and_extensions_give_a_spectrum_each(tmp_path):
    long = vstack([table(), table()])
    long["source_id"] = np.repeat([7, 3], 16)
    long.write(tmp_path / "long.fits")
    hdus = [fits.BinTableHDU(table(), name=name) for name in ("A", "B")]
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(Table({"x": [1]})), *hdus]).writeto(
        tmp_path / "two.fits"
    )
    for file, names in (("long.fits", ["7", "3"]), ("two.fits", ["A", "B"])):
        found = read_spectra(tmp_path / file)
        assert [spectrum.origin.source for spectrum in found] == [
            f"{tmp_path / file}:{name}" for name in names
        ]
        assert_is_source(found[1])


def test_polspectra(tmp_path):
    s = SOURCE
    arrays = {
        "freq": s.freq_hz,
        "stokesI": s.i,
        "stokesI_error": s.i_err,
        "stokesQ": s.q,
        "stokesQ_error": s.q_err,
    }
    arrays |= {"stokesU": s.u, "stokesU_error": s.u_err}
    columns = [
        fits.Column(name, "PD()", array=np.array([v, v[:10]], dtype=object)) for name, v in arrays.items()
    ]
    columns += [
        fits.Column("source_number", "K", array=[1, 2]),
        fits.Column("cat_id", "8A", array=["first", "second"]),
        fits.Column("l", "D", array=[10, 20]),
        fits.Column("channel_width", "D", array=[1e6, 2e6]),
    ]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "pol.fits")
    first, second = read_spectra(tmp_path / "pol.fits")
    assert_is_source(first)
    assert_is_source(second, slice(10))
    assert (second.origin.name, set(second.channel_width_hz)) == ("second", {2e6})


def test_one_bad_source_does_not_hide_the_next(qufit):
    arrays = {"freq": SOURCE.freq_hz, "q": SOURCE.q, "u": SOURCE.u}
    ragged = {name: np.array([v[: 9 if name == "u" else 10], v], dtype=object) for name, v in arrays.items()}
    fits.BinTableHDU.from_columns([fits.Column(name, "PD()", array=v) for name, v in ragged.items()]).writeto(
        "p.fits"
    )
    bad, good = qufit("fit-powerlaw", "p.fits", "--format", "csv", status=1).rows
    assert (bad["source"], good["status"]) == ("p.fits:1", "ok")
    assert "differ in length" in bad["message"]


def test_broken_files_name_the_cause(tmp_path):
    path = tmp_path / "bad.fits"
    table().write(path)
    whole = path.read_bytes()
    for data, cause in (
        (whole[:6000], "truncated"),
        (whole[:2880], "no table"),
        (whole[:100], "not a valid FITS"),
    ):
        path.write_bytes(data)
        with pytest.raises(ReadError, match=cause):
            read_spectra(path)
    table()["FREQ", "Q"].write(path, overwrite=True)
    with pytest.raises(ReadError, match="no column for u"):
        read_spectra(path)
