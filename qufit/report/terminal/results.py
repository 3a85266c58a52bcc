"""Results for a person to read, in 80 columns."""

from collections.abc import Iterator, Sequence

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from qufit.estimators.results import FLAGS
from qufit.report.numbers import concise, interval, plain, plus_minus, printable, probability
from qufit.report.rows import Report, Row, flux_unit

_RM = "rad/m²"
_FAINT_AT_FIXED_RM = "no detection at this RM; the flux is biased high, and significance gives an upper limit"
_FLUX = "flux"  # stands for the row's own unit
# Column, label, unit, and its heading in a table of many sources, if it is there.
_ESTIMATES = (
    ("rm", "RM", _RM, "RM"),
    ("rm_corrected", "RM less ionosphere", _RM, ""),
    ("alpha", "spectral index", "", "alpha"),
    ("l_ref", "polarized flux", _FLUX, "L_ref"),
    ("l_peak", "peak amplitude", _FLUX, "L_peak"),
    ("frac_pol", "polarized fraction", "", "fraction"),
    ("pa0_deg", "intrinsic angle", "deg", "PA0"),
    ("pa_ref_deg", "angle at reference", "deg", ""),
    ("leakage_q", "leakage into Q", "", ""),
    ("leakage_u", "leakage into U", "", ""),
    ("eta", "noise scale eta", "", ""),
)
_FIGURES = (
    ("l_debiased", "debiased amplitude", _FLUX),
    ("rm_err_classic", "classic RM error", _RM),
    ("pa0_err_classic_deg", "classic angle error", "deg"),
    ("rmsf_fwhm", "RMSF width", _RM),
    ("rm_max", "RM_max", _RM),
)


def new_table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(Text(heading), justify="right" if index else "left", overflow="fold")
    return table


def render_fits(report: Report) -> RenderableType:
    fitted = [row for row in report.rows if row["status"] == "ok"]
    if len(report.rows) == 1 and fitted:
        body = _one_source(fitted[0], report.settings.get("confidence", 0.0))
    else:
        folder = _common_folder([row["source"] for row in report.rows])
        heading = [Text(f"in {printable(folder)}/", "dim", overflow="fold")] * bool(folder)
        body = [*heading, _many_sources(report, fitted, f"{folder}/" if folder else "")]
    seen = {flag for row in fitted for flag in row["flags"].split(";")}
    texts = FLAGS | (
        {"not_detected": _FAINT_AT_FIXED_RM} if report.settings.get("fix_rm") is not None else {}
    )
    legend = [Text.assemble((flag, "yellow"), f": {text}") for flag, text in texts.items() if flag in seen]
    return Group(*body, *([Text()] if legend else []), *legend)


def _common_folder(sources: Sequence[str]) -> str:
    folder = sources[0].rpartition("/")[0]
    while folder and not all(source.startswith(f"{folder}/") for source in sources):
        folder = folder.rpartition("/")[0]
    return folder


def _detected(row: Row) -> bool:
    return "not_detected" not in row["flags"]


def _measured(row: Row, name: str) -> bool:
    """Without a detection, what a search found is only noise. At a fixed RM there was no search."""
    of_source = name.startswith(("rm", "alpha", "l_ref", "l_peak", "frac_pol", "pa"))
    return _detected(row) or not of_source or row["rm_search_min"] == row["rm_search_max"]


def _has(row: Row, name: str) -> bool:
    return row.get(name) is not None and row[name] == row[name]


def _one_source(row: Row, confidence: float) -> list[RenderableType]:
    table = new_table("", "value", f"{100 * confidence:.4g}% interval", "unit")
    table.columns[3].justify = "left"
    for label, value, ends, unit in _lines(row):
        table.add_row(label, value, ends, Text(printable(flux_unit(row)) if unit == _FLUX else unit))
    if not any(table.columns[2].cells):
        table.columns[2].header = ""
    verdict = "detected" if _detected(row) else "NOT DETECTED"
    significance = (
        f" at {row['n_sigma']:.1f} sigma" if _detected(row) else f": {row['n_sigma']:.1f} sigma"
    ) + f" (false-alarm probability {probability(row['log10_p'])}), S/N {row['snr']:.1f}"
    return [
        Text(printable(row["source"]), "bold", overflow="fold"),
        *(Text(printable(line), "dim") for line in _context(row)),
        *map(Text, _noise(row)),
        Text.assemble((verdict, "bold green" if _detected(row) else "bold red"), significance),
        Text(),
        table,
    ]


def _lost(row: Row) -> list[str]:
    rejected = row["n_rejected"]
    counts = {"dropped": row["n_dropped"], "clipped": row["n_clipped"] - rejected, "rejected": rejected}
    return [f"{count} {word}" for word, count in counts.items() if count]


def _noise(row: Row) -> Iterator[str]:
    count, spread, correlation = row["n_rejected"], row["noise_spread"], row["noise_correlation"]
    found = [f"{count} channel{'s are outliers' if count > 1 else ' is an outlier'}"] * bool(count)
    found += [f"its level is off by a factor that spans {spread:.1f}"] * (spread > 1)
    found += [f"neighbouring channels are correlated by {correlation:.2f}"] * bool(correlation)
    if found:
        yield f"The noise is not as stated: {'; '.join(found)}. The results allow for that."


def _context(row: Row) -> Iterator[str]:
    lost = _lost(row)
    line = f"{row['n_chan']} channels{' (' + ', '.join(lost) + ')' if lost else ''}"
    line += f", {row['freq_min_mhz']:.6g} to {row['freq_max_mhz']:.6g} MHz"
    yield line + "".join(f", {key} {row[key]}" for key in ("method", "weighting", "model") if key in row)
    searched = f"RM searched from {row['rm_search_min']:.5g} to {row['rm_search_max']:.5g} {_RM}"
    parts = [searched] * (row["rm_search_min"] < row["rm_search_max"])
    parts += [f"reference frequency {row['ref_freq_mhz']:.6g} MHz"] if "ref_freq_mhz" in row else []
    yield from [", ".join(parts)] * bool(parts)
    if row["on_pulse"]:
        parts = [row["name"], f"MJD {row['mjd']:.5f}" if _has(row, "mjd") else ""]
        parts += [f"fitted over {row['n_phase_groups']} phase groups"] * (row["n_phase_groups"] > 1)
        yield from [", ".join(filter(None, parts))] * any(parts)
        ends = f"{row['on_pulse']} {row['off_pulse']}".replace(";", "").split()
        unit = "turns" if max(map(float, ends)) <= 1 else "samples"
        yield f"on pulse {row['on_pulse']}, off pulse {row['off_pulse']} ({unit})"
    known = [
        f"{key} {row[column]:g}"
        for key, column in (("RM", "header_rm"), ("DM", "header_dm"))
        if _has(row, column)
    ]
    yield from [f"in the header: {', '.join(known)}"] * bool(known)
    yield from [f"ionosphere from {row['ionosphere']}"] * bool(row["ionosphere"])


def _lines(row: Row) -> Iterator[tuple[str, str, str, str]]:
    for name, label, unit, _ in _ESTIMATES:
        if not _has(row, name):
            continue
        value, err = row[name], row.get(f"{name}_err")
        if not (_measured(row, name) or err == 0):
            yield label, f"[{plain(value)}]", "not a measurement" if name == "rm" else "", unit
        elif err is None:
            yield label, plain(value, ".6g" if name == "rm" else ".4g"), "", unit
        else:
            ends = interval(value, err, row[f"{name}_lo"], row[f"{name}_hi"]) if f"{name}_lo" in row else ""
            yield label, plus_minus(value, err), ends, unit
    yield from ((label, plain(row[name]), "", unit) for name, label, unit in _FIGURES if _has(row, name))
    if _has(row, "residual_n_sigma"):
        yield "signal in residuals", f"{row['residual_n_sigma']:.1f}", "", "sigma"
    if "model" in row:
        yield "by Wilks (too high)", f"{row['n_sigma_wilks']:.1f}", "", "sigma"
    for name, label, unit in (
        ("l_upper_limit", "polarized flux", _FLUX),
        ("frac_pol_upper_limit", "fraction", ""),
    ):
        if _has(row, name):
            yield f"{label}, {100 * row['upper_limit_level']:g}% limit", f"< {row[name]:.3g}", "", unit
    if _has(row, "p_monte_carlo"):
        ends = f"{row['p_monte_carlo_lo']:.2g} to {row['p_monte_carlo_hi']:.2g}"
        yield "Monte Carlo probability", f"{row['p_monte_carlo']:.2g}", ends, ""


def _many_sources(report: Report, fitted: Sequence[Row], prefix: str) -> Table:
    units = {flux_unit(row) for row in fitted}
    common = printable(units.pop()) if len(units) == 1 else ""
    shown = [(name, short, unit) for name, _, unit, short in _ESTIMATES if short and name in report.columns]
    if "rm_corrected" in report.columns:
        shown[0] = ("rm_corrected", "RM - iono", _RM)
    if "model" in report.columns:
        shown += [("snr", "S/N", ""), ("l_upper_limit", "L limit", _FLUX)]
        shown += [("p_monte_carlo", "p (trials)", "")] * ("p_monte_carlo" in report.columns)
    table = new_table(
        "source", *(f"{short}\n{common if unit == _FLUX else unit}" for _, short, unit in shown), "\nsigma"
    )
    for column in table.columns[1:]:
        column.no_wrap = True
    for row in report.rows:
        source = Text(printable(row["source"].removeprefix(prefix)))
        if row["status"] != "ok":
            table.add_row(source, Text("error", "red"))
            continue
        for remark in [*filter(None, row["flags"].split(";")), *_lost(row)]:
            source.append(f"\n {remark}", "yellow")
        cells = [
            _cell(row, name, "" if common or unit != _FLUX else flux_unit(row)) for name, _, unit in shown
        ]
        table.add_row(source, *cells, f"{row['n_sigma']:.1f}")
    return table


def _cell(row: Row, name: str, unit: str) -> Text:
    if not _has(row, name):
        return Text("-")
    if not _measured(row, name):
        return Text(f"[{plain(row[name])}]" if name.startswith("rm") else "-", "dim")
    err = row.get(f"{name}_err")
    text = plain(row[name], ".5g") if err is None else concise(row[name], err)
    return Text(f"{text}\n{printable(unit)}" if unit else text)
