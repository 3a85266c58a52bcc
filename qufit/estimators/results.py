"""The results of the estimators. Their fields are the output columns; docs/output.md describes each."""

from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from typing import TypeVar

from qufit.estimators.solution import MixtureSolution, Ranked, Solution

FLAGS = {
    "not_detected": "no detection: the RM is the highest noise peak, not a measurement",
    "rm_at_edge": "the peak is on an edge of the RM range; widen --rm-range",
    "alpha_at_edge": "the peak is on an edge of the alpha range; widen --alpha-range",
    "multiple_peaks": "another peak fits about as well; the interval covers only this one",
    "not_single_rm": "the angle departs from one RM; qufit fit finds the components",
    "channel_depolarization": "over 5% of the signal is lost within channels; use --channel-average",
    "faint_stokes_i": "Stokes I is too faint to fix the polarized fraction",
    "frac_pol_above_one": "the polarized fraction is well above 1; check Stokes I and its unit",
    "weak_assumptions_fail": "the weak-polarization formula is biased here; use fit-scaled-i's default method",
    "assumed_i_err": "Stokes I has no errors; its noise was taken to be that of Q and U",
    "equal_weights": "there are no errors; eta is the noise level in the file's flux unit",
    "uncalibrated": "the archive is not polarization calibrated; the RM's sign may be wrong; run pac",
    "no_pulse": "no pulse stands out in total intensity; set --on-pulse",
    "poor_fit": "the residuals are over twice the measured noise; the RM may be an alias, or the spectrum wrong",
    "dominant_channel": "up to three channels with tiny errors decide the fit; check them, or use --exclude-freq",
    "rm_unsettled": "the archive's history does not settle how much rotation was removed; see the message",
    "doubtful_ionosphere": "the ionosphere's RM or its error cannot be trusted; see the message",
    "interference": "outlying channels were rejected",
    "uneven_noise": "the noise varies across the band unlike the stated errors, which were corrected",
    "correlated_noise": "the noise of nearby channels is correlated; errors and significance allow for it",
    "spectrum_mismatch": (
        "the spectrum is not this model's shape, so the flux is rough; try fit-scaled-i, or qufit fit"
    ),
    "possible_leakage": "Stokes I leaking into Q and U at RM 0 would look the same; --leakage fits beyond it",
    "doubtful_columns": "the errors behave like Stokes values; check the order of the columns, and set --columns",
    "unphysical": "the components cancel each other, or hide more polarized flux than there can be",
    "ambiguous_model": "the runner-up fits about as well; the errors hold only if this model is the right one",
    "incomplete_model": "a signal is left over; try more --max-components, --model auto or, for a pulse, --phase-sum",
    "unsafe_limit": "the residuals hold a signal that this model misses, so the upper limit does not hold",
}


Value = TypeVar("Value")
Solved = Solution | Callable[[], Solution]


def added(default: Value) -> Value:
    """A column that release 0.1 lacks. It goes last in a table, and a result can be built without it."""
    return field(default=default, metadata={"added": True})


class _Solved:
    """Keeps the solution in a slot, so that `vars`, `fields` and `asdict` give just the columns."""

    __slots__ = ("_solution",)
    _solution: Solved

    @property
    def solution(self) -> Solution:
        """The fitted model and its residuals."""
        found = self._solution
        if not isinstance(found, Solution):
            self.__post_init__(found := found())
        return found

    def __post_init__(self, solved: Solved | None) -> None:
        if solved is not None:
            object.__setattr__(self, "_solution", solved)

    def __getstate__(self) -> tuple[dict[str, object], Solved | None]:
        return vars(self), getattr(self, "_solution", None)

    def __setstate__(self, state: tuple[dict[str, object], Solved | None]) -> None:
        vars(self).update(state[0])
        self.__post_init__(state[1])


@dataclass(frozen=True, kw_only=True)
class Result(_Solved):
    """The columns of every fitting command. A value that does not apply is None."""

    solved: InitVar[Solved | None] = None
    source: str
    status: str = "ok"
    message: str
    flags: str
    n_chan: int
    freq_min_mhz: float
    freq_max_mhz: float
    rm: float
    eta: float
    snr: float
    llr: float
    log10_p: float
    n_sigma: float
    n_sigma_wilks: float
    rm_corrected: float | None = None
    rm_corrected_err: float | None = None
    n_dropped: int
    n_clipped: int
    rm_search_min: float
    rm_search_max: float
    flux_unit: str
    name: str
    mjd: float | None
    on_pulse: str
    off_pulse: str
    n_phase_groups: int
    header_rm: float | None = added(None)
    header_dm: float | None = added(None)
    ionosphere: str = added("")
    n_rejected: int = added(0)
    noise_spread: float = added(1.0)
    noise_correlation: float = added(0.0)
    ra_deg: float | None = added(None)
    dec_deg: float | None = added(None)
    leakage_q: float | None = added(None)
    leakage_q_err: float | None = added(None)
    leakage_u: float | None = added(None)
    leakage_u_err: float | None = added(None)


@dataclass(frozen=True, kw_only=True)
class PowerLawResult(Result):
    """The result of `fit_powerlaw`."""

    ref_freq_mhz: float
    rm_err: float
    rm_lo: float
    rm_hi: float
    alpha: float
    alpha_err: float
    alpha_lo: float
    alpha_hi: float
    l_ref: float
    l_ref_err: float
    l_ref_lo: float
    l_ref_hi: float
    pa0_deg: float
    pa0_deg_err: float
    pa0_deg_lo: float
    pa0_deg_hi: float
    q_ref: float
    q_ref_err: float
    q_ref_err_fixed: float
    u_ref: float
    u_ref_err: float
    u_ref_err_fixed: float
    pa_ref_deg: float
    pa_ref_deg_err: float
    eta_err: float
    residual_n_sigma: float


@dataclass(frozen=True, kw_only=True)
class ScaledIResult(Result):
    """The result of `fit_scaled_i`."""

    method: str
    rm_err: float
    rm_lo: float
    rm_hi: float
    frac_pol: float
    frac_pol_err: float
    frac_pol_lo: float
    frac_pol_hi: float
    pa0_deg: float
    pa0_deg_err: float
    pa0_deg_lo: float
    pa0_deg_hi: float
    q: float
    q_err: float
    u: float
    u_err: float
    eta_err: float
    residual_n_sigma: float


@dataclass(frozen=True, kw_only=True)
class FitResult(Result):
    """One component of the model that `fit` found. The result itself is the strongest."""

    model: str
    shape: str
    n_components: int
    component: int
    kind: str
    ref_freq_mhz: float
    rm_err: float
    rm_lo: float
    rm_hi: float
    sigma_rm: float | None
    sigma_rm_err: float | None
    sigma_rm_lo: float | None
    sigma_rm_hi: float | None
    delta_rm: float | None
    delta_rm_err: float | None
    delta_rm_lo: float | None
    delta_rm_hi: float | None
    frac_pol: float | None
    frac_pol_err: float | None
    frac_pol_lo: float | None
    frac_pol_hi: float | None
    l_ref: float | None
    l_ref_err: float | None
    l_ref_lo: float | None
    l_ref_hi: float | None
    alpha: float | None
    alpha_err: float | None
    alpha_lo: float | None
    alpha_hi: float | None
    pa0_deg: float
    pa0_deg_err: float
    pa0_deg_lo: float
    pa0_deg_hi: float
    component_n_sigma: float
    chi2: float
    dof: int
    bic: float
    runner_up: str
    delta_bic: float | None
    residual_n_sigma: float
    foreground_sigma_rm: float | None
    foreground_sigma_rm_err: float | None
    foreground_sigma_rm_lo: float | None
    foreground_sigma_rm_hi: float | None

    @property
    def components(self) -> tuple["FitResult", ...]:
        """The rows of all the components, the strongest first."""
        assert isinstance(self.solution, MixtureSolution)
        return tuple(self.solution.rows)

    @property
    def ranking(self) -> tuple[Ranked, ...]:
        """The few best models, with this one first."""
        assert isinstance(self.solution, MixtureSolution)
        return self.solution.ranking


@dataclass(frozen=True, kw_only=True)
class RMSynthesisResult(Result):
    """The result of `rm_synthesis`."""

    weighting: str
    rmsf_fwhm: float
    rm_max: float
    rm_err: float
    rm_lo: float
    rm_hi: float
    l_peak: float
    l_peak_err: float
    pa0_deg: float
    pa0_deg_err: float
    rm_err_classic: float
    pa0_err_classic_deg: float
    l_debiased: float
    residual_n_sigma: float | None = added(None)
    clean_rm: float | None = added(None)
    clean_l_peak: float | None = added(None)
    clean_second_moment: float | None = added(None)


@dataclass(frozen=True, kw_only=True)
class SignificanceResult(Result):
    """The result of `significance`."""

    model: str
    ref_freq_mhz: float
    l_upper_limit: float
    frac_pol_upper_limit: float
    upper_limit_level: float
    upper_limit_method: str
    p_monte_carlo: float | None = None
    p_monte_carlo_lo: float | None = None
    p_monte_carlo_hi: float | None = None
