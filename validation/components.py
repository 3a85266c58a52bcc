"""`fit`: the global maximum, the choice of a model, and its intervals."""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from qufit import fit, fit_powerlaw, fit_scaled_i
from testbed import spectra
from testbed.checks import Figure, share
from testbed.components import KINDS, WIDTH, Component, chi2_from_truth, mixed_source, random_components
from testbed.shapes import shaped_source

FAMILIES = ["+".join(kinds) for size in (1, 2, 3) for kinds in combinations_with_replacement(KINDS, size)]


def reached(model, shape, seed):
    """Whether chi^2 is within 0.5 of that of a fit started at the truth, with the same template."""
    rng = np.random.default_rng([seed, len(model)])
    components = random_components(rng, model.split("+"))
    mock, _ = mixed_source(rng, components, 40)
    found = fit(mock, model=model, shape=shape, noise="stated")
    return found.chi2 < chi2_from_truth(mock, components, found.solution.problem.template) + 0.5


def measure_maximum(model, trials=100):
    """Half the trials have each shape."""
    hits = [reached(model, ("stokes-i", "powerlaw")[seed % 2], 1000 + seed) for seed in range(trials)]
    return {"model": model, "% reached": Figure(100 * np.mean(hits), low=97, spec=".0f")}


def maximum_cases():
    return [partial(measure_maximum, model) for model in FAMILIES]


def measure_thin(name, snr, trials=600, most=0.99, seed=14):
    rng = np.random.default_rng([seed, snr])
    mocks = [shaped_source(rng, name, snr, 120.0)[0] for _ in range(trials)]
    results = [[estimator(mock) for mock in mocks] for estimator in (fit, fit_powerlaw, fit_scaled_i)]
    ours, *others = (np.quantile([abs(r.rm - 120) for r in each], 0.68) for each in results)
    return {
        "shape": name,
        "S/N": snr,
        "% not thin": Figure(100 * np.mean([r.model != "thin" for r in results[0]]), high=most, spec=".1f"),
        "scatter": Figure(ours / min(others), high=1.15, spec=".2f"),
        "rm covered": share(
            np.mean([spectra.covers(r, "rm", 120) for r in results[0]]), 68, 140 / trials**0.5
        ),
    }


def thin_cases():
    names = ("power law", "3 scintles", "30 scintles", "turnover")
    return [partial(measure_thin, name, snr) for name in names for snr in (10, 100, 1000)]


def measure_pair(with_i, trials=400, least=95.0):
    rng, found = np.random.default_rng(15), []
    for _ in range(trials):
        rms = rng.uniform(-300, 300) + np.array([0, 1.5 * WIDTH])
        mock, _ = mixed_source(rng, [Component("thin", rm) for rm in rms], 15, each=True)
        result = fit(mock if with_i else spectra.changed(mock, i=None))
        found.append(
            result.n_components == 2
            and np.allclose(sorted(r.rm for r in result.components), rms, atol=WIDTH / 3)
        )
    return {
        "Stokes I": "given" if with_i else "none",
        "% found": Figure(100 * np.mean(found), low=least, spec=".1f"),
    }


def pair_cases():
    return [partial(measure_pair, True), partial(measure_pair, False)]


def measure_coverage(model, trials=500, tolerance=5.0):
    """Components 2.5 to 6 widths apart, each of S/N 40. `auto` is tried on a fifth."""
    rng, held, chosen = (
        np.random.default_rng(len(model)),
        {"rm": [], "widths": [], "frac_pol": [], "pa0_deg": []},
        [],
    )
    for number in range(trials):
        components = random_components(rng, model.split("+"), (2.5, 6))
        mock, fractions = mixed_source(rng, components, 40, each=True)
        rows = fit(mock, model=model, shape="stokes-i").components
        chosen += [fit(mock).model == model] if number % 5 == 0 else []
        for true, fraction in zip(components, fractions, strict=True):
            row = min(rows, key=lambda row, true=true: abs(row.rm - true.rm))
            held["rm"].append(spectra.covers(row, "rm", true.rm))
            held["frac_pol"].append(spectra.covers(row, "frac_pol", abs(fraction)))
            held["pa0_deg"].append(spectra.covers(row, "pa0_deg", np.degrees(np.angle(fraction)) / 2))
            widths = {"sigma_rm": true.sigma, "delta_rm": true.delta}
            held["widths"] += [
                row.kind == true.kind and spectra.covers(row, n, w) for n, w in widths.items() if w
            ]
    row = {
        f"{name} covered": share(np.mean(hits), 68, tolerance) if hits else "" for name, hits in held.items()
    }
    return {"model": model} | row | {"% chosen by auto": f"{100 * np.mean(chosen):.0f}"}


def coverage_cases():
    models = (
        "screen",
        "slab",
        "internal",
        "thin+thin",
        "thin+screen",
        "thin+slab",
        "screen+screen",
        "thin+thin+thin",
    )
    return [partial(measure_coverage, model) for model in models]
