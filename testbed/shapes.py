"""Spectra that are no power law."""

import numpy as np

from testbed import spectra

SHAPES = ("3 scintles", "30 scintles", "turnover", "burst")


def scintles(rng, size, count):
    """The power of a Gaussian field that decorrelates `count` times across the band."""
    delays = np.fft.fftfreq(4 * size, 1 / (4 * size))
    field = rng.standard_normal((4 * size, 2)).view(complex).ravel() * np.exp(-((delays / (2 * count)) ** 2))
    power = np.abs(np.fft.ifft(field)[:size]) ** 2
    return power / power.mean()


def shape(rng, name, freq):
    ratio = freq / np.median(freq)
    if name.endswith("scintles"):
        return scintles(rng, freq.size, int(name.split()[0])) * ratio**-1.5
    if name == "power law":
        return ratio**-1.5
    if name == "turnover":
        return ratio**-2.0 * np.exp(-((ratio / 0.8) ** -6.0))
    sigma = {"burst": 0.06, "narrow burst": 0.0255, "sliver": 0.01}[name]
    return np.exp(-((ratio / rng.uniform(0.8, 1.2) - 1) ** 2) / (2 * sigma**2))


def shaped_source(rng, name, snr, rm=120.0, frac_pol=0.5, band="lband", n_chan=None):
    """The spectrum, and the same with the true I and next to no error in it."""
    freq = spectra.frequencies(band, n_chan)
    pol = shape(rng, name, freq) * spectra.signal(freq, rm, 0.0, rng.uniform(0, 180))
    pol *= spectra.flux_for_snr(snr, pol, 1, 1)
    mock = spectra.noisy(rng, freq, pol, i=np.abs(pol) / frac_pol)
    return mock, spectra.changed(mock, i=np.abs(pol) / frac_pol, i_err=1e-6)
