"""`disk_gas`: the flow and the drag from a hydrodynamic run round the star."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxpeb._base.inputs.door import FINITE, POSITIVE
from jaxpeb._base.inputs.labels import is_data_array
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.disk import drift_velocity
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.arrays import is_traced
from jaxpeb._flight.gas import rings
from jaxpeb._flight.gas.arrays import FASTEST, Arrays, admitted
from jaxpeb._flight.gas.fields import SLACK, Fields
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.gas.planet import elsewhere
from jaxpeb._flight.gas.units import Units, in_radians, in_unit_of

_NAMES: dict[int, Sequence[str]] = {2: ("r", "phi"), 3: ("r", "theta", "phi")}
_MOST_LAG = 0.1  # of the gas behind a circular orbit, in most cells
_WHOLE = 3  # A run that lacks more than so many cells of a ring is a sector.
_BESIDE, _RINGS = 0.2, 41  # The run's mean flow is judged within this distance of the planet's orbit, on so many rings.
_CLEARLY = 2  # It is worth a warning if it is so many times the pebbles' drift.
_ALIKE = 0.15  # the share by which the density at the outer edge, or eta, may differ from what is expected
_NOTICEABLE = 0.05  # the share of the headwind from which a doubt about it is worth a warning
_COROTATING = 0.01  # a frame that turns within this share of the Kepler speed is meant to turn with the planet
_PEAK, _NEAR = 1.3, 0.2  # a density so many times that of its ring is the planet's, and lies within this angle of it


@dataclass(frozen=True, kw_only=True)
class _Snapshot(Gas):
    """The gas of a run, which remembers the mean flow that was taken out of it."""

    own_flow: tuple[float, ...]  # outward, through each ring near the planet
    levels: tuple[float, ...]  # R Sigma of those rings, over the undisturbed one at the planet

    def doubts(self, p: Point) -> list[str]:
        if is_traced(p):
            return []
        difference = np.median(abs(np.array(self.own_flow) + float(p.inflow) / np.array(self.levels)))
        if difference <= _CLEARLY * (drift := abs(float(drift_velocity(p)[0]))):
            return []
        return [
            f"the run's own mean flow through the rings near the planet differs by {difference:.2g} from the steady "
            f"one that takes its place (inflow = {p.inflow:.3g}), and the pebbles drift at only {drift:.2g}. If the "
            "run is steady, give its inflow. If it has not settled, its gas would carry these pebbles for some time"
        ]


def _own_flow(own: Fields, run: rings.Tables) -> dict[str, Any]:
    """What a `_Snapshot` remembers."""
    r = np.linspace(max(run.edges[0], 1 - _BESIDE), min(run.edges[1], 1 + _BESIDE), _RINGS)
    table = (run.log_sigma or run.log_level).table
    levels = np.exp(np.interp(np.log(r), table.axes[0], table.fields[0])) * r ** (1 if run.log_sigma else 0.5)
    return {"own_flow": tuple(np.interp(r, own.axes[0], own.values[0]).tolist()), "levels": tuple(levels.tolist())}


def _completed(field: Fields, one_sided: bool, sign: int = 1) -> Fields:
    """With both sides of the midplane, and the whole ring. Beside a sector the gas is the sector's median."""
    if one_sided:
        field = field.mirrored(1, np.pi / 2, [sign])
    if field.gap() > _WHOLE:
        phi, usual = field.axes[-1], np.median(field.values, axis=-1, keepdims=True)
        # A spline would swing in one wide cell, so the cells double from either end of the sector.
        half = np.pi - (phi[-1] - phi[0]) / 2
        before, after = (step * (2.0 ** np.arange(1, np.log2(half / step + 1)) - 1) for step in np.diff(phi)[[0, -1]])
        values = np.concatenate([usual.repeat(len(before), -1), field.values, usual.repeat(len(after), -1)], axis=-1)
        field = field.with_axis(len(field.axes) - 1, np.r_[phi[0] - before[::-1], phi, phi[-1] + after], values)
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
            f"the run's density is {np.exp(edge):.3g} times the undisturbed one at its outer edge: is it over the "
            "undisturbed one at each radius, or in the unit of undisturbed?"
        )
    ring = plane[abs(r - 1).argmin()]
    if ring.max() - np.median(ring) > np.log(_PEAK) and abs(peak := phi[ring.argmax()]) > _NEAR:
        warn(f"the run's density on the planet's orbit peaks {peak:+.2f} radians from the planet: is planet right?")


def _checked_undisturbed(undisturbed: Any, run: Arrays) -> np.ndarray:
    if run.density is None:
        raise ValueError("undisturbed needs the run's density too")
    numbers = undisturbed.data if is_data_array(undisturbed) else undisturbed
    values = np.squeeze(np.asarray(POSITIVE.check("undisturbed", numbers), float))
    if values.shape != run.axes[0].centres.shape:
        raise ValueError(
            f"undisturbed must have one value at each of the {len(run.density)} radii of the cells' centres, "
            f"got the shape {np.shape(undisturbed)}"
        )
    return values


def disk_gas(
    axes: Sequence[Any],
    velocity: Sequence[Any],
    density: Any = None,
    *,
    undisturbed: Any = None,
    flaring: float = 0.0,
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

    It has an efficiency, a transit and a torque, but no rate. The steady `inflow` of a measurement takes the place of
    the run's own mean flow through each ring. Outside the run's radii the headwind is that of `Params`.

    Args:
        axes: the increasing cell centres or faces (r, phi), or (r, theta, phi), of the whole ring or of a sector.
            A run of one side of the midplane is mirrored. A 2D run may have a third axis of one cell.
        velocity: its whole components along those axes, in the run's units. Indices follow the order of the axes, and
            a DataArray is matched with them by name.
        density: over the undisturbed midplane's at the same radius. With `undisturbed` it is the run's own. The drag is
            in proportion to it, and the gusts mix the pebbles with it.
        undisturbed: the undisturbed density at each radius, which for a 3D run is the midplane's. With it grains keep
            their size. Without it they have the same stopping time at all radii of the undisturbed disk.
        flaring: the run's aspect ratio rises as the radius to this power. It counts with `undisturbed`, and in 3D.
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
    flaring = float(FINITE.check("flaring", flaring))
    if undisturbed is not None and density is not None:
        density, undisturbed = in_unit_of("density", density, "undisturbed", undisturbed)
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

    ratio = np.ones_like(run.velocity[0]) if run.density is None else run.density
    if undisturbed is not None:
        ratio = (ratio.T / (undisturbed := _checked_undisturbed(undisturbed, run))).T
    _warn_of_density(log_density := completed(on_nodes(np.log(ratio))))
    components = list(map(completed, (*meridional, lead), (1, -1, 1) if theta else (1, 1)))
    faces, sector = run.axes[0].faces / radius, None
    if lead.gap() > _WHOLE:
        sector = run.axes[-1].faces[[0, -1]] - azimuth - turn
    tables, own = rings.tabulated(components, log_density, faces, sector, undisturbed, flaring)
    return _Snapshot(
        flow=partial(rings.flow, tables),
        drag=None if run.density is None else partial(rings.drag, tables),
        density=None if run.density is None else partial(rings.density, tables),
        profile=None if tables.log_sigma is None else partial(rings.profile, tables.log_sigma, flaring),
        force=None if indirect_term else partial(rings.without_indirect_term, tables.edges),
        inner_edge=tables.edges[0],
        outer_radius=tables.edges[1],
        made_for=made_for,
        box_scale=box_scale,
        step_scale=step_scale,
        check=check,
        **_own_flow(own, tables),
    )
