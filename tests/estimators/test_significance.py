import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from qufit import fit_powerlaw, fit_scaled_i, rm_synthesis, significance
from qufit.engine.geometry import Extent
from qufit.statistics import distributions
from qufit.statistics.false_alarm import log_false_alarm
from testbed import reference, spectra
from testbed.checks import failures
from validation import coverage, false_alarms


@pytest.mark.parametrize(
    "case",
    [
        "ATCA",
        "16 channels",
        "sigma_U = 10 sigma_Q",
        "RM within ±5",
        "fixed alpha",
        "fixed RM",
        "fixed eta",
        "--clip 3",
    ],
)
def test_noise_passes_at_the_nominal_rate(case):
    assert not failures(false_alarms.measure(case, trials=1500, levels=(0.05,)))


def test_the_papers_significance_is_far_too_high_on_noise():
    assert np.mean([found.n_sigma_wilks > 3 for found in false_alarms.detections(400, band="atca")]) > 0.12


@given(
    groups=st.sampled_from([1, 2, 30]),
    n_chan=st.sampled_from([4, 16, 3000]),
    size=st.floats(1e-3, 1e5),
    depth=st.floats(0, 5),
    mirror=st.floats(0, 1),
    fitted=st.booleans(),
)
def test_probability_falls_with_the_peak_and_never_below_one_trial(
    groups, n_chan, size, depth, mirror, fitted
):
    nu, n = 2 * groups, 2 * groups * n_chan
    gains, chi2 = np.geomspace(1e-3, 1e12, 400), n if fitted else None
    extent = Extent(1, size + depth, size * depth, 0.95, 1.0, mirror)
    logs = np.array([log_false_alarm(gain, chi2, extent, n, nu) for gain in gains])
    single = np.array([log_false_alarm(gain, chi2, Extent(1, 0, 0, 0, 0, 0), n, nu) for gain in gains])
    assert np.isfinite(logs).all()
    assert (np.diff(logs) <= 1e-11).all()
    assert (logs >= single - 1e-11).all()
    exact = stats.f.sf(gains / nu / (n / (n - nu)), nu, n - nu) if fitted else stats.chi2.sf(gains, nu)
    np.testing.assert_allclose(np.exp(single), exact, rtol=1e-6, atol=1e-250)


@given(st.floats(0.01, 1e5))
def test_gaussian_equivalent_inverts_the_two_sided_tail(sigma):
    assert distributions.gaussian_sigma(math.log(2) + special.log_ndtr(-sigma)) == pytest.approx(
        sigma, rel=1e-9
    )


@given(dof=st.integers(1, 70), value=st.floats(0.01, 900))
def test_chi2_tail_matches_scipy(dof, value):
    assert distributions.log_chi2_survival(dof, value) == pytest.approx(
        stats.chi2.logsf(value, dof), abs=1e-9
    )


@given(dof=st.integers(1, 3000), level=st.floats(0.05, 0.999999))
def test_interval_factor_matches_students_t(dof, level):
    assert distributions.interval_factor(level, dof) == pytest.approx(
        stats.t.ppf((1 + level) / 2, dof), rel=3e-6
    )


@pytest.mark.parametrize("estimator", [fit_powerlaw, fit_scaled_i, significance])
def test_significance_stays_finite_and_rises_for_the_brightest(estimator):
    sigmas = [estimator(spectra.source(snr=snr)).n_sigma for snr in (10, 1e2, 1e3, 1e5, 1e7)]
    assert np.isfinite(sigmas).all()
    assert (np.diff(sigmas) > 0).all()


@pytest.mark.parametrize("estimator", [fit_powerlaw, fit_scaled_i, rm_synthesis, significance])
def test_noise_is_not_detected_unless_the_threshold_says_so(estimator):
    noise = spectra.changed(spectra.source(snr=0), i=np.full(256, 5.0))
    assert "not_detected" in estimator(noise).flags
    assert "not_detected" not in estimator(noise, threshold=0).flags


def test_llr_and_wilks_follow_their_definitions():
    spectrum = spectra.source(snr=6)
    result = significance(spectrum)
    null = np.sum(reference.whitened(spectrum) ** 2)
    best = fit_powerlaw(spectrum)
    assert result.llr == pytest.approx(512 * np.log(null / reference.chi2_at(spectrum, best.rm, best.alpha)))
    assert result.n_sigma_wilks == pytest.approx(stats.norm.isf(stats.chi2.sf(result.llr, 4) / 2))
    assert result.n_sigma == pytest.approx(stats.norm.isf(10**result.log10_p / 2))


def test_monte_carlo_agrees_with_the_formula_and_follows_its_seed():
    spectrum, steps = spectra.source(2, snr=4, u_err=2), []
    options = {"rm_range": (-300, 300), "confidence": 0.999}
    result = significance(spectrum, trials=1000, seed=5, progress=steps.append, **options)
    assert result.p_monte_carlo_lo < 10**result.log10_p < result.p_monte_carlo_hi < 1
    assert sum(steps) == 1000
    assert significance(spectrum, trials=1000, seed=5, **options) == result
    expected = stats.binomtest(round(1000 * result.p_monte_carlo), 1000).proportion_ci(0.999)
    assert (result.p_monte_carlo_lo, result.p_monte_carlo_hi) == pytest.approx(tuple(expected))


@pytest.mark.parametrize("model", ["powerlaw", "flat", "scaled-i"])
def test_upper_limits_hold(model):
    assert not failures(coverage.measure_limit(model, 0, 6, trials=300))
    assert math.isnan(significance(spectra.source(), model=model).l_upper_limit)
