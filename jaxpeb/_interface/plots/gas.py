"""`plot_gas`: a picture of any gas, in which a swapped axis or a wrong unit shows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxpeb._base.inputs.door import POSITIVE
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.disk import hill_radius
from jaxpeb._base.physics.point import Real
from jaxpeb._flight.gas.gas import At, Gas
from jaxpeb._flight.gas.probes import NEAREST_STAR
from jaxpeb._interface.plots import style
from jaxpeb._measurements.simulation.inspection import GasValues, evaluate_gas

_PIXELS = 240
_BORDER = 1.1  # By default the picture is this much wider than the gas, so that its edge shows.
_DRAG = r"$\log_{10}$ of the drag factor"
_DENSITY = r"$\log_{10}$ of the surface density"
_WIDEST = 1.0  # A profile may reach so far out that its gap would not show.
_AXES = "outward, $x$", "forward, $y$", "up, $z$"

Look = Callable[..., GasValues]


def _shade(ax: Axes, across: np.ndarray, up: np.ndarray, values: np.ndarray, label: str) -> None:
    """Draw a map. Its colours saturate at the strongest hundredth, which is usually next to the planet."""
    norm = CenteredNorm(halfrange=float(np.nanquantile(abs(values), 0.99)) or 1)
    image = ax.pcolormesh(across, up, values, cmap="RdBu_r", norm=norm, rasterized=True)
    ax.figure.colorbar(image, label=label, extend="both", location="top", shrink=0.8).ax.locator_params(nbins=4)


def _round_planet(look: Look, width: float, surface: float) -> Figure:
    figure, axes = style.panels(1, 3, size=(4.2, 4.8))
    across, up = np.meshgrid(*[np.linspace(-width, width, _PIXELS)] * 2)
    for ax, (i, j) in zip(axes, ((0, 1), (0, 2), (1, 2)), strict=True):
        found = jax.device_get(look(*(across if k == i else up if k == j else 0.0 for k in range(3))))
        outside = np.where(np.hypot(across, up) > surface, 1, np.nan)
        _shade(ax, across, up, outside * np.log10(found.drag), _DRAG)
        streams = (outside * found.velocity[..., k] for k in (i, j))
        ax.streamplot(across, up, *streams, color=style.BLACK, linewidth=0.5, arrowsize=0.7, density=1.3)
        ax.add_patch(Circle((0, 0), surface, color=style.GREY, zorder=3))
        ax.set(xlabel=_AXES[i], ylabel=_AXES[j], aspect="equal", xlim=(-width, width), ylim=(-width, width))
        ax.locator_params(nbins=4)
    return figure


def _round_star(look: Look, gas: Gas, width: float, eta: float) -> Figure:
    figure, axes = style.panels(1, 3, size=(4.2, 4.8), sharey=True)
    radii = np.linspace(max(1 - width, _BORDER * ((gas.inner_edge or 0) - 1) + 1, NEAREST_STAR), 1 + width, _PIXELS)
    azimuth, radius = np.meshgrid(np.linspace(-np.pi, np.pi, 2 * _PIXELS), radii)
    found = jax.device_get(look(radius * np.cos(azimuth) - 1, radius * np.sin(azimuth)))
    shown, label = (found.density, _DENSITY) if gas.profile else (found.drag, _DRAG)
    _shade(axes[0], azimuth, radius, np.log10(shown), label)
    _shade(axes[1], azimuth, radius, found.velocity[..., 0], "outward speed of the gas")
    for ax in axes[:2]:
        ax.plot(0, 1, "+", color=style.BLACK)
        ax.set(xlabel="azimuth from the planet [rad]")
    axes[0].set(ylabel="radius")
    lead = np.average(found.flow[..., 1], axis=1, weights=found.density)
    axes[2].plot(eta - lead * radii**0.5, radii, color=style.BLUE)
    axes[2].axvline(0, color=style.GREY, lw=0.8)
    axes[2].set(xlabel=r"mean headwind $\eta$; pebbles drift outward below 0")
    axes[2].locator_params(nbins=5)
    return figure


def plot_gas(
    gas: Gas, params: Params, *, width: float | None = None, r_planet: Real = 0.0, inflow: Real = 0.0
) -> Figure:
    """Draw a gas as the simulation reads it. Save the picture with `savefig`.

    Round a planet it shows the drag and the streamlines in three cuts. Round the star it shows the midplane, and the
    mean headwind at each radius.

    Args:
        gas: any `Gas`.
        params: one parameter set.
        width: from the planet to the picture's edge. By default the picture holds the whole gas, or a
            profile to about twice the planet's radius.
        r_planet: as in `simulate`.
        inflow: as in `simulate`.
    """
    look = partial(evaluate_gas, gas, params, r_planet=r_planet, inflow=inflow)
    look(0.1, 0.1)  # This refuses bad input.
    if width is not None:
        width = float(POSITIVE.check("width", width))
    if gas.outer_radius:
        if width is None:
            width = _BORDER * min(gas.outer_radius - 1, _WIDEST if gas.profile else np.inf)
        return _round_star(look, gas, width, float(params.eta))
    nowhere: Any = np.zeros(3)
    extent = (
        gas.extent(At(nowhere, nowhere, nowhere[0], params, r_planet, nowhere)) if callable(gas.extent) else gas.extent
    )
    surface = max(float(r_planet), gas.inner_radius or 0.0)
    if width is None:
        width = float(_BORDER * extent if extent else hill_radius(params.q_p))
    return _round_planet(look, width, surface)
