"""Names for the array types used throughout, and the few array functions that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Numbers = Floats | Complexes
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer[Any]]
Range = tuple[float, float]
_FEW = 700


def paired(first: Floats, second: Floats) -> Floats:
    """In turn, as the real and imaginary parts of a complex array lie."""
    both = np.empty(2 * first.size)
    both[::2], both[1::2] = first, second
    return both


def scaled_parts(values: Complexes, factors: Floats) -> Complexes:
    """Each real and imaginary part times its own of the `paired` factors."""
    scaled: Complexes = (np.ascontiguousarray(values).view(float) * factors).view(complex)
    return scaled


def phasor(phase: Floats, size: Floats | float = 1.0) -> Complexes:
    """size exp(i phase), for long arrays from the tangent of the half angle, which is as accurate and faster."""
    result = np.empty(phase.shape, dtype=np.complex128)
    if phase.size < _FEW:
        np.cos(phase, out=result.real)
        np.sin(phase, out=result.imag)
        return result if isinstance(size, float) and size == 1 else result * size
    tangent = 0.5 * phase
    scale = np.square(np.tan(tangent, out=tangent))  # in place, so that long arrays stay in the cache
    scale += 1
    np.divide(size, scale, out=scale)
    scale += scale
    np.subtract(scale, size, out=result.real)
    np.multiply(scale, tangent, out=result.imag)
    return result
