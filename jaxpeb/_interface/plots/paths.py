"""The pictures of pebbles' paths."""

from collections.abc import Iterable

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxpeb._base.physics.disk import hill_radius
from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common.scales import reach
from jaxpeb._interface.plots import style
from jaxpeb._measurements.simulation.trajectories import Trajectories

_VIEW = 6  # A picture shows this many reaches on either side of the planet.
_WIDEST = 0.5  # It shows at most this share of the semi-major axis on either side.
_POINTS = 8  # This many points are drawn along a step of the drift.
_OUTWARD = r"outward, $x\,/\,r_\mathrm{Hill}$"

Curve = tuple[np.ndarray, np.ndarray]


def view_of(p: Point) -> float:
    """Return half the width of a picture of the encounter."""
    return min(_VIEW * max(float(reach(p)), float(p.r_planet)), _WIDEST)


def drift_curve(t: np.ndarray, azimuth: np.ndarray, radius: np.ndarray) -> Curve:
    """Return azimuths and radii that fill in the long steps, and run on past both ends of the lap."""
    t, azimuth, radius = (x[np.isfinite(t)].astype(float) for x in (t, azimuth, radius))
    if len(t) < 2:
        return azimuth, radius
    # Within a step the drift is steady, so the shear bends the path into a parabola. It also tells the whole turns.
    shear, h = radius**-1.5 - 1, np.diff(t)
    turned = np.diff(azimuth)
    turned += 2 * np.pi * np.round((h * (shear[1:] + shear[:-1]) / 2 - turned) / (2 * np.pi))
    share = np.linspace(0, 1, _POINTS + 1)
    start = azimuth[0] + turned.cumsum() - turned
    azimuth = (start[:, None] + np.outer(turned, share) + np.outer(h * np.diff(shear) / 2, share * (share - 1))).ravel()
    radius = (radius[:-1, None] + np.outer(np.diff(radius), share)).ravel()

    laps = 2 * np.pi * np.round(azimuth / (2 * np.pi))
    (last,) = np.nonzero(np.diff(laps))
    pen_up = np.full(len(last), np.nan)
    across = np.column_stack([azimuth[last + 1] - laps[last], pen_up, azimuth[last] - laps[last + 1]])
    up, indices = np.column_stack([radius[last + 1], pen_up, radius[last]]), np.repeat(last + 1, 3)
    return np.insert(azimuth - laps, indices, across.ravel()), np.insert(radius, indices, up.ravel())


def _draw(ax: Axes, paths: Trajectories, curves: Iterable[Curve], miss: str = style.BLUE, hit: str = style.RED) -> None:
    kinds = [("miss", miss, "--"), ("hit", hit, "-"), ("unresolved", style.GREY, ":")]
    fates = np.where(paths.unresolved, 2, np.where(paths.hit, 1, 0))  # These are indices into `kinds`.
    for k, (fate, curve) in enumerate(zip(fates, curves, strict=True)):
        name, colour, dash = kinds[fate]
        label = None if fate in fates[:k] else f"{name} ({(fates == fate).sum()})"
        ax.plot(*curve, dash, color=colour, lw=0.8, label=label)
    ax.plot(0, 0, "o", color=style.BLACK, ms=4)


def _encounter(ax: Axes, p: Point, paths: Trajectories, up: np.ndarray, **colours: str) -> None:
    hill, view = float(hill_radius(p.q_p)), view_of(p)
    nearby = (np.abs(paths.x) < 1.3 * view) & (np.abs(paths.y) < 3 * view)
    _draw(ax, paths, zip(np.where(nearby, paths.y, np.nan) / hill, up / hill, strict=True), **colours)
    ax.add_patch(Circle((0, 0), 1, fill=False, color=style.BLACK, lw=0.8, zorder=3, label="Hill sphere"))
    ends = -view / hill, view / hill
    ax.set(xlim=ends, ylim=ends, aspect="equal", xlabel=r"along the orbit, $y\,/\,r_\mathrm{Hill}$")


def _title(p: Point) -> str:
    return rf"$q_p$ = {p.q_p:.3g}, $\tau_s$ = {p.tau_s:.3g}, $\eta$ = {p.eta:.3g}, $\alpha_z$ = {p.alpha_z:.3g}"


def plot_trajectories(p: Point, paths: Trajectories, aimed: bool = True) -> Figure:
    """Draw the whole drift, and the encounter from above and from the side."""
    paths, hill = jax.device_get(paths), float(hill_radius(p.q_p))
    figure, (disk, above, side) = style.panels(1, 3, size=(4.4, 4.4))
    drifts = map(drift_curve, paths.t, paths.azimuth, paths.radius)
    _draw(disk, paths, ((azimuth, (radius - 1) / hill) for azimuth, radius in drifts))
    disk.set(xlabel="azimuth from the planet [rad]", ylabel=r"$(R - a_p)\,/\,r_\mathrm{Hill}$", title="drift")
    disk.set_xlim(-np.pi, np.pi)
    _encounter(above, p, paths, np.asarray(paths.x))
    _encounter(side, p, paths, np.asarray(paths.z))
    above.set(ylabel=_OUTWARD, title="encounter from above")
    side.set(ylabel=r"$z\,/\,r_\mathrm{Hill}$", title="encounter from the side")
    above.legend(loc="lower right")
    figure.suptitle(f"{_title(p)}; launches aimed at the planet" if aimed else _title(p))
    return figure


def plot_density(p: Point, paths: Trajectories, sigma: np.ndarray) -> Figure:
    """Draw paths over a map that fills the view."""
    paths, (figure, (ax,)) = jax.device_get(paths), style.panels(size=(6.2, 5.6))
    _encounter(ax, p, paths, np.asarray(paths.x), miss="0.35", hit=style.BLACK)
    image = ax.imshow(sigma, "RdBu_r", origin="lower", extent=(*ax.get_xlim(), *ax.get_ylim()), vmin=0, vmax=2)
    figure.colorbar(image, extend="max", label=r"surface density, $\Sigma\,/\,\Sigma_0$")
    ax.set(ylabel=_OUTWARD, title=_title(p))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
