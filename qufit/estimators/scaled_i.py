"""The fit of one RM with L proportional to Stokes I (section 2.2 and appendices B and C of the paper)."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from qufit.arrays import Floats, Range
from qufit.channels import Channels
from qufit.engine.scaled_likelihood import (
    FRACTION,
    LOG_VARIANCE,
    PHASE,
    RM,
    ScaledLikelihood,
    State,
    calibrate,
    minimise,
    positive_inverse,
)
from qufit.estimators.columns import NOT_SINGLE_SIGMA, common_columns, peak_flags
from qufit.estimators.results import ScaledIResult
from qufit.options import ONE_SIGMA, FitOptions, check_choice
from qufit.spectrum import Spectrum
from qufit.statistics.fitting import Detection, Fit, Model, weak_model, wilks_sigma
from qufit.statistics.intervals import RM as RM_AXIS
from qufit.statistics.intervals import Estimate, Uncertainty, angle_estimate
from qufit.statistics.polarization import Polarization
from qufit.statistics.residuals import clip_interference, residual_sigma

METHODS = ("calibrated", "weak", "marginal", "profile")
_MAX_RIVALS = 4


def template_model(channels: Channels) -> Model:
    """The observed I as a fixed template. Under the null it is independent of Q and U, noise and all."""
    return Model(channels, template=channels.i)


def scaled_channels(spectrum: Spectrum, options: FitOptions) -> Channels:
    return clip_interference(Channels(spectrum, options, needs_i=True), template_model)


def fit_scaled_i(spectrum: Spectrum, *, method: str = METHODS[0], **options: Any) -> ScaledIResult:
    """Fit Q + iU = (q + iu) I exp(2i RM lambda^2), where the true I is known only through a noisy one.

    `weak`, `marginal` and `profile` are the paper's estimators; they misjudge the fraction when I has a S/N
    below about 10 a channel. The other options are those of `fit_powerlaw`, less the ones about alpha.
    """
    check_choice("--method", method, METHODS)
    channels = scaled_channels(spectrum, FitOptions(**options))
    linear = template_model(channels).fit()
    problem = _Problem(linear)
    calibrated = problem.solve("calibrated")
    residual = residual_sigma(
        Model(channels, template=calibrated.state.i_model),
        calibrated.likelihood.white_residual(calibrated.state),
        0.0,
        linear.n_parameters,
    )
    if method == "weak":
        columns, flags, llr = _weak_columns(channels, problem.i_variance)
    else:
        columns, flags, llr = problem.columns(calibrated if method == "calibrated" else problem.solve(method))
    detection = Detection(llr, *linear.detection[1:3], wilks_sigma(llr, linear.n_parameters))
    flags |= stokes_i_flags(channels, problem.i_variance) | {
        "not_single_rm": residual > NOT_SINGLE_SIGMA,
        "frac_pol_above_one": columns["frac_pol"] > 1 + 3 * columns["frac_pol_err"],
    }
    columns |= common_columns(linear.model, (columns["rm"], 0.0), columns["rm_err"], detection, flags)
    return ScaledIResult(**columns, method=method, snr=linear.snr, residual_n_sigma=residual)


def stokes_i_flags(channels: Channels, i_variance: Floats) -> dict[str, bool]:
    """The fraction rests on the power in I above its noise; flag that being known to worse than 20%."""
    power = float(np.sum(channels.i**2 / i_variance)) - channels.size
    return {
        "faint_stokes_i": 0.2 * power < math.sqrt(2 * channels.size + 4 * max(power, 0.0)),
        "assumed_i_err": channels.i_variance is None,
    }


def weak_assumptions_fail(fit: Fit, i_variance: Floats) -> bool:
    """Whether the source is not weakly polarized, the noise not equal, or I so noisy as to bias the fraction."""
    channels = fit.channels
    variance = fit.noise.eta**2 * channels.mean_variance
    unequal = float(np.mean(np.abs(np.log(channels.weight_q / channels.weight_u)))) / 2 > math.log(1.25)
    i_differs = abs(float(np.median(np.log(i_variance / variance)))) / 2 > math.log(2)
    dilution = np.sum((i_variance + variance) / variance) / np.sum(channels.i**2 / variance)
    return bool(abs(fit.point.amplitude) > 0.3 or unequal or i_differs or dilution > 0.05)


def _weak_columns(channels: Channels, i_variance: Floats) -> tuple[dict[str, Any], dict[str, bool], float]:
    fit = weak_model(channels).fit()
    uncertainty = Uncertainty(fit)
    polarization = Polarization(uncertainty)
    columns = uncertainty.parameter(RM_AXIS).columns("rm") | {
        "eta": fit.noise.eta,
        "eta_err": fit.noise.eta_err,
    }
    columns |= polarization.amplitude().columns("frac_pol") | polarization.angle().columns("pa0_deg")
    for name, (value, quantity) in zip("qu", polarization.stokes(), strict=True):
        columns[name], columns[f"{name}_err"] = value, uncertainty.err(quantity)
    flags = peak_flags(uncertainty) | {"weak_assumptions_fail": weak_assumptions_fail(fit, i_variance)}
    return columns, flags, fit.detection.llr


class _Solution(NamedTuple):
    method: str
    likelihood: ScaledLikelihood
    state: State
    rm_bounds: Range
    rival_gap: float  # in -2 ln(likelihood), to the next best peak


class _Problem:
    """The three methods that allow for noise in I. Each starts from the peaks of the template model."""

    def __init__(self, linear: Fit) -> None:
        self.linear, self.channels = linear, linear.channels
        self.x = linear.model.design.x
        self.fixed_eta = self.channels.options.fix_eta
        self.dof = 2 * self.channels.size - linear.n_parameters
        self.floor = math.log(1e-20 * linear.surface.chi2_null / self.dof)  # for noise-free data
        self.peaks = linear.search.peaks_within(0.2 * linear.point.gain)[:_MAX_RIVALS]
        self.i_variance = self._i_variance()

    def _start(self, index: int) -> Floats:
        point = self.peaks[index].point
        log_variance = max(2 * math.log(self.linear.noise.eta), self.floor)
        return np.array([abs(point.amplitude), cmath.phase(point.amplitude), point.at[0], log_variance])

    def _i_variance(self) -> Floats:
        """The file's, or else that of Q and U, eta included."""
        if self.channels.i_variance is not None:
            return self.channels.i_variance
        tied = self.channels.mean_variance
        if self.fixed_eta is not None:
            return tied * self.fixed_eta**2
        # With all three scaled alike the best fraction does not depend on eta, so one fit gives the scale.
        start = self._start(0)
        tied = tied * math.exp(start[LOG_VARIANCE])
        held = (start[LOG_VARIANCE], start[LOG_VARIANCE])
        state = minimise(ScaledLikelihood(self.channels, self.x, tied), start, self.peaks[0].bounds[0], held)
        return tied * max(state.fac1 / self.dof, 1e-6)

    def solve(self, method: str) -> _Solution:
        likelihood = ScaledLikelihood(self.channels, self.x, self.i_variance, marginal=method == "marginal")
        calibrating = method == "calibrated" and self.fixed_eta is None
        variance_bounds = (self.floor, math.inf)
        if self.fixed_eta is not None:
            variance_bounds = (2 * math.log(self.fixed_eta),) * 2
        found = []
        for index, peak in enumerate(self.peaks):
            if calibrating:
                state = calibrate(likelihood, self._start(index), peak.bounds[0], self.floor, self.dof)
                # Peaks are compared by the eta they need, on the scale of -2 ln(likelihood).
                score = self.dof * state.at[LOG_VARIANCE]
            else:
                state = minimise(likelihood, self._start(index), peak.bounds[0], variance_bounds)
                score = state.value
            found.append((score, index, state))
        (score, index, state), *others = sorted(found)
        step = self.linear.model.grid.step
        gaps = [other - score for other, _, rival in others if abs(rival.at[RM] - state.at[RM]) > step]
        return _Solution(method, likelihood, state, self.peaks[index].bounds[0], min(gaps, default=math.inf))

    def _covariance(self, solution: _Solution) -> Floats:
        state = solution.state
        free = np.array([True, True, self.linear.model.free[0], self.fixed_eta is None])
        covariance = np.zeros((4, 4))
        if solution.method != "calibrated":
            unbiased = 1.0 if self.fixed_eta is not None else 2 * self.channels.size / self.dof
            covariance[np.ix_(free, free)] = (
                2 * unbiased * positive_inverse(state.hessian[np.ix_(free, free)])
            )
            return covariance * self.channels.noise_inflation
        inner = np.ix_(*[np.flatnonzero(free[:3])] * 2)
        inverse = positive_inverse(state.hessian[inner])
        covariance[inner] = inverse @ solution.likelihood.score_covariance(state)[inner] @ inverse
        if self.fixed_eta is None:  # the fraction moves with eta, which is itself uncertain
            pol_chi2 = max(2 * self.channels.size - state.gradient[LOG_VARIANCE], 1.0)
            moves = np.array([0.0, 0.0, 0.0, 1.0])
            moves[inner[0].ravel()] = -inverse @ state.hessian[inner[0].ravel(), LOG_VARIANCE]
            covariance += np.outer(moves, moves) * 2 * self.dof / pol_chi2**2
        return covariance * self.channels.noise_inflation

    def columns(self, solution: _Solution) -> tuple[dict[str, Any], dict[str, bool], float]:
        covariance, noise = self._covariance(solution), self.linear.noise
        one_sigma, factor = noise.factor(ONE_SIGMA), noise.factor(self.channels.options.confidence)
        fraction, phase, rm, log_variance = solution.state.at.tolist()
        lever = -2 * self.linear.model.design.lambda2_centre
        pol = cmath.rect(fraction, phase + rm * lever)

        def sigma(by_fraction: float = 0, by_phase: float = 0, by_rm: float = 0) -> float:
            gradient = np.zeros(4)
            gradient[[FRACTION, PHASE, RM]] = by_fraction, by_phase, by_rm + by_phase * lever
            return math.sqrt(max(float(gradient @ covariance @ gradient), 0.0))

        def symmetric(value: float, std: float, bounds: Range) -> Estimate:
            low, high = max(value - factor * std, bounds[0]), min(value + factor * std, bounds[1])
            return Estimate(value, one_sigma * std, low, high)

        turn, eta = sigma(by_phase=1), math.exp(log_variance / 2)
        columns = {
            **symmetric(rm, sigma(by_rm=1), solution.rm_bounds).columns("rm"),
            **symmetric(fraction, sigma(by_fraction=1), (0.0, math.inf)).columns("frac_pol"),
            **angle_estimate(cmath.phase(pol), one_sigma * turn, factor * turn, factor * turn).columns(
                "pa0_deg"
            ),
            "q": pol.real,
            "q_err": one_sigma * sigma(pol.real / fraction, -pol.imag),
            "u": pol.imag,
            "u_err": one_sigma * sigma(pol.imag / fraction, pol.real),
            "eta": self.fixed_eta or eta,
            "eta_err": eta * math.sqrt(covariance[LOG_VARIANCE, LOG_VARIANCE]) / 2,
        }
        flags = {
            "rm_at_edge": self.linear.model.free[0] and rm in solution.rm_bounds,
            "multiple_peaks": solution.rival_gap < factor**2,
        }
        return columns, flags, self._llr(solution)

    def _llr(self, solution: _Solution) -> float:
        if solution.method == "calibrated":  # it maximises no likelihood; use the one that n_sigma rests on
            return self.linear.detection.llr
        n_data, chi2 = 2 * self.channels.size, self.linear.surface.chi2_null
        variance = chi2 / n_data if self.fixed_eta is None else self.fixed_eta**2
        return max(chi2 / variance + n_data * math.log(variance) - float(solution.state.value), 0.0)
