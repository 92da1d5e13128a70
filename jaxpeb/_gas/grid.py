"""`grid_gas`: the flow and the drag from the arrays of a hydrodynamic run."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._gas.gas import At, Gas
from jaxpeb._gas.ready import epstein_drag
from jaxpeb._inputs.door import FINITE, POSITIVE, Range
from jaxpeb._inputs.quantities import plain
from jaxpeb._inputs.warnings import warn
from jaxpeb._integrator.arithmetic import bracket
from jaxpeb._runtime.xla import entry, keep

_MOST_CELLS = 2**25
_DIED_AWAY = 0.1  # of its largest value, which a field may have left at the grid's edge
_ROUNDING = 1e-4  # of a cell, or of the run's own speeds and density


class Grid(NamedTuple):
    """Values at the nodes, as outward, forward and upward velocity and ln(density), by the last index."""

    axes: list[np.ndarray]
    values: np.ndarray


def _interpolated(axes: Sequence[Any], fields: Sequence[Any], spherical: bool, at: At) -> list[Array]:
    """Linearly along each axis, and 0 outside the grid. Inside a spherical grid's hole, its innermost shell holds."""
    x, y, z = place = keep(tuple(at.position))
    if spherical:
        across = jnp.sqrt(x**2 + y**2)
        place = keep((jnp.sqrt(across**2 + z**2), jnp.arctan2(across, z), jnp.arctan2(y, x)))
    (i, j, k), shares = zip(*map(bracket, map(jnp.asarray, axes), place), strict=True)
    beyond = shares[0] - 0.5 if spherical else reduce(jnp.maximum, (abs(share - 0.5) for share in shares))
    strides = len(axes[1]) * len(axes[2]), len(axes[2]), 1
    first, shares = keep((i * strides[0] + j * strides[1] + k, tuple(jnp.clip(share, 0, 1) for share in shares)))

    def along(axis: int, field: Array, index: Array) -> Array:
        if axis == 3:
            return entry(field, index)
        low, high = (along(axis + 1, field, index + step) for step in (0, strides[axis]))
        return (1 - shares[axis]) * low + shares[axis] * high

    return keep([jnp.where(beyond <= 0.5, along(0, jnp.asarray(field), first), 0) for field in fields])


def _flow(axes: Sequence[Any], velocity: Sequence[Any], spherical: bool, at: At) -> Array:
    return jnp.stack(_interpolated(axes, velocity, spherical, at))


def _drag(axes: Sequence[Any], log_density: Any, spherical: bool, stratified: bool, at: At) -> Array:
    return jnp.exp(*_interpolated(axes, [log_density], spherical, at)) * (epstein_drag(at) if stratified else 1)


def _checked(name: str, array: Any, shape: tuple[int, ...], allowed: Range = FINITE) -> np.ndarray:
    if np.shape(array) != shape:
        advice = "; transpose it, as its indices must follow the axes" * (np.shape(array)[::-1] == shape)
        raise ValueError(f"the grid's {name} must have the shape {shape}, got {np.shape(array)}{advice}")
    return np.asarray(allowed.check(f"the grid's {name}", array), float)


def _checked_axes(axes: Sequence[Any], names: Sequence[str]) -> list[np.ndarray]:
    if len(axes) != 3 or any(np.ndim(axis) != 1 or len(axis) < 2 for axis in axes):
        raise ValueError(f"a grid needs three axes, {', '.join(names)}, each a list of two or more cell centres")
    if (cells := np.prod([float(len(axis)) for axis in axes])) > _MOST_CELLS:
        raise ValueError(f"the grid has {cells:,.0f} cells, and may have {_MOST_CELLS:,}; crop or thin it")
    found = [_checked(f"axis {name}", axis, (len(axis),)) for name, axis in zip(names, axes, strict=True)]
    for name, axis in zip(names, found, strict=True):
        if not (np.diff(axis) > 0).all():
            raise ValueError(f"the grid's axis {name} must be increasing")
    return found


def _in_cartesian(axes: list[np.ndarray], velocity: list[np.ndarray]) -> tuple[Any, Any]:
    """The positions and velocities of a spherical grid."""
    r, theta, phi = np.meshgrid(*axes, indexing="ij", sparse=True)

    def turned(radial: Any, polar: Any, azimuthal: Any) -> list[np.ndarray]:
        flat, z = radial * np.sin(theta) + polar * np.cos(theta), radial * np.cos(theta) - polar * np.sin(theta)
        return [flat * np.cos(phi) - azimuthal * np.sin(phi), flat * np.sin(phi) + azimuthal * np.cos(phi), z]

    return turned(r, 0, 0), turned(*velocity)


def _mirrored(grid: Grid, k: int, midplane: float) -> Grid:
    """With the other half added along axis k."""
    heights, slack = grid.axes[k] - midplane, _ROUNDING * np.diff(grid.axes[k]).min()
    if heights[0] < -slack and heights[-1] > slack:
        raise ValueError("the grid has cells on both sides of the midplane, so it cannot be mirrored")
    if abs(heights).min() > np.diff(heights).max():
        raise ValueError("a mirrored grid must reach the midplane")
    off = abs(heights) > slack
    heights, image = np.append(heights, -heights[off]), grid.values.compress(off, k) * [1, 1, -1, 1]
    order, axes = np.argsort(heights), list(grid.axes)
    axes[k] = midplane + heights[order]
    return Grid(axes, np.concatenate([grid.values, image], k).take(order, k))


def _closed(grid: Grid) -> Grid:
    """A spherical grid with nodes on the poles, and with an azimuth that overlaps -pi and pi."""
    (r, theta, phi), values = grid
    step = np.diff(theta).max()
    if r[0] < 0 or theta[0] < -_ROUNDING * step or theta[-1] > np.pi + _ROUNDING * step:
        raise ValueError("the grid needs r >= 0, and theta in radians from 0 to pi, without ghost cells")
    if max(theta[0], np.pi - theta[-1]) > 2 * step:
        raise ValueError("the grid's theta must run from pole to pole; for one hemisphere, give mirrored=True")
    if abs(2 * np.pi - (phi[-1] - phi[0]) - np.diff(phi).max()) > (1 + _ROUNDING) * np.diff(phi).max():
        raise ValueError("the grid's phi must go once round the planet, in radians")
    once = phi < phi[0] + 2 * np.pi - _ROUNDING * np.diff(phi).min()
    phi, values = (phi[once] + np.pi) % (2 * np.pi) - np.pi, values[:, :, once]
    off, order = (theta > _ROUNDING * step) & (theta < np.pi - _ROUNDING * step), np.argsort(phi)
    north, south = (values[:, [k]].mean(axis=2, keepdims=True).repeat(len(phi), 2) for k in (0, -1))
    values = np.concatenate([north, values[:, off], south], 1)[:, :, np.r_[order[-1], order, order[0]]]
    phi = np.r_[phi.max() - 2 * np.pi, phi[order], phi.min() + 2 * np.pi]
    return Grid([r, np.r_[0, theta[off], np.pi], phi], values)


def _warn_of_edge(grid: Grid, spherical: bool, fastest: float) -> None:
    """The fields end at the edge, so what is left of them there is a jump."""
    fields = {
        "flow": (
            np.linalg.norm(grid.values[..., :3], axis=-1),
            fastest,
            "has the background been taken off (headwind)",
        ),
        "density": (abs(grid.values[..., 3]), 1, "is it over the undisturbed one, or stratified (scale_height)"),
    }
    for name, (size, usual, question) in fields.items():
        edge = size[-1].max() if spherical else max(size.take([0, -1], k).max() for k in range(3))
        if edge > _DIED_AWAY * size.max() + _ROUNDING * usual:
            warn(f"the grid's {name} has not died away at its edge, where {edge / size.max():.0%} is left: {question}?")


def grid_gas(
    axes: Sequence[Any],
    velocity: Sequence[Any] | None = None,
    density: Any = None,
    *,
    spherical: bool = False,
    mirrored: bool = False,
    length: float = 1.0,
    speed: float | None = None,
    headwind: float | None = None,
    scale_height: float | None = None,
) -> Gas:
    """A `Gas` from a steady flow on a grid round the planet (see docs/gas.md). Outside it the gas is undisturbed.

    Args:
        axes: the increasing cell centres (x, y, z), which are outward, forward and up; or (r, theta, phi), with theta
            from the z axis and phi from x towards y.
        velocity: its three components along those axes, in the turning frame. Indices follow the order of the axes.
        density: over the undisturbed gas's in the midplane. The drag is in proportion to it.
        spherical: whether the axes are (r, theta, phi).
        mirrored: whether the arrays hold only one side of the midplane.
        length: the run's unit of length, over the planet's semi-major axis.
        speed: its unit of speed, over the Kepler speed. By default `length`, as when its unit of time is 1 / Omega.
        headwind: if `velocity` includes the background, the run's headwind in its own units, even if that is 0.
            The headwind and the Keplerian shear are then taken off.
        scale_height: if the run is stratified, the gas's scale height in its own units. The drag then falls with
            height outside the grid too, as in `epstein_drag`.
    """
    length = float(POSITIVE.check("length", length))
    speed = length if speed is None else float(POSITIVE.check("speed", speed))
    axes = _checked_axes(axes, ("r", "theta", "phi") if spherical else "xyz")
    shape, position = tuple(map(len, axes)), np.meshgrid(*axes, indexing="ij", sparse=True)
    if velocity is None and density is None:
        raise ValueError("a grid needs a velocity or a density")
    values, fastest = np.zeros((*shape, 4)), 0.0
    if velocity is not None and len(velocity) != 3:
        raise ValueError(f"the grid's velocity must be three arrays, one for each component; got {len(velocity)}")
    flow = [_checked(f"velocity {k}", v, shape) for k, v in enumerate(() if velocity is None else velocity)]
    if spherical:
        position, flow = _in_cartesian(axes, flow or [np.zeros(())] * 3)
    if velocity is not None:
        values[..., :3] = speed * np.stack(np.broadcast_arrays(*flow), axis=-1)
        fastest = abs(values).max()
        if headwind is not None:
            values[..., 1] += speed * FINITE.check("headwind", headwind) + 1.5 * length * position[0]
    if density is not None:
        values[..., 3] = np.log(_checked("density", plain("drag", density), shape, POSITIVE))
        if scale_height is not None:
            values[..., 3] += 0.5 * (position[2] / POSITIVE.check("scale_height", scale_height)) ** 2

    grid = Grid([axis * (1 if spherical and k else length) for k, axis in enumerate(axes)], values)
    if mirrored:
        grid = _mirrored(grid, 1, np.pi / 2) if spherical else _mirrored(grid, 2, 0)
    if spherical:
        grid = _closed(grid)
    elif not all(axis[0] < 0 < axis[-1] for axis in grid.axes):
        raise ValueError("the grid must surround the planet, which is at 0; for one side of z, give mirrored=True")
    extent = grid.axes[0][-1] if spherical else np.linalg.norm([abs(axis).max() for axis in grid.axes])
    if extent >= 1:
        raise ValueError(f"the grid reaches {extent:g} times as far as the star; give its unit as length")
    _warn_of_edge(grid, spherical, fastest)

    fields = [grid.values[..., k].flatten() for k in range(4)]
    flow_at = partial(_flow, grid.axes, fields[:3], spherical)
    drag_at = partial(_drag, grid.axes, fields[3], spherical, scale_height is not None)
    with_drag = density is not None or scale_height is not None
    return Gas(flow=None if velocity is None else flow_at, drag=drag_at if with_drag else None, extent=1.001 * extent)
