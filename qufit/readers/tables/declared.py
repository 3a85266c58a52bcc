"""FITS, ECSV, VOTable, CDS and IPAC tables, through astropy."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qufit.arrays import Floats
from qufit.errors import QufitError, ReadError
from qufit.readers.content import MAX_BYTES
from qufit.readers.options import ReadOptions
from qufit.readers.tables import names
from qufit.readers.tables.assemble import RawTable
from qufit.readers.tables.epochs import as_mjd, mjd_in_header
from qufit.readers.text.dialect import Dialect
from qufit.spectrum import MAX_CHANNELS


def text_format(text: str) -> str | None:
    """The astropy format that a text declares, if any."""
    start = text[:20_000].lstrip()
    if start.startswith("# %ECSV"):
        return "ascii.ecsv"
    if start.startswith("<") and "<VOTABLE" in start:
        return "votable"
    if "Byte-by-byte Description" in start:
        return "ascii.cds"
    bars = [line for line in start.split("\n")[:200] if not line.startswith("\\")][:2]
    if (
        len(bars) == 2
        and bars[1].startswith("|")
        and any(kind in bars[1] for kind in ("double", "float", "real"))
    ):
        return "ascii.ipac"
    return None


@contextmanager
def astropy_reading(kind: str) -> Iterator[None]:
    """astropy has no one error type for a damaged file, and warns about much that does not matter here."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (QufitError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:160]
        raise ReadError(f"is not a valid {kind} file ({cause}); write or copy it again") from error


def read_declared(data: bytes, text: str, kind: str, options: ReadOptions) -> Iterator[RawTable]:
    from astropy.table import Table

    with astropy_reading(kind.removeprefix("ascii.").upper()):
        if kind == "votable":
            from astropy.io.votable import parse

            found = parse(io.BytesIO(data), verify="ignore").iter_tables()
            tables = [(table.name or "", table.to_table(use_names_over_ids=True)) for table in found]
        else:
            tables = [("", Table.read(text.rstrip("\n").split("\n"), format=kind, guess=False))]
    return _from_tables(tables, options)


def read_fits_tables(hdus: Any, size: int, options: ReadOptions) -> Iterator[RawTable]:
    from astropy.io import fits
    from astropy.table import Table

    tables = []
    with astropy_reading("FITS"):
        for hdu in hdus:
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                check_complete(hdu, size)
                if hdu.header["NAXIS2"] > MAX_CHANNELS or hdu.size > MAX_BYTES:
                    raise ReadError(
                        f"has a table over the limit of {MAX_CHANNELS:,} rows or {MAX_BYTES >> 20} MiB; split it "
                        "or average channels"
                    )
                tables.append((hdu.name, Table.read(hdu, unit_parse_strict="silent")))
    return _from_tables(tables, options)


def check_complete(hdu: Any, size: int) -> None:
    needed = hdu.fileinfo()["datLoc"] + hdu.size
    if size < needed:
        raise ReadError(f"is truncated: it has {size:,} of at least {needed:,} bytes; copy it again")


def _columns(table: Any, options: ReadOptions) -> list[names.Column]:
    columns = []
    for name in table.colnames:
        unit = str(getattr(table[name], "unit", None) or "")
        columns.append(names.describe(name)._replace(unit=unit) if unit else names.describe(name))
    given = options.given_columns()
    return columns if given is None else names.overrule(columns, given, options.freq_unit)


def _from_tables(tables: list[tuple[str, Any]], options: ReadOptions) -> Iterator[RawTable]:
    """Every table that holds spectra. With none, the first one's fault is the error."""
    if not tables:
        raise ReadError("holds no table (an image or cube, or cut short); extract a spectrum from it first")
    usable = [
        (label, table)
        for label, table in tables
        if names.has_required([*map(names.describe, table.colnames)])
    ]
    for number, (label, table) in enumerate(usable or tables[:1], start=1):
        columns = _columns(table, options)
        positions = names.positions(columns)
        cells = {role: table.columns[index] for role, index in positions.items()}
        label = (label or str(number)) if len(usable) > 1 else ""
        if not len(table):
            raise ReadError("has a table with no rows; it needs frequency, Q and U for each channel")
        if np.ndim(cells["q"][0]) == 0:
            values = {role: _values(role, cell) for role, cell in cells.items()}
            yield RawTable(columns, positions, values, label, mjd=mjd_in_header(table.meta))
            continue
        # PolSpectra: a row for each source, and an array in each cell.
        labels = _values("name", cells.pop("name")) if "name" in cells else [""] * len(table)
        for row, name in enumerate(labels):
            values = {role: _values(role, cell[row]).ravel() for role, cell in cells.items()}
            size = values["q"].size
            values = {
                role: np.resize(cell, size) if cell.size == 1 else cell for role, cell in values.items()
            }
            yield RawTable(columns, positions, values, name or str(row + 1))


def _values(role: str, cells: Any) -> Any:
    if role == "mjd":
        return as_mjd(cells)
    array = np.ma.asarray(cells)
    if role == "name":
        items = array.tolist()
        return [
            (
                item.decode(errors="replace")
                if isinstance(item, bytes)
                else ""
                if item is None
                else str(item)
            ).strip()
            for item in items
        ]
    if array.dtype.kind in "SUO":
        return _parse(role, _values("name", array.ravel()))
    return np.ma.filled(array.astype(np.float64), np.nan).view(np.ndarray)


def _parse(role: str, cells: list[str]) -> Floats:
    numbers = [Dialect(None).number(cell) for cell in cells]
    if None in numbers:
        row = numbers.index(None)
        raise ReadError(
            f"row {row + 1} has {cells[row][:40]!r} for {role}, which is not a number; correct it"
        )
    return np.array(numbers, dtype=np.float64)
