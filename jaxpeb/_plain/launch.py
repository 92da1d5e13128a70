"""Where pebbles start, and the flux that each stands for."""

import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.sampler import Plan
from jaxpeb._integrator.annulus import kepler
from jaxpeb._integrator.noise import fraction, normals, threefry
from jaxpeb._plain.exponential import Motion
from jaxpeb._plain.flight import Flight
from jaxpeb._plain.layer import undisturbed
from jaxpeb._plain.model import Model
from jaxpeb._plain.motion import Disk, planet_at
from jaxpeb._sampling.peak import Bell
from jaxpeb._sampling.proposal import drawn_turn
from jaxpeb._sampling.streams import stratified


def launch(place: Disk, model: Model, plan: Plan, index: Array, by_flux: bool = False) -> tuple[Flight, Array, Array]:
    """Pebble number `index`, its flux over `model.flux`, and its place in the source, for a pilot.

    With `by_flux` the source's heights are already drawn by their flux, so that all pebbles stand for the same.
    """
    seed, level, *phases = stratified(plan, index, None)
    turn, weight = drawn_turn(plan.proposal, level, None)
    uniform, gust = fraction(threefry(seed, jnp.int32(-2))[0], 9, 23), normals(seed, jnp.int32(0))
    flight = undisturbed(place, model.rules, model.source, seed, uniform, gust)
    (_, _, z), (u, w, v_z) = flight.motion

    if place.curved:  # at any azimuth, outside the planet's orbit
        x, y, v_k = model.start + 0 * z, 2 * jnp.pi * (turn - 0.5), kepler(model.start).speed
        flux, velocity = model.flux if by_flux else -2 * jnp.pi * u, (v_k * u, v_k * w, v_z)
    else:  # at any x, on the wall through which the shear brings it in
        spread = Bell(0 * z, model.start)
        x = spread.draw(turn)
        y = -jnp.sign(w - 1.5 * x) * model.rules.wall
        flux, velocity = jnp.abs(w - 1.5 * x) / spread.density(x), (u, w, v_z)

    position = tuple(map(jnp.subtract, (x, y, z), planet_at(place, *phases).position))
    flight = flight._replace(motion=Motion(position, velocity), phases=(phases[0], phases[1]))
    return flight, weight * flux / model.flux, 2 * jnp.pi * (turn - 0.5)
