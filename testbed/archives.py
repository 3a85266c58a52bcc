"""Folded PSRFITS archives, built from the format's definition and none of the reader's code."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits

C_MHZ = 299.792458
PERIOD = 0.0893
START_MJD = 60000


@dataclass
class Pulsar:
    rm: float = 83.0
    alpha: float = -1.2
    dm: float = 41.0
    peak: float = 3.0  # of I, in the noise of one bin, channel and sub-integration
    frac_pol: float = 0.6
    centre: float = 0.3
    width: float = 0.03  # Gaussian sigma, in turns
    pa: float = 30.0
    swing: float = 0.0  # degrees across the pulse, spread evenly over its flux
    interpulse: float = 0.0

    def stokes(self, freq_mhz, phase):
        """I, Q, U, V at (channel, bin) phases."""
        from scipy.special import erf

        offset = ((phase - self.centre + 0.5) % 1 - 0.5) / self.width
        opposite = ((phase - self.centre) % 1 - 0.5) / self.width
        shape = np.exp(-(offset**2) / 2) + self.interpulse * np.exp(-(opposite**2) / 2)
        i = self.peak * shape * (freq_mhz[:, None] / 1400) ** self.alpha
        angle = np.radians(self.pa + self.swing * erf(offset / np.sqrt(2)) / 2)
        pol = self.frac_pol * i * np.exp(2j * (angle + self.rm * (C_MHZ / freq_mhz[:, None]) ** 2))
        return np.array([i, pol.real, pol.imag, 0.2 * i])


def _table(name, columns):
    return fits.BinTableHDU.from_columns(
        [fits.Column(key, form, array=values) for key, form, values in columns], name=name
    )


def _predictor(kind):
    if kind == "POLYCO":  # 0.1% of the frequency is in the linear coefficient
        coefficients = np.zeros((1, 15))
        coefficients[0, 1] = 60 * 1e-3 / PERIOD
        return _table(
            "POLYCO",
            [
                ("DATE_PRO", "24A", ["2023-01-01T00:00:00"]),
                ("POLYVER", "16A", ["tempo"]),
                ("NSPAN", "I", [120]),
                ("NCOEF", "I", [3]),
                ("NPBLK", "I", [1]),
                ("NSITE", "8A", ["7"]),
                ("REF_FREQ", "D", [1400.0]),
                ("PRED_PHS", "D", [0.0]),
                ("REF_MJD", "D", [START_MJD + 0.01]),
                ("REF_PHS", "D", [0.0]),
                ("REF_F0", "D", [0.999 / PERIOD]),
                ("LGFITERR", "D", [-6.0]),
                ("COEFF", "15D", coefficients),
            ],
        )
    turns = 0.1 * 86400 / PERIOD  # in half the span; the first frequency coefficient counts half
    lines = [
        "ChebyModelSet 1 segments",
        "ChebyModel BEGIN",
        f"TIME_RANGE {START_MJD - 0.1} {START_MJD + 0.1}",
    ]
    lines += ["FREQ_RANGE 1100 1700", "DISPERSION_CONSTANT 0", "NCOEFF_TIME 3", "NCOEFF_FREQ 2"]
    lines += ["COEFFS 12.5 0", f"COEFFS {2 * turns} 0", "COEFFS 0 0", "ChebyModel END"]
    return _table("T2PREDICT", [("PREDICT", "128A", lines)])


def write_archive(
    path,
    pulsar=None,
    *,
    seed=0,
    n_sub=2,
    n_chan=64,
    n_bin=128,
    noise=1.0,
    pol_type="IQUV",
    feed="LIN",
    dedispersed=True,
    derotated=False,
    aux_rm=0.0,
    descending=False,
    zapped=(),
    period_from="PERIOD",
    calibrated=True,
    shared_scales=False,
    mode="PSR",
):
    """Write an archive and return the values that its samples stand for, as (subint, pol, channel, bin)."""
    pulsar, ref = pulsar or Pulsar(), 1400.0
    freq = 1100 + (np.arange(n_chan) + 0.5) * 600 / n_chan
    delay = 0 if dedispersed else pulsar.dm / 2.41e-4 * (freq**-2 - ref**-2) / PERIOD
    phase = (np.arange(n_bin) + 0.5) / n_bin - np.reshape(delay, (-1, 1))
    rng = np.random.default_rng(seed)
    stokes = pulsar.stokes(freq, phase) + noise * rng.standard_normal((n_sub, 4, n_chan, n_bin))
    stokes += rng.uniform(-20, 20, (n_sub, 4, n_chan, 1))
    weights = np.ones((n_sub, n_chan))
    for channel in zapped:
        weights[:, channel] = 0
        stokes[:, :, channel] += 500 * rng.standard_normal((n_sub, 4, n_bin))

    lambda2 = (C_MHZ / freq[:, None]) ** 2
    removed = aux_rm * lambda2 + derotated * (pulsar.rm - aux_rm - 5) * (lambda2 - (C_MHZ / ref) ** 2)
    i, v = stokes[:, 0], stokes[:, 3]
    pol = (stokes[:, 1] + 1j * stokes[:, 2]) * np.exp(-2j * removed)
    q, u = pol.real, pol.imag
    products = {
        "IQUV": [i, q, u, v],
        "INTEN": [i],
        "AABB": [(i + q) / 2, (i - q) / 2],
        "AABBCRCI": [(i + q) / 2, (i - q) / 2, u / 2, v / 2]
        if feed == "LIN"
        else [(i + v) / 2, (i - v) / 2, q / 2, u / 2],
    }[pol_type]
    values = np.stack(products, axis=1)
    if descending:
        values, freq, weights = values[:, :, ::-1], freq[::-1], weights[:, ::-1]

    history = {  # the first row says the opposite, as if each step had been undone or done since
        "CAL_MTHD": ["NONE", "SingleAxis" if calibrated else "NONE"],
        "DEDISP": [not dedispersed, dedispersed],
        "RM_CORR": [not derotated, derotated],
        "AUX_RM_C": [not aux_rm, bool(aux_rm)],
        "FD_CORR": [not calibrated, calibrated],
        "BE_CORR": [not calibrated, calibrated],
    }
    return write_psrfits(
        path,
        values,
        freq,
        weights,
        [dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True)],
        primary={"OBS_MODE": mode, "FD_POLN": feed},
        header={"POL_TYPE": pol_type, "DM": pulsar.dm, "RM": pulsar.rm - aux_rm - 5, "REFFREQ": ref},
        columns={"PERIOD": PERIOD if period_from == "PERIOD" else 0.0, "AUX_RM": aux_rm or 7.0},
        predictor=period_from,
        shared_scales=shared_scales,
    )


def write_psrfits(
    path, values, freq, weights, history, *, primary, header, columns, predictor=None, shared_scales=False
):
    """Store (subint, pol, channel, bin) values as 16-bit samples, and return what those stand for."""
    n_sub, n_pol, n_chan, n_bin = values.shape
    over = (1, 3) if shared_scales else 3
    high, low = values.max(axis=over, keepdims=True), values.min(axis=over, keepdims=True)
    offset, scale = ((high + low) / 2).astype("f4"), np.maximum((high - low) / 65000, 1e-12).astype("f4")
    data = np.rint((values - offset) / scale).astype("i2")
    n_scales, width = offset[0].size, float(np.ravel(freq)[1] - np.ravel(freq)[0]) if n_chan > 1 else 600.0

    first = fits.PrimaryHDU()
    first.header.update(
        FITSTYPE="PSRFITS", HDRVER="6.1", OBS_MODE="PSR", SRC_NAME="J0000+0000", FD_POLN="LIN"
    )
    first.header.update(OBSFREQ=header["REFFREQ"], OBSBW=width * n_chan, OBSNCHAN=n_chan, TELESCOP="Parkes")
    first.header.update({"STT_IMJD": START_MJD, "STT_SMJD": 864, "STT_OFFS": 0.0} | primary)
    always = {"DATE_PRO": "2023-01-01T00:00:00", "POL_TYPE": header["POL_TYPE"]}
    rows = [always | {"NSUB": n_sub, "NPOL": n_pol, "NBIN": n_bin, "NCHAN": n_chan} | row for row in history]
    forms = {
        key: "80A" if isinstance(value, str) else "D" if isinstance(value, float) else "J"
        for key, value in rows[0].items()
    }
    steps = _table("HISTORY", [(key, form, [row[key] for row in rows]) for key, form in forms.items()])
    columns = {"TSUBINT": 10.0, "OFFS_SUB": 5 + 10.0 * np.arange(n_sub), "PERIOD": PERIOD} | columns
    subint = fits.BinTableHDU.from_columns(
        [
            *(fits.Column(key, "D", array=np.resize(value, n_sub)) for key, value in columns.items()),
            fits.Column("DAT_FREQ", f"{n_chan}D", array=np.resize(freq, (n_sub, n_chan))),
            fits.Column("DAT_WTS", f"{n_chan}E", array=weights),
            fits.Column("DAT_OFFS", f"{n_scales}E", array=offset.reshape(n_sub, -1)),
            fits.Column("DAT_SCL", f"{n_scales}E", array=scale.reshape(n_sub, -1)),
            fits.Column("DATA", f"{data[0].size}I", dim=f"({n_bin},{n_chan},{n_pol})", array=data),
        ],
        name="SUBINT",
    )
    subint.header.update(NPOL=n_pol, NCHAN=n_chan, NBIN=n_bin, CHAN_BW=width, NSBLK=1, TBIN=PERIOD / n_bin)
    subint.header.update(header)
    tables = [_predictor(predictor)] if predictor in ("POLYCO", "T2PREDICT") else []
    fits.HDUList([first, steps, *tables, subint]).writeto(path, overwrite=True)
    return data * scale + offset
