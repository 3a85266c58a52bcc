"""A measured figure with the range it must lie in, and the tables that show them."""

import math
import time
from typing import NamedTuple


class Figure(NamedTuple):
    value: float
    low: float = -math.inf
    high: float = math.inf
    spec: str = ".3f"

    @property
    def passed(self):
        return self.low <= self.value <= self.high

    def __str__(self):
        return format(self.value, self.spec) + (
            "" if self.passed else f" FAILS {self.low:.4g} to {self.high:.4g}"
        )


def share(value, centre, tolerance):
    return Figure(100 * value, centre - tolerance, centre + tolerance, ".1f")


def false_alarm_ratio(p_values, nominal):
    """The rate over the nominal one: 0.7 to 1.3, widened by twice its sampling error."""
    expected = nominal * len(p_values)
    low, high = (limit + sign * 2 * math.sqrt(limit / expected) for limit, sign in ((0.7, -1), (1.3, 1)))
    return Figure(sum(p < nominal for p in p_values) / expected, low, high, ".2f")


def failures(row):
    return [
        f"{name}: {value}" for name, value in row.items() if isinstance(value, Figure) and not value.passed
    ]


def markdown(rows):
    names = list(rows[0])
    lines = [names, ["---"] * len(names), *([str(row[name]) for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(tables):
    """Print each (name, rows) as it comes, with its time. Returns the exit status: 1 if a figure is out of range."""
    failed, start = 0, time.monotonic()
    for name, rows in tables:
        failed += sum(len(failures(row)) for row in rows)
        print(f"\n## {name}\n\n{markdown(rows)}\n\n{time.monotonic() - start:.0f} s", flush=True)
        start = time.monotonic()
    print(f"\n{failed} figures out of range")
    return int(failed > 0)
