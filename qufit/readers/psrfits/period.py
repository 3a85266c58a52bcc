"""The folding period of an archive, from its POLYCO table, its T2PREDICT table or its PERIOD column."""

from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from qufit.arrays import Floats
from qufit.readers.fits_layout import Hdu, small_table

SpinFrequency = Callable[[float], float]  # Hz at an MJD


def spin_frequency(hdus: Sequence[Hdu], stream: IO[bytes], freq_mhz: float) -> SpinFrequency | None:
    """The archive's predictor, if it has one."""
    for name, build in (("POLYCO", _polyco), ("T2PREDICT", _chebyshev)):
        if (table := small_table(hdus, name, stream)) and (predictor := build(table, freq_mhz)):
            return predictor
    return None


def _polyco(table: dict[str, list[Any]], _: float) -> SpinFrequency | None:
    """Phase is 60 F0 t plus a polynomial in t, the minutes from REF_MJD."""
    epochs, base = np.array(table["REF_MJD"], dtype=float), np.array(table["REF_F0"], dtype=float)
    series = [np.atleast_1d(row).astype(float) for row in table["COEFF"]] if "COEFF" in table else None
    lengths = np.array(table["NCOEF"]) if "NCOEF" in table else None

    def at(mjd: float) -> float:
        row = int(np.argmin(np.abs(epochs - mjd)))
        minutes = (mjd - epochs[row]) * 1440
        if series is None:
            return float(base[row])
        terms = series[row][: None if lengths is None else max(int(lengths[row]), 1)]
        # Far outside its span the polynomial is meaningless, while F0 alone is good to 1 part in 1000.
        drift = float(polynomial.polyval(minutes, polynomial.polyder(terms))) / 60
        return float(base[row]) + (drift if abs(drift) < 1e-2 * base[row] else 0.0)

    return at if (base > 0).all() else None


def _chebyshev(table: dict[str, list[Any]], freq_mhz: float) -> SpinFrequency | None:
    """Phase is a Chebyshev series in time and frequency, with the first term in each halved."""
    segments: list[dict[str, list[float]]] = []
    for line in next(iter(table.values())):
        key, *words = str(line).split() or [""]
        if key == "ChebyModel" and words == ["BEGIN"]:
            segments.append({})
        elif segments and key in ("TIME_RANGE", "FREQ_RANGE", "NCOEFF_TIME", "NCOEFF_FREQ", "COEFFS"):
            last = key
            segments[-1].setdefault(key, []).extend(map(float, words))
        elif segments and segments[-1] and key[-1:].isdigit():  # a long line, continued
            segments[-1][last].extend(map(float, [key, *words]))

    def in_time(segment: dict[str, list[float]]) -> Floats:
        terms = np.reshape(segment["COEFFS"], (int(segment["NCOEFF_TIME"][0]), -1)).copy()
        terms[:, 0] /= 2
        low, high = segment["FREQ_RANGE"]
        series: Floats = chebyshev.chebval(np.clip(2 * (freq_mhz - low) / (high - low) - 1, -1, 1), terms.T)
        return chebyshev.chebder(series)

    spans = [(segment["TIME_RANGE"][0], segment["TIME_RANGE"][1], in_time(segment)) for segment in segments]

    def at(mjd: float) -> float:
        start, stop, slope = min(spans, key=lambda span: abs(span[0] + span[1] - 2 * mjd))
        position = np.clip(2 * (mjd - start) / (stop - start) - 1, -1, 1)
        return float(chebyshev.chebval(position, slope) * 2 / ((stop - start) * 86400))

    return at if spans else None
