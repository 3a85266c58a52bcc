"""What a magnetised plasma does to Q + iU."""

import math
from collections.abc import Sequence

import numpy as np

from qufit.arrays import Complexes, Floats, Numbers, phasor
from qufit.band import Averaging, Band, sinc, sinc_derivatives
from qufit.models.model import Component, Exponential, Factor


class Rotation(Exponential):
    """exp(2i RM lambda^2)."""

    turns = True

    def rate(self, band: Band) -> Floats:
        return 2 * band.x


class ChannelAverage(Factor):
    """sinc(RM d lambda^2): what rotation within a channel leaves of the signal. See `Averaging`."""

    def derivatives(self, band: Band, *values: float) -> Sequence[Numbers]:
        width, rm, phase = band.averaging or Averaging(0 * band.x)
        left = sinc_derivatives(values[0] - rm, width)
        return left if phase is None else list(np.array(left) * phasor(phase))


class Screen(Exponential):
    """exp(-2 sigma^2 lambda^4), of sigma^2. In the square of a width the likelihood is regular down to zero."""

    def rate(self, band: Band) -> Floats:
        return -2 * band.lambda2**2


class Slab(Factor):
    """sin(Delta lambda^2) / (Delta lambda^2), of Delta^2."""

    def value(self, band: Band, *values: float) -> Floats:
        return sinc(math.sqrt(values[0]) * band.lambda2)

    def derivatives(self, band: Band, *values: float) -> Sequence[Numbers]:
        lambda4, value = band.lambda2**2, self.value(band, *values)
        square = values[0] * lambda4
        small = square < 1e-2
        divisor = np.where(small, 1.0, square)
        first = np.where(
            small,
            square * (1 / 60 - square / 1680) - 1 / 6,
            (np.cos(np.sqrt(square)) - value) / (2 * divisor),
        )
        second = np.where(small, 1 / 60 - square / 840, -(value / 4 + 1.5 * first) / divisor)
        return value, lambda4 * first, lambda4**2 * second


class Internal(Factor):
    """The mean over a depth t, from 0 to 1, of exp(-2 sigma^2 lambda^4 t + 2i Delta lambda^2 (t - 1/2)).

    Its parameters are sigma^2 and Delta, whose sign matters.
    """

    def value(self, band: Band, *values: float) -> Complexes:
        return self._moments(band, *values, count=1)[0]

    def derivatives(self, band: Band, *values: float) -> Sequence[Numbers]:
        mean, first, second = self._moments(band, *values, count=3)
        fade, turn = -2 * band.lambda2**2, 2j * band.lambda2
        return (
            *(mean, fade * first, turn * (first - mean / 2)),
            *(fade**2 * second, fade * turn * (second - first / 2), turn**2 * (second - first + mean / 4)),
        )

    @staticmethod
    def _moments(band: Band, *values: float, count: int) -> list[Complexes]:
        """The same mean with 1, t and t^2 in it."""
        sigma2, delta = values
        centre = phasor(-delta * band.lambda2)
        rate = 2 * band.lambda2 * (sigma2 * band.lambda2 - 1j * delta)
        far, small = np.exp(-rate.real) * centre.conj() ** 2, np.abs(rate) < 0.02
        inverse, moments = 1 / np.where(small, 1.0, rate), []
        moment = (1 - far) * inverse
        for power in range(count):
            moment = (power * moment - far) * inverse if power else moment
            if small.any():
                moment[small] = sum(
                    (-rate[small]) ** k / (math.factorial(k) * (power + k + 1)) for k in range(5)
                )
            moments.append(moment * centre)
        return moments


def thin(rm: str, *, averaged: bool) -> Component:
    """A single RM, whose parameter is called `rm`."""
    return (Rotation(rm), ChannelAverage(rm)) if averaged else (Rotation(rm),)
