"""Dynamic spectra of a burst."""

import numpy as np

from testbed import spectra


def burst(seed=0, n_chan=48, n_time=200, rm=80.0, peak=4.0, swing=120.0, delay=0.0):
    """Frequencies, and I, Q and U as (channel, sample). `delay` is in samples, across the band."""
    rng, freq = np.random.default_rng(seed), spectra.frequencies("lband", n_chan)
    late = delay * (freq**-2 - np.mean(freq**-2)) / np.ptp(freq**-2)
    time = (np.arange(n_time) - 0.45 * n_time - late[:, None]) / (n_time / 30)
    i = peak * np.exp(-(time**2) / 2)
    pol = 0.7 * i * np.exp(2j * np.radians(swing) * time / 4) * spectra.signal(freq, rm, 0, 30)[:, None]
    return freq, np.array([i, pol.real, pol.imag]) + rng.standard_normal((3, *i.shape)) + rng.uniform(
        -9, 9, (3, n_chan, 1)
    )
