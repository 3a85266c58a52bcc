"""The polarized flux and angle that a fitted amplitude stands for, with their errors."""

import cmath
import math

import numpy as np

from qufit.band import SPEED_OF_LIGHT
from qufit.engine.likelihood import Amplitude
from qufit.statistics.intervals import ALPHA, RM, Estimate, Quantity, Uncertainty, angle_estimate


class Polarization:
    """The source at the reference frequency.

    For a joint fit over pulse phase, the flux is the sum over the phase groups of each one's debiased
    polarized flux, and the angle is that of the group with the highest S/N.
    """

    def __init__(self, uncertainty: Uncertainty) -> None:
        self.uncertainty = uncertainty
        fit = uncertainty.fit
        design, (self.rm, alpha) = fit.model.design, fit.point.at
        size, self.phase, self.by_log_size, self.by_phase = _size_and_phase(uncertainty)
        self.lever = math.log(fit.channels.ref_freq_hz) - design.log_freq_centre
        self.flux = size * math.exp(alpha * self.lever)
        self.lambda2_centre = design.lambda2_centre
        self.ref_lambda2 = (SPEED_OF_LIGHT / fit.channels.ref_freq_hz) ** 2

    def amplitude(self) -> Estimate:
        """The flux. Its interval is built on the logarithm, in which it is linear in alpha."""
        err, below, above = self.uncertainty.spread(Quantity(self.by_log_size, by_alpha=self.lever), ALPHA)
        flux = self.flux
        return Estimate(flux, flux * err, flux * math.exp(-below), flux * math.exp(min(above, 100.0)))

    def angle(self, lambda2: float = 0.0) -> Estimate:
        """The angle at a wavelength squared, by default the intrinsic one."""
        lever = 2 * (lambda2 - self.lambda2_centre)
        spread = self.uncertainty.spread(Quantity(self.by_phase, by_rm=lever), RM)
        return angle_estimate(self.phase + self.rm * lever, *spread)

    def stokes(self) -> list[tuple[float, Quantity]]:
        """The intrinsic Q and U."""
        lever = -2 * self.lambda2_centre
        pol = cmath.rect(self.flux, self.phase + self.rm * lever)
        return [
            (
                value,
                Quantity(value * self.by_log_size + turn * self.by_phase, turn * lever, value * self.lever),
            )
            for value, turn in ((pol.real, -pol.imag), (pol.imag, pol.real))
        ]


def _size_and_phase(uncertainty: Uncertainty) -> tuple[float, float, Amplitude, Amplitude]:
    """The amplitude's size and phase, and the gradients of ln(size) and of the phase."""
    fit = uncertainty.fit
    unmix, amplitude = fit.channels.unmix, fit.point.amplitude
    if unmix is None:
        inverse = 1 / (complex(amplitude) or 1e-100).conjugate()
        return abs(amplitude), cmath.phase(amplitude), inverse, 1j * inverse
    fluxes = unmix @ amplitude
    sizes = np.abs(fluxes)
    variance = fit.noise.variance / fit.point.norm * (unmix**2).sum(axis=1)
    # The modified asymptotic estimator of Plaszczynski et al., which stays positive in faint groups.
    total = float(np.sum(sizes + variance * np.expm1(-(sizes**2) / variance) / (2 * sizes)))
    best = int(np.argmax(sizes**2 / variance))
    by_phase = unmix[best] * (1j / fluxes[best].conjugate())
    return total, cmath.phase(fluxes[best]), unmix.T @ (fluxes / sizes) / total, by_phase
