"""The pictures of a refit and of a vertical column."""

import numpy as np
from matplotlib.figure import Figure

from jaxpeb._base.inputs.table import Table, quantity_in
from jaxpeb._interface.plots import style
from jaxpeb._measurements.transport.vertical import VerticalResult
from jaxpeb._surrogates.fit.refit import Fit

# The axis reaches one of these factors either way. Larger residuals are drawn at the edge.
_FACTORS = np.array([1.01, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 4])


def plot_residuals(table: Table, fit: Fit) -> Figure:
    """Draw the measured values over the refitted ones, against the stopping time and the measured value."""
    name = quantity_in(table).name
    value, errors = getattr(table, name), getattr(table, f"{name}_err")
    p, ratio = table.params, np.exp(np.minimum(fit.residuals, 100))
    shown = fit.used & np.isfinite(ratio)
    relative = (0 if errors is None else errors) / np.where(shown, value, 1)
    kinds = {"circular": (p.i_p == 0) & (p.e_p == 0), "inclined": (p.i_p > 0) & (p.e_p == 0), "eccentric": p.e_p > 0}
    high = next((x for x in _FACTORS if np.log(x) > (abs(fit.residuals) + relative)[shown].max()), _FACTORS[-1])
    low, band, width = 1 / high, np.exp(fit.scatter_after), np.clip(2 * fit.scatter_after, 0.02, 1)
    # The scale is linear within the scatter and compressed beyond it, so that outliers do not flatten the rest.
    scale = (lambda y: np.arcsinh(np.log(np.maximum(y, 1e-9)) / width), lambda x: np.exp(width * np.sinh(x)))
    figure, axes = style.panels(1, 2, sharey=True)
    for ax, x, label in zip(
        axes,
        (p.tau_s, value),
        (style.STOKES, r"measured $\varepsilon$" if name == "epsilon" else "measured rate"),
        strict=True,
    ):
        ax.axhspan(1 / band, band, color="0.92", label=f"68% within {100 * (band - 1):.2g}%")
        ax.axhline(1, color=style.GREY, lw=0.8)
        for k, (kind, rows) in enumerate(kinds.items()):
            if (rows := rows & shown).any():
                y, colour = np.clip(ratio[rows], low, high), (style.BLACK, style.BLUE, style.RED)[k]
                error = np.where(y == ratio[rows], y * relative[rows], 0)
                ax.errorbar(x[rows], y, error, fmt=style.MARKERS[k], ms=4, mfc="none", lw=0.6, color=colour, label=kind)
        ax.set_yscale("function", functions=scale)
        ax.set(xscale="log", xlabel=label, ylim=(low**1.15, high**1.15))
    ticks = _FACTORS[(np.log(_FACTORS) > width / 2.5) & (high >= _FACTORS)]
    axes[0].set_yticks([*1 / ticks, 1, *ticks], [*(f"1/{x:g}" for x in ticks), "1", *(f"{x:g}" for x in ticks)])
    cut_off = ", cut off at 4" if high == _FACTORS[-1] else ""
    axes[0].set_ylabel(f"measured / refitted prescription{cut_off}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def plot_vertical(result: VerticalResult, title: str) -> Figure:
    """Draw the histogram of the heights, and two paths."""
    figure, (density, paths) = style.panels(1, 2)
    style.histogram(density, result, style.BLUE, "o", "particles")
    z = np.linspace(result.edges[0], result.edges[-1], 300)
    density.set_yscale("log")
    density.set_ylim(density.get_ylim())
    density.plot(z, style.normal(z, float(result.scale_height)), color=style.BLACK, lw=1, label="normal, same rms")
    density.legend(loc="lower center")
    for path, colour in zip(result.paths, (style.BLUE, style.ORANGE), strict=False):
        paths.plot(result.times, path, color=colour, lw=0.8)
    paths.set(xlabel=style.TIME, ylabel=style.HEIGHT)
    figure.suptitle(title)
    return figure
