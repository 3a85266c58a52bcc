"""A large FITS table with a row of arrays for each source, read a block of rows at a time.

Memory then stays flat, and each worker reads its own blocks, with no need of astropy.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from qufit.errors import ReadError
from qufit.readers import content
from qufit.readers.options import ReadOptions
from qufit.readers.tables import names
from qufit.readers.tables.raw import RawTable
from qufit.readers.tables.sheets import described, rows_of_arrays, run_names
from qufit.stack import STACK_SIZE

_IN_HEAP = re.compile(r"1?[PQ]([BIJKED])\b.*")
_HEAP_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_PLAIN = re.compile(r"\d*[BIJKEDAL]")


@dataclass(frozen=True)
class _Layout:
    path: str
    start: int  # of the rows in the file
    heap: tuple[int, int]  # its start and end
    row: np.dtype[Any]
    fields: dict[str, tuple[str, str]]  # by role: the column, and its format
    columns: list[names.Column]
    positions: dict[str, int]

    def read(self, stream: IO[bytes], first: int, count: int, roles: Sequence[str]) -> dict[str, Any]:
        stream.seek(self.start + first * self.row.itemsize)
        rows = np.frombuffer(_exactly(stream, count * self.row.itemsize), self.row)
        cells = {}
        for role in roles:
            name, form = self.fields[role]
            if match := _IN_HEAP.fullmatch(form):
                cells[role] = self._from_heap(
                    stream, rows[name].astype(np.int64), np.dtype(_HEAP_TYPES[match[1]])
                )
            else:
                cells[role] = rows[name] == ord("T") if form.endswith("L") else rows[name]
        return cells

    def _from_heap(self, stream: IO[bytes], places: np.ndarray, kind: np.dtype[Any]) -> Any:
        sizes, offsets = places[:, 0] * kind.itemsize, places[:, 1] + self.heap[0]
        if places.min() < 0 or (offsets + sizes).max() > self.heap[1] or sizes.sum() > content.MAX_BYTES:
            raise ReadError("has arrays that lie outside its table, or are too long; write it again")
        if (sizes == sizes[0]).all() and (np.diff(offsets) == sizes[0]).all():
            stream.seek(int(offsets[0]))
            return np.frombuffer(_exactly(stream, int(sizes.sum())), kind).reshape(len(places), -1)
        cells = []
        for size, offset in zip(sizes.tolist(), offsets.tolist(), strict=True):
            stream.seek(offset)
            cells.append(np.frombuffer(_exactly(stream, size), kind))
        return cells


def _exactly(stream: IO[bytes], size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise ReadError("was cut short while it was being read; run again")
    return data


@dataclass(frozen=True)
class SurveyBlock:
    """Rows that are still on disk."""

    layout: _Layout
    first: int
    runs: Sequence[tuple[str, str]]
    total: int  # rows in the whole table

    def tables(self) -> Iterator[RawTable]:
        layout = self.layout
        with content.open_input(layout.path) as stream:
            cells = layout.read(stream, self.first, len(self.runs), list(layout.fields))
        return rows_of_arrays(layout.columns, layout.positions, cells, self.runs)


def survey_blocks(hdus: Any, stream: IO[bytes], options: ReadOptions) -> list[SurveyBlock] | None:
    """None unless the file is on disk and has one such table, of plain columns; astropy then reads it whole."""
    tables = [hdu for hdu in hdus if hdu.header.get("XTENSION", "").strip() in ("BINTABLE", "TABLE")]
    tables = [
        hdu
        for hdu in tables
        if len(tables) == 1 or names.has_required([*map(names.describe, hdu.columns.names)])
    ]
    path = getattr(stream, "name", None)
    if len(tables) != 1 or not isinstance(path, str) or tables[0].header["XTENSION"].strip() != "BINTABLE":
        return None
    (hdu,), size = tables, tables[0].header["NAXIS2"]
    if size <= STACK_SIZE:
        return None
    columns = described({column.name: column.unit for column in hdu.columns}, options)
    positions = names.positions(columns)
    used = {role: hdu.columns[index] for role, index in positions.items()}
    for column in used.values():
        known = _PLAIN.fullmatch(str(column.format)) or _IN_HEAP.fullmatch(str(column.format))
        if not known or (column.bscale or 1) != 1 or column.bzero or column.null is not None:
            return None
    start, row = hdu.fileinfo()["datLoc"], hdu.columns.dtype.newbyteorder(">")
    main = next(used[role] for role in ("q", "q_frac", "pa") if role in used)
    if (
        not row[main.name].shape
        or row.itemsize != hdu.header["NAXIS1"]
        or STACK_SIZE * row.itemsize > content.MAX_BYTES
    ):
        return None
    heap = start + hdu.header.get("THEAP", size * row.itemsize), start + hdu.size
    fields = {role: (column.name, str(column.format)) for role, column in used.items()}
    layout = _Layout(os.path.abspath(path), start, heap, row, fields, columns, positions)
    firsts, roles = range(0, size, STACK_SIZE), [role for role in ("name", "mjd") if role in fields]
    labels: dict[str, list[Any]] = {role: [] for role in roles}
    for first in firsts if roles else ():
        for role, cells in layout.read(stream, first, min(STACK_SIZE, size - first), roles).items():
            labels[role] += cells.tolist() if isinstance(cells, np.ndarray) else cells
    runs = run_names(labels.get("name"), labels.get("mjd"), size)
    return [SurveyBlock(layout, first, runs[first : first + STACK_SIZE], size) for first in firsts]
