"""The sums F, S and D of the likelihood on an even grid of RMs, by non-uniform FFT."""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import finufft
import numpy as np

from qufit.arrays import Complexes, Floats
from qufit.engine.likelihood import Design, phasor


class Block(NamedTuple):
    """Evenly spaced trial RMs."""

    start: float
    step: float
    size: int

    @property
    def rms(self) -> Floats:
        return self.start + self.step * np.arange(self.size)


def _new_plan(modes: int, transforms: int, tolerance: float, thread: int) -> Any:
    # Long grids spend their time in the FFT, short ones in spreading the channels onto it.
    oversampling = 1.25 if modes > 4096 and tolerance > 1e-8 else 2.0
    return finufft.Plan(1, (modes,), transforms, eps=tolerance, isign=1, nthreads=1, upsampfac=oversampling)


cached_plan = lru_cache(maxsize=8)(_new_plan)  # keyed by thread too: a plan holds its points


def fourier_sums(rates: Floats, terms: Floats | Complexes, block: Block, tolerance: float) -> Complexes:
    """sum(terms exp(i RM rates)) for each row of `terms`, at each RM of the block."""
    granule = 1 << max(4, block.size.bit_length() - 4)  # few distinct sizes, so that plans are reused
    modes = -(-block.size // granule) * granule
    plan = (cached_plan if modes <= 1 << 17 else _new_plan)(
        modes, len(terms), tolerance, threading.get_ident()
    )
    turns = rates * (block.step / (2 * np.pi))
    plan.setpts(2 * np.pi * (turns - np.rint(turns)))
    centred = terms * phasor((block.start + modes // 2 * block.step) * rates)
    sums: Complexes = plan.execute(centred).reshape(len(terms), modes)
    return sums[:, : block.size]


class Transform:
    """F, S and D for a set of spectral indices; each comes as an (alpha, RM) array."""

    def __init__(self, design: Design, alphas: Floats, tolerance: float) -> None:
        self.design, self.tolerance = design, tolerance
        self.templates = np.exp(alphas[:, None] * design.log_freq)

    def data_sums(self, weighted: Complexes, block: Block) -> Complexes:
        return self._sums(-2 * self.design.x, self.templates * weighted, block, sinc_power=1)

    def matrix_sums(self, block: Block) -> tuple[Floats, Complexes | None]:
        design, squares = self.design, self.templates**2
        if design.width is None:
            norm = (squares @ design.weight)[:, None]
        else:
            norm = self._sums(np.zeros_like(design.x), squares * design.weight, block, sinc_power=2).real
        if design.imbalance is None:
            return norm, None
        return norm, self._sums(4 * design.x, squares * design.imbalance, block, sinc_power=2)

    def _sums(self, rates: Floats, terms: Floats | Complexes, block: Block, sinc_power: int) -> Complexes:
        if self.design.width is None:
            return fourier_sums(rates, terms, block, self.tolerance)
        # sinc is a difference of exponentials at a channel's edges, and sinc^2 a second difference. They
        # cancel where RM * width is small: so narrow channels get a floor, and small RMs the plain sum.
        widest, rms = float(self.design.width.max()), block.rms
        width = np.maximum(self.design.width, 1e-3 * widest)
        small = np.abs(rms) * widest < 0.05
        sums = np.zeros((len(terms), block.size), dtype=complex)
        if not small.all():
            taps = ((1, 1), (-1, -1)) if sinc_power == 1 else ((2, 1), (0, -2), (-2, 1))
            edges = np.concatenate([rates + offset * width for offset, _ in taps])
            scaled = terms / width**sinc_power
            sums = fourier_sums(edges, np.hstack([sign * scaled for _, sign in taps]), block, 1e-11)
            sums /= (2j * np.where(small, 1.0, rms)) ** sinc_power
        if small.any():
            inner = Block(float(rms[small][0]), block.step, int(small.sum()))
            sums[:, small] = fourier_sums(rates, terms, inner, self.tolerance)
        return sums
