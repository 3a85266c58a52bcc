"""From named columns to spectra: one for each source and epoch."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qufit.arrays import Floats
from qufit.errors import DataError, ReadError
from qufit.readers.options import ReadOptions
from qufit.readers.tables.epochs import as_mjd
from qufit.readers.tables.marks import blank_sentinels, marked_bad
from qufit.readers.tables.names import AXES, DESCRIPTIVE
from qufit.readers.tables.quantities import frequencies, stokes
from qufit.readers.tables.raw import RawTable
from qufit.spectrum import Origin, Spectrum


class Unreadable(NamedTuple):
    """One source of a file that cannot be used; the file's other sources still can."""

    origin: Origin
    error: DataError | ReadError


def to_spectra(table: RawTable, source: str, options: ReadOptions) -> Iterator[Spectrum | Unreadable]:
    names = table.values.pop("name", None)
    try:
        arrays, origin = _convert(table, options)
    except ReadError as error:
        fault = ReadError(table.faults[min(table.faults)]) if table.faults else error
        if not table.label:
            raise fault from None
        yield Unreadable(Origin(f"{source}:{table.label}", table.label, table.label), fault)
        return
    sources = _group_rows(names) or {table.label: np.arange(arrays["q"].size)}
    groups = [(name, *epoch) for name, rows in sources.items() for epoch in _epochs(arrays, rows)]
    for name, epoch, rows in groups:
        part = (name or "unnamed") if table.label or len(sources) > 1 else ""
        part = "-".join(filter(None, [part, epoch or table.epoch]))
        own = replace(origin, source=f"{source}:{part}" if part else source, name=name, part=part)
        chosen = {key: array[rows] for key, array in arrays.items()}
        try:
            if table.faults and (faulty := table.faults.keys() & np.asarray(rows).tolist()):
                raise ReadError(table.faults[min(faulty)])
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


def _convert(table: RawTable, options: ReadOptions) -> tuple[dict[str, Floats], Origin]:
    values = table.values
    if len({len(column) for role, column in values.items() if role != "meanings"}) > 1:
        raise ReadError("its arrays differ in length; give each one value for every channel")
    for needed in (*AXES, "q", "u", "q_frac", "u_frac", "l", "frac", "pa", "q_err", "u_err"):
        if needed in values and np.isnan(values[needed]).all():
            raise ReadError(
                f"the column {table.name(needed)} has no values; fill it in, or choose others with --columns"
            )
    blank_sentinels(table)
    with np.errstate(all="ignore"):
        arrays, unit = stokes(table, options)
    arrays |= frequencies(table, options)

    weight = values.get("weight", np.ones_like(arrays["q"]))
    if ("q_err" in arrays) != ("u_err" in arrays):
        raise ReadError("only one of Q and U has an error column; name both, or one as sigma, with --columns")
    if "q_err" not in arrays:
        arrays["q_err"] = arrays["u_err"] = np.where(weight > 0, weight, 1.0) ** -0.5
        unknown = ", ".join(column.name for column in table.columns if column.role is None)
        weights = "the weight column" if "weight" in values else "equal weights, and eta is the noise level"
        table.notes.append(f"no error columns{f' among {unknown}' if unknown else ''}: fitted with {weights}")
        table.flags += [] if "weight" in values else ["equal_weights"]
    arrays["q"] = np.where(~(weight > 0) | marked_bad(table), np.nan, arrays["q"])
    arrays |= {role: values[role] for role in ("noise_dof", *DESCRIPTIVE) if role in values}
    if "mjd" in arrays:
        arrays["mjd"] = as_mjd(arrays["mjd"])
    for option, given in (
        ("--on-pulse", options.on_pulse),
        ("--off-pulse", options.off_pulse),
        ("--frequencies", options.frequencies or ()),
    ):
        table.notes += [f"{option} does nothing, as this is a table, with no pulse phase or time"] * bool(
            np.size(np.asarray(given, dtype=object))
        )
    return arrays, Origin(flux_unit=unit, flags=tuple(table.flags), notes=tuple(table.notes))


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
