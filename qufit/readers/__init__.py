"""Files in, spectra out. A file's format is recognised by its content, never by its name."""

import os
import sys
from collections.abc import Iterator, Sequence
from typing import IO, TYPE_CHECKING, Unpack

import numpy as np

from qufit.arrays import Range
from qufit.errors import DataError, ReadError
from qufit.options import with_keywords_of
from qufit.readers import content
from qufit.readers.arrays.dynamic import dynamic_spectra, is_dynamic, read_pattern
from qufit.readers.arrays.numpy_files import ZIP_MAGIC, read_npz
from qufit.readers.formats import foreign_format
from qufit.readers.options import PATTERN, ReadKeywords, ReadOptions
from qufit.readers.tables import declared
from qufit.readers.tables.assemble import Unreadable, to_spectra
from qufit.readers.text.table import read_text
from qufit.spectrum import Spectrum
from qufit.units import in_common_units

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

STDIN = "-"


@with_keywords_of(ReadOptions)
def read_spectra(path: str | os.PathLike[str], **options: Unpack[ReadKeywords]) -> list[Spectrum]:
    """Every spectrum in a table, a folded PSRFITS archive or a dynamic spectrum; `-` is standard input.

    The options are the command line's, with underscores. What a reader had to assume is in each spectrum's
    `origin.notes`.
    """
    return list(iter_named_spectra(os.fspath(path), ReadOptions(**options)))


def from_dynamic_spectrum(
    *,
    freq_hz: "ArrayLike",
    i: "ArrayLike",
    q: "ArrayLike",
    u: "ArrayLike",
    on_pulse: Range | Sequence[Range] = (),
    off_pulse: Range | Sequence[Range] = (),
    phase_bins: int | None = None,
) -> list[Spectrum]:
    """The spectrum of a pulse or burst, or of each of `phase_bins` slices of it.

    The arrays are dedispersed, and channel by time or time by channel. Windows are in samples.
    """
    options = ReadOptions(on_pulse=on_pulse, off_pulse=off_pulse, phase_bins=phase_bins)
    spectra = []
    try:
        arrays = {
            name: np.ma.asarray(values) for name, values in in_common_units(freq_hz, i=i, q=q, u=u)[0].items()
        }
        for item in dynamic_spectra(arrays, "", options):
            if isinstance(item, Unreadable):
                raise item.error
            spectra.append(item)
    except ReadError as error:
        raise DataError(f"the dynamic spectrum: {error}") from None
    return spectra


def iter_named_spectra(path: str, options: ReadOptions) -> Iterator[Spectrum]:
    """A file's spectra one at a time. The first fault raises an error that names the file."""
    source = source_name(path)
    try:
        data = content.read_limited(sys.stdin.buffer) if path == STDIN else None
        for item in iter_spectra(path, source, options, data):
            if isinstance(item, Unreadable):
                source = item.origin.source
                raise ReadError(str(item.error))
            yield item
    except ReadError as error:
        raise ReadError(f"{source}: {error}") from None


def source_name(path: str) -> str:
    return "stdin" if path == STDIN else path


def iter_spectra(
    path: str, source: str, options: ReadOptions, data: bytes | None = None
) -> Iterator[Spectrum | Unreadable]:
    """A file's spectra one at a time, reported as coming from `source`. Errors do not name the file."""
    if PATTERN in path and not os.path.exists(path):
        yield from dynamic_spectra(read_pattern(path), source, options)
        return
    with content.open_input(path, data) as stream:
        if (
            content.peek(stream, len(ZIP_MAGIC)) == ZIP_MAGIC
            and (arrays := read_npz(stream))
            and is_dynamic(arrays)
        ):
            yield from dynamic_spectra(arrays, source, options)
            return
        stream.seek(0)
        if content.peek(stream, len(content.FITS_MAGIC)) == content.FITS_MAGIC:
            yield from _from_fits(stream, source, options)
            return
        if foreign := foreign_format(content.peek(stream, 4096)):
            raise ReadError(f"is {foreign}")
        raw = content.read_whole(stream)
    _refuse_archive_options(options)
    text = content.decode(raw)
    kind = declared.text_format(text)
    for table in declared.read_declared(raw, text, kind, options) if kind else [read_text(text, options)]:
        if not "".join(table.values.get("name", ())).isascii() and content.is_code_page(raw):
            table.notes.append("names were read as Windows-1252; if they look wrong, save the file as UTF-8")
        yield from to_spectra(table, source, options)


def _from_fits(stream: IO[bytes], source: str, options: ReadOptions) -> Iterator[Spectrum | Unreadable]:
    from astropy.io import fits

    from qufit.readers.psrfits.archive import Archive, is_archive
    from qufit.readers.psrfits.spectra import archive_spectra

    size = content.size_of(stream)
    with declared.astropy_reading("FITS"):
        hdus = fits.open(stream, memmap=False, lazy_load_hdus=False)
        archive = Archive(hdus, stream, size) if is_archive(hdus) else None
    if archive is not None:
        yield from archive_spectra(archive, source, options)
        return
    _refuse_archive_options(options)
    for table in declared.read_fits_tables(hdus, size, options):
        yield from to_spectra(table, source, options)


def _refuse_archive_options(options: ReadOptions) -> None:
    if options.ionex is not None:
        raise ReadError("is a table, with no site or position for --ionex; use --iono-table or --rm-iono")
    if options.phase_bins or options.per_subint:
        raise ReadError(
            "is a table, with no pulse phase or time; --phase-bins and --per-subint need an archive"
        )
