"""What a column holds, from its name. Every reader resolves names here."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from qufit.errors import OptionError, ReadError
from qufit.readers.tables.units import FLUX_PATTERN, FREQUENCY_PATTERN

OTHER = "other"  # a familiar column that no fit uses
REQUIRED = ("freq", "q", "u")
# These describe a spectrum, not its channels. A cell of theirs that is no number is simply not known.
DESCRIPTIVE = ("mjd", "header_rm", "header_dm", "averaged_rm")

_ERROR = "err|errs|error|errors|rms|sigma|sig|std|stddev|sd|unc|uncert|uncertainty|noise|\N{GREEK SMALL LETTER SIGMA}"
_BEFORE = f"{_ERROR}|d|e|delta|\N{GREEK SMALL LETTER DELTA}"
_SOURCE_NAMES = (
    *("sourcename", "srcname", "name", "psrj", "jname", "psrname", "pulsarname", "psr", "pulsar", "source"),
    *("src", "objectname", "object", "target", "catid", "sourceid", "srcid", "objid", "id", "sourcenumber"),
)
_ROLES = [
    (role, re.compile(pattern))
    for role, pattern in (
        (
            "freq",
            "(chan(nel)?|cent(re|er|ral)|dat)?(f|freqs?|frequency|frequencies|nu|\N{GREEK SMALL LETTER NU})",
        ),
        ("freq", "freq(uency)?cent(re|er)"),
        ("width", "(chan(nel)?|freq)?(width|bw|bandwidth)|(d|delta)(f|freq|nu)"),
        *((stokes, stokes) for stokes in "iqu"),
        *((f"{s}_err", f"({_BEFORE}){s}|{s}({_ERROR}|e)") for s in "iqu"),
        ("qu_err", f"({_BEFORE})qu|qu({_ERROR})"),
        ("sigma", _ERROR),
        ("weight", "weights?|wts?|wgt|datwts"),
        ("flag", "flag(ged|s)?"),
        ("noise_dof", "noisedof"),
        ("mjd", "mjd(utc|avg|mid)?|epoch(mjd)?"),
        *((role, role.replace("_", "")) for role in DESCRIPTIVE[1:]),
        ("name", "|".join(_SOURCE_NAMES)),
        (OTHER, f"({_BEFORE})?(v|l|p|pi|plin|pa)({_ERROR})?|ch|chan|channel|index|row|time"),
    )
]
_BRACKETED = re.compile(r"\s*[(\[{]([^)\]}]*)[)\]}]\s*$")
_SUFFIXED = re.compile(rf"(?:[\s_/.-]+(?:in[\s_])?|^)({FREQUENCY_PATTERN}|{FLUX_PATTERN})$", re.IGNORECASE)
_JOINED = re.compile(rf"(f|freq|frequency|nu|width)({FREQUENCY_PATTERN})", re.IGNORECASE)


class Column(NamedTuple):
    name: str
    role: str | None  # None when the name means nothing here
    unit: str = ""


def _key(name: str) -> str:
    return re.sub(
        r"stokes|flux(?:density)?|obs(?:erved)?(?=[fiqu]|$)", "", re.sub(r"[\W_]", "", name.lower())
    )


@lru_cache(maxsize=1024)
def describe(name: str) -> Column:
    """A column's role and unit, from a name such as `rms_Q`, `Freq[GHz]` or `q_err_mJy`."""
    name = name.strip().strip("\"'")
    stem, unit = name, ""
    if match := _BRACKETED.search(name) or _SUFFIXED.search(name):
        stem, unit = name[: match.start()], match[1].strip()
    elif match := _JOINED.fullmatch(name):
        stem, unit = match[1], match[2]
    if re.fullmatch("[iquv]", unit, re.IGNORECASE):  # sigma(Q)
        stem, unit = stem + unit, ""
    if not stem and re.fullmatch(FREQUENCY_PATTERN, unit, re.IGNORECASE):
        return Column(name, "freq", unit)
    key = _key(stem)
    return Column(name, next((role for role, pattern in _ROLES if pattern.fullmatch(key)), None), unit)


def has_required(columns: Sequence[Column]) -> bool:
    return {column.role for column in columns}.issuperset(REQUIRED)


def given_columns(names: Sequence[str]) -> list[Column]:
    """The columns that --columns lists."""
    columns = [Column("_", OTHER) if name.strip() == "_" else describe(name) for name in names]
    for column in columns:
        if column.role is None:
            raise OptionError(
                f"--columns has the unknown name {column.name!r}; use freq, i, q, u, i_err, q_err, u_err, sigma, "
                "width, weight, flag, name, mjd, or _ to skip a column"
            )
    roles = [column.role for column in columns if column.role != OTHER]
    if not has_required(columns) or len(roles) != len(set(roles)):
        raise OptionError("--columns must name freq, q and u, and no column twice")
    return columns


def overrule(found: Sequence[Column], given: Sequence[Column], freq_unit: str | None) -> list[Column]:
    """The roles from --columns, with the file's own units where the options give none."""
    if len(found) != len(given):
        raise ReadError(
            f"--columns lists {len(given)} columns but the file has {len(found)}; skip one with _"
        )
    return [
        new._replace(unit=new.unit or ("" if new.role == "freq" and freq_unit else old.unit))
        for old, new in zip(found, given, strict=True)
    ]


def positions(columns: Sequence[Column]) -> dict[str, int]:
    """The index of the column that serves each role."""
    found: dict[str, int] = {}
    for role in dict.fromkeys(column.role for column in columns if column.role not in (None, OTHER)):
        assert role is not None
        rivals = [index for index, column in enumerate(columns) if column.role == role]
        if role == "name":
            keys = {_key(columns[index].name): index for index in rivals}
            rivals = [next((keys[key] for key in _SOURCE_NAMES if key in keys), rivals[0])]
        elif role in DESCRIPTIVE:
            rivals = sorted(rivals, key=lambda index: role not in columns[index].name.lower())[:1]
        elif len(rivals) > 1:  # beside Q, a small q is a fraction; beside I, a small i is an index
            rivals = [k for k in rivals if role[0] in "iqu" and role[0].upper() in columns[k].name] or rivals
        if len(rivals) > 1:
            names = " and ".join(repr(columns[index].name) for index in rivals)
            raise ReadError(f"the columns {names} both look like {role}; choose with --columns")
        found[role] = rivals[0]
    if missing := [role for role in REQUIRED if role not in found]:
        raise ReadError(
            f"no column for {' or '.join(missing)} among {', '.join(column.name for column in columns)[:200]}; "
            "name them in order with --columns"
        )
    return found
