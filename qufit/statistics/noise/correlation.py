"""Noise that is correlated between nearby channels, as smoothing or a filter bank makes it.

Its power then varies smoothly with RM: it is raised where the model turns little from channel to channel, and
lowered where it turns much. "Excess" is that power over the power of independent noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from qufit.arrays import Complexes, Floats, Indices, Mask, Numbers, Range
from qufit.channels import MAX_LAG, Channels, Correlation
from qufit.engine.geometry import spread_over
from qufit.engine.search import Grid

SIGMA = 3.0
_LEAST_EXCESS = 0.1  # less cannot be measured


def is_correlated(white: Complexes) -> bool:
    """Whether neighbouring channels, with noise of one level, refute independence."""
    product = np.vdot(white[..., 1:], white[..., :-1]).real / (np.vdot(white, white).real + 1e-300)
    return bool(abs(product) * math.sqrt(2 * white.size) > SIGMA)


def _lagged(values: Numbers, places: Indices, lags: int) -> Floats:
    """The sum of Re(v conj(v')) over pairs of channels 0, 1, ... `lags` apart, and over phase groups."""
    row = np.zeros((*values.shape[:-1], places[-1] + 1 + lags), dtype=values.dtype)
    row[..., places] = values
    flat = row.ravel()
    return np.array([np.vdot(flat[lag:], flat[: flat.size - lag]).real for lag in range(lags + 1)])


def measure(
    channels: Channels, white: Complexes, kept: Mask, turn: Complexes | None = None, lags: int | None = None
) -> Correlation | None:
    """The correlation out to the first lag at which none shows, or None if neighbours show none.

    Give `turn` if the residuals hold only their part across a model that points that way in each channel.
    """
    places, most = channels.places[kept], lags or min(MAX_LAG, 1 + int(kept.sum()) // 16)
    pairs = _lagged(np.ones(places.size), places, most)
    samples = 2 * channels.n_groups * pairs
    if turn is not None:  # the parts of two channels overlap as the square of the cosine between them
        pairs, samples = (pairs + _lagged(turn[kept] ** 2, places, most)) / 2, samples / 2
    sums = _lagged(white[..., kept], places, most)
    rho = np.clip(sums / np.maximum(pairs, 1) * pairs[0] / (sums[0] + 1e-300), -1, 1)
    if lags is None:
        significance = np.abs(rho[1:]) * np.sqrt(np.abs(samples[1:] / (2 * np.cumsum(rho[:-1] ** 2) - 1)))
        if significance[0] < SIGMA:
            return None
        lags = next((lag for lag, sigma in enumerate(significance, start=1) if sigma < 2), most)
    # The variance of a sum of correlations, by Bartlett's formula.
    both_sides = np.concatenate([rho[lags:0:-1], rho[: lags + 1]])
    spread = np.convolve(both_sides, np.ones(both_sides.size))
    cost = min(float(spread @ spread) / max(float(both_sides.sum()), _LEAST_EXCESS) ** 2, both_sides.size)
    return Correlation(tuple(rho[1 : lags + 1].tolist()), float(samples[0]) / max(cost, 1.0))


def excess_of(channels: Channels, influence: Complexes) -> float:
    """For a sum of the whitened noise with these coefficients."""
    if channels.found.correlation is None:
        return 1.0
    rho = channels.found.correlation.rho
    sums = _lagged(influence, channels.places, len(rho))
    return max(1 + 2 * float(sums[1:] @ rho) / (sums[0] + 1e-300), _LEAST_EXCESS)


def excess_over(channels: Channels, grid: Grid, segments: Sequence[Range]) -> tuple[Floats, Floats]:
    """The excess at evenly spread (row, RM) of a grid, and the share of its trials that each row has."""
    assert channels.found.correlation is not None
    rho, places, x = channels.found.correlation.rho, channels.places, grid.design.band.x
    starts = np.arange(min(16, channels.size)) * channels.size // min(16, channels.size)
    power = np.add.reduceat(np.abs(grid.transform.envelopes) ** 2 * grid.design.weight, starts, axis=1)
    power /= power.sum(axis=1, keepdims=True)
    steps = np.abs(np.diff(x)) / np.diff(places)
    step = np.minimum.reduceat(np.append(steps, steps[-1]), starts)  # in lambda^2; gaps would raise a mean
    step = (step + np.append(steps[0], step[:-1]).clip(step, 2 * step)) / 2
    rms = spread_over(segments, 129)
    cosines = np.polynomial.chebyshev.chebval(np.cos(2 * np.outer(step, rms)), (0.0, *rho))  # over the lags
    width = np.sqrt(np.maximum(power @ x[starts] ** 2 - (power @ x[starts]) ** 2, 0)) + 1e-100
    return np.maximum(1 + 2 * power @ cosines, _LEAST_EXCESS), width / width.sum()


def draw(channels: Channels, rng: "np.random.Generator") -> Floats:
    """Unit noise in Q and in U, correlated as the channels' own is."""
    if channels.found.correlation is None:
        return rng.standard_normal((2, *channels.pol.shape))
    rho, places = channels.found.correlation.rho, channels.places
    size = int(places[-1]) + 2 * MAX_LAG
    spectrum = np.maximum(np.fft.rfft([1.0, *(2 * np.array(rho))], size).real, 0)
    white = np.fft.rfft(rng.standard_normal((2, *channels.pol.shape[:-1], size)))
    noise: Floats = np.fft.irfft(white * np.sqrt(spectrum / spectrum.mean()), size)[..., places]
    return noise
