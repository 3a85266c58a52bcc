"""Where the headers and binary tables of a FITS file lie, so that parts of a table can be read from disk.

Importing astropy takes longer than fitting an archive, so it is called only for headers that are not plainly regular.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from qufit.errors import ReadError
from qufit.readers.content import MAX_BYTES

_BLOCK, _CARD = 2880, 80
_MOST_BLOCKS = 1000  # of all the headers
_VALUE = re.compile(
    r" *(?:'((?:[^']|'')*)'|([TF])|([-+]?\d+)|([-+]?(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?)) *(?:/.*)?"
)
_FORM = re.compile(r"(\d*)([PQ]?)([A-Z]).*")
_TYPES = {
    "B": "u1",
    "I": ">i2",
    "J": ">i4",
    "K": ">i8",
    "E": ">f4",
    "D": ">f8",
    "C": ">c8",
    "M": ">c16",
    "L": "i1",
}


class Hdu(NamedTuple):
    header: Mapping[str, Any]
    start: int  # of its data

    @property
    def size(self) -> int:
        """Of its data, in bytes."""
        header = self.header
        axes = [header[f"NAXIS{k + 1}"] for k in range(header["NAXIS"])]
        return int(abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0))) if axes else 0

    def check_complete(self, file_size: int) -> None:
        if file_size < (needed := self.start + self.size):
            raise ReadError(f"is truncated: it has {file_size:,} of at least {needed:,} bytes; copy it again")


def find(hdus: Sequence[Hdu], name: str) -> Hdu | None:
    return next((hdu for hdu in hdus if str(hdu.header.get("EXTNAME", "")).strip().upper() == name), None)


def read_hdus(stream: IO[bytes], size: int) -> list[Hdu]:
    if (hdus := regular_hdus(stream, size)) is not None:
        return hdus
    from astropy.io import fits

    stream.seek(0)
    opened = fits.open(stream, memmap=False, lazy_load_hdus=False)
    return [Hdu(hdu.header, hdu.fileinfo()["datLoc"]) for hdu in opened]


def regular_hdus(stream: IO[bytes], size: int) -> list[Hdu] | None:
    """None unless every value is a plain string, truth value or real number, and the parts just fill the file."""
    hdus, header, place = list[Hdu](), dict[str, Any](), 0
    for _ in range(_MOST_BLOCKS):
        stream.seek(place)
        block, place = stream.read(_BLOCK), place + _BLOCK
        if len(block) < _BLOCK or not (block.isascii() and (text := block.decode()).isprintable()):
            return None
        for card in (text[first : first + _CARD] for first in range(0, _BLOCK, _CARD)):
            if (key := card[:8].rstrip()) == "END":
                if not _is_whole(header, "XTENSION" if hdus else "SIMPLE"):
                    return None
                hdus.append(Hdu(header, place))
                header, place = {}, place + -(-hdus[-1].size // _BLOCK) * _BLOCK
                if place == size:
                    return hdus
                break
            if key not in ("COMMENT", "HISTORY", ""):
                if card[8:10] != "= " or not re.fullmatch(r"[A-Z\d_-]+", key):
                    return None
                if (value := _value(card[10:])) is None:
                    return None
                header.setdefault(key, value)
    return None


def _value(text: str) -> str | int | float | None:
    if not (match := _VALUE.fullmatch(text)):
        return None
    words, truth, whole, real = match.groups()
    if words is not None:
        return words.replace("''", "'").rstrip()
    return truth == "T" if truth else int(whole) if whole else float(real.replace("D", "E"))


def _is_whole(header: Mapping[str, Any], first: str) -> bool:
    def is_count(key: str) -> bool:
        return type(header.get(key)) is int and header[key] >= 0

    return (
        next(iter(header), "") == first
        and header.get("BITPIX") in (8, 16, 32, 64, -32, -64)
        and is_count("NAXIS")
        and all(is_count(f"NAXIS{k + 1}") for k in range(header["NAXIS"]))
        and ("PCOUNT" not in header or is_count("PCOUNT"))
        and header.get("GCOUNT", 1) == 1
        and not {"GROUPS", "ZIMAGE"} & header.keys()
    )


class Field(NamedTuple):
    """A column of a binary table."""

    name: str
    unit: str | None
    code: str  # FITS's letter for its type
    in_heap: bool
    scale: float
    zero: float
    is_plain: bool  # its cells are real numbers, truth values or one text, and mean just what they say


@dataclass(frozen=True)
class BinaryTable:
    start: int  # of the rows in the file
    n_rows: int
    heap: tuple[int, int]  # its start and end
    row: np.dtype[Any]  # an array in a cell is flat
    fields: dict[str, Field]

    @classmethod
    def of(cls, hdu: Hdu) -> "BinaryTable":
        """Damage is refused, not worked round: a column that went unseen could hold a correction or the weights."""
        header, fields, types = hdu.header, [], []
        if next(iter(header)) != "XTENSION" or header["XTENSION"] not in ("BINTABLE", "A3DTABLE"):
            raise ValueError("a header does not start as a binary table's does")
        for k in range(1, header["TFIELDS"] + 1):
            if not (match := _FORM.fullmatch(form := header[f"TFORM{k}"].strip().upper())):
                raise ValueError(f"a column has the format {form!r}")
            count, pointer, code = int(match[1] or 1), match[2], match[3]
            scale, zero = float(header.get(f"TSCAL{k}") or 1), float(header.get(f"TZERO{k}") or 0)
            sides = [*map(int, re.findall(r"\d+", str(header.get(f"TDIM{k}", ""))))]
            is_plain = code in ("BIJKED" if pointer else "BIJKEDAL") and (scale, zero) == (1, 0)
            is_plain &= f"TNULL{k}" not in header and sides in ([], [count])
            if not isinstance(name := header.get(f"TTYPE{k}"), str) or not name:
                raise ValueError(f"column {k} of a table has no name")
            fields.append(
                Field(name, header.get(f"TUNIT{k}") or None, code, bool(pointer), scale, zero, is_plain)
            )
            types.append((name, _cell_type(count, pointer, code)))
        rows = header["NAXIS2"]
        heap = hdu.start + header.get("THEAP", rows * header["NAXIS1"]), hdu.start + hdu.size
        return cls(hdu.start, rows, heap, np.dtype(types), {field.name: field for field in fields})

    def read(self, stream: IO[bytes], first: int, count: int, names: Sequence[str]) -> list[Any]:
        """Some rows of some columns, as they are stored."""
        stream.seek(self.start + first * self.row.itemsize)
        rows, columns = np.frombuffer(_exactly(stream, count * self.row.itemsize), self.row), []
        for name in names:
            if (field := self.fields[name]).in_heap:
                columns.append(
                    self._from_heap(stream, rows[name].astype(np.int64), _cell_type(1, "", field.code))
                )
            else:
                columns.append(rows[name] == ord("T") if field.code == "L" else rows[name])
        return columns

    def _from_heap(self, stream: IO[bytes], places: np.ndarray, kind: np.dtype[Any]) -> Any:
        sizes, offsets = places[:, 0] * kind.itemsize, places[:, 1] + self.heap[0]
        if places.min() < 0 or (offsets + sizes).max() > self.heap[1] or sizes.sum() > MAX_BYTES:
            raise ReadError("has arrays that lie outside its table, or are too long; write it again")
        if (sizes == sizes[0]).all() and (np.diff(offsets) == sizes[0]).all():
            stream.seek(int(offsets[0]))
            return np.frombuffer(_exactly(stream, int(sizes.sum())), kind).reshape(len(places), -1)
        cells = []
        for size, offset in zip(sizes.tolist(), offsets.tolist(), strict=True):
            stream.seek(offset)
            cells.append(np.frombuffer(_exactly(stream, size), kind))
        return cells


def small_table(hdus: Sequence[Hdu], name: str, stream: IO[bytes]) -> dict[str, list[Any]]:
    """Each column as a list of plain values, by its name in capitals. It is empty if there are no such rows."""
    if (hdu := find(hdus, name)) is None or not hdu.header["NAXIS2"]:
        return {}
    table, columns = BinaryTable.of(hdu), {}
    if table.row.itemsize != hdu.header["NAXIS1"] or hdu.size > MAX_BYTES:
        raise ValueError(f"the columns of {name} do not match its size")
    for field, cells in zip(
        table.fields.values(), table.read(stream, 0, table.n_rows, [*table.fields]), strict=True
    ):
        if field.code == "A":
            values = [cell.tobytes().partition(b"\0")[0].decode(errors="replace").rstrip() for cell in cells]
        else:
            scaled = (field.scale, field.zero) != (1, 0)
            values = [
                (cell.astype(float) * field.scale + field.zero if scaled else cell).tolist() for cell in cells
            ]
        columns[field.name.upper()] = values
    return columns


def _cell_type(count: int, pointer: str, code: str) -> np.dtype[Any]:
    if pointer:
        return np.dtype((">i4" if pointer == "P" else ">i8", (2 * count,)))
    if code in "AX":
        return np.dtype(f"S{count}" if code == "A" else ("u1", (-(-count // 8),)))
    return np.dtype(_TYPES[code] if count == 1 else (_TYPES[code], (count,)))


def _exactly(stream: IO[bytes], size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise ReadError("is truncated, or was cut short while it was being read; copy it again")
    return data
