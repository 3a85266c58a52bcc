"""The picture of one fit."""

import math
from typing import Any

import numpy as np

from qufit.arrays import Complexes, Floats
from qufit.core.distributions import gaussian_sigma
from qufit.core.intervals import Uncertainty
from qufit.core.models import Fit, search_log_p
from qufit.core.search import Grid
from qufit.core.transform import Block
from qufit.report.figure import BLUE, GREEN, GREY, ORANGE, RED, RM_LABEL, encode_figure, literal, new_figure
from qufit.report.numbers import plus_minus
from qufit.report.profile_plot import draw_profile
from qufit.report.rows import Row

_MAX_POINTS = 120
_CONTOURS = ((0.6827, RED), (0.9545, BLUE), (0.9973, GREEN))


def plot_fit(fit: Fit, row: Row, kind: str) -> bytes:
    """`fit` is the linear model behind the row's significance."""
    resolved = fit.channels.spectrum.phase_resolved
    layout = [["stokes", "angle"], ["residuals", "angle"], ["spectrum", "contours"]]
    heights = [2.2, 1, 2.8]
    if resolved is not None:
        layout, heights = [*layout, ["swing"] * 2, ["profile"] * 2], [*heights, 1.2, 1.8]
    verdict = f"not detected ({row['n_sigma']:.1f} sigma): the peak is no measurement"
    if "not_detected" not in row["flags"]:
        rm = plus_minus(row["rm"], row["rm_err"]) if "rm_err" in row else f"{row['rm']:.5g}"
        verdict = f"RM = {rm} rad m$^{{-2}}$, {row['n_sigma']:.1f} sigma"
    title = f"{literal(row['source'][-90:])}\n{verdict}"
    figure, axes = new_figure(layout, (11, 1.25 * sum(heights) + 0.5), title, height_ratios=heights)
    data, model = _channel_values(fit, row)
    _draw_channels(axes, fit, data, model, row["rm"], literal(row["flux_unit"]))
    _draw_spectrum(axes["spectrum"], fit)
    _draw_contours(axes["contours"], fit)
    if resolved is not None:
        draw_profile(axes["swing"], axes["profile"], fit, row["rm"])
    return encode_figure(figure, kind)


def _channel_values(fit: Fit, row: Row) -> tuple[Complexes, Complexes]:
    """Q + iU and its model. Phase groups are turned to the angle of the brightest and added."""
    channels = fit.channels
    data, model = channels.pol, channels.pol - fit.residual
    if "frac_pol" in row:  # the method's own solution, not the template's
        model = complex(row["q"], row["u"]) * channels.i * fit.model.design.curve(row["rm"], 0.0)
        model *= np.exp(2j * row["rm"] * fit.model.design.lambda2_centre)
    if channels.unmix is None:
        return data, model
    fluxes = channels.unmix @ fit.point.amplitude
    turn = fluxes.conj() / np.abs(fluxes) * np.exp(1j * np.angle(fluxes[np.argmax(np.abs(fluxes))]))
    return turn @ channels.unmix @ data, turn @ channels.unmix @ model


def _draw_channels(
    axes: dict[str, Any], fit: Fit, data: Complexes, model: Complexes, rm: float, unit: str
) -> None:
    channels = fit.channels
    count = min(channels.size, int(np.clip((fit.snr / 3) ** 2, 12, _MAX_POINTS)))
    # Bins follow the channels, and break at gaps in the band.
    gaps = (
        np.flatnonzero(np.diff(channels.freq_hz) > np.ptp(channels.freq_hz) * max(0.03, 3 / channels.size))
        + 1
    )
    starts = np.union1d(np.linspace(0, channels.size, count, endpoint=False).astype(int), gaps)
    weight = 1 / channels.mean_variance

    def binned(values: Any) -> Any:
        return np.add.reduceat(weight * values, starts) / np.add.reduceat(weight, starts)

    freq, lambda2 = binned(channels.freq_hz) / 1e6, binned(channels.lambda2)
    # Each channel is turned to its bin's centre first, or the rotation across a bin would cancel the signal.
    turn = np.exp(2j * rm * (np.repeat(lambda2, np.diff([*starts, channels.size])) - channels.lambda2))
    shown, expected = binned(data * turn), binned(model * turn)
    errors = [
        fit.noise.eta * np.sqrt(binned(weight / own) / np.add.reduceat(weight, starts))
        for own in (channels.weight_q, channels.weight_u)
    ]
    curve_freq, curve = _smooth_curve(fit, model, rm)
    for part, err, colour, label in zip((np.real, np.imag), errors, (BLUE, ORANGE), "QU", strict=True):
        style = {"fmt": "o", "ms": 3.5, "lw": 0.8, "color": colour}
        axes["stokes"].plot(curve_freq, part(curve), color=colour, lw=1, alpha=0.5)
        axes["stokes"].errorbar(freq, part(shown), err, label=label, **style)
        axes["residuals"].plot(freq, part(shown - expected) / err, "o", ms=3, color=colour)
    note = f" ({channels.size} channels in {starts.size} bins)" if starts.size < channels.size else ""
    aligned = ", phase groups aligned" * (channels.unmix is not None)
    axes["stokes"].set(ylabel=f"flux ({unit})" if unit else "flux", title=f"Q and U{aligned}{note}")
    axes["stokes"].legend(ncols=2, fontsize=9)
    axes["stokes"].tick_params(labelbottom=False)
    axes["residuals"].sharex(axes["stokes"])
    axes["residuals"].axhline(0, color=GREY, lw=0.8)
    axes["residuals"].set(xlabel="frequency (MHz)", ylabel="residual / error")

    intrinsic = np.angle(np.sum(weight * model * np.exp(-2j * rm * channels.lambda2)))
    line = np.degrees(intrinsic / 2 + rm * lambda2)
    line -= 180 * math.floor(line[-1] / 180)
    offset = np.degrees(np.angle(shown * np.exp(-2j * np.radians(line)))) / 2
    err = np.minimum(
        np.degrees(np.hypot(*errors) / math.sqrt(2) / np.maximum(np.abs(expected), 1e-300)) / 2, 52
    )
    axes["angle"].plot(lambda2, line, color=GREY, lw=1)
    axes["angle"].errorbar(lambda2, line + offset, err, fmt="o", ms=3.5, lw=0.8, color=BLUE)
    axes["angle"].set(
        xlabel=r"$\lambda^2$ (m$^2$)", ylabel="angle (deg)", title="Angle, unwrapped along the fit"
    )


def _smooth_curve(fit: Fit, model: Complexes, rm: float) -> tuple[Floats, Complexes]:
    """The model between the channels too, unless it turns too fast to be seen."""
    lambda2 = fit.channels.lambda2
    fine = np.linspace(lambda2[-1], lambda2[0], 4000)
    slow = np.interp(fine, lambda2[::-1], (model * np.exp(-2j * rm * lambda2))[::-1])
    if fit.channels.needs_i and fit.channels.size > _MAX_POINTS:  # a noisy I would fill the panel
        window = np.ones(101)
        slow = np.convolve(slow, window, "same") / np.convolve(np.ones(fine.size), window, "same")
    freq = np.interp(fine**-0.5, lambda2**-0.5, fit.channels.freq_hz) / 1e6
    too_fast = abs(rm) * np.ptp(lambda2) / np.pi > 100
    return freq, slow * (np.nan if too_fast else np.exp(2j * rm * fine))


def _draw_spectrum(axis: Any, fit: Fit) -> None:
    model, (rm, alpha) = fit.model, fit.point.at
    variance = fit.noise.eta**2
    grid = Grid(model.design, model.grid.segments, (alpha, alpha), fit.channels.max_trial_rms)
    for block, _ in grid.blocks:
        if block.size < 600:
            block = Block(block.start, block.step / 5, 5 * block.size - 4)
        height = np.sqrt(np.maximum(grid.gains(fit.surface.weighted, block)[0], 0) / variance)
        starts = np.arange(0, block.size, 1 + block.size * len(grid.blocks) // 6000)
        axis.plot(block.rms[starts], np.maximum.reduceat(height, starts), color=BLUE, lw=0.8)
    level = _threshold_level(fit)
    axis.axhline(level, color=RED, ls="--", lw=1, label=f"{fit.channels.options.threshold:g} sigma detection")
    axis.plot(rm, math.sqrt(fit.point.gain / variance), "v", color=ORANGE, ms=6, label="best fit")
    at_alpha = f" at alpha = {alpha:.2f}" if model.free[1] else ""
    axis.set(xlabel=RM_LABEL, ylabel="amplitude / noise", title=f"RM spectrum{at_alpha}", ylim=(0, None))
    axis.margins(x=0.02)
    axis.legend(fontsize=9, loc="best")


def _threshold_level(fit: Fit) -> float:
    """The amplitude over the noise at which the same residuals would give a detection."""
    low, high = 0.0, 1e8
    for _ in range(60):
        level = (low + high) / 2
        sigma = gaussian_sigma(search_log_p(fit.model, (level * fit.noise.eta) ** 2, fit.chi2))
        low, high = (low, level) if sigma > fit.channels.options.threshold else (level, high)
    return high


def _draw_contours(axis: Any, fit: Fit) -> None:
    """The paper's first figure; with alpha not fitted, the likelihood along RM."""
    uncertainty = Uncertainty(fit)
    spans = []
    for index, (low, high) in enumerate(fit.bounds):
        estimate = uncertainty.parameter(index)
        reach = min(4.5 * estimate.err, 1.5 / fit.model.grid.geometry.scale[0] if index == 0 else math.inf)
        spans.append((max(estimate.value - reach, low), min(estimate.value + reach, high)))
    free = [high - low > 1e-9 * max(abs(low), 1e-3) for low, high in spans]
    if not any(free) or uncertainty.drop < 1e-11 * fit.point.gain:
        axis.text(0.5, 0.5, "no confidence region:\nparameters fixed, or no noise", ha="center", va="center")
        axis.set_axis_off()
        return
    size = 31 if all(free) else 101
    rms, alphas = (
        np.linspace(*span, size if is_free else 1) for span, is_free in zip(spans, free, strict=True)
    )
    gains = np.array([[fit.surface.at(rm, alpha).gain for rm in rms] for alpha in alphas])
    drop = (fit.point.gain - gains) / uncertainty.variance
    levels = [fit.noise.factor(level) ** 2 for level, _ in _CONTOURS]
    if all(free):
        axis.contour(rms, alphas, drop, levels, colors=[colour for _, colour in _CONTOURS])
        axis.plot(*fit.point.at, "+", color="black")
        axis.set(xlabel=RM_LABEL, ylabel="spectral index", title="Confidence contours, for one parameter")
    else:
        axis.plot(rms if free[0] else alphas, drop.ravel(), color="black", lw=1)
        axis.set(
            xlabel=RM_LABEL if free[0] else "spectral index", ylabel=r"$\Delta\chi^2$", title="Likelihood"
        )
    for level, (confidence, colour) in zip(levels, _CONTOURS, strict=True):
        ends = ([], []) if all(free) else (spans[0 if free[0] else 1], [level, level])
        axis.plot(*ends, color=colour, lw=1.2, label=f"{100 * confidence:.1f}%")
    axis.ticklabel_format(useOffset=False)
    axis.locator_params(axis="x", nbins=5)
    axis.legend(fontsize=9)
