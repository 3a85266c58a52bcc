"""The paper's likelihood (its equation 2), maximised over the amplitude, as a function of RM and alpha.

The model is Q + iU = A g, with g = (nu / nu_0)^alpha exp(2i RM x), and x the wavelength squared measured from
its weighted mean. With w and d half the sum and half the difference of the weights of Q and U,

    chi^2 = chi^2_0 - 2 Re(conj(A) F) + S |A|^2 + Re(D A^2),
    F = sum(y conj(g)),   S = sum(w |g|^2),   D = sum(d g^2),   y = w_Q Q + i w_U U.

S and D are the paper's 2x2 matrix `a`. The "gain" is the fall in chi^2 at the best A. Every model that is
linear in A has this form, with its own y, w and d; see `qufit.statistics.fitting`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qufit.arrays import Complexes, Floats
from qufit.band import sinc, sinc_derivatives

# A complex number for one spectrum, or an array with one per phase group. Plain numbers are much faster.
Amplitude = Any
Factor = tuple[Floats, Floats, Floats]


class Design:
    """The part of a model that does not depend on the observed Q and U."""

    def __init__(
        self,
        lambda2: Floats,
        log_freq: Floats,
        weight: Floats,
        imbalance: Floats | Complexes,
        width: Floats | None,
    ) -> None:
        share = weight / weight.sum()
        self.lambda2_centre, self.log_freq_centre = float(share @ lambda2), float(share @ log_freq)
        self.x, self.log_freq = lambda2 - self.lambda2_centre, log_freq - self.log_freq_centre
        self.weight = weight
        self.imbalance = imbalance if imbalance.any() else None
        self.width = width  # of the channels in lambda^2, when the model is averaged over them
        x, log = self.x, self.log_freq
        self.powers = np.array([np.ones_like(x), x, log, x * x, x * log, log * log])

    def curve(self, rm: float, alpha: float) -> Complexes:
        """g, the model for unit amplitude."""
        curve: Complexes = np.exp(alpha * self.log_freq) * phasor(2 * rm * self.x)
        return curve if self.width is None else curve * sinc(rm * self.width)

    def derivatives(
        self, terms: Floats | Complexes, rate_x: complex, rate_log: float, factor: Factor | None
    ) -> Any:
        """A sum over channels and its derivatives: value, R, a, RR, Ra, aa, for R = RM and a = alpha.

        The terms go as exp(rate_x RM x + rate_log alpha log_freq), times `factor`, a function of RM.
        """
        m, mx, ml, mxx, mxl, mll = self._moments(terms if factor is None else terms * factor[0])
        mx, mxx, mxl = rate_x * mx, rate_x * rate_x * mxx, rate_x * mxl
        if factor is not None:
            slope = self._moments(terms * factor[1])
            mx = mx + slope[0]
            mxx = mxx + 2 * rate_x * slope[1] + terms @ factor[2]
            mxl = mxl + slope[2]
        return m, mx, rate_log * ml, mxx, rate_log * mxl, rate_log * rate_log * mll

    def _moments(self, terms: Floats | Complexes) -> Any:
        if terms.ndim == 2:
            return self.powers @ terms.real.T + 1j * (self.powers @ terms.imag.T)
        if terms.dtype.kind == "f":
            return (self.powers @ terms).tolist()
        return (self.powers @ terms.view(np.float64).reshape(-1, 2)).view(np.complex128).ravel().tolist()


def phasor(phase: Floats) -> Complexes:
    """exp(i phase), from the tangent of the half angle: as accurate as a sine and a cosine, and faster."""
    tangent = np.tan(0.5 * phase)
    scale = 2 / (1 + tangent * tangent)
    result = np.empty(phase.shape, dtype=np.complex128)
    result.real, result.imag = scale - 1, scale * tangent
    return result


def solve(norm: Any, skew: Any, vector: Any) -> Any:
    """The A for which S A + conj(D A) = `vector`, given S and D."""
    determinant = norm * norm * (1 + 1e-14) - abs(skew) ** 2  # positive even when |D| rounds to S
    return (norm * vector - (skew * vector).conjugate()) / determinant


def dot(first: Amplitude, second: Amplitude) -> float:
    """Re(conj(first) second), summed over phase groups."""
    if isinstance(first, complex):
        return float((first.conjugate() * second).real)
    return float(np.vdot(first, second).real)


class Point(NamedTuple):
    """The gain at one (RM, alpha), with its derivatives in that order."""

    at: tuple[float, float]
    gain: float
    gradient: tuple[float, float]
    hessian: tuple[float, float, float]  # RR, Ra, aa
    amplitude: Amplitude
    amplitude_slopes: tuple[Amplitude, Amplitude]
    norm: float  # S
    skew: complex  # D


class Surface:
    """The gain of one data set over (RM, alpha)."""

    def __init__(self, design: Design, weighted: Complexes, chi2_null: float) -> None:
        self.design, self.weighted, self.chi2_null = design, weighted, chi2_null

    def at(self, rm: float, alpha: float) -> Point:
        design = self.design
        template = np.exp(alpha * design.log_freq)
        back = phasor(-2 * rm * design.x)
        back *= template
        once = twice = None
        if design.width is not None:
            once = value, slope, bend = sinc_derivatives(rm, design.width)
            twice = value * value, 2 * value * slope, 2 * (slope * slope + value * bend)
        f = design.derivatives(self.weighted * back, -2j, 1, once)
        s = design.derivatives(design.weight * template * template, 0, 2, twice)
        d: Any = (0j,) * 6
        if design.imbalance is not None:
            d = design.derivatives(design.imbalance * (back * back).conj(), 4j, 2, twice)

        amplitude = solve(s[0], d[0], f[0])
        # What is left of each derivative of F once the same derivative of the matrix has acted on A.
        left = [f[k] - s[k] * amplitude - (d[k] * amplitude).conjugate() for k in range(1, 6)]
        direct = [dot(amplitude, f[k + 1] + left[k]) for k in range(5)]
        by_rm, by_alpha = solve(s[0], d[0], left[0]), solve(s[0], d[0], left[1])
        hessian = (
            direct[2] + 2 * dot(by_rm, left[0]),
            direct[3] + 2 * dot(by_rm, left[1]),
            direct[4] + 2 * dot(by_alpha, left[1]),
        )
        gain = dot(amplitude, f[0])
        return Point(
            (rm, alpha), gain, (direct[0], direct[1]), hessian, amplitude, (by_rm, by_alpha), s[0], d[0]
        )

    def model(self, point: Point) -> Complexes:
        """The fitted Q + iU, before any template that is folded into the weights."""
        model: Complexes = np.multiply.outer(point.amplitude, self.design.curve(*point.at))
        return model
