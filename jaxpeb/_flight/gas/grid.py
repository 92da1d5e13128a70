"""`grid_gas`: the flow and the drag from a hydrodynamic run round the planet."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.choices import check_choice
from jaxpeb._base.inputs.door import FINITE, POSITIVE
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.gas.arrays import FASTEST, Arrays, admitted
from jaxpeb._flight.gas.fields import SLACK, Fields, FlatFields
from jaxpeb._flight.gas.gas import At, Gas
from jaxpeb._flight.gas.ready import epstein_drag

_CARTESIAN: dict[int, Sequence[str]] = {3: "xyz", 2: "xy"}
_SPHERICAL: dict[int, Sequence[str]] = {3: ("r", "theta", "phi"), 2: ("r", "phi")}
_DIED_AWAY = 0.1  # of its largest value, which a field may have left at the grid's edge
_ROUNDING = 1e-4  # of the run's own speeds and density
_ON_WALL = 0.25  # of the way to the first cell centres, within which the planet's surface is taken for the wall


def _read(table: FlatFields, spherical: bool, at: At) -> list[Array]:
    """0 outside the grid. Inside a spherical grid's first cell centres, their values hold."""
    place = keep(tuple(at.position)[: len(table.axes)])
    if spherical:
        across = jnp.sqrt(place[0] ** 2 + place[1] ** 2)
        meridional = (jnp.sqrt(across**2 + place[2] ** 2), jnp.arctan2(across, place[2])) if place[2:] else (across,)
        place = keep((jnp.maximum(meridional[0], table.axes[0][0]), *meridional[1:], jnp.arctan2(place[1], place[0])))
    values, inside = table.at(place, 1 if spherical else len(place))
    return [jnp.where(inside, value, 0) for value in values]


def _flow(table: FlatFields, spherical: bool, wall: float, at: At) -> Array:
    return _round_wall(table, wall, at) if wall else jnp.stack(_read(table, spherical, at))


def _round_wall(table: FlatFields, wall: float, at: At) -> Array:
    """From the first cell centres to the wall, the whole radial speed falls linearly to 0.

    It is a small difference near the wall. So the radial flow is there interpolated by itself, as the last field.
    """
    *flow, radial = _read(table, True, at)
    r, first = at.position * jnp.array([1.0, 1.0, len(table.axes) - 2.0]), table.axes[0][0]
    distance = jnp.sqrt(jnp.sum(r**2) + TINY)
    outward, vector = r / distance, jnp.stack(flow)
    # Tight grains would ride the gas through a surface that is even a rounding error above the wall.
    surface = jnp.where(at.r_planet < wall + _ON_WALL * (first - wall), jnp.maximum(at.r_planet, wall), wall)
    wind, shear = jnp.sum(at.wind * outward), -1.5 * outward[0] * outward[1]
    whole = jnp.maximum(distance - surface, 0) / (first - surface) * (radial + wind + shear * first)
    radial = jnp.where(distance < first, whole - wind - shear * distance, radial)
    return vector + jnp.minimum(first / distance, 1) ** 2 * (radial - jnp.sum(vector * outward)) * outward


def _density(table: FlatFields, spherical: bool, at: At) -> Array:
    return jnp.exp(*_read(table, spherical, at))


def _drag(table: FlatFields, spherical: bool, stratified: bool, at: At) -> Array:
    return _density(table, spherical, at) * (epstein_drag(at) if stratified else 1)


def _in_cartesian(run: Arrays, spherical: bool) -> tuple[list[Any], list[Any]]:
    """The positions and the velocities, with three components each."""
    nodes: Any = np.meshgrid(*(axis.centres for axis in run.axes), indexing="ij", sparse=True)
    velocity: Any = run.velocity or [np.zeros(())] * len(nodes)
    if not spherical:
        return [*nodes, np.zeros(())][:3], [*velocity, np.zeros(())][:3]
    (r, *theta, phi), (v_r, *v_theta, v_phi) = nodes, velocity
    sine, cosine = (np.sin(theta[0]), np.cos(theta[0])) if theta else (1.0, 0.0)

    def turned(radial: Any, polar: Any, azimuthal: Any) -> list[Any]:
        flat, z = radial * sine + polar * cosine, radial * cosine - polar * sine
        return [flat * np.cos(phi) - azimuthal * np.sin(phi), flat * np.sin(phi) + azimuthal * np.cos(phi), z]

    return turned(r, 0, 0), turned(v_r, sum(v_theta), v_phi)


def _with_poles(grid: Fields) -> Fields:
    """A spherical grid with nodes on both. Its first and last azimuths are repeats."""
    theta = grid.axes[1]
    if max(theta[0], np.pi - theta[-1]) > 2 * np.diff(theta).max():
        raise ValueError("the grid's theta must run from pole to pole; for one hemisphere, give mirrored=True")
    off, count = (theta > SLACK) & (theta < np.pi - SLACK), len(grid.axes[2])
    north, south = (grid.values[:, :, [k], 1:-1].mean(axis=3, keepdims=True).repeat(count, 3) for k in (0, -1))
    return grid.with_axis(1, np.r_[0, theta[off], np.pi], np.concatenate([north, grid.values[:, :, off], south], 2))


def _completed(grid: Fields, spherical: bool, mirrored: bool) -> Fields:
    """So that it surrounds the planet."""
    solid = len(grid.axes) == 3
    if spherical and (grid.axes[0][0] < 0 or (solid and abs(grid.axes[1] - np.pi / 2).max() > np.pi / 2 + SLACK)):
        raise ValueError("the grid needs r >= 0, and theta in radians from 0 to pi, without ghost cells")
    if mirrored and solid:
        grid = grid.mirrored(*((1, np.pi / 2) if spherical else (2, 0.0)), signs=(1, 1, -1, 1, 1)[: len(grid.values)])
    if not spherical:
        if not all(axis[0] < 0 < axis[-1] for axis in grid.axes):
            raise ValueError("the grid must surround the planet, which is at 0; for one side of z, give mirrored=True")
        return grid
    if grid.gap() > 2:
        raise ValueError("the grid's phi must go once round the planet, in radians")
    return _with_poles(grid.round_the_circle()) if solid else grid.round_the_circle()


def _warn_of_edge(grid: Fields, spherical: bool, fastest: float) -> None:
    """The fields end at the edge, so what is left of them there is a jump."""
    edge = np.zeros(grid.values.shape[1:], bool)
    for k in range(1 if spherical else edge.ndim):
        edge.swapaxes(0, k)[[-1] if spherical else [0, -1]] = True
    speed, log_density = np.linalg.norm(grid.values[:3], axis=0), abs(grid.values[3])
    if (left := speed[edge].max()) > _DIED_AWAY * speed.max() + _ROUNDING * fastest:
        x, *angles = np.meshgrid(*grid.axes, indexing="ij", sparse=True)
        if spherical:
            x = x * np.cos(angles[-1]) * (np.sin(angles[0]) if angles[1:] else 1)
        x, forward = np.broadcast_to(x, edge.shape)[edge], grid.values[1][edge]
        background = np.polyval(np.polyfit(x, forward, 1), x)
        blamed = (background**2).sum() > 0.5 * (speed[edge] ** 2).sum()
        cause = "It looks like a wind or a shear: check headwind and shear" if blamed else "It ends in a jump there"
        warn(f"the grid's flow has not died away at its edge, where {left / speed.max():.0%} is left. {cause}")
    if (left := log_density[edge].max()) > _DIED_AWAY * min(log_density.max(), 1) + _ROUNDING:
        warn(
            f"the grid's density has not died away at its edge, where it is off by a factor {np.exp(left):.3g}: is it "
            "over the undisturbed one, or stratified (scale_height)?"
        )


def grid_gas(
    axes: Sequence[Any],
    velocity: Sequence[Any] | None = None,
    density: Any = None,
    *,
    centres: Sequence[Any] | None = None,
    spherical: bool = False,
    mirrored: bool = False,
    inner: str = "wall",
    length: float = 1.0,
    speed: float | None = None,
    headwind: float | None = None,
    shear: bool = True,
    scale_height: float | None = None,
    box_scale: float = 1.0,
    step_scale: float = 1.0,
    check: bool = True,
) -> Gas:
    """A `Gas` from a steady flow on a grid round the planet (see docs/runs.md). Outside it the gas is undisturbed.

    Args:
        axes: the increasing cell centres or faces (x, y, z), which are outward, forward and up; or (r, theta, phi),
            with theta from the z axis and phi from x towards y. A 2D run has (x, y) or (r, phi).
        velocity: its components along those axes, in the turning frame. Indices follow the order of the axes, and a
            DataArray is matched with them by name.
        density: over the undisturbed gas's in the midplane. The drag is in proportion to it, and the gusts mix the
            pebbles with it.
        centres: if `axes` are faces, where the values lie along each of them. By default that is at the midpoints.
        spherical: whether the axes are (r, theta, phi) or (r, phi).
        mirrored: whether the arrays hold only one side of the midplane.
        inner: whether the innermost face of such a grid is a "wall", or a "sink" through which gas flows. A pebble
            that reaches it has hit.
        length: the run's unit of length, over the planet's semi-major axis.
        speed: its unit of speed, over the Kepler speed. By default `length`, as when its unit of time is 1 / Omega.
        headwind: if `velocity` includes the background, the run's headwind in its own units, even if that is 0.
            The headwind and the Keplerian shear are then taken off.
        shear: False if `velocity` includes the headwind but not the shear.
        scale_height: if the run is stratified, the gas's scale height in its own units. The drag then falls with
            height outside the grid too, as in `epstein_drag`.
        box_scale: as in `Gas`.
        step_scale: likewise.
        check: likewise.
    """
    check_choice("inner", inner, ("wall", "sink"))
    length = float(POSITIVE.check("length", length))
    speed = length if speed is None else float(POSITIVE.check("speed", speed))
    run = admitted(axes, velocity, density, _SPHERICAL if spherical else _CARTESIAN, centres)
    position, flow = _in_cartesian(run, spherical)
    values, made_for = (
        np.zeros((4 + bool(spherical), *(len(axis.centres) for axis in run.axes))),
        {"e_p": 0.0, "i_p": 0.0},
    )
    for k in range(3):  # the fourth field is ln(density), and a fifth the radial speed
        values[k] = speed * flow[k]
    if (fastest := abs(values).max()) > FASTEST:
        raise ValueError(
            f"the grid's gas moves at {fastest:.3g} Kepler speeds: is that a fill value, or is speed wrong?"
        )
    if headwind is not None and run.velocity:
        made_for["eta"] = speed * float(FINITE.check("headwind", headwind))
        values[1] += made_for["eta"] + 1.5 * length * position[0] * bool(shear)
    if scale_height is not None:
        made_for["h_gas"] = length * float(POSITIVE.check("scale_height", scale_height))
    if run.density is not None:
        values[3] = np.log(run.density) + 0.5 * (length * position[2] / made_for.get("h_gas", np.inf)) ** 2

    if spherical:
        values[4] = sum(map(np.multiply, values, position)) / np.sqrt(sum(map(np.square, position)) + TINY)

    given = Fields([axis.centres * (1 if spherical and k else length) for k, axis in enumerate(run.axes)], values)
    grid = _completed(given, spherical, mirrored)
    extent = grid.axes[0][-1] if spherical else np.linalg.norm([abs(axis).max() for axis in grid.axes])
    if extent >= 1:
        raise ValueError(
            f"the grid reaches {extent:g} times as far as the star; give its unit as length, or use disk_gas"
        )
    _warn_of_edge(grid, spherical, fastest)

    core = max(float(length * run.axes[0].faces[0]), 0.0) if spherical else 0.0
    wall = core * (inner == "wall")
    flow_at = partial(_flow, grid.flattened([0, 1, 2, 4] if wall else [0, 1, 2]), spherical, wall)
    drag_at = partial(_drag, log_density := grid.flattened([3]), spherical, scale_height is not None)
    return Gas(
        flow=flow_at if run.velocity else None,
        drag=drag_at if run.density is not None or scale_height is not None else None,
        density=None if run.density is None else partial(_density, log_density, spherical),
        extent=1.001 * float(extent),
        inner_radius=core or None,
        made_for=made_for,
        box_scale=box_scale,
        step_scale=step_scale,
        check=check,
    )
