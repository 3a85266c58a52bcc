""".npy and .npz files. Nothing is unpickled, and no size in a header is believed before it is checked."""

import io
import math
import zipfile
import zlib
from typing import IO

import numpy as np

from qufit.errors import ReadError
from qufit.readers import content

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"
MAX_BYTES = 4 * 2**30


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
        stream.seek(0)
        array: np.ndarray = np.lib.format.read_array(stream, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError) as error:
        raise ReadError(f"is a damaged numpy file ({error}); save or copy it again") from None
    return array


def read_npz(stream: IO[bytes]) -> dict[str, np.ndarray] | None:
    """The arrays by name, or None for a zip archive of anything else. Pickled ones are left out, if others are not."""
    try:
        with zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
            if not members or not all(member.filename.endswith(".npy") for member in members):
                return None
            packed, size = (sum(getattr(m, key) for m in members) for key in ("compress_size", "file_size"))
            if size > min(MAX_BYTES, max(2**25, content.MAX_EXPANSION * packed)):
                raise ReadError(
                    f"unpacks to {size / 2**20:,.0f} MiB, over the limit; cut it down, or save it unpacked"
                )
            arrays, faults = {}, []
            for member in members:
                with archive.open(member) as packed_array:
                    try:
                        arrays[member.filename.removesuffix(".npy")] = read_npy(
                            packed_array, member.file_size
                        )
                    except ReadError as error:
                        faults.append(ReadError(f"its array {member.filename[:-4]} {error}"))
    except (zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
        raise ReadError(f"is a damaged or encrypted zip archive ({error}); save or copy it again") from None
    if faults and (len(arrays) < 3 or "pickled" not in str(faults[0])):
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
