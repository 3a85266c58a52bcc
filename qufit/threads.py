"""Keeping numerical libraries to one thread: the arrays are small, and parallel work uses processes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def is_single_threaded() -> bool:
    return all(os.environ.get(name) == "1" for name in _VARIABLES)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Applies to libraries loaded, and processes started, inside the block."""
    saved = {name: os.environ.get(name) for name in _VARIABLES}
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))
    try:
        yield
    finally:
        for name, value in saved.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
