"""How the polarized flux varies with frequency, apart from Faraday effects."""

from qufit.arrays import Floats
from qufit.band import Band
from qufit.models.model import Exponential


class PowerLaw(Exponential):
    """(nu / nu_0)^alpha."""

    def rate(self, band: Band) -> Floats:
        return band.log_freq
