"""What a magnetised plasma does to Q + iU."""

from collections.abc import Sequence

import numpy as np

from qufit.arrays import Floats, Numbers, phasor
from qufit.band import Averaging, Band, sinc_derivatives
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


def thin(rm: str, *, averaged: bool) -> Component:
    """A single RM, whose parameter is called `rm`."""
    return (Rotation(rm), ChannelAverage(rm)) if averaged else (Rotation(rm),)
