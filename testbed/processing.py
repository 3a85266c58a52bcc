"""An archive in memory, and the steps by which PSRCHIVE changes its data, header and HISTORY."""

import numpy as np

from testbed.archives import C_MHZ, PERIOD, START_MJD, write_psrfits


class Observation:
    """Stokes parameters as (subint, Stokes, channel, bin). `extra_rm` and `extra_dm` vary with time."""

    def __init__(
        self,
        pulsar,
        *,
        seed=0,
        band=(900, 1668),
        n_sub=1,
        n_chan=64,
        n_bin=64,
        extra_rm=0.0,
        extra_dm=0.0,
        gate=1,
        tsub=10.0,
    ):
        self.width, self.ref = (band[1] - band[0]) / n_chan, sum(band) / 2
        freq = band[0] + (np.arange(n_chan) + 0.5) * self.width
        self.freq, self.weights = np.tile(freq, (n_sub, 1)), np.ones((n_sub, n_chan))
        phase, parts = (np.arange(n_bin) + 0.5) * gate / n_bin, []
        for dm in np.resize(extra_dm, n_sub):
            delay = (pulsar.dm * (freq**-2 - self.ref**-2) + dm * freq**-2) / 2.41e-4 / PERIOD
            parts.append(pulsar.stokes(freq, phase - delay[:, None]))
        self.stokes = np.array(parts)
        self.turn(np.resize(extra_rm, n_sub)[:, None] * self.lambda2)
        self.stokes += np.random.default_rng(seed).standard_normal(self.stokes.shape)
        self.primary, self.columns = {}, {"TSUBINT": tsub, "OFFS_SUB": tsub * (np.arange(n_sub) + 0.5)}
        self.mjd = START_MJD + (864 + self.columns["OFFS_SUB"]) / 86400
        flags = {"FD_CORR": 1, "BE_CORR": 0, "RM_CORR": 0, "DEDISP": 0, "AUX_RM_C": 0, "AUX_DM_C": 0}
        sizes = {"NCHAN": n_chan, "CHAN_BW": self.width, "NBIN_PRD": round(n_bin / gate)}
        self.history = [
            {"PROC_CMD": "dspsr", "CAL_MTHD": "NONE", "RM": 0.0, "DM": float(pulsar.dm), **flags, **sizes}
        ]

    @property
    def lambda2(self):
        return (C_MHZ / self.freq) ** 2

    def turn(self, angle):
        pol = (self.stokes[:, 1] + 1j * self.stokes[:, 2]) * np.exp(2j * angle[..., None])
        self.stokes[:, 1], self.stokes[:, 2] = pol.real, pol.imag

    def step(self, command, **changes):
        self.history.append(self.history[-1] | {"PROC_CMD": command} | changes)
        return self

    def set_rm(self, rm):
        return self.step(f"pam --RM {rm}", RM=float(rm))

    def correct(self, rm, command="pam -R"):
        """On corrected data, it changes only the header."""
        if not self.history[-1]["RM_CORR"]:
            self.turn(-rm * (self.lambda2 - (C_MHZ / self.ref) ** 2))
        return self.step(f"{command} {rm}", RM=float(rm), RM_CORR=1)

    def remove_aux(self, rm, command=None):
        """It adds to any earlier one, and the column records only itself."""
        self.turn(-np.reshape(rm, (-1, 1)) * self.lambda2)
        self.columns["AUX_RM"] = rm
        return self.step(command or f"pam --aux_rm {rm}", AUX_RM_C=1)

    def average_to(self, n_chan):
        """Within each new channel, the header RM is taken out about its weighted centre."""
        n_sub, _, size, n_bin = self.stokes.shape
        weights = self.weights.reshape(n_sub, n_chan, -1)
        shares = weights / weights.sum(axis=2, keepdims=True)
        centres = (shares * self.freq.reshape(weights.shape)).sum(axis=2)
        if not self.history[-1]["RM_CORR"]:
            self.turn(
                -self.history[-1]["RM"]
                * (self.lambda2 - np.repeat((C_MHZ / centres) ** 2, size // n_chan, 1))
            )
        self.stokes = np.einsum("sncfb,scf->sncb", self.stokes.reshape(n_sub, 4, n_chan, -1, n_bin), shares)
        self.freq, self.weights, self.width = centres, weights.sum(axis=2), self.width * size / n_chan
        return self.step(f"pam --setnchn {n_chan}", NCHAN=n_chan, CHAN_BW=self.width)

    def write(self, path, pol_type="IQUV"):
        last = self.history[-1]
        circular = pol_type == "PSTOKES" and self.primary.get("FD_POLN") == "CIRC"
        header = {
            "POL_TYPE": pol_type,
            "RM": last["RM"],
            "DM": last["DM"],
            "REFFREQ": self.ref,
            "CHAN_BW": self.width,
        }
        values = self.stokes[:, [0, 3, 1, 2]] if circular else self.stokes
        write_psrfits(
            path,
            values,
            self.freq,
            self.weights,
            self.history,
            primary=self.primary,
            header=header,
            columns=self.columns,
        )
        return path
