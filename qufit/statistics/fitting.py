"""The models that are linear in their amplitude, and a fit of one to a set of channels."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qufit.arrays import Complexes, Floats, Range
from qufit.channels import Channels
from qufit.engine.likelihood import Design, Surface
from qufit.engine.search import Grid, Peak, Search
from qufit.statistics.distributions import gaussian_sigma, interval_factor, log_chi2_survival
from qufit.statistics.false_alarm import log_false_alarm

FLAT: Range = (0.0, 0.0)
_ROUNDING = 1e-30  # of chi^2 relative to its value with no model; keeps noise-free data finite


class Model:
    """Q + iU = A template (nu / nu_0)^alpha exp(2i RM lambda^2), fitted by least squares.

    `weights` are those of Q and U, by default the inverse variances. `penalty` adds to the w and d of
    `qufit.engine.likelihood`, for a chi^2 with a further term that is quadratic in the model.
    """

    def __init__(
        self,
        channels: Channels,
        alpha_bounds: Range = FLAT,
        *,
        template: Floats | float = 1.0,
        weights: tuple[Floats, Floats] | None = None,
        penalty: tuple[Floats, Complexes] | None = None,
    ) -> None:
        self.channels, self.template, self.penalty = channels, template, penalty
        self.weight_q: Floats = channels.weight_q if weights is None else weights[0]
        self.weight_u: Floats = channels.weight_u if weights is None else weights[1]
        half_square = template * template / 2
        weight = (self.weight_q + self.weight_u) * half_square
        imbalance: Floats | Complexes = (self.weight_q - self.weight_u) * half_square
        if penalty is not None:
            weight, imbalance = weight + penalty[0], imbalance + penalty[1]
        width = channels.lambda2_width if channels.options.channel_average else None
        self.design = Design(channels.lambda2, np.log(channels.freq_hz), weight, imbalance, width)
        self.grid = Grid(self.design, channels.rm_segments, alpha_bounds, channels.max_trial_rms)
        self.free = (channels.options.fix_rm is None, alpha_bounds[0] < alpha_bounds[1])

    def grid_at(self, alpha: float) -> Grid:
        """The same RMs at one spectral index."""
        if not self.free[1]:
            return self.grid
        return Grid(self.design, self.channels.rm_segments, (alpha, alpha), self.channels.max_trial_rms)

    def surface(self, pol: Complexes) -> Surface:
        weighted = np.empty_like(pol)
        weighted.real, weighted.imag = pol.real * self.weight_q, pol.imag * self.weight_u
        return Surface(self.design, weighted * self.template, float(np.vdot(pol, weighted).real))

    def fit(self, pol: Complexes | None = None) -> Fit:
        """The global maximum for the channels' own data, or for other data on the same channels."""
        pol = self.channels.pol if pol is None else pol
        search = Search(self.grid, self.surface(pol))
        return Fit(self, pol, search, search.best())


class Detection(NamedTuple):
    llr: float
    log10_p: float
    n_sigma: float
    n_sigma_wilks: float


class Noise(NamedTuple):
    """The scale of the noise, fitted or fixed."""

    eta: float  # maximum likelihood
    eta_err: float
    variance: float  # the unbiased eta^2 that errors are scaled by
    dof: int | None  # None when eta is fixed

    def factor(self, confidence: float) -> float:
        return interval_factor(confidence, self.dof)


def fitted_noise(channels: Channels, chi2: float, n_parameters: int) -> Noise:
    n_data, fixed = 2 * channels.pol.size, channels.options.fix_eta
    if fixed is not None:
        return Noise(fixed, 0.0, fixed * fixed * channels.noise_inflation, None)
    eta, dof = math.sqrt(chi2 / n_data), n_data - n_parameters
    return Noise(eta, eta / math.sqrt(2 * n_data), chi2 / dof * channels.noise_inflation, dof)


def wilks_sigma(llr: float, n_parameters: int) -> float:
    """The paper's significance, which takes the likelihood ratio to follow chi^2."""
    return gaussian_sigma(log_chi2_survival(n_parameters, llr))


class Fit:
    """A peak of a model for one data set, with its residuals, noise and significance."""

    def __init__(self, model: Model, pol: Complexes, search: Search, peak: Peak) -> None:
        self.model, self.channels, self.search, self.surface = model, model.channels, search, search.surface
        self.point, self.bounds = peak
        self.n_amplitudes = 2 * pol.size // pol.shape[-1]
        self.n_parameters = self.n_amplitudes + sum(model.free)
        curve = self.surface.model(self.point)
        self.residual = residual = pol - curve * model.template
        # From the residuals: the difference of chi^2_0 and the gain is all rounding for a bright source.
        chi2 = float((residual.real**2 @ model.weight_q + residual.imag**2 @ model.weight_u).sum())
        if model.penalty is not None:
            chi2 += max(float(np.abs(curve) ** 2 @ model.penalty[0] + (curve**2 @ model.penalty[1]).real), 0)
        self.chi2 = max(chi2, _ROUNDING * self.surface.chi2_null, 1e-300)
        self.noise = fitted_noise(self.channels, self.chi2, self.n_parameters)

    @property
    def snr(self) -> float:
        """The matched-filter S/N, less the noise that further phase groups add."""
        return math.sqrt(max(self.point.gain / self.noise.eta**2 - (self.n_amplitudes - 2), 0.0))

    @cached_property
    def detection(self) -> Detection:
        return self.detection_given(self.chi2)

    def detection_given(self, chi2: float) -> Detection:
        """The significance of the peak, when `chi2` is what measures the noise."""
        gain, log_p = self.point.gain, search_log_p(self.model, self.point.gain, chi2)
        n_data = 2 * self.residual.size
        llr = gain / self.noise.eta**2 if self.noise.dof is None else n_data * math.log1p(gain / chi2)
        return Detection(
            llr, log_p / math.log(10), gaussian_sigma(log_p), wilks_sigma(llr, self.n_parameters)
        )


def search_log_p(model: Model, gain: float, chi2: float, grid: Grid | None = None, spent: int = 0) -> float:
    """ln of the false-alarm probability of a gain, in data that have `spent` degrees of freedom fewer."""
    channels = model.channels
    eta, n_data = channels.options.fix_eta, 2 * channels.pol.size
    return log_false_alarm(
        gain / channels.noise_inflation / (eta or 1.0) ** 2,
        chi2 if eta is None else None,
        (grid or model.grid).geometry.extent,
        n_data - spent,
        n_data // channels.size,
    )


def weak_model(channels: Channels) -> Model:
    """The paper's likelihood for a weakly polarized source (section 2.2); its 2x2 matrix is the k matrix.

    The third term of that likelihood, Im(conj(m) z)^2 for a model fraction m and data z, is the penalty
    (|m|^2 |z|^2 - Re(m^2 conj(z)^2)) / 2.
    """
    weight, pol = 1 / channels.mean_variance, channels.pol
    penalty = (weight * np.abs(pol) ** 2 / 2, -weight * pol.conj() ** 2 / 2)
    return Model(channels, template=channels.i, weights=(weight, weight), penalty=penalty)
