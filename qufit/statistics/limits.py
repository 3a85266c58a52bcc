"""Upper limits for a non-detection, and the false-alarm probability counted on simulated noise."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from qufit.arrays import Complexes
from qufit.band import rmsf_fwhm
from qufit.statistics.fitting import ALPHA, Fit, Problem, search_log_p
from qufit.statistics.noise import correlation
from qufit.statistics.stacked.fits import fits_of, suits

_AT_ONCE = 256


def upper_limits(fit: Fit, level: float) -> tuple[float, float]:
    """Limits on the polarized flux and, for a scaled I, the fraction.

    At the true RM and alpha, the data's component along the true signal is Gaussian about it, and cannot
    exceed the root of the highest gain. That bounds the signal's S/N; the flux follows for the RM, alpha and
    angle to which the band is least sensitive.
    """
    channels, averaging = fit.channels, fit.channels.averaging
    variance = fit.noise.variance
    if channels.found.correlation is not None:
        variance *= float(correlation.excess_over(channels, fit.problem.grid, channels.rm_segments)[0].max())
    reach = math.sqrt(fit.gain) + fit.noise.factor(2 * level - 1) * math.sqrt(variance)
    if channels.options.leakage:  # which hides a source near RM 0, and takes a little of any other
        reach /= math.sqrt(fit.problem.grid.least_left(rmsf_fwhm(channels.freq_hz, channels.width_hz)))
    weight = np.minimum(channels.weight_q, channels.weight_u)
    if averaging is not None:
        ends = channels.rm_segments[0][0], channels.rm_segments[-1][1]
        weight = weight * averaging.left(max(ends, key=lambda rm: abs(rm - averaging.rm))) ** 2
    # The sum of the groups' fluxes is at most this multiple of the length of their whitened amplitudes.
    reach *= 1.0 if channels.unmix is None else float(np.linalg.norm(np.abs(channels.unmix).sum(axis=0)))
    if fit.problem.template_error is not None:
        assert fit.problem.template is not None
        known = 1 - fit.noise.factor(2 * level - 1) * fit.problem.template_error
        fraction = (
            reach / math.sqrt(float(weight @ fit.problem.template**2)) / known if known > 0 else math.nan
        )
        return fraction * abs(float(channels.i.mean())), fraction
    if fit.problem.template is not None:
        # Only the signal in I, not its noise, lines up with a polarized source.
        noise = (
            fit.noise.variance * channels.mean_variance
            if channels.i_variance is None
            else channels.i_variance
        )
        power, excess = float(weight @ channels.i**2), float(weight @ (channels.i**2 - noise))
        excess -= fit.noise.factor(2 * level - 1) * math.sqrt(2 * float(weight**2 @ (noise * channels.i**2)))
        if excess <= 0:
            return math.nan, math.nan
        fraction = reach * math.sqrt(power) / excess
        return fraction * abs(float(channels.i.mean())), fraction
    log_freq = np.log(channels.freq_hz / channels.ref_freq_hz)
    least = min(float(weight @ np.exp(2 * alpha * log_freq)) for alpha in np.linspace(*fit.bounds[ALPHA], 65))
    return reach / math.sqrt(least), math.nan


def monte_carlo(
    fit: Fit, trials: int, seed: int, progress: Callable[[int], None] | None
) -> tuple[float, float, float]:
    """The share of noise spectra with as high a likelihood ratio, and its Clopper-Pearson interval."""
    from scipy.special import betaincinv

    channels, rng = fit.channels, np.random.default_rng(seed)
    sigma = (channels.options.fix_eta or 1.0) / np.sqrt([channels.weight_q, channels.weight_u])
    # Errors measured on few samples are small by chance where they weigh most. The trials lack that, so the
    # observed peak is lowered by as much.
    gain = fit.gain / channels.noise_inflation
    observed = gain if channels.options.fix_eta else gain / fit.chi2
    hits = 0
    for start in range(0, trials, _AT_ONCE):
        draws = (correlation.draw(channels, rng) for _ in range(min(_AT_ONCE, trials - start)))
        if channels.found.correlation is None:
            pols = (real * sigma[0] + 1j * imag * sigma[1] for real, imag in draws)
            hits += sum(height >= observed for height in _heights(fit.problem, pols, progress))
            continue
        for real, imag in draws:
            trial = fit.problem.fit(real * sigma[0] + 1j * imag * sigma[1])
            hits += _remeasured_log_p(
                trial, len(channels.found.correlation.rho)
            ) <= fit.detection.log10_p * math.log(10)
            if progress is not None:
                progress(1)
    tail = (1 - channels.options.confidence) / 2
    low = float(betaincinv(hits, trials - hits + 1, tail)) if hits else 0.0
    high = float(betaincinv(hits + 1, trials - hits, 1 - tail)) if hits < trials else 1.0
    return hits / trials, low, high


def _heights(
    problem: Problem, pols: Iterator[Complexes], progress: Callable[[int], None] | None
) -> Iterator[float]:
    """The gain of each one's highest peak, over its chi^2 if eta is fitted."""
    fitted, fits = problem.channels.options.fix_eta is None, None
    if suits(problem.channels.options, problem.channels.pol.size):
        rows = np.array(list(pols))
        with np.errstate(all="ignore"):
            fits, pols = fits_of(problem, rows), iter(rows)
    for index, pol in enumerate(pols):
        if fits is not None and fits.ordinary[index]:
            gain, chi2 = float(fits.top.gain[index]), float(fits.chi2[index])
        else:
            trial = problem.fit(pol)
            gain, chi2 = trial.gain, trial.chi2
        yield gain / chi2 if fitted else gain
        if progress is not None:
            progress(1)


def _remeasured_log_p(trial: Fit, lags: int) -> float:
    """A peak is judged by the correlation of its own residuals, so a trial must measure that afresh."""
    channels = trial.channels
    own = correlation.measure(
        channels, channels.whiten(trial.residual), np.ones(channels.size, bool), lags=lags
    )
    channels = replace(channels, found=channels.found._replace(correlation=own))
    return search_log_p(channels, trial.problem.grid, trial.gain * channels.noise_inflation, trial.chi2)
