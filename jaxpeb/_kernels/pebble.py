"""One pebble, one step of eq:eom-all: an exponential predictor-corrector of second order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._kernels import control, linear
from jaxpeb._kernels.forces import Encounter, Motion, bulge, encounter, kepler, planet_at, remainder
from jaxpeb._kernels.model import Model
from jaxpeb._kernels.noise import normals
from jaxpeb._physics import disk
from jaxpeb._physics.arithmetic import Vector, dot, keep, wrap

_DITHER = 0.125  # either way: together the widest gap between two rungs
_SWITCH = 2  # Hill radii in the plane within which the hybrid method uses the SEOM

Complex = tuple[Array, Array]  # as a pair, which vectorises better than a complex dtype


class Pebble(NamedTuple):
    """A pebble in flight, with what its next step reuses."""

    motion: Motion
    anomaly: Array  # the planet's mean anomaly
    latitude: Array  # and its mean angle from the node
    seen: Encounter
    rung: Array  # of the next step
    fate: Array
    age: Array
    steps: Array
    closest: Array  # smallest `control.gap` so far
    seed: tuple[Array, Array]


class Launch(NamedTuple):
    """What sets one pebble of an ensemble apart."""

    phi: Array
    anomaly: Array
    latitude: Array
    vertical: Vector  # gust, v_z, z
    seed: tuple[Array, Array]


def launch(model: Model, start: Launch) -> Pebble:
    """A pebble drifting steadily at r_ini (eq:rini).

    Its first step is the shortest on the ladder, and only fills in the cached forces.
    """
    zero, count = jnp.zeros_like(start.phi), jnp.zeros_like(start.phi, jnp.int32)
    u, w = (kepler(model.launch).speed * v + zero for v in disk.drift_velocity(model.params))
    gust, v_z, z = start.vertical
    return Pebble(
        motion=Motion(model.launch + zero, start.phi, z, u, w, v_z, gust),
        anomaly=start.anomaly,
        latitude=start.latitude,
        seen=Encounter((zero, zero, zero), (zero, zero, zero), zero, (zero, zero, zero)),
        rung=count,
        fate=count + control.FLYING,
        age=zero,
        steps=count,
        closest=zero + jnp.inf,
        seed=start.seed,
    )


def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _sum(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


def _kicks(model: Model, pebble: Pebble, hybrid: bool) -> list[Array]:
    """What the turbulence adds to (gust, v_z, z) in this step."""

    def turbulent() -> list[Array]:
        unit = keep(normals(pebble.seed, pebble.steps))
        return [_row(model.vertical.noise[i], unit if hybrid else unit[: i + 1], pebble.rung) for i in range(3)]

    return jax.lax.cond(model.params.alpha_z > 0, turbulent, lambda: [jnp.zeros_like(pebble.age)] * 3)


def _row(table: Array, values: tuple[Array, ...], rung: Array) -> Array:
    terms = [keep(linear.at_rung(table[j], rung)) * value for j, value in enumerate(values)]
    return sum(terms[1:], terms[0])


def _conserve_energy(
    model: Model, before: Encounter, m: Motion, seen: Encounter, mean_pull: Vector, h: Array
) -> tuple[Motion, Encounter]:
    """In free fall, make the work done by the planet equal the drop in its potential.

    Otherwise the error of a near-radial plunge, large against the binding energy, decides
    whether the pebble is caught. The last of a plunge, where rounding would do the same, is
    replaced by a reversal.
    """
    p = model.params
    work = 0.5 * h * dot(mean_pull, jax.tree.map(jnp.add, before.velocity, seen.velocity))
    missing = p.q_p * (seen.inverse_distance - before.inverse_distance) - work
    speed2 = dot(seen.velocity, seen.velocity)
    falling = (seen.inverse_distance * model.reach > 1) & (speed2 > 0.5 * p.q_p * seen.inverse_distance)
    factor = jnp.where(falling & (h < 0.5 * p.tau_s), jnp.sqrt(1 + 2 * missing / speed2), 1)
    turning = (seen.inverse_distance * model.turn_radius > 1) & (dot(seen.separation, seen.velocity) < 0)
    boost = keep(jnp.where(turning, -factor, factor) - 1)
    du, dw, dv_z = (boost * v for v in seen.velocity)
    m = m._replace(u=m.u + du, w=m.w + dw, v_z=m.v_z + dv_z)
    return m, seen._replace(velocity=keep(jax.tree.map(jnp.add, seen.velocity, (du, dw, dv_z))))


def _arrive(model: Model, pebble: Pebble, m: Motion, seen: Encounter, hybrid: bool) -> Pebble:
    """Put the pebble in its new state. A finished pebble moves on, but its record stands."""
    # Each pebble has its own step scale. With a common one, the jumps between rungs would fall
    # at the same launch azimuths for all, and could add to or cut from a narrow range of hits.
    dither = 1 + _DITHER * 2.0**-31 * jax.lax.bitcast_convert_type(pebble.seed[0], jnp.int32).astype(float)
    rung = linear.rung_below(dither * control.step_length(model, m, seen))
    if hybrid:
        outward, forward, _ = seen.separation
        rung += linear.RUNGS * (outward**2 + forward**2 > (_SWITCH * model.hill_radius) ** 2).astype(jnp.int32)
    flying = pebble.fate == control.FLYING
    return pebble._replace(
        motion=m,
        seen=seen,
        rung=rung,
        fate=jnp.where(flying, control.fate(model, m, seen, pebble.age, pebble.steps), pebble.fate),
        closest=jnp.where(flying, jnp.minimum(pebble.closest, control.gap(model, m)), pebble.closest),
    )


def advance(model: Model, pebble: Pebble, hybrid: bool) -> Pebble:
    """Take one step."""
    p, m, rung = model.params, pebble.motion, pebble.rung
    h = linear.step_of(rung % linear.RUNGS if hybrid else rung)
    pebble = pebble._replace(
        anomaly=wrap(pebble.anomaly + h),
        latitude=wrap(pebble.latitude + h),
        age=pebble.age + h,
        steps=pebble.steps + (pebble.fate == control.FLYING),
    )
    planet = planet_at(p, pebble.anomaly, pebble.latitude)
    c = [keep((linear.at_rung(real, rung), linear.at_rung(imag, rung))) for real, imag in model.planar]
    vertical = model.vertical.propagator

    # Predict, with the remainder held at its starting value.
    before = pebble.seen
    start = remainder(p, m, before.pull)
    s = (m.u, 2 * m.w)
    if hybrid:  # the SCA has no memory of its velocity
        s = jax.tree.map(lambda v: jnp.where(rung < linear.RUNGS, v, 0), s)
    end, once, twice = (_sum(_times(c[k], s), _times(c[k + 1], (start.u, start.w))) for k in range(3))
    y = (m.gust, m.v_z, m.z, start.v_z)
    gust, v_z, z = (
        kick + _row(vertical[i], y if hybrid or i else y[:1], rung)
        for i, kick in enumerate(_kicks(model, pebble, hybrid))
    )
    phi = m.phi + (0.5 * once[1] - 1.5 * twice[0] + h * (start.phi - 1.5 * m.x))
    guess = keep(Motion(m.x + once[0], phi, z, end[0], 0.5 * end[1], v_z, gust))

    # Correct, with the remainder changing linearly to its predicted value, plus the pull's bulge.
    ahead = encounter(p, guess, planet)
    extra = bulge(p, before, ahead, h)
    change = jax.tree.map(jnp.subtract, remainder(p, guess, ahead.pull), start)
    level, slope = (extra[0], 2 * extra[1]), (change.u / h, change.w / h)
    end, once = (_sum(_times(c[k], level), _times(c[k + 1], slope)) for k in (1, 2))
    twice = _times(c[3], _sum(level, (change.u / 3, change.w / 3)))
    sag = 5 / 16 * (guess.x - m.x) ** 2  # of Omega(R) below its chord, on average
    m = keep(
        Motion(
            x=guess.x + once[0],
            phi=wrap(guess.phi + (0.5 * once[1] - 1.5 * twice[0] + h * (0.5 * change.phi - sag))),
            z=guess.z + _row(vertical[2, 3:], (extra[2], change.v_z), rung),
            u=guess.u + end[0],
            w=guess.w + 0.5 * end[1],
            v_z=guess.v_z + _row(vertical[1, 3:], (extra[2], change.v_z), rung),
            gust=guess.gust,
        )
    )
    mean_pull = jax.tree.map(lambda a, b, extra: 0.5 * (a + b) + extra, before.pull, ahead.pull, extra)
    m, seen = _conserve_energy(model, before, m, encounter(p, m, planet), mean_pull, h)
    return _arrive(model, pebble, m, seen, hybrid)
