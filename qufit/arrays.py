"""Names for the array types used throughout, and the one array function that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Numbers = Floats | Complexes
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer[Any]]
Range = tuple[float, float]


def phasor(phase: Floats, size: Floats | float = 1.0) -> Complexes:
    """size exp(i phase), from the tangent of the half angle: as accurate as a sine and a cosine, and faster."""
    tangent = np.tan(0.5 * phase)
    scale = (size + size) / (1 + tangent * tangent)
    result = np.empty(phase.shape, dtype=np.complex128)
    np.subtract(scale, size, out=result.real)
    np.multiply(scale, tangent, out=result.imag)
    return result
