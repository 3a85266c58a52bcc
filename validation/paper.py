"""python -m validation.paper FOLDER: the paper's figures beside those of the runs in that folder."""

import csv
import sys
from pathlib import Path

from qufit import rm_synthesis
from qufit.simulation.bands import BANDS, even_channels
from testbed.checks import markdown

TABLE_1 = {"atca": ("1600", "4.0e5"), "ska1-mid": ("5", "11.6e3"), "lofar-hba": ("0.65", "900")}
AT_ONE_SNR = [  # what, column, S/N, and the paper's value for each run
    ("plateau of recovered S/N on noise", "l_over_sigma_median", 0, {"1a": "3", "2a": "2"}),
    (
        "pull width at S/N 8, classic error",
        "rm_pull_width_classic",
        8,
        {"2b": "0.3", "3b": "0.75", "3c": "1.4"},
    ),
    (
        "pull width at S/N 8, likelihood's error",
        "rm_pull_width",
        8,
        {"1a": "1", "2a": "1", "3a": "1", "2c": "1.3"},
    ),
    ("width of the injected S/N behind a measured 5", "snr_behind_width", 5, {"1a": "1.03"}),
    ("mean of the injected S/N behind a measured 5", "snr_behind_mean", 5, {"1a": "4.99"}),
]


def comparisons(folder):
    runs = {
        path.stem.removeprefix("run"): {
            float(row["snr_in"]): row for row in csv.DictReader(path.read_text().splitlines())
        }
        for path in sorted(Path(folder).glob("run*.csv"))
    }
    for name, (fwhm, rm_max) in TABLE_1.items():
        result = rm_synthesis(even_channels(*BANDS[name][:2]))
        yield "FWHM of the RMSF", name, fwhm, f"{result.rmsf_fwhm:.4g}"
        yield "RM_max", name, rm_max, f"{result.rm_max:.4g}"
    for what, column, snr, values in AT_ONE_SNR:
        for run, value in values.items():
            yield what, run, value, f"{float(runs[run][snr][column]):.2f}"
    for least in (5, 3, 1):
        offset, run, snr = max(
            (abs(float(row["pa_bias_deg"])), run, snr)
            for run in runs
            for snr, row in runs[run].items()
            if snr >= least
        )
        yield (
            f"largest offset of a mean angle, S/N {least} to 8",
            f"{run}, S/N {snr:g}",
            "2.2°",
            f"{offset:.1f}°",
        )


if __name__ == "__main__":
    print(
        markdown(
            [
                dict(zip(("figure", "run", "paper", "qufit"), row, strict=True))
                for row in comparisons(sys.argv[1])
            ]
        )
    )
