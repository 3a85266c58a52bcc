"""Runs in a peers' environment: peer_models.py qu|clean SPECTRUM.npy RM_LIMIT. Its last line is the result, as JSON."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np


def qu(columns, _):
    """One thin component, with RM-Tools' defaults."""
    from RMtools_1D.do_QUfit_1D_mnest import run_qufit

    start = time.process_time()
    run_qufit(list(columns), 1, prefixOut="mock")
    found = json.loads(Path("mock_m1_dynesty.json").read_text())
    return dict(zip(found["parNames"], found["values"], strict=True)) | {
        "seconds": time.process_time() - start
    }


def clean(columns, limit):
    from RMtools_1D.do_RMclean_1D import run_rmclean
    from RMtools_1D.do_RMsynth_1D import run_rmsynth

    dirty = run_rmsynth(
        list(columns[[0, 2, 3, 5, 6]]), phiMax_radm2=limit, noStokesI=True, fitRMSF=True, nBits=64
    )
    found, _ = run_rmclean(*dirty, cutoff=-5, nBits=64)
    return {name: float(found[name]) for name in ("phiPeakPIfit_rm2", "ampPeakPIfit", "mom2CCFDF")}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    result = {"qu": qu, "clean": clean}[sys.argv[1]](np.load(sys.argv[2]), float(sys.argv[3]))
    print("\n" + json.dumps(result))
