"""qufit rmsynth"""

from functools import partial
from typing import Any

import click

from qufit.cli import options
from qufit.cli.batch import run_batch
from qufit.cli.work import SideFile
from qufit.estimators.results import RMSynthesisResult
from qufit.estimators.rmsynth import WEIGHTINGS, rm_spectrum, rm_synthesis, synthesis_model
from qufit.report.files.spectra import encode_rm_spectrum
from qufit.report.files.writing import make_folder
from qufit.report.rows import Row
from qufit.statistics.fitting import Model


def _spectrum_file(model: Model, _: Row) -> bytes:
    return encode_rm_spectrum(rm_spectrum(model))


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
    model = partial(synthesis_model, weighting)
    run_batch(arguments, RMSynthesisResult, rm_synthesis, model, {"weighting": weighting}, sides)
