"""The paper's three linear problems, which the estimators share."""

import numpy as np

from qufit.channels import Channels
from qufit.options import FitOptions
from qufit.spectrum import Spectrum
from qufit.statistics.fitting import Fit, Problem, one_rm
from qufit.statistics.noise.clipping import clip_interference
from qufit.statistics.noise.learning import fit_with_noise


def powerlaw_problem(channels: Channels) -> Problem:
    return Problem(channels, one_rm(channels), channels.options.alpha_bounds)


def flat_problem(channels: Channels) -> Problem:
    return Problem(channels, one_rm(channels))


def template_problem(channels: Channels) -> Problem:
    """The observed I as a fixed template. Under the null it is independent of Q and U, noise and all."""
    return Problem(channels, one_rm(channels), template=channels.i)


def weak_problem(channels: Channels) -> Problem:
    """The paper's likelihood for a weakly polarized source (section 2.2); its 2x2 matrix is the k matrix.

    The third term of that likelihood, Im(conj(m) z)^2 for a model fraction m and data z, is the penalty
    (|m|^2 |z|^2 - Re(m^2 conj(z)^2)) / 2.
    """
    weight, pol = 1 / channels.mean_variance, channels.pol
    penalty = (weight * np.abs(pol) ** 2 / 2, -weight * pol.conj() ** 2 / 2)
    return Problem(channels, one_rm(channels), template=channels.i, weights=(weight, weight), penalty=penalty)


def powerlaw_fit(spectrum: Spectrum, options: FitOptions, *, flat: bool = False, joint: bool = True) -> Fit:
    channels = clip_interference(Channels.of(spectrum, options, joint=joint), powerlaw_problem)
    return fit_with_noise(channels, flat_problem if flat else powerlaw_problem)


def template_fit(spectrum: Spectrum, options: FitOptions) -> Fit:
    channels = clip_interference(Channels.of(spectrum, options, needs_i=True), template_problem)
    return fit_with_noise(channels, template_problem)
