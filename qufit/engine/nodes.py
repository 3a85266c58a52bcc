"""A band's channels gathered onto a few Chebyshev nodes, for the model of one RM with a power law.

Near a peak, that model changes by a smooth factor across the band. So every sum over the channels follows, to rounding,
from a sum over the nodes.
"""

import math

import numpy as np

from qufit.arrays import Floats
from qufit.models.model import Curve

COUNT = 24
REACH = 9.0  # the most that the factor may change, in radians and e-folds across the band, at its steepest
_ANGLES = np.pi * (np.arange(COUNT) + 0.5) / COUNT
_PLACES = np.cos(_ANGLES)
_FROM_MOMENTS = np.cos(np.outer(_ANGLES, np.arange(COUNT))) * np.append(1, np.full(COUNT - 1, 2)) / COUNT
_WIDEST = math.log(12)  # of a band in ln(nu); in wider ones, the short wavelengths are lost in rounding


class Nodes:
    def __init__(self, curve: Curve) -> None:
        band = curve.band
        low, high = band.log_freq.item(0), band.log_freq.item(-1)
        middle, half, longest = (low + high) / 2, (high - low) / 2, band.x.item(0) + band.lambda2_centre
        self._polynomials = _chebyshev((band.log_freq - middle) / half)
        self.tilt = tilt = middle + half * _PLACES
        self.turn = turn = 2 * longest * np.exp(2 * (low - tilt)) - 2 * band.lambda2_centre
        self.products = np.array([_PLACES**0, turn, tilt, turn * turn, turn * tilt, tilt * tilt])
        self.steepest = 8 * half * longest, 2 * half  # for a unit step in RM, and in alpha

    @staticmethod
    def suit(curve: Curve) -> bool:
        band = curve.band
        plain = curve.is_exponential and curve.axes == (0, 1) and curve.growth.get(1) is band.log_freq
        return plain and band.averaging is None and 0 < band.log_freq[-1] - band.log_freq[0] < _WIDEST

    def gathered(self, terms: Floats) -> Floats:
        """From (channel, ...) to (node, ...)."""
        sums: Floats = _FROM_MOMENTS.dot(self._polynomials.dot(terms))
        return sums

    def matrix(self) -> Floats:
        """(channel, node): the same step, for many spectra."""
        matrix: Floats = self._polynomials.T @ _FROM_MOMENTS.T
        return matrix


def _chebyshev(x: Floats) -> Floats:
    """T(m + k) = 2 T(m) T(k) - T(m - k), which doubles the rows at each step."""
    rows, known = np.empty((COUNT, x.size)), 1
    rows[0], rows[1] = 1.0, x
    while more := min(known, COUNT - 1 - known):
        new = np.multiply(rows[1 : more + 1], 2 * rows[known], out=rows[known + 1 : known + 1 + more])
        new -= rows[known - more : known][::-1]
        known += more
    return rows
