"""One point in a user's gas: the rules of its flights, and where they start."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.trees import select
from jaxpeb._engine.sampler import Shared
from jaxpeb._flight.common.annulus import Band, annulus_of, band_of
from jaxpeb._flight.common.estimate import Outlook
from jaxpeb._flight.common.hill import HALF_LAP, undisturbed_pebbles
from jaxpeb._flight.common.linear import gust_ladder
from jaxpeb._flight.common.packing import blank
from jaxpeb._flight.common.proposal import DEFENSIVE, FEW_LAPS
from jaxpeb._flight.common.scales import AUTO, CUBE, LAP, Scales, Settings, reach, scales_of
from jaxpeb._flight.gas.probes import (
    DIED_AWAY,
    NEAREST_STAR,
    NOTHING,
    RUN_UP,
    Findings,
    departure,
    findings_of,
    lengths_of,
)
from jaxpeb._flight.gas.traced import Parts
from jaxpeb._flight.general.control import ORBITING, Yardsticks
from jaxpeb._flight.general.crossing import crossing_time
from jaxpeb._flight.general.flight import Rules
from jaxpeb._flight.general.layer import Layer, Source, layer_of, settling_time, source_of
from jaxpeb._flight.general.motion import Disk
from jaxpeb._flight.influx.cube.size import half_side
from jaxpeb._flight.influx.influx import BLANK, influx_of
from jaxpeb._flight.influx.wake import NEGLIGIBLE, wake, wake_length

_ALIKE = 2e-3  # the most by which a gas may depart from the paper's, far from the planet, to be given the cube
_CUBE_EXTENTS = 1.5  # to a wall of the cube. A flow that falls as 1 / r^3 has a third as much left there.
_GROWTHS, _LARGEST_CUBE = 2 ** np.arange(0, 10, 0.5), 0.1  # factors by which it may grow, and its largest half side
_AIMED_EXTENTS = 0.1  # the cube's pebbles are aimed as at a planet of at least this radius
_HEAVIEST = 4  # roughly, of the launches into a long box that can hit, before a pilot has aimed them
# The longest step through a gas that goes round the star, in its scale heights. The planet's spiral wake stays that
# narrow however far out it is, and a step that jumps it errs in the same way on every lap.
_SPIRAL = 1.0
_REACHES = 20  # to the walls of a short box, where the pull has changed the flux by about 1 / 20^2
_PATIENCE = 10  # crossing times of the box
_SHORTER = 3  # the most by which a drifting pebble's steps are shorter than the longest, on average
_MOST_STEPS = 1e8
_SPARE_STEPS = 10_000  # for the encounter: a hit takes a hundred, and a stalled pebble takes them all


class Model(NamedTuple):
    """All numbers of a point."""

    point: Point
    gas: Parts  # its numbers
    findings: Findings
    rules: Rules
    source: Source
    by_flux: Real  # above 0 if the source's heights are drawn by their flux, so that all pebbles stand for the same
    flux: Real = 0.0  # of pebbles, over Sigma: exact through the curved disk's annulus, and rough into a box
    heaviest: Real = 0.0  # launch that can hit, roughly, over that flux
    target: Real = 0.0  # a pass within this distance in the plane is a near miss
    outlook: Any = None
    band: Any = None  # of the launches in a curved disk
    width: Any = None  # in x, over which most launches into a long box are spread
    tuned: Any = None  # the tuned sampler's model of a box, for its cube and its weight windows
    shared: Shared = ()

    @property
    def sound(self) -> Real:
        """If not, no pebble flies, and the result is NaN."""
        return self.rules.most_steps > 0


def structure_of(numbers: Parts, curved: bool, cube: bool) -> Any:
    """Of a model, with the source's time in the place of the source."""
    rules, zero = blank(Rules, sticks=blank(Yardsticks)), 0.0
    model = Model(blank(Point), numbers, NOTHING, rules, zero, zero, outlook=blank(Outlook))  # type: ignore[arg-type]
    if curved:
        return jax.tree.structure(model._replace(band=blank(Band, winding=(0, 0))))
    return jax.tree.structure(model._replace(width=zero, tuned=BLANK if cube else None))


def _equivalent(p: Point, layer: Layer) -> Point:
    """The point at which the paper's gas has this layer's mean alpha_z, stopping time and drift."""
    u, w, tau_s, alpha_z = map(layer.mean, (*layer.drift, layer.tau_s, layer.alpha_z))
    eta, inflow = -w - 0.5 * tau_s * u, 2 * tau_s * w - u
    return p._replace(tau_s=tau_s, alpha_z=jnp.where(p.alpha_z > 0, alpha_z, 0), eta=eta, inflow=inflow)


def _rules(place: Disk, like: Point, layer: Layer, s: Scales, settings: Settings, found: Findings) -> Rules:
    """All but those of the frame. A captured pebble has to withstand the fastest flow and the strongest drag."""
    p = place.point
    harsh = like._replace(tau_s=p.tau_s / found.drag, eta=jnp.abs(like.eta) + found.speed, alpha_z=layer.alpha_z.max())
    limits = scales_of(harsh, settings._replace(capture=1.0))
    turn_radius = jnp.where(like.r_planet > 0, 0, limits.turn_radius)
    capture_radius = jnp.minimum(settings.capture * limits.capture_radius, settings.cell)
    farthest = jnp.where(found.outer_radius > 0, _SPIRAL * p.h_gas, jnp.inf)
    sticks = Yardsticks(
        settings.step, s.stirring, harsh.alpha_z, s.height + s.reach, p.q_p / reach(like), like.r_planet, farthest
    )
    wind = harsh.eta + jnp.abs(like.inflow) + p.e_p + p.i_p + jnp.sqrt(limits.stirring)
    return Rules(sticks, 1 / harsh.tau_s, wind, capture_radius, turn_radius, 0.0, 0.0, 0.0, 0.0)


def _length(like: Point, s: Scales, settings: Settings, extent: Real) -> Real:
    """To the walls of a long box. It holds the gas's extent, and as much more as the planet's wake comes back from."""
    pebbles, wide = undisturbed_pebbles(like), like._replace(r_planet=jnp.maximum(like.r_planet, extent / 4))
    short = _REACHES * s.reach + 2 * (extent + like.e_p + settings.window) + like.i_p
    felt = wake(wide, s, pebbles, HALF_LAP) > NEGLIGIBLE  # this box has no lid to echo from
    # A map may reach corotation, where even a faint wake shows, unless gusts wipe it out within an orbit.
    felt |= (jnp.abs(pebbles.drift[1]) < 2 * settings.band) & (2 * jnp.pi * pebbles.diffusivity < (2 * s.reach) ** 2)
    length = jnp.where(settings.box == LAP, HALF_LAP, short + jnp.where(felt, wake_length(wide, s, pebbles), 0))
    return jnp.minimum(settings.boundary * jnp.minimum(length, HALF_LAP), HALF_LAP)


def _in_long_box(model: Model, like: Point, s: Scales, settings: Settings) -> Model:
    """Between two walls along the orbit, at any x and z."""
    pebbles, extent = undisturbed_pebbles(like), model.findings.extent
    wall = _length(like, s, settings, extent)

    # On its way from the wall a pebble drifts and diffuses in x, and the shear then speeds it up.
    (u, w), band = map(jnp.abs, pebbles.drift), like.e_p + s.reach + extent / 4
    speed = jnp.sqrt(w**2 + band**2 + 0.75 * u * wall) + jnp.cbrt(pebbles.diffusivity * wall)
    stray = jnp.sqrt(2 * pebbles.diffusivity * wall / speed)
    width, crossing = band + u * wall / speed + stray + settings.band, 2 * wall / speed
    slowest = 2 * wall / (speed - band + jnp.sqrt(like.q_p / wall) + 0.1 * band)  # on a horseshoe
    rules = model.rules._replace(wall=wall, patience=jnp.inf, most_steps=_PATIENCE * slowest / ORBITING)
    piloted = jnp.where(stray < width / 2, settings.importance, 0)  # or a launch says little of where it leads
    return model._replace(
        rules=rules,
        width=width,
        flux=2 * width * (speed + settings.band),
        heaviest=_HEAVIEST * jnp.where(piloted > 0, 1 / DEFENSIVE, 1),
        target=band + stray / 2,
        outlook=Outlook((crossing + model.source.time) / ORBITING, piloted),
    )


def _in_box(model: Model, like: Point, s: Scales, settings: Settings, papers: Real) -> Model:
    """The tuned sampler's cube, if the gas outside it is the `papers` at the point `like`, and the wake is negligible.

    Otherwise it is a long box.
    """
    extent, gusts = model.findings.extent, gust_ladder(like.tau_s, like.t_corr, like.gust_x, like.gust_y)
    aimed, wide = (like._replace(r_planet=jnp.maximum(like.r_planet, x * extent)) for x in (_AIMED_EXTENTS, 1 / 4))
    pebbles = undisturbed_pebbles(like)
    # Gusts can take a pebble out of a small cube and straight back. Even a large one is cheaper than the long box.
    sides = jnp.maximum(half_side(aimed, s, pebbles), _CUBE_EXTENTS * extent) * _GROWTHS.astype(s.reach.dtype)
    wakes = jax.vmap(partial(wake, wide, s, pebbles))(sides)
    smallest = jnp.argmax((wakes <= NEGLIGIBLE) & (sides < _LARGEST_CUBE))
    tuned = influx_of(aimed, settings._replace(box=CUBE), gusts, sides[smallest])
    side, at_stake = tuned.half_side, wakes[smallest]
    cubic = papers & ((settings.box == CUBE) | ((settings.box == AUTO) & (at_stake <= NEGLIGIBLE)))

    long = _in_long_box(model._replace(tuned=tuned._replace(in_lap=1.0)), like, s, settings)
    long = long._replace(outlook=long.outlook._replace(wake=jnp.where(papers & (at_stake > NEGLIGIBLE), at_stake, 0)))
    cube = long._replace(
        rules=long.rules._replace(wall=side, cubic=1.0),
        source=long.source._replace(time=0.0),
        flux=tuned.unit,
        heaviest=tuned.max_weight,
        target=tuned.scales.reach,
        outlook=Outlook(0.0, settings.importance),
        tuned=tuned._replace(in_lap=0.0),
    )
    return select(cubic, cube, long)


def _miss(like: Point, s: Scales, settings: Settings, extent: Real) -> Real:
    """The x at which a drifting pebble has missed: `miss_depth` inside the planet, and clear of the gas's extent."""
    edge = jnp.minimum(annulus_of(like, s, settings).edge, -like.e_p - extent)
    return jnp.maximum(settings.boundary * edge, NEAREST_STAR - 1)


def _in_annulus(place: Disk, layer: Layer, model: Model, like: Point, s: Scales, settings: Settings) -> Model:
    """From the paper's r_ini, or from outside the gas, to a miss."""
    found, annulus = model.findings, annulus_of(like, s, settings._replace(boundary=1.0))
    clear, round_star = like.e_p + found.extent, jnp.asarray(found.outer_radius > 0)
    start = settings.boundary * (annulus.launch.middle + jnp.maximum(found.extent - 3 * s.reach, 0))
    start = jnp.maximum(start, found.outer_radius - 1 + settings.boundary * RUN_UP)
    wall = _miss(like, s, settings, found.extent)
    # The stopping time is the same at all radii, so tight pebbles drift as 1 / R^2.
    slowing = jnp.maximum(((1 + start) ** 3 - (1 + wall) ** 3) / (3 * (start - wall)), 1)
    crossing = slowing * (start - wall) / annulus.drift_speed
    patience = crossing + jnp.maximum(annulus.max_delay, jnp.where(round_star, crossing, 0))
    if place.gas.outer_radius:  # a stronger drag or a weaker headwind may slow the pebbles down all round the star
        slower = jnp.maximum(crossing_time(place, layer.mean(layer.height), start, wall, annulus.drift_speed), crossing)
        crossing, patience = slower, patience * slower / crossing
    step = jnp.minimum(ORBITING, model.rules.sticks.farthest / (1 + start - jax.lax.rsqrt(1 + start)))
    rules = model.rules._replace(wall=wall, patience=patience, most_steps=_SHORTER * patience / step)
    piloted = (settings.importance > 0) & (annulus.laps < FEW_LAPS) & ~round_star
    return model._replace(
        rules=rules,
        band=band_of(like, start, jnp.where(round_star, 0, settings.even_ring)),
        flux=2 * jnp.pi * annulus.drift_speed,
        heaviest=jnp.where(piloted, 1 / DEFENSIVE, 1),
        target=s.reach + clear / 2,
        outlook=Outlook(crossing / step, piloted.astype(float)),
    )


def build_model(place: Disk, numbers: Parts, settings: Settings, by_flux: bool = False) -> Model:
    """With `by_flux`, heights are drawn in proportion to the pebbles' drift, and the run-up makes them stationary."""
    p = place.point
    place = place._replace(point=p._replace(alpha_z=place.gas.alpha_z(0 * p.h_gas)) if place.gas.alpha_z else p)
    layer = layer_of(far := place._replace(curved=False, planet=False))
    like = _equivalent(place.point, layer)
    own_reach = jnp.maximum(jnp.where(reach(like) > 0, reach(like), reach(p)), p.r_planet)
    extent, inner_radius, _ = lengths_of(p, place.gas)
    like = like._replace(r_planet=jnp.maximum(p.r_planet, inner_radius))
    s = scales_of(like, settings, planar_stirring=sum(disk.planar_variances(like)))
    found = findings_of(p, place.gas, own_reach, _miss(like, s, settings, extent))
    if by_flux:
        source = source_of(layer, layer.share * jnp.maximum(-layer.drift[0], 0), 0.0)
    else:
        source = source_of(layer, layer.share, jnp.maximum(settings.boundary, 1) * settling_time(far, layer))
    model = Model(p, numbers, found, _rules(place, like, layer, s, settings, found), source, float(by_flux))
    if place.curved:
        model = _in_annulus(place, layer, model, like, s, settings)
    elif not place.cube:
        model = _in_long_box(model, like, s, settings)
    else:
        apart = layer.mean(jax.vmap(lambda z: departure(place.point, place.gas, s.reach, z))(layer.height))
        papers = (apart < _ALIKE) & (found.towering <= DIED_AWAY)
        model = _in_box(model, like, s, settings, papers)

    spare = _SPARE_STEPS * jnp.where(settings.capture > 0, 1, 30)  # a spiral down to the surface is long
    most_steps = jnp.minimum((model.rules.most_steps + spare + source.time / ORBITING) / settings.step, _MOST_STEPS)
    return model._replace(
        rules=model.rules._replace(most_steps=jnp.where(found.sound & (model.flux > 0), most_steps, 0)),
        outlook=model.outlook._replace(steps=(model.outlook.steps + 100) / settings.step),
    )
