"""Files that qufit cannot read, named for what they are."""

import re
import struct

HDF5_MAGIC = b"\x89HDF"
_BY_MAGIC = {
    b"PK\x03\x04": "a zip archive, or a spreadsheet that is not .xlsx; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it first",
    b"PAR1": "a Parquet file; export the table as CSV or FITS",
    b"ARROW1": "an Arrow or Feather file; export the table as CSV or FITS",
    b"SQLite format": "an SQLite database; export the table as CSV",
    b"MATLAB ": "a MATLAB file; export the table as CSV",
    b"#ASDF": "an ASDF file; export the table as ECSV or FITS",
    b"CDF\x01": "a NetCDF file; export the table as CSV",
    b"%PDF": "a PDF document; give the table behind it",
    b"\x89PNG": "a picture; give the table behind it",
    b"\xff\xd8\xff": "a picture; give the table behind it",
    b"\x0c\0\0\0HEADER_START": "a SIGPROC filterbank; fold it, or save a dedispersed dynamic spectrum with numpy",
    **{
        bytes([0x80, version]): "a pickle, which is unsafe to load; save the table as CSV"
        for version in (2, 3, 4, 5)
    },
    **{b"BZh%d" % level: "compressed with bzip2; decompress it first" for level in range(1, 10)},
    b"\xfd7zXZ": "compressed with xz; decompress it first",
    HDF5_MAGIC: "an HDF5 file; export the table as text or FITS",
    b"\x93NUMPY": "a numpy array, where text is needed; save it with numpy.savetxt",
}
_LATEX = re.compile(
    rb"(?m)^\s*\\(?:begin\{(?:tabular|table|deluxetable|longtable)|startdata)|^[^#\n]*&.*&.*\\\\\s*$"
)
_PDV = re.compile(rb"\s*File: .*\bSrc: .*\bNsub: ")


def foreign_format(start: bytes) -> str | None:
    """What a file that starts so is, and what to do about it."""
    if _is_timer(start):
        return "a Timer archive; convert it with `psrconv -o PSRFITS`"
    if _PDV.match(start):
        return (
            "text from pdv, which has no weights and may not be Stokes parameters; give the archive itself, "
            "after `psrconv -o PSRFITS` if it is in another format"
        )
    if _LATEX.search(start):
        return "a LaTeX table; give the table behind it, or convert it to CSV with astropy's ascii.latex"
    if b"<VOTABLE" not in start and re.search(rb"(?im)^\s*<(?:!doctype html|html|table)\b", start):
        return "a web page; download the table itself, as CSV or a VOTable"
    return next((remedy for magic, remedy in _BY_MAGIC.items() if start.startswith(magic)), None)


def _is_timer(start: bytes) -> bool:
    """Its header has no signature, but holds the start time and the number of bins at fixed places."""
    for order in "><" if len(start) >= 1024 else "":
        fraction, day, n_bin = struct.unpack_from(f"{order}di92xi", start, 104)
        if 0 <= fraction <= 1 and 40_000 < day < 100_000 and 0 < n_bin <= 1 << 20:
            return True
    return False
