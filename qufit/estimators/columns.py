"""The columns and flags that all four estimators report in the same way."""

import math
from typing import Any

import numpy as np

from qufit.band import sinc
from qufit.estimators.results import FLAGS
from qufit.statistics.fitting import Detection, Model
from qufit.statistics.intervals import ALPHA, RM, Uncertainty

NOT_SINGLE_SIGMA = 4.0
_MAX_CHANNEL_LOSS = 0.05


def peak_flags(uncertainty: Uncertainty) -> dict[str, bool]:
    return {
        "rm_at_edge": uncertainty.at_edge(RM),
        "alpha_at_edge": uncertainty.at_edge(ALPHA),
        "multiple_peaks": uncertainty.several_pieces(),
    }


def common_columns(
    model: Model, at: tuple[float, float], rm_err: float, detection: Detection, flags: dict[str, bool]
) -> dict[str, Any]:
    """The fields of `Result`, except eta and snr, for a peak at (RM, alpha)."""
    channels = model.channels
    options, origin = channels.options, channels.spectrum.origin
    if detection.n_sigma < options.threshold:
        flags = flags | {"not_detected": True}
    elif not options.channel_average:
        flags = flags | {"channel_depolarization": _channel_loss(model, at) > _MAX_CHANNEL_LOSS}
    columns = {
        "source": origin.source,
        "message": "; ".join(origin.notes),
        "flags": ";".join(flag for flag in FLAGS if flags.get(flag) or flag in origin.flags),
        "n_chan": channels.size,
        "freq_min_mhz": float(channels.freq_hz[0]) / 1e6,
        "freq_max_mhz": float(channels.freq_hz[-1]) / 1e6,
        "rm": at[RM],
        **detection._asdict(),
        "n_dropped": channels.n_dropped,
        "n_clipped": channels.n_clipped,
        "rm_search_min": channels.rm_segments[0][0],
        "rm_search_max": channels.rm_segments[-1][1],
        "flux_unit": origin.flux_unit,
        "name": origin.name,
        "mjd": origin.mjd,
        "on_pulse": origin.on_pulse,
        "off_pulse": origin.off_pulse,
        "n_phase_groups": channels.pol.size // channels.size,
    }
    if options.rm_iono is not None:
        columns["rm_corrected"] = at[RM] - options.rm_iono[0]
        columns["rm_corrected_err"] = math.hypot(rm_err, options.rm_iono[1])
    return columns


def _channel_loss(model: Model, at: tuple[float, float]) -> float:
    """The share of the amplitude lost to rotation within channels, weighted as the fit weights them."""
    power = model.design.weight * np.exp(2 * at[ALPHA] * model.design.log_freq)
    return 1 - float(power @ sinc(at[RM] * model.channels.lambda2_width) / power.sum())
