"""python -m validation [SUITE...]: print each suite's table, and fail if a figure is out of range."""

import os
import sys
from itertools import chain, islice
from operator import call

from qufit.parallel import Workers
from testbed.checks import report
from validation import (
    archives,
    components,
    coverage,
    false_alarms,
    global_maximum,
    noise,
    processed,
    scaled_i,
    shapes,
    tails,
)

SUITES = {
    "global-maximum": global_maximum.cases,
    "coverage": coverage.cases,
    "upper-limits": coverage.limit_cases,
    "false-alarms": false_alarms.cases,
    "tails": tails.cases,
    "noise-false-alarms": noise.false_alarm_cases,
    "noise-coverage": noise.coverage_cases,
    "noise-clean": noise.clean_cases,
    "noise-signal": noise.signal_cases,
    "noise-kept": noise.kept_cases,
    "noise-reach": noise.reach_cases,
    "shapes": shapes.cases,
    "scintillating-archives": shapes.archive_cases,
    "leakage": shapes.leakage_cases,
    "leakage-alone": shapes.leakage_alone_cases,
    "fit-maximum": components.maximum_cases,
    "fit-thin": components.thin_cases,
    "fit-pair": components.pair_cases,
    "fit-coverage": components.coverage_cases,
    "scaled-i": scaled_i.cases,
    "scaled-i-references": scaled_i.reference_cases,
    "single-rm": scaled_i.single_rm_cases,
    "archive-coverage": archives.coverage_cases,
    "archive-false-alarms": archives.false_alarm_cases,
    "averaged-archives": processed.averaged_cases,
    "ionosphere": processed.ionosphere_cases,
    "channel-average": archives.channel_average_cases,
}


def main(names):
    cases = {name: SUITES[name]() for name in names or SUITES}
    with Workers(os.cpu_count() or 1) as workers:  # as one run, so that no worker waits for a suite to end
        rows = workers.map(call, chain(*cases.values()))
        return report((name, list(islice(rows, len(own)))) for name, own in cases.items())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
