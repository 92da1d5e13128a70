"""What all figures share. No pyplot, so no window opens and no global setting changes."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpeb._measurements.transport.vertical import VerticalResult

# Okabe & Ito's palette for colour-blind readers; series also differ in marker or dash.
BLACK, BLUE, SKY, GREEN, ORANGE, RED, PURPLE = (
    "#000000",
    "#0072B2",
    "#56B4E9",
    "#009E73",
    "#E69F00",
    "#D55E00",
    "#CC79A7",
)
GREY = "#888888"
COLOURS = (BLACK, BLUE, GREEN, ORANGE, RED, PURPLE, SKY, GREY)
MARKERS = "os^DvP<X"
HEIGHT = r"$z\,/\,H_\mathrm{gas}$"
DENSITY = r"$P(z)\,H_\mathrm{gas}$"
TIME = r"time $\Omega t$"
STOKES = r"stopping time $\tau_s$"


class _Shown(Figure):
    """A notebook shows this kind of figure without pyplot too."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=90)
        return picture.getvalue()


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 4.0), **grid: Any) -> tuple[Figure, Any]:
    """Return a figure and its axes, flattened; `size` is that of one panel."""
    figure = _Shown(figsize=(size[0] * columns, size[1] * rows), dpi=130, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **grid).ravel()


def power(x: float) -> str:
    """Write a number in mathtext, as 0, 10^{-3} or 3 x 10^{-7}."""
    if x == 0:
        return "0"
    mantissa, exponent = f"{x:.0e}".split("e")
    return ("" if mantissa == "1" else rf"{mantissa}\times") + f"10^{{{int(exponent)}}}"


def normal(z: np.ndarray, width: float) -> np.ndarray:
    """Return the normal density."""
    return np.exp(-0.5 * (z / width) ** 2) / (np.sqrt(2 * np.pi) * width)


def histogram(ax: Axes, result: VerticalResult, colour: str, marker: str, label: str) -> None:
    """Draw P(z) with its error bars. Empty bins are left out."""
    edges, density, error = map(np.asarray, (result.edges, result.density, result.density_error))
    centres, filled = (edges[1:] + edges[:-1]) / 2, density > 0
    ax.errorbar(
        centres[filled], density[filled], error[filled], fmt=marker, ms=4, mfc="none", lw=0.8, color=colour, label=label
    )
    ax.set(xlabel=HEIGHT, ylabel=DENSITY)
