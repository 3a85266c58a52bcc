"""Tables whose format names the columns: FITS and its kin, JSON, and numpy's files."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qufit.errors import ReadError
from qufit.readers.options import ReadOptions
from qufit.readers.tables import names
from qufit.readers.tables.cells import TEXT_ROLES, store
from qufit.readers.tables.epochs import as_mjd, mjd_in_header
from qufit.readers.tables.layouts import assumed_order, doubt_errors
from qufit.readers.tables.raw import RawTable
from qufit.readers.text.dialect import PLUS_MINUS, Dialect, sniff
from qufit.readers.text.lines import runs_along_rows
from qufit.spectrum import MAX_CHANNELS


class Sheet(NamedTuple):
    """A column may be one value for all rows, and may have a `unit`."""

    label: str
    columns: Mapping[str, Any]
    meta: Mapping[str, Any] = {}


def from_matrix(array: np.ndarray, options: ReadOptions) -> RawTable:
    """Numbers with no names, a channel to a row or to a column."""
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not array.size:
        kind = "a cube" if array.ndim > 2 else "no table"
        raise ReadError(
            f"is {kind} (shape {array.shape}, type {array.dtype}); give real columns of frequency, Q and U"
        )
    given = options.given_columns()
    turned = (
        runs_along_rows(array[0], array[:, 0])
        if given is None or len(set(array.shape)) == 1
        else len(given) == len(array)
    )
    values = (array if turned else array.T).astype(float)
    _check_size(values.shape[1])
    blank = [names.Column("", None)] * len(values)
    columns = names.overrule(blank, given or names.given_columns(assumed_order(values)), None)
    positions = names.positions(columns)
    table = RawTable(
        columns, positions, {role: values[k] for role, k in positions.items()}, assumed_order=not given
    )
    if "name" in positions:
        table.values["name"] = [f"{value:.12g}" for value in table.values["name"]]
    doubt_errors(table)
    return table


def _length(column: Any) -> int:
    """0 for a single value."""
    return len(column) if isinstance(column, list) or getattr(column, "ndim", 0) > 0 else 0


def _check_size(rows: int) -> None:
    if rows > MAX_CHANNELS:
        raise ReadError(f"has more than the limit of {MAX_CHANNELS:,} rows; split it or average channels")


def from_sheets(sheets: Sequence[Sheet], options: ReadOptions) -> Iterator[RawTable]:
    """Every sheet that holds spectra. With none, the first one's fault is the error."""
    usable = [sheet for sheet in sheets if names.has_required([*map(names.describe, sheet.columns)])]
    if given := options.given_columns():
        matching = [
            [sheet for sheet in group if len(sheet.columns) == len(given)] for group in (usable, sheets)
        ]
        usable = matching[0] or matching[1] or usable
    for number, sheet in enumerate(usable or sheets[:1], start=1):
        columns = []
        for name, cells in sheet.columns.items():
            unit = str(getattr(cells, "unit", None) or "")
            columns.append(names.describe(name)._replace(unit=unit) if unit else names.describe(name))
        columns = columns if given is None else names.overrule(columns, given, options.freq_unit)
        positions, stored = names.positions(columns), list(sheet.columns.values())
        cells = {role: stored[index] for role, index in positions.items()}
        first = next(cells[role] for role in ("q", "q_frac", "pa") if role in cells)
        if not _length(first):
            raise ReadError("has a table with no rows; it needs frequency, Q and U for each channel")
        _check_size(len(first))
        if np.ndim(first[0]) == 0:
            label = (sheet.label or str(number)) if len(usable) > 1 else ""
            table = _filled(
                RawTable(columns, positions, {}, label, mjd=mjd_in_header(sheet.meta)), cells, len(first)
            )
            if given:
                doubt_errors(table)
            yield table
        else:
            yield from _row_by_row(columns, positions, cells, first)


def _row_by_row(
    columns: list[names.Column], positions: dict[str, int], cells: dict[str, Any], first: Any
) -> Iterator[RawTable]:
    """As in PolSpectra: a row for each source and epoch, and an array in each cell."""
    size = len(first)
    labels = _texts(cells.pop("name")) if "name" in cells else []
    labels = [
        label or str(row + 1) for row, label in enumerate(labels if len(labels) == size else [""] * size)
    ]
    counts, seen = Counter(labels), Counter[str]()
    own = {role: column for role, column in cells.items() if _length(column) == size}
    if "freq" in own and np.ndim(own["freq"][0]) == 0:
        del own["freq"]  # one list for all the rows
    for row, label in enumerate(labels):
        chosen = cells | {role: column[row] for role, column in own.items()}
        table = _filled(RawTable(columns, positions, {}, label), chosen, np.size(first[row]))
        if counts[label] > 1:
            mjd = np.ravel(table.values.get("mjd", np.nan))[0]
            table.epoch = f"mjd{mjd:.10g}" if np.isfinite(mjd) else f"row{row + 1}"
            seen[label + table.epoch] += 1
            table.epoch += f"-row{row + 1}" * (seen[label + table.epoch] > 1)
        yield table


def _filled(table: RawTable, cells: Mapping[str, Any], size: int) -> RawTable:
    for role, column in cells.items():
        if role == "mjd":
            table.values[role] = as_mjd(column).ravel()
        elif role not in TEXT_ROLES and (array := np.ma.asarray(column)).dtype.kind in "fiub":
            table.values[role] = np.ma.filled(array.astype(np.float64), np.nan).view(np.ndarray).ravel()
        else:
            texts = _texts(column)
            if len(texts) == 1 and role not in TEXT_ROLES:  # a list, written out as text
                texts = re.split(r"[\s,]+", texts[0].strip("[]() "))
            texts = texts if role in TEXT_ROLES else [PLUS_MINUS.sub("±", text) for text in texts]
            decimal = sniff([";".join(texts[:200]) + ";"]).decimal
            store(table, role, texts, Dialect(";", decimal), "row", range(1, len(texts) + 1))
    for role, values in table.values.items():
        if len(values) == 1:
            table.values[role] = values * size if role in TEXT_ROLES else np.resize(values, size)
    return table


def _texts(cells: Any) -> list[str]:
    items: list[Any] = (
        np.ma.asarray(cells, dtype=object if isinstance(cells, list) else None).ravel().tolist()
    )
    return [
        (
            item.decode(errors="replace") if isinstance(item, bytes) else "" if item is None else str(item)
        ).strip()
        for item in items
    ]
