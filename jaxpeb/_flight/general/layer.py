"""The undisturbed pebbles: drawn from a first guess at their layer, and then followed until they are stationary."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.xla import entry
from jaxpeb._flight.common.arithmetic import Vector, bracket
from jaxpeb._flight.common.noise import Seed
from jaxpeb._flight.gas.probes import FAR
from jaxpeb._flight.general.exponential import Motion, Rates
from jaxpeb._flight.general.flight import Flight, Rules, move
from jaxpeb._flight.general.motion import Disk, diffusivity, equation_of_motion, planet_at

NODES = 257  # heights at which the guess is tabulated
HIGHEST = 8  # gas scale heights, within which the layer is looked for
_EMPTY = 16  # the layer ends where ln(density) has fallen by this much
_ZOOMS = 6  # each can narrow the range a hundred times, which takes a laminar sheet below any planet's radius
_LEAST_ALPHA = 1e-24  # stands for 0
_MEMORIES = 5  # correlation and stopping times, after which a velocity has forgotten the guess
_FORGOTTEN = 0.003  # the error of the guess at the layer's variance that may be left


class Layer(NamedTuple):
    """The guess, which treats the gusts as diffusion. At each of its heights:"""

    height: Array
    share: Array  # of the pebbles
    drift: Vector  # their terminal u and w
    alpha_z: Array
    tau_s: Array

    def mean(self, values: Array) -> Array:
        return (self.share * values).sum()


def terminal(place: Disk, z: Array, x: Real = 0.0, y: Real = FAR) -> tuple[Vector, Rates]:
    """The velocity at which the forces balance at this place, without gusts. `place` has no planet."""
    zero, planet = 0 * z, planet_at(place, 0 * z, 0 * z)
    omega = (1 + x) ** -1.5 if place.curved else 1.0

    def rates(velocity: Vector) -> Rates:
        return equation_of_motion(place, planet, Motion((zero + x, zero + y, z), velocity), (zero,) * 3).rates

    def improve(_: Array, v: Vector) -> Vector:
        """Half of a Newton step, as the drag may depend on the slip. The Coriolis force couples u and w."""
        acceleration, k, wind = rates(v)[:3]
        u, w, up = (a + k * (gas - own) for a, gas, own in zip(acceleration, wind, v, strict=True))
        both = omega**2 + k**2
        change = (k * u + 2 * omega * w) / both, (k * w - 0.5 * omega * u) / both, up / jnp.maximum(k, 1e-3)
        return tuple(own + 0.5 * x for own, x in zip(v, change, strict=True))

    velocity = jax.lax.fori_loop(0, 32, improve, (zero,) * 3)
    return velocity, rates(velocity)


def layer_of(place: Disk) -> Layer:
    """The density in which the terminal v_z balances diffusion, on a grid that zooms in on it."""
    p = place.point

    def zoom(ends: Array, _: None) -> tuple[Array, Layer]:
        z = 0.5 * (ends[0] + ends[1]) + 0.5 * (ends[1] - ends[0]) * jnp.linspace(-1, 1, NODES)
        (u, w, v_z), rates = jax.vmap(lambda z: terminal(place, z))(z)
        alpha_z = jnp.maximum(jax.vmap(lambda z: diffusivity(place, z)[0] + 0 * z)(z), _LEAST_ALPHA)
        slope = v_z / alpha_z * (z[1] - z[0]) / p.h_gas**2  # of ln(density), from node to node
        rise = jnp.clip(0.5 * (slope[1:] + slope[:-1]), -2 * _EMPTY, 2 * _EMPTY)
        log_density = jnp.append(0.0, jnp.cumsum(rise)) - 0.5 * jnp.log(alpha_z)
        filled, cell = log_density > log_density.max() - _EMPTY, z[1] - z[0]
        ends = jnp.stack([jnp.where(filled, z, jnp.inf).min() - cell, jnp.where(filled, z, -jnp.inf).max() + cell])
        return ends, Layer(z, jax.nn.softmax(log_density), (u, w), alpha_z, 1 / rates.drag)

    layers = jax.lax.scan(zoom, HIGHEST * p.h_gas * jnp.array([-1.0, 1.0]), length=_ZOOMS)[1]
    return jax.tree.map(lambda x: x[-1], layers)


def settling_time(place: Disk, layer: Layer) -> Array:
    """After which pebbles have forgotten the guess, whose error is of the order of memory over relaxation time."""
    memory, relaxing = place.point.t_corr + layer.tau_s, layer.tau_s + layer.alpha_z
    uneven = jnp.abs(jnp.log(layer.alpha_z) - layer.mean(jnp.log(layer.alpha_z)))  # loose pebbles shun strong gusts
    error = jnp.minimum(layer.mean(relaxing * memory + layer.tau_s / memory * uneven), 1)
    time = _MEMORIES * layer.mean(memory) + jnp.log(jnp.maximum(error / _FORGOTTEN, 1)) / (2 * relaxing.min())
    return jnp.where(layer.alpha_z.max() > _LEAST_ALPHA, time, 0)  # a laminar sheet is exact as it is


class Source(NamedTuple):
    """The guess as it is drawn from."""

    time: Real  # for which pebbles are followed
    table: Array  # for each of NODES heights: the share of the launches below it, that height, and the drift's u and w
    start: Any = 0  # its first column, if the table holds those of other points too


def source_of(layer: Layer, share: Array, time: Real) -> Source:
    """With these shares of the launches at the layer's heights."""
    below = jnp.cumsum(jnp.append(0.0, share[1:] + share[:-1]))
    return Source(time, jnp.stack([below / below[-1], layer.height, *layer.drift]))


def undisturbed(place: Disk, rules: Rules, source: Source, seed: Seed, uniform: Array, gust: Vector) -> Flight:
    """A stationary pebble. Of its position only the height counts."""
    place, zero = place._replace(curved=False, planet=False, spirals=False), 0 * uniform
    below, *rows = source.table
    cell, within = bracket(below, uniform, NODES, source.start)
    z, u, w = (entry(x, cell) + within * (entry(x, cell + 1) - entry(x, cell)) for x in rows)
    start = Flight.of(Motion((zero, zero + FAR, z), (u, w, zero)), gust, (zero, zero), seed)

    def settle(flight: Flight) -> Flight:
        # The last steps are brief, as before a wall, so that the velocity is that of an instant.
        flight = move(place, rules, flight, (source.time - flight.age) * jnp.sqrt(rules.sticks.stirring))[0]
        return flight._replace(motion=flight.motion._replace(position=(zero, zero + FAR, flight.motion.position[2])))

    def young(flight: Flight) -> Array:
        return (flight.age < source.time) & (flight.steps.astype(float) < rules.most_steps)

    return jax.lax.while_loop(young, settle, start)._replace(age=zero)
