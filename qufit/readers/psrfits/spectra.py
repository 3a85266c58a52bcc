"""The spectra that an archive holds: one, or one for each sub-integration or slice of the pulse."""

import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qufit.errors import DataError, ReadError
from qufit.readers.options import ReadOptions, as_windows
from qufit.readers.psrfits.archive import Archive
from qufit.readers.tables.assemble import Unreadable
from qufit.reduction.ionex import predict
from qufit.reduction.ionosphere import IonosphereSeries
from qufit.reduction.profiles import pulse_spectrum
from qufit.reduction.pulse import MIN_OFF_BINS, Windows, choose_windows, describe_window, total_profile
from qufit.spectrum import Origin, Spectrum


def archive_spectra(archive: Archive, source: str, options: ReadOptions) -> Iterator[Spectrum | Unreadable]:
    n_pol, n_chan, n_bin = archive.shape
    if not archive.has_pol:
        raise ReadError(
            f"has no Q and U, only total intensity (POL_TYPE {archive.pol_type}, NPOL {n_pol}); use the "
            "full-Stokes archive from before it was summed in polarization"
        )
    if n_chan == 1:
        raise ReadError(
            "has a single frequency channel; use the archive from before it was summed in frequency"
        )
    if n_bin <= MIN_OFF_BINS:
        raise ReadError(f"has only {n_bin} phase bins, too few to measure the noise; fold it with more")
    ionosphere = _ionosphere(archive, options)
    mean = archive.average(None if ionosphere is None else ionosphere.rm)
    profile = total_profile(mean.stokes[0], mean.weight > 0)
    windows = choose_windows(profile, as_windows(options.on_pulse), as_windows(options.off_pulse), mean.gate)
    if (options.phase_bins or 0) > windows.on.size:
        raise ReadError(f"has only {windows.on.size} on-pulse bins; lower --phase-bins or widen --on-pulse")
    count, shared = archive.n_subints if options.per_subint else 1, _origin(archive, windows)
    for subint in range(count):
        profiles = archive.subint(subint) if options.per_subint else mean
        shares = 1.0 * (np.arange(count) == subint) if options.per_subint else archive.shares
        origin = shared if ionosphere is None else ionosphere.attached(shared, shares)
        for number, bins in enumerate(np.array_split(windows.on, options.phase_bins or 1)):
            labels = [f"subint{subint}"] * options.per_subint + [f"phase{number}"] * bool(options.phase_bins)
            part = "-".join(labels)
            own = replace(origin, source=f"{source}:{part}" if part else source, part=part)
            try:
                yield pulse_spectrum(profiles, windows, bins, own, 1 / count)
            except DataError as error:
                yield Unreadable(own, error)


def _ionosphere(archive: Archive, options: ReadOptions) -> IonosphereSeries | None:
    """At each sub-integration. One that is wholly zapped need not be covered."""
    times = np.where(archive.shares > 0, archive.mjd, archive.mjd[archive.shares.argmax()])
    if options.ionex is not None:
        return predict(os.fspath(options.ionex), archive.pointing(), times)
    return None if options.ionosphere is None else options.ionosphere.at(times)


def _origin(archive: Archive, windows: Windows) -> Origin:
    history = archive.history
    origin = Origin(
        name=archive.name,
        off_pulse=describe_window(windows.off, archive.shape[2], history.gate),
        notes=tuple(history.notes),
        header_rm=history.rm,
        header_dm=history.dm,
        averaged_rm=archive.averaged_rm,
    )
    remedy = "so the total RM is in doubt; use the archive from before it was corrected"
    origin = origin.remarking(*(f"{doubt}, {remedy}" for doubt in history.doubts), flag="rm_unsettled")
    if fault := history.calibration_fault():
        origin = origin.remarking(fault, flag="uncalibrated")
    if not windows.found:
        note = "no pulse stands out in total intensity; check the DM, or set --on-pulse"
        origin = origin.remarking(note, flag="no_pulse")
    if windows.crowded:
        note = "the pulse fills most of the period, so its faintest part served as baseline; see --off-pulse"
        origin = origin.remarking(note)
    return origin
