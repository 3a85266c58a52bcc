"""Newton's method for the top of one peak of the gain, inside bounds."""

import math

from qufit.arrays import Range
from qufit.engine.likelihood import Point, Surface

Bounds = tuple[Range, Range]  # of RM and of alpha; a fixed parameter has equal ends
_LONGEST_STEP = 0.5  # in the likelihood's metric


def climb(surface: Surface, start: tuple[float, float], bounds: Bounds, scale: tuple[float, float]) -> Point:
    """The local maximum above `start`. `scale` is the metric length of a unit step in each parameter."""
    point = surface.at(*clamp(start, bounds))
    for _ in range(200):
        if not point.gain > 0:
            break
        step = _newton_step(point, bounds, scale)
        length2 = step[0] ** 2 + step[1] ** 2
        # One sigma is a length of 1 / (S/N); stop at 1e-5 of that, or at rounding for noise-free data.
        noise = max(surface.chi2_null - point.gain, 0.0) / (2 * surface.weighted.size)
        enough = 1e-10 * noise / point.gain + 1e-22
        shrink = 1.0
        while shrink * shrink * length2 > enough:
            target = (point.at[0] + shrink * step[0] / scale[0], point.at[1] + shrink * step[1] / scale[1])
            trial = surface.at(*clamp(target, bounds))
            if trial.gain >= point.gain * (1 - 1e-13):
                break
            shrink /= 3
        else:
            break
        if trial.at == point.at:
            break
        point = trial
    return point


def clamp(at: tuple[float, float], bounds: Bounds) -> tuple[float, float]:
    return min(max(at[0], bounds[0][0]), bounds[0][1]), min(max(at[1], bounds[1][0]), bounds[1][1])


def _newton_step(point: Point, bounds: Bounds, scale: tuple[float, float]) -> tuple[float, float]:
    """The step in metric units, for the logarithm of the gain, which is nearer to a parabola."""
    g0, g1 = point.gradient[0] / (point.gain * scale[0]), point.gradient[1] / (point.gain * scale[1])
    c00 = g0 * g0 - point.hessian[0] / (point.gain * scale[0] ** 2)
    c01 = g0 * g1 - point.hessian[1] / (point.gain * scale[0] * scale[1])
    c11 = g1 * g1 - point.hessian[2] / (point.gain * scale[1] ** 2)
    if _blocked(point.at[0], g0, bounds[0]):
        g0, c00, c01 = 0.0, 1.0, 0.0
    if _blocked(point.at[1], g1, bounds[1]):
        g1, c11, c01 = 0.0, 1.0, 0.0
    least = (c00 + c11) / 2 - math.hypot((c00 - c11) / 2, c01)
    if least < 1e-12:  # not yet under the dome: lean towards the gradient
        shift = math.hypot(g0, g1) / _LONGEST_STEP - least + 1e-9
        c00, c11 = c00 + shift, c11 + shift
    determinant = c00 * c11 - c01 * c01
    step = (c11 * g0 - c01 * g1) / determinant, (c00 * g1 - c01 * g0) / determinant
    over = max(1.0, math.hypot(*step) / _LONGEST_STEP)
    return step[0] / over, step[1] / over


def _blocked(value: float, slope: float, bounds: Range) -> bool:
    return (value <= bounds[0] and slope <= 0) or (value >= bounds[1] and slope >= 0)
