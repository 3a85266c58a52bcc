"""Slow, obvious versions of the estimators, written from the paper's equations."""

import numpy as np
from scipy import integrate, optimize

from testbed.spectra import C


def basis(spectrum, rm, alpha, ref_hz=None):
    """The whitened Q and U, end to end, of a source with Q_ref = 1 and of one with U_ref = 1."""
    freq = spectrum.freq_hz
    angle = 2 * np.multiply.outer(rm, (C / freq) ** 2)
    shape = (freq / (ref_hz or np.median(freq))) ** alpha
    c, s = shape * np.cos(angle), shape * np.sin(angle)
    q_err, u_err = spectrum.q_err, spectrum.u_err
    return np.concatenate([c / q_err, s / u_err], axis=-1), np.concatenate([-s / q_err, c / u_err], axis=-1)


def whitened(spectrum):
    return np.concatenate([spectrum.q / spectrum.q_err, spectrum.u / spectrum.u_err])


def chi2_at(spectrum, rm, alpha):
    """chi^2 at the best Q_ref and U_ref."""
    design, data = np.column_stack(basis(spectrum, rm, alpha)), whitened(spectrum)
    return np.sum((data - design @ np.linalg.lstsq(design, data, rcond=None)[0]) ** 2)


def log_likelihood(spectrum, rm, alpha):
    """At the best eta, less constants."""
    return -len(spectrum) * np.log(chi2_at(spectrum, rm, alpha))


def brute_force(spectrum, rm_range, alpha_range=(-6, 2), peaks=6):
    """The highest log likelihood: direct sums on a dense grid, then a simplex from the best peaks."""
    freq = spectrum.freq_hz
    lambda2 = (C / freq) ** 2
    rms = np.linspace(*rm_range, int(np.ptp(rm_range) * np.ptp(lambda2) / 0.25) + 2)
    alphas = np.linspace(*alpha_range, 33)
    c, s = np.cos(2 * np.outer(rms, lambda2)), np.sin(2 * np.outer(rms, lambda2))
    t = (freq[:, None] / np.median(freq)) ** alphas
    wq, wu = spectrum.q_err[:, None] ** -2, spectrum.u_err[:, None] ** -2
    q, u = t * wq * spectrum.q[:, None], t * wu * spectrum.u[:, None]
    b1, b2 = c @ q + s @ u, c @ u - s @ q
    a11, a22 = c**2 @ (t**2 * wq) + s**2 @ (t**2 * wu), s**2 @ (t**2 * wq) + c**2 @ (t**2 * wu)
    a12 = (c * s) @ (t**2 * (wu - wq))
    gain = (a22 * b1**2 - 2 * a12 * b1 * b2 + a11 * b2**2) / (a11 * a22 - a12**2)
    padded = np.pad(gain, 1, constant_values=-np.inf)
    around = np.max([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]], axis=0)
    tops = np.flatnonzero((gain >= around) & (gain > 0.9 * gain.max()))
    cell = np.array([rms[1] - rms[0], alphas[1] - alphas[0]])
    best = -np.inf
    for top in tops[np.argsort(-gain.flat[tops])[:peaks]]:
        row, column = divmod(top, alphas.size)
        start = np.array([rms[row], alphas[column]])
        inward = np.where(start < [np.mean(rm_range), np.mean(alpha_range)], cell, -cell) / 2
        found = optimize.minimize(
            lambda at: -log_likelihood(spectrum, *at),
            start,
            method="Nelder-Mead",
            bounds=[rm_range, alpha_range],
            options={"initial_simplex": [start, *(start + np.diag(inward))], "fatol": 1e-6, "xatol": 1e-3},
        )
        best = max(best, -found.fun)
    return best


def fractions(spectrum, q, u, rm):
    """The paper's alpha_i and beta_i."""
    turned = (q + 1j * u) * np.exp(2j * rm * (C / spectrum.freq_hz) ** 2)
    return turned.real, turned.imag


def full_chi2(spectrum, a, b, eta, i_model, k=slice(None)):
    """Each channel's chi^2 in I, Q and U, given its true I."""
    s = spectrum
    return (
        ((s.q[k] - a[k] * i_model) / (eta * s.q_err[k])) ** 2
        + ((s.u[k] - b[k] * i_model) / (eta * s.u_err[k])) ** 2
        + ((s.i[k] - i_model) / s.i_err[k]) ** 2
    )


def marginal_by_integration(spectrum, q, u, rm, eta):
    """The log likelihood with each channel's true I integrated out numerically, less constants."""
    a, b = fractions(spectrum, q, u, rm)
    i_model = spectrum.i + spectrum.i_err * np.linspace(-12, 12, 601)[:, None]
    density = np.exp(-full_chi2(spectrum, a, b, eta, i_model) / 2) / spectrum.i_err / np.sqrt(2 * np.pi)
    return np.log(integrate.trapezoid(density, i_model, axis=0)).sum() - 2 * len(spectrum) * np.log(eta)


def profile_by_optimisation(spectrum, start):
    """q, u, RM and eta that maximise the likelihood together with every channel's true I."""

    def cost(values):
        q, u, rm, log_eta = values[:4]
        chi2 = full_chi2(spectrum, *fractions(spectrum, q, u, rm), np.exp(log_eta), values[4:])
        return chi2.sum() / 2 + 2 * len(spectrum) * log_eta

    first = np.concatenate([start[:3], [np.log(start[3])], spectrum.i])
    found = optimize.minimize(cost, first, method="BFGS", jac="3-point", options={"gtol": 1e-7}).x
    return np.array([*found[:3], np.exp(found[3])])


def weak_log_likelihood(spectrum, q, u, rm, eta):
    a, b = fractions(spectrum, q, u, rm)
    s = spectrum
    squares = (s.q - a * s.i) ** 2 + (s.u - b * s.i) ** 2 + (b * s.q - a * s.u) ** 2
    return -np.sum(squares / (eta * s.q_err) ** 2) / 2 - 2 * len(s) * np.log(eta)


def maximise(function, spectrum, start):
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 4000}
    return optimize.minimize(
        lambda at: -function(spectrum, *at), start, method="Nelder-Mead", options=options
    ).x
