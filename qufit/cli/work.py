"""The work on one input file: read it, fit each spectrum, write its plot. It runs in any process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from qufit.errors import QufitError, ReadError, WriteError
from qufit.estimators.results import Result
from qufit.readers import iter_spectra
from qufit.readers.options import ReadOptions
from qufit.readers.tables.assemble import Unreadable
from qufit.report.files.writing import PART_MARK, UniqueNames, safe_name, write_whole
from qufit.report.rows import Row, error_row, rows_of
from qufit.spectrum import Spectrum

Drawing = Callable[[Spectrum, Result], bytes]


class Input(NamedTuple):
    source: str
    path: str  # absolute: a cluster's workers have their own working folder
    stem: str  # of its plots and spectra
    data: bytes | ReadError | None = None  # of standard input or a pipe, which a worker could not read


class SideFile(NamedTuple):
    """A file written for each spectrum."""

    folder: str
    suffix: str
    make: Drawing

    def path(self, name: str) -> Path:
        return Path(self.folder, name + self.suffix)


@dataclass(frozen=True)
class Work:
    estimator: Callable[..., Result]
    keywords: dict[str, Any]
    read_options: ReadOptions
    side_files: list[SideFile] = field(default_factory=list)

    def with_progress(self, progress: Callable[[int], None]) -> Work:
        return replace(self, keywords=self.keywords | {"progress": progress})

    def __call__(self, item: Input) -> list[Row]:
        rows, names = [], UniqueNames()
        try:
            if isinstance(item.data, ReadError):
                raise item.data
            for spectrum in iter_spectra(item.path, item.source, self.read_options, item.data):
                origin = spectrum.origin
                name = item.stem + (PART_MARK + names.claim(safe_name(origin.part)) if origin.part else "")
                try:
                    if isinstance(spectrum, Unreadable):
                        raise spectrum.error
                    rows += self._fit(spectrum, name)
                except Exception as error:
                    rows.append(error_row(origin.source, describe_failure(error), origin.name))
        except Exception as error:  # whatever one file does, the rest of the batch goes on
            rows.append(error_row(item.source, describe_failure(error)))
        return rows

    def _fit(self, spectrum: Spectrum, name: str) -> list[Row]:
        result = self.estimator(spectrum, **self.keywords)
        rows = rows_of(result)
        for side in self.side_files:
            try:
                write_whole(side.path(name), side.make(spectrum, result))
            except Exception as error:  # the fit stands, so its numbers stay in the row
                cause = describe_failure(error)
                message = cause if isinstance(error, WriteError) else f"no {side.suffix} file: {cause}"
                rows = [row | {"status": "error", "message": message} for row in rows]
        return rows


def describe_failure(error: Exception) -> str:
    if isinstance(error, QufitError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use fewer --jobs, or average channels"
    return f"unexpected {type(error).__name__} ({error}); this is a fault in qufit, please report it with the file"
