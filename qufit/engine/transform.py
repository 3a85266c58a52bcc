"""The sums F, S and D of the likelihood on an even grid of RMs, by non-uniform FFT."""

import numpy as np

from qufit.arrays import Complexes, Floats, Numbers, phasor
from qufit.engine.design import Design
from qufit.engine.fourier import Block, fourier_sums


class Transform:
    """F, S and D of a model's first component, for rows of its other parameters; each is (row, RM)."""

    def __init__(self, design: Design, rows: Floats, tolerance: float) -> None:
        self.design, self.tolerance = design, tolerance
        self.rates, self.envelopes = design.curves[0].unwinding, design.curves[0].envelopes(rows)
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
