"""A noise level that varies smoothly across the band. `power` is each channel's mean square over `dof` numbers."""

from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qufit.arrays import Floats, Indices, Mask
from qufit.statistics.distributions import variance_ratio_limit

_SIGMA = 3.0  # for each of the degrees tested
_TESTED_DEGREES = (1, 2, 4, 8, 16)
_FIRST_COST, _COST = 7.0, 3.0  # the fall in chi^2 that a term must bring


class Level(NamedTuple):
    variance: Floats  # in each channel
    uncertainty: float  # the mean variance of its logarithm, apart from a constant; 0 if it is flat


@lru_cache(maxsize=256)
def bins(size: int) -> tuple[Indices, Floats, Floats]:
    """Each bin's start and size, and orthonormal polynomials over the bins."""
    count = min(size, max(32, min(size // 16, 96)))
    edges = np.arange(count + 1) * size // count
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), max(count // 3, 1))
    return edges[:-1], np.diff(edges).astype(float), np.linalg.qr(polynomials)[0]


def is_uneven(power: Floats, dof: float) -> bool:
    """Whether a flat level is refuted. The cube root of a mean square is close to Gaussian."""
    starts, counts, basis = bins(power.size)
    means = np.add.reduceat(power, starts) / counts
    chi2 = [
        *accumulate(term * term for term in np.cbrt(means).dot(basis)[1 : 1 + _TESTED_DEGREES[-1]].tolist())
    ]
    variance = 2 * means.size / (9 * dof * power.size) * (sum(means.tolist()) / means.size) ** (2 / 3)
    return any(chi2[degree - 1] > variance * most for degree, most in limits(len(chi2)))


@lru_cache(maxsize=64)
def limits(highest: int) -> list[tuple[int, float]]:
    """Each degree that is tested, with the chi^2 of its terms that refutes a flat level."""
    return [(k, k * variance_ratio_limit(_SIGMA, k, 1e9)) for k in _TESTED_DEGREES if k <= highest]


def fit_level(power: Floats, kept: Mask, dof: float) -> Level:
    """The logarithm as a polynomial in channel number, of the degree that the kept channels ask for."""
    index = np.flatnonzero(kept)
    own = power[index] + 1e-300
    flat = Level(np.full(power.size, own.mean()), 0.0)
    if not is_uneven(own, dof):
        return flat
    starts, counts, basis = bins(index.size)
    means = np.add.reduceat(own, starts) / counts + 1e-12 * own.mean()
    logs = _maximise(means, basis, np.log(means + 1e-3 * np.median(means)), 3)
    # Heavy tails and correlation make the bins scatter more than independent Gaussian channels would.
    # Such bins also lean on their neighbours, which the fit absorbs, so the excess counts for more.
    scatter = float(np.sum((means * np.exp(-logs) - 1) ** 2)) / (means.size - basis.shape[1])
    variance = 2 * means.size / (dof * index.size)
    variance += 1.7 * max(scatter - variance, 0.0)
    merit = np.cumsum(logs.dot(basis)[1:] ** 2 / variance - _COST) + _COST - _FIRST_COST
    degree = int(np.argmax(merit)) + 1
    if merit[degree - 1] <= 0:
        return flat
    logs = _maximise(means, basis[:, : degree + 1], logs, 4)
    centres = np.add.reduceat(index, starts) / counts
    return Level(np.exp(np.interp(np.arange(power.size), centres, logs)), degree * variance / means.size)


def _maximise(means: Floats, basis: Floats, logs: Floats, steps: int) -> Floats:
    """Fisher scoring of the likelihood of mean squares, whose weights are equal for a logarithmic level."""
    logs = basis @ (logs @ basis)
    for _ in range(steps):
        logs = logs + basis.dot(np.minimum(means * np.exp(-logs) - 1, 5.0).dot(basis))
    return np.asarray(logs)
