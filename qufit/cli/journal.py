"""Finished rows, kept beside the output until that is written, so that `--resume` need do only the rest.

The file is a run of records, each with its length and checksum, so that one cut short by a kill is simply left out.
"""

import hashlib
import json
import marshal
import os
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from qufit import __version__
from qufit.cli.console import say
from qufit.cli.work import Input
from qufit.errors import OptionError
from qufit.readers.options import PATTERN, pattern_files
from qufit.report.rows import Row

_FRAME = struct.Struct("<II")


def stamp(path: str) -> str:
    """It changes when the file does."""
    try:
        files = pattern_files(path).values() if PATTERN in path and not os.path.exists(path) else [path]
        return str([(status.st_size, status.st_mtime_ns) for status in map(os.stat, files)])
    except (OSError, ValueError):
        return ""


def key_of(given: Input) -> str:
    content = hashlib.sha256(given.data).hexdigest() if isinstance(given.data, bytes) else stamp(given.path)
    return json.dumps([given.source, given.stem, content])


@dataclass
class Finished:
    """Of one input."""

    chunks: dict[int, bytes] = field(default_factory=dict)  # records, by the chunk's number
    count: int | None = None  # of all its chunks, once that is known

    @property
    def is_whole(self) -> bool:
        return len(self.chunks) == self.count

    def rows(self, number: int) -> list[Row]:
        rows: list[Row] = marshal.loads(self.chunks[number])[2]
        return rows


class Journal:
    """With no output file, it keeps nothing."""

    def __init__(self, output: str | None, settings: dict[str, Any], *, resume: bool) -> None:
        self.path = None if output is None else Path(output).with_name(f".{Path(output).name[-200:]}.resume")
        self._settings = json.loads(
            json.dumps(settings | {"qufit": __version__, "Python": sys.version_info[:2]})
        )
        self._stream: IO[bytes] | None = None
        self._length, self._finished = 0, dict[str, Finished]()
        if self.path is not None and self.path.exists():
            if resume:
                self._load(self.path)
            else:
                say(
                    "note",
                    f"starting afresh; --resume would have gone on with the interrupted run to {output}",
                )

    def _load(self, path: Path) -> None:
        try:
            records = _records(path.read_bytes())
        except OSError as error:
            raise OptionError(
                f"cannot read {path}: {error.strerror}; drop --resume to start afresh"
            ) from None
        for record in records:
            if not self._length:
                self._check(json.loads(record))
            else:
                key, number, rows = marshal.loads(record)
                finished = self._finished.setdefault(key, Finished())
                if rows is None:
                    finished.count = number
                else:
                    finished.chunks[number] = record
            self._length += _FRAME.size + len(record)

    def _check(self, before: dict[str, Any]) -> None:
        now = self._settings
        if changed := [name for name in before | now if before.get(name) != now.get(name)]:
            name = changed[0]
            raise OptionError(
                f"--resume cannot go on, as {name.replace('_', '-')} was {before.get(name)} and is now "
                f"{now.get(name)}; give the same options, or drop --resume to start afresh"
            )

    def finished(self, key: str) -> Finished:
        return self._finished.get(key) or Finished()

    def add(self, key: str, number: int, rows: list[Row] | None) -> None:
        """With no rows, `number` is the count of the input's chunks."""
        if self.path is None or (rows is None and self._stream is None and not self._length):
            return
        try:
            if self._stream is None:
                self._stream = open(self.path, "ab", buffering=0)  # noqa: SIM115  # until `close`
                self._stream.truncate(self._length)
                self._stream.write(b"" if self._length else _framed(json.dumps(self._settings).encode()))
            self._stream.write(_framed(marshal.dumps((key, number, rows))))
        except OSError as error:
            say("warning", f"cannot write {self.path} ({error.strerror}), so this run could not be resumed")
            self.close(keep=False)
            self.path = None

    def close(self, *, keep: bool) -> None:
        if self._stream is not None:
            self._stream.close()
        if self.path is not None and not keep:
            with suppress(OSError):
                self.path.unlink()


def _framed(record: bytes) -> bytes:
    return _FRAME.pack(len(record), zlib.crc32(record)) + record


def _records(data: bytes) -> Iterator[bytes]:
    start = 0
    while start + _FRAME.size <= len(data):
        size, checksum = _FRAME.unpack_from(data, start)
        record = data[start + _FRAME.size : start + _FRAME.size + size]
        if not size or len(record) < size or zlib.crc32(record) != checksum:
            return
        yield record
        start += _FRAME.size + size
