"""Times beside the peers', as ratios within one run."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.peers import run_peer
from qufit import Spectrum, fit_powerlaw, fit_scaled_i, rm_synthesis, simulate
from qufit.engine import fourier
from testbed import spectra
from testbed.checks import Figure
from testbed.files import PROGRAM, peak_memory, write_table

ROUNDS = 3  # each tool is timed in turn, this many times, so that a slow spell of the machine hits all


def seconds(function, *arguments, **keywords):
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start


def cold_fit(estimator, mock, **options):
    """From bare arrays, with no FFT plan left from an earlier fit."""
    fourier.cached_plan.cache_clear()
    return seconds(lambda: estimator(Spectrum(**spectra.arrays(mock)), **options))


def fits(scripts):
    for band in spectra.PAPER_BANDS:
        rm_range = spectra.rm_range(band)
        mocks = [
            spectra.source(seed, band, snr=20, rm=0.3 * rm_range[1], alpha=-1.6, frac_pol=0.1)
            for seed in range(8)
        ]
        rounds = [
            {
                "RM-Tools": run_peer(scripts, "RM-Tools", mocks, rm_range[1])[2][1:],
                "RM-Tools with I": run_peer(scripts, "RM-Tools", mocks, rm_range[1], stokes_i=True)[2][1:],
                "rm-lite": run_peer(scripts, "rm-lite", mocks, rm_range[1])[2][1:],
                "fit_powerlaw": [cold_fit(fit_powerlaw, mock, rm_range=rm_range) for mock in mocks * 20],
                "fit_scaled_i": [cold_fit(fit_scaled_i, mock, rm_range=rm_range) for mock in mocks * 20],
                "simulate, a trial": [seconds(simulate, band=band, trials=100) / 400],
            }
            for _ in range(ROUNDS)
        ]
        ms = {name: 1e3 * np.median([times[name] for times in rounds]) for name in rounds[0]}
        for ours, peer, target in (
            ("fit_powerlaw", "RM-Tools", 100),
            ("fit_powerlaw", "rm-lite", 10),
            ("fit_scaled_i", "RM-Tools with I", 25),
            ("simulate, a trial", "RM-Tools", 150),
        ):
            yield {
                "band": band,
                "qufit": ours,
                "ms": f"{ms[ours]:.2f}",
                "peer": peer,
                "its ms": f"{ms[peer]:.1f}",
                "times faster": Figure(ms[peer] / ms[ours], low=target, spec=".0f"),
                "target": target,
            }


def noise(_):
    """The cost of testing the noise, on clean data of the shape that each command assumes."""
    for band in ("16ch", "lband", *spectra.PAPER_BANDS):
        row = {"band": band}
        for estimator, alpha in ((fit_powerlaw, -1.5), (fit_scaled_i, -1.5), (rm_synthesis, 0.0)):
            mocks = [spectra.source(seed, band, snr=20, rm=10, alpha=alpha) for seed in range(100)]
            times = [
                [[seconds(estimator, mock, noise=mode) for mode in ("auto", "stated")] for mock in mocks]
                for _ in range(ROUNDS)
            ]
            auto, stated = np.min(times, axis=0).mean(axis=0)
            row[estimator.__name__] = Figure(auto / stated, high=1.25, spec=".2f")
        yield row


def _process(command, folder):
    """Seconds, and then in a second run the peak memory, which needs a parent of its own."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    elapsed = seconds(subprocess.run, command, check=True, cwd=folder, **quiet)
    return elapsed, peak_memory(command, cwd=folder)[1]


def processes(scripts):
    with tempfile.TemporaryDirectory() as folder:
        path = write_table(Path(folder, "lofar.txt"), band="lofar-hba", snr=20, rm=10, frac_pol=0.1)
        for name, ours, theirs, limit in (
            ("±32", ["--rm-range", "-32", "32"], ["-l", "32"], 100),
            ("default", [], [], 150),
        ):
            commands = [*PROGRAM, "fit-powerlaw", path, *ours], [scripts / "rmsynth1d", path, *theirs, "-v"]
            (our_s, our_mb), (their_s, their_mb) = np.median(
                [[_process(c, folder) for c in commands] for _ in range(5)], axis=0
            )
            yield {
                "RM range": name,
                "qufit s": f"{our_s:.2f}",
                "rmsynth1d s": f"{their_s:.2f}",
                "times faster": Figure(their_s / our_s, low=5, spec=".1f"),
                "qufit MB": Figure(our_mb, high=limit, spec=".0f"),
                "rmsynth1d MB": f"{their_mb:.0f}",
            }


def jobs(_):
    with tempfile.TemporaryDirectory() as folder:
        for band in spectra.PAPER_BANDS:
            files = [
                write_table(Path(folder, f"{seed}.txt"), seed=seed, band=band, rm=10).name
                for seed in range(2000)
            ]
            command = [*PROGRAM, "fit-powerlaw", *files, "-o", "out.csv", "--jobs"]
            rounds = [
                [seconds(subprocess.run, [*command, n], check=True, cwd=folder) for n in "12"]
                for _ in range(ROUNDS)
            ]
            one, two = np.median(rounds, axis=0)
            yield {
                "2,000 files": band,
                "--jobs 1, s": f"{one:.1f}",
                "--jobs 2, s": f"{two:.1f}",
                "times faster": Figure(one / two, low=1.7, spec=".2f"),
            }
