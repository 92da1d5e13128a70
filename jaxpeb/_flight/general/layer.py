"""The undisturbed pebbles: drawn from a first guess at their layer, and then followed until they are stationary."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.xla import entry
from jaxpeb._flight.common.arithmetic import Vector, bracket
from jaxpeb._flight.common.noise import Seed, fraction, normals, threefry
from jaxpeb._flight.gas.probes import FAR
from jaxpeb._flight.general.exponential import Coordinates, Rates
from jaxpeb._flight.general.flight import Flight, Method, Rules, move
from jaxpeb._flight.general.geometry import CURVED
from jaxpeb._flight.general.motion import Disk, diffusivity, equation_of_motion

NODES = 257  # heights at which the guess is tabulated
ROWS = 4  # of that table
HIGHEST = 8  # gas scale heights, within which the layer is looked for
_EMPTY = 16  # the layer ends where ln(density) has fallen by this much
_ZOOMS = 6  # each can narrow the range a hundred times, which takes a laminar sheet below any planet's radius
_LEAST_ALPHA = 1e-24  # stands for 0
_MEMORIES = 5  # correlation and stopping times, after which a velocity has forgotten the guess
_NEWTON_STEPS = (0.5,) * 32  # half steps, as the drag may depend on the slip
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


def terminal(
    disk: Disk, z: Array, x: Real = 0.0, y: Real = FAR, steps: tuple[float, ...] = _NEWTON_STEPS
) -> tuple[Vector, Rates]:
    """The velocity at which the forces balance at this place, without gusts. `disk` has no planet."""
    zero, centre = 0 * z, disk.centre((0 * z, 0 * z))
    omega = (1 + x) ** -1.5 if disk.geometry == CURVED else 1.0

    def rates(velocity: Vector) -> Rates:
        return equation_of_motion(disk, centre, Coordinates((zero + x, zero + y, z), velocity), (zero,) * 3).rates

    def improve(v: Any, share: Array) -> tuple[Any, None]:
        """A share of a Newton step. The Coriolis force couples u and w."""
        acceleration, k, wind = rates(v)[:3]
        u, w, up = (a + k * (gas - own) for a, gas, own in zip(acceleration, wind, v, strict=True))
        both = omega**2 + k**2
        change = (k * u + 2 * omega * w) / both, (k * w - 0.5 * omega * u) / both, up / jnp.maximum(k, 1e-3)
        return tuple(own + share * x for own, x in zip(v, change, strict=True)), None

    velocity = jax.lax.scan(improve, (zero,) * 3, jnp.array(steps))[0]
    return velocity, rates(velocity)


def layer_of(disk: Disk) -> Layer:
    """The density in which the terminal v_z balances diffusion, on a grid that zooms in on it."""
    p = disk.point

    def zoom(ends: Array, _: None) -> tuple[Array, Layer]:
        z = 0.5 * (ends[0] + ends[1]) + 0.5 * (ends[1] - ends[0]) * jnp.linspace(-1, 1, NODES)
        (u, w, v_z), rates = jax.vmap(lambda z: terminal(disk, z))(z)
        alpha_z = jnp.maximum(jax.vmap(lambda z: diffusivity(disk, z)[0] + 0 * z)(z), _LEAST_ALPHA)
        slope = v_z / alpha_z * (z[1] - z[0]) / p.h_gas**2  # of ln(density), from node to node
        rise = jnp.clip(0.5 * (slope[1:] + slope[:-1]), -2 * _EMPTY, 2 * _EMPTY)
        log_density = jnp.append(0.0, jnp.cumsum(rise)) - 0.5 * jnp.log(alpha_z)
        filled, cell = log_density > log_density.max() - _EMPTY, z[1] - z[0]
        ends = jnp.stack([jnp.where(filled, z, jnp.inf).min() - cell, jnp.where(filled, z, -jnp.inf).max() + cell])
        return ends, Layer(z, jax.nn.softmax(log_density), (u, w), alpha_z, 1 / rates.drag)

    layers = jax.lax.scan(zoom, HIGHEST * p.h_gas * jnp.array([-1.0, 1.0]), length=_ZOOMS)[1]
    return jax.tree.map(lambda x: x[-1], layers)


def settling_time(disk: Disk, layer: Layer) -> Array:
    """After which pebbles have forgotten the guess, whose error is of the order of memory over relaxation time."""
    memory, relaxing = disk.point.t_corr + layer.tau_s, layer.tau_s + layer.alpha_z
    uneven = jnp.abs(jnp.log(layer.alpha_z) - layer.mean(jnp.log(layer.alpha_z)))  # loose pebbles shun strong gusts
    error = jnp.minimum(layer.mean(relaxing * memory + layer.tau_s / memory * uneven), 1)
    time = _MEMORIES * layer.mean(memory) + jnp.log(jnp.maximum(error / _FORGOTTEN, 1)) / (2 * relaxing.min())
    return jnp.where(layer.alpha_z.max() > _LEAST_ALPHA, time, 0)  # a laminar sheet is exact as it is


class Columns(NamedTuple):
    """The table of a source."""

    values: Array
    start: Any = 0  # its first column, if the table holds those of other points too

    def between(self, row: int, x: Array) -> list[Array]:
        """All rows where this one, which increases, has the value x."""
        cell, within = bracket(self.values[row], x, NODES, self.start)
        return [entry(y, cell) + within * (entry(y, cell + 1) - entry(y, cell)) for y in self.values]


def table_of(layer: Layer, shares: Array) -> Array:
    """For each of the layer's heights: the share of the launches below it, that height, and the drift's u and w."""
    below = jnp.cumsum(jnp.append(0.0, shares[1:] + shares[:-1]))
    return jnp.stack([below / below[-1], layer.height, *layer.drift])


def guessed(table: Any, seed: Seed) -> Flight:
    """A pebble from the guess. Of its position only the height counts."""
    uniform, gust = fraction(threefry(seed, jnp.int32(-2))[0], 9, 23), normals(seed, jnp.int32(0))
    (_, z, u, w), zero = table._replace(values=table.values[:ROWS]).between(0, uniform), 0 * uniform
    return Flight.of(Coordinates((zero, zero + FAR, z), (u, w, zero)), gust, (zero, zero), seed)


def undisturbed(disk: Disk, rules: Rules, table: Any, time: Real, seed: Seed) -> Flight:
    """A pebble from the guess, after it has been followed for this time."""
    start = guessed(table, seed)
    zero = jnp.zeros_like(start.age)

    def settle(flight: Flight) -> Flight:
        # The last steps are brief, as before a wall, so that the velocity is that of an instant.
        room = (time - flight.age) * jnp.sqrt(rules.sticks.stirring)
        flight = move(disk.undisturbed, rules, flight, room, Method())[0]
        return flight._replace(motion=flight.motion._replace(position=(zero, zero + FAR, flight.motion.position[2])))

    def young(flight: Flight) -> Array:
        return (flight.age < time) & (flight.steps.astype(float) < rules.most_steps)

    return jax.lax.while_loop(young, settle, start)._replace(age=zero)
