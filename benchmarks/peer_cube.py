"""Runs in the peers' environment: peer_cube.py SURVEY.fits. RM-Tools' path for cubes, from the table to a CSV file."""

import csv
import sys
import warnings

import numpy as np
from astropy.io import fits
from RMutils.util_RM import do_rmsynth_planes, measure_FDF_parms

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = fits.getdata(sys.argv[1])
    lambda2 = (299_792_458 / table["freq"][0].astype(float)) ** 2
    fwhm = 3.8 / np.ptp(lambda2)
    half = round(2000 / (fwhm / 10))  # its default of ten samples a peak
    rms = np.arange(-half, half + 1) * fwhm / 10
    q, u = (table[name].astype(np.float32).T[:, :, None] for name in ("stokesQ", "stokesU"))
    found = do_rmsynth_planes(q, u, lambda2, rms, np.ones(lambda2.size))
    noise = np.sum(table["stokesQ_error"] ** -2.0, axis=1) ** -0.5
    rows = [
        measure_FDF_parms(spectrum, rms, fwhm, dFDF=error, lamSqArr_m2=lambda2, lam0Sq=found.lam0Sq_m2)
        for spectrum, error in zip(np.squeeze(found.FDFcube).T, noise, strict=True)
    ]
    with open("peer.csv", "w", newline="") as stream:
        writer = csv.DictWriter(stream, rows[0])
        writer.writeheader()
        writer.writerows(rows)
