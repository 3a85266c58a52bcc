"""Many spectra in one table: beside RM-Tools' path for cubes, on two cores, and as the table grows."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed import ROUNDS, seconds
from qufit.engine.fourier import Block, fourier_sums
from testbed import spectra
from testbed.archives import write_archive
from testbed.checks import Figure
from testbed.files import PROGRAM, peak_memory, write_table
from testbed.surveys import FREQ, write_survey

_CALL = [*PROGRAM, "fit-powerlaw", "--rm-range", "-2000", "2000", "-o", "out.csv"]


def _run(command, folder):
    return seconds(subprocess.run, command, check=True, cwd=folder, stdout=subprocess.DEVNULL)


def _bare_transforms():
    """Seconds a spectrum for those of its search, which has 3 spectral indices and 365 RMs."""
    terms, rates = np.ones((3 * 64, FREQ.size), dtype=complex), -2 * (spectra.C / FREQ) ** 2
    return (
        np.median([seconds(fourier_sums, rates, terms, Block(-2000, 11, 365), 1e-3) for _ in range(21)]) / 64
    )


def survey(scripts):
    """Whole processes, and then each further spectrum: the same less a run on 300."""
    peer = [scripts / "python", Path(__file__).with_name("peer_cube.py")]
    with tempfile.TemporaryDirectory() as folder:
        for count in (300, 10_000):
            write_survey(Path(folder, f"{count}.fits"), count)
        rounds = [
            [[_run([*tool, f"{count}.fits"], folder) for count in (10_000, 300)] for tool in (_CALL, peer)]
            for _ in range(ROUNDS + 2)
        ]
    whole, short = np.median(rounds, axis=0).T
    for what, (ours, theirs) in (
        ("the whole process", whole / 10),
        ("each further spectrum", (whole - short) / 9.7),
    ):
        yield {
            "10,000 spectra": what,
            "qufit, ms a spectrum": f"{ours:.3f}",
            "RM-Tools": f"{theirs:.3f}",
            "ratio": Figure(ours / theirs, high=0.5, spec=".2f"),
            "over the bare transforms": f"{ours / 1e3 / _bare_transforms():.0f}",
        }


def _side_by_side(path, folder):
    """Two programs that share nothing, and so pay nothing for handing out the work."""
    runs = [subprocess.Popen([*_CALL, path, "-o", name], cwd=folder) for name in ("a.csv", "b.csv")]
    if [run.wait() for run in runs] != [0, 0]:
        raise RuntimeError(f"qufit failed on {path}")


def sharing(_):
    base = None
    with tempfile.TemporaryDirectory() as folder:
        for count, rounds in ((10_000, 9), (100_000, ROUNDS)):
            command = [*_CALL, write_survey(Path(folder, "survey.fits"), count)]
            half = write_survey(Path(folder, "half.fits"), count // 2)
            times = [
                [
                    *(_run([*command, "-j", jobs], folder) for jobs in "12"),
                    seconds(_side_by_side, half, folder),
                ]
                for _ in range(rounds)
            ]
            one, two, halves = np.median(times, axis=0)
            base = base or one
            yield {
                "spectra": f"{count:,}",
                "s": f"{one:.1f}",
                "over the first row": Figure(one / base, high=11, spec=".1f"),
                "MB": Figure(peak_memory(command, cwd=folder)[1], high=1000, spec=".0f"),
                "--jobs 2, times faster": Figure(one / two, low=1.7, spec=".2f"),
                "two runs on halves": f"{one / halves:.2f}",
            }


def small_archive(_):
    with tempfile.TemporaryDirectory() as folder:
        write_archive(Path(folder, "a.ar"), dedispersed=False)
        write_table(Path(folder, "a.txt"))
        commands = {
            "a table": [*_CALL, "a.txt"],
            "an archive": [*_CALL, "a.ar"],
            "importing numpy": [PROGRAM[0], "-c", "import numpy"],
        }
        times = np.median(
            [[_run(command, folder) for command in commands.values()] for _ in range(9)], axis=0
        )
    yield {name: f"{taken:.2f} s" for name, taken in zip(commands, times, strict=True)}
