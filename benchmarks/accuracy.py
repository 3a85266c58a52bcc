"""RM scatter over the Cramér-Rao bound, and the width of the pulls, on the same spectra for every tool."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.peers import run_peer
from qufit import fit_powerlaw, fit_scaled_i
from qufit.simulation.summary import width
from testbed import spectra

TRIALS, SNR = 500, 20
PEERS = {  # the true Stokes I is a power law, so a first-order fit in the logarithm is the peers' best model
    "RM-Tools, Q and U": ("RM-Tools", {"nBits": 64}),
    "RM-Tools, with I": ("RM-Tools", {"nBits": 64, "stokes_i": True, "polyOrd": 1}),
    "rm-lite, Q and U": ("rm-lite", {}),
    "rm-lite, with I": ("rm-lite", {"stokes_i": True, "fit_order": 1}),
}


def _bound(band, alpha):
    freq = spectra.frequencies(band)
    return 1 / (2 * SNR * np.sqrt(np.cov((spectra.C / freq) ** 2, aweights=freq ** (2.0 * alpha), ddof=0)))


def _row(scripts, band, alpha):
    limit = spectra.BANDS[band][3] / 5  # the scatter of a detection does not depend on the range
    rm = 0.3 * limit
    mocks = [spectra.source(seed, band, SNR, rm, alpha, frac_pol=0.1) for seed in range(TRIALS)]
    found = {
        fit.__name__: np.array(
            [(r.rm, r.rm_err) for r in (fit(mock, rm_range=(-limit, limit)) for mock in mocks)]
        ).T
        for fit in (fit_powerlaw, fit_scaled_i)
    }
    found |= {
        name: run_peer(scripts, tool, mocks, limit, **settings)[:2]
        for name, (tool, settings) in PEERS.items()
    }
    return {"band": band, "alpha": alpha} | {
        name: f"{width(rms) / _bound(band, alpha):.2f} / {width((rms - rm) / errors):.2f}"
        for name, (rms, errors) in found.items()
    }


def accuracy(scripts):
    with ThreadPoolExecutor(2) as pool:
        yield from pool.map(
            lambda case: _row(scripts, *case),
            [(band, alpha) for band in spectra.PAPER_BANDS for alpha in (0, -2)],
        )
