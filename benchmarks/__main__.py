"""python -m benchmarks PEER_ENVIRONMENT [PART...]: print each part's table, and fail if a figure is out of range.

Every tool gets one thread.
"""

import compileall
import sys
from pathlib import Path

from qufit.threads import single_threaded


def main(environment, *names):
    from benchmarks import accuracy, models, scaling, speed, survey
    from testbed.checks import report
    from testbed.files import ROOT

    parts = (
        speed.fits,
        speed.noise,
        speed.processes,
        speed.jobs,
        scaling.growth,
        scaling.limits,
        accuracy.accuracy,
        survey.survey,
        survey.sharing,
        survey.small_archive,
        models.auto,
        models.qu_fit,
        models.clean,
    )
    compileall.compile_dir(ROOT / "qufit", quiet=1)  # as pip has done for the peers
    scripts = Path(environment, "bin").absolute()
    return report(
        (part.__name__, list(part(scripts))) for part in parts if not names or part.__name__ in names
    )


if __name__ == "__main__":
    with single_threaded():
        sys.exit(main(*sys.argv[1:]))
