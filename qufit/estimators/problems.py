"""The linear problems that the estimators share."""

from dataclasses import replace

import numpy as np

from qufit.arrays import Floats
from qufit.channels import Channels
from qufit.models.model import Component
from qufit.models.shapes import Tabulated
from qufit.options import FitOptions
from qufit.spectrum import Spectrum
from qufit.statistics.fitting import RM, SECURE_SIGMA, Fit, Problem, one_rm
from qufit.statistics.intervals import Uncertainty
from qufit.statistics.noise.clipping import clip_interference
from qufit.statistics.noise.learning import Builder, fit_with_noise
from qufit.statistics.template import denoised, is_too_noisy


def leakage_shape(channels: Channels) -> Floats | None:
    """What leaks is Stokes I. Where that is not known, the leakage is taken as constant."""
    if channels.stokes_i is None or not (np.abs(channels.i) > 0).any():
        return None
    found = denoised(channels) if is_too_noisy(channels) else None
    return channels.i if found is None else found.values


def leakage_terms(channels: Channels, *, shaped: bool) -> list[Component]:
    """The component at RM 0, if it is asked for, of a model that is `shaped` by I already or not."""
    if not channels.options.leakage:
        return []
    shape = None if shaped else leakage_shape(channels)
    return [() if shape is None else (Tabulated(channels.freq_hz, shape),)]


def powerlaw_problem(channels: Channels) -> Problem:
    return Problem(
        channels, one_rm(channels, *leakage_terms(channels, shaped=False)), channels.options.alpha_bounds
    )


def flat_problem(channels: Channels) -> Problem:
    return Problem(channels, one_rm(channels, *leakage_terms(channels, shaped=False)))


def observed_i_problem(channels: Channels) -> Problem:
    """The observed I as a fixed template. Under the null it is independent of Q and U, noise and all."""
    return Problem(channels, one_rm(channels, *leakage_terms(channels, shaped=True)), template=channels.i)


def denoised_i_problem(channels: Channels) -> Problem:
    problem, found = observed_i_problem(channels), denoised(channels)
    return problem if found is None else replace(problem, template=found.values, template_error=found.error)


def template_problem(channels: Channels) -> Problem:
    """The paper's likelihood for a noisy I serves one amplitude and a good template; the rest need it denoised."""
    plain = channels.n_groups == 1 and not channels.options.leakage and not is_too_noisy(channels)
    return observed_i_problem(channels) if plain else denoised_i_problem(channels)


def weak_problem(channels: Channels) -> Problem:
    """The paper's likelihood for a weakly polarized source (section 2.2); its 2x2 matrix is the k matrix.

    The third term of that likelihood, Im(conj(m) z)^2 for a model fraction m and data z, is the penalty
    (|m|^2 |z|^2 - Re(m^2 conj(z)^2)) / 2.
    """
    weight, pol = 1 / channels.mean_variance, channels.pol
    penalty = (weight * np.abs(pol) ** 2 / 2, -weight * pol.conj() ** 2 / 2)
    return Problem(channels, one_rm(channels), template=channels.i, weights=(weight, weight), penalty=penalty)


def powerlaw_fit(spectrum: Spectrum, options: FitOptions, *, flat: bool = False, joint: bool = True) -> Fit:
    needs_i = options.leakage and spectrum.i is not None and bool((np.abs(spectrum.i) > 0).any())
    build = flat_problem if flat else powerlaw_problem
    return fit_one_rm(spectrum, options, build, powerlaw_problem, needs_i=needs_i, joint=joint)


def template_fit(spectrum: Spectrum, options: FitOptions, *, as_paper: bool = False) -> Fit:
    """`as_paper` keeps the observed I, and the plain sum over a pulse."""
    build = observed_i_problem if as_paper else template_problem
    return fit_one_rm(spectrum, options, build, build, needs_i=True, joint=not as_paper)


def fit_one_rm(
    spectrum: Spectrum,
    options: FitOptions,
    build: Builder,
    for_clipping: Builder,
    *,
    needs_i: bool,
    joint: bool,
) -> Fit:
    """Jointly over a pulse, unless the plain sum refutes that.

    If the pulse comes later at some frequencies, a swing of the angle in time mimics rotation. Its sum is immune.
    """

    def fitted(channels: Channels) -> Fit:
        return fit_with_noise(clip_interference(channels, for_clipping), build)

    fit = fitted(Channels.of(spectrum, options, needs_i=needs_i, joint=joint))
    if fit.channels.n_groups == 1 or not fit.problem.free[RM] or fit.noise.eta < 1 + 3 * fit.noise.eta_err:
        return fit
    channels, rm = Channels.of(spectrum, options, needs_i=needs_i), fit.point.at[RM]
    note = (
        f"fitted the sum over the pulse, which refutes the joint fit's RM of {rm:.5g}: the pulse may be dispersed or "
        "scattered, or its RM vary; see --phase-bins"
    )
    summed = fitted(replace(channels, origin=channels.origin.remarking(note)))
    err = Uncertainty(summed, summed.across).parameter(RM).err
    refuted = (
        summed.detection.n_sigma > 2 * SECURE_SIGMA and abs(summed.point.at[RM] - rm) > SECURE_SIGMA * err
    )
    return summed if refuted else fit
