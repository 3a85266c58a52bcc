"""Files that qufit cannot read, named for what they are."""

import re
import struct

HDF5_MAGIC = b"\x89HDF"
_BY_MAGIC = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"BZh9": "compressed with bzip2; decompress it first",
    b"\xfd7zXZ": "compressed with xz; decompress it first",
    HDF5_MAGIC: "an HDF5 file; export the table as text or FITS",
    b"\x93NUMPY": "a numpy array; save it with numpy.savetxt",
}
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
    return next((remedy for magic, remedy in _BY_MAGIC.items() if start.startswith(magic)), None)


def _is_timer(start: bytes) -> bool:
    """Its header has no signature, but holds the start time and the number of bins at fixed places."""
    for order in "><" if len(start) >= 1024 else "":
        fraction, day, n_bin = struct.unpack_from(f"{order}di92xi", start, 104)
        if 0 <= fraction <= 1 and 40_000 < day < 100_000 and 0 < n_bin <= 1 << 20:
            return True
    return False
