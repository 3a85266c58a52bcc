"""What all plots share. Figures are drawn without pyplot, so they need no display."""

from __future__ import annotations

import importlib.util
import io
from typing import TYPE_CHECKING, Any

from qufit.errors import OptionError
from qufit.report.numbers import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FORMATS = ("png", "pdf")
BLUE, ORANGE, GREEN, RED, GREY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc3311",
    "#777777",
)  # safe for colour blindness
RM_LABEL = "RM (rad m$^{-2}$)"


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise OptionError(
            "--plot needs matplotlib: pip install '.[plot]' in qufit's folder, or pip install matplotlib"
        )


def literal(text: str) -> str:
    """Text from a file, safe from being read as mathematics or lacking a glyph."""
    return "".join(char if ord(char) < 0x400 else "?" for char in printable(text)).replace("$", r"\$")


def new_figure(
    layout: Any, size: tuple[float, float], title: str, **grid: Any
) -> tuple[Figure, dict[Any, Any]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, fontsize=12)
    return figure, figure.subplot_mosaic(layout, **grid)


def encode_figure(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=100)
    return buffer.getvalue()
