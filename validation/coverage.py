"""How often the intervals of fit-powerlaw, and the upper limits, hold the truth."""

from functools import partial

import numpy as np

from qufit import fit_powerlaw, significance
from testbed import spectra
from testbed.checks import Figure, share

PARAMETERS = ("rm", "alpha", "l_ref", "pa0_deg")


def measure(band, alpha, snr, misstate, pa, trials=4000, tolerances=(3.5, 2.0)):
    rng = np.random.default_rng([spectra.BANDS[band][2], -alpha, snr, pa])
    freq, rm = spectra.frequencies(band), 0.37 * spectra.BANDS[band][3]
    pol = spectra.signal(freq, rm, alpha, pa)
    flux = spectra.flux_for_snr(snr, pol, 1, 1)
    truth = dict(zip(PARAMETERS, (rm, alpha, flux, pa), strict=True))
    hits = np.zeros((2, len(truth)))
    for _ in range(trials):
        spectrum = spectra.noisy(rng, freq, flux * pol, misstate=misstate)
        for row, level in zip(hits, (0.6827, 0.95), strict=True):
            result = fit_powerlaw(spectrum, rm_range=spectra.rm_range(band), confidence=level)
            row += [spectra.covers(result, name, value) for name, value in truth.items()]
    return {"band": band, "alpha": alpha, "S/N": snr, "errors x": misstate, "angle": pa} | {
        f"{name} {level:.0f}": share(count / trials, level, tolerance)
        for row, level, tolerance in zip(hits, (68.3, 95), tolerances, strict=True)
        for name, count in zip(PARAMETERS, row, strict=True)
    }


def cases():
    return [
        partial(measure, band, alpha, *rest)
        for band in (*spectra.PAPER_BANDS, "16ch")
        for alpha in (0, -2)
        for rest in ((10, 2, 1), (100, 0.5, 120))
    ]


def measure_limit(model, alpha, snr, trials=2000):
    """A limit is given only for a non-detection; it fails when it is given and is below the true flux."""
    rng, freq = np.random.default_rng([snr, 7]), spectra.frequencies("lband")
    pol = spectra.signal(freq, 123.0, alpha, 20.0)
    flux = spectra.flux_for_snr(snr, pol, 1, 1)
    i = np.abs(pol) * flux / 0.2
    truth = flux * np.abs(pol).mean() if model == "scaled-i" else flux
    limits = np.array(
        [
            significance(
                spectra.noisy(rng, freq, flux * pol, i=i), model=model, rm_range=(-1000, 1000)
            ).l_upper_limit
            for _ in range(trials)
        ]
    )
    return {
        "model": model,
        "alpha": alpha,
        "S/N": snr,
        "% with a limit": Figure(100 * np.isfinite(limits).mean(), low=20, spec=".0f"),
        "% below the truth": Figure(
            100 * np.mean(limits < truth), high=5 + 200 * (0.0475 / trials) ** 0.5, spec=".1f"
        ),
    }


def limit_cases():
    models = (("powerlaw", 0), ("powerlaw", -2), ("flat", 0), ("scaled-i", -2))
    return [partial(measure_limit, model, alpha, snr) for model, alpha in models for snr in (4, 6)]
