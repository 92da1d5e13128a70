"""One pebble, one step of eq:eom-all: an exponential predictor-corrector of second order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import cut, keep, when
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.arithmetic import Vector, combine, dot, wrap
from jaxpeb._flight.common.noise import Seed, normals, six_normals
from jaxpeb._flight.common.orbit import Planet
from jaxpeb._flight.common.scales import SCA_BEYOND
from jaxpeb._flight.common.state import FLYING, Motion, State
from jaxpeb._flight.tuned.integrator import control, forces
from jaxpeb._flight.tuned.integrator.forces import Encounter, Remainder, bulge
from jaxpeb._flight.tuned.integrator.frame import Stepping
from jaxpeb._flight.tuned.integrator.ladder import GUST_ROWS, Complex, Damping, Ladder, Response, Stride, Upright, times

_PLANAR_NOISE = 2**30  # Added to the number of a step, it counts the step's noise in the plane.
_DITHER = 0.125  # A pebble's steps are scaled by up to this share either way, which spans the gap between two rungs.

# tilt(drifted, noise, unit) gives the normals to use in place of `unit`, and a record of its own. It is told
# (gust, v_z, z) at the end of the step without noise, and their responses to the normals.
Tilt = Callable[[Upright, Upright, Vector], tuple[Vector, Any]]


class TunedPebble(NamedTuple):
    """This is a pebble in flight in the tuned integrator, with what its next step reuses."""

    state: State
    seen: Encounter
    stride: Stride  # This is the next step, which has no length once the flight is over.
    seed: Seed

    def with_fate(self, fate: Array) -> "TunedPebble":
        return self._replace(state=self.state._replace(fate=fate))


def vacant(zero: Array, ladder: Ladder) -> TunedPebble:
    """Return a pebble of zeros like `zero`, for `take_off` to fill in."""
    count, word = zero.astype(jnp.int32), zero.astype(jnp.uint32)
    gusts, separation = ((zero,) * 2, (zero,) * 3) if ladder.planar_gusts else ((), ())
    state = State(Motion._make([*[zero] * 7, gusts]), zero, zero, zero, zero, count, count, separation)
    return TunedPebble(
        state, Encounter((zero,) * 3, (zero,) * 3, zero, (zero,) * 3), ladder.stride(count), (word, word)
    )


def take_off(model: Stepping, old: TunedPebble, now: Array, state: State, seed: Seed) -> TunedPebble:
    """Where `now`, replace a pebble with another flier. Its first step has no length, and only fills in `seen`."""
    still = model.ladder.stride(jnp.zeros_like(state.steps))
    state, stride, seed = select(now, (state, still, seed), (old.state, old.stride, old.seed))
    return old._replace(state=state, stride=stride, seed=seed)


class _StepTerms(NamedTuple):
    """This is what is known of a step before it is taken."""

    h: Array
    terminal: Array | None  # In the hybrid method, this says whether the step is the SCA's.
    column: Array  # The step's coefficients are in this column of the ladder.
    planar: Damping
    vertical: Upright
    planet: Planet  # This is the planet at the step's end.
    start: Remainder


def _products(a: Complex, x: Complex, b: Complex, y: Complex) -> Complex:
    """Return the complex number a x + b y."""
    return jax.tree.map(jnp.add, times(a, x), times(b, y))


def _once_seen(h: Array, force: Vector) -> Vector:
    """Return the force, or 0 in a step of no length, as what the pebble last saw may then be another flier's."""
    return select(h > linear.NO_LENGTH, force, (0.0, 0.0, 0.0))


def _remainder(model: Stepping, m: Motion, pull: Vector) -> Remainder:
    return forces.remainder(model.point, m, pull, *model.frame.curvature(model.point, m))


def _begin(model: Stepping, pebble: TunedPebble) -> tuple[State, _StepTerms]:
    """Look up the step's coefficients, and set the clocks to its end."""
    state, ladder, (column, terminal) = pebble.state, model.ladder, pebble.stride
    flying, h = state.fate == FLYING, linear.step_of(pebble.stride.rung)
    state = state._replace(
        anomaly=wrap(state.anomaly + h),
        latitude=wrap(state.latitude + h),
        age=state.age + h,
        steps=state.steps + flying.astype(jnp.int32),
    )
    planar, vertical = ladder.transition(model.point, pebble.stride)
    state, planet = model.frame.move_planet(model.point, state, h)
    start = _remainder(model, state.motion, _once_seen(h, pebble.seen.pull))
    return state, _StepTerms(h, terminal, column, planar, vertical, planet, start)


def _predict(ladder: Ladder, state: State, step: _StepTerms) -> tuple[State, Array]:
    """Return the state without noise, with the remainder held at its starting value; and the change in x."""
    m, c, start = state.motion, step.planar, step.start
    s, force = (m.u, 2 * m.w), (start.u, start.w)
    if step.terminal is not None:  # The SCA has no memory of its velocity.
        s = (jnp.where(step.terminal, 0, s[0]), jnp.where(step.terminal, 0, s[1]))
    end = _products(c.decay, s, c.once, force)
    travel = keep(_products(c.once, s, c.twice, force))
    swept = _products(c.twice, s, c.thrice, force)  # The shear turns this integral of the travel into azimuth.
    turn = 0.5 * travel[1] - 1.5 * swept[0] + step.h * (start.phi - 1.5 * m.x)
    causes = Response(m.gust, m.v_z, m.z, force=start.v_z, rise=None)
    gust, v_z, z = (combine(response, causes) for response in step.vertical)
    if state.separation:
        rise = combine(step.vertical.z._replace(z=ladder.read(ladder.rows.z_change, step.column)), causes)
        state = state.separated_by((travel[0], turn, rise))
    guess = keep(Motion(m.x + travel[0], m.phi + turn, z, end[0], 0.5 * end[1], v_z, gust))
    return state._replace(motion=guess._replace(planar_gust=m.planar_gust)), travel[0]


def _stir(
    model: Stepping, seed: Seed, state: State, step: _StepTerms, tilt: Tilt | None, record: Any
) -> tuple[State, Any]:
    """Add what the turbulence does to (gust, v_z, z) in this step."""
    ladder, m = model.ladder, state.motion
    drifted = Upright(m.gust, m.v_z, m.z)

    def turbulent() -> tuple[Upright, Vector, Any]:
        noise, unit = ladder.read(ladder.rows.noise, step.column), keep(normals(seed, state.steps))
        unit, renewed = (unit, record) if tilt is None else tilt(drifted, noise, unit)
        kicks = Upright(*(combine(response, unit) for response in noise))
        return jax.tree.map(jnp.add, drifted, kicks), tuple(z + kicks.z for z in state.separation[2:]), renewed

    stirred, height, renewed = when(model.point.alpha_z > 0, turbulent, (drifted, state.separation[2:], record))
    return state._replace(motion=m._replace(**stirred._asdict()), separation=state.separation[:2] + height), renewed


def _stir_in_plane(model: Stepping, seed: Seed, state: State, step: _StepTerms, drift: Array) -> tuple[State, Array]:
    """Add what the gusts in the plane do in this step, also to the change in x."""
    p, m = model.point, state.motion

    def turbulent() -> Vector:
        unit = keep(six_normals(seed, state.steps + _PLANAR_NOISE))
        rows = list(model.ladder.read(GUST_ROWS, step.column))
        fading = step.vertical.gust.gust  # All gusts fade alike, which spares four look-ups.
        rows[2:4] = ((fading, None), rows[2][1]), ((None, fading), rows[3][1])
        return tuple(combine(response, m.planar_gust) + combine(noise, unit[: len(noise)]) for response, noise in rows)

    calm: Vector = (jnp.zeros_like(drift),) * 6
    x, y, gust_x, gust_y, u, w = when(p.alpha_z * (p.gust_x + p.gust_y) > 0, turbulent, calm)
    m = m._replace(x=m.x + x, phi=m.phi + y, u=m.u + u, w=m.w + w, planar_gust=(gust_x, gust_y))
    return state._replace(motion=m).separated_by((x, y, 0 * x)), drift + x


def _correct(
    model: Stepping, pebble: TunedPebble, step: _StepTerms, guessed: State, drift: Array
) -> tuple[State, Vector]:
    """Let the remainder change linearly to its predicted value, plus the pull's bulge. Also gives the mean pull."""
    p, c, h, before, guess = model.point, step.planar, step.h, pebble.seen, guessed.motion
    ahead = model.frame.encounter(p, guessed, step.planet)
    extra = keep(_once_seen(h, bulge(p, before, ahead, h)))
    change = jax.tree.map(jnp.subtract, _remainder(model, guess, ahead.pull), step.start)
    level, slope = (extra[0], 2 * extra[1]), (change.u / h, change.w / h)
    end, travel = _products(c.once, level, c.twice, slope), _products(c.twice, level, c.thrice, slope)
    swept = times(c.thrice, (level[0] + change.u / 3, level[1] + change.w / 3))
    sag = 5 / 16 * drift**2 if model.frame.curved else 0.0  # On average Omega(R) sags this far below its chord.
    turn = 0.5 * travel[1] - 1.5 * swept[0] + h * (0.5 * change.phi - sag)
    causes = Response(None, None, None, force=extra[2], rise=change.v_z)
    rise, x, shift = combine(step.vertical.z, causes), pebble.state.motion.x, keep(drift + travel[0] + guessed.residue)
    m = keep(
        guess._replace(
            x=x + shift,
            phi=wrap(guess.phi + turn) if model.frame.curved else guess.phi + turn,
            z=guess.z + rise,
            u=guess.u + end[0],
            w=guess.w + 0.5 * end[1],
            v_z=guess.v_z + combine(step.vertical.v_z, causes),
        )
    )
    mean_pull = jax.tree.map(lambda a, b, extra: 0.5 * (a + b) + extra, before.pull, ahead.pull, extra)
    return guessed._replace(motion=m, residue=shift - (m.x - x)).separated_by((travel[0], turn, rise)), mean_pull


def _conserve_energy(
    model: Stepping, before: Encounter, m: Motion, seen: Encounter, mean_pull: Vector, h: Array
) -> tuple[Motion, Encounter]:
    """In free fall, make the work done by the planet equal the drop in its potential.

    Otherwise the error of a near-radial plunge, large against the binding energy, decides
    whether the pebble is caught. The last of a plunge, where rounding would do the same, is
    replaced by a reversal.
    """
    p = model.point
    work = 0.5 * h * dot(mean_pull, jax.tree.map(jnp.add, before.velocity, seen.velocity))
    missing = p.q_p * (seen.inverse_distance - before.inverse_distance) - work
    speed2 = dot(seen.velocity, seen.velocity)
    falling = (seen.inverse_distance * model.scales.reach > 1) & (speed2 > 0.5 * p.q_p * seen.inverse_distance)
    falling &= (h < 0.5 * p.tau_s) & (h > linear.NO_LENGTH)
    factor = jnp.where(falling, jnp.sqrt(1 + 2 * missing / speed2), 1)
    turning = control.plunging(model, seen) & (dot(seen.separation, seen.velocity) < 0)
    boost = keep(jnp.where(turning, -factor, factor) - 1)
    du, dw, dv_z = (boost * v for v in seen.velocity)
    m = m._replace(u=m.u + du, w=m.w + dw, v_z=m.v_z + dv_z)
    return m, seen._replace(velocity=keep(jax.tree.map(jnp.add, seen.velocity, (du, dw, dv_z))))


def _arrive(
    model: Stepping, pebble: TunedPebble, state: State, planet: Planet, h: Array, mean_pull: Vector
) -> TunedPebble:
    """Look around from the new state: is the flight over, and how long may the next step be?"""
    seen = model.frame.encounter(model.point, state, planet)
    m, seen = _conserve_energy(model, pebble.seen, state.motion, seen, mean_pull, h)
    state = state._replace(motion=m)
    fate = jnp.where(state.fate == FLYING, control.fate(model, state, pebble.seen, seen, h), state.fate)
    # Each pebble has its own step scale. With a common one, the jumps between rungs would fall
    # at the same launch azimuths for all, and could add to or cut from a narrow range of hits.
    dither = 1 + _DITHER * 2.0**-31 * jax.lax.bitcast_convert_type(pebble.seed[0], jnp.int32).astype(float)
    rung = linear.rung_below(
        dither * keep(model.scales.step * model.frame.step_length(model.point, model.scales, state, seen))
    )
    far = seen.separation[0] ** 2 + seen.separation[1] ** 2 > (SCA_BEYOND * model.scales.hill_radius) ** 2
    stride = model.ladder.stride(jnp.where(fate == FLYING, rung, 0), terminal=far & (fate == FLYING))
    return TunedPebble(state._replace(fate=fate), seen, stride, pebble.seed)


def advance(
    model: Stepping, pebble: TunedPebble, tilt: Tilt | None = None, record: Any = None
) -> tuple[TunedPebble, Any]:
    """Take one step. Also gives the new record of a `tilt`, or in a laminar disk the old one."""
    state, step = _begin(model, pebble)
    guess, drift = _predict(model.ladder, state, step)
    guess, renewed = _stir(model, pebble.seed, guess, step, tilt, record)
    if model.ladder.planar_gusts:
        guess, drift = _stir_in_plane(model, pebble.seed, guess, step, drift)
    state, mean_pull = _correct(model, pebble, step, guess, drift)
    state, planet, h, mean_pull, renewed = cut((state, step.planet, step.h, mean_pull, renewed), (pebble, record))
    return _arrive(model, pebble, state, planet, h, mean_pull), renewed
