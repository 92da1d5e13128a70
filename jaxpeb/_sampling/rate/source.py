"""Pebbles that enter a box, each with the weight of the flux that it stands for.

The velocities are the undisturbed ones, with slow ones favoured. The place on a wall is drawn mostly near where a
path to the planet would start, and the weight is the inward flux there over the density of those draws. So a poor aim
costs variance, and no bias.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.sampler import Plan
from jaxpeb._integrator.arithmetic import Vector, combine, dot, wrap
from jaxpeb._integrator.box import epicycle, relative_velocity
from jaxpeb._integrator.noise import Seed, fraction, normals, six_normals, threefry
from jaxpeb._integrator.state import FLYING, MISS, Motion, State
from jaxpeb._runtime.trees import select
from jaxpeb._runtime.xla import keep, when
from jaxpeb._sampling.rate.entry import Dice, Uniforms
from jaxpeb._sampling.rate.infall import infall
from jaxpeb._sampling.rate.long_box import through_ends
from jaxpeb._sampling.rate.model import Model
from jaxpeb._sampling.rate.slowing import slowed
from jaxpeb._sampling.rate.small_box import through_cube
from jaxpeb._sampling.streams import stratified

_TINY = 1e-30


class Launch(NamedTuple):
    """A pebble on a wall."""

    state: State
    seed: Seed
    excess: Array  # its weight over that of a well-aimed one, in a long box


def _undisturbed(model: Model, planar: Vector, vertical: Vector) -> Motion:
    """Stationary velocities and a height, at x = y = 0, from unit normals."""
    w, u, gust_y, gust_x = (combine(row, planar) for row in model.source.planar)
    z, v_z, gust = (dot(row, vertical) for row in model.source.vertical)
    return keep(
        Motion(0 * z, 0 * z, z, model.frame.drift[0] + u, model.frame.drift[1] + w, v_z, gust, (gust_x, gust_y))
    )


def _uniforms(seed: Seed) -> Uniforms:
    """From four words, no bit used twice."""
    a, b, c, d = keep((*threefry(seed, jnp.int32(-4)), *threefry(seed, jnp.int32(-5))))
    uniforms = Uniforms(
        wall=fraction(a, 0, 22),
        height_aim=fraction(b, 0, 22),
        on_lid=fraction(c, 0, 22),
        height=fraction(d, 0, 22),
        node=fraction(a, 31, 1),
        sense=fraction(b, 31, 1),
        meeting=fraction((c >> 22 << 10) | (d >> 22), 0, 20),
        slowing=fraction((a << 1 >> 23 << 9) | (b << 1 >> 23), 0, 18),
    )
    return keep(uniforms)


def draw(model: Model, plan: Plan, index: Array, job: Array | None = None) -> tuple[Launch, Array, Array]:
    """The launch and the weight of pebble number `index`, and its level."""
    seed, level, anomaly, latitude = stratified(plan, index, job)
    uniform, planar, vertical = _uniforms(seed), six_normals(seed, jnp.int32(-2)), normals(seed, jnp.int32(0))
    (*in_plane, upright), by_speed = slowed(model, anomaly, keep((*planar[:2], vertical[1])), uniform.slowing)
    dice = Dice(level, uniform, anomaly, latitude, keep((vertical[0], upright, vertical[2])))
    m = _undisturbed(model, (*in_plane, *planar[2:4]), dice.vertical)
    planet = keep(epicycle(model.point, anomaly, latitude))
    long = through_ends(model, dice, m, planet)
    small = when(model.frame.long <= 0, lambda: through_cube(model, dice, m, planet), long)
    entry = keep(select(model.frame.long > 0, long, small))

    # The gust goes with the height; v_z is independent of it.
    gust = m.gust + model.source.vertical[2][0] * (entry.z - m.z) / (model.scales.height + _TINY)
    planet = keep(epicycle(model.point, anomaly, entry.latitude))
    x, y, _ = (a + b for a, b in zip(entry.separation, planet.position, strict=True))
    m = m._replace(
        x=x, phi=jnp.where(model.frame.long > 0, -entry.normal[1] * model.frame.half_side, y), z=entry.z, gust=gust
    )
    u, w, v_z = infall(model.point, entry.separation, relative_velocity(m, planet))
    m = m._replace(u=m.u + u, w=m.w + w, v_z=m.v_z + v_z)
    wall = select(model.frame.long > 0, planet._replace(velocity=(0.0,) * 3), planet)  # type: ignore[arg-type]
    weight = by_speed * entry.area * jnp.maximum(dot(entry.normal, relative_velocity(m, wall)), 0) / model.source.unit

    fate, zero = jnp.where(weight > 0, FLYING, MISS).astype(jnp.int32), jnp.zeros_like(level)
    state = State(m, zero, anomaly, wrap(entry.latitude), zero, 0 * fate, fate, entry.separation)
    return Launch(state, seed, weight * model.source.unit / entry.usual_flux), jnp.where(weight > 0, weight, 0), level
