"""What the residuals hold: further polarized signal, or interference."""

from collections.abc import Callable

import numpy as np

from qufit.arrays import Complexes, Mask
from qufit.channels import Channels
from qufit.statistics.distributions import gaussian_sigma, log_two_sided_normal
from qufit.statistics.fitting import Fit, Problem, search_log_p

# Residuals are taken from a fitted model only above this; see `clip_interference`.
_SECURE_SIGMA = 5.0


def residual_sigma(problem: Problem, residual: Complexes, alpha: float, spent: int) -> float:
    """The significance of the highest peak in residuals, searched over RM with the source's own spectrum."""
    channels = problem.channels
    grid = problem.grid_at(alpha)
    surface = problem.surface(residual)
    if not surface.chi2_null > 1e-18 * channels.chi2(channels.pol):
        return 0.0  # noise-free data leave only rounding
    gain = grid.candidates(surface.weighted)[0].gain
    chi2 = max(surface.chi2_null - gain, 1e-4 * surface.chi2_null)  # as far as the unpolished grid can tell
    spent = min(spent, 2 * residual.size - 2 * channels.n_groups - 3)
    return gaussian_sigma(search_log_p(channels, grid, gain, chi2, spent))


def clip_interference(channels: Channels, build: Callable[[Channels], Problem]) -> Channels:
    """The channels less those whose residual is an outlier at the `clip` level.

    Until a source is securely detected, the residuals are the data themselves. Clipping around a noise peak
    would remove just the channels that speak against it, and so raise the false-alarm rate.
    """
    if channels.options.clip is None:
        return channels
    clipped = _outliers(channels, channels.pol, 0.0)
    for _ in range(10):
        fit = build(channels.without(clipped)).fit()
        if fit.detection.n_sigma < _SECURE_SIGMA:
            break
        previous, clipped = clipped, _outliers(channels, *_residuals(channels, fit))
        if np.array_equal(previous, clipped):
            break
    return channels.without(clipped)


def _residuals(channels: Channels, fit: Fit) -> tuple[Complexes, np.ndarray | float]:
    """Residuals in all channels from a fit to some, and the variance that a noisy template adds to them."""
    band = fit.problem.design.band.moved_to(channels.freq_hz, channels.lambda2, channels.averaging)
    model = fit.problem.model.evaluate(band, fit.point.at, fit.point.amplitude).reshape(channels.pol.shape)
    if fit.problem.template is None:
        return channels.pol - model, 0.0
    added = 0.0 if channels.i_variance is None else np.abs(model) ** 2 * channels.i_variance / 2
    return channels.pol - model * channels.i, added


def _outliers(channels: Channels, residual: Complexes, added_variance: np.ndarray | float) -> Mask:
    from scipy.special import chdtri

    assert channels.options.clip is not None
    residual = np.atleast_2d(residual)
    chi2 = (residual.real**2).sum(axis=0) / (1 / channels.weight_q + added_variance)
    chi2 += (residual.imag**2).sum(axis=0) / (1 / channels.weight_u + added_variance)
    dof = 2 * len(residual)
    scale = max(np.median(chi2) / chdtri(dof, 0.5), 1e-18 * channels.chi2(channels.pol) / channels.size)
    outliers: Mask = chi2 > scale * chdtri(dof, np.exp(log_two_sided_normal(channels.options.clip)))
    return outliers
