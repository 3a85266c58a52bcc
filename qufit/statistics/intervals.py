"""Errors and confidence intervals of a linear model's fit, with every free parameter varying."""

import math
from typing import NamedTuple

import numpy as np

from qufit.arrays import Range
from qufit.engine.likelihood import Amplitude, Point, dot, solve
from qufit.engine.polish import clamp, climb
from qufit.options import ONE_SIGMA
from qufit.statistics.fitting import Fit

RM, ALPHA = 0, 1


class Estimate(NamedTuple):
    value: float
    err: float
    lo: float
    hi: float

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_err": self.err, f"{name}_lo": self.lo, f"{name}_hi": self.hi}


def angle_estimate(phase: float, err: float, below: float, above: float) -> Estimate:
    """A polarization angle in [0, 180) degrees from the phase of Q + iU. Its interval is not wrapped."""
    angle = math.degrees(phase / 2) % 180 % 180  # twice: a tiny negative angle rounds up to 180
    below, above = min(math.degrees(below / 2), 90.0), min(math.degrees(above / 2), 90.0)
    return Estimate(angle, math.degrees(err / 2), angle - below, angle + above)


class Quantity(NamedTuple):
    """A function of the fit, to first order."""

    by_amplitude: Amplitude  # its change is Re(conj(by_amplitude) dA)
    by_rm: float = 0.0
    by_alpha: float = 0.0


class Uncertainty:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.point = fit, fit.point
        noise = fit.noise
        self.one_sigma, self.factor = noise.factor(ONE_SIGMA), noise.factor(fit.channels.options.confidence)
        # Each further phase group adds the product of its own noise with itself to the slope of the gain, but
        # nothing to its curvature. That widens RM and alpha by the total power over the signal's.
        signal = 1 - (fit.n_amplitudes - 2) * noise.variance / max(self.point.gain, 1e-300)
        self.variance = noise.variance / max(signal, 0.1)
        self.drop = self.factor**2 * self.variance  # in the gain, at the ends of an interval
        self.covariance = self._covariance()
        self._ends: dict[int, Range] = {}

    def _covariance(self) -> tuple[float, float, float]:
        """Of RM and alpha (RR, Ra, aa), from the curvature of the peak, or the expected one on an edge."""
        free, point = self.fit.model.free, self.point
        rr = -point.hessian[0] / 2 if free[RM] else 1.0
        aa = -point.hessian[2] / 2 if free[ALPHA] else 1.0
        ra = -point.hessian[1] / 2 if all(free) else 0.0
        if self.at_edge(RM) or self.at_edge(ALPHA) or not (rr > 0 and rr * aa > ra * ra):
            design = self.fit.model.design
            sums = design.powers @ (design.weight * np.abs(design.curve(*point.at)) ** 2)
            _, x, log, xx, _, log2 = (sums / sums[0]).tolist()
            rr, aa = max(4 * (xx - x * x) * point.gain, 1e-100), max((log2 - log * log) * point.gain, 1e-100)
            ra = 0.0
        scale = self.variance / (rr * aa - ra * ra)
        return aa * scale * free[RM], -ra * scale, rr * scale * free[ALPHA]

    def at_edge(self, axis: int) -> bool:
        return self.fit.model.free[axis] and self.point.at[axis] in self.fit.bounds[axis]

    def several_pieces(self) -> bool:
        """Whether the confidence region of RM or of alpha has a piece outside the reported interval."""
        return any(
            not self.ends(axis)[0] <= peak.point.at[axis] <= self.ends(axis)[1]
            for peak in self.fit.search.peaks_within(self.drop)[1:]
            for axis in (RM, ALPHA)
        )

    def parameter(self, axis: int) -> Estimate:
        return Estimate(
            self.point.at[axis], self.one_sigma * math.sqrt(self.covariance[2 * axis]), *self.ends(axis)
        )

    def ends(self, axis: int) -> Range:
        """The profile-likelihood interval of RM or alpha."""
        if axis not in self._ends:
            self._ends[axis] = self._profile_end(axis, -1), self._profile_end(axis, 1)
        return self._ends[axis]

    def err_at_fixed_peak(self, quantity: Quantity) -> float:
        """The paper's error, which holds RM and alpha at their best values with eta at its own."""
        return self.fit.noise.eta * math.sqrt(self._amplitude_variance(quantity))

    def err(self, quantity: Quantity) -> float:
        return self.one_sigma * math.sqrt(self._moments(quantity)[0])

    def spread(self, quantity: Quantity, axis: int) -> tuple[float, float, float]:
        """The error, and the interval's reach below and above, of a quantity that is tied to one parameter.

        The part that follows that parameter takes the shape of its profile interval, and the rest is added in
        quadrature.
        """
        variance, covariances = self._moments(quantity)
        slope = covariances[axis] / self.covariance[2 * axis] if self.covariance[2 * axis] else 0.0
        rest = self.factor * math.sqrt(max(variance - slope * covariances[axis], 0.0))
        down, up = sorted(slope * (end - self.point.at[axis]) for end in self.ends(axis))
        return self.one_sigma * math.sqrt(variance), math.hypot(down, rest), math.hypot(up, rest)

    def _amplitude_variance(self, quantity: Quantity) -> float:
        return dot(quantity.by_amplitude, solve(self.point.norm, self.point.skew, quantity.by_amplitude))

    def _moments(self, quantity: Quantity) -> tuple[float, tuple[float, float]]:
        """A quantity's variance, and its covariances with RM and alpha."""
        by_rm = quantity.by_rm + dot(quantity.by_amplitude, self.point.amplitude_slopes[RM])
        by_alpha = quantity.by_alpha + dot(quantity.by_amplitude, self.point.amplitude_slopes[ALPHA])
        rr, ra, aa = self.covariance
        with_rm, with_alpha = rr * by_rm + ra * by_alpha, ra * by_rm + aa * by_alpha
        variance = self.fit.noise.variance * self._amplitude_variance(quantity)
        return max(variance + by_rm * with_rm + by_alpha * with_alpha, 0.0), (with_rm, with_alpha)

    def _profile_end(self, axis: int, sign: int) -> float:
        """Where the gain, maximised over the other parameter, has fallen by `drop`."""
        best, bound = self.point.at, self.fit.bounds[axis][sign > 0]
        room, variance = abs(bound - best[axis]), self.covariance[2 * axis]
        distance = min(self.factor * math.sqrt(variance), room, 1 / self.fit.model.grid.geometry.scale[axis])
        if distance == 0 or self.drop < 1e-9 * self.point.gain:  # too small a fall to see; it is a parabola
            return best[axis] + sign * distance
        other = best[1 - axis] + self.covariance[1] / variance * sign * distance
        inside, outside = 0.0, math.inf
        for _ in range(100):
            gain, slope, other = self._ridge(axis, best[axis] + sign * distance, other)
            fall, rate = self.point.gain - gain, -sign * slope
            if fall >= self.drop:
                outside = distance
            elif distance >= room:
                return bound
            else:
                inside = distance
            proposal = 2 * distance
            if fall > 0 and rate > 0:  # Newton's step for the root of the fall, which is nearly straight
                proposal = min(distance + 2 * (math.sqrt(self.drop * fall) - fall) / rate, proposal)
            if not inside <= proposal <= outside:
                proposal = (inside + outside) / 2
            elif abs(proposal - distance) < 0.02 * distance:
                return bound if proposal >= room else best[axis] + sign * proposal
            distance = min(proposal, room)
        return best[axis] + sign * distance

    def _ridge(self, axis: int, value: float, other: float) -> tuple[float, float, float]:
        """The profile gain at one value of a parameter, its slope, and the other parameter there."""
        bounds, across = self.fit.bounds, 1 - axis
        start = (value, other) if axis == RM else (other, value)
        point: Point = self.fit.surface.at(*clamp(start, bounds))
        (low, high), other = bounds[across], point.at[across]
        slope, bend = point.gradient[across], point.hessian[2 * across]
        if bend < 0 or low == high:
            step = 0.0 if low == high else min(max(other - slope / bend, low), high) - other
            rise = step * (slope + bend * step / 2)
            if rise < 0.01 * self.drop:
                return point.gain + rise, point.gradient[axis] + point.hessian[1] * step, other + step
        pinned = ((value, value), bounds[ALPHA]) if axis == RM else (bounds[RM], (value, value))
        point = climb(self.fit.surface, point.at, pinned, self.fit.model.grid.geometry.scale)
        return point.gain, point.gradient[axis], point.at[across]
