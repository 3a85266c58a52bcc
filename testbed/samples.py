"""python -m testbed.samples: write the sample archive, and the ionosphere that is in it."""

from astropy.io import fits

from testbed.archives import START_MJD, Pulsar, write_archive
from testbed.files import ROOT

if __name__ == "__main__":
    path = ROOT / "sample_data" / "pulsar.ar"
    write_archive(
        path, Pulsar(rm=83.0 - 1.5, peak=12, swing=140), n_sub=2, n_chan=48, n_bin=64, dedispersed=False
    )
    with fits.open(path, mode="update") as hdus:
        hdus[0].header.update(SRC_NAME="J1200-4500", RA="12:00:00.0", DEC="-45:00:00")
    rows = (f"{START_MJD + hour / 24:.5f} {rm} 0.1\n" for hour, rm in enumerate((-1.48, -1.56, -1.61)))
    path.with_name("ionosphere.dat").write_text(
        "# Simulated, for pulsar.ar, whose own RM is 83\nmjd rm rm_err\n" + "".join(rows)
    )
