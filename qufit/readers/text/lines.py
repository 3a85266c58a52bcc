"""Lines put right before a table is read from them: rows that pass for comments, and tables on their side."""

import re
from collections.abc import Sequence

import numpy as np

from qufit.readers.tables.names import describe, has_required
from qufit.readers.text.dialect import COMMENT_MARKS, sniff
from qufit.readers.text.header import is_comment, is_filler, names_in

KEPT = "\ue000"  # goes before a row's first character, so that it is not taken for a comment's mark
_MOST_SIDEWAYS = 20  # rows
_NUMBERS = re.compile(r"(?:\d[^\d]+){2}\d")


def keep_marked_rows(lines: list[str]) -> int:
    """Keep rows whose first cell is a name such as #1. Returns how many other rows of numbers are commented out."""
    marked = [index for index, line in enumerate(lines) if is_comment(line) and _NUMBERS.search(line, 0, 500)]
    if not marked:
        return 0
    plain = [line for line in lines[:5000] if not is_filler(line)]
    dialect = sniff([line[:20_000] for line in (*plain[-6:], *(lines[index] for index in marked[-6:]))])
    rows = {}
    for index in marked:
        cells = dialect.split(lines[index].strip(" "))
        if dialect.count_numbers(cells) >= max(len(cells) - 3, len(cells) / 2, 3):
            rows[index] = cells
    if not rows:
        return 0
    width = len(next(iter(rows.values())))
    headers = (names_in(line, dialect, range(width, width + 1)) for line in lines[: min(*rows, 200)][::-1])
    header = next((columns for columns in headers if columns), None)
    if header is None or header[0].role not in (None, "name", "other"):
        return len(rows)
    others = {dialect.split(line)[0] for line in lines if not is_filler(line)}
    for index, cells in list(rows.items()):
        name = cells[0].lstrip("".join(COMMENT_MARKS))
        if len(cells) == len(header) and name[:1].strip() and name not in others:
            lines[index] = (
                KEPT + lines[index].lstrip(" ")
                if not lines[index].lstrip().startswith('"')
                else lines[index].replace('"', f'"{KEPT}', 1)
            )
            del rows[index]
    return len(rows)


def upright(lines: Sequence[str]) -> list[str] | None:
    """For a table with a row for each quantity, its lines with a row for each channel; or else None."""
    content = [index for index, line in enumerate(lines[:5000]) if not is_filler(line)]
    if not 3 <= len(content) <= _MOST_SIDEWAYS or any(line.strip() for line in lines[5000:]):
        return None
    dialect = sniff([lines[index][:20_000] for index in content])
    rows = [dialect.split(lines[index]) for index in content]
    width = len(rows[-1])
    start = next(k for k in range(len(rows)) if all(len(row) == width for row in rows[k:]))
    rows = rows[start:]
    if len(rows) < 3 or width < 4:
        return None
    if not has_required([describe(row[0]) for row in rows]) and not runs_along_rows(
        *(
            np.array([dialect.number(cell) for cell in cells], dtype=float)
            for cells in (rows[0], [row[0] for row in rows])
        )
    ):
        return None
    if (
        dialect.count_words(rows[0][1:]) == 0
        and rows[0][0] == ""
        and has_required([describe(row[0]) for row in rows[1:]])
    ):
        rows = rows[1:]  # the channels' numbers, as pandas writes them
    joined = (
        "\t".join(f'"{cell}"' if " " in cell else cell for cell in cells) for cells in zip(*rows, strict=True)
    )
    return [*lines[: content[start]], *joined]


def runs_along_rows(first_row: np.ndarray, first_column: np.ndarray) -> bool:
    """Whether the frequencies, which are positive and in order, are the first row rather than the first column."""

    def ordered(values: np.ndarray) -> bool:
        steps = np.diff(values[np.isfinite(values)])
        return bool((values > 0).mean() > 0.8 and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.95)

    return first_row.size >= 4 and ordered(first_row) and (first_row.size > 12 or not ordered(first_column))
