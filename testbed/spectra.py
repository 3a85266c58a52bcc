"""Mock spectra, built from the model's definition and not with qufit's own simulator."""

import numpy as np

from qufit import Spectrum

C = 299_792_458.0
# Band edges in MHz, channels, and the RM searched to: Table 1 of the paper, and two smaller bands.
BANDS = {
    "atca": (4473.5, 6525.5, 513, 8e4),
    "ska1-mid": (350, 1760, 1410, 270),
    "lofar-hba": (110, 240, 2600, 32),
    "16ch": (856, 1712, 16, 300),
    "lband": (856, 1712, 256, 1000),
}
PAPER_BANDS = ("atca", "ska1-mid", "lofar-hba")


def frequencies(band, n_chan=None):
    low, high, default, _ = BANDS[band]
    n_chan = n_chan or default
    return (low + (np.arange(n_chan) + 0.5) * (high - low) / n_chan) * 1e6


def rm_range(band):
    return -BANDS[band][3], BANDS[band][3]


def signal(freq, rm=0.0, alpha=0.0, pa=0.0):
    """Q + iU for unit flux at the median frequency."""
    return (freq / np.median(freq)) ** alpha * np.exp(2j * (np.radians(pa) + rm * (C / freq) ** 2))


def flux_for_snr(snr, pol, q_err, u_err):
    """The factor on `pol` that gives a matched-filter S/N."""
    return snr / np.sqrt(np.sum((pol.real / q_err) ** 2 + (pol.imag / u_err) ** 2))


def noisy(rng, freq, pol, q_err=1.0, u_err=1.0, *, i=None, i_err=1.0, misstate=1.0, **keywords):
    """A spectrum of `pol` plus noise, whose Q and U errors are stated `misstate` times too large."""
    noise = rng.standard_normal((3, freq.size))
    return Spectrum(
        freq_hz=freq,
        q=pol.real + noise[0] * q_err,
        u=pol.imag + noise[1] * u_err,
        q_err=q_err * misstate,
        u_err=u_err * misstate,
        i=None if i is None else i + noise[2] * i_err,
        i_err=None if i is None else i_err,
        **keywords,
    )


def source(seed=0, band="lband", snr=30.0, rm=57.0, alpha=-1.5, pa=40.0, u_err=1.0, frac_pol=0.4):
    """A source with a Stokes I, at a matched-filter S/N."""
    freq = frequencies(band)
    pol = signal(freq, rm, alpha, pa)
    pol = pol * flux_for_snr(snr, pol, 1.0, u_err)
    return noisy(np.random.default_rng(seed), freq, pol, 1.0, u_err, i=np.abs(pol) / frac_pol)


def arrays(spectrum):
    return {name: getattr(spectrum, name) for name in ("freq_hz", "i", "q", "u", "i_err", "q_err", "u_err")}


def changed(spectrum, **columns):
    return Spectrum(**arrays(spectrum) | columns)


def channel_means(freq, width, rm, alpha, pa=0.0, samples=400):
    """The power law, integrated finely across each channel."""
    fine = freq[:, None] + width * ((np.arange(samples) + 0.5) / samples - 0.5)
    pol = (fine / np.median(freq)) ** alpha * np.exp(2j * (np.radians(pa) + rm * (C / fine) ** 2))
    return pol.mean(axis=1)


def covers(result, name, truth):
    """Whether a result's interval holds the truth; an angle counts modulo 180 degrees."""
    if name == "pa0_deg":
        truth += 180 * round((result.pa0_deg - truth) / 180)
    return getattr(result, f"{name}_lo") <= truth <= getattr(result, f"{name}_hi")
