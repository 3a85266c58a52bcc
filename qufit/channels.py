"""The channels that one fit uses, as the bare arrays that the estimators work on."""

from functools import cached_property

import numpy as np

from qufit import band
from qufit.arrays import Complexes, Floats, Mask, Range
from qufit.errors import DataError
from qufit.options import FitOptions
from qufit.spectrum import Spectrum

MIN_CHANNELS = 4


class Channels:
    """A spectrum less its excluded and clipped channels.

    `pol` is Q + iU, of shape (channel,), or (group, channel) for a joint fit over pulse phase. Its groups are
    whitened, and `unmix` turns their amplitudes back into fluxes.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        options: FitOptions,
        *,
        needs_i: bool = False,
        joint: bool = False,
        clipped: Mask | None = None,
    ) -> None:
        self.spectrum, self.options, self.needs_i, self.joint = spectrum, options, needs_i, joint
        used = _usable(spectrum, options, needs_i)
        self.n_dropped = spectrum.n_dropped + len(spectrum) - int(np.count_nonzero(used))
        self.n_clipped = 0
        if clipped is not None:
            self.n_clipped = int(np.count_nonzero(clipped))
            used[used] = ~clipped
        self.used = used
        self.freq_hz = spectrum.freq_hz[used]
        self.size = self.freq_hz.size
        if np.count_nonzero(self.freq_hz[1:] > self.freq_hz[:-1]) + 1 < MIN_CHANNELS:
            raise DataError(
                f"too few usable channels: {np.unique(self.freq_hz).size} at distinct frequencies, with "
                f"{self.n_dropped + self.n_clipped} flagged or excluded; a fit needs at least {MIN_CHANNELS}"
            )

        self.unmix: Floats | None = None
        resolved = spectrum.phase_resolved
        self.pol: Complexes = spectrum.q[used] + 1j * spectrum.u[used]
        if joint and resolved is not None and resolved.n_bins.size > 1 and not options.phase_sum:
            whitening = resolved.whitening()
            self.pol, self.unmix = whitening @ resolved.pol[:, used], np.linalg.inv(whitening)
        with np.errstate(over="ignore", invalid="ignore"):
            self.weight_q, self.weight_u = (1 / spectrum.q_err[used]) ** 2, (1 / spectrum.u_err[used]) ** 2
            total, weight = self.chi2(self.pol), float(self.weight_q.max() + self.weight_u.max())
        if not (1e-100 < total < 1e100 and 1e-100 < weight < 1e100):
            raise DataError("Q and U are all zero, or they or their errors are absurd; check the columns")
        self.lambda2 = (
            band.mean_lambda_squared(self.freq_hz, self.width_hz)
            if options.channel_average
            else band.lambda_squared(self.freq_hz)
        )

    def without(self, clipped: Mask) -> "Channels":
        return Channels(self.spectrum, self.options, needs_i=self.needs_i, joint=self.joint, clipped=clipped)

    def chi2(self, pol: Complexes) -> float:
        return float((pol.real**2 @ self.weight_q + pol.imag**2 @ self.weight_u).sum())

    @cached_property
    def i(self) -> Floats:
        assert self.spectrum.i is not None
        return self.spectrum.i[self.used]

    @cached_property
    def i_variance(self) -> Floats | None:
        return None if self.spectrum.i_err is None else self.spectrum.i_err[self.used] ** 2

    @cached_property
    def mean_variance(self) -> Floats:
        """The paper's sigma_L squared."""
        return (self.spectrum.q_err[self.used] ** 2 + self.spectrum.u_err[self.used] ** 2) / 2

    @cached_property
    def width_hz(self) -> Floats:
        if self.options.channel_width is not None:
            if self.options.channel_width * 1e6 >= self.freq_hz[0]:
                raise DataError("--channel-width is above the lowest frequency; give it in MHz")
            return np.full(self.size, self.options.channel_width * 1e6)
        if self.spectrum.channel_width_hz is not None:
            return self.spectrum.channel_width_hz[self.used]
        return band.widths_from_spacing(self.freq_hz, self.spectrum.listed_freq_hz)

    @cached_property
    def lambda2_width(self) -> Floats:
        return band.lambda_squared_width(self.freq_hz, self.width_hz)

    @cached_property
    def rm_max(self) -> float:
        return band.rm_max(self.lambda2_width)

    @property
    def ref_freq_hz(self) -> float:
        if self.options.ref_freq is not None:
            return self.options.ref_freq * 1e6
        return float(self.freq_hz[self.size // 2] + self.freq_hz[(self.size - 1) // 2]) / 2

    @property
    def max_trial_rms(self) -> int:
        """The largest grid searched; a band's default range takes 10 to 30 trial RMs a channel."""
        return max(10_000_000, 50 * self.size)

    @cached_property
    def rm_segments(self) -> list[Range]:
        rm_range = self.options.rm_range
        if rm_range is None:
            # Bands decades apart can have an RM_max whose grid would be past the limit.
            reach = min(self.rm_max, 0.18 * self.max_trial_rms / float(self.lambda2[0] - self.lambda2[-1]))
            rm_range = (-reach, reach)
        segments = self.options.rm_segments(rm_range)
        if not segments:
            raise DataError(
                f"--exclude-rm covers the whole range, ±{rm_range[1]:.4g}; set a wider --rm-range"
            )
        return segments

    @property
    def noise_inflation(self) -> float:
        """How much more an estimate varies than it seems to, when the weights are themselves noisy."""
        dof = self.spectrum.noise_dof
        if dof is None:
            return 1.0
        return (dof - 2 if self.options.fix_eta is None else dof) / (dof - 4)


def _usable(spectrum: Spectrum, options: FitOptions, needs_i: bool) -> Mask:
    used = np.ones(len(spectrum), dtype=bool)
    for low, high in options.exclude_freq:
        used &= (spectrum.freq_hz < low * 1e6) | (spectrum.freq_hz > high * 1e6)
    if needs_i:
        if spectrum.i is None or (len(spectrum) and not (np.abs(spectrum.i) > 0).any()):
            raise DataError(
                "there is no Stokes I, which this model needs; use fit-powerlaw for Q and U alone"
            )
        used &= np.isfinite(spectrum.i)
    return used
