"""The fit of a power-law polarized spectrum with one RM (sections 2.1 and 3.1 of the paper)."""

from typing import Any

from qufit.channels import Channels
from qufit.estimators.columns import NOT_SINGLE_SIGMA, common_columns, peak_flags
from qufit.estimators.results import PowerLawResult
from qufit.options import FitOptions
from qufit.spectrum import Spectrum
from qufit.statistics.fitting import Model
from qufit.statistics.intervals import ALPHA, RM, Uncertainty
from qufit.statistics.polarization import Polarization
from qufit.statistics.residuals import clip_interference, residual_sigma


def powerlaw_model(channels: Channels) -> Model:
    return Model(channels, channels.options.alpha_bounds)


def powerlaw_channels(spectrum: Spectrum, options: FitOptions, *, joint: bool = True) -> Channels:
    return clip_interference(Channels(spectrum, options, joint=joint), powerlaw_model)


def fit_powerlaw(spectrum: Spectrum, **options: Any) -> PowerLawResult:
    """Fit Q + iU = (Q_ref + i U_ref) (nu / nu_ref)^alpha exp(2i RM lambda^2) by maximum likelihood.

    The options are the command line's, with underscores: `rm_range=(lo, hi)`, `alpha_range`, `fix_rm`,
    `fix_alpha`, `fix_eta`, `exclude_rm=[(lo, hi)]`, `exclude_freq` (MHz), `ref_freq` (MHz), `confidence`,
    `threshold`, `rm_iono=(value, error)`, `channel_average`, `channel_width` (MHz), `clip`, `phase_sum`.

    A pulsar that scintillates strongly is no power law; `fit_scaled_i` suits it better.
    """
    channels = powerlaw_channels(spectrum, FitOptions(**options))
    fit = powerlaw_model(channels).fit()
    uncertainty = Uncertainty(fit)
    polarization = Polarization(uncertainty)
    rm, pa_ref = uncertainty.parameter(RM), polarization.angle(polarization.ref_lambda2)
    residual = residual_sigma(fit.model, fit.residual, fit.point.at[ALPHA], fit.n_parameters)
    flags = peak_flags(uncertainty) | {"not_single_rm": residual > NOT_SINGLE_SIGMA}

    columns = common_columns(fit.model, fit.point.at, rm.err, fit.detection, flags)
    columns |= rm.columns("rm") | uncertainty.parameter(ALPHA).columns("alpha")
    columns |= polarization.amplitude().columns("l_ref") | polarization.angle().columns("pa0_deg")
    for name, (value, quantity) in zip(("q_ref", "u_ref"), polarization.stokes(), strict=True):
        columns[name], columns[f"{name}_err"] = value, uncertainty.err(quantity)
        columns[f"{name}_err_fixed"] = uncertainty.err_at_fixed_peak(quantity)
    return PowerLawResult(
        **columns,
        ref_freq_mhz=channels.ref_freq_hz / 1e6,
        pa_ref_deg=pa_ref.value,
        pa_ref_deg_err=pa_ref.err,
        eta=fit.noise.eta,
        eta_err=fit.noise.eta_err,
        snr=fit.snr,
        residual_n_sigma=residual,
    )
