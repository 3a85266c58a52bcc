"""The spectra that an archive holds: one, or one for each sub-integration or slice of the pulse."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qufit.errors import DataError, ReadError
from qufit.readers.options import ReadOptions, as_windows
from qufit.readers.psrfits.archive import Archive
from qufit.readers.tables.assemble import Unreadable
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
    mean = archive.average()
    profile = total_profile(mean.stokes[0], mean.weight > 0)
    windows = choose_windows(profile, as_windows(options.on_pulse), as_windows(options.off_pulse))
    origin = _origin(archive, windows)
    if (options.phase_bins or 0) > windows.on.size:
        raise ReadError(f"has only {windows.on.size} on-pulse bins; lower --phase-bins or widen --on-pulse")
    slices = np.array_split(windows.on, options.phase_bins or 1)
    for subint, profiles in enumerate(archive.subints() if options.per_subint else [mean]):
        for number, bins in enumerate(slices):
            labels = [f"subint{subint}"] * options.per_subint + [f"phase{number}"] * bool(options.phase_bins)
            part = "-".join(labels)
            own = replace(origin, source=f"{source}:{part}" if part else source, part=part)
            try:
                yield pulse_spectrum(
                    profiles, windows, bins, own, 1 / archive.n_subints if options.per_subint else 1
                )
            except DataError as error:
                yield Unreadable(own, error)


def _origin(archive: Archive, windows: Windows) -> Origin:
    flags, notes = [], list(archive.notes)
    if not archive.calibrated:
        flags.append("uncalibrated")
        notes.append("the archive is not calibrated in polarization, so the RM's sign may be wrong; run pac")
    if not windows.found:
        flags.append("no_pulse")
        notes.append("no pulse stands out in total intensity; check the DM, or set --on-pulse")
    if windows.crowded:
        notes.append(
            "the pulse fills most of the period, so its faintest part served as baseline; see --off-pulse"
        )
    off_pulse = describe_window(windows.off, archive.shape[2])
    return Origin(name=archive.name, off_pulse=off_pulse, flags=tuple(flags), notes=tuple(notes))
