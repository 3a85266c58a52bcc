"""python -m benchmarks PEER_ENVIRONMENT [PART...]: print each part's table. Every tool gets one thread."""

import sys
from pathlib import Path

from qufit.threads import single_threaded


def main(environment, *names):
    from benchmarks import accuracy, models, scaling, speed, survey
    from testbed.checks import markdown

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
    for part in parts:
        if not names or part.__name__ in names:
            print(
                f"\n## {part.__name__}\n\n{markdown(list(part(Path(environment, 'bin').absolute())))}",
                flush=True,
            )


if __name__ == "__main__":
    with single_threaded():
        main(*sys.argv[1:])
