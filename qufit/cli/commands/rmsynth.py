"""qufit rmsynth"""

from typing import Any

import click

from qufit.cli import options
from qufit.cli.batch import run_batch
from qufit.cli.work import SideFile
from qufit.estimators.results import Result, RMSynthesisResult
from qufit.estimators.rmsynth import WEIGHTINGS, rm_spectrum, rm_synthesis
from qufit.report.files.spectra import encode_rm_spectrum
from qufit.report.files.writing import make_folder
from qufit.spectrum import Spectrum


def _spectrum_file(_: Spectrum, result: Result) -> bytes:
    return encode_rm_spectrum(rm_spectrum(result.solution.problem))


@click.command("rmsynth")
@click.option(
    "--weighting",
    type=click.Choice(WEIGHTINGS),
    default=WEIGHTINGS[0],
    show_default=True,
    help="Of the channels.",
)
@click.option(
    "--spectrum-out",
    type=click.Path(file_okay=False),
    metavar="DIR",
    help="Write each RM spectrum and spread function in DIR.",
)
@options.fitting()
def command(weighting: str, spectrum_out: str | None, **arguments: Any) -> None:
    """Weighted RM synthesis, with the peak refined off the grid.

    \b
    Example:
      qufit simulate --band atca --snr 20 --rm 900 --trials 1 --write-spectra mock
      qufit rmsynth mock/*.txt --spectrum-out spectra
    """
    sides = (
        [SideFile(make_folder("--spectrum-out", spectrum_out), ".rmspectrum.csv", _spectrum_file)]
        if spectrum_out
        else []
    )
    run_batch(arguments, RMSynthesisResult, rm_synthesis, {"weighting": weighting}, sides)
