"""`disk_gas`: the flow and the drag from a hydrodynamic run round the star."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.door import FINITE, POSITIVE
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._flight.gas.arrays import FASTEST, Arrays, admitted
from jaxpeb._flight.gas.fields import SLACK, Fields, FlatFields
from jaxpeb._flight.gas.gas import At, Gas
from jaxpeb._flight.gas.planet import elsewhere
from jaxpeb._flight.gas.ready import epstein_drag
from jaxpeb._flight.gas.units import Units, in_radians

_NAMES: dict[int, Sequence[str]] = {2: ("r", "phi"), 3: ("r", "theta", "phi")}
_MOST_LAG = 0.1  # of the gas behind a circular orbit, in most cells
_FADING = 0.15  # of the way from either edge to the planet
_ALIKE = 0.15  # the share by which the density at the outer edge, or eta, may differ from what is expected
_NOTICEABLE = 0.05  # the share of the headwind from which a doubt about it is worth a warning
_COROTATING = 0.01  # a frame that turns within this share of the Kepler speed is meant to turn with the planet
_PEAK, _NEAR = 1.3, 0.2  # a density so many times that of its ring is the planet's, and lies within this angle of it


def _place(table: FlatFields, at: At) -> tuple[Array, ...]:
    if len(table.axes) == 2:
        return at.radius, at.azimuth
    return jnp.sqrt(at.radius**2 + at.height**2), jnp.arctan2(at.radius, at.height), at.azimuth


def _share(radius: Array, edges: tuple[float, float]) -> Array:
    """Of the run in the gas. It fades in, as a jump would sort the pebbles into streams that last to the planet."""
    depth = jnp.minimum((radius - edges[0]) / (1 - edges[0]), (edges[1] - radius) / (edges[1] - 1))
    x = jnp.clip(depth / _FADING, 0, 1)
    return x**2 * (3 - 2 * x)


def _flow(tables: list[FlatFields], edges: tuple[float, float], at: At) -> Array:
    """The run's gas takes the place of the headwind of `Params`."""
    place, q_p = _place(tables[0], at), at.params.q_p
    v_r, *v_theta, lead = (table.at(place, 0)[0][0] for table in tables)
    outward, up = v_r, 0 * v_r
    if v_theta:
        sine, cosine = at.radius / place[0], at.height / place[0]
        outward, up = v_r * sine + v_theta[0] * cosine, v_r * cosine - v_theta[0] * sine
    # The run's speeds are in those round the star alone, and ours in those round the star and the planet.
    star = jnp.sqrt(1 - q_p)
    forward = (star * lead - q_p / (1 + star) + at.params.eta) * jax.lax.rsqrt(at.radius)
    return _share(place[0], edges) * jnp.stack([star * outward, forward, star * up])


def _drag(table: FlatFields, edges: tuple[float, float], at: At) -> Array:
    place = _place(table, at)
    outside = epstein_drag(at) if len(place) == 3 else 1
    return outside + _share(place[0], edges) * (jnp.exp(*table.at(place, 0)[0]) - outside)


def _without_indirect_term(edges: tuple[float, float], at: At) -> Array:
    """The force that cancels it. Pebbles must not feel what the run's gas has not, or they would slip through it."""
    towards_planet = jnp.stack([jnp.cos(at.azimuth), -jnp.sin(at.azimuth), 0 * at.azimuth])
    return _share(at.radius, edges) * at.params.q_p * towards_planet


def _completed(field: Fields, one_sided: bool, sign: int = 1) -> Fields:
    """With both sides of the midplane, and the whole ring. Beside a sector the gas is the sector's median."""
    if one_sided:
        field = field.mirrored(1, np.pi / 2, [sign])
    if field.gap() > 3:
        phi, usual = field.axes[-1], np.median(field.values, axis=-1, keepdims=True)
        phi = np.r_[2 * phi[0] - phi[1], phi, 2 * phi[-1] - phi[-2]]
        field = field.with_axis(len(field.axes) - 1, phi, np.concatenate([usual, field.values, usual], axis=-1))
    return field.round_the_circle()


def _planet(planet: Any, units: Units) -> tuple[float, float]:
    """Its r and phi, as plain numbers."""
    try:
        r, phi = (1.0, 0.0) if planet is None else planet
    except (TypeError, ValueError):
        raise ValueError(f"disk_gas needs the planet as a pair (r, phi), got {planet!r}") from None
    r, phi = units.plain("the planet's r", r), in_radians("the planet's phi", phi)
    return float(POSITIVE.check("the planet's r", r)), float(FINITE.check("the planet's phi", phi))


def _check_place(run: Arrays, radius: float, azimuth: float) -> None:
    r, *theta, phi = (axis.faces for axis in run.axes)
    if not 0 <= r[0] < radius < r[-1] or (azimuth - phi[0] + SLACK) % (2 * np.pi) > phi[-1] - phi[0] + 2 * SLACK:
        raise ValueError(f"the planet, at r = {radius:g} and phi = {azimuth:g}, must lie within the grid")
    if theta and (abs(theta[0] - np.pi / 2).max() > np.pi / 2 + SLACK or abs(theta[0] - np.pi / 2).min() > 0.5):
        raise ValueError("the grid's theta must be in radians from the pole, so that the midplane is at pi / 2")


def _headwinds(lead: Fields) -> tuple[float, float]:
    """The range of eta that the run has at most radii."""
    if abs(typical := np.median(lead.values)) > _MOST_LAG or np.median(abs(lead.values - typical)) > _MOST_LAG / 5:
        raise ValueError(
            f"the run's gas does not orbit at about the Kepler speed, but typically at {1 + typical:.3g} times that. "
            "Give whole velocities, in the order of the axes, and check omega_frame and gm_star"
        )
    low, high = np.quantile(-np.median(lead.midplane(), axis=1), [0.25, 0.75])
    return float(low - _ALIKE * abs(low)), float(high + _ALIKE * abs(high))


def _made_for(lead: Fields, turning: float) -> dict[str, Any]:
    """A frame that turns with the planet tells its mass, unless the frame's speed is that round the star alone."""
    made_for: dict[str, Any] = {"eta": _headwinds(lead), "e_p": 0.0, "i_p": 0.0}
    slack = _NOTICEABLE * abs(np.array(made_for["eta"])).max()
    if slack < abs(turning - 1) < _COROTATING:
        made_for["q_p"] = (float((turning - slack) ** 2 - 1), float((turning + slack) ** 2 - 1))
    return made_for


def _warn_of_midpoints(run: Arrays, radius: float, turning: float, eta: float) -> None:
    """Faces do not tell whether the values lie at midpoints or at centroids, and the Kepler speed differs by much."""
    r, widths = run.axes[0].centres, np.diff(run.axes[0].faces)
    width = widths[abs(r - radius).argmin()] / radius
    shift = (len(run.axes) - 1) * width**2 / 12  # of the centroid of a ring, or of a shell
    if (change := abs(0.5 + turning) * shift) > _NOTICEABLE * eta:
        warn(
            "the run's values are taken to lie at the midpoints of its cells, as FARGO3D's do. If they lie at the "
            f"centroids, as those of Athena++ and FargoCPT do, eta is off by {change:.2g}: give centres to say which"
        )


def _turn_to_planet(velocity: list[Fields], radius: float, azimuth: float, given: bool) -> float:
    """The angle from `azimuth` to where the flow shows the planet. A place that the user has given stands."""
    planes = (Fields([field.axes[0], field.axes[-1]], field.midplane()[None]) for field in velocity)
    if (seen := elsewhere([_completed(plane, one_sided=False) for plane in planes])) is None:
        return 0.0
    found = (azimuth + seen.azimuth) % (2 * np.pi)
    sighting = f"the run's flow shows the planet at about r = {radius * seen.radius:.3g} and phi = {found:.3f}"
    if given or not seen.same_orbit:
        warn(
            f"{sighting}, and not at ({radius:g}, {azimuth:g}): is planet right, and has the reader turned the arrays?"
        )
        return 0.0
    warn(f"{sighting}, so that phi is taken. It may be off by a cell: give planet to be exact")
    return seen.azimuth


def _warn_of_density(log_density: Fields) -> None:
    plane, (r, *_, phi) = log_density.midplane(), log_density.axes
    if abs(edge := np.median(plane[-1])) > _ALIKE:
        warn(
            f"the run's density is {np.exp(edge):.3g} at its outer edge: is it over the undisturbed one at each radius?"
        )
    ring = plane[abs(r - 1).argmin()]
    if ring.max() - np.median(ring) > np.log(_PEAK) and abs(peak := phi[ring.argmax()]) > _NEAR:
        warn(f"the run's density on the planet's orbit peaks {peak:+.2f} radians from the planet: is planet right?")


def disk_gas(
    axes: Sequence[Any],
    velocity: Sequence[Any],
    density: Any = None,
    *,
    centres: Sequence[Any] | None = None,
    planet: tuple[Any, Any] | None = None,
    omega_frame: Any = 0.0,
    staggered: bool = False,
    gm_star: Any = 1.0,
    indirect_term: bool = True,
    box_scale: float = 1.0,
    step_scale: float = 1.0,
    check: bool = True,
) -> Gas:
    """A `Gas` from a run round the star that is steady as the planet sees it (see docs/runs.md).

    It has an efficiency and a torque, but no rate. Outside the run's radii the gas is that of `Params`.

    Args:
        axes: the increasing cell centres or faces (r, phi), or (r, theta, phi), of the whole ring or of a sector.
            A run of one side of the midplane is mirrored. A 2D run may have a third axis of one cell.
        velocity: its whole components along those axes, in the run's units. Indices follow the order of the axes, and
            a DataArray is matched with them by name.
        density: over the undisturbed midplane's at the same radius. The drag is in proportion to it.
        centres: if `axes` are faces, where the values lie along each of them. By default that is at the midpoints.
        planet: its r and phi. That r is the unit of length. By default it is (1, 0), unless the flow shows another phi.
        omega_frame: the angular speed of the axes in which the azimuthal velocity is given.
        staggered: whether each component of the velocity lies on its cell's lower face.
        gm_star: G times the star's mass, in the run's units.
        indirect_term: whether the run's gas felt the star's acceleration by the planet. The pebbles then do the same.
        box_scale: as in `Gas`.
        step_scale: likewise.
        check: likewise.
    """
    if velocity is None or not len(axes):
        raise ValueError("disk_gas needs axes and a velocity")
    units = Units(axes[0], velocity)
    radius, azimuth = _planet(planet, units)
    kepler = (float(POSITIVE.check("gm_star", units.plain("gm_star", gm_star, 3, 2))) / radius) ** 0.5
    omega_frame = units.plain("omega_frame", omega_frame, 0, 1) if np.any(omega_frame != 0) else 0.0
    turning = float(FINITE.check("omega_frame", omega_frame)) * radius / kepler
    axes = [units.plain("r", axes[0]), *axes[1:]]
    if centres is not None and len(centres):
        centres = [units.plain("centres", centres[0]), *centres[1:]]
    velocity = [units.plain("each component", component, 1, 1) for component in velocity]
    _check_place(run := admitted(axes, velocity, density, _NAMES, centres, staggered), radius, azimuth)
    one_sided = len(run.axes) == 3 and np.ptp(np.sign(run.axes[1].centres - np.pi / 2)) < 2

    def on_nodes(values: np.ndarray, on_faces: int | None = None) -> Fields:
        r, *theta, phi = (x.faces[:-1] if staggered and k == on_faces else x.centres for k, x in enumerate(run.axes))
        return Fields([r / radius, *theta, phi - azimuth], values[None])

    *meridional, azimuthal = (on_nodes(v / kepler, k) for k, v in enumerate(run.velocity))
    if (fastest := max(abs(v.values).max() for v in meridional)) > FASTEST:
        raise ValueError(f"the run's gas moves at {fastest:.3g} Kepler speeds: is that a fill value?")
    # The circular speed is taken off before any interpolation, as the rest is a thousandth of it. It is the one at
    # that height, since our pebbles orbit at the midplane's speed at all heights.
    r, *theta, _ = np.meshgrid(*azimuthal.axes, indexing="ij", sparse=True)
    across = r * (np.sin(theta[0]) if theta else 1)
    lead = azimuthal._replace(values=(azimuthal.values / across + turning) * r**1.5 - 1)
    made_for = _made_for(lead, turning)
    if centres is None and len(axes[0]) > len(run.axes[0].centres):
        _warn_of_midpoints(run, radius, turning, abs(np.array(made_for["eta"])).max())
    turn = _turn_to_planet([meridional[0], azimuthal], radius, azimuth, given=planet is not None)

    def completed(field: Fields, sign: int = 1) -> Fields:
        return _completed(field.with_axis(len(field.axes) - 1, field.axes[-1] - turn, field.values), one_sided, sign)

    signs, edges = (1, -1, 1) if theta else (1, 1), tuple((run.axes[0].faces[[0, -1]] / radius).tolist())
    tables = [completed(v, sign).flattened() for v, sign in zip((*meridional, lead), signs, strict=True)]
    drag = None
    if run.density is not None:
        _warn_of_density(log_density := completed(on_nodes(np.log(run.density))))
        drag = partial(_drag, log_density.flattened(), edges)
    settings: Any = {"box_scale": box_scale, "step_scale": step_scale, "check": check, "made_for": made_for}
    force = None if indirect_term else partial(_without_indirect_term, edges)
    return Gas(flow=partial(_flow, tables, edges), drag=drag, force=force, outer_radius=edges[1], **settings)
