"""The run that the fitting commands share: settle the outputs, fit every input, report."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qufit.cli.console import Destination, progress_bar, say
from qufit.cli.options import belonging_to, given
from qufit.cli.work import Input, SideFile, Work
from qufit.errors import OptionError, ReadError
from qufit.estimators.columns import LeakageColumns
from qufit.estimators.results import FitResult, Result
from qufit.options import FitOptions
from qufit.parallel import WorkerError, Workers
from qufit.readers import STDIN, source_name
from qufit.readers.content import decode, read_file, read_limited
from qufit.readers.options import PATTERN, ReadOptions, pattern_files
from qufit.report.files.writing import PART_MARK, check_outputs, make_folder, unique_stems
from qufit.report.plots.figure import PLOT_FORMATS, require_matplotlib
from qufit.report.rows import Report, Row, columns_of, error_row
from qufit.spectrum import Spectrum

if TYPE_CHECKING:
    from rich.console import RenderableType


def run_batch(
    arguments: dict[str, Any],
    result_type: type[Result],
    estimator: Callable[..., Result],
    keywords: dict[str, Any],
    side_files: Sequence[SideFile] = (),
) -> None:
    arguments = given(arguments)
    ionosphere = [name for name in ("rm_iono", "iono_table", "ionex") if name in arguments]
    if len(ionosphere) > 1:
        raise OptionError("--rm-iono, --iono-table and --ionex each give the ionosphere; choose one")
    fit_options = belonging_to(FitOptions, arguments)
    read_options = ReadOptions(**belonging_to(ReadOptions, arguments))
    settings = {"command": click.get_current_context().command.name, **keywords}
    settings |= asdict(FitOptions(**fit_options)) | asdict(read_options)
    destination, paths = Destination(arguments), _input_paths(arguments)
    workers = Workers(min(arguments.get("jobs", 1), len(paths)), arguments.get("scheduler"))
    sides = [*side_files, *_plots(arguments)]
    stems = (
        unique_stems([source_name(path).replace(PATTERN, "IQU") for path in paths])
        if sides
        else [""] * len(paths)
    )
    protected = [
        *(
            name
            for path in paths
            for name in {path, *(pattern_files(path).values() if PATTERN in path else ())}
        ),
        *(
            arguments[key]
            for key in ("files_from", "config", "iono_table", "frequencies")
            if key in arguments
        ),
    ]
    check_outputs([*destination.files, *_side_paths(sides, stems, protected)], protected)

    work = Work(estimator, keywords | fit_options, read_options, sides)
    by_trial = bool(keywords.get("trials")) and workers.in_process and len(paths) == 1
    rows: list[Row] = []
    with (
        workers,
        progress_bar(*(("trials", keywords["trials"]) if by_trial else ("files", len(paths)))) as advance,
    ):
        chunk_size = min(max(len(paths) // (16 * workers.jobs), 1), 16)
        outputs = workers.map(
            work.with_progress(advance) if by_trial else work, _inputs(paths, stems), chunk_size
        )
        for path, output in zip(paths, outputs, strict=True):
            found = [error_row(source_name(path), str(output))] if isinstance(output, WorkerError) else output
            _say_messages(found, source_name(path))
            rows += found
            advance(0 if by_trial else 1)

    unused = [] if ionosphere else ["rm_corrected", "rm_corrected_err"]
    unused += [] if {"iono_table", "ionex"} & set(ionosphere) else ["ionosphere"]
    unused += [] if keywords.get("trials") else ["p_monte_carlo", "p_monte_carlo_lo", "p_monte_carlo_hi"]
    unused += [] if "leakage" in arguments else list(LeakageColumns.__annotations__)
    unused += [
        name for name in columns_of(result_type) if name.startswith("clean_") and not keywords.get("clean")
    ]
    failed = [row["status"] != "ok" for row in rows]
    if not (all(failed) and destination.format == "table" and destination.path is None):
        destination.send_report(Report(columns_of(result_type, unused), rows, settings), _render)
    if any(failed):
        click.get_current_context().exit(1)


def _render(report: Report) -> RenderableType:
    from qufit.report.terminal.results import render_fits

    return render_fits(report)


def _draw(kind: str, spectrum: Spectrum, result: Result) -> bytes:
    from qufit.report.plots.components import plot_components
    from qufit.report.plots.fit import plot_fit

    if isinstance(result, FitResult) and spectrum.phase_resolved is None:
        return plot_components(spectrum, result, kind)
    return plot_fit(spectrum, result, kind)


def _plots(arguments: dict[str, Any]) -> list[SideFile]:
    if "plot" not in arguments:
        return []
    require_matplotlib()
    kind = arguments.get("plot_format", PLOT_FORMATS[0])
    return [SideFile(make_folder("--plot", arguments["plot"]), f".{kind}", partial(_draw, kind))]


def _input_paths(arguments: dict[str, Any]) -> list[str]:
    paths, listing = list(arguments.get("files", ())), arguments.get("files_from")
    if [*paths, listing].count(STDIN) > 1:
        raise OptionError("standard input can be read only once; give - once")
    if listing is not None:
        try:
            piped = read_limited(sys.stdin.buffer) if listing == STDIN else None
            lines = decode(read_file(listing, piped)).split("\n")
        except ReadError as error:
            raise OptionError(f"--files-from {listing}: {error}") from None
        names = (line.strip() for line in lines)
        paths += [
            f"./{name}" if name == STDIN else name for name in names if name and not name.startswith("#")
        ]
    if not paths:
        raise OptionError("no input; give one or more files, - for standard input, or --files-from LIST")
    return paths


def _side_paths(sides: Sequence[SideFile], stems: Sequence[str], inputs: Sequence[str]) -> Iterator[Path]:
    """Each input's side files, and any input that bears the name of one for part of a file."""
    known = set(stems)
    for side in sides:
        yield from map(side.path, stems)
        for name in {os.path.basename(os.path.realpath(path)) for path in inputs}:
            if PART_MARK in name and name.partition(PART_MARK)[0] in known and name.endswith(side.suffix):
                yield Path(side.folder, name)


def _inputs(paths: Sequence[str], stems: Sequence[str]) -> Iterator[Input]:
    for path, stem in zip(paths, stems, strict=True):
        if path != STDIN and not path.startswith(("/dev/fd/", "/dev/stdin", "/proc/self/")):
            yield Input(path, os.path.join(os.getcwd(), path), stem)
            continue
        data: bytes | ReadError
        try:
            data = read_limited(sys.stdin.buffer) if path == STDIN else read_file(path)
        except ReadError as error:
            data = error
        yield Input(source_name(path), path, stem, data)


def _say_messages(rows: Sequence[Row], file: str) -> None:
    """Errors a line each; a warning that all of a file's spectra share, once."""
    rows = [row for row in rows if row.get("component", 1) == 1]
    warnings = {row["message"] for row in rows if row["status"] == "ok"}
    shared = len(rows) > 1 and len(warnings) == 1
    if shared and (message := warnings.pop()):
        say("warning", f"{file}: {message}")
    for row in rows:
        if row["status"] != "ok":
            say("error", f"{row['source']}: {row['message']}")
        elif row["message"] and not shared:
            say("warning", f"{row['source']}: {row['message']}")
