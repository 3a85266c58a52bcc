"""From named columns to spectra: units, shared errors, flagged channels, and one spectrum for each source."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from qufit.arrays import Floats
from qufit.errors import DataError, ReadError
from qufit.readers.options import ReadOptions
from qufit.readers.tables.epochs import as_mjd
from qufit.readers.tables.names import DESCRIPTIVE, REQUIRED, Column
from qufit.readers.tables.units import flux_factor, frequency_unit, hertz_per
from qufit.spectrum import Origin, Spectrum


class Unreadable(NamedTuple):
    """One source of a file that cannot be used; the file's other sources still can."""

    origin: Origin
    error: DataError | ReadError


@dataclass
class RawTable:
    columns: Sequence[Column]
    positions: dict[str, int]
    values: dict[str, Any]  # by role: floats, or strings for "name"
    label: str = ""  # the source, when the whole table is one of several
    notes: list[str] = field(default_factory=list)
    assumed_order: bool = False
    mjd: float | None = None  # of the whole table, from its header

    def unit(self, role: str) -> str:
        return self.columns[self.positions[role]].unit if role in self.positions else ""


def to_spectra(table: RawTable, source: str, options: ReadOptions) -> Iterator[Spectrum | Unreadable]:
    values = dict(table.values)
    names = values.pop("name", None)
    try:
        arrays, origin = _convert(table, values, options)
    except ReadError as error:
        if not table.label:
            raise
        yield Unreadable(Origin(f"{source}:{table.label}", table.label, table.label), error)
        return
    sources = _group_rows(names) or {table.label: np.arange(arrays["q"].size)}
    groups = [(name, *epoch) for name, rows in sources.items() for epoch in _epochs(arrays, rows)]
    for name, epoch, rows in groups:
        part = (name or "unnamed") if table.label or len(sources) > 1 else ""
        part = "-".join(filter(None, [part, epoch]))
        own = replace(origin, source=f"{source}:{part}" if part else source, name=name, part=part)
        chosen = {key: array[rows] for key, array in arrays.items()}
        try:
            yield _spectrum(chosen, _described(own, chosen, table.mjd if len(groups) == 1 else None, options))
        except (DataError, ReadError) as error:
            yield Unreadable(own, error)


def _epochs(arrays: dict[str, Floats], rows: Any) -> list[tuple[str, Any]]:
    """A source's rows, with a label for each time if the frequencies repeat from one time to another."""
    if "mjd" not in arrays:
        return [("", rows)]
    rows = np.asarray(rows)
    times, freq = np.nan_to_num(arrays["mjd"][rows]), arrays["freq_hz"][rows]
    if (
        np.unique([times, freq], axis=1).shape[1] == np.unique(freq).size
        or np.unique(times).size == rows.size
    ):
        return [("", rows)]
    return [
        (f"mjd{time:.10g}" if time else "undated", rows[times == time])
        for time in dict.fromkeys(times.tolist())
    ]


def _described(origin: Origin, arrays: dict[str, Any], mjd: float | None, options: ReadOptions) -> Origin:
    """With what the descriptive columns say, which are taken out of `arrays`."""
    known = {role: arrays.pop(role) for role in DESCRIPTIVE if role in arrays}
    known = {
        role: float(np.median(cells[np.isfinite(cells)]))
        for role, cells in known.items()
        if np.isfinite(cells).any()
    }
    mjd = known.get("mjd", mjd)
    origin = replace(
        origin,
        mjd=mjd,
        header_rm=known.get("header_rm"),
        header_dm=known.get("header_dm"),
        averaged_rm=known.get("averaged_rm", 0.0),
    )
    if options.ionosphere is None:
        return origin
    if mjd is None:
        raise ReadError(
            "has no time for --iono-table; add a column mjd, or a line `# mjd = ...`, or use --rm-iono"
        )
    return options.ionosphere.at(np.array([mjd])).attached(origin, np.ones(1))


def _group_rows(names: Sequence[str] | None) -> dict[str, Any]:
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(() if names is None else names):
        groups.setdefault(" ".join(name.split()), []).append(row)
    # An ID that never repeats numbers the rows, not the sources.
    return groups if any(len(rows) > 1 for rows in groups.values()) else {}


def _convert(
    table: RawTable, values: dict[str, Floats], options: ReadOptions
) -> tuple[dict[str, Floats], Origin]:
    notes, flags = list(table.notes), []
    if len({column.size for column in values.values()}) > 1:
        raise ReadError("its arrays differ in length; give each one value for every channel")
    for needed in (*REQUIRED, "q_err", "u_err"):
        if needed in values and np.isnan(values[needed]).all():
            name = table.columns[table.positions[needed]].name
            raise ReadError(f"the column {name} has no values; fill it in, or choose others with --columns")
    freq_unit, judged = frequency_unit(values["freq"], table.unit("freq"), options.freq_unit)
    if table.assumed_order and hertz_per(freq_unit) != 1:
        order = ",".join(column.name for column in table.columns)
        notes.append(
            f"assumed the columns are {order}, with frequencies in {freq_unit}; if not, set --columns"
        )
    elif judged and freq_unit != "Hz":
        notes.append(f"assumed frequencies in {freq_unit}; if not, set --freq-unit")
    arrays = {"freq_hz": values["freq"] * (hertz_per(freq_unit) or 1.0)}
    if "width" in values:
        arrays["channel_width_hz"] = values["width"] * (hertz_per(table.unit("width") or freq_unit) or np.nan)

    target = next((table.unit(role) for role in ("q", "u", "i", "q_err", "sigma") if table.unit(role)), "")
    for stokes in "qui":
        if stokes not in values:
            continue
        unit = table.unit(stokes) or target
        arrays[stokes] = values[stokes] * flux_factor(unit, target)
        shared = ("sigma",) if stokes == "i" else ("qu_err", "sigma")
        if role := next((role for role in (f"{stokes}_err", *shared) if role in values), None):
            own_unit = unit if role.startswith(f"{stokes}_") else target
            arrays[f"{stokes}_err"] = values[role] * flux_factor(table.unit(role) or own_unit, target)

    weight = values.get("weight", np.ones_like(values["q"]))
    if ("q_err" in arrays) != ("u_err" in arrays):
        raise ReadError("only one of Q and U has an error column; name both, or one as sigma, with --columns")
    if "q_err" not in arrays:
        arrays["q_err"] = arrays["u_err"] = np.where(weight > 0, weight, 1.0) ** -0.5
        unknown = ", ".join(column.name for column in table.columns if column.role is None)
        weights = "the weight column" if "weight" in values else "equal weights, and eta is the noise level"
        notes.append(f"no error columns{f' among {unknown}' if unknown else ''}: fitted with {weights}")
        flags += [] if "weight" in values else ["equal_weights"]
    flagged = ~(weight > 0) | (np.abs(values.get("flag", 0.0)) > 0)
    arrays["q"] = np.where(flagged, np.nan, arrays["q"])
    arrays |= {role: values[role] for role in ("noise_dof", *DESCRIPTIVE) if role in values}
    if "mjd" in arrays:
        arrays["mjd"] = as_mjd(arrays["mjd"])
    return arrays, Origin(flux_unit=target, flags=tuple(flags), notes=tuple(notes))


def _spectrum(arrays: dict[str, Any], origin: Origin) -> Spectrum:
    dof = arrays.pop("noise_dof", np.empty(0))
    dof = dof[np.isfinite(dof)]
    if not np.isfinite(arrays.get("channel_width_hz", np.nan)).any():
        arrays.pop("channel_width_hz", None)
    spectrum = Spectrum(**arrays, noise_dof=float(dof.min()) if dof.size else None, origin=origin)
    repeats = int(np.count_nonzero(spectrum.freq_hz[1:] == spectrum.freq_hz[:-1]))
    if repeats:
        note = (
            f"{repeats} rows repeat a frequency and count as independent; a name column tells sources apart"
        )
        spectrum.origin = spectrum.origin.remarking(note)
    return spectrum
