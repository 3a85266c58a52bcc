"""Results as a table: its columns, their types and their units."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from qufit.estimators.results import FitResult, Result

Row = dict[str, Any]
_RM_UNIT = "rad / m2"
_IN_RM = ("rm", "header_rm", "averaged_rm", "sigma_rm", "delta_rm", "foreground_", "clean_rm", "clean_second")


@dataclass
class Report:
    columns: dict[str, type]  # str, int or float
    rows: Sequence[Row]
    settings: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # beyond those that `unit_of` knows

    def unit_of(self, column: str) -> str:
        if column in self.units:
            return self.units[column]
        if column.endswith("_mhz"):
            return "MHz"
        if "_deg" in column:
            return "deg"
        if column == "mjd":
            return "d"
        if column == "header_dm":
            return "pc / cm3"
        if column.startswith(_IN_RM) and not any(word in column for word in ("pull", "coverage")):
            return _RM_UNIT
        if column.startswith(("l_", "q_ref", "u_ref", "clean_l_")):
            # A column has one unit, so there is none to give when the inputs differ; each row has its own.
            found = {flux_unit(row) for row in self.rows if row.get("status") == "ok"}
            return found.pop() if len(found) == 1 else ""
        return ""


def flux_unit(row: Row) -> str:
    """The unit of a row's polarized flux."""
    return "" if row.get("weighting") == "stokes-i" else row.get("flux_unit") or ""


def columns_of(kind: Any, without: Iterable[str] = ()) -> dict[str, type]:
    """A result's columns, with the ones about its input last, and after them any marked as added."""
    types = {item.name: item.type if item.type in (str, int) else float for item in fields(kind)}
    shared = [item.name for item in fields(Result)]
    last = shared[shared.index("rm_corrected") :] if issubclass(kind, Result) else []
    order = [name for name in types if name not in last] + last
    added = {item.name for item in fields(kind) if item.metadata.get("added")}
    return {name: types[name] for name in sorted(order, key=added.__contains__) if name not in set(without)}


def rows_of(result: Result) -> list[Row]:
    """One for each component. A row may hold more than its columns, for the terminal."""
    if isinstance(result, FitResult):
        ranking = [tuple(model) for model in result.ranking]
        return [_plain(row) | {"ranking": ranking} for row in result.components]
    return [_plain(result)]


def _plain(result: Result) -> Row:
    return {
        name: value.item() if isinstance(value, np.generic) else value for name, value in vars(result).items()
    }


def error_row(source: str, message: str, name: str = "") -> Row:
    return {"source": source, "status": "error", "message": message, "flags": "", "name": name}
