""".npy and .npz files. Nothing is unpickled, and no size in a header is believed before it is checked."""

import io
import math
import zipfile
from typing import IO

import numpy as np

from qufit.errors import ReadError
from qufit.readers import content

NPY_MAGIC = b"\x93NUMPY"
MAX_BYTES = content.MAX_BYTES


def read_npy(stream: IO[bytes], size: int) -> np.ndarray:
    """`size` is that of the whole stream."""
    try:
        version = np.lib.format.read_magic(stream)
        header = (
            np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(stream)
        if dtype.hasobject:
            raise ReadError(
                "holds pickled Python objects, which are unsafe to load; save plain arrays of numbers"
            )
        if math.prod(shape) * dtype.itemsize > size - stream.tell():
            raise ValueError("its header promises more data than there are")
        if math.prod(shape) * max(dtype.itemsize, 4) > MAX_BYTES:
            raise ReadError(
                f"has shape {shape}, over the limit of {MAX_BYTES >> 20} MiB; cut it down or average it"
            )
        stream.seek(0)
        array: np.ndarray = np.lib.format.read_array(stream, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError) as error:
        raise ReadError(f"is a damaged numpy file ({error}); save or copy it again") from None
    return array


def read_npz(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """The arrays by name. One that is pickled is left out, if there are enough others."""
    arrays, faults = {}, []
    for member in archive.infolist():
        with archive.open(member) as packed:
            try:
                arrays[member.filename.removesuffix(".npy")] = read_npy(packed, member.file_size)
            except ReadError as error:
                faults.append(ReadError(f"its array {member.filename.removesuffix('.npy')} {error}"))
    if faults and (len(arrays) < 3 or any("pickled" not in str(fault) for fault in faults)):
        raise faults[0]
    return arrays


def read_array(path: str) -> np.ndarray:
    """One array, from an .npy file or from text that has only numbers."""
    with content.open_input(path) as stream:
        if content.peek(stream, len(NPY_MAGIC)) == NPY_MAGIC:
            return read_npy(stream, content.size_of(stream))
        text = content.decode(content.read_whole(stream))
    lines = [line for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    if not lines:
        raise ReadError("has no numbers; check the path")
    try:
        return np.loadtxt(io.StringIO("\n".join(lines)), delimiter="," if "," in lines[0] else None)
    except ValueError as error:
        raise ReadError(
            f"is not an array of numbers ({str(error).split(';')[0]}); save it with numpy"
        ) from None
