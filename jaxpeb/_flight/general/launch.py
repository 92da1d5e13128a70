"""Where pebbles start, and the flux that each stands for."""

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.runtime.xla import either
from jaxpeb._engine.sampler import Plan
from jaxpeb._flight.common.annulus import kepler
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.common.noise import Seed, fraction, normals, threefry
from jaxpeb._flight.common.peak import Bell
from jaxpeb._flight.common.proposal import drawn_turn
from jaxpeb._flight.common.streams import second_level, stratified
from jaxpeb._flight.general.exponential import Motion
from jaxpeb._flight.general.flight import Flight
from jaxpeb._flight.general.layer import undisturbed
from jaxpeb._flight.general.model import Model
from jaxpeb._flight.general.motion import Disk, planet_at
from jaxpeb._flight.influx import launches as source
from jaxpeb._flight.influx.cube.entry import into_cube

Phases = tuple[Array, Array]


def _from_layer(
    place: Disk, model: Model, seed: Seed, turn: Array, phases: Phases, across: Array
) -> tuple[Flight, Array]:
    """A pebble of this gas's own layer, and its flux."""
    uniform, gust = fraction(threefry(seed, jnp.int32(-2))[0], 9, 23), normals(seed, jnp.int32(0))
    flight = undisturbed(place, model.rules, model.source, seed, uniform, gust)
    (_, _, z), (u, w, v_z) = flight.motion

    if place.curved:  # at any azimuth, outside the planet's orbit
        x, y = model.band.place(2 * jnp.pi * (turn - 0.5), across)
        v_k = kepler(x).speed
        flux, velocity = jnp.where(model.by_flux > 0, model.flux, -2 * jnp.pi * u), (v_k * u, v_k * w, v_z)
    else:  # at any x, on the wall through which the shear brings it in
        spread = Bell(0 * z, model.width)
        x = spread.draw(turn)
        y = -jnp.sign(w - 1.5 * x) * model.rules.wall
        flux, velocity = jnp.abs(w - 1.5 * x) / spread.density(x), (u, w, v_z)

    position = tuple(map(jnp.subtract, (x, y, z), planet_at(place, *phases).position))
    return flight._replace(motion=Motion(position, velocity), phases=phases), flux


def _into_cube(model: Model, seed: Seed, turn: Array, phases: Phases) -> tuple[Flight, Array]:
    """A pebble of the paper's gas from the tuned sampler's source, and its flux."""
    p, dice = model.tuned.point, source.dice_of(seed, turn, *phases)
    state, flux = source.entering(model.tuned, dice, into_cube(model.tuned, dice))
    m, sigma_z = state.motion, disk.gas_speed(p.alpha_z, p.h_gas, p.t_corr)
    speeds = zip((*m.planar_gust, m.gust), (p.gust_x, p.gust_y, 1), strict=True)
    gust = tuple(speed / (share * sigma_z + TINY) for speed, share in speeds)
    flight = Flight.of(Motion(state.separation, (m.u, m.w, m.v_z)), gust, (state.anomaly, state.latitude), seed)
    return flight._replace(fate=state.fate), flux


def launch(place: Disk, model: Model, plan: Plan, index: Array, job: Array | None) -> tuple[Flight, Array, Array]:
    """Pebble number `index`, its flux over `model.flux`, and its place in the source, for a pilot."""
    seed, level, anomaly, latitude = stratified(plan, index, job)
    (turn, weight), phases = drawn_turn(plan.proposal, level, job), (anomaly, latitude)

    def from_layer() -> tuple[Flight, Array]:
        return _from_layer(place, model, seed, turn, phases, second_level(plan, index, job))

    if place.curved or not place.cube:
        flight, flux = from_layer()
    else:
        flight, flux = either(model.rules.cubic > 0, lambda: _into_cube(model, seed, turn, phases), from_layer)
    return flight, weight * flux / model.flux, 2 * jnp.pi * (turn - 0.5)
