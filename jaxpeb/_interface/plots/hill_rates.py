"""The paper's figure for the turbulence of Xu et al.: its prescription, and our measured rates."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from jaxpeb import ol18
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.inputs.table import Table
from jaxpeb._base.physics.disk import hill_radius
from jaxpeb._base.physics.point import Point
from jaxpeb._interface.plots import style

# Xu, Bai & Murray-Clay (2017), by way of Ormel & Liu (2018) and their example notebook:
# alpha_z, and the mean-square gas velocities in x, y and z over c_s^2.
_XU = {
    "ambipolar diffusion": (7.8e-4, (2.19e-3, 6.05e-4, 3.39e-4), style.ORANGE, "--"),
    "ideal MRI": (4.4e-3, (2.57e-2, 3.26e-2, 1.21e-2), style.BLACK, "-."),
}
_H_GAS = 0.05  # k_abs hardly depends on it.
_LAMINAR = Point(3e-3 * _H_GAS**3, np.geomspace(1e-2, 1, 7), 0.1 * _H_GAS, _H_GAS, 0.0)


def _disks() -> Iterator[Point]:
    yield _LAMINAR
    for alpha_z, (x, y, z), _, _ in _XU.values():
        yield _LAMINAR._replace(alpha_z=alpha_z, t_corr=alpha_z / z, gust_x=(x / z) ** 0.5, gust_y=(y / z) ** 0.5)


def points() -> Table:
    """Return the points at which the figure shows a measurement."""
    p = Point(*np.hstack([np.broadcast_arrays(*disk) for disk in _disks()]))
    return Table(params_of(p), extra={"gust_x": p.gust_x, "gust_y": p.gust_y})


def draw(table: Table) -> Figure:
    """Draw k_abs, with the rates of `table`."""
    tau_s = np.geomspace(1e-2, 1, 100)
    common = {"qp": _LAMINAR.q_p, "eta": _LAMINAR.eta, "tau": tau_s}
    figure, (ax,) = style.panels(size=(6.0, 4.4))
    ax.plot(tau_s, ol18.rate_P("2dsetf", sigvec=(0, 0, 0), **common) / 3, color=style.BLUE, label="laminar (2D)")
    colours = {0.0: style.BLUE} | {alpha_z: colour for alpha_z, _, colour, _ in _XU.values()}
    for label, (alpha_z, speed2, colour, dash) in _XU.items():
        gas = {
            "sigvec": _H_GAS * np.sqrt(speed2),
            "taucorr": alpha_z / speed2[2],
            "hP": _H_GAS * np.sqrt(alpha_z / tau_s),
        }
        ax.plot(tau_s, ol18.rate_P("setf", **gas, **common) / 3, dash, color=colour, label=label)
    unit = 3 * hill_radius(_LAMINAR.q_p) ** 2
    for (alpha_z, colour), marker in zip(colours.items(), style.MARKERS, strict=False):
        rows = table.params.alpha_z == alpha_z
        k_abs, error = (table.extra[name][rows] / unit for name in ("rate", "rate_err"))
        ax.errorbar(table.params.tau_s[rows], k_abs, error, fmt=marker, mfc="none", capsize=2, color=colour)
    ax.set(xscale="log", yscale="log", xlabel=style.STOKES, ylabel=r"$k_\mathrm{abs}$")
    ax.set_title(
        r"$q_p / h_\mathrm{gas}^3 = 0.003$, $\eta / h_\mathrm{gas} = 0.1$; lines: prescription; symbols: jaxpeb"
        "\n(we do not have the data points of Xu et al. 2017)",
        fontsize="medium",
    )
    ax.legend(loc="lower right")
    return figure
