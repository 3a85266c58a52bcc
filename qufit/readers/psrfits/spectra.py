"""From an archive's profiles to per-channel fluxes and errors."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qufit.arrays import Floats, Indices
from qufit.errors import DataError, ReadError
from qufit.readers.options import ReadOptions
from qufit.readers.psrfits.archive import Archive, Integration
from qufit.readers.tables.assemble import Unreadable
from qufit.reduction.pulse import MIN_OFF_BINS, Windows, choose_windows, describe_window, runs, total_profile
from qufit.spectrum import Origin, PhaseResolved, Spectrum

# More groups follow the angle's swing better, but each adds its noise to the search. Eight lose 2.5% of the
# amplitude of a 180 degree swing; a bright pulse can afford more.
_MIN_GROUPS, _MAX_GROUPS, _SNR_PER_GROUP = 8, 32, 5.0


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
    windows = choose_windows(profile, options.on_pulse, options.off_pulse)
    profile = profile - profile[windows.off].mean()
    origin = _origin(archive, windows)
    if (options.phase_bins or 0) > windows.on.size:
        raise ReadError(f"has only {windows.on.size} on-pulse bins; lower --phase-bins or widen --on-pulse")
    slices = np.array_split(windows.on, options.phase_bins or 1)
    for subint, integration in enumerate(archive.subints() if options.per_subint else [mean]):
        for number, bins in enumerate(slices):
            labels = [f"subint{subint}"] * options.per_subint + [f"phase{number}"] * bool(options.phase_bins)
            part = "-".join(labels)
            own = replace(
                origin,
                source=f"{source}:{part}" if part else source,
                part=part,
                mjd=integration.mjd,
                on_pulse=describe_window(bins, n_bin),
            )
            share = bins.size / windows.on.size
            snr = windows.snr * math.sqrt(share / (archive.n_subints if options.per_subint else 1))
            n_groups = int(min(max(snr / _SNR_PER_GROUP, _MIN_GROUPS * share, 1), _MAX_GROUPS))
            try:
                yield _spectrum(archive, integration, _groups(bins, n_groups, profile), windows.off, own)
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


def _groups(bins: Indices, count: int, profile: Floats) -> list[Indices]:
    """About `count` groups of adjacent bins, narrow where the pulse is bright. None reaches across a gap."""
    flux = np.maximum(profile, 0)
    weight = flux + flux[bins].mean() / 2 + 1e-30
    groups = []
    for run in runs(bins, profile.size):
        total = weight[run].sum()
        pieces = max(round(count * total / weight[bins].sum()), 1)
        piece = ((np.cumsum(weight[run]) - weight[run] / 2) * pieces / total).astype(int)
        groups += np.split(run, np.flatnonzero(np.diff(piece)) + 1)
    return groups


def _spectrum(
    archive: Archive, integration: Integration, groups: list[Indices], off: Indices, origin: Origin
) -> Spectrum:
    """Fluxes are means over the whole period, so they do not depend on how generous the window is."""
    cube, n_bin = integration.stokes, archive.shape[2]
    baseline, sigma = np.empty((2, *cube.shape[:2]))
    for index, profiles in enumerate(cube):
        noise = profiles[:, off]
        baseline[index], sigma[index] = noise.mean(axis=1, dtype=float), noise.std(axis=1, ddof=1)
    sums = (
        np.array([cube[:, :, group].sum(axis=2, dtype=float) - group.size * baseline for group in groups])
        / n_bin
    )
    n_bins = np.array([group.size for group in groups])
    n_on = int(n_bins.sum())
    errors = sigma * math.sqrt(n_on * (1 + n_on / off.size)) / n_bin
    # A constant profile comes out of the Fourier shift with rounding noise, which is no error estimate.
    live = (integration.weight > 0) & (sigma[1:] > 1e-6 * np.abs(baseline[1:])).all(axis=0)
    i, q, u = np.where(live, sums.sum(axis=0), np.nan)
    return Spectrum(
        freq_hz=integration.freq_mhz * 1e6,
        i=i,
        q=q,
        u=u,
        i_err=errors[0],
        q_err=errors[1],
        u_err=errors[2],
        channel_width_hz=archive.channel_width_mhz * 1e6 or None,
        noise_dof=off.size - 1,
        origin=origin,
        phase_resolved=PhaseResolved(
            sums[:, 1] + 1j * sums[:, 2], n_bins, cube, np.arange(cube.shape[1]), np.concatenate(groups), off
        ),
    )
