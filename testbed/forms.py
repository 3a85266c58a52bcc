"""One spectrum, written in the forms that people keep."""

import json
from dataclasses import dataclass

import numpy as np

from testbed import spectra

AXES = {
    "freq_Hz": lambda f: f,
    "Frequency (MHz)": lambda f: f / 1e6,
    "nu": lambda f: f / 1e9,
    "lambda": lambda f: spectra.C / f,
    "wavelength[cm]": lambda f: 100 * spectra.C / f,
    "lambda^2": lambda f: (spectra.C / f) ** 2,
}
POLARIZATIONS = (
    "stokes",
    "mixed units",
    "q/i",
    "small letters",
    "per cent",
    "flux and angle",
    "fraction and angle",
)
ERRORS = ("plain", "variance", "relative", "plus-minus")
MARKS = (
    None,
    "flag",
    "mask",
    "bad",
    "rfi",
    "good",
    "quality",
    "mask of good",
    "star",
    "sentinel",
    "sheet error",
)
FORMATS = (
    "spaces",
    "comment",
    "csv",
    "sideways",
    "printed",
    "arrays",
    "records",
    "columns",
    "split",
    "npz",
    "npy",
    "xlsx",
)
BAD = [3, 17]


@dataclass
class Form:
    axis: str = "freq_Hz"
    polarization: str = "stokes"
    errors: str = "plain"
    mark: str | None = None

    def columns(self, s):
        """Cells by name, in an order of their own."""
        pol = s.q + 1j * s.u
        size, angle, angle_err = np.abs(pol), np.angle(pol) / 2, s.q_err / (2 * np.abs(pol))
        pairs = {
            "stokes": {"Q": (s.q, s.q_err), "U": (s.u, s.u_err)},
            "mixed units": {"Q [Jy]": (s.q, s.q_err), "U [mJy]": (1e3 * s.u, 1e3 * s.u_err)},
            "q/i": {"Q/I": (s.q / s.i, s.q_err / s.i), "U/I": (s.u / s.i, s.u_err / s.i)},
            "small letters": {"q": (s.q / s.i, s.q_err / s.i), "u": (s.u / s.i, s.u_err / s.i)},
            "per cent": {
                f"{n} (%)": (100 * v / s.i, 100 * s.q_err / s.i) for n, v in (("q", s.q), ("u", s.u))
            },
            "flux and angle": {"L": (size, s.q_err), "PA": (np.degrees(angle), np.degrees(angle_err))},
            "fraction and angle": {"frac_pol": (size / s.i, s.q_err / s.i), "chi [rad]": (angle, angle_err)},
        }[self.polarization]
        columns = {self.axis: AXES[self.axis](s.freq_hz).tolist(), "I": s.i.tolist(), "dI": s.i_err.tolist()}
        for name, (value, err) in pairs.items():
            stem, plain = name.split()[0], self.polarization in ("stokes", "mixed units")
            columns[name] = value.tolist()
            if self.errors == "plus-minus":
                columns[name] = [f"{v!r} ± {e!r}" for v, e in zip(value.tolist(), err.tolist(), strict=True)]
            elif self.errors == "variance" and plain:
                columns[f"var_{stem}"] = (err**2).tolist()
            elif self.errors == "relative" and plain:
                columns[f"{stem}_err (%)"] = (100 * err / np.abs(value)).tolist()
            else:
                columns[f"{stem}_err"] = err.tolist()
        bad = np.isin(np.arange(len(s)), BAD)
        if self.mark in ("sentinel", "sheet error"):
            for row in BAD:
                columns[next(iter(pairs))][row] = -9999.0 if self.mark == "sentinel" else "#DIV/0!"
        elif self.mark == "star":
            columns["flagged"] = ["*" if each else "-" for each in bad]
        elif self.mark:
            columns[self.mark.split()[0]] = (1 * (bad != ("good" in self.mark))).tolist()
        return columns


def write(path, columns, kind, *, header=True):
    """The path that was written."""
    names, rows = list(columns), list(zip(*columns.values(), strict=True))
    table = [names] * header + [list(row) for row in rows]
    if kind in ("arrays", "records", "columns", "split"):
        content = {
            "arrays": columns,
            "records": [dict(zip(names, row, strict=True)) for row in rows],
            "columns": {name: dict(enumerate(cells)) for name, cells in columns.items()},
            "split": {"columns": names, "index": list(range(len(rows))), "data": rows},
        }[kind]
        path.write_text(json.dumps(content if header else rows))
    elif kind == "xlsx":
        from openpyxl import Workbook

        book = Workbook()
        for row in table:
            book.active.append(row)
        book.save(path)
    elif kind in ("npz", "npy"):
        arrays = {name: np.array(cells) for name, cells in columns.items()}
        with open(path, "wb") as stream:
            if kind == "npz" and header:
                np.savez(stream, **arrays)
            else:
                np.save(
                    stream,
                    np.rec.fromarrays(list(arrays.values()), names=names) if header else np.array(rows),
                )
    else:
        if kind == "printed":
            table = [names] * header + [[number, *row] for number, row in enumerate(rows)]
        table = zip(*table, strict=True) if kind == "sideways" else table
        text = "\n".join(("," if kind in ("csv", "sideways") else "  ").join(map(str, row)) for row in table)
        path.write_text("# " * (kind == "comment" and header) + text, encoding="utf-8")
    return path
