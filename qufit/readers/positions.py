"""Right ascension and declination, in degrees or as h:m:s and d:m:s."""

import math
import re

_SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,2})[:hd°\s]\s*(\d{1,2})(?:[:m'\s]\s*(\d{1,2}(?:\.\d*)?)[s\"]?|m|')?")


def degrees(text: str, *, is_ra: bool) -> float:
    """NaN for what is no such angle."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if (match := _SEXAGESIMAL.fullmatch(text)) and max(float(match[3]), float(match[4] or 0)) <= 60:
        size = float(match[2]) + float(match[3]) / 60 + float(match[4] or 0) / 3600
        value = (
            size
            * (-1 if match[1] == "-" else 1)
            * (15 if is_ra and "d" not in text and "°" not in text else 1)
        )
    else:
        try:
            value = float(text)
        except ValueError:
            return math.nan
    return value if (0 <= value <= 360 if is_ra else abs(value) <= 90) else math.nan
