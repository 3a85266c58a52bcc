"""Aligning the channels of a folded pulse."""

import numpy as np

from qufit.arrays import Floats

DISPERSION = 1 / 2.41e-4  # s MHz^2 per unit of DM


def advance(profiles: Floats, turns: Floats) -> Floats:
    """Each channel's profile, moved earlier by a fraction of a turn."""
    from scipy import fft

    n_bin = profiles.shape[-1]
    phase = (2 * np.pi * (np.outer(turns % 1, np.arange(n_bin // 2 + 1)) % 1)).astype(np.float32)
    if n_bin % 2 == 0:  # the last harmonic is real: move it by whole bins, which keeps the noise white
        phase[:, -1] = np.pi * np.rint(turns % 1 * n_bin)
    shifted: Floats = fft.irfft(fft.rfft(profiles) * (np.cos(phase) + 1j * np.sin(phase)), n_bin)
    return shifted
