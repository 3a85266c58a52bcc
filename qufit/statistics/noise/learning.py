"""`--noise auto`: fit, test the stated errors against the residuals, correct them, and fit again.

A spectrum of the wrong shape leaves residuals along the model's own angle. So once there is a source, the noise
is measured across that angle, and a channel that is merely brighter or fainter is no outlier.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qufit.arrays import Complexes, Floats, Mask, Numbers
from qufit.channels import Channels, Correlation, FoundNoise
from qufit.statistics.distributions import variance_ratio_limit
from qufit.statistics.fitting import RM, SECURE_SIGMA, Fit, Problem
from qufit.statistics.noise import correlation
from qufit.statistics.noise.level import Level, fit_level, is_uneven
from qufit.statistics.noise.outliers import (
    WIDEST_SPIKE,
    find_outliers,
    first_limit,
    median_level,
    narrow_spikes,
    smooth_bumps,
    wide_and_smooth,
)
from qufit.statistics.noise.peaks import without_peaks

Builder = Callable[[Channels], Problem]
FEWEST_CHANNELS = 12
_CONE = 0.1  # radians of Q + iU, by which calibration or self-noise may turn a bright channel
_FRACTION_VARIES = 0.5
_ROUNDS = 4
_MARGINAL_POWER = 15.0  # over the level; another fit might have kept such a channel
_BEYOND_DOUBT = 9.0  # sigma
_PEAK_KEPT = (
    0.8  # in the data that judge the noise of a non-detection; all of it would weigh against the peak
)


class _Verdict(NamedTuple):
    rejected: Mask
    level: Level
    correlation: Correlation | None
    inflation: float = 0.0

    @property
    def refutes(self) -> bool:
        return bool(self.rejected.any() or self.level.uncertainty or self.correlation)


def fit_with_noise(channels: Channels, build: Builder) -> Fit:
    """The fit with the stated errors, unless its residuals refute them."""
    stated = fit = build(channels).fit()
    if not channels.options.learns_noise or channels.size < FEWEST_CHANNELS or not _is_suspect(stated):
        return stated
    # Interference can pose as a source, so one must first show itself without the narrow spikes.
    spikes, bumps = _spikes_and_bumps(channels)
    start = _refit(
        channels, build, _Verdict(spikes, Level(np.ones(channels.size), 0.0), None), stated, stated
    )

    def settle(*, believed: bool) -> tuple[Fit, bool]:
        """The fit once the verdict on its residuals no longer moves it, and whether it counts as a source."""
        fit, state = start, (False, False, -math.inf)
        for round_ in range(_ROUNDS):
            secure = believed and _is_secure(fit)
            secure &= round_ < _ROUNDS - 1 or state[0]  # no round is left to undo a change of mind
            now = secure, bool(round_) or not believed, round(fit.point.at[RM] / fit.problem.grid.step / 4)
            if now == state:
                break
            state, doubted = now, _unlike_the_source(channels, fit, spikes) if secure and round_ else spikes
            fit = _refit(
                channels, build, _Judge(channels, fit, doubted, bumps, secure).verdict(), stated, fit
            )
        return fit, state[0]

    fit, is_source = settle(believed=True)
    if is_source and fit is not stated and fit.detection.n_sigma < _BEYOND_DOUBT:
        # Noise that is judged around a peak favours it, so a modest one must also stand without that help.
        sceptical = settle(believed=False)[0]
        return fit if _is_secure(sceptical) else sceptical
    return fit


def _spikes_and_bumps(channels: Channels) -> tuple[Mask, Mask]:
    """What in the data themselves looks like interference, and what like a narrow-band source."""
    white = channels.whiten(channels.pol)
    power = _power(white)
    spikes, bumps = (
        narrow_spikes(power, 2 * channels.n_groups, _error_dof(channels)),
        smooth_bumps(white, power),
    )
    if bumps.any():
        # Successive steps of independent noise differ in sign two times in three, and of smoothed noise less.
        steps = np.diff(white)[..., ~(spikes | bumps)[1:]]
        signs = np.sign(steps.real) + 1j * np.sign(steps.imag)
        independent = np.vdot(signs[..., 1:], signs[..., :-1]).real < -0.15 * 2 * signs.size
        bumps &= independent and 2 * np.count_nonzero(bumps) < channels.size
    return spikes & ~bumps, bumps


def _is_secure(fit: Fit) -> bool:
    return fit.detection_given(fit.chi2 * min(fit.across, 1.0)).n_sigma >= SECURE_SIGMA


def _power(white: Complexes) -> Floats:
    squares: Floats = white.real**2 + white.imag**2
    return squares / 2 if white.ndim == 1 else squares.mean(axis=0) / 2


def _error_dof(channels: Channels) -> float:
    return 2 * (channels.noise_dof or 1e9)


def _is_suspect(fit: Fit) -> bool:
    """Quick tests, which clean data nearly always pass."""
    channels = fit.channels
    if fit.chi2 < 1e-18 * fit.surface.chi2_null:
        return False  # noise-free data leave only rounding
    white = channels.whiten(fit.residual)
    power, dof = _power(white), 2 * channels.n_groups
    top, rest_dof = float(power.max()), dof * (channels.size - 1) - fit.n_parameters
    limit = first_limit(channels.size, dof, 1 / (1 / _error_dof(channels) + 1 / rest_dof))
    if top > limit * (fit.chi2 - dof * top) / rest_dof or correlation.is_correlated(white):
        return True
    if fit.problem.template is not None:  # a spike that is also in the template leaves no residual
        signal = fit.problem.design.weight
        if signal.sum() ** 2 < min(2 * WIDEST_SPIKE, channels.size / 4) * (signal @ signal):
            return True
    return is_uneven(power, 1 / (1 / dof + 1 / _error_dof(channels)))


def _unlike_the_source(channels: Channels, fit: Fit, spikes: Mask) -> Mask:
    """Narrow spikes that are polarized by another fraction than the source. With no I, only angles can tell."""
    used = fit.channels
    if used.stokes_i is None:
        return np.zeros(channels.size, dtype=bool)
    source, rest = (np.atleast_2d(part) for part in fit.predicted(channels))
    pol, i = np.atleast_2d(channels.pol) - rest, np.nan_to_num(channels.i)
    spikes = spikes | narrow_spikes(
        _power(channels.whiten(pol - source)), 2 * channels.n_groups, _error_dof(channels)
    )
    weight = i * np.isin(channels.index, used.index) / channels.mean_variance
    along = (pol * source.conj()).real.sum(axis=0) / (np.linalg.norm(source, axis=0) + 1e-300)
    expected = i * float(along @ weight) / (float(weight @ i) + 1e-300)
    noise = fit.noise.eta * np.sqrt(channels.n_groups * channels.mean_variance)
    unlike: Mask = (
        np.abs(np.linalg.norm(pol, axis=0) - expected) > _FRACTION_VARIES * np.abs(expected) + 3 * noise
    )
    return spikes & unlike


class _Judge:
    """What a fit's residuals, in all the stated channels, say of their noise."""

    def __init__(self, channels: Channels, fit: Fit, doubted: Mask, bumps: Mask, secure: bool) -> None:
        self.channels, self.doubted, self.rm = channels, doubted, fit.point.at[RM]
        self.source, rest = (np.atleast_2d(channels.whiten(part)) for part in fit.predicted(channels))
        self.residual = np.atleast_2d(channels.whiten(channels.pol)) - self.source - rest
        unshaped = np.atleast_2d(channels.whiten(fit.predicted(channels, shaped=False)[0])) + 1e-100
        self.turn = unshaped / np.abs(unshaped)  # also where a template is zero
        self.is_source = secure
        self.spared = bumps & (
            not secure
        )  # neither rejected nor measured; a source tells its own by their angle

    def verdict(self) -> _Verdict:
        verdict, across_only = self._measure(self.residual)
        if not (verdict.correlation or verdict.level.uncertainty):
            return verdict
        scale = ~verdict.rejected / np.sqrt(verdict.level.variance)
        weight, white, changed = scale / np.sqrt(self.channels.mean_variance), self.residual * scale, False
        for across in (False, True)[: 1 + across_only]:
            given = self._across(white) if across else white
            if (
                rest := without_peaks(given, self.channels.lambda2, weight, self.rm, eager=self.is_source)
            ) is not None:
                white, changed = white + (rest - given) / (math.sqrt(2) if across else 1), True
        if not changed:
            return verdict
        return self._measure(
            np.where(verdict.rejected, self.residual, white * np.sqrt(verdict.level.variance))
        )[0]

    def _across(self, white: Complexes) -> Complexes:
        """The part across the source, scaled to stand for the whole."""
        across: Complexes = math.sqrt(2) * 1j * self.turn * (white * self.turn.conj()).imag
        return across

    def _measure(self, residual: Complexes) -> tuple[_Verdict, bool]:
        """The verdict, and whether it rests on the residuals across the source alone."""
        groups = self.channels.n_groups
        if not self.is_source:
            # Weighting or clipping around a noise peak would favour just the channels that speak for it.
            power = _power(residual + _PEAK_KEPT * self.source)
            level, rejected = self._level_and_outliers(power, power, 2 * groups)
            return self._verdict(residual, level, rejected), False
        across, along = self._across(residual), (residual * self.turn.conj()).real
        # No source is negative, and what is left of a bright one is in proportion to it.
        extra = np.minimum(along + np.abs(self.source), 0) ** 2 - (_CONE * np.maximum(along, 0)) ** 2
        level, rejected = self._level_and_outliers(
            _power(across), _power(across) + extra.mean(axis=0), groups
        )
        verdict = self._verdict(across, level, rejected, self.turn[0])
        turned = (residual * self.turn.conj() / np.sqrt(level.variance))[:, ~rejected]
        if not verdict.refutes or _lopsided(turned, verdict.correlation):
            return verdict, True
        level = self._level(_power(residual), rejected, 2 * groups)  # twice the numbers measure it better
        return self._verdict(residual, level, rejected), False

    def _verdict(
        self, residual: Complexes, level: Level, rejected: Mask, turn: Complexes | None = None
    ) -> _Verdict:
        white = residual / np.sqrt(level.variance)
        found = correlation.measure(self.channels, white, ~(rejected | self.spared), turn)
        # Weights that are noisy, and a limit that moves with the fit, both add scatter that the curvature lacks.
        marginal = float(np.mean(rejected & (_power(white) < _MARGINAL_POWER)))
        return _Verdict(rejected, level, found, 3 * (level.uncertainty + marginal) * self.is_source)

    def _level(self, power: Floats, rejected: Mask, dof: int) -> Level:
        return fit_level(power, ~(rejected | self.spared), 1 / (1 / dof + 1 / _error_dof(self.channels)))

    def _level_and_outliers(self, power: Floats, judged: Floats, dof: int) -> tuple[Level, Mask]:
        size, doubted = self.channels.size, self.doubted
        level, level_dof = Level(median_level(power, dof, 64), 0.0), dof * min(size, 64) / 2.5
        for _ in range(2):
            combined = 1 / (1 / level_dof + 1 / _error_dof(self.channels))
            rejected = doubted | find_outliers(
                judged * ~self.spared / level.variance, dof, combined, established=bool(doubted.any())
            )
            rejected = (
                rejected if 2 * np.count_nonzero(rejected) < size - np.count_nonzero(self.spared) else doubted
            )
            if self.is_source and np.count_nonzero(rejected) > WIDEST_SPIKE:
                rejected = rejected & ~wide_and_smooth(rejected, self.residual * self.turn.conj())
            level = self._level(power, rejected, dof)
            level_dof = 2 / (level.uncertainty + 2 / (dof * size))
        return level, rejected


def _lopsided(turned: Numbers, found: Correlation | None) -> bool:
    """Whether there is more in the residuals along the source than across it."""
    dof = turned.size / FoundNoise(correlation=found).redundancy
    return bool(np.sum(turned.real**2) > np.sum(turned.imag**2) * variance_ratio_limit(2.0, dof, dof))


def _refit(channels: Channels, build: Builder, verdict: _Verdict, stated: Fit, last: Fit) -> Fit:
    if not verdict.refutes:
        return stated
    kept, level = ~verdict.rejected, verdict.level
    factor = (
        level.variance[kept] / math.exp(np.log(level.variance[kept]).mean()) if level.uncertainty else None
    )
    found = FoundNoise(channels.freq_hz[~kept], factor, verdict.inflation, verdict.correlation)
    corrected = replace(channels.without(verdict.rejected), found=found)
    if factor is not None:
        corrected = replace(
            corrected,
            weight_q=corrected.weight_q / factor,
            weight_u=corrected.weight_u / factor,
            i_variance=_i_variance(corrected, level.variance[kept]),
        )
    problem = build(corrected)
    unweighted = factor is None and last.channels.found.level is None and not channels.options.leakage
    unweighted &= problem.template_error is None and last.problem.template_error is None
    if unweighted and np.array_equal(last.channels.index, corrected.index):  # correlation moves no peak
        return Fit(problem, corrected.pol, search=last.search)
    return problem.fit()


def _i_variance(channels: Channels, level: Floats) -> Floats | None:
    """I's errors are corrected like those of Q and U, if the steps between its channels say so."""
    if channels.stokes_i is None or channels.i_variance is None:
        return None
    bends = np.abs(np.diff(channels.stokes_i, 2)) / np.sqrt(channels.i_variance[1:-1])
    known = bends > 0
    log_level = np.log(level[1:-1][known]) / 2
    log_level -= log_level.sum() / max(log_level.size, 1)
    follows = np.log(bends[known]) @ log_level > log_level @ log_level / 2
    return channels.i_variance * level if follows else channels.i_variance
