"""Errors and confidence intervals of a fit, with every free parameter varying."""

import math
from typing import NamedTuple

import numpy as np

from qufit.arrays import Complexes, Range
from qufit.engine.algebra import Matrix, Vector, dot, solve_positive
from qufit.engine.polish import curvature
from qufit.engine.profile import profile_end
from qufit.options import ONE_SIGMA
from qufit.statistics.fitting import Fit


class Estimate(NamedTuple):
    value: float
    err: float
    lo: float
    hi: float


def angle_estimate(phase: float, err: float, below: float, above: float) -> Estimate:
    """A polarization angle in [0, 180) degrees from the phase of Q + iU. Its interval is not wrapped."""
    angle = math.degrees(phase / 2) % 180 % 180  # twice: a tiny negative angle rounds up to 180
    below, above = min(math.degrees(below / 2), 90.0), min(math.degrees(above / 2), 90.0)
    return Estimate(angle, math.degrees(err / 2), angle - below, angle + above)


class Quantity(NamedTuple):
    """A function of the fit, to first order."""

    by_amplitude: Complexes  # its change is the sum of Re(conj(by_amplitude) dA) over (group, component)
    by_parameter: dict[int, float]


class Uncertainty:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.point = fit, fit.point
        noise = fit.noise
        self.one_sigma, self.factor = noise.factor(ONE_SIGMA), noise.factor(fit.channels.options.confidence)
        # Each further phase group adds the product of its own noise with itself to the slope of the gain, but
        # nothing to its curvature. That widens the parameters by the total power over the signal's.
        signal = 1 - 2 * (fit.channels.n_groups - 1) * noise.variance / max(self.point.gain, 1e-300)
        self.variance = noise.variance / max(signal, 0.1)
        self.drop = self.factor**2 * self.variance  # in the gain, at the ends of an interval
        self.covariance = self._covariance()
        self._ends: dict[int, Range] = {}

    def _covariance(self) -> Matrix:
        """Of the parameters, from the curvature of the peak, or the expected one on an edge."""
        point, size = self.point, len(self.point.at)
        free = [axis for axis in range(size) if self.fit.problem.free[axis]]
        covariance, bend = [[0.0] * size for _ in range(size)], curvature(point, free)
        on_edge = any(map(self.at_edge, free))
        for axis in free:
            column = None if on_edge else solve_positive(bend, [self.variance * (k == axis) for k in free])
            if column is None:
                shares = self.fit.problem.design.information(point.at, point.amplitude)
                for k in free:
                    covariance[k][k] = self.variance / max(shares[k] * point.gain, 1e-100)
                break
            for other, value in zip(free, column, strict=True):
                covariance[axis][other] = value
        return covariance

    def at_edge(self, axis: int) -> bool:
        return self.fit.problem.free[axis] and self.point.at[axis] in self.fit.bounds[axis]

    def several_pieces(self) -> bool:
        """Whether the confidence region of a parameter has a piece outside the reported interval."""
        return any(
            not self.ends(axis)[0] <= value <= self.ends(axis)[1]
            for peak in self.fit.search.peaks_within(self.drop)[1:]
            for axis, value in enumerate(peak.point.at)
        )

    def parameter(self, axis: int) -> Estimate:
        err = self.one_sigma * math.sqrt(self.covariance[axis][axis])
        return Estimate(self.point.at[axis], err, *self.ends(axis))

    def ends(self, axis: int) -> Range:
        """The profile-likelihood interval of a parameter."""
        if axis not in self._ends:
            fit, column = self.fit, self.covariance[axis]
            reach = min(self.factor * math.sqrt(column[axis]), 1 / fit.surface.scale[axis])
            guess = [value * reach / (column[axis] or 1.0) for value in column]
            low, high = (
                profile_end(fit.surface, fit.point, fit.bounds, axis, step, self.drop)
                for step in ([-change for change in guess], guess)
            )
            self._ends[axis] = low, high
        return self._ends[axis]

    def err_at_fixed_peak(self, quantity: Quantity) -> float:
        """The paper's error, which holds the parameters at their best values with eta at its own."""
        return self.fit.noise.eta * math.sqrt(self._amplitude_variance(quantity))

    def err(self, quantity: Quantity) -> float:
        return self.one_sigma * math.sqrt(self._moments(quantity)[0])

    def spread(self, quantity: Quantity, axis: int) -> tuple[float, float, float]:
        """The error, and the interval's reach below and above, of a quantity that is tied to one parameter.

        The part that follows that parameter takes the shape of its profile interval, and the rest is added in
        quadrature.
        """
        variance, covariances = self._moments(quantity)
        slope = covariances[axis] / (self.covariance[axis][axis] or math.inf)
        rest = self.factor * math.sqrt(max(variance - slope * covariances[axis], 0.0))
        down, up = sorted(slope * (end - self.point.at[axis]) for end in self.ends(axis))
        return self.one_sigma * math.sqrt(variance), math.hypot(down, rest), math.hypot(up, rest)

    def _amplitude_variance(self, quantity: Quantity) -> float:
        by_amplitude = quantity.by_amplitude.view(float)
        return max(float(np.vdot(by_amplitude, by_amplitude.dot(self.point.amplitude_covariance))), 0.0)

    def _moments(self, quantity: Quantity) -> tuple[float, Vector]:
        """A quantity's variance, and its covariances with the parameters."""
        slopes = self.point.amplitude_slopes
        total = slopes.reshape(len(slopes), -1).dot(quantity.by_amplitude.view(float).ravel()).tolist()
        for axis, direct in quantity.by_parameter.items():
            total[axis] += direct
        covariances = [dot(row, total) for row in self.covariance]
        variance = self.fit.noise.variance * self._amplitude_variance(quantity) + dot(total, covariances)
        return max(variance, 0.0), covariances
