"""The pictures behind --plot."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxpeb._fit.refit import Fit
from jaxpeb._fit.table import Table, quantity_in
from jaxpeb._inputs.params import Params
from jaxpeb._integrator.scales import reach
from jaxpeb._physics.disk import hill_radius
from jaxpeb._physics.point import Point
from jaxpeb._plots import style
from jaxpeb._simulation.paths import Trajectories
from jaxpeb._transport.vertical import VerticalResult

_VIEW = 6  # reaches on either side of the planet


def _draw_paths(ax: Axes, paths: Trajectories, across: np.ndarray, up: np.ndarray) -> None:
    kinds = {
        "miss": (~paths.hit & ~paths.unresolved, style.BLUE, "--"),
        "hit": (paths.hit, style.RED, "-"),
        "unresolved": (paths.unresolved, style.GREY, ":"),
    }
    for label, (chosen, colour, dash) in kinds.items():
        for line in ax.plot(across[chosen].T, up[chosen].T, dash, color=colour, lw=0.8)[:1]:
            line.set_label(f"{label} ({chosen.sum()})")
    ax.plot(0, 0, "o", color=style.BLACK, ms=4)


def plot_trajectories(p: Params, paths: Trajectories) -> Figure:
    """The whole drift, and the encounter from above and from the side."""
    paths, hill = jax.device_get(paths), float(hill_radius(p.q_p))
    figure, (disk, above, side) = style.panels(1, 3, size=(4.4, 4.4))
    azimuth = np.where(
        np.abs(np.diff(paths.azimuth, append=np.nan)) > np.pi, np.nan, paths.azimuth
    )  # break at the wrap
    _draw_paths(disk, paths, azimuth, np.asarray(paths.radius - 1) / hill)
    disk.set(xlabel="azimuth from the planet [rad]", ylabel=r"$(R - a_p)\,/\,r_\mathrm{Hill}$", title="drift")
    disk.set_xlim(-np.pi, np.pi)

    view = _VIEW * float(reach(Point(*p))) / hill
    nearby = (np.abs(paths.x) < 1.3 * view * hill) & (np.abs(paths.y) < 3 * view * hill)
    for ax, up, label, title in ((above, paths.x, "outward, $x", "from above"), (side, paths.z, "$z", "from the side")):
        _draw_paths(ax, paths, np.where(nearby, paths.y, np.nan) / hill, np.asarray(up) / hill)
        ax.add_patch(Circle((0, 0), 1, fill=False, color=style.BLACK, lw=0.8, label="Hill sphere"))
        ax.set(xlim=(-view, view), ylim=(-view, view), aspect="equal", title=f"encounter {title}")
        ax.set(xlabel=r"along the orbit, $y\,/\,r_\mathrm{Hill}$", ylabel=label + r"\,/\,r_\mathrm{Hill}$")
    above.legend(loc="lower right")
    figure.suptitle(
        rf"$q_p$ = {p.q_p:.3g}, $\tau_s$ = {p.tau_s:.3g}, $\alpha_z$ = {p.alpha_z:.3g}; launches aimed at the planet"
    )
    return figure


def plot_residuals(table: Table, fit: Fit) -> Figure:
    """Measured over refitted, against the stopping time and the measured value."""
    name = quantity_in(table).name
    value, errors = getattr(table, name), getattr(table, f"{name}_err")
    p, ratio = table.params, np.exp(np.minimum(fit.residuals, 100))
    shown = fit.used & np.isfinite(ratio)
    relative = (0 if errors is None else errors) / np.where(shown, value, 1)
    kinds = {"circular": (p.i_p == 0) & (p.e_p == 0), "inclined": (p.i_p > 0) & (p.e_p == 0), "eccentric": p.e_p > 0}
    low, high = 0.25, 4.0
    figure, axes = style.panels(1, 2, sharey=True)
    for ax, x, label in zip(
        axes,
        (p.tau_s, value),
        (style.STOKES, r"measured $\varepsilon$" if name == "epsilon" else "measured rate"),
        strict=True,
    ):
        ax.axhspan(0.7, 1.3, color="0.92", label="within 30%")
        ax.axhline(1, color=style.GREY, lw=0.8)
        for k, (kind, rows) in enumerate(kinds.items()):
            if (rows := rows & shown).any():
                y, colour = np.clip(ratio[rows], low, high), (style.BLACK, style.BLUE, style.RED)[k]
                error = np.where(y == ratio[rows], y * relative[rows], 0)
                ax.errorbar(x[rows], y, error, fmt=style.MARKERS[k], ms=4, mfc="none", lw=0.6, color=colour, label=kind)
        ax.set(xscale="log", yscale="log", xlabel=label, ylim=(low / 1.1, high * 1.1))
    axes[0].set_yticks([low, 0.5, 1, 2, high], [rf"$\leq${low}", "0.5", "1", "2", rf"$\geq${high:g}"])
    axes[0].set_yticks([], minor=True)
    axes[0].set_ylabel("measured / refitted prescription")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def plot_vertical(result: VerticalResult, title: str) -> Figure:
    """The histogram and two paths."""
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
