"""What has been done to an archive, from its whole HISTORY table."""

import math
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

Row = dict[str, Any]
_AUX_COMMAND = re.compile(r"--aux(?:_rm?)?\b[ =]*(\S*)")
# These change the header before they load the data, so a correction that is in the data stays as it was.
_HEADER_ONLY = re.compile(r"\s*(\S*/)?(pam|psredit)\b")


def number(*candidates: Any) -> float | None:
    """The first that is a number: PSRFITS writes `*` for a value that is not set."""
    for value in candidates:
        try:
            if math.isfinite(float(value)):
                return float(value)
        except (TypeError, ValueError):
            continue
    return None


class History:
    """`notes` say what had to be worked out; `doubts` say why the total RM may be wrong."""

    def __init__(
        self, table: Mapping[str, list[Any]], primary: Mapping[str, Any], subint: Mapping[str, Any]
    ) -> None:
        self.rows: list[Row] = [
            dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)
        ] or [{}]
        self.last, self._primary, self._header = self.rows[-1], primary, subint
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.dm, self.rm = (number(self._header.get(key), self.last.get(key)) for key in ("DM", "RM"))
        self._rms = [number(row.get("RM")) or 0.0 for row in self.rows]
        if not any(self._rms):  # old files lack the column, or leave it at zero
            self._rms = [self.rm or 0.0] * len(self.rows)
        self._removed = self._follow_corrections()
        self.removed_rm = self._removed[-1]

    def done(self, flag: str) -> bool:
        return bool(self.last.get(flag) == 1)

    def _follow_corrections(self) -> list[float]:
        """The RM that is out of the data after each step. Correcting corrected data only changes the header."""
        removed, was_corrected, last_rm = [0.0], False, 0.0
        for row, rm in zip(self.rows, self._rms, strict=True):
            corrected, command = row.get("RM_CORR") == 1, _command(row)
            if was_corrected and not corrected and not _same(last_rm, removed[-1]):
                self.doubts.append(
                    f"a Faraday correction of {removed[-1]:g} was undone while the header said {last_rm:g}"
                )
            elif was_corrected and corrected and not _same(rm, last_rm) and not _HEADER_ONLY.match(command):
                self.doubts.append(
                    f"`{command[:40] or 'a step'}` changed the RM of Faraday-corrected data from {last_rm:g} to "
                    f"{rm:g}, and may or may not have corrected them again"
                )
            removed.append(0.0 if not corrected else removed[-1] if was_corrected else rm)
            was_corrected, last_rm = corrected, rm
        if was_corrected and self.rm is not None:
            if _same(removed[-1], self.rm):
                removed[-1] = self.rm  # HISTORY may hold it in single precision
            else:
                self.notes.append(
                    f"the header's RM is {self.rm:g}, but by HISTORY the data keep an earlier Faraday correction "
                    f"of {removed[-1]:g}, so that is what was added back"
                )
            if not _same(last_rm, self.rm):
                self.doubts.append(f"the header's RM, {self.rm:g}, is not HISTORY's last, {last_rm:g}")
        return removed[1:]

    def unrecorded_aux_rm(self, recorded: float) -> float:
        """The auxiliary RM that is out of the data beyond the AUX_RM column, which holds only the last one."""
        if not self.done("AUX_RM_C"):
            return 0.0
        given = [
            (k, number(text))
            for k, row in enumerate(self.rows)
            for text in _AUX_COMMAND.findall(_command(row))
        ]
        if not given:
            return 0.0
        *earlier, last = values = [value or 0.0 for _, value in given]
        if None in (value for _, value in given) or (
            given[0][0] and self.rows[given[0][0] - 1].get("AUX_RM_C") == 1
        ):
            self.doubts.append(
                "an auxiliary RM was removed more than once, and HISTORY does not give each value"
            )
        elif not _same(last, recorded):
            self.doubts.append(f"HISTORY removes an auxiliary RM of {last:g}, but AUX_RM holds {recorded:g}")
            return sum(values) - recorded
        if earlier:
            shown = " and ".join(f"{value:g}" for value in values)
            self.notes.append(f"auxiliary RMs of {shown} were removed in turn; all were added back")
        return sum(earlier)

    def averaged_rm(self, aux_rm: float) -> float:
        """The RM that was taken out within each channel when channels were last averaged; 0 if they never were."""
        for index, (before, row) in reversed(list(enumerate(pairwise(self.rows), start=1))):
            widths = [abs(number(step.get("CHAN_BW")) or 0.0) for step in (before, row)]
            counts = [number(step.get("NCHAN")) or 0.0 for step in (before, row)]
            # Channels that are cut off, not averaged, keep their width.
            if counts[1] < counts[0] and (not all(widths) or widths[1] > 1.01 * widths[0]):
                applied_later = self.done("AUX_RM_C") and row.get("AUX_RM_C") != 1
                rm = self._removed[index] if row.get("RM_CORR") == 1 else self._rms[index]
                return rm + (0.0 if applied_later else aux_rm)
        return 0.0

    @property
    def gate(self) -> float:
        """The share of a turn that the phase bins cover."""
        for source in (self.last, self._header):
            kept, whole = number(source.get("NBIN")), number(source.get("NBIN_PRD"))
            if kept and whole:
                return min(kept / whole, 1.0) if min(kept, whole) > 0 else 1.0
        return 1.0

    def calibration_fault(self) -> str:
        """Why the polarization cannot be trusted, if it cannot.

        pac always sets FD_CORR. It sets BE_CORR only when the backend needs it, and may leave CAL_MTHD at NONE.
        """
        swapped = number(self._primary.get("FD_HAND")) == -1 and not self.done("FD_CORR")
        conjugated = number(self._primary.get("BE_PHASE")) == -1 and not self.done("BE_CORR")
        # Conjugation reverses V in a linear feed, and U in a circular one.
        conjugated &= str(self._primary.get("FD_POLN", "")).strip().upper().startswith("CIRC")
        if swapped != conjugated:
            cause = "FD_HAND" if swapped else "BE_PHASE"
            return (
                f"the archive is not calibrated in polarization: {cause} is -1 and was not corrected, so the "
                "sign of the RM is reversed; run pac"
            )
        if self.done("FD_CORR") or str(self.last.get("CAL_MTHD", "")).strip().upper() not in (
            "",
            "NONE",
            "UNSET",
            "*",
        ):
            return ""
        return "the archive is not calibrated in polarization, so the RM's sign may be wrong; run pac"


def _command(row: Row) -> str:
    return str(row.get("PROC_CMD", "")).strip()


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-4)
