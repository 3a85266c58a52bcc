"""`fit` and RM-CLEAN: their cost, and their answers beside RM-Tools'."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed import seconds
from qufit import fit, fit_powerlaw, rm_synthesis
from testbed import spectra
from testbed.checks import Figure
from testbed.components import Component, mixed_source, random_components


def _peer(scripts, task, mock, limit=1100):
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "mock.npy"), list(spectra.arrays(mock).values()))
        command = [
            scripts / "python",
            Path(__file__).with_name("peer_models.py"),
            task,
            "mock.npy",
            str(limit),
        ]
        environment = os.environ | {"MPLBACKEND": "agg"}
        done = subprocess.run(
            command, capture_output=True, text=True, check=True, cwd=folder, env=environment
        )
    return json.loads(done.stdout.splitlines()[-1])


def auto(_):
    """Twenty sources of each model, with 300 channels and the default RM range."""
    for model in ("thin", "screen", "thin+thin", "thin+slab", "thin+thin+thin", "thin+screen+slab"):
        rng, times = np.random.default_rng(len(model)), []
        for _ in range(20):
            mock, _ = mixed_source(rng, random_components(rng, model.split("+"), (1, 4)), 30, each=True)
            simple = spectra.noisy(rng, mock.freq_hz, 2 * spectra.signal(mock.freq_hz, 50, -1), i=mock.i)
            times.append((seconds(fit, mock), np.median([seconds(fit_powerlaw, simple) for _ in range(9)])))
        ratios = np.divide(*np.transpose(times))
        yield {
            "source": model,
            "ms": f"{1e3 * np.median(times, axis=0)[0]:.0f}",
            "in fit_powerlaw calls": Figure(np.median(ratios), high=400, spec=".0f"),
            "the slowest": Figure(ratios.max(), high=400, spec=".0f"),
        }


def qu_fit(scripts):
    mock, _ = mixed_source(np.random.default_rng(0), [Component("thin", 57.0)], 40)
    theirs = _peer(Path(f"{scripts.parent}-qu", "bin"), "qu", mock)
    settings = {"model": "thin", "shape": "stokes-i", "rm_range": (-1100, 1100)}
    ours, taken = fit(mock, **settings), np.median([seconds(fit, mock, **settings) for _ in range(9)])
    row = {"qufit ms": f"{1e3 * taken:.1f}", "RM-Tools s": f"{theirs['seconds']:.0f}"}
    row["times faster"] = Figure(theirs["seconds"] / taken, low=1000, spec=".0f")
    for name, other in (("rm", "RM_radm2"), ("frac_pol", "fracPol"), ("pa0_deg", "psi0_deg")):
        offset = abs(getattr(ours, name) - theirs[other]) / getattr(ours, f"{name}_err")
        row[f"{name}, apart in errors"] = Figure(offset, high=0.2, spec=".2f")
    yield row


def clean(scripts):
    for model in ("thin+thin", "slab", "thin+screen", "thin+thin+thin"):
        rng = np.random.default_rng(len(model))
        mock, _ = mixed_source(rng, random_components(rng, model.split("+"), (1.5, 5)), 80)
        theirs = _peer(scripts, "clean", mock)
        ours = rm_synthesis(mock, clean=True, rm_range=(-1100, 1100), fix_eta=1)
        yield {
            "source": model,
            "RM, apart in widths": Figure(
                abs(ours.clean_rm - theirs["phiPeakPIfit_rm2"]) / ours.rmsf_fwhm, high=0.05
            ),
            "peak / theirs": Figure(ours.clean_l_peak / theirs["ampPeakPIfit"], 0.97, 1.03),
            "second moment / theirs": Figure(ours.clean_second_moment / theirs["mom2CCFDF"], 0.93, 1.07),
        }
