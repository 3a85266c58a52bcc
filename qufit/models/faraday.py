"""What a magnetised plasma does to Q + iU."""

from collections.abc import Sequence

from qufit.arrays import Floats
from qufit.band import Band, sinc_derivatives
from qufit.models.model import Component, Exponential, Factor


class Rotation(Exponential):
    """exp(2i RM lambda^2)."""

    turns = True

    def rate(self, band: Band) -> Floats:
        return 2 * band.x


class ChannelAverage(Factor):
    """sinc(RM d lambda^2): what rotation within a channel leaves of the signal."""

    def derivatives(self, band: Band, *values: float) -> Sequence[Floats]:
        return sinc_derivatives(values[0], 0 * band.x if band.width is None else band.width)


def thin(rm: str, *, averaged: bool) -> Component:
    """A single RM, whose parameter is called `rm`."""
    return (Rotation(rm), ChannelAverage(rm)) if averaged else (Rotation(rm),)
