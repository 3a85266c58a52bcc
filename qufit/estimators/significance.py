"""Is there a polarized signal (section 2.4 of the paper), and if none is seen, how bright could one be?"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qufit.band import sinc
from qufit.estimators.columns import common_columns, peak_flags
from qufit.estimators.powerlaw import powerlaw_channels, powerlaw_model
from qufit.estimators.results import SignificanceResult
from qufit.estimators.scaled_i import scaled_channels, template_model
from qufit.options import FitOptions, check_between, check_choice, check_level
from qufit.spectrum import Spectrum
from qufit.statistics.fitting import Fit, Model
from qufit.statistics.intervals import RM, Uncertainty

MODELS = ("powerlaw", "scaled-i", "flat")
LIMIT_LEVEL = 0.95
LIMIT_METHOD = "highest peak plus one-sided noise, for the least favourable source searched"


def detection_model(model: str, spectrum: Spectrum, options: FitOptions) -> Model:
    check_choice("--model", model, MODELS)
    if model == "scaled-i":
        return template_model(scaled_channels(spectrum, options))
    channels = powerlaw_channels(spectrum, options)
    return powerlaw_model(channels) if model == "powerlaw" else Model(channels)


def check_test_options(trials: int, seed: int, limit_level: float) -> None:
    check_between("--trials", trials, 0, 1e9)
    check_between("--seed", seed, 0, 2**63)
    check_level("--limit-level", limit_level)
    check_between("--limit-level", limit_level, 0.51, 1)


def significance(
    spectrum: Spectrum,
    *,
    model: str = MODELS[0],
    trials: int = 0,
    seed: int = 0,
    limit_level: float = LIMIT_LEVEL,
    progress: Callable[[int], None] | None = None,
    **options: Any,
) -> SignificanceResult:
    """The false-alarm probability of the highest peak, and an upper limit when that is no detection.

    With `trials`, the search is also run on that many spectra of pure noise, and `progress` is called with 1
    after each. The other options are those of `fit_powerlaw`.
    """
    check_test_options(trials, seed, limit_level)
    fit = detection_model(model, spectrum, FitOptions(**options)).fit()
    uncertainty = Uncertainty(fit)
    rm_err = uncertainty.parameter(RM).err
    columns = common_columns(fit.model, fit.point.at, rm_err, fit.detection, peak_flags(uncertainty))
    detected = fit.detection.n_sigma >= fit.channels.options.threshold
    flux, fraction = (math.nan, math.nan) if detected else _upper_limits(fit, limit_level)
    if trials:
        columns |= _monte_carlo(fit, trials, seed, progress)
    return SignificanceResult(
        **columns,
        model=model,
        eta=fit.noise.eta,
        snr=fit.snr,
        ref_freq_mhz=fit.channels.ref_freq_hz / 1e6,
        l_upper_limit=flux,
        frac_pol_upper_limit=fraction,
        upper_limit_level=math.nan if detected else limit_level,
        upper_limit_method="" if detected else LIMIT_METHOD,
    )


def _upper_limits(fit: Fit, level: float) -> tuple[float, float]:
    """Limits on the polarized flux and, for a scaled I, the fraction.

    At the true RM and alpha, the data's component along the true signal is Gaussian about it, and cannot
    exceed the root of the highest gain. That bounds the signal's S/N; the flux follows for the RM, alpha and
    angle to which the band is least sensitive.
    """
    channels, design = fit.channels, fit.model.design
    reach = math.sqrt(fit.point.gain) + fit.noise.factor(2 * level - 1) * math.sqrt(fit.noise.variance)
    weight = np.minimum(channels.weight_q, channels.weight_u)
    if design.width is not None:
        weight = weight * sinc(float(np.abs(channels.rm_segments).max()) * design.width) ** 2
    if channels.needs_i:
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
    least = min(float(weight @ np.exp(2 * alpha * log_freq)) for alpha in np.linspace(*fit.bounds[1], 65))
    # The sum of the groups' fluxes is at most this multiple of the length of their whitened amplitudes.
    groups = 1.0 if channels.unmix is None else float(np.linalg.norm(np.abs(channels.unmix).sum(axis=0)))
    return groups * reach / math.sqrt(least), math.nan


def _monte_carlo(
    fit: Fit, trials: int, seed: int, progress: Callable[[int], None] | None
) -> dict[str, float]:
    """The share of noise spectra with as high a likelihood ratio, and its Clopper-Pearson interval."""
    from scipy.special import betaincinv

    channels, rng = fit.channels, np.random.default_rng(seed)
    sigma = (channels.options.fix_eta or 1.0) / np.sqrt([channels.weight_q, channels.weight_u])
    # Errors measured on few samples are small by chance where they weigh most. The trials lack that, so the
    # observed peak is lowered by as much.
    gain = fit.point.gain / channels.noise_inflation
    observed = gain if channels.options.fix_eta else gain / fit.chi2
    hits = 0
    for _ in range(trials):
        real, imag = rng.standard_normal((2, *channels.pol.shape))
        trial = fit.model.fit(real * sigma[0] + 1j * imag * sigma[1])
        hits += trial.point.gain / (1.0 if channels.options.fix_eta else trial.chi2) >= observed
        if progress is not None:
            progress(1)
    tail = (1 - channels.options.confidence) / 2
    return {
        "p_monte_carlo": hits / trials,
        "p_monte_carlo_lo": float(betaincinv(hits, trials - hits + 1, tail)) if hits else 0.0,
        "p_monte_carlo_hi": float(betaincinv(hits + 1, trials - hits, 1 - tail)) if hits < trials else 1.0,
    }
