"""Plain text tables."""

import heapq
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from qufit.arrays import Floats
from qufit.errors import ReadError
from qufit.readers.options import ReadOptions
from qufit.readers.tables import names
from qufit.readers.tables.assemble import RawTable
from qufit.readers.tables.epochs import as_mjd, mjd_in_comments
from qufit.readers.tables.names import Column
from qufit.readers.text.dialect import Dialect, sniff
from qufit.readers.text.header import find_header, is_filler

_RM_TOOLS_ORDER = {5: "freq,q,u,q_err,u_err", 7: "freq,i,q,u,i_err,q_err,u_err"}


def read_text(text: str, options: ReadOptions) -> RawTable:
    lines = text.split("\n")
    content = [index for index, line in enumerate(lines) if line[:1].isdigit() or not is_filler(line)]
    sample = _sample(lines, content)
    dialect = sniff(sample)
    typical = [cells for cells in map(dialect.split, sample) if _is_data(cells, dialect)]
    if not typical:
        cause = "has no rows of numbers" if content else "is empty, or has only comments"
        raise ReadError(f"{cause}; a table needs frequency, Q and U for each channel")
    width, given = Counter(map(len, typical)).most_common(1)[0][0], options.given_columns()
    # A separator at the end of every row does not make a column, unless the column has a name.
    widths = range(
        width - min(_trailing_blanks(cells) for cells in typical if len(cells) == width), width + 1
    )
    header = find_header(lines, dialect, widths, names_given=given is not None)
    if header.columns is None and dialect.separator == "\t":
        filled = [any(column) for column in zip(*typical, strict=False)][: widths.start]
        if not all(filled) and not (given and len(given) in widths):  # the tabs only align the columns
            dialect, widths = dialect._replace(separator=None), range(sum(filled), sum(filled) + 1)
    rows = [index for index in content if index >= header.first_row]

    columns = header.columns or [Column("", None)] * (
        len(given) if given and len(given) in widths else widths.start
    )
    assumed = given is None and not any(column.name for column in columns)
    if assumed:
        if len(columns) not in _RM_TOOLS_ORDER:
            raise ReadError(
                f"has {len(columns)} columns and no names, which is no known layout; name them with --columns, "
                "such as freq,i,q,u,_,i_err,q_err,u_err,_"
            )
        columns = names.overrule(columns, names.given_columns(_RM_TOOLS_ORDER[len(columns)].split(",")), None)
    elif given is not None:
        columns = names.overrule(columns, given, options.freq_unit)
    positions = names.positions(columns)
    values = _read_plain(lines, rows, dialect, len(columns), positions) or _read_cells(
        lines, rows, dialect, columns, positions
    )
    if assumed:
        _check_assumed_order(values)
    return RawTable(
        columns, positions, values, assumed_order=assumed, mjd=mjd_in_comments(lines[: header.first_row])
    )


def _sample(lines: Sequence[str], content: Sequence[int]) -> list[str]:
    """Rows from all over the table, and the longest, in case most are flagged."""
    longest = heapq.nlargest(3, content[:: 1 + len(content) // 5000], key=lambda index: len(lines[index]))
    chosen = dict.fromkeys([*content[:: -max(1, len(content) // 12)], *longest])
    return [lines[index][:20_000] for index in chosen]


def _is_data(cells: Sequence[str], dialect: Dialect) -> bool:
    """Several numbers, or a flagged channel's frequency."""
    numbers = dialect.count_numbers(cells)
    return numbers >= 2 or (numbers == 1 and len(cells) >= 3 and dialect.count_words(cells) <= 1)


def _trailing_blanks(cells: Sequence[str]) -> int:
    return next((count for count, cell in enumerate(reversed(cells)) if cell), len(cells))


def _read_plain(
    lines: Sequence[str], rows: Sequence[int], dialect: Dialect, width: int, positions: dict[str, int]
) -> dict[str, Any] | None:
    """The columns of a table that holds nothing but ordinary numbers, quickly; None for any other."""
    if dialect.decimal != "." or "name" in positions or not rows:
        return None
    try:
        table = np.loadtxt([lines[row] for row in rows], delimiter=dialect.separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return {role: table[:, index] for role, index in positions.items()} if table.shape[1] == width else None


def _read_cells(
    lines: Sequence[str],
    rows: Sequence[int],
    dialect: Dialect,
    columns: Sequence[Column],
    positions: dict[str, int],
) -> dict[str, Any]:
    numeric = {role: index for role, index in positions.items() if role != "name"}
    table, labels = np.empty((len(rows), len(numeric))), []
    for target, row in zip(table, rows, strict=True):
        cells = dialect.split(lines[row])
        if len(cells) < len(columns) or any(cells[len(columns) :]):
            quote = re.sub(r"\s+", " ", lines[row].strip())[:60]
            raise ReadError(
                f"line {row + 1} has {len(cells)} cells, not {len(columns)} ({quote!r}); correct it, write nan "
                "for a missing value, or start it with #"
            )
        numbers = [dialect.number(cells[index]) for index in numeric.values()]
        if None in numbers:
            numbers = [
                as_mjd([cells[index]])[0] if value is None and role in names.DESCRIPTIVE else value
                for value, (role, index) in zip(numbers, numeric.items(), strict=True)
            ]
        if None in numbers:
            index = list(numeric.values())[numbers.index(None)]
            raise ReadError(
                f"line {row + 1} has {cells[index][:40]!r} for {columns[index].name}, which is not a number; "
                "correct it, write nan for a missing value, or start the line with #"
            )
        target[:] = numbers
        if "name" in positions:
            labels.append(cells[positions["name"]])
    values: dict[str, Any] = dict(zip(numeric, table.T, strict=True))
    return values | {"name": labels} if labels else values


def _check_assumed_order(values: dict[str, Floats]) -> None:
    """Other tools write 5 or 7 columns too, with Stokes parameters where RM-Tools has errors."""
    remedy = "name them with --columns, such as freq,i,i_err,q,q_err,u,u_err or freq,i,q,u,_"
    if any((column < 0).any() for role, column in values.items() if role.endswith("_err")):
        raise ReadError(
            f"the columns have no names, and in RM-Tools' order an error would be negative; {remedy}"
        )
    if "i" in values and not (values["q"] < 0).any():
        usable = np.all([values[role] > 0 for role in ("q", "i_err", "q_err", "u_err")], axis=0)
        if usable.any():
            third, fifth, sixth, last = (
                np.median(np.log(values[role][usable])) for role in ("q", "i_err", "q_err", "u_err")
            )
            if max(abs(third - last), abs(fifth - last)) < 0.7 and sixth - last > 1:
                raise ReadError(
                    f"the columns have no names, and look like values and errors in turn; {remedy}"
                )
