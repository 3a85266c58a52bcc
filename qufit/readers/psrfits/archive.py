"""A folded PSRFITS archive, read a sub-integration at a time as dedispersed Stokes parameters."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from qufit.arrays import Floats
from qufit.band import lambda_squared
from qufit.errors import ReadError
from qufit.readers.psrfits.period import spin_frequency
from qufit.readers.tables.declared import check_complete
from qufit.reduction.dedispersion import DISPERSION, advance
from qufit.reduction.profiles import Profiles

_STOKES = ("IQUV", "STOKE", "STOKES")
_COHERENCE = ("AABBCRCI", "XXYYCRCI", "LLRRCRCI")
_SAMPLES_AT_A_TIME = 1 << 20


def is_archive(hdus: Any) -> bool:
    header = hdus[0].header
    return str(header.get("FITSTYPE", "")).strip() == "PSRFITS" or ("SUBINT" in hdus and "OBS_MODE" in header)


def _number(*candidates: Any) -> float | None:
    """The first that is a number: PSRFITS writes `*` for a value that is not set."""
    for value in candidates:
        try:
            if math.isfinite(float(value)):
                return float(value)
        except (TypeError, ValueError):
            continue
    return None


class Archive:
    def __init__(self, hdus: Any, stream: IO[bytes], size: int) -> None:
        primary = hdus[0].header
        mode = str(primary.get("OBS_MODE", "PSR")).strip().upper()
        if mode.startswith(("SEARCH", "SRCH")):
            raise ReadError("is a search-mode file; fold it first, for example with dspsr")
        if mode not in ("PSR", "LEVPSR"):
            raise ReadError(
                f"is not a folded pulsar observation (OBS_MODE is {mode}); give the pulsar's archive"
            )
        if "SUBINT" not in hdus:
            raise ReadError("is truncated or has no data: there is no SUBINT table; copy it again")
        subint = hdus["SUBINT"]
        check_complete(subint, size)
        header = subint.header
        history = {}
        if "HISTORY" in hdus and hdus["HISTORY"].header["NAXIS2"]:
            table = hdus["HISTORY"].data
            history = {name: table[name][-1] for name in table.columns.names}

        self._stream, self._start = stream, subint.fileinfo()["datLoc"]
        self._row = subint.columns.dtype.newbyteorder(">")
        self.n_subints, self.shape = (
            int(header["NAXIS2"]),
            tuple(int(header[k]) for k in ("NPOL", "NCHAN", "NBIN")),
        )
        self._check_layout(header)
        self.name = str(primary.get("SRC_NAME", "")).strip()
        self.pol_type = str(header.get("POL_TYPE", history.get("POL_TYPE", ""))).strip().upper()
        self._feed = str(primary.get("FD_POLN", "")).strip().upper()
        self.has_pol = self.shape[0] == 4 and self.pol_type in _STOKES + _COHERENCE
        if self.has_pol and self.pol_type in _COHERENCE and not self._feed.startswith(("LIN", "CIRC")):
            raise ReadError(f"holds {self.pol_type} but FD_POLN is not LIN or CIRC; set it with psredit")
        self.channel_width_mhz = abs(_number(header.get("CHAN_BW"), history.get("CHAN_BW")) or 0.0)
        self.calibrated = self._is_calibrated(history)

        seconds = (_number(primary.get("STT_SMJD")) or 0.0) + (_number(primary.get("STT_OFFS")) or 0.0)
        self._start_mjd = (_number(primary.get("STT_IMJD")) or 0.0) + seconds / 86400
        self._ref_mhz = _number(header.get("REFFREQ")) or _number(primary.get("OBSFREQ")) or 0.0
        dm, rm = (_number(header.get(key), history.get(key)) for key in ("DM", "RM"))
        self.notes: list[str] = []
        self._dm = 0.0 if history.get("DEDISP") == 1 else dm or 0.0
        if dm is None and history.get("DEDISP") != 1:
            self.notes.append("the archive gives no DM, so its channels were not aligned")
        if history.get("RM_CORR") == 1 and rm is None:
            raise ReadError(
                "is Faraday corrected but gives no RM, so the total is unknown; set it with psredit"
            )
        self._removed_rm = (rm or 0.0) if history.get("RM_CORR") == 1 else 0.0
        if (self._dm or self._removed_rm) and not self._ref_mhz > 0:
            raise ReadError("gives no reference frequency (REFFREQ or OBSFREQ); set it with psredit")
        self._aux_removed = history.get("AUX_RM_C") == 1 and "AUX_RM" in self._row.names
        self._spin = spin_frequency(hdus, self._ref_mhz) if self._dm else None

    def _check_layout(self, header: Any) -> None:
        missing = {"DATA", "DAT_FREQ", "DAT_SCL", "DAT_OFFS"}.difference(self._row.names)
        if missing or not self.n_subints:
            raise ReadError(
                f"has no {' or '.join(sorted(missing)) or 'sub-integrations'} in SUBINT; write it again"
            )
        sizes = {name: math.prod(self._row[name].shape) for name in self._row.names}
        n_pol, n_chan, _ = self.shape
        if (
            self._row.itemsize != header["NAXIS1"]
            or sizes["DATA"] != math.prod(self.shape)
            or {sizes["DAT_FREQ"], sizes.get("DAT_WTS", n_chan)} != {n_chan}
            or not {sizes["DAT_SCL"], sizes["DAT_OFFS"]} <= {n_chan, n_chan * n_pol}
        ):
            raise ReadError("has SUBINT columns that do not match its NPOL, NCHAN and NBIN; write it again")

    @staticmethod
    def _is_calibrated(history: dict[str, Any]) -> bool:
        method = str(history.get("CAL_MTHD", "")).strip().upper()
        return (
            method not in ("", "NONE", "UNSET", "*") and history.get("FD_CORR") == history.get("BE_CORR") == 1
        )

    def _field(self, index: int, name: str, default: float, start: int = 0, count: int | None = None) -> Any:
        """Part of one cell. It is read, not memory-mapped, so that the file never becomes resident."""
        if name not in self._row.names:
            return np.array([default])
        kind, offset = self._row.fields[name][:2]
        self._stream.seek(self._start + index * self._row.itemsize + offset + start * kind.base.itemsize)
        return np.frombuffer(
            self._stream.read(kind.itemsize if count is None else count * kind.base.itemsize), kind.base
        )

    def _period(self, index: int, mjd: float) -> float:
        period = 1 / self._spin(mjd) if self._spin else float(self._field(index, "PERIOD", 0.0)[0])
        if not period > 0:
            raise ReadError(
                "is not dedispersed, and has no POLYCO, T2PREDICT or PERIOD; dedisperse it (pam -D)"
            )
        return period

    def subint(self, index: int, aux_rm: float | None = None) -> Profiles:
        """One sub-integration, with every Faraday correction undone; `aux_rm` replaces its own AUX_RM."""
        n_pol, n_chan, n_bin = self.shape
        freq = self._field(index, "DAT_FREQ", 0.0).astype(float)
        weight = np.resize(self._field(index, "DAT_WTS", 1.0).astype(float), n_chan)
        scale, offset = (
            np.resize(self._field(index, name, 0.0).astype(np.float32), (n_pol, n_chan, 1))
            for name in ("DAT_SCL", "DAT_OFFS")
        )
        usable = (weight > 0) & (weight < np.inf) & (freq > 0) & np.isfinite(scale + offset).all(axis=(0, 2))
        weight, scale, offset = (
            np.where(usable, weight, 0.0),
            *(np.where(usable[:, None], values, np.float32(0)) for values in (scale, offset)),
        )
        safe_freq = np.where(freq > 0, freq, 1.0)
        mjd = self._start_mjd + float(self._field(index, "OFFS_SUB", 0.0)[0]) / 86400
        delay = np.zeros(n_chan)  # in turns
        if self._dm:
            delay = self._dm * DISPERSION * (safe_freq**-2 - self._ref_mhz**-2) / self._period(index, mjd)
        lambda2 = lambda_squared(safe_freq * 1e6)
        angle = 2 * (self._aux_rm(index) if aux_rm is None else aux_rm) * lambda2
        if self._removed_rm:
            angle += 2 * self._removed_rm * (lambda2 - lambda_squared(np.array(self._ref_mhz * 1e6)))

        stokes = np.empty((3 if self.has_pol else 1, n_chan, n_bin), dtype=np.float32)
        step = max(1, _SAMPLES_AT_A_TIME // n_bin)
        for first in range(0, n_chan, step):
            block, count = slice(first, first + step), min(step, n_chan - first) * n_bin
            raw = np.array(
                [self._field(index, "DATA", 0, (k * n_chan + first) * n_bin, count) for k in range(n_pol)]
            )
            values = self._to_stokes(raw.reshape(n_pol, -1, n_bin) * scale[:, block] + offset[:, block])
            if self.has_pol and angle.any():
                pol = (values[1] + 1j * values[2]) * np.exp(1j * angle[block, None]).astype(np.complex64)
                values[1], values[2] = pol.real, pol.imag
            stokes[:, block] = advance(values, delay[block]) if self._dm else values
        return Profiles(stokes, weight, freq, self.channel_width_mhz, mjd)

    def _aux_rm(self, index: int) -> float:
        return (_number(self._field(index, "AUX_RM", 0.0)[0]) or 0.0) if self._aux_removed else 0.0

    def _to_stokes(self, products: Floats) -> Floats:
        if self.pol_type in _STOKES or len(products) == 1:
            return products[: 3 if self.has_pol else 1]
        aa, bb = products[:2]
        if not self.has_pol:
            return np.array([aa + bb])
        if self._feed.startswith("LIN"):
            return np.array([aa + bb, aa - bb, 2 * products[2]])
        return np.array([aa + bb, 2 * products[2], 2 * products[3]])

    def subints(self) -> Iterator[Profiles]:
        return map(self.subint, range(self.n_subints))

    def average(self) -> Profiles:
        """The weighted mean over time. It takes the mean AUX_RM, as restoring each one would depolarize it."""
        indices = range(self.n_subints)
        shares = np.array(
            [np.nansum(np.maximum(self._field(k, "DAT_WTS", 1.0), 0), dtype=float) for k in indices]
        )
        if not shares.sum() > 0:
            raise ReadError("has zero weight in every channel: all its data are zapped")
        shares /= shares.sum()
        aux_rm = float(shares @ [self._aux_rm(index) for index in indices])
        _, n_chan, n_bin = self.shape
        total = np.zeros((3 if self.has_pol else 1, n_chan, n_bin), dtype=np.float32)
        weight, freq, mjd = np.zeros(n_chan), np.zeros(n_chan), 0.0
        for index in indices:
            stokes, own_weight, own_freq, _, own_mjd = self.subint(index, aux_rm)
            # Baselines go first: single precision cannot hold faint noise on top of a long sum of them.
            stokes -= stokes.mean(axis=2, keepdims=True)
            stokes *= own_weight[:, None].astype(np.float32)
            total += stokes
            weight, freq = weight + own_weight, freq + own_weight * np.nan_to_num(own_freq)
            mjd += shares[index] * own_mjd
        divisor = np.where(weight > 0, weight, 1.0)
        total /= divisor[:, None].astype(np.float32)
        return Profiles(
            total, weight, np.where(weight > 0, freq / divisor, own_freq), self.channel_width_mhz, float(mjd)
        )
