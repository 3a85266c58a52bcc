"""The sums F, S and D of the likelihood on an even grid of RMs, by non-uniform FFT."""

import threading
from functools import lru_cache
from typing import NamedTuple

import finufft
import numpy as np

from qufit.arrays import Complexes, Floats, Numbers, phasor
from qufit.engine.design import Design


class Block(NamedTuple):
    """Evenly spaced trial RMs."""

    start: float
    step: float
    size: int

    @property
    def rms(self) -> Floats:
        return self.start + self.step * np.arange(self.size)


class _Plan:
    def __init__(self, modes: int, transforms: int, tolerance: float, thread: int) -> None:
        # Long grids spend their time in the FFT, short ones in spreading the channels onto it.
        oversampling = 1.25 if modes > 4096 and tolerance > 1e-8 else 2.0
        tolerance = max(tolerance, 2e-15 * modes)  # finufft refuses less than its own rounding
        self.fft = finufft.Plan(
            1, (modes,), transforms, eps=tolerance, isign=1, nthreads=1, upsampfac=oversampling
        )
        self.modes = modes
        self._points: tuple[Floats, Block, Complexes] | None = None

    def aim(self, rates: Floats, block: Block) -> Complexes:
        """Set the points, unless they are the last ones; returns the phasor that centres the block."""
        if self._points is None or self._points[0] is not rates or self._points[1] != block:
            turns = rates * (block.step / (2 * np.pi))
            self.fft.setpts(2 * np.pi * (turns - np.rint(turns)))
            self._points = rates, block, phasor((block.start + self.modes // 2 * block.step) * rates)
        return self._points[2]


cached_plan = lru_cache(maxsize=16)(_Plan)  # keyed by thread too: a plan holds its points


def _modes(size: int) -> int:
    """Few distinct sizes, so that plans are reused."""
    granule = 1 << max(4, size.bit_length() - 4)
    return -(-size // granule) * granule


@lru_cache(maxsize=16)
def _rough_plan(modes: int, transforms: int, thread: int) -> finufft.Plan:
    return finufft.Plan(
        1, (modes,), transforms, eps=1e-3, isign=1, nthreads=1, upsampfac=2.0, dtype="complex64"
    )


def rough_sums(rates: Floats, terms: Complexes, block: Block) -> Complexes:
    """`fourier_sums` for very many rows, in single precision and good to a part in a thousand."""
    modes, turns = _modes(block.size), rates * (block.step / (2 * np.pi))
    plan = _rough_plan(modes, terms.size // rates.size, threading.get_ident())
    plan.setpts((2 * np.pi * (turns - np.rint(turns))).astype(np.float32))
    centred = terms * phasor((block.start + modes // 2 * block.step) * rates).astype(np.complex64)
    sums: Complexes = plan.execute(centred.reshape(-1, rates.size)).reshape(*terms.shape[:-1], modes)
    return sums[..., : block.size]


def fourier_sums(rates: Floats, terms: Numbers, block: Block, tolerance: float) -> Complexes:
    """sum(terms exp(i RM rates)) for each row of `terms`, at each RM of the block."""
    modes = _modes(block.size)
    at_once = len(terms) if len(terms) > 6 else 1  # a few rows share the plan of the residuals' one row
    plan = (cached_plan if modes <= 1 << 17 else _Plan)(modes, at_once, tolerance, threading.get_ident())
    centred, sums = (
        np.multiply(terms, plan.aim(rates, block), order="C"),
        np.empty((len(terms), modes), dtype=complex),
    )
    for start in range(0, len(terms), at_once):
        plan.fft.execute(centred[start : start + at_once], sums[start : start + at_once])
    return sums[:, : block.size]


class Transform:
    """F, S and D of a model's first component, for rows of its other parameters; each is (row, RM)."""

    def __init__(self, design: Design, rows: Floats, tolerance: float) -> None:
        self.design, self.tolerance = design, tolerance
        self.rates, self.envelopes = -design.curves[0].turning[0], design.curves[0].envelopes(rows)
        if design.band.averaging is not None and design.band.averaging.phase is not None:
            self.envelopes = self.envelopes * phasor(design.band.averaging.phase)

    def data_sums(self, weighted: Complexes, block: Block) -> Complexes:
        return self._sums(self.rates, self.envelopes.conj() * weighted, block, sinc_power=1)

    def matrix_sums(self, block: Block) -> tuple[Floats, Complexes | None]:
        design, power = self.design, (self.envelopes * self.envelopes.conj()).real
        if design.band.averaging is None:
            norm = (power @ design.weight)[:, None]
        else:
            norm = self._sums(np.zeros_like(self.rates), power * design.weight, block, sinc_power=2).real
        if design.imbalance is None:
            return norm, None
        return norm, self._sums(-2 * self.rates, self.envelopes**2 * design.imbalance, block, sinc_power=2)

    def _sums(self, rates: Floats, terms: Numbers, block: Block, sinc_power: int) -> Complexes:
        if self.design.band.averaging is None:
            return fourier_sums(rates, terms, block, self.tolerance)
        width, origin, _ = self.design.band.averaging
        if origin:  # count RM from there
            terms, block = terms * phasor(origin * rates), block._replace(start=block.start - origin)
        # sinc is a difference of exponentials at a channel's edges, and sinc^2 a second difference. They
        # cancel where RM * width is small: so narrow channels get a floor, and small RMs the plain sum.
        widest, rms = float(width.max()), block.rms
        width = np.maximum(width, 1e-3 * widest)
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
